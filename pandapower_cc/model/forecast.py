"""The forecast errors ω."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from pandapower_cc.model.arrays import Floats

SCORES = np.linspace(-6.0, 6.0, 1201)
"""The standard normal values at which `ForecastErrors.shape` is tabulated."""


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """Errors of single sources, in MW or Mvar, and where they enter the grid.

    Their covariance is `diag(own_std²) + factors @ factors.T`, so no matrix over all buses
    is ever dense. They are normal unless `shape` or `history` is set.
    """

    injection: sparse.csc_array
    """Per-unit power injected into [P at each bus, Q at each bus] by one MW of each error."""
    mean: Floats
    own_std: Floats
    factors: Floats
    shape: Floats | None = None
    """Each error's standardised quantiles at `SCORES`. A normal copula ties the errors together."""
    history: Floats | None = None
    """Observations, a row each, that are themselves the distribution."""

    @cached_property
    def std(self) -> Floats:
        return np.sqrt(self.own_std**2 + (self.factors**2).sum(axis=1))

    @cached_property
    def size(self) -> Floats:
        """Roughly, the root mean square of the error in P and in Q at each bus."""
        return np.sqrt(self.injection.power(2) @ (self.std**2 + self.mean**2))

    @cached_property
    def own_columns(self) -> sparse.csc_array:
        """The injections of one standard deviation of each independent error, a column each."""
        return sparse.csc_array(self.injection * self.own_std)[:, self.own_std > 0]

    def covariance_times(self, columns: Floats) -> Floats:
        return self.own_std[:, None] ** 2 * columns + self.factors @ (self.factors.T @ columns)

    def scaled(self, factor: float) -> "ForecastErrors":
        return replace(self, injection=self.injection * factor)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws, a row each. Two calls give the same as one call for both counts."""
        if self.history is not None:
            return self.history[(rng.random(count) * len(self.history)).astype(np.int64)]
        return self._shaped(self._scores(rng, count))

    def scenarios(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws to take quantiles from: the whole history, or a Latin hypercube sample."""
        if self.history is not None:
            return self.history
        scores, strata = self._scores(rng, count), ndtri((np.arange(count) + 0.5) / count)
        np.put_along_axis(scores, scores.argsort(axis=0), strata[:, None], axis=0)
        return self._shaped(scores)

    def _scores(self, rng: np.random.Generator, count: int) -> Floats:
        own = np.flatnonzero(self.own_std)
        normals = rng.standard_normal((count, len(own) + self.factors.shape[1]))
        errors = normals[:, len(own) :] @ self.factors.T
        errors[:, own] += normals[:, : len(own)] * self.own_std[own]
        return errors / np.where(self.std > 0, self.std, 1.0)

    def _shaped(self, scores: Floats) -> Floats:
        standardised = scores if self.shape is None else np.interp(scores, SCORES, self.shape)
        return self.mean + self.std * standardised
