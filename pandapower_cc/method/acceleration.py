"""The next λ, when taking the last computed one would cycle or crawl."""

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask

_SLOW = 0.5
"""A residual that shrinks by less than this factor in a step is cycling or crawling."""

_DEPTH = 3
_PATIENCE = 5


class Acceleration:
    """Passes through three stages, each only if the one before stops making progress.

    plain: the paper's update. anderson: the combination of the last updates that best cancels
    their residuals, which damps a cycle and extends a crawl. monotone: margins only grow. That
    ends even where the dispatch jumps with λ and no fixed point exists, on the safe side.
    """

    def __init__(self, enabled: bool) -> None:
        self.stage, self._enabled = "plain", enabled
        self._history: list[tuple[Floats, Floats]] = []
        self._norms: list[float] = []
        self._since, self._relevant = 0, np.zeros(1, bool)

    def target(self, margins: Floats, computed: Floats) -> Floats:
        """The λ that the stop rule compares with the present one."""
        return np.maximum(margins, computed) if self.stage == "monotone" else computed

    def step(self, margins: Floats, target: Floats, moving: Mask, unit: Floats) -> Floats:
        """`unit` is the size against which each row's residual is measured."""
        self._history = [*self._history[-_DEPTH:], (margins, target)]
        self._norms.append(float(np.linalg.norm(((target - margins) / unit)[moving])))
        self._relevant = self._relevant | moving
        if self._enabled:
            self._advance()
        if self.stage == "anderson":
            return self._anderson(unit)
        return self.target(margins, target)

    def _advance(self) -> None:
        norms, count = self._norms, len(self._norms)
        if self.stage == "plain" and count > 2 and norms[-1] > _SLOW * norms[-2]:
            self.stage, self._since = "anderson", count
        elif self.stage == "anderson" and count >= self._since + _PATIENCE:
            stalled = min(norms[-_PATIENCE:]) > _SLOW * min(norms[:-_PATIENCE])
            self.stage = "monotone" if stalled else "anderson"

    def _anderson(self, unit: Floats) -> Floats:
        # The step from λ = 0 is far outside the range in which the map is nearly linear.
        pairs = [pair for pair in self._history if pair[0].any()]
        margins, targets = (np.column_stack(part) for part in zip(*pairs, strict=True))
        residuals = ((targets - margins) / unit[:, None])[self._relevant]
        weights = np.linalg.lstsq(np.diff(residuals), residuals[:, -1], rcond=1e-3)[0]
        mixed = targets[:, -1] - np.diff(targets) @ weights
        return np.clip(mixed, targets.min(axis=1) / 2, targets.max(axis=1) * 2)
