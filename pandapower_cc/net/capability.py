"""`max_s_mva` and reactive capability curves, as rows of the limits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.capability import Capability
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.limits import KINDS, Limits
from pandapower_cc.model.problem import Opf
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.curved_units import Q_COLUMNS, CurvedUnit, curved_units
from pandapower_cc.net.curves import Edge, read_curves
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table, read_tables
from pandapower_cc.net.units import UNLIMITED, Block, Blocks

CIRCLE = "max_s_mva"
CURVE_LIMITS = {-1: "min_q_curve_mvar", 1: "max_q_curve_mvar"}
"""The names of a curve's two edges in the result tables."""

_RATED = ("gen", "sgen", "storage")

_CORNERS = 64
"""Of the polygon inside a circle. It touches on both axes, and gives up at most 0.12 %."""


@dataclass(frozen=True, eq=False)
class _Sides:
    """One limit of one unit: `side * (of_p * P + of_q * Q) <= side * bound`, in MW and Mvar."""

    block: Block
    at: int
    """The unit's position in the block."""
    limit: str
    of_p: Floats
    of_q: Floats
    quantity: Ints
    """Per row, the position in `of_p` and `of_q`."""
    side: Ints
    bound: Floats


def with_capability(
    opf: Opf,
    labels: pd.DataFrame,
    network: Network,
    blocks: Blocks,
    errors: ForecastErrors,
    settings: Settings,
) -> tuple[Opf, pd.DataFrame]:
    """The OPF and the labels of `read_limits`, with a limit more for each circle and edge."""
    curved = list(curved_units(network, blocks))
    labels = _named_as_curves(labels, [unit for unit in curved if unit.is_plain])
    edges = (_edge(unit, edge) for unit in curved if not unit.is_plain for edge in unit.curve)
    added = [*_circles(blocks), *edges]
    if not added:
        return opf, labels
    capability = Capability(
        len(opf.units),
        np.concatenate([np.full(len(each.of_p), each.block.units[each.at]) for each in added]),
        np.concatenate([each.of_p for each in added]),
        np.concatenate([each.of_q for each in added]),
    )
    new = _rows(opf, added, _moved(opf, capability, errors), settings)
    limits = Limits(**{name: np.r_[getattr(opf.limits, name), new[name]] for name in new})
    labels = pd.concat([labels, pd.DataFrame(map(_label, added))], ignore_index=True)
    opf = replace(opf, limits=limits, capability=capability)
    return opf, labels.astype({"et": object, "limit": object})


def capability_faults(network: Network, blocks: Blocks, settings: Settings) -> Iterator[Fault]:
    """Faulty curves, and the keywords that cannot serve a limit on P and Q together."""
    yield from network.curves.faults
    sloped = [unit for unit in curved_units(network, blocks) if not unit.is_plain]
    for unit in sloped if settings.enforce_q_lims else ():
        yield from unit.faults(
            "enforce_q_lims=True takes a capability curve only if it is flat or the gen's P is "
            "fixed, and the gen is alone at its bus. Without it, the curve is a chance constraint"
        )
    if not sloped and not any(_circles(blocks)):
        return
    for keyword, refused in (
        ("method", settings.method == "direct"),
        ("participation", settings.participation == "optimal"),
        ("rescale_threshold", settings.rescale_threshold is not None),
    ):
        if refused:
            problem = "cannot be combined with max_s_mva or a capability curve"
            yield Fault(problem, column=keyword, value=getattr(settings, keyword))


def circle_doubts(network: Network) -> Iterator[Fault]:
    """A unit that the OPF does not dispatch gives what it gives, also beyond its rating."""
    for table in (network.tables[name] for name in _RATED):
        power = np.hypot(table["p_mw"], table.columns.get("q_mvar", 0.0)) * table["scaling"]
        beyond = table.in_service & ~_is_dispatched(table) & (np.abs(power) > table[CIRCLE])
        problem = "is exceeded at the forecast, and is kept only with controllable=True"
        yield from table.faults(beyond, CIRCLE, problem)


def has_capability(net: pandapowerNet) -> bool:
    """Whether a unit that the OPF dispatches has a circle or a curve."""
    tables = read_tables(net, [])
    rated = (_is_dispatched(tables[name]) & (tables[name][CIRCLE] < UNLIMITED) for name in _RATED)
    return any(map(np.any, rated)) or bool(read_curves(net, tables).of)


def _is_dispatched(table: Table) -> Mask:
    return table.in_service & (table["controllable"] | (table.name == "gen"))


def _circles(blocks: Blocks) -> Iterator[_Sides]:
    """Opposite sides share a quantity, which is the apparent power at the side's two corners."""
    half = _CORNERS // 2
    angle = (np.arange(half) + 0.5) * np.pi / half
    of_p, of_q = np.array([np.cos(angle), np.sin(angle)]) / np.cos(np.pi / _CORNERS)
    quantity, side = np.tile(np.arange(half), 2), np.repeat([1, -1], half)
    for block in (blocks[key] for key in _RATED):
        rating = block[CIRCLE]
        for at in np.flatnonzero(rating < UNLIMITED).tolist():
            yield _Sides(block, at, CIRCLE, of_p, of_q, quantity, side, side * rating[at])


def _edge(unit: CurvedUnit, edge: Edge) -> _Sides:
    slope, intercept = edge.lines
    if unit.fixed_p is not None:
        slope, intercept = np.zeros(1), edge.side * edge.at([unit.fixed_p])
    count = len(slope)
    return _Sides(
        unit.block,
        unit.at,
        CURVE_LIMITS[edge.side],
        of_p=-edge.side * slope,
        of_q=np.ones(count),
        quantity=np.arange(count),
        side=np.full(count, edge.side),
        bound=edge.side * intercept,
    )


def _moved(opf: Opf, capability: Capability, errors: ForecastErrors) -> Mask:
    """The quantities whose unit errors can move."""
    units = opf.units
    moves = np.r_[units.participation > 0, (units.q_share > 0) | (units.q_participation != 0)]
    if errors.of_units is not None:
        moves |= abs(errors.of_units) @ (errors.std + np.abs(errors.mean)) > 0
    return np.logical_or(*np.split(moves, 2))[capability.unit]


def _rows(opf: Opf, added: list[_Sides], moved: Mask, settings: Settings) -> dict[str, Any]:
    """The fields of `Limits`. The ε of Q limits applies."""
    base, kind = opf.grid.base_mva, KINDS.index("q")
    limit = np.repeat(np.arange(len(added)), [len(each.side) for each in added])
    first = np.cumsum([0, *(len(each.of_p) for each in added)])
    quantity = first[limit] + np.concatenate([each.quantity for each in added])
    side = np.concatenate([each.side for each in added])
    is_circle = np.array([each.limit == CIRCLE for each in added])[limit]
    own = np.array([each.block["epsilon"][each.at] for each in added])[limit]
    return {
        "quantity": opf.layout.size + quantity,
        "side": side,
        "bound": np.concatenate([each.bound for each in added]) / base,
        "kind": np.full(len(limit), kind),
        "scale": np.where(is_circle, side, 1) * base,
        "limit_id": opf.limits.n_limit + limit,
        "epsilon": np.where(np.isnan(own), settings.epsilon_by_kind[kind], own),
        "random": moved[quantity],
    }


def _label(sides: _Sides) -> dict[str, Any]:
    table, row = sides.block.table, sides.block.rows[sides.at]
    return {"et": table.name, "element": table.index[row], "limit": sides.limit, "row": row}


def _named_as_curves(labels: pd.DataFrame, plain: list[CurvedUnit]) -> pd.DataFrame:
    """The Q limits that stem from a curve get its names."""
    if not plain:
        return labels
    places = {(unit.block.key, unit.row) for unit in plain}
    mine = [place in places for place in zip(labels["et"], labels["row"], strict=True)]
    names = {Q_COLUMNS[side]: name for side, name in CURVE_LIMITS.items()}
    limit = labels["limit"]
    return labels.assign(limit=limit.mask(mine, limit.replace(names)))
