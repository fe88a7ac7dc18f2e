"""All variances under independent errors, at about the cost of one factorisation.

With D the errors' covariance, which is block diagonal by bus, the inverse of the symmetric
matrix [[-D, J], [Jᵀ, 0]] holds Cov(x) = J⁻¹ D J⁻ᵀ in its last block. Ordered by bus it has
Ybus's pattern, so selected inversion gives the covariance of each bus and of each branch's two
ends, which is all that any limited quantity needs.
"""

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.grid import Grid
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.selected_inversion import BadPivot, Elimination

_ROUNDING = 1e-14
"""The error of a variance, relative to the terms that cancel in it."""

_TINY = 2.0**-80
"""D is scaled down to this, so that no pivot is taken from it and the result is linear in it."""

_SPOT_CHECKS = 4
"""The voltages whose variance is checked by an ordinary solve, beside the most uncertain flow."""

_AGREEMENT = 1e-7
"""The relative error, beyond rounding, at which such a check rejects the selected inversion."""

_FLOW_DOUBT = 1e-5
"""A flow is redone if rounding could move its standard deviation by this part of its rating."""

_ENDS_AT_ONCE = 32
"""Adjoints are dense, so only those of this many flows are held at a time."""


def independent_moments(linear: Linearisation, columns: sparse.csc_array) -> Floats:
    """The second moments that `moments_by_columns` gives, for `columns` of one bus each.

    Raises `BadPivot` if they cannot be trusted.
    """
    covariance = sparse.csr_array(columns @ columns.T)
    moments, cancelling = _local_moments(linear, covariance)
    for term in _sharing_terms(linear, covariance):
        moments += term
        cancelling += np.abs(term)
    _refine(linear, columns, moments, _ROUNDING * cancelling)
    return moments


def _local_moments(linear: Linearisation, covariance: sparse.csr_array) -> tuple[Floats, Floats]:
    """The moments if each reference balanced alone, and the size of the terms summed in them.

    In order: the variances of the variables, the flows, the angle differences and the flows across
    their direction, then the covariance of each flow's two parts. Those of a capability are not
    local, and are left to `capability_moments`.
    """
    grid = linear.opf.grid
    n = linear.opf.grid.n_bus
    own, mutual = _bus_covariances(linear, covariance)
    of_variables = linear.variables.power(2) @ np.r_[own[0, 0], own[1, 1]]
    ends = _end_covariances(grid, own, mutual)
    along, across = linear.flow_gradient.real, linear.flow_gradient.imag
    times_along, times_across = (np.einsum("ije,je->ie", ends, each) for each in (along, across))
    free = ~linear.held[:n]
    near, far = free[grid.near], free[grid.far]
    both = near * ends[0, 0] + far * ends[1, 1]
    angles = (both - 2 * near * far * ends[0, 1])[: grid.n_branch]
    products = ((along, times_along), (across, times_across), (across, times_along))
    flow, sideways, tied = (np.einsum("ie,ie->e", *pair) for pair in products)
    size = np.einsum("ie,iie->e", np.abs(linear.flow_gradient) ** 2, np.abs(ends))
    sides = np.zeros(len(linear.opf.capability))
    return (
        np.concatenate([of_variables, flow, angles, sides, sideways, tied]),
        np.abs(np.concatenate([of_variables, size, both[: grid.n_branch], sides, size, size])),
    )


def _end_covariances(grid: Grid, own: Floats, mutual: Floats) -> Floats:
    """Cov of each end's va_near, va_far, vm_near and vm_far: shape (4, 4, ends)."""
    ends: Floats = np.empty((2, 2, 2, 2, len(grid.near)))
    ends[:, 0, :, 0] = own[:, :, grid.near]
    ends[:, 1, :, 1] = own[:, :, grid.far]
    ends[:, 0, :, 1] = mutual
    ends[:, 1, :, 0] = mutual.transpose(1, 0, 2)
    return ends.reshape(4, 4, -1)


def _bus_covariances(linear: Linearisation, covariance: sparse.csr_array) -> tuple[Floats, Floats]:
    """Cov of the two unknowns of each bus, and of each end's near bus with its far bus.

    The shapes are (2, 2, buses) and (2, 2, ends).
    """
    grid = linear.opf.grid
    n = linear.opf.grid.n_bus
    if "elimination" not in grid.symbolic:
        grid.symbolic["elimination"] = Elimination(grid.near, grid.far, n)
    elimination = grid.symbolic["elimination"]
    bus = np.arange(n)
    # In a block, the bus's two equations come first and its two unknowns last.
    blocks = np.zeros((elimination.n_block, 4, 4))
    jacobian = linear.local.tocoo()
    errors = covariance.tocoo()
    equation, row = np.divmod(jacobian.row, n)
    unknown, column = np.divmod(jacobian.col, n)
    at = elimination.block(row, column)
    blocks[at, equation, 2 + unknown] = jacobian.data
    blocks[elimination.transposed(at), 2 + unknown, equation] = jacobian.data
    diagonal = elimination.block(bus, bus)
    blocks[diagonal[errors.row % n], errors.row // n, errors.col // n] = -_TINY * errors.data
    inverse = elimination.invert(blocks)[:, 2:, 2:].transpose(1, 2, 0) / _TINY
    return inverse[:, :, diagonal], inverse[:, :, elimination.block(grid.near, grid.far)]


def _sharing_terms(linear: Linearisation, covariance: sparse.csr_array) -> tuple[Floats, Floats]:
    """What x + sharing * balancing power adds: the cross term, and the square."""
    balancing = np.zeros(len(linear.sharing))
    balancing[linear.opf.grid.reference] = 1.0
    # Islands are uncoupled, so one solve serves them all.
    with_balancing = linear.factors.solve(covariance @ linear.factors.solve(balancing, trans="T"))
    shared = linear.outputs @ linear.sharing
    tied = linear.outputs @ with_balancing
    squared = linear.outputs @ (linear.sharing * with_balancing[linear.reference_of])
    cross = linear.products(shared, tied) + linear.products(tied, shared)
    return cross, linear.products(shared, squared)


def _refine(
    linear: Linearisation, columns: sparse.csc_array, moments: Floats, noise: Floats
) -> None:
    """Checks a few variances by ordinary solves, and redoes those that cancellation has spoilt.

    `moments` is changed in place. `noise` is the rounding error of each. Raises `BadPivot`.
    """
    opf = linear.opf
    n_output = linear.outputs.shape[0]
    variances = moments[:n_output]
    noise = noise[:n_output]
    sample = np.random.default_rng(0).choice(2 * opf.grid.n_bus, _SPOT_CHECKS)
    sample = np.r_[sample, opf.layout.flow.start + np.argmax(variances[opf.layout.flow])]
    exact = _by_rows(linear, columns, sample)
    error = np.abs(variances[sample] - (exact**2).sum(axis=0))
    agrees = error <= _AGREEMENT * variances[sample] + 100 * noise[sample]
    if not (np.isfinite(moments).all() and agrees.all()):
        raise BadPivot
    variances[variances < noise] = 0.0
    # Across a very short branch the angles' variances dwarf the flow's.
    flow = opf.layout.flow
    n_end = len(opf.grid.near)
    doubt = np.sqrt(variances[flow] + noise[flow]) - np.sqrt(variances[flow])
    spoilt = np.flatnonzero(doubt > _FLOW_DOUBT * opf.own_bounds.upper[flow])
    for ends in np.array_split(spoilt, len(spoilt) // _ENDS_AT_ONCE + 1):
        rows = np.r_[flow.start + ends, opf.layout.size + ends]
        weights = _by_rows(linear, columns, rows)
        variances[rows] = (weights**2).sum(axis=0)
        moments[len(moments) - n_end + ends] = np.prod(np.hsplit(weights, 2), axis=0).sum(axis=0)


def _by_rows(linear: Linearisation, columns: sparse.csc_array, rows: Floats) -> Floats:
    """The response of the outputs `rows` to every column: shape (columns, rows)."""
    return columns.T @ linear.adjoints(rows)
