"""The chance that any limit breaks, and the ε per limit that keeps it below a target.

Bonferroni would divide ε among thousands of limits, nearly all of which are out of reach, and
would count limits that break together many times. Here the same scenarios act on the limits
within reach, so only their union counts.
"""

from collections.abc import Callable

import numpy as np

from pandapower_cc.method.response import Response
from pandapower_cc.method.tails import SampledTails, Tails
from pandapower_cc.model.arrays import Floats, Mask, max_by

_RESERVE = 0.9
"""The part of ε that is spent. The rest covers what the linearisation misses."""

_WITHIN_REACH = 6.0
_SMALLEST_SHARE = 1e-5
_BISECTIONS = 18


class JointRisk:
    def __init__(self, response: Response, tails: Tails) -> None:
        self._response, self._tails = response, tails
        scenarios = response.problem.scenarios
        self._sampled = isinstance(tails, SampledTails)
        if isinstance(tails, SampledTails):
            self._rows, self._deviations = tails.rows, tails.deviations
        elif scenarios is None:
            self._rows, self._deviations = np.zeros(0, np.int64), np.zeros((0, 1))
        else:
            near = response.room < response.offset + _WITHIN_REACH * response.size
            self._rows = np.flatnonzero(near & response.limits.random)
            self._deviations = response.deviations(self._rows, scenarios)

    def probability(self, room: Floats) -> float:
        """The share of scenarios that break some limit, plus the union bound over the other rows."""
        limits, room = self._response.limits, room - self._response.problem.correction
        edge = (room + self._response.allowance(0.0))[self._rows, None].astype(np.float32)
        together = float((self._deviations > edge).any(axis=0).mean())
        if self._sampled:
            return together
        rest = self._tails.probability(room) * limits.random
        rest[self._rows] = 0.0
        return min(together + float(max_by(limits.cell, rest, limits.n_cell).sum()), 1.0)

    def level(self, epsilon: float, binding: Mask, margins: Callable[[float], Floats]) -> float:
        """The largest ε per limit at which the joint probability is safely below `epsilon`.

        After the next solve, `binding` rows will sit on their margin, and the others at least on it.
        """
        count, room = self._deviations.shape[1], self._response.room
        target = _RESERVE * epsilon
        if len(self._rows):
            # Margins fitted to these very scenarios each look one scenario safer than they are.
            fitted = self._sampled * len(np.unique(self._response.limits.cell[binding]))
            target -= 2 * np.sqrt(epsilon * (1 - epsilon) / count) + fitted / count
        low, high = np.log(_SMALLEST_SHARE * epsilon), np.log(_RESERVE * epsilon)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            wanted = margins(np.exp(middle))
            safe = self.probability(np.where(binding, wanted, np.maximum(wanted, room))) <= target
            low, high = (middle, high) if safe else (low, middle)
        return float(np.exp(low))
