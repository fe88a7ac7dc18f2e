"""Anderson's acceleration of many fixed-point iterations at once."""

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, Mask

_DEPTH = 4
"""The earlier steps that are combined with the latest one."""

_PLAIN_STEPS = 5
"""Most power flows are done after so many, and then pay nothing for this."""

_RIDGE = 1e-10
"""Keeps the weights bounded where successive steps are parallel."""


class Extrapolation:
    """Near voltage collapse the chord method crawls. This combines its last steps to skip ahead.

    States have a column per draw. What is kept has a row per draw, and the latest step last.
    """

    def __init__(self) -> None:
        self._steps = 0
        self._state: Floats = np.zeros((0, 0))
        self._targets: Floats = np.zeros((0, 0, 0))
        self._residuals: Floats = np.zeros((0, 0, 0))
        self._age: Ints = np.zeros(0, np.int64)

    def keep(self, going: Mask) -> None:
        """Forgets the other draws."""
        if self._steps >= _PLAIN_STEPS:
            self._state = self._state[going]
            self._targets = self._targets[going]
            self._residuals = self._residuals[going]
            self._age = self._age[going]

    def next(self, target: Floats, restarted: Mask) -> Floats:
        """The state to go on from, where the plain step leads to `target`.

        In the `restarted` draws the equations have just changed, so earlier steps tell nothing.
        """
        self._steps += 1
        if self._steps < _PLAIN_STEPS:
            return target
        if self._steps == _PLAIN_STEPS:
            self._state = target.T.copy()
            self._targets = self._residuals = np.zeros((target.shape[1], 0, len(target)))
            self._age = np.zeros(target.shape[1], np.int64)
            return target
        latest = target.T[:, None]
        residual = latest - self._state[:, None]
        self._targets = np.concatenate([self._targets[:, -_DEPTH:], latest], axis=1)
        self._residuals = np.concatenate([self._residuals[:, -_DEPTH:], residual], axis=1)
        self._age = np.where(restarted, 0, self._age + 1)
        self._state = (latest - self._weights() @ np.diff(self._targets, axis=1))[:, 0]
        return self._state.T.copy()

    def _weights(self) -> Floats:
        """Of the changes that best cancel the latest residual: shape (draws, 1, changes)."""
        changes = np.diff(self._residuals, axis=1)
        count = changes.shape[1]
        changes *= (np.arange(count, 0, -1) < self._age[:, None])[:, :, None]
        gram = changes @ changes.transpose(0, 2, 1)
        ridge = _RIDGE * np.diagonal(gram, axis1=1, axis2=2) + 1e-200
        gram += ridge[:, None] * np.eye(count)
        return np.linalg.solve(gram, changes @ self._residuals[:, -1, :, None]).transpose(0, 2, 1)
