"""One OPF solve with given margins: line 3 of Algorithm 1, and what to do if it fails."""

from dataclasses import replace
from itertools import chain, islice
from typing import Protocol

import numpy as np

from pandapower_cc.margins.crossing import any_reset, uncrossed
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.conflict import closest_power_flow, explanation
from pandapower_cc.method.opf_step.postprocessing import postprocessed
from pandapower_cc.method.opf_step.shortfall import Shortfall
from pandapower_cc.method.opf_step.start import curtailed_starts, starts
from pandapower_cc.method.warm_start import WarmStart
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.model.reactive_split import shared_margins
from pandapower_cc.solvers.attempts import LARGE
from pandapower_cc.solvers.backends import WithFallback
from pandapower_cc.solvers.interface import Solution, SolveFailed, Solver
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.penalised import is_penalised

_LEEWAYS = (1e-5, 1e-4, 1e-3)
"""Standard deviations by which reduced margins are eased, until the backend finds an interior."""

_HOPELESS = 2.0
"""Margins that are so many times what fits are named as the cause of a failed solve."""

_PLAY = 0.1
"""The part of its size by which each P may then move, per standard deviation of leeway."""


class OpfStep(Protocol):
    def solve(self, margins: Floats, last: Risk | None) -> Solution: ...


class TightenedOpf:
    """Solves one OPF with ever new margins.

    `solver` finds every dispatch. `in_process` works out by how much bounds must give way,
    which no other backend can express.
    """

    def __init__(
        self, opf: Opf, solver: Solver, in_process: IpoptSolver, warm_start: WarmStart | None = None
    ) -> None:
        self._opf = opf
        self.solver = solver
        self._in_process = in_process
        self.warm_start = warm_start
        self._guessed = False
        self._shortfall: Shortfall | None = None

    def solve(self, margins: Floats, last: Risk | None) -> Solution:
        """The cheapest point that keeps `margins`, or as much of them as it can.

        It starts from the `last` point. Without one, the margins are zero. Raises `NoDispatch`.
        """
        shared = shared_margins(self._opf, margins)
        if not np.allclose(shared, margins, rtol=1e-9, atol=0):
            margins = uncrossed(self._opf, shared)
        try:
            solution = self._tightened(margins, last) if last else self._deterministic()
        except SolveFailed as failure:
            raise _failure(failure.status, last) from None
        return postprocessed(self._opf, solution)

    def _deterministic(self) -> Solution:
        """From the best starts; then from a feasible point, if there is one; then from the rest."""
        opf = self._opf
        if self.warm_start:
            try:
                return self.solver.solve(opf.own_bounds, self.warm_start.deterministic)
            except SolveFailed as failure:
                failure.raise_if_final()
                self.warm_start = None
        try:
            return self.solver.solve(opf.own_bounds, next(starts(opf)))
        except SolveFailed as failure:
            failure.raise_if_final()
            status = failure.status
        closest = closest_power_flow(opf, starts(opf), self._in_process.options)
        if closest is None or closest.feasible:
            # On a large grid the first start has only been tried in haste.
            others = islice(starts(opf), int(opf.grid.n_bus < LARGE), None)
            for start in chain([closest.point] if closest else [], others):
                try:
                    return self.solver.solve(opf.own_bounds, start)
                except SolveFailed as failure:
                    failure.raise_if_final()
        raise explanation(status, closest)

    def _tightened(self, margins: Floats, last: Risk) -> Solution:
        """With the margins as hard bounds, and elastic once they have failed to fit."""
        guess = self.warm_start.point(last.point) if self.warm_start and not self._guessed else None
        self._guessed = True
        if not (self._shortfall or is_penalised(last.point) or any_reset(self._opf, margins)):
            for start in chain([guess or last.point], curtailed_starts(self._opf)):
                try:
                    return self.solver.solve(self._opf.bounds(margins), start)
                except SolveFailed as failure:
                    failure.raise_if_final()
        self._shortfall = self._shortfall or Shortfall(last, self._in_process, guess)
        solution = self._shortfall.solve(margins, last)
        if isinstance(self.solver, WithFallback):
            self.solver.hand_over("PowerModels cannot work out which margins must give way")
        if self.solver.name == self._in_process.name:
            return solution
        return self._with_reduced_margins(margins, solution.point, last)

    def _with_reduced_margins(self, margins: Floats, elastic: Point, last: Risk) -> Solution:
        """The backend's solution next to `elastic`, whose prices it takes.

        P is kept close, because at the edge of what fits any leeway would be sold for much money.
        """
        opf = self._opf
        at = self._opf.layout.p
        headroom = opf.limits.limit_headroom(opf.quantities(elastic))
        for leeway in _LEEWAYS:
            ease = last.tolerance(leeway)
            play = _PLAY * leeway * (1 + np.abs(elastic.p))
            reduced = np.where(headroom < margins + ease, np.maximum(headroom - ease, 0.0), margins)
            bounds = opf.bounds(reduced)
            lower = bounds.lower[at].copy()
            upper = bounds.upper[at].copy()
            bounds.lower[at] = np.clip(elastic.p - play, lower, upper)
            bounds.upper[at] = np.clip(elastic.p + play, lower, upper)
            try:
                solution = self.solver.solve(bounds, elastic)
                return replace(solution, point=replace(solution.point, prices=elastic.prices))
            except SolveFailed as failure:
                failure.raise_if_final()
                status = failure.status
        raise SolveFailed(status)


def _failure(status: str, last: Risk | None) -> NoDispatch:
    """It names the margins that are wider than their limits leave room for, the widest first."""
    if last is None:
        return NoDispatch(f"the deterministic OPF failed ({status})")
    failed = f"an OPF with tightened limits failed ({status})"
    wanted = last.margins
    room = uncrossed(last.problem.opf, wanted)
    rows = np.flatnonzero(room < wanted / _HOPELESS)
    if not len(rows):
        return NoDispatch(failed)
    cause = (
        f"The errors are too large for this grid: {len(rows)} margins exceed their limit's range"
    )
    return NoDispatch(
        f"{failed}. {cause}", rows[np.argsort(room[rows] / wanted[rows])], {"margin": wanted}
    )
