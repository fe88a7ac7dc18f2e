"""How each row of the limits stands at one point, and how errors move it, to first order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import ACCURACY, Limits
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.variances import Moments, spread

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
    def spread(self) -> Moments:
        return spread(self.linear, self.problem.errors)

    @cached_property
    def quantities(self) -> Floats:
        return self.problem.opf.quantities(self.point)

    @cached_property
    def headroom(self) -> Floats:
        return self.limits.headroom(self.quantities)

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

    @cached_property
    def noise(self) -> Floats:
        """The distance that the solver cannot resolve."""
        return 10 * ACCURACY * np.maximum(np.abs(self.limits.bound), 1.0)

    def all_deviations(self, errors: Floats) -> Floats:
        """`deviations` of every row. It takes a solve per draw, and not one per row."""
        layout, limits, linear = self.problem.opf.layout, self.limits, self.linear
        injections = linear.demand_factor[:, None] * (self.problem.errors.injection @ errors.T)
        moved = linear.outputs @ linear.solve(injections)
        moved[layout.flow] = _growth(
            self.quantities[layout.flow], moved[layout.flow], moved[layout.size :]
        )
        return limits.side[:, None] * moved[limits.quantity]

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
        outputs = np.r_[quantity, quantity[flow] - layout.flow.start + layout.size]
        sides = np.r_[self.limits.side[rows], np.ones(flow.sum())]
        weights = (sides[:, None] * self._sensitivities(outputs)).astype(errors.dtype)
        along, across = np.split(weights @ errors.T, [len(rows)])
        along[flow] = _growth(self.quantities[quantity[flow]], along[flow], across)
        return along

    def _sensitivities(self, outputs: Ints) -> Floats:
        """Rows of Γ: the change of each output per MW of each error."""
        by_bus = self.linear.adjoints(outputs)
        return (self.problem.errors.injection.T @ (by_bus * self.linear.demand_factor[:, None])).T


def _growth(flow: Floats, along: Floats, across: Floats) -> Floats:
    """By how much each flow's magnitude grows under these changes, which have a column per draw."""
    return np.sqrt((flow[:, None] + along) ** 2 + across**2) - flow[:, None]
