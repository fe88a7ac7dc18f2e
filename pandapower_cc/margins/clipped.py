"""The mean and covariance of errors after a clip."""

from dataclasses import replace

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.forecast import ForecastErrors

_COMPONENTS = 4
"""What a clip adds to correlated errors is itself correlated, mainly along so few directions."""


def clipped_errors(
    errors: ForecastErrors, columns: Ints, drawn: Floats, clipped: Floats
) -> ForecastErrors:
    """`errors` with the moments of its `columns` after the clip. It cannot be drawn from.

    `drawn` and `clipped` are scenarios before and after it, shape (scenarios, errors). Each clipped
    error is a multiple of the drawn one, which keeps its ties to all others (Stein's lemma), plus
    a rest. All sizes are taken relative to the sample's own, so an idle clip changes nothing.
    """
    before, before_mean = _centred(np.take(drawn, columns, axis=1))
    after, after_mean = _centred(np.take(clipped, columns, axis=1))
    squares = _dot(before, before) + 1e-300
    slope = _dot(before, after) / squares
    variance = errors.std[columns] ** 2 * _dot(after, after) / squares

    mean = errors.mean.copy()
    mean[columns] = after_mean + slope * (mean[columns] - before_mean)
    factors = errors.factors.copy()
    factors[columns] *= slope[:, None]
    if factors.size:
        before *= slope.astype(before.dtype)
        loadings = _main_loadings(np.subtract(after, before, out=after))
        more = np.zeros((len(mean), loadings.shape[1]))
        more[columns] = loadings * (errors.std[columns] / np.sqrt(squares))[:, None]
        factors = np.hstack([factors, more])
    own_std = errors.own_std.copy()
    own_std[columns] = np.sqrt(np.maximum(variance - (factors[columns] ** 2).sum(axis=1), 0.0))
    return replace(errors, mean=mean, own_std=own_std, factors=factors)


def _centred(values: Floats) -> tuple[Floats, Floats]:
    """In place. The mean is a matrix product, which is fast and sums accurately."""
    mean = np.ones(len(values), values.dtype) @ values / len(values)
    values -= mean
    return values, mean.astype(float)


def _dot(first: Floats, second: Floats) -> Floats:
    """Column by column."""
    return np.einsum("ij,ij->j", first, second).astype(float)


def _main_loadings(rest: Floats) -> Floats:
    """L such that L Lᵀ is the largest part of restᵀ rest: shape (columns, components)."""
    count = min(_COMPONENTS, *rest.shape)
    start = np.random.default_rng(0).standard_normal((rest.shape[1], count)).astype(rest.dtype)
    directions = np.linalg.qr(rest.T @ (rest @ start)).Q
    return (rest.T @ np.linalg.qr(rest @ directions).Q).astype(float)
