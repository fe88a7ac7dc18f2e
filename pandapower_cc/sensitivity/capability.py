"""How errors move the P and Q of units with a capability: through the grid, and as their own."""

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.problem import Opf
from pandapower_cc.sensitivity.jacobian import Linearisation

_UNITS_AT_ONCE = 64


def own_gains(opf: Opf, errors: ForecastErrors) -> sparse.csr_array | None:
    """What one MW of each error adds to the outputs of a `Linearisation`, as the unit's own.

    The shape is (outputs, errors). None if no unit with a capability has an error.
    """
    if not len(opf.capability) or errors.of_units is None:
        return None
    gains = sparse.coo_array(opf.capability.weights @ errors.of_units)
    entries = (opf.layout.capability.start + gains.row, gains.col)
    shape = (opf.layout.size + len(opf.grid.near), gains.shape[1])
    return sparse.csr_array((gains.data, entries), shape) if gains.nnz else None


def power_moments(linear: Linearisation, errors: ForecastErrors) -> tuple[Floats, Floats]:
    """The mean and covariance of the deviation of (p, q), in p.u., for each quantity's unit.

    The shapes are (quantities, 2) and (quantities, 2, 2).
    """
    units, at = np.unique(linear.opf.capability.unit, return_inverse=True)
    means, covariances = [], []
    for first in range(0, len(units), _UNITS_AT_ONCE):
        gains = _power_gains(linear, errors, units[first : first + _UNITS_AT_ONCE])
        tied = errors.covariance_times(gains.reshape(len(gains), 2 * gains.shape[1]))
        means.append(np.einsum("e,eui->ui", errors.mean, gains))
        covariances.append(np.einsum("eui,euj->uij", gains, tied.reshape(gains.shape)))
    return np.concatenate(means)[at], np.concatenate(covariances)[at]


def capability_moments(linear: Linearisation, errors: ForecastErrors) -> tuple[Floats, Floats]:
    """The mean and the variance of each quantity of the `Capability`."""
    capability = linear.opf.capability
    weights = np.column_stack([capability.of_p, capability.of_q])
    mean, covariance = power_moments(linear, errors)
    variance = np.einsum("ki,kij,kj->k", weights, covariance, weights)
    return (weights * mean).sum(axis=1), variance.clip(0.0)


def _power_gains(linear: Linearisation, errors: ForecastErrors, units: Ints) -> Floats:
    """The change of p and q per MW of each error: shape (errors, units, 2)."""
    layout = linear.opf.layout
    powers = np.column_stack([units, layout.n_unit + units]).ravel()
    by_bus = linear.adjoints(layout.p.start + powers) * linear.demand_factor[:, None]
    gains = errors.injection.T @ by_bus
    if errors.of_units is not None:
        gains = gains + errors.of_units[powers].T.toarray()
    return gains.reshape(len(gains), len(units), 2)
