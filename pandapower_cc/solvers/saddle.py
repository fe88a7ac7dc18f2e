"""Solves with a KKT matrix."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from pandapower_cc.model.arrays import Floats

_LARGE, _DENSE = 20_000, 200
"""Rows, and entries in one column. With both, as outages give them, pivoting takes gigabytes."""

_SHIFT = 1e-8
"""Of the equilibrated diagonal. With it, the matrix can be factorised without pivoting."""

_ACCURATE = 1e-6


class SaddleSystem:
    """A symmetric matrix whose first `n_variable` rows belong to variables."""

    def __init__(self, matrix: sparse.csc_array, n_variable: int) -> None:
        self._matrix = matrix
        self._n_variable = n_variable
        self._iterative = matrix.shape[0] > _LARGE and np.diff(matrix.indptr).max() > _DENSE

    def solve(self, right: Floats) -> Floats:
        found = self._iterated(right) if self._iterative else None
        return self._factors.solve(right) if found is None else found

    def _iterated(self, right: Floats) -> Floats | None:
        """GMRES on the factors of the shifted matrix. None if that does not converge."""
        scale, matrix, shifted = self._equilibrated
        right = scale * right
        guess = LinearOperator(matrix.shape, shifted.solve)
        found = gmres(matrix, right, M=guess, rtol=1e-9, restart=40, maxiter=2)[0]
        accurate = np.linalg.norm(right - matrix @ found) <= _ACCURATE * np.linalg.norm(right)
        return scale * found if accurate else None

    @cached_property
    def _equilibrated(self) -> tuple[Floats, sparse.csc_array, SuperLU]:
        matrix = self._matrix
        scale = np.ones(matrix.shape[0])
        for _ in range(5):  # Ruiz's iteration
            step = sparse.diags_array(abs(matrix).max(axis=1).toarray().ravel() ** -0.5)
            matrix, scale = step @ matrix @ step, step @ scale
        shift = np.where(np.arange(len(scale)) < self._n_variable, _SHIFT, -_SHIFT)
        shifted = sparse.csc_array(matrix + sparse.diags_array(shift))
        return scale, matrix, splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self._matrix)
