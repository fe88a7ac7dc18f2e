"""How far the errors move every quantity: ‖eᵣᵀ Γ Σ‖ of (12) and (13)."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.sensitivity.capability import capability_moments
from pandapower_cc.sensitivity.independent import independent_moments
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.selected_inversion import BadPivot

logger = logging.getLogger(__name__)

_COLUMNS_AT_ONCE = 32
"""Solutions with J are dense, so only this many are held at a time."""

_MOST_PLAIN_SOLVES = 150
"""With more independent errors than this, selected inversion is faster than a solve for each."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The first two moments of every quantity's deviation.

    A flow is complex, so it also deviates at right angles to its direction.
    """

    mean: Floats
    across_mean: Floats
    variance: Floats
    across_variance: Floats
    across_covariance: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)


def spread(linear: Linearisation, errors: ForecastErrors) -> Moments:
    """The moments in p.u.: the sum of what the independent errors and the common factors cause."""
    size = linear.opf.layout.size
    at_voltage = sparse.diags_array(linear.demand_factor)
    injection = at_voltage @ errors.injection
    moments = _own_moments(linear, sparse.csc_array(at_voltage @ errors.own_columns))
    for first in range(0, errors.factors.shape[1], _COLUMNS_AT_ONCE):
        moments += _moments(linear, injection @ errors.factors[:, first : first + _COLUMNS_AT_ONCE])
    mean = linear.outputs @ linear.solve(injection @ errors.mean)
    if len(linear.opf.capability):
        sides = linear.opf.layout.capability
        mean[sides], moments[sides] = capability_moments(linear, errors)
    return Moments(mean[:size], mean[size:], *np.split(moments, [size, len(mean)]))


def moments_by_columns(linear: Linearisation, columns: sparse.csc_array) -> Floats:
    """The `Linearisation.products` of all outputs, by one solve per column of Σ."""
    moments = np.zeros(linear.outputs.shape[0] + len(linear.opf.grid.near))
    for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        moments += _moments(linear, columns[:, first : first + _COLUMNS_AT_ONCE].toarray())
    return moments


def _moments(linear: Linearisation, columns: Floats) -> Floats:
    outputs = linear.outputs @ linear.solve(columns)
    return linear.products(outputs, outputs)


def _own_moments(linear: Linearisation, columns: sparse.csc_array) -> Floats:
    """`moments_by_columns`, by selected inversion where that is faster and stable."""
    if columns.shape[1] > _MOST_PLAIN_SOLVES and linear.opf.grid.n_branch and linear.is_local:
        try:
            return independent_moments(linear, columns)
        except BadPivot:
            logger.info("selected inversion is unstable on this grid: solving column by column")
    return moments_by_columns(linear, columns)
