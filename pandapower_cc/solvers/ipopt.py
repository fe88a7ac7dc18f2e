"""The in-process backend."""

from typing import Any

import numpy as np

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.elastic import ElasticProgram, Slacks
from pandapower_cc.solvers.extended import ExtendedProgram, Extension
from pandapower_cc.solvers.interface import Solution, SolveFailed, SolverOptions
from pandapower_cc.solvers.nlp import Ipopt
from pandapower_cc.solvers.opf_program import OpfProgram

_COMMON = {
    "mumps_pivot_order": 0,  # AMD suits a grid's tree-like graph best
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 50,
    "min_refinement_steps": 0,  # IPOPT still refines a step whose residual is too large
    "bound_relax_factor": 1e-11,
    "constr_viol_tol": 1e-8,
    # A binding limit on a very short branch leaves rounding noise in the dual residual. A point
    # is also accepted once it is feasible and complementary, and its cost stands still.
    "acceptable_tol": 1e-2,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-4,
    "acceptable_obj_change_tol": 1e-10,
    "acceptable_iter": 3,
    "max_iter": 300,
}


def _warm(barrier: float, push: float, max_iter: int) -> dict[str, Any]:
    pushed = ("bound", "slack_bound", "mult_bound")
    return {
        **{"warm_start_init_point": "yes", "mu_init": barrier, "max_iter": max_iter},
        **{f"warm_start_{what}_push": push for what in pushed},
    }


# On an infeasible problem a warm start wanders instead of saying so, hence the few iterations.
_WARM = _warm(1e-5, 1e-6, 30)
_ELASTIC = (_warm(1e-7, 1e-10, 50), _warm(0.1, 1e-3, 300), {"max_iter": 300})
"""To try in turn: from an elastic solution, from any solution, and from any point."""

_ELASTIC_SLACKENING = 100.0
"""Penalties make the multipliers so large that rounding keeps the usual tolerance out of reach."""


class IpoptSolver:
    """IPOPT in this process. A start that has prices is taken as a warm start."""

    name = "ipopt"

    def __init__(self, opf: Opf, options: SolverOptions) -> None:
        self._opf, self.options = opf, options
        self._built: tuple[OpfProgram, Ipopt] | None = None

    def solve(self, bounds: Bounds, start: Point) -> Solution:
        program, ipopt = self._program(start)
        found, iterations = ipopt.solve(
            program.variable_bounds(bounds),
            program.constraint_bounds(bounds),
            program.iterate(start),
            self._ipopt_options(_WARM if start.prices else {}),
        )
        return Solution(program.point(found), iterations)

    def solve_elastic(
        self, wanted: Bounds, hard: Bounds, slacks: Slacks, start: Point, *, resume: bool = False
    ) -> Solution:
        """The point within `hard` that is cheapest once passing `wanted` is paid for.

        `resume` says that `start` solves such a problem with nearly the same bounds.
        """
        program = ElasticProgram(self._program(start)[0], slacks)
        ipopt, bounds, spent = (
            Ipopt(program, self.options.heartbeat),
            program.bounds(wanted, hard),
            0,
        )
        for attempt in _ELASTIC[0 if resume else 1 if start.prices else 2 :]:
            try:
                options = self._ipopt_options(self._penalised() | attempt)
                found, iterations = ipopt.solve(*bounds, program.iterate(start, wanted), options)
                return Solution(program.point(found), spent + iterations)
            except SolveFailed as failure:
                failure.raise_if_final()
                status, spent = failure.status, spent + (failure.iterations or 0)
        raise SolveFailed(status, spent)

    def solve_extended(self, bounds: Bounds, extension: Extension, start: Point) -> Floats:
        """The extension's variables at the optimum."""
        base = self._program(start)[0]
        program = ExtendedProgram(base, extension)
        found, _ = Ipopt(program, self.options.heartbeat).solve(
            *program.bounds(bounds),
            program.iterate(base.iterate(start)),
            self._ipopt_options(self._penalised()),
        )
        return found.x[base.shape[1] :]

    def _penalised(self) -> dict[str, Any]:
        # Scaling the objective by its gradient would drown the cost in the penalties.
        return {"tol": self.options.tolerance * _ELASTIC_SLACKENING, "nlp_scaling_method": "none"}

    def _program(self, start: Point) -> tuple[OpfProgram, Ipopt]:
        if self._built is None:
            bounds = self._opf.own_bounds
            limited = np.flatnonzero(np.isfinite(bounds.lower) | np.isfinite(bounds.upper))
            program = OpfProgram(self._opf, limited[limited >= self._opf.layout.n_variable], start)
            self._built = program, Ipopt(program, self.options.heartbeat)
        return self._built

    def _ipopt_options(self, special: dict[str, Any]) -> dict[str, Any]:
        user = self.options
        limit = {} if user.time_limit is None else {"max_wall_time": user.time_limit}
        return {**_COMMON, **limit, "tol": user.tolerance, "print_level": user.log_level, **special}
