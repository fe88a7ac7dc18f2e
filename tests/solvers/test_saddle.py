"""The solve without pivoting against SciPy's with it."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pandapower_cc.solvers import saddle


@pytest.mark.parametrize("seed", range(3))
def test_badly_scaled_system_with_a_dense_row(monkeypatch, seed):
    monkeypatch.setattr(saddle, "_LARGE", 0)
    rng = np.random.default_rng(seed)
    rows = sparse.vstack(
        [sparse.eye_array(99, 300) + sparse.eye_array(99, 300, k=7), rng.normal(size=(1, 300))]
    )
    corner = sparse.diags_array(10 ** rng.uniform(-6, 10, 300))
    matrix, right = (
        sparse.block_array([[corner, rows.T], [rows, None]], format="csc"),
        rng.normal(size=400),
    )
    system = saddle.SaddleSystem(matrix, 300)
    found, exact = system.solve(right), spsolve(matrix, right)
    assert "_factors" not in vars(system)
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-7 * np.abs(exact).max())
