"""The user's limits, straight from the tables."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.grid import Units, moving_quantities
from pandapower_cc.model.limits import KINDS, Layout, Limits
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.controllers import is_controlled
from pandapower_cc.net.dclines import has_signed_limits
from pandapower_cc.net.network import Network
from pandapower_cc.net.ratings import has_placeholder, ratings
from pandapower_cc.net.tables import Table
from pandapower_cc.net.units import (
    BALANCING,
    NETTED,
    UNLIMITED,
    Block,
    Blocks,
    is_fixed,
    q_per_p,
    sends,
    vm_set_point,
)

logger = logging.getLogger(__name__)

DEGREE = 180 / np.pi

_ROUNDING = 1e-9
"""Two values in a table that differ by no more than this are the same."""


@dataclass(frozen=True, eq=False)
class _LimitColumn:
    """Cells of one column, each limiting `scale * quantity` from above (+1) or below (-1)."""

    table: Table
    column: str
    kind: str
    side: int
    rows: Ints
    quantity: Ints
    scale: Floats
    values: Floats
    tighten: bool = True

    def where(self, keep: Mask) -> "_LimitColumn":
        parts = {
            name: getattr(self, name)[keep] for name in ("rows", "quantity", "scale", "values")
        }
        return replace(self, **parts)


def read_limits(
    network: Network,
    blocks: Blocks,
    units: Units,
    settings: Settings,
    bounded: Mask,
    *,
    intact: bool = True,
) -> tuple[Limits, pd.DataFrame]:
    """The limits, and for each `limit_id` its `et`, `element`, `limit` and table `row`.

    `bounded` are the rows of the sgens whose output is never negative. Unless the grid is `intact`,
    a unit that holds a voltage may be lost, so every bus keeps its band.
    """
    layout = Layout(network.grid.n_bus, len(units), network.grid.n_branch)
    random = moving_quantities(network.grid, units, layout)
    pins = list(_voltage_pins(network, blocks, layout))
    # A held voltage replaces the band of its bus, as in runopp.
    held = np.concatenate([pin.quantity[~random[pin.quantity]] for pin in pins if pin.kind == "vm"])
    held = held if intact else held[:0]
    bands = [_without(band, held, pins) for band in _voltage_bands(network, blocks, layout)]
    sgen = replace(blocks["sgen"], table=_within_output(blocks["sgen"].table, bounded))
    powers = _power_limits(blocks | {"sgen": sgen}, layout, network.grid.base_mva)
    branches = _branch_limits(network, layout, settings.opf_flow_lim == "I")
    columns = [*pins, *bands, *powers, *branches]
    epsilon = settings.epsilon_by_kind
    return _assemble([cells for cells in columns if len(cells.rows)], random, epsilon)


def conflict_faults(network: Network, limits: Limits, labels: pd.DataFrame) -> Iterator[Fault]:
    """Limits of different rows that leave no value, as those of fused buses can."""
    bounds = limits.bounds(int(limits.quantity.max()) + 1)
    passed = -limits.headroom(np.where(np.isfinite(bounds.upper), bounds.upper, bounds.lower))
    for lower in np.flatnonzero((limits.side < 0) & (passed > 1e-12)):
        rivals = np.flatnonzero((limits.quantity == limits.quantity[lower]) & (limits.side > 0))
        upper = rivals[limits.bound[rivals].argmin()]
        if limits.scale[lower] < 0:  # in consumed power, the two swap roles
            lower, upper = upper, lower
        first, second = (labels.iloc[limits.limit_id[row]] for row in (lower, upper))
        table = network.tables[first.et]
        # A row's own minimum above its own maximum has been reported with the table.
        own_maximum = table.columns.get("max" + first.limit[3:], np.full(len(table), np.nan))
        if not table[first.limit][first.row] > own_maximum[first.row]:
            value = limits.bound[upper] * limits.scale[upper]
            problem = f"contradicts {second.et} {second.element}, {second.limit} = {value:g}"
            yield from table.faults(np.array([first.row]), first.limit, problem)


def _cells(
    table: Table, column: str, kind: str, rows: Ints, quantity: Ints, scale: Any
) -> _LimitColumn:
    """The cells of a `min_` or `max_` column that hold a limit."""
    side, values = (1 if column.startswith("max") else -1), table[column][rows]
    cells = _LimitColumn(
        table, column, kind, side, rows, quantity, np.full(len(rows), scale), values
    )
    return cells.where(side * values < UNLIMITED)


def _band(
    table: Table, stem: str, kind: str, rows: Ints, quantity: Ints, scale: float
) -> Iterator[_LimitColumn]:
    for column in (f"min_{stem}", f"max_{stem}"):
        yield _cells(table, column, kind, rows, quantity, scale)


def _pin(
    block: Block, column: str, kind: str, quantity: Ints, scale: float, values: Floats, where: Any
) -> Iterator[_LimitColumn]:
    scales, keep = np.full(len(values), scale), np.full(len(values), where)
    for side in (-1, 1):
        cells = _LimitColumn(
            block.table, column, kind, side, block.rows, quantity, scales, values, False
        )
        yield cells.where(keep)


def _voltage_pins(network: Network, blocks: Blocks, layout: Layout) -> Iterator[_LimitColumn]:
    for key in (*BALANCING, "dcline.from", "dcline.to", "xward"):
        block = blocks[key]
        held = True if key == "xward" else block["controllable"] == 0
        column, vm = block.column("vm", "pu"), layout.vm.start + block.bus
        yield from _pin(block, column, "vm", vm, 1.0, vm_set_point(block), held)
    for key, column in (("ext_grid", "va_degree"), ("gen", "slack")):
        block = blocks[key]
        angle = network.reference_angle[block.bus] * DEGREE
        held = True if key == "ext_grid" else block["slack"] != 0
        yield from _pin(block, column, "va", block.bus, DEGREE, angle, held)


def _voltage_bands(network: Network, blocks: Blocks, layout: Layout) -> Iterator[_LimitColumn]:
    table, gen = network.tables["bus"], blocks["gen"]
    bus = np.where(table.in_service, network.bus(table.index), -1)
    rows = np.flatnonzero(bus >= 0)
    yield from _band(table, "va_degree", "va", rows, bus[rows], DEGREE)
    for source, at, buses in ((table, rows, bus[rows]), (gen.table, gen.rows, gen.bus)):
        lower, upper = _band(source, "vm_pu", "vm", at, layout.vm.start + buses, 1.0)
        # pandapower fills in 0 and 2 p.u. where the user gave nothing.
        yield from (lower.where(lower.values > 0), upper.where(upper.values != 2))


def _without(band: _LimitColumn, held: Ints, pins: list[_LimitColumn]) -> _LimitColumn:
    replaced = np.isin(band.quantity, held)
    if replaced.any():
        value = {q: v for pin in pins for q, v in zip(pin.quantity, pin.values, strict=True)}
        for at in np.flatnonzero(replaced):
            if band.side * (value[band.quantity[at]] - band.values[at]) > _ROUNDING:
                logger.warning(
                    "%s %d: %s is broken by the vm_pu of a unit that is not controllable",
                    *(band.table.name, band.table.index[band.rows[at]], band.column),
                )
    return band.where(~replaced)


def _within_output(sgen: Table, bounded: Mask) -> Table:
    """The table with P limits that reach neither below 0 nor above `installed_mw`.

    Where a controller sets Q, the OPF adds none.
    """
    controlled = is_controlled(sgen)
    least = np.where(bounded | controlled, np.fmax(sgen["min_p_mw"], 0.0), sgen["min_p_mw"])
    limits = {"min_p_mw": least, "max_p_mw": np.fmin(sgen["max_p_mw"], sgen["installed_mw"])}
    limits |= {name: np.where(controlled, 0.0, sgen[name]) for name in ("min_q_mvar", "max_q_mvar")}
    return replace(sgen, columns=sgen.columns | limits)


def _power_limits(blocks: Blocks, layout: Layout, base: float) -> Iterator[_LimitColumn]:
    for key in (*BALANCING, *NETTED, "dcline.from", "dcline.to"):
        block = blocks[key]
        p, q, scale = layout.p.start + block.units, layout.q.start + block.units, block.sign * base
        for cells in _band(block.table, block.column("q", "mvar"), "q", block.rows, q, scale):
            yield cells.where(~_implied_by_p(block, cells))
        if block.side:
            yield from _transfer_limits(block, p, base)
            continue
        free = ~is_fixed(block) if key == "gen" else np.ones(len(p), bool)
        yield from _band(block.table, "p_mw", "p", block.rows[free], p[free], scale)
        if key == "gen":
            yield from _pin(block, "p_mw", "p", p, base, block["p_mw"] * block["scaling"], ~free)
    xward = blocks["xward"]
    nothing = np.zeros(len(xward.rows))
    yield from _pin(xward, "vm_pu", "p", layout.p.start + xward.units, base, nothing, True)


def _implied_by_p(block: Block, cells: _LimitColumn) -> Mask:
    """The Q limits that a constant power factor keeps anyway. They would bind along with P's."""
    if block.key not in NETTED:
        return np.zeros(len(cells.rows), bool)
    slope = cells.side * q_per_p(block)[np.searchsorted(block.rows, cells.rows)]
    lowest, highest = (block.table[name][cells.rows] for name in ("min_p_mw", "max_p_mw"))
    furthest = slope * np.select([slope > 0, slope < 0], [highest, lowest], 0.0)
    return furthest <= cells.side * cells.values + _ROUNDING


def _transfer_limits(block: Block, p: Ints, base: float) -> Iterator[_LimitColumn]:
    """Each limit of a dcline holds at the end that takes the power in when it is reached."""
    table, rows = block.table, block.rows
    signed, fixed = has_signed_limits(table)[rows], ~block["controllable"]
    by_amount = sends(block) & ~signed & ~fixed
    least, scale = np.fmax(block["min_p_mw"], 0.0), np.full(len(rows), -base)
    yield _cells(table, "max_p_mw", "p", rows[by_amount], p[by_amount], -base)
    yield _LimitColumn(table, "min_p_mw", "p", -1, rows, p, scale, least).where(by_amount)
    yield from _pin(block, "p_mw", "p", p, -base, np.abs(block["p_mw"]), sends(block) & fixed)
    # What the to end takes in is a negative p_mw.
    signed_base, at = (base if block.side == "to" else -base), signed & sends(block)
    yield _cells(table, "max_p_mw", "p", rows[at], p[at], signed_base)
    if block.side == "to":
        yield _cells(table, "min_p_mw", "p", rows[signed], p[signed], signed_base)


def _branch_limits(network: Network, layout: Layout, limit_current: bool) -> Iterator[_LimitColumn]:
    for rated in ratings(network, limit_current):
        table, scale = rated.table, 100 / rated.rating
        percent = table["max_loading_percent"][rated.rows]
        if table.name == "switch":
            percent = np.where(np.isnan(percent), 100.0, percent)
        flow = layout.flow.start + rated.end
        cells = _LimitColumn(
            table, "max_loading_percent", "loading", 1, rated.rows, flow, scale, percent
        )
        yield cells.where(
            np.isfinite(percent) & (percent > 0) & ~has_placeholder(table)[rated.rows]
        )
    for name in ("line", "trafo", "impedance"):
        branch = network.branch(name)
        rows = np.flatnonzero(branch >= 0)
        across = layout.va_diff.start + branch[rows]
        yield from _band(network.tables[name], "va_diff_degree", "va", rows, across, DEGREE)


def _assemble(
    columns: list[_LimitColumn], random: Mask, epsilon: list[float]
) -> tuple[Limits, pd.DataFrame]:
    def repeated(values: list[Any]) -> Any:
        return np.repeat(values, [len(cells.rows) for cells in columns])

    def joined(name: str) -> Any:
        return np.concatenate([getattr(cells, name) for cells in columns])

    quantity, scale, rows = joined("quantity"), joined("scale"), joined("rows")
    kind = repeated([KINDS.index(cells.kind) for cells in columns])
    own = np.concatenate([_own_epsilon(cells) for cells in columns])
    column = repeated(list(range(len(columns))))
    _, first, limit_id = np.unique(column * (rows.max() + 1) + rows, True, True)
    limits = Limits(
        quantity=quantity,
        side=repeated([cells.side for cells in columns]) * np.sign(scale).astype(int),
        bound=joined("values") / scale,
        kind=kind,
        scale=scale,
        limit_id=limit_id,
        epsilon=np.where(np.isnan(own), np.array(epsilon)[kind], own),
        random=random[quantity] & repeated([cells.tighten for cells in columns]),
    )
    labels = {
        "et": np.array([cells.table.name for cells in columns], object)[column[first]],
        "element": np.concatenate([cells.table.index[cells.rows] for cells in columns])[first],
        "limit": np.array([cells.column for cells in columns], object)[column[first]],
        "row": rows[first],
    }
    return limits, pd.DataFrame(labels)


def _own_epsilon(cells: _LimitColumn) -> Floats:
    if "epsilon" not in cells.table.columns:
        return np.full(len(cells.rows), np.nan)
    return cells.table["epsilon"][cells.rows]
