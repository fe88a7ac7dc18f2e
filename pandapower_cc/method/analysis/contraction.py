"""∂λ_M/∂λ (23): the margins' gradient by s, times the response of s to the active bounds."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.gradients import MarginGradients
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.analysis.bound import active_rows, user_units
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import Limits
from pandapower_cc.sensitivity.derivatives import quantity_gradients
from pandapower_cc.solvers.kkt import Kkt

_ROWS_AT_ONCE = 64
"""A margin's gradient is dense, so only this many are held at a time."""


class Contraction:
    """The matrix (23) at a solution with prices. Only active limits have a column."""

    def __init__(self, risk: Risk, gamma_g: float) -> None:
        opf = risk.problem.opf
        limits = risk.limits
        self._risk = risk
        self._gradients = MarginGradients(risk)
        self.kkt = Kkt(opf, opf.bounds(risk.applied), risk.point)
        binding = active_rows(risk, self.kkt, risk.applied)
        self.active, self._moves = _moves_by_limit(limits, self.kkt, binding)
        wanted = risk.margins * limits.factors(gamma_g)
        # Margins that were reset follow their range, not the point.
        self._follows = (wanted > 0) & (uncrossed(opf, wanted) >= wanted * (1 - 1e-12))
        self._factor = limits.factors(gamma_g) * self._follows
        self._riskier = _leader(risk, risk.row_margins - risk.headroom)
        self._fuller = _leader(risk, -risk.headroom)
        self._of_quantities: sparse.csr_array = quantity_gradients(opf, risk.point)[limits.quantity]

    def rows(self, rows: Ints) -> Floats:
        """Some rows of the matrix: shape (rows, active limits).

        A branch's margin is its riskier end's, counted from its fuller end.
        """
        unit = np.abs(self._risk.limits.scale)
        riskier, fuller = self._riskier[rows], self._fuller[rows]
        own = self._gradients.of(riskier) @ self._moves + self._of_quantities[riskier] @ self._moves
        of_fuller = self._of_quantities[fuller] @ self._moves
        shared = unit[riskier, None] * own - unit[fuller, None] * of_fuller
        return shared * (self._factor / unit)[rows, None]

    def spectral_radius(self) -> float:
        """Rows with no column of their own do not feed back, so the active block decides it."""
        if not len(self.active):
            return 0.0
        block = np.vstack([self.rows(some) for some in _split(self.active)])
        return float(np.abs(np.linalg.eigvals(block)).max())

    def norm(self) -> float:
        """The 2-norm over all margins, one per limit, in p.u. of the net's sn_mva."""
        limits = self._risk.limits
        opf = self._risk.problem.opf
        unit = user_units(opf, limits.quantity)
        rows = np.flatnonzero(self._follows & (self._fuller == np.arange(len(limits))))
        # Both sides of a quantity share their solves, if they fall into one block.
        rows = rows[np.argsort(limits.quantity[rows], kind="stable")]
        gram = np.zeros((len(self.active),) * 2)
        for some in _split(rows if len(self.active) else rows[:0]):
            block = self.rows(some) * unit[self.active] / unit[some, None]
            gram += block.T @ block
        return float(np.sqrt(np.linalg.eigvalsh(gram).max(initial=0.0)))


def _moves_by_limit(limits: Limits, kkt: Kkt, rows: Ints) -> tuple[Ints, Floats]:
    """One of `rows` for each limit, and ∂s/∂λ: shape (variables, limits).

    The ends of a branch share their margin, so their responses add up.
    """
    _, first, limit = np.unique(limits.limit_id[rows], return_index=True, return_inverse=True)
    unit = np.abs(limits.scale[rows])
    entries = (-limits.side[rows] * unit[first][limit] / unit, (np.arange(len(rows)), limit))
    shared = sparse.csr_array(entries, (len(rows), len(first)))
    return rows[first], kkt.response(limits.quantity[rows]) @ shared


def _split(rows: Ints) -> Iterator[Ints]:
    return (rows[first : first + _ROWS_AT_ONCE] for first in range(0, len(rows), _ROWS_AT_ONCE))


def _leader(risk: Risk, distances: Floats) -> Ints:
    """For each row, the row of its limit whose distance is largest."""
    limits = risk.limits
    order = np.argsort(distances * np.abs(limits.scale), kind="stable")
    leader = np.zeros(limits.n_limit, np.int64)
    leader[limits.limit_id[order]] = order
    return leader[limits.limit_id]
