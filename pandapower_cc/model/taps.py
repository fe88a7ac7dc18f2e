"""Tap changers and switched shunts whose position the OPF chooses, relaxed to real numbers."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from pandapower_cc.model.arrays import Complexes, Floats, Ints, sum_by
from pandapower_cc.model.grid import Grid


@dataclass(frozen=True, eq=False)
class Curves:
    """Admittances in p.u. that each follow one tap, as polynomials in its move from `Taps.position`."""

    place: Ints
    """The branch end, or the bus."""
    tap: Ints
    coefficients: Complexes
    """Shape (degree + 1, places). The constant ones are 0."""

    def change(self, moves: Floats, order: int) -> Complexes:
        """At each place, or its derivative of this order."""
        coefficients = polynomial.polyder(self.coefficients, order)
        return polynomial.polyval(moves[self.tap], coefficients, tensor=False)


@dataclass(frozen=True, eq=False)
class Taps:
    """Arrays have an entry per tap changer or shunt, in steps."""

    position: Floats
    """At which the grid was converted."""
    lowest: Floats
    highest: Floats
    y_self: Curves
    y_mutual: Curves
    """Both are over the same branch ends."""
    shunt: Curves

    def __len__(self) -> int:
        return len(self.position)

    def moved(self, grid: Grid, positions: Floats) -> Grid:
        """`grid`, which is the one at `position`, with the taps at `positions`."""
        change = self.derivative(grid, positions, 0)
        return replace(
            grid,
            y_self=grid.y_self + change.y_self,
            y_mutual=grid.y_mutual + change.y_mutual,
            shunt=grid.shunt + change.shunt,
        )

    def derivative(self, grid: Grid, positions: Floats, order: int) -> Grid:
        """A grid with the admittances' derivatives. Powers are linear in those, so it gives theirs."""

        def spread(curves: Curves, size: int) -> Complexes:
            return sum_by(curves.place, curves.change(positions - self.position, order), size)

        return replace(
            grid,
            y_self=spread(self.y_self, len(grid.near)),
            y_mutual=spread(self.y_mutual, len(grid.near)),
            shunt=spread(self.shunt, grid.n_bus),
        )

    def holding(self, positions: Floats) -> "Taps":
        """With each tap held at its entry of `positions`, unless that is NaN."""
        free = np.isnan(positions)
        return replace(
            self,
            lowest=np.where(free, self.lowest, positions),
            highest=np.where(free, self.highest, positions),
        )
