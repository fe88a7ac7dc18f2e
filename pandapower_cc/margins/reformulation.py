"""From ε to a margin, and from headroom to a probability, under each kind of distribution."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pandapower_cc.margins.rating_circle import RatingCircle
from pandapower_cc.margins.response import Response
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.distribution import Distribution
from pandapower_cc.model.limits import ACCURACY
from pandapower_cc.sensitivity.variances import Moments

_OUT_OF_REACH = 4.0
"""This many standard deviations beyond its margin, a flow's shape no longer matters."""

_SAMPLED_VALUES = 2e7
"""Up to this many rows times scenarios, every row gets its sampled quantile."""

_NORMAL_STD = 5.0
"""A normal's standard deviation is at most so many times the distance that halves ε ≥ 0.001."""

_NORMAL_STD_BY_STEP = 25.0
"""It is well below so many times the distance from ε to 1.25 ε."""

_RESOLVED = 100
"""So many scenarios beyond a margin resolve that distance."""

_SHARPEST_EDGE = 0.02
"""Of a standard deviation. Tied scenarios would otherwise leave the iteration no tolerance."""


class Reformulation(Protocol):
    @property
    def scale(self) -> Floats:
        """The length against which an error in each row's margin counts, in p.u."""
        ...

    def margins(self, epsilon: Floats) -> Floats:
        """The headroom at which each row is broken with probability `epsilon`."""
        ...

    def probability(self, headroom: Floats) -> Floats:
        """The chance that each row deviates by more than `headroom`."""
        ...


class AnalyticReformulation:
    """Margins from mean and variance: (12), and (13) with the flow's direction free to turn."""

    def __init__(self, response: Response, distribution: Distribution) -> None:
        self._response = response
        self._distribution = distribution

    @property
    def scale(self) -> Floats:
        return self._response.std

    def margins(self, epsilon: Floats) -> Floats:
        response = self._response
        z = self._distribution.score(epsilon)
        margins = response.bias + z * response.std
        bound = response.limits.bound
        rows = self.turning(response.headroom, z) & (epsilon < 0.5)
        if rows.any():
            margins[rows] = bound[rows] - self.circle(rows, response.spread).largest_flow(z[rows])
        return margins

    def probability(self, headroom: Floats) -> Floats:
        response = self._response
        left = headroom - response.bias
        score = np.where(left < -10 * ACCURACY, -np.inf, np.inf)
        np.divide(left, response.std, out=score, where=response.std > 10 * ACCURACY)
        z = self._distribution.score(response.limits.epsilon)
        rows = self.turning(headroom, z) & (left > 0)
        if rows.any():
            flow = (response.limits.bound - headroom)[rows]
            score[rows] = self.circle(rows, response.spread).score(flow)
        return self._distribution.tail(score)

    def turning(self, headroom: Floats, z: Floats) -> Mask:
        """The flow rows that errors can bring near their rating, in whatever direction."""
        response = self._response
        reach = (z + _OUT_OF_REACH) * response.size + response.offset
        return response.limits.is_flow & (response.size > 10 * ACCURACY) & (headroom < reach)

    def circle(self, rows: Mask, spread: Moments) -> RatingCircle:
        """The ratings of the flow `rows`, with their deviations along and across the flow."""
        limits = self._response.limits
        end = self._response.end[rows[limits.is_flow]]
        quantity = limits.quantity[rows]
        return RatingCircle.of(
            limits.bound[rows],
            spread.mean[quantity] + 1j * spread.across_mean[end],
            spread.variance[quantity],
            spread.across_variance[end],
            spread.across_covariance[end],
        )


class Quantiles:
    """Margins and probabilities of some rows, from their deviations in each scenario."""

    def __init__(self, deviations: Floats, distribution: Distribution, stretch: float) -> None:
        """`deviations` has shape (rows, scenarios)."""
        self.deviations = deviations
        self._distribution = distribution
        self._stretch = stretch
        self._count = deviations.shape[1]

    @cached_property
    def _ordered(self) -> Floats:
        return np.sort(self.deviations, axis=1)

    def margins(self, epsilon: Floats) -> Floats:
        return self._largest(self._allowed(epsilon))

    def probability(self, headroom: Floats) -> Floats:
        beyond = np.count_nonzero(self.deviations > headroom[:, None].astype(np.float32), axis=1)
        return self._distribution.probability(beyond, self._count, self._stretch)

    def halving(self, epsilon: Floats) -> Floats:
        """The distance that halves the number of scenarios beyond the margin."""
        allowed = self._allowed(epsilon)
        with np.errstate(invalid="ignore"):
            distance = self._largest(allowed // 2) - self._largest(2 * allowed + 1)
        return np.nan_to_num(distance, posinf=0.0) / 2

    def scale(self, epsilon: Floats, std: Floats) -> Floats:
        """`std`, or less where the distribution ends more sharply than a normal one."""
        allowed = self._allowed(epsilon)
        # Scenarios that caps tie together can lie just inside a margin, where the risk then jumps.
        with np.errstate(invalid="ignore"):
            step = self._largest(allowed) - self._largest(allowed + allowed // 4)
        local = np.where(allowed >= _RESOLVED, _NORMAL_STD_BY_STEP * np.nan_to_num(step), np.inf)
        length = np.minimum(_NORMAL_STD * self.halving(epsilon), local)
        return np.clip(length, _SHARPEST_EDGE * std, std)

    def _allowed(self, epsilon: Floats) -> Ints:
        return self._distribution.allowed(epsilon, self._count, self._stretch)

    def _largest(self, beyond: Ints) -> Floats:
        """Per row, the deviation that has so many others above it."""
        at = np.maximum(self._count - 1 - beyond, 0)
        return self._ordered[np.arange(len(at)), at].astype(float)


class ScenarioReformulation:
    """Margins from the linear response to scenarios, so each side of a limit has its own.

    Rows that no scenario is expected to bring near their bound get an analytic margin.
    """

    def __init__(self, response: Response, scenarios: Floats) -> None:
        problem = response.problem
        normal = problem.errors.shape is None and problem.errors.history is None
        beyond = replace(problem.distribution, name="normal" if normal else "any")
        self._response = response
        self._bound = AnalyticReformulation(response, beyond)
        chosen = self._within_reach() if normal else self._within_bound(beyond, len(scenarios))
        # A regulated voltage stands still in the moments, until its unit saturates.
        still = (response.model.regulated >= 0) & (response.headroom <= response.noise)
        self.rows = np.flatnonzero((chosen | still) & response.limits.random)
        self.deviations = response.deviations(self.rows, scenarios)
        self._quantiles = Quantiles(self.deviations, problem.distribution, problem.stretch)

    def _within_reach(self) -> Mask:
        return self._response.headroom < self._response.reach

    def _within_bound(self, unknown: Distribution, count: int) -> Mask:
        """All rows, or on a large grid those that lack the margin for any distribution."""
        response = self._response
        chosen = (response.reach > 0) | (response.model.regulated >= 0)
        if chosen.sum() * count <= _SAMPLED_VALUES:
            return chosen
        # Joint constraints ask for a much smaller ε on each limit.
        epsilon = response.limits.epsilon / (100 if response.problem.joint else 1)
        bound = response.offset + unknown.score(epsilon) * response.size
        return chosen & ((response.headroom < bound) | self._within_reach())

    @cached_property
    def scale(self) -> Floats:
        scale = self._response.std.copy()
        epsilon = self._response.limits.epsilon
        if self._response.saturation:  # its moments come from fewer scenarios
            scale[self.rows] = self.deviations.std(axis=1)
        scale[self.rows] = self._quantiles.scale(epsilon[self.rows], scale[self.rows])
        return scale

    def margins(self, epsilon: Floats) -> Floats:
        margins = self._bound.margins(epsilon)
        margins[self.rows] = self._quantiles.margins(epsilon[self.rows])
        return margins

    def probability(self, headroom: Floats) -> Floats:
        """A history cannot tell a limit that it never breaks from one out of reach. The bound can."""
        probability = self._bound.probability(headroom)
        edge = headroom + self._response.noise
        counted = self._quantiles.probability(edge[self.rows])
        unbroken = self.deviations.max(axis=1, initial=-np.inf) <= edge[self.rows]
        bounded = np.minimum(counted, probability[self.rows])
        probability[self.rows] = np.where(unbroken, bounded, counted)
        return probability
