"""How margins and the expected cost change with the caps, near those of one point.

A farm gives min(c, A) of its available power A, and p = min(c, forecast) at the forecast. Arrays
have an entry, or a column, per capped farm. Powers are in p.u.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.margins.bands import scenarios_at_margins
from pandapower_cc.margins.expectation import Expectation
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, Ints

_BAND = 0.25
"""The scenarios whose rank lies within this part of a margin's give that margin's gradient."""

_MOST_IN_BAND = 64
"""Scenarios on either side of the margin."""

_RAREST = 1e-3
"""A cap counts as reached, and as not reached, with at least this probability."""

_WINDOW = 0.25
"""Standard deviations on either side of a cap, over which the density of A is measured."""

_HIGH = 0.3
"""Standard deviations above its mean from which a farm's output stands out in some scenarios."""

_PREFERENCE = 1e-4
"""Of the top price: what a farm's energy is worth at least, so that none is lost for nothing."""


@dataclass(frozen=True, eq=False)
class MarginSlopes:
    """The derivatives of some rows' margins: shape (rows, farms)."""

    by_set_point: sparse.csr_array
    by_cap: sparse.csr_array
    """Where more output loads the limit. The margin is concave in c, so this errs on the safe side."""
    by_mean: sparse.csr_array
    """By the mean output, where more relieves the limit: that relief ends where A does."""


class CapModel:
    """The farms' output in the scenarios, at the caps of `risk`'s point."""

    def __init__(self, risk: Risk) -> None:
        farms = risk.problem.farms
        assert farms is not None
        capped = farms.capped
        point = risk.point
        self._risk = risk
        self._error = farms.error[capped]
        self._per_error = farms.per_error
        self.unit = farms.unit[capped]
        self.forecast = farms.forecast[capped]
        self.std = risk.problem.errors.std[self._error] * farms.per_error
        self._installed = farms.installed[capped]
        available = self._available()
        self.top = np.maximum(available.max(axis=0), self.forecast)
        """A cap from here on is none."""
        self.cap = np.minimum(farms.caps(point.p, point.caps)[capped], self.top)
        self.reached = _mean(available > _single(self.cap))
        """The probability that each cap is reached: the slope of the mean output."""
        self.mean = _mean(np.minimum(available, _single(self.cap)))
        self.lost = _mean(available) - self.mean

    def _available(self) -> Floats:
        """Shape (scenarios, farms). It is not kept, since a schedule has a model for every step."""
        scenarios = self._risk.problem.scenarios
        assert scenarios is not None
        # Single precision halves the time, with hundreds of farms in thousands of scenarios.
        available = np.take(scenarios, self._error, axis=1).astype(np.float32, copy=False)
        available *= np.float32(self._per_error)
        available += _single(self.forecast)
        np.maximum(available, 0.0, out=available)
        return np.minimum(available, _single(self._installed), out=available)

    def reached_at(self, caps: Floats) -> Floats:
        """The probability that each farm's available power exceeds its entry of `caps`."""
        return _mean(self._available() > _single(caps))

    def ceilings(self) -> Floats:
        """Caps that rule out most scenarios with no power flow, if those are too many.

        inf for a farm that is not high in them.
        """
        risk = self._risk
        correction = risk.problem.correction
        epsilon = risk.limits.epsilon[risk.tightened].min(initial=1.0)
        if correction is None or correction.unsolvable is None or risk.diverged < epsilon / 2:
            return np.full(len(self.cap), np.inf)
        output = np.minimum(self._available(), _single(self.cap))
        output, spread = output[correction.unsolvable], output.std(axis=0)
        is_high = output.mean(axis=0) > self.mean + _HIGH * spread
        return np.where(is_high, np.quantile(output, 0.1, axis=0) - _WINDOW * self.std, np.inf)

    def hyperbola(self) -> tuple[Floats, Floats]:
        """`centre` and `floor` of the mean output (c - hypot(c - centre, floor)) / 2 + constant.

        Like the real one it has the slopes 1 and 0 far out, and this slope and curvature at the cap.
        """
        width = _WINDOW * self.std + 1e-9
        within = self.reached_at(self.cap - width) - self.reached_at(self.cap + width)
        density = within / (2 * width)
        cosine = 1 - 2 * np.clip(self.reached, _RAREST, 1 - _RAREST)
        radius = np.clip((1 - cosine**2) / (2 * density + 1e-30), width, 8 * width)
        return self.cap - cosine * radius, radius * np.sqrt(1 - cosine**2)

    @cached_property
    def cost_slopes(self) -> tuple[Floats, Floats]:
        """The expected cost's derivative by each farm's mean deviation, and by its cap beyond that.

        The first is the farm's price less that of the units that balance it. The second comes from
        the variance of their powers, where costs are curved.
        """
        risk = self._risk
        opf = self._risk.problem.opf
        by_mean, by_variance = Expectation(risk).slopes()
        gains = risk.model.power_gains(self._error)
        own = risk.problem.errors.of_units
        assert own is not None
        gains = (gains + own[:, self._error].toarray()) / self._per_error
        preference = _PREFERENCE * opf.costs.top_price(risk.point.powers)
        curved = by_variance != 0
        return by_mean @ gains - preference, self._by_variance(gains[curved], by_variance[curved])

    def _by_variance(self, gains: Floats, weights: Floats) -> Floats:
        """d/dc of Σ weights Var(x), by d Var(x)/dc = 2 Cov(x, ∂x/∂c), for x = gains @ output."""
        if not len(weights):
            return np.zeros(len(self.cap))
        available, cap = self._available(), _single(self.cap)
        moved = np.minimum(available, cap) @ _single(gains.T) - _single(gains @ self.mean)
        covariance = _single(available > cap).T @ moved / len(moved)
        return 2 * (covariance * gains.T) @ weights

    def margin_slopes(self, rows: Ints) -> MarginSlopes:
        """A quantile moves as the scenarios at it do: by Γ wherever the cap is reached in them."""
        risk = self._risk
        bands = scenarios_at_margins(risk, rows, _BAND, _MOST_IN_BAND)
        middle = np.array([band[len(band) // 2] for band in bands], np.int64)
        gradients = risk.model.gradients(rows, risk.scenarios[middle], risk.steps[:, middle])
        gamma = gradients[:, self._error] / self._per_error
        reached = self._available() > _single(self.cap)
        share = np.array([reached[band].mean(axis=0) for band in bands]).reshape(gamma.shape)
        by_mean = gamma.clip(max=0.0) * share / np.maximum(self.reached, _RAREST)
        return MarginSlopes(*map(_dense, (-gamma, gamma.clip(0.0) * share, by_mean)))


def _dense(values: Floats) -> sparse.csr_array:
    """With its zeros stored, so that the program keeps its pattern from solve to solve."""
    matrix = sparse.csr_array(np.ones(values.shape))
    matrix.data = values.ravel().astype(float)
    return matrix


def _single(values: Floats) -> Floats:
    return values.astype(np.float32, copy=False)


def _mean(values: Floats) -> Floats:
    """Over the scenarios. As a matrix product it is fast, and sums accurately."""
    return (np.ones(len(values), np.float32) @ _single(values)).astype(float) / len(values)
