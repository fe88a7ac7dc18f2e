"""The sides of a circle or curve are one limit, so they share its ε."""

import numpy as np
from scipy.special import ndtri

from pandapower_cc.margins.response import Response
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.sensitivity.capability import power_moments

_RAYS = np.exp(2j * np.pi * (np.arange(360) + 0.5) / 360)
"""The directions along which the chance of leaving a polygon is summed."""

_FAR = 6.0
"""Standard deviations beyond which the nearest side counts as no further, to avoid underflow."""


def union_factors(response: Response) -> Floats:
    """Per row, the chance that its limit breaks at any side, over that at the riskiest side.

    It is that of normal errors with the response's moments, and 1 for all other limits.
    """
    limits = response.limits
    factors = np.ones(len(limits))
    rows = np.flatnonzero(response.problem.opf.is_side & (response.std > response.noise))
    if not len(rows):
        return factors
    normals = _whitened_normals(response, rows)
    distance = (response.headroom - response.bias)[rows] / response.std[rows]
    least = -ndtri(limits.epsilon[rows])
    starts = np.flatnonzero(np.diff(limits.limit_id[rows])) + 1
    for sides in np.split(np.arange(len(rows)), starts):
        nearest = distance[sides].min()
        # A point that lacks its margin is judged as if it had it, so that the iteration settles.
        shift = np.clip(nearest, max(least[sides[0]], 0.1), _FAR) - nearest
        factors[rows[sides]] = _union_factor(normals[sides], distance[sides] + shift)
    return factors


def _whitened_normals(response: Response, rows: Ints) -> Floats:
    """The angle of each row's outward normal, in the plane where (p, q) is a standard normal."""
    opf = response.problem.opf
    at = response.limits.quantity[rows] - opf.layout.capability.start
    variances, axes = np.linalg.eigh(power_moments(response.linear, response.errors)[1][at])
    weights = np.column_stack([opf.capability.of_p[at], opf.capability.of_q[at]])
    outwards = weights * response.limits.side[rows, None]
    normals = np.einsum("ki,kij->kj", outwards, axes) * np.sqrt(variances.clip(0.0))
    return np.arctan2(normals[:, 1], normals[:, 0])


def _union_factor(normals: Floats, distance: Floats) -> float:
    """A standard normal in the plane passes the radius r with probability exp(-r² / 2)."""
    approach = (np.exp(-1j * normals)[:, None] * _RAYS).real.clip(1e-9)
    beyond = np.exp(-((distance[:, None] / approach) ** 2) / 2)
    return float(beyond.max(axis=0).sum() / beyond.sum(axis=1).max())
