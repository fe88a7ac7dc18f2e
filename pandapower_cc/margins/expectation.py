"""What the units give and cost on average, under the linearised response. Powers are in p.u."""

from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pandapower_cc.margins.reserves import reserves
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.limits import ACCURACY

_NODES = 41
"""Of the Gauss-Hermite rule. It is exact for a polynomial cost, and within 2 % of a kink's part."""

_STEP = 1e-6
"""Of the finite differences: in p.u. for a mean, and the least one in p.u.² for a variance."""


class Expectation:
    """Arrays have an entry for each of the units' powers [p, q]."""

    def __init__(self, response: Risk) -> None:
        self._response = response
        self._opf = response.problem.opf

    @cached_property
    def mean(self) -> Floats:
        response = self._response
        mean = response.point.powers + response.spread.mean[self._opf.layout.powers]
        own = response.errors.of_units
        return mean if own is None else mean + own @ response.errors.mean

    @cached_property
    def variance(self) -> Floats:
        response = self._response
        variance = response.spread.variance[self._opf.layout.powers]
        own = response.errors.of_units
        return variance if own is None else variance + own.power(2) @ response.errors.std**2

    @cached_property
    def reserves(self) -> Floats:
        """Shape (2, units): upwards and downwards."""
        return reserves(self._response)

    @cached_property
    def reserve_cost(self) -> float:
        price = self._opf.costs.reserve
        return float((price * self.reserves).sum()) if np.any(price) else 0.0

    @cached_property
    def cost(self) -> float:
        """Of energy and reserves."""
        energy = self._opf.costs.constant + float(self._costs(self.mean, self.variance).sum())
        return energy + self.reserve_cost

    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of `cost` by each power's mean, and by its variance."""
        by_mean, by_variance = self.energy_slopes()
        return by_mean, by_variance + self.reserve_slopes()

    def reserve_slopes(self) -> Floats:
        """By each power's variance. A unit's reserves grow with its standard deviation."""
        slopes = np.zeros(len(self.variance))
        if np.any(price := self._opf.costs.reserve):
            variance = self.variance[: len(slopes) // 2]
            paid = price * self.reserves.sum(axis=0)
            slopes[: len(paid)] = paid / np.where(variance > 0, 2 * variance, np.inf)
        return slopes

    def energy_slopes(self) -> tuple[Floats, Floats]:
        mean = self.mean
        variance = self.variance
        by_mean = self._costs(mean + _STEP, variance) - self._costs(mean - _STEP, variance)
        more = 0.01 * variance + _STEP
        by_variance = self._costs(mean, variance + more) - self._costs(mean, variance)
        return by_mean / (2 * _STEP), by_variance / more

    def curtailment(self) -> Floats:
        """By unit: the mean P that it would give more with its upper limit as set point, and no cap."""
        response = self._response
        farms = self._response.problem.farms
        upper = self._opf.own_bounds.upper[self._opf.layout.p]
        lost = upper - response.point.p
        if farms and response.problem.scenarios is not None:
            chosen = farms.unit >= 0
            unit = farms.unit[chosen]
            error = farms.error[chosen]
            drawn = np.take(response.problem.scenarios, error, axis=1)
            ends = ((end - upper[unit]) / farms.per_error for end in (0.0, farms.installed[chosen]))
            available = np.clip(drawn, *(end.astype(drawn.dtype) for end in ends))
            delivered = np.take(response.scenarios, error, axis=1)
            missed = (available - delivered).mean(axis=0, dtype=float)
            lost[unit] += missed * farms.per_error
        return np.where(lost > 100 * ACCURACY, lost, 0.0)

    def _costs(self, mean: Floats, variance: Floats) -> Floats:
        """Each power's expected cost. Where that has kinks, the power counts as normal."""
        costs = self._opf.costs
        segments = self._opf.costs.segments
        expected = mean * (costs.linear + costs.quadratic * mean) + costs.quadratic * variance
        if not segments.n_curve:
            return expected
        nodes, weights = hermegauss(_NODES)
        heights = np.array([segments.heights(mean + node * np.sqrt(variance)) for node in nodes])
        power = np.zeros(segments.n_curve, np.int64)
        power[segments.curve] = segments.power
        np.add.at(expected, power, weights @ heights / weights.sum())
        return expected
