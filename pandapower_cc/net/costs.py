"""The cost tables, each row in its element's own sign convention."""

import ast
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints, sum_by
from pandapower_cc.model.costs import Costs, Segments
from pandapower_cc.net.network import Network
from pandapower_cc.net.schema import POLYNOMIAL_COLUMNS
from pandapower_cc.net.tables import Table, Tables
from pandapower_cc.net.units import BALANCING, NETTED, Blocks

logger = logging.getLogger(__name__)

_PRICED = {**{name: name for name in (*BALANCING, *NETTED)}, "dcline": "dcline.from"}
"""For each `et` that may have a cost, the block of units that it prices."""

_WOBBLE = 1e-4
"""Slopes computed from rounded points may fall by this part of the largest on a straight line."""


def read_costs(network: Network, blocks: Blocks, n_unit: int, faults: list[Fault]) -> Costs:
    reserve = np.zeros(n_unit)
    for block in (blocks[key] for key in (*BALANCING, *NETTED)):
        reserve[block.units] = np.nan_to_num(block["reserve_eur_per_mw"]) * network.grid.base_mva
    return replace(_energy_costs(network, blocks, n_unit, faults), reserve=reserve)


def _energy_costs(network: Network, blocks: Blocks, n_unit: int, faults: list[Fault]) -> Costs:
    """Rows for fixed or dead elements do not count. With none left, generation is minimised."""
    base = network.grid.base_mva
    polynomials = network.tables["poly_cost"]
    unit, sign = _priced_units(polynomials, blocks, faults)
    rows = unit >= 0
    segments = _segments(network.tables["pwl_cost"], blocks, n_unit, base, faults)
    if not rows.any() and not segments.n_curve:
        logger.info("no costs on any controllable element: minimising the total generation")
        return replace(Costs.none(n_unit), linear=np.repeat([base, 0.0], n_unit))

    def coefficients(degree: int) -> Floats:
        """Of this degree, for each of [p, q] in p.u. of generation."""
        factor = (sign[rows] * base) ** degree
        parts = (polynomials[POLYNOMIAL_COLUMNS[part][degree]][rows] * factor for part in "pq")
        return np.concatenate([sum_by(unit[rows], part, n_unit) for part in parts])

    return Costs(float(coefficients(0).sum()), coefficients(1), coefficients(2), segments)


def priced_units(tables: Tables, blocks: Blocks) -> Ints:
    """The units that have a row in a cost table, even if it says 0."""
    rows = [_priced_units(tables[name], blocks, [])[0] for name in ("poly_cost", "pwl_cost")]
    return np.setdiff1d(np.concatenate(rows), [-1])


def _priced_units(table: Table, blocks: Blocks, faults: list[Fault]) -> tuple[Ints, Floats]:
    """The unit that each row prices, or -1, and the element's own power per unit of generation."""
    unit = np.full(len(table), -1)
    sign = np.ones(len(table))
    known = np.isin(table["et"].astype(str), list(_PRICED))
    faults.extend(table.faults(~known, "et", f"must be one of {', '.join(_PRICED)}"))
    for et, key in _PRICED.items():
        block = blocks[key]
        rows = table["et"] == et
        if rows.any():
            units = np.full(len(block.table) + 1, -1)
            units[block.rows] = block.units
            unit[rows] = units[block.table.positions(table["element"][rows])]
            sign[rows] = -1.0 if block.side else block.sign
    return unit, sign


def _segments(
    table: Table, blocks: Blocks, n_unit: int, base: float, faults: list[Fault]
) -> Segments:
    """The lines of all piecewise-linear costs, with slopes per p.u. of generation."""
    unit, sign = _priced_units(table, blocks, faults)
    curves = [np.zeros((0, 4))]
    for row in np.flatnonzero(unit >= 0):
        power_type = table["power_type"][row] or "p"
        if power_type not in ("p", "q"):
            faults.extend(table.faults(np.array([row]), "power_type", "must be 'p' or 'q'"))
        try:
            slope, intercept = _lines(table["points"][row])
        except ValueError as error:
            faults.extend(table.faults(np.array([row]), "points", str(error)))
            continue
        priced = unit[row] + n_unit * (power_type == "q")
        owner = np.full((len(slope), 2), (len(curves) - 1, priced))
        curves.append(np.column_stack([owner, slope * sign[row] * base, intercept]))
    curve, power, slope, intercept = np.concatenate(curves).T
    return Segments(curve.astype(np.int64), power.astype(np.int64), slope, intercept)


def _lines(points: Any) -> tuple[Floats, Floats]:
    """Slope and intercept of each segment. As in pandapower, the first passes through zero."""
    try:
        parsed = ast.literal_eval(points) if isinstance(points, str) else points
        lower, upper, slope = np.array(parsed, float).T
        readable = lower.ndim == 1 and np.isfinite(slope).all()
    except (SyntaxError, TypeError, ValueError):
        readable = False
    if not readable:
        raise ValueError("must be a list of [from, to, slope]")
    if not (np.allclose(lower[1:], upper[:-1], rtol=1e-9) and (lower <= upper).all()):
        raise ValueError("each segment must begin where the one before ends")
    if (np.diff(slope) < -_WOBBLE * np.abs(slope).max()).any():
        raise ValueError("non-convex piecewise costs are not supported: the slopes must not fall")
    return slope, np.concatenate([[0.0], np.cumsum(-np.diff(slope) * lower[1:])])
