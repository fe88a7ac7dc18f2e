"""The in-process backend."""

from typing import Any

import numpy as np

from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.elastic import ElasticProgram, Slacks
from pandapower_cc.solvers.interface import Solution, SolverOptions
from pandapower_cc.solvers.nlp import Ipopt
from pandapower_cc.solvers.opf_program import OpfProgram

_COMMON = {
    "mumps_pivot_order": 0,  # AMD suits a grid's tree-like graph best
    "bound_relax_factor": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-4,
    "acceptable_iter": 5,
    "max_iter": 500,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    # On an infeasible problem a warm start wanders instead of saying so.
    "max_iter": 40,
}


class IpoptSolver:
    """IPOPT in this process. A start that has prices is taken as a warm start."""

    name = "ipopt"

    def __init__(self, opf: Opf, options: SolverOptions) -> None:
        self._opf, self._options = opf, options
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

    def solve_elastic(self, wanted: Bounds, hard: Bounds, slacks: Slacks, start: Point) -> Solution:
        """The point within `hard` that is cheapest once passing `wanted` is paid for."""
        program = ElasticProgram(self._program(start)[0], slacks)
        found, iterations = Ipopt(program, self._options.heartbeat).solve(
            *program.bounds(wanted, hard),
            program.iterate(start, wanted),
            self._ipopt_options({}),
        )
        return Solution(program.point(found), iterations)

    def _program(self, start: Point) -> tuple[OpfProgram, Ipopt]:
        if self._built is None:
            bounds = self._opf.own_bounds
            limited = np.flatnonzero(np.isfinite(bounds.lower) | np.isfinite(bounds.upper))
            program = OpfProgram(self._opf, limited[limited >= self._opf.layout.n_variable], start)
            self._built = program, Ipopt(program, self._options.heartbeat)
        return self._built

    def _ipopt_options(self, special: dict[str, Any]) -> dict[str, Any]:
        user = self._options
        limit = {} if user.time_limit is None else {"max_wall_time": user.time_limit}
        return {**_COMMON, **special, **limit, "tol": user.tolerance, "print_level": user.log_level}
