"""The margins λ that a point needs, (12) and (13), and the risk that it runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pandapower_cc.method.disc import Disc
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.limits import ACCURACY, Limits
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.variances import Spread, spread

_MET_WITHIN = 0.01
"""A margin counts as kept within this many standard deviations: 0.051 for ε = 0.05."""

_OUT_OF_REACH = 4.0
"""This many standard deviations beyond its margin, a flow's shape no longer matters."""


@dataclass(frozen=True, eq=False)
class Risk:
    """Every row of the limits at one point, in per unit."""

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
        """How far the errors' mean moves each quantity towards its bound."""
        return self.spread.mean[self.limits.quantity] * self.limits.side * self.limits.random

    @cached_property
    def margins(self) -> Floats:
        """λ: the room at which each row is broken with probability ε."""
        z = -ndtri(self.limits.epsilon)
        margins = self.bias + z * self.std
        rows = self._turning & (z > 0)
        margins[rows] = self.limits.bound[rows] - self._disc(rows).largest_flow(z[rows])
        margins = np.where((z > 0) & (margins > ACCURACY), margins, 0.0)
        # One margin per cell, so that a single tightened rating holds at both ends of a branch.
        shared = self.limits.max_in_cell(margins - self.room) + self.limits.cell_room(
            self.quantities
        )
        return np.where(self.limits.is_flow & (shared > ACCURACY), shared, margins)

    @cached_property
    def probability(self) -> Floats:
        """The chance that each row is broken."""
        room = self.room - self.bias
        score = np.where(room < -10 * ACCURACY, -np.inf, np.inf)
        np.divide(room, self.std, out=score, where=self.std > 10 * ACCURACY)
        rows = self._turning & (room > 0)
        score[rows] = self._disc(rows).score(self.quantities[self.limits.quantity[rows]])
        return ndtr(-score)

    @cached_property
    def met(self) -> Mask:
        """Whether each row is broken no more often than ε allows."""
        return self.room >= self.margins - self.allowance(_MET_WITHIN)

    def allowance(self, stds: float) -> Floats:
        """A negligible distance for each row: so many standard deviations, or solver noise."""
        noise = 10 * ACCURACY * np.maximum(np.abs(self.limits.bound), 1.0)
        return np.maximum(stds * self.limits.max_in_cell(self.std), noise)

    @cached_property
    def _turning(self) -> Mask:
        """The flow rows that errors can bring near their rating, in whatever direction."""
        rows = self.limits.is_flow.copy()
        end = self.limits.quantity[rows] - self.problem.opf.layout.flow.start
        size = np.sqrt(self.std[rows] ** 2 + self.spread.across_variance[end])
        bias = np.hypot(self.bias[rows], self.spread.across_mean[end])
        reach = (_OUT_OF_REACH - ndtri(self.limits.epsilon[rows])) * size + bias
        rows[rows] = (size > 10 * ACCURACY) & (self.room[rows] < reach)
        return rows

    def _disc(self, rows: Mask) -> Disc:
        end = self.limits.quantity[rows] - self.problem.opf.layout.flow.start
        return Disc.of(
            self.limits.bound[rows],
            self.bias[rows] + 1j * self.spread.across_mean[end],
            self.std[rows] ** 2,
            self.spread.across_variance[end],
            self.spread.across_covariance[end],
        )
