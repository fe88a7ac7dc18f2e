"""The run of a similar problem, as a guess for the next one. It never changes what is solved."""

from dataclasses import dataclass, fields, replace

import numpy as np

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Opf, Point, Prices


@dataclass(frozen=True, eq=False)
class WarmStart:
    opf: Opf
    deterministic: Point
    final: Point
    drift: Floats
    """By how much the margins moved from the deterministic point to the final one."""

    def fits(self, opf: Opf) -> bool:
        """Whether `opf` has the same variables and limits, whatever their values."""
        same = (self.opf.layout, self.opf.grid.base_mva) == (opf.layout, opf.grid.base_mva)
        same &= _controlled(self.opf) == _controlled(opf)
        return same and all(map(np.array_equal, _structure(self.opf), _structure(opf)))

    def margins(self, first: Floats) -> Floats:
        """The final margins to expect, given those at the new deterministic point."""
        return first + np.clip(self.drift, -first / 2, first / 2)

    def point(self, deterministic: Point) -> Point:
        """The final point to expect: margins move it about as they did before."""
        variables = deterministic.variables + self.final.variables - self.deterministic.variables
        now = deterministic.prices
        final = self.final.prices
        before = self.deterministic.prices
        if now is None or final is None or before is None:
            return replace(self.opf.point(variables), positions=deterministic.positions)
        shifted = {
            name: vars(now)[name] + vars(final)[name] - vars(before)[name]
            for name in (each.name for each in fields(Prices))
        }
        point = self.opf.point(variables, Prices(**shifted))
        return replace(point, positions=deterministic.positions)


def _structure(opf: Opf) -> tuple[Floats, ...]:
    """The index arrays that give the OPF's variables and rows their meaning."""
    grid = opf.grid
    units = opf.units
    limits = opf.limits
    segments = opf.costs.segments
    rows = limits.quantity, limits.side, opf.capability.unit
    return grid.near, units.bus, units.links.sender, *rows, segments.curve


def _controlled(opf: Opf) -> tuple[int, ...]:
    """The numbers of variables and rows that taps and controllers add."""
    if opf.controls is None:
        return (len(opf.taps or ()),)
    regulators = opf.controls.regulators
    return len(opf.taps or ()), len(regulators), len(regulators.bus), len(opf.controls.inverters)
