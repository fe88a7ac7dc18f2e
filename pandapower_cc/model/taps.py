"""Tap changers and switched shunts whose position the OPF or a controller sets, relaxed to real numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial

import numpy as np
from numpy.polynomial import polynomial

from pandapower_cc.model.arrays import Complexes, Floats, Ints, sum_by
from pandapower_cc.model.grid import Grid

DEGREE = 4
"""Of the curves. It gives an admittance to about 1e-5 across a range of ±15 %."""


@dataclass(frozen=True, eq=False)
class Curves:
    """Admittances in p.u. that each follow one tap, as polynomials in its move from `Taps.position`."""

    place: Ints
    """The branch end, or the bus."""
    tap: Ints
    coefficients: Complexes
    """Shape (degree + 1, places). The constant ones are 0."""

    def change(self, moves: Floats, order: int) -> Complexes:
        """At each place, or its derivative of this order. `moves` may have a column per draw."""
        coefficients = self._derivatives[order]
        if moves.ndim > 1:
            coefficients = coefficients[..., None]
        return polynomial.polyval(moves[self.tap], coefficients, tensor=False)

    def after(self, moves: Floats) -> "Curves":
        """The same curves, as polynomials in further moves."""
        terms = [self.change(moves, order) / factorial(order) for order in range(1, DEGREE + 1)]
        return replace(self, coefficients=np.array([0 * terms[0], *terms]))

    @cached_property
    def _derivatives(self) -> list[Complexes]:
        return [polynomial.polyder(self.coefficients, order) for order in range(DEGREE + 1)]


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

    def at(self, positions: Floats) -> "Taps":
        """For the grid that is at `positions`."""
        moves = positions - self.position
        return replace(
            self,
            position=positions,
            y_self=self.y_self.after(moves),
            y_mutual=self.y_mutual.after(moves),
            shunt=self.shunt.after(moves),
        )

    def holding(self, positions: Floats) -> "Taps":
        """With each tap held at its entry of `positions`, unless that is NaN."""
        free = np.isnan(positions)
        return replace(
            self,
            lowest=np.where(free, self.lowest, positions),
            highest=np.where(free, self.highest, positions),
        )
