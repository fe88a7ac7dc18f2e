"""The units that have a capability curve, and what it means for their own Q limits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats
from pandapower_cc.net.curves import Curve, Edge, points
from pandapower_cc.net.network import Network
from pandapower_cc.net.units import NETTED, UNLIMITED, Block, Blocks, is_fixed

Q_COLUMNS = {-1: "min_q_mvar", 1: "max_q_mvar"}

_NOTABLE = 1e-6
"""In Mvar."""


@dataclass(frozen=True, eq=False)
class CurvedUnit:
    """A unit with a curve."""

    block: Block
    at: int
    curve: Curve
    alone: bool
    """Whether no other unit shares its bus's Q with it."""

    @property
    def row(self) -> int:
        return int(self.block.rows[self.at])

    @property
    def fixed_p(self) -> float | None:
        """The P of a gen that neither the OPF nor an error moves, in MW."""
        block, at = self.block, self.at
        if block.key != "gen" or block["slack"][at]:
            return None
        if is_fixed(block)[at]:
            return float(block["p_mw"][at] * block["scaling"][at])
        lowest = float(block["min_p_mw"][at])
        return lowest if lowest == block["max_p_mw"][at] else None

    @property
    def is_plain(self) -> bool:
        """Whether the curve comes down to ordinary limits on Q."""
        flat = all(np.ptp(edge.q) == 0 for edge in self.curve)
        return self.alone and (flat or self.fixed_p is not None)

    def faults(self, problem: str) -> list[Fault]:
        return self.block.table.faults(np.array([self.row]), "reactive_capability_curve", problem)


def curved_units(network: Network, blocks: Blocks) -> Iterator[CurvedUnit]:
    """Those that the OPF dispatches."""
    if not network.curves.of:
        return
    regulating = np.concatenate([block.bus for key, block in blocks.items() if key not in NETTED])
    count = np.bincount(regulating, minlength=network.grid.n_bus)
    for (name, row), curve in network.curves.of.items():
        block = blocks[name]
        for at in np.flatnonzero(block.rows == row).tolist():
            yield CurvedUnit(block, at, curve, name in NETTED or bool(count[block.bus[at]] == 1))


def with_curve_columns(network: Network, blocks: Blocks) -> Blocks:
    """A curve takes the place of `min_q_mvar` and `max_q_mvar`, as in `runpp`.

    On a shared bus those stay as well, since `runpp` splits Q by them.
    """
    columns: dict[str, dict[str, Floats]] = {}
    for unit in (unit for unit in curved_units(network, blocks) if unit.alone):
        table = unit.block.table
        if table.name not in columns:
            columns[table.name] = {name: table[name].copy() for name in Q_COLUMNS.values()}
        for edge in unit.curve:
            value = edge.at(unit.fixed_p or 0.0) if unit.is_plain else np.nan
            columns[table.name][Q_COLUMNS[edge.side]][unit.row] = value
    changed = {}
    for name, new in columns.items():
        table = blocks[name].table
        changed[name] = replace(blocks[name], table=replace(table, columns=table.columns | new))
    return blocks | changed


def curve_doubts(network: Network, blocks: Blocks) -> Iterator[Fault]:
    """Where the modelled curve is not the one that the user may have in mind."""
    for unit in curved_units(network, blocks):
        for problem in _doubts(unit, network.curves.tabled[unit.block.key, unit.row]):
            yield from unit.faults(problem)


def _doubts(unit: CurvedUnit, tabled: Curve) -> Iterator[str]:
    used, given = points(unit.curve), points(tabled)
    if used.shape != given.shape or not np.allclose(used, given):
        yield (
            "q_capability_curve_table differs from q_capability_characteristic, which counts, as "
            "in runpp. Call create_q_capability_characteristics_object again"
        )
    if all(np.ptp(edge.q) == 0 for edge in unit.curve):
        return
    style = unit.block.table.source.get("curve_style")
    if style is not None and str(style.iloc[unit.row]) == "constantYValue":
        yield "curve_style is ignored, as in runpp: straight lines join the curve's points"
    if unit.fixed_p is not None:
        return
    if (loss := max(edge.loss for edge in unit.curve)) > _NOTABLE:
        yield f"the curve is not convex; the region used lies up to {loss:.3g} Mvar inside it"
    ends = np.array([unit.block[name][unit.at] for name in ("min_p_mw", "max_p_mw")])
    ends = np.where(np.isnan(ends), [-UNLIMITED, UNLIMITED], ends.clip(-UNLIMITED, UNLIMITED))
    if any(_narrows_beyond(edge, ends) for edge in unit.curve):
        yield (
            "P may leave the curve, which then goes on narrowing, while runpp keeps its last "
            "values. Set min_p_mw and max_p_mw within the curve"
        )


def _narrows_beyond(edge: Edge, ends: Floats) -> bool:
    slope, intercept = edge.lines
    allowed = (np.outer(ends, slope) + intercept).min(axis=1)
    return bool((allowed < np.interp(ends, *edge.corners) - _NOTABLE).any())
