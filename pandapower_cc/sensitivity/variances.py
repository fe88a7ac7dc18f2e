"""How far the errors move every quantity: ‖eᵣᵀ Γ Σ‖ of (12) and (13)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.sensitivity.jacobian import Linearisation

_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Spread:
    """The first two moments of every quantity's deviation.

    A flow is complex, so it also deviates at right angles to its direction.
    """

    mean: Floats
    variance: Floats
    across_mean: Floats
    across_variance: Floats
    across_covariance: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)


def spread(linear: Linearisation, errors: ForecastErrors) -> Spread:
    """The moments by one sparse solve per independent error and per common factor."""
    flow = linear.opf.layout.flow
    variance = np.zeros(linear.opf.layout.size)
    across_variance, across_covariance = np.zeros((2, flow.stop - flow.start))
    for columns in _columns(errors):
        x = linear.solve(columns * linear.demand_factor[:, None])
        along, across = linear.quantities @ x, linear.across @ x
        variance += np.einsum("ij,ij->i", along, along)
        across_variance += np.einsum("ij,ij->i", across, across)
        across_covariance += np.einsum("ij,ij->i", along[flow], across)
    x = linear.solve(errors.injection @ errors.mean * linear.demand_factor)
    return Spread(
        linear.quantities @ x, variance, linear.across @ x, across_variance, across_covariance
    )


def _columns(errors: ForecastErrors) -> Iterator[Floats]:
    """The columns of Σ, a few at a time."""
    for first in range(0, errors.own_columns.shape[1], _COLUMNS_AT_ONCE):
        yield errors.own_columns[:, first : first + _COLUMNS_AT_ONCE].toarray()
    for first in range(0, errors.factors.shape[1], _COLUMNS_AT_ONCE):
        yield errors.injection @ errors.factors[:, first : first + _COLUMNS_AT_ONCE]
