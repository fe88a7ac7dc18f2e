"""The chance that a complex flow, with normal errors, leaves the circle of its rating.

Linearising |flow| is right while the flow is large beside its deviation. Otherwise it can
turn, or grow sideways, and both parts of the deviation count.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from pandapower_cc.model.arrays import Complexes, Floats

_DIRECTIONS = (np.arange(64) + 0.5) * 2 * np.pi / 64
"""The angles, in rad, of the midpoint rule that integrates over the plane of the two normals."""

_BISECTIONS = 12
"""They narrow the bracket to 1/4096 of its width, before the secant step."""


@dataclass(frozen=True, eq=False)
class RatingCircle:
    """Flows of positive real direction, with their ratings and deviations, all in p.u."""

    rating: Floats
    bias: Complexes
    steps: Complexes
    """Per flow, its deviation when two standard normals lie on the unit circle: (flows, angles)."""

    @classmethod
    def of(
        cls, rating: Floats, bias: Complexes, variance: Floats, across: Floats, covariance: Floats
    ) -> "RatingCircle":
        """From the variances along and `across` each flow, and their covariance, in p.u.²."""
        # The Cholesky factor of the covariance is [[along, 0], [tied, free]].
        along = np.sqrt(variance)
        tied = np.divide(covariance, along, out=np.zeros(len(along)), where=along > 0)
        free = np.sqrt(np.maximum(across - tied**2, 0.0))
        steps = np.outer(along + 1j * tied, np.cos(_DIRECTIONS))
        return cls(rating, bias, steps + np.outer(1j * free, np.sin(_DIRECTIONS)))

    def score(self, flow: Floats) -> Floats:
        """The z for which a normal exceeds z as often as the flow exceeds its rating.

        Along each direction the normals' radius r has the tail exp(-r²/2), so the chance is
        the mean of that tail at the radius where the flow crosses the circle.
        """
        centre = (flow + self.bias)[:, None]
        inside = self.rating[:, None] ** 2 - np.abs(centre) ** 2
        outwards = (centre.conj() * self.steps).real
        inside = np.maximum(inside, 1e-24 * self.rating[:, None] ** 2)
        # The positive root r of |centre + r * step| = rating is inside / rate.
        rate = outwards + np.sqrt(outwards**2 + np.abs(self.steps) ** 2 * inside)
        radius = inside / np.maximum(rate, 1e-9 * inside)
        exponent = -(radius**2) / 2
        largest = exponent.max(axis=1)  # SciPy's logsumexp takes several times as long
        return -ndtri_exp(largest + np.log(np.exp(exponent - largest[:, None]).mean(axis=1)))

    def largest_flow(self, z: Floats) -> Floats:
        """The flow whose `score` is z; 0 if even no flow is too risky."""
        high = self.rating - self.bias.real
        reach = (z + 2) * np.abs(self.steps).max(axis=1) + np.abs(self.bias.imag)
        low = np.maximum(high - reach, 0.0)
        high = np.maximum(high, low)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            safe = self.score(middle) >= z
            low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        # One secant step makes the result smooth in its inputs, which the iteration needs.
        above, below = self.score(low) - z, self.score(high) - z
        part = np.divide(above, above - below, out=np.zeros(len(z)), where=above > below)
        return low + np.clip(part, 0.0, 1.0) * (high - low)
