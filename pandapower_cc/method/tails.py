"""From ε to a margin, and from room to a probability, under each kind of distribution."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from pandapower_cc.method.disc import Disc
from pandapower_cc.method.response import Response
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.limits import ACCURACY
from pandapower_cc.sensitivity.variances import Spread

_OUT_OF_REACH = 4.0
"""This many standard deviations beyond its margin, a flow's shape no longer matters."""

_SAMPLED_VALUES = 2e7
"""Up to this many rows times scenarios, every row gets its sampled quantile."""


class Tails(Protocol):
    def margins(self, epsilon: Floats) -> Floats:
        """The room at which each row is broken with probability `epsilon`."""
        ...

    def probability(self, room: Floats) -> Floats:
        """The chance that each row deviates by more than `room`."""
        ...


def quantile(distribution: str, epsilon: Floats) -> Floats:
    """z(ε). The bounds are Cantelli's, and the one-sided one of Vysochanskij and Petunin."""
    if distribution == "any":
        return np.sqrt(1 / epsilon - 1)
    if distribution == "unimodal":
        near = np.sqrt(3 * (1 - epsilon) / (1 + 3 * epsilon))
        return np.where(epsilon <= 1 / 6, np.sqrt(np.abs(4 / (9 * epsilon) - 1)), near)
    return -ndtri(epsilon)


def tail(distribution: str, score: Floats) -> Floats:
    """The inverse of `quantile`."""
    if distribution not in ("any", "unimodal"):
        return ndtr(-score)
    cantelli = 1 / (1 + score.clip(0.0, 1e100) ** 2)
    if distribution == "any":
        return cantelli
    return np.maximum(4 / 9 * cantelli, 4 / 3 * cantelli - 1 / 3)


class MomentTails:
    """Margins from mean and variance: (12), and (13) with the flow's direction free to turn."""

    def __init__(self, response: Response, distribution: str) -> None:
        self._response, self._distribution = response, distribution

    def margins(self, epsilon: Floats) -> Floats:
        response, z = self._response, quantile(self._distribution, epsilon)
        margins, bound = response.bias + z * response.std, response.limits.bound
        rows = self.turning(response.room, z) & (epsilon < 0.5)
        if rows.any():
            margins[rows] = bound[rows] - self.disc(rows, response.spread).largest_flow(z[rows])
        return margins

    def probability(self, room: Floats) -> Floats:
        response = self._response
        left = room - response.bias
        score = np.where(left < -10 * ACCURACY, -np.inf, np.inf)
        np.divide(left, response.std, out=score, where=response.std > 10 * ACCURACY)
        z = quantile(self._distribution, response.limits.epsilon)
        rows = self.turning(room, z) & (left > 0)
        if rows.any():
            score[rows] = self.disc(rows, response.spread).score(
                (response.limits.bound - room)[rows]
            )
        return tail(self._distribution, score)

    def turning(self, room: Floats, z: Floats) -> Mask:
        """The flow rows that errors can bring near their rating, in whatever direction."""
        response = self._response
        reach = (z + _OUT_OF_REACH) * response.size + response.offset
        return response.limits.is_flow & (response.size > 10 * ACCURACY) & (room < reach)

    def disc(self, rows: Mask, spread: Spread) -> Disc:
        limits = self._response.limits
        end, quantity = self._response.end[rows[limits.is_flow]], limits.quantity[rows]
        return Disc.of(
            limits.bound[rows],
            spread.mean[quantity] + 1j * spread.across_mean[end],
            spread.variance[quantity],
            spread.across_variance[end],
            spread.across_covariance[end],
        )


class SampledTails:
    """Margins from the linear response to scenarios, so each side of a limit has its own.

    On a large grid, rows that keep even the margin for any distribution just get that margin.
    """

    def __init__(self, response: Response, scenarios: Floats) -> None:
        self._response, self._bound = response, MomentTails(response, "any")
        limits, self.count = response.limits, len(scenarios)
        chosen = limits.random & (response.size > 0) | (response.offset > 0)
        if chosen.sum() * self.count > _SAMPLED_VALUES:
            # Joint constraints ask for a much smaller ε on each limit.
            epsilon = limits.epsilon / (100 if response.problem.joint else 1)
            chosen &= response.room < response.offset + quantile("any", epsilon) * response.size
        self.rows = np.flatnonzero(chosen)
        self.deviations = response.deviations(self.rows, scenarios)

    @cached_property
    def _ordered(self) -> Floats:
        return np.sort(self.deviations, axis=1)

    def margins(self, epsilon: Floats) -> Floats:
        margins = self._bound.margins(epsilon)
        margins[self.rows] = order_statistic(self._ordered, epsilon[self.rows])
        return margins

    def probability(self, room: Floats) -> Floats:
        probability = self._bound.probability(room)
        edge = (room + self._response.allowance(0.0))[self.rows, None]
        probability[self.rows] = (self.deviations > edge).mean(axis=1)
        return probability


def order_statistic(ordered: Floats, epsilon: Floats) -> Floats:
    """Per row of sorted draws, the first that a fresh draw exceeds with probability at most ε."""
    count = ordered.shape[1]
    rank = np.ceil((1 - epsilon) * (count + 1) - 1e-9).astype(np.int64).clip(1, count)
    return ordered[np.arange(len(ordered)), rank - 1].astype(float)
