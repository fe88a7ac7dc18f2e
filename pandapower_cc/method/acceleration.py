"""The next λ, when taking the last computed one would cycle or crawl."""

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask

_SLOW = 0.5
"""A residual that shrinks by less than this factor in a step is cycling or crawling."""

_DEPTH = 3
"""The earlier updates that Anderson's step combines with the latest one."""

_PATIENCE = 5
"""The steps in which Anderson's residual must shrink by `_SLOW`, or margins turn monotone."""

_SMALL = 0.3
_OVERSHOOT = 0.04
"""In standard deviations: a change from which rough margins only grow, and by how much more."""

_RCOND = 1e-3
"""Singular values below this part of the largest are dropped, which bounds Anderson's weights."""


class Acceleration:
    """Passes through three stages, each only if the one before stops making progress.

    plain: the paper's update. anderson: the combination of the last updates that best cancels
    their residuals, which damps a cycle and extends a crawl. monotone: margins only grow. That
    ends even where the dispatch jumps with λ and no fixed point exists, on the safe side.
    """

    def __init__(self, enabled: bool, rough: bool = False) -> None:
        """`rough` margins have kinks, on which Anderson's steps are wasted once the changes are small."""
        self._rough = rough
        self.stage = "plain"
        self._enabled = enabled
        self._history: list[tuple[Floats, Floats]] = []
        self._norms: list[float] = []
        self._since = 0
        self._relevant = np.zeros(1, bool)

    def target(self, margins: Floats, computed: Floats) -> Floats:
        """The λ that the stop rule compares with the present one."""
        return np.maximum(margins, computed) if self.stage == "monotone" else computed

    def step(self, margins: Floats, target: Floats, moving: Mask, unit: Floats) -> Floats:
        """The next λ. All arrays have an entry per row.

        `unit` is the size in p.u. against which the row's residual is measured. `moving` marks the
        rows that fail the stop rule.
        """
        self._history = [*self._history[-_DEPTH:], (margins, target)]
        self._norms.append(float(np.linalg.norm(((target - margins) / unit)[moving])))
        self._relevant = self._relevant | moving
        if self._enabled:
            self._advance(float(np.abs((target - margins) / unit)[moving].max(initial=0.0)))
        if self.stage == "anderson":
            return self._anderson(unit)
        if self._rough and self.stage == "monotone":
            target = target + _OVERSHOOT * unit * (target > 0)
        return self.target(margins, target)

    def _advance(self, largest_change: float) -> None:
        """Moves on to the next stage if this one has stopped making progress."""
        norms = self._norms
        count = len(self._norms)
        if self.stage == "plain" and count > 2 and norms[-1] > _SLOW * norms[-2]:
            self.stage = "anderson"
            self._since = count
        elif self.stage == "anderson" and count >= self._since + _PATIENCE:
            stalled = min(norms[-_PATIENCE:]) > _SLOW * min(norms[:-_PATIENCE])
            self.stage = "monotone" if stalled else "anderson"
        if self._rough and self.stage == "anderson" and largest_change < _SMALL:
            self.stage = "monotone"

    def _anderson(self, unit: Floats) -> Floats:
        """The mix of the last targets with the least residual, kept within half to twice them."""
        # The step from λ = 0 is far outside the range in which the map is nearly linear.
        pairs = [pair for pair in self._history if pair[0].any()]
        margins, targets = (np.column_stack(part) for part in zip(*pairs, strict=True))
        residuals = ((targets - margins) / unit[:, None])[self._relevant]
        weights = np.linalg.lstsq(np.diff(residuals), residuals[:, -1], rcond=_RCOND)[0]
        mixed = targets[:, -1] - np.diff(targets) @ weights
        return np.clip(mixed, targets.min(axis=1) / 2, targets.max(axis=1) * 2)
