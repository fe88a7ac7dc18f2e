"""How an OPF's solution moves with its bounds, from the KKT conditions (28)."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import OpfProgram

_SHIFT = 1e-11
"""Keeps the system solvable where the assumptions fail."""

_SINGULAR = 1e-7
"""A curvature, or a singular value of the unit gradients, below this counts as zero."""

_AT_BOUND = 1e-5
"""The headroom within which a constraint can be active. It is wider for a price below `_WEAK`."""

_WEAK = 3e-4
"""An interior-point solver leaves both headroom and multiplier near this where both should be 0."""

_PARALLEL = 1 - 1e-10
"""The cosine above which two gradients belong to one constraint."""


class Kkt:
    """At a solution with prices. Constraints are the program's rows, then its variables."""

    def __init__(self, opf: Opf, bounds: Bounds, point: Point) -> None:
        size = opf.layout.n_variable
        limited = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
        program = self._program = OpfProgram(opf, size + np.flatnonzero(limited[size:]), point)
        found = program.iterate(point)
        self._active, self.strictly_complementary = _active_set(program, bounds, found)
        self._constraint = np.full(opf.layout.size, -1)
        """For each quantity, the constraint that bounds it; -1 if none does."""
        self._constraint[:size] = program.shape[0] + np.arange(size)
        self._constraint[program.watched] = np.r_[program.watched_rows]
        self._slope = np.ones(opf.layout.size)
        self._slope[program.watched] = program.row_slope(bounds)
        rows, norms = _unit_gradients(program, found)
        self._drop_twin_ends(rows)
        self._rows = rows[self._active]
        self._norms = norms[self._active]
        values = program.hessian(found.x, 1.0, found.of_constraints)
        half = sparse.csr_array((values, program.hessian_pattern), (program.shape[1],) * 2)
        self._factors = self._saddle(half + half.T - sparse.diags_array(half.diagonal() - _SHIFT))

    def _drop_twin_ends(self, rows: sparse.csr_array) -> None:
        """A branch with no shunt has one current, so its two ends are one constraint."""
        start, end = np.split(np.r_[self._program.opf.layout.flow], 2)
        both = self.is_active(start) & self.is_active(end)
        first, second = self._constraint[start[both]], self._constraint[end[both]]
        cosine = (rows[first] * rows[second]).sum(axis=1)
        self._active[second[cosine > _PARALLEL]] = False

    def is_active(self, quantity: Ints) -> Mask:
        return self._active[self._constraint[quantity]] & (self._constraint[quantity] >= 0)

    def response(self, quantity: Ints) -> Floats:
        """The change of [va, vm, p, q] per p.u. by which each quantity's active bound rises.

        The shape is (variables, quantities).
        """
        n_column = self._rows.shape[1]
        row = (np.cumsum(self._active) - 1)[self._constraint[quantity]]
        right = np.zeros((self._factors.shape[0], len(quantity)))
        right[n_column + row, np.arange(len(quantity))] = self._slope[quantity] / self._norms[row]
        return self._factors.solve(right)[: self._program.opf.layout.n_variable]

    @cached_property
    def independent(self) -> bool:
        """Assumption A.1: the gradients of the active constraints are linearly independent."""
        n_column = self._rows.shape[1]
        factors = self._saddle(sparse.eye_array(n_column) * _SINGULAR, 1e-6 * _SINGULAR)
        # That block of the inverse is -_SINGULAR / σ², for the singular values σ of the rows.
        return abs(_dominant(factors, slice(n_column, None))) < 1 / _SINGULAR

    @cached_property
    def second_order(self) -> bool:
        """Assumption A.2: the Lagrangian curves upwards along the active constraints."""
        inverse_curvature = _dominant(self._factors, slice(0, self._rows.shape[1]))
        return -_SINGULAR < inverse_curvature < 1 / _SINGULAR

    def _saddle(self, corner: sparse.csr_array, shift: float = _SHIFT**1.5) -> SuperLU:
        """The LU factors of [[corner, Aᵀ], [A, -shift I]], with A the active unit gradients."""
        below = sparse.eye_array(self._rows.shape[0]) * -shift
        return splu(sparse.block_array([[corner, self._rows.T], [self._rows, below]], format="csc"))


def _active_set(program: OpfProgram, bounds: Bounds, found: Iterate) -> tuple[Mask, bool]:
    """The active constraints, and assumption A.3: each is clearly active or clearly slack."""
    limits = program.constraint_bounds(bounds).then(program.variable_bounds(bounds))
    headroom = np.abs(limits.excess(np.r_[program.constraints(found.x), found.x]))
    price = np.abs(np.r_[found.of_constraints, found.of_variables])
    equality = limits.width == 0
    at_bound = headroom < _AT_BOUND * np.maximum(1, _WEAK / (price + 1e-300))
    weak = ~equality & (np.maximum(price, headroom) < _WEAK)
    return equality | (at_bound & (price > headroom)), not weak.any()


def _unit_gradients(program: OpfProgram, found: Iterate) -> tuple[sparse.csr_array, Floats]:
    """Every constraint's gradient as a direction and a length."""
    values = program.jacobian(found.x)
    jacobian = sparse.csr_array((values, program.jacobian_pattern), program.shape)
    rows = sparse.vstack([jacobian, sparse.eye_array(program.shape[1])], format="csr")
    norms = np.sqrt(rows.power(2).sum(axis=1)).clip(1e-300)
    return sparse.csr_array(sparse.diags_array(1 / norms) @ rows), norms


def _dominant(factors: SuperLU, block: slice) -> float:
    """The eigenvalue of largest size of a diagonal block of the inverse."""
    size = len(range(factors.shape[0])[block])

    def times(vector: Floats) -> Floats:
        right = np.zeros(factors.shape[0])
        right[block] = vector.ravel()
        return factors.solve(right)[block] + 1e-30 * vector.ravel()

    start = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(LinearOperator((size, size), times), 1, v0=start, tol=1e-3)[0][0])
