"""The chance that any limit breaks, and the ε per limit that keeps it below a target.

Bonferroni would divide ε among thousands of limits, nearly all of which are out of reach, and
would count limits that break together many times. Here the same scenarios act on the limits
within reach, so only their union counts.
"""

from collections.abc import Callable

import numpy as np

from pandapower_cc.margins.reformulation import Reformulation, ScenarioReformulation
from pandapower_cc.margins.response import Response
from pandapower_cc.model.arrays import Floats, Ints, Mask, max_by

_RESERVE = 0.9
"""The part of ε that is spent. The rest covers what the margins miss."""

_SMALLEST_SHARE = 1e-5
"""Of ε, for one limit: enough for Bonferroni's bound on the largest grids."""

_BISECTIONS = 18
"""Of the logarithm of the level, which they find to within 0.01 %."""


class JointRisk:
    """`binding` rows sit on their margin. `linear` are the `reformulation` before any correction."""

    def __init__(
        self, response: Response, linear: Reformulation, reformulation: Reformulation, binding: Mask
    ) -> None:
        self._response = response
        self._reformulation = reformulation
        self._binding = binding
        self._distribution = response.problem.distribution
        correction = response.problem.correction
        self._diverged = correction.diverged if correction else 0.0
        self._rows, self._deviations = _scenario_deviations(response, linear)
        if response.dead_bands:
            self._deviations = self._deviations + response.band[self._rows, None].astype(np.float32)

    def probability(self, headroom: Floats) -> float:
        """The share of scenarios that break some limit, plus the union bound over the other rows."""
        limits = self._response.limits
        count = self._deviations.shape[1]
        edge = self._edge(headroom)
        broken = np.asarray((self._deviations > edge).any(axis=0))
        together = float(broken.mean())
        if self._distribution.name == "empirical" and len(self._rows):
            beyond = broken.sum() + max(self._supporting(edge, broken), 1) - 1
            together = float(self._distribution.probability(np.array(beyond), count))
        elif not self._distribution.sampled:
            rest = self._reformulation.probability(headroom) * limits.random
            rest[self._rows] = 0.0
            by_limit = max_by(limits.limit_id, rest, limits.n_limit)
            together += float(by_limit.clip(0.0).sum())  # a limit that an outage takes has no row
        return min(together + self._diverged, 1.0)

    def unseen(self, headroom: Floats) -> float:
        """The risk of margins that rest on scenarios, even if none of those breaks a limit."""
        if self._distribution.name != "shaped" or not len(self._rows):
            return 0.0
        edge = self._edge(headroom)
        none = np.zeros(self._deviations.shape[1], bool)
        return self._supporting(edge, none) / len(none)

    def level(self, epsilon: float, margins: Callable[[float], Floats]) -> float:
        """The largest ε per limit at which the joint probability is safely below `epsilon`.

        After the next solve, binding rows will sit on their margin, and the others at least on it.
        """
        headroom = self._response.headroom
        target = _RESERVE * epsilon - self._sampling_error(epsilon)
        low = np.log(self._lowest_level(epsilon))
        high = np.log(_RESERVE * epsilon)

        def is_safe(level: float) -> bool:
            wanted = margins(np.exp(level))
            expected = np.where(self._binding, wanted, np.maximum(wanted, headroom))
            return self.probability(expected) <= target

        if is_safe(high):
            return float(np.exp(high))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if is_safe(middle):
                low = middle
            else:
                high = middle
        return float(np.exp(low))

    def _edge(self, headroom: Floats) -> Floats:
        """The deviation beyond which each sampled row is broken: shape (rows, 1), in p.u."""
        return (headroom + self._response.noise)[self._rows, None].astype(np.float32)

    def _supporting(self, edge: Floats, broken: Mask) -> int:
        """The observations that binding limits rest on, and that break no limit.

        Each adds as much risk on fresh ones as an observation that breaks a limit: left out of the
        history, it would.
        """
        binding = self._binding[self._rows]
        deviations = self._deviations[binding]
        nearest = np.where(deviations > edge[binding], -np.inf, deviations).argmax(axis=1)
        return int(np.count_nonzero(~broken[np.unique(nearest)]))

    def _sampling_error(self, epsilon: float) -> float:
        """By how much the scenarios can understate the joint probability."""
        if not len(self._rows) or self._distribution.name == "empirical":
            return 0.0  # a history's is in its probability
        count = self._deviations.shape[1]
        problem = self._response.problem
        # Margins fitted to these very scenarios each look one scenario safer than they are.
        fitted = 0.0
        if self._distribution.sampled:
            fitted = len(np.unique(problem.opf.limits.limit_id[self._binding]))
        elif problem.correction and (sample := problem.correction.sample):
            fitted = float((1 - sample.likeness) @ self._binding[sample.rows])
        return 2 * np.sqrt(epsilon * (1 - epsilon) / count) + fitted / count

    def _lowest_level(self, epsilon: float) -> float:
        """A history has nothing beyond its extremes, so a lower level would change no margin."""
        if self._distribution.name == "empirical":
            return min(1 / self._deviations.shape[1], epsilon / 2)
        return _SMALLEST_SHARE * epsilon


def _scenario_deviations(response: Response, linear: Reformulation) -> tuple[Ints, Floats]:
    """The rows within reach, and their deviations with the correction: shape (rows, scenarios)."""
    scenarios = response.problem.scenarios
    correction = response.problem.correction
    if scenarios is None:
        return np.zeros(0, np.int64), np.zeros((0, 1))
    if isinstance(linear, ScenarioReformulation):
        rows = linear.rows
        deviations = linear.deviations
    else:
        rows = np.flatnonzero((response.headroom < response.reach) & response.limits.random)
        deviations = response.deviations(rows, scenarios)
    if correction is None:
        return rows, deviations
    deviations = deviations + correction.shift[rows, None].astype(np.float32)
    if correction.sample is None:
        return rows, deviations
    curved = correction.sample.rows
    straight = ~np.isin(rows, correction.sample.rows)
    in_ac = response.deviations(curved, scenarios) + correction.sample.residuals
    return np.r_[rows[straight], curved], np.vstack([deviations[straight], in_ac])
