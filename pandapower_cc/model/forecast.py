"""The forecast errors ω."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from pandapower_cc.model.arrays import Floats

SCORES = np.linspace(-6.0, 6.0, 1201)
"""The standard normal values at which `ForecastErrors.shape` is tabulated."""

_LEADING = 8
"""So many directions get an even sample. More large errors than that begin to average out."""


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
    copula: tuple[Floats, Floats] | None = None
    """Its `own_std` and `factors`, where the shape gives the errors another covariance."""
    history: Floats | None = None
    """Observations, a row each, that are themselves the distribution."""
    of_units: sparse.csc_array | None = None
    """Like `injection`, into [p, q] of the units whose own errors these are."""
    of_inverters: sparse.csc_array | None = None
    """Like `injection`, into the P that reaches each controlled inverter."""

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
        """The covariance in MW² times `columns`, shape (errors, any), without forming it."""
        return self.own_std[:, None] ** 2 * columns + self.factors @ (self.factors.T @ columns)

    def scaled(self, factor: float) -> "ForecastErrors":
        """Errors that inject `factor` times as much. Their own moments and draws stay the same."""
        given = {name: getattr(self, name) for name in ("injection", "of_units", "of_inverters")}
        return replace(self, **{k: each * factor for k, each in given.items() if each is not None})

    def stretched(self, draws: Floats, factor: float) -> Floats:
        """`draws` with their deviations from the mean times `factor`."""
        if factor == 1:
            return draws
        mean = self.mean.astype(draws.dtype)
        return mean + factor * (draws - mean)

    def principal_components(self) -> tuple[Floats, Floats]:
        """The largest ones: their directions, shape (errors, components), and variances in MW²."""
        basis = np.random.default_rng(0).standard_normal((len(self.mean), 2 * _LEADING))
        for _ in range(4):  # subspace iteration; only components that stand out need be accurate
            basis = np.linalg.qr(self.covariance_times(basis)).Q
        variances, turn = np.linalg.eigh(basis.T @ self.covariance_times(basis))
        largest = np.flatnonzero(variances > 1e-9 * variances.max())[::-1][:_LEADING]
        return basis @ turn[:, largest], variances[largest]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws, a row each. Two calls give the same as one call for both counts."""
        if self.history is not None:
            return self.history[(rng.random(count) * len(self.history)).astype(np.int64)]
        return self._shaped(self._scores(rng, count))

    def from_normals(self, own: Floats, common: Floats) -> Floats:
        """Draws from independent standard normals: a column per error, and one per common factor.

        A history's rows are ranked by their sum, and the first common normal picks one.
        """
        if self.history is not None:
            ranked = np.argsort(self.history.sum(axis=1))
            return self.history[
                ranked[(ndtr(common[:, 0]) * (len(ranked) - 1e-9)).astype(np.int64)]
            ]
        own_std, factors = self.copula or (self.own_std, self.factors)
        combined = own * own_std + common[:, : factors.shape[1]] @ factors.T
        return self._shaped(combined / np.where(self.std > 0, self.std, 1.0))

    def scenarios(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws to take quantiles from: the whole history, or a Latin hypercube sample."""
        if self.history is not None:
            return self.history
        scores = self._scores(rng, count)
        strata = ndtri((np.arange(count) + 0.5) / count)
        np.put_along_axis(scores, scores.argsort(axis=0), strata[:, None], axis=0)
        return self._shaped(scores)

    def normal_draws(self, rng: np.random.Generator, count: int) -> Floats:
        """Normal errors with these moments, a row each, in single precision.

        The largest sources follow a Sobol sequence, which covers the tails of a few large farms
        far more evenly than independent draws do.
        """
        from scipy.stats import qmc

        sizes = np.r_[self.own_std[self.own_std > 0], np.linalg.norm(self.factors, axis=0)]
        normals = rng.standard_normal((count, len(sizes)), np.float32)
        leading = np.argsort(-sizes, kind="stable")[:_LEADING]
        even = qmc.Sobol(len(leading), seed=rng).random_base2(int(np.ceil(np.log2(count))))
        normals[:, leading] = ndtri(even[:count].clip(1e-9))
        errors = _combined(normals, self.own_std, self.factors)
        errors += self.mean.astype(np.float32)
        return errors

    def _scores(self, rng: np.random.Generator, count: int) -> Floats:
        """Each error as a standard normal: shape (count, errors)."""
        own_std, factors = self.copula or (self.own_std, self.factors)
        normals = rng.standard_normal((count, np.count_nonzero(own_std) + factors.shape[1]))
        return _combined(normals, own_std, factors) / np.where(self.std > 0, self.std, 1.0)

    def _shaped(self, scores: Floats) -> Floats:
        """Errors in MW or Mvar from standard normal `scores`, shape (draws, errors)."""
        standardised = scores if self.shape is None else np.interp(scores, SCORES, self.shape)
        return self.mean + self.std * standardised


def _combined(normals: Floats, own_std: Floats, factors: Floats) -> Floats:
    """Errors from independent normals: a column for each `own_std` above 0, then for each factor."""
    own_std = own_std.astype(normals.dtype)
    factors = factors.astype(normals.dtype)
    has_own = own_std > 0
    count = np.count_nonzero(has_own)
    errors = normals[:, :count] * own_std[has_own]
    if count < len(own_std):
        padded = np.zeros((len(normals), len(own_std)), normals.dtype)
        padded[:, has_own] = errors
        errors = padded
    if factors.size:
        errors += normals[:, count:] @ factors.T
    return errors
