"""The a priori bound (30) on the contraction of Algorithm 1, in p.u. of the net's sn_mva."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, norm, splu

from pandapower_cc.margins.risk import Risk
from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.problem import Opf
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.solvers.kkt import Kkt

_COLUMNS_AT_ONCE = 32
"""Γ is dense, so only this many of its columns are held at a time."""

_STEP = 1e-7
"""The largest change of va or vm, in rad or p.u., in a finite difference of J."""


@dataclass(frozen=True)
class Bound:
    """The constants of Table I."""

    k1: float
    k_gamma: float
    log10_k_gamma_determinant: float
    k_x: float
    n_active: int
    sigma_norm: float
    k_p: float
    bound: float


def a_priori_bound(risk: Risk, k_x: float | None) -> Bound:
    """(30) and its factors, at the deterministic solution, which must have prices.

    `k_x` is the user's value of K_x, or None for an estimate.
    """
    opf = risk.problem.opf
    linear = risk.linear
    kkt = Kkt(opf, opf.own_bounds, risk.point)
    active = active_rows(risk, kkt, 0.0)
    k1 = float(risk.problem.distribution.score(risk.epsilon[risk.tightened]).max(initial=0.0))
    k_gamma = _gamma_norm(linear)
    sigma = _sigma_norm(risk)
    k_x = _jacobian_slope(risk, kkt, active) if k_x is None else float(k_x)
    n_active = len(np.unique(risk.limits.limit_id[active]))
    k_p = sigma * k_gamma**2 * n_active
    bound = 2 * k1 * k_p * k_x * opf.grid.n_bus
    return Bound(k1, k_gamma, _determinant_bound(linear), k_x, n_active, sigma, k_p, bound)


def active_rows(risk: Risk, kkt: Kkt, margins: Floats | float) -> Ints:
    """The chance-constrained rows that bind; of several on one quantity, the first."""
    limits = risk.limits
    beyond_margin = risk.headroom - margins
    to_bound = -risk.problem.opf.bounds(margins).excess(risk.quantities)
    nearest = beyond_margin <= to_bound[limits.quantity] + 1e-12
    rows = np.flatnonzero(risk.tightened & nearest & kkt.is_active(limits.quantity))
    return rows[np.unique(limits.quantity[rows], return_index=True)[1]]


def user_units(opf: Opf, quantity: Ints) -> Floats:
    """Our p.u. per the user's, of each quantity."""
    is_power = (quantity >= opf.layout.p.start) & (quantity < opf.layout.flow.stop)
    return np.where(is_power, opf.grid.sn_mva / opf.grid.base_mva, 1.0)


def _units(linear: Linearisation) -> tuple[float, Floats]:
    """Our p.u. per the user's: of a power, and of each entry of x."""
    power = linear.opf.grid.sn_mva / linear.opf.grid.base_mva
    return power, np.where(linear.held, power, 1.0)


def _gamma_norm(linear: Linearisation) -> float:
    """√(‖Γ‖₁‖Γ‖∞), from a few columns at a time."""
    power, of_x = _units(linear)
    size = len(linear.held)
    row_sums = np.zeros(size)
    largest_column = 0.0
    for first in range(0, size, _COLUMNS_AT_ONCE):
        unit = np.eye(size, min(_COLUMNS_AT_ONCE, size - first), -first)
        columns = np.abs(linear.solve(unit)) * (power / of_x)[:, None]
        row_sums += columns.sum(axis=1)
        largest_column = max(largest_column, columns.sum(axis=0).max())
    return float(np.sqrt(largest_column * row_sums.max()))


def _determinant_bound(linear: Linearisation) -> float:
    """log₁₀ of (16), whose factors overflow on all but the smallest grids."""
    power, of_x = _units(linear)
    units = linear.opf.units
    size = len(linear.held)
    entries = (units.bus, linear.reference_of[units.bus])
    shares = sparse.csc_array((units.participation, entries), (size, size))
    shared = linear.local + sparse.diags_array(shares.sum(axis=0)) - shares
    jacobian = sparse.csc_array(shared @ sparse.diags_array(of_x / power))
    determinant = np.log10(np.abs(splu(jacobian).U.diagonal())).sum()
    # The shortest column's length over the product of all, or the same of rows if that is larger.
    lengths = (np.log10(norm(jacobian, axis=axis)) for axis in (0, 1))
    best = max(length.min() - length.sum() for length in lengths)
    return -float((size - 1) / 2 * np.log10(1 - 1 / size) + determinant + best)


def _sigma_norm(risk: Risk) -> float:
    """‖Σ‖₂: the root of the largest eigenvalue of the injected errors' covariance."""
    errors = risk.problem.errors
    if not errors.size.any():
        return 0.0

    def times(vector: Floats) -> Floats:
        of_errors = errors.injection.T @ vector.reshape(-1, 1)
        return errors.injection @ errors.covariance_times(of_errors)

    size = len(errors.size)
    start = np.random.default_rng(0).standard_normal(size)
    largest = eigsh(LinearOperator((size, size), times), 1, v0=start, tol=1e-10)[0][0]
    return float(np.sqrt(max(largest, 0.0))) / _units(risk.linear)[0]


def _jacobian_slope(risk: Risk, kkt: Kkt, active: Ints) -> float:
    """K_x by its definition: the largest entry of ∂J/∂λₙ, with ∂s/∂λₙ from the KKT system."""
    opf = risk.problem.opf
    point = risk.point
    linear = risk.linear
    power, _ = _units(linear)
    quantity = risk.limits.quantity[active]
    rows, columns = equations.voltage_pattern(opf.grid)
    slots = np.unique(rows * len(linear.held) + columns, return_inverse=True)[1]
    demand = equations.net_demand(opf.grid, opf.units, point.p + 1j * point.q)
    free = ~linear.held[columns]

    def entries(variables: Floats) -> Floats:
        """J's entries by the voltages that errors move, with repeats added up."""
        moved = opf.point(variables)
        derivatives = equations.voltage_derivatives(opf.grid, moved.va, moved.vm, demand)
        return np.bincount(slots, derivatives * free)

    now = entries(point.variables)
    largest = 0.0
    for direction in (kkt.response(quantity) * user_units(opf, quantity)).T:
        step = _STEP / max(np.abs(direction[: len(linear.held)]).max(), _STEP)
        change = entries(point.variables + step * direction) - now
        largest = max(largest, np.abs(change).max() / step)
    return float(largest / power)
