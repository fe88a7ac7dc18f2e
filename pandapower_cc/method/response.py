"""How each row of the limits stands at one point, and how errors move it, to first order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import ACCURACY, Limits
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.variances import Spread, spread

_ROWS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Response:
    """Every array has one entry per row of the limits, in per unit, counted towards the bound."""

    problem: Problem
    point: Point

    @property
    def limits(self) -> Limits:
        return self.problem.opf.limits

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.problem.opf, self.point)

    @cached_property
    def spread(self) -> Spread:
        return spread(self.linear, self.problem.errors)

    @cached_property
    def quantities(self) -> Floats:
        return self.problem.opf.quantities(self.point)

    @cached_property
    def room(self) -> Floats:
        return self.limits.room(self.quantities)

    @cached_property
    def std(self) -> Floats:
        return self.spread.std[self.limits.quantity] * self.limits.random

    @cached_property
    def bias(self) -> Floats:
        """The mean deviation."""
        return self.spread.mean[self.limits.quantity] * self.limits.side * self.limits.random

    @cached_property
    def end(self) -> Ints:
        """The branch end of each flow row."""
        return self.limits.quantity[self.limits.is_flow] - self.problem.opf.layout.flow.start

    @cached_property
    def size(self) -> Floats:
        """Like `std`, but a flow's deviation counts in whatever direction."""
        size, flow = self.std.copy(), self.limits.is_flow
        size[flow] = np.sqrt(size[flow] ** 2 + self.spread.across_variance[self.end])
        return size

    @cached_property
    def offset(self) -> Floats:
        """The size of the mean deviation, in whatever direction."""
        offset, flow = np.abs(self.bias), self.limits.is_flow
        offset[flow] = np.hypot(offset[flow], self.spread.across_mean[self.end])
        return offset

    def allowance(self, stds: float) -> Floats:
        """A negligible distance: so many standard deviations, or the solver's noise."""
        noise = 10 * ACCURACY * np.maximum(np.abs(self.limits.bound), 1.0)
        return np.maximum(stds * self.limits.max_in_cell(self.std), noise)

    def deviations(self, rows: Ints, errors: Floats) -> Floats:
        """How far each draw of `errors` moves each of `rows`: shape (rows, draws)."""
        moved = np.empty((len(rows), len(errors)), np.float32)
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            moved[some] = self._deviations(rows[some], errors)
        return moved

    def _deviations(self, rows: Ints, errors: Floats) -> Floats:
        layout, quantity = self.problem.opf.layout, self.limits.quantity[rows]
        flow = self.limits.is_flow[rows]
        along = self.limits.side[rows, None] * self._sensitivities(quantity) @ errors.T
        across = self._sensitivities(quantity[flow] - layout.flow.start + layout.size) @ errors.T
        now = self.quantities[quantity[flow], None]
        along[flow] = np.sqrt((now + along[flow]) ** 2 + across**2) - now
        return along

    def _sensitivities(self, outputs: Ints) -> Floats:
        """Rows of Γ: the change of each output per MW of each error."""
        by_bus = self.linear.adjoints(outputs)
        return (self.problem.errors.injection.T @ (by_bus * self.linear.demand_factor[:, None])).T
