"""The covariance that a normal copula gives to errors of one shape."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.special import factorial

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.forecast import SCORES, ForecastErrors

MAX_LOADINGS = 5_000
"""Errors with different correlations, of which a dense matrix is decomposed."""

_DEGREE = 24
"""Of the Hermite series, whose terms beyond it are lost at the ends of `SCORES`."""

_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
"""The standard normal probability of each of `SCORES`."""


def with_shape(errors: ForecastErrors, shape: Floats) -> ForecastErrors:
    """Errors of this `shape`, tied by a normal copula with the correlation of `errors`.

    The shape changes the correlation: two skewed errors cannot oppose each other as two normal
    ones can. Raises `MemoryError` beyond `MAX_LOADINGS`.
    """
    if not errors.factors.size:
        return replace(errors, shape=shape)
    std = errors.std
    loadings = errors.factors / np.where(std > 0, std, 1.0)[:, None]
    # With one coefficient between all errors there is one loading, however many they are.
    distinct, kind = np.unique(loadings.round(12), axis=0, return_inverse=True)
    if len(distinct) > MAX_LOADINGS:
        raise MemoryError
    shared = polynomial.polyval(distinct @ distinct.T, _correlation_series(shape))
    values, vectors = np.linalg.eigh(shared)
    kept = values > 1e-12 * values.max()
    factors = (vectors[:, kept] * np.sqrt(values[kept]))[kind.ravel()]
    own = 1 - (factors**2).sum(axis=1)
    return replace(
        errors,
        own_std=std * np.sqrt(np.where(own > 1e-10, own, 0.0)),
        factors=std[:, None] * factors,
        shape=shape,
        copula=(errors.own_std, errors.factors),
    )


def kurtosis(shape: Floats) -> float:
    """The fourth moment of a standardised shape: 3 for a normal."""
    return float(_WEIGHTS @ shape**4)


def _correlation_series(shape: Floats) -> Floats:
    """The shaped errors' correlation as a power series in the copula's, by Mehler's formula."""
    coefficients = (_WEIGHTS * shape) @ hermite_e.hermevander(SCORES, _DEGREE)
    series = coefficients**2 / factorial(np.arange(_DEGREE + 1))
    series[0] = 0.0
    return series / series.sum()
