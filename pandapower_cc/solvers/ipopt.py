"""The in-process backend."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from pandapower_cc.model.arrays import Ints, Mask
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.control_program import ControlProgram
from pandapower_cc.solvers.elastic import ElasticProgram, Slacks
from pandapower_cc.solvers.extended import ExtendedProgram, Extension
from pandapower_cc.solvers.interface import Solution, SolveFailed, SolverOptions
from pandapower_cc.solvers.nlp import Ipopt, Iterate, Program
from pandapower_cc.solvers.opf_program import OpfProgram
from pandapower_cc.solvers.penalised import Optimum, is_penalised
from pandapower_cc.solvers.tap_program import TapProgram

Attempts = Sequence[dict[str, Any]]
Origin = Literal["elastic", "opf", "guess"]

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

_OF_STATES = {"mumps_pivot_order": 2}
"""Approximate minimum fill. It halves the work where ties join the states' graphs."""

_HASTY = {"mumps_scaling": 0, "fast_step_computation": "yes", "constr_mult_init_max": 0.0}
"""On a large grid every solve is first tried with these, which save a third of each step's time."""

_HASTY_COLD = {"mu_strategy": "adaptive", "mu_oracle": "loqo", "max_iter": 70, "max_resto_iter": 2}
"""And the first cold one with these too. It gives up early, and the search for a conflict follows."""


def _warm(barrier: float, push: float, max_iter: int) -> dict[str, Any]:
    """IPOPT's options for a warm start. `push` is how far the start is moved off its bounds."""
    return {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        "max_iter": max_iter,
        "warm_start_bound_push": push,
        "warm_start_slack_bound_push": push,
        "warm_start_mult_bound_push": push,
    }


# On an infeasible problem a warm start wanders instead of saying so, hence the few iterations.
_WARM = [_warm(1e-7, 1e-9, 15), _warm(1e-5, 1e-6, 30)]
"""To try in turn: from a start within `_CLOSE` of the bounds, and from any solution."""

_OTHER_DEMAND = [_warm(1e-5, 1e-4, 40) | {"mu_strategy": "adaptive"}]
"""From the solution of another time step, where it is unknown how many limits will change sides."""

_EXTENDED: Attempts = (*_OTHER_DEMAND, {"max_iter": 80})
"""A step of a policy's variables, too, brings an unknown number of limits to change sides."""

_SHARPENED = _warm(1e-5, 1e-6, 100)
"""From the solution with blunted kinks."""

_CLOSE = 1e-2
"""In p.u.: a start counts as within its bounds, or as balanced, if it misses by less."""

_NEAR = 0.6
"""A quantity is near its bound if a change by this part of its size would break it."""

_LEAVE_OUT_FROM_BUSES = 200
"""A smaller grid keeps all its limits in the program."""

LARGE = 500
"""Buses. A smaller grid gains nothing by `_HASTY`."""

_SCALED = {"nlp_scaling_method": "gradient-based"}
"""IPOPT then settles the penalties first, in far fewer iterations."""

_ELASTIC: Attempts = (
    _warm(1e-6, 1e-10, 30),
    _warm(1e-3, 1e-3, 300) | _SCALED,
    _warm(0.1, 1e-3, 300) | _SCALED | {"compl_inf_tol": 1e-3},
    _warm(0.1, 1e-3, 300),
    {},
)
"""To try in turn: from an elastic solution, three times from any solution, and from any point."""

_HASTY_ELASTIC = {
    "elastic": _ELASTIC[0],
    "opf": _warm(1e-4, 1e-3, 45),  # where the penalties are mild, it takes a third of the steps
    "guess": {"mu_strategy": "adaptive", "mu_oracle": "loqo", "max_iter": 70},
}

_ELASTIC_SLACKENING = 100.0
"""Penalties make the multipliers so large that rounding keeps the usual tolerance out of reach."""

_STATIONARY = {"dual_inf_tol": 1e-4}
"""IPOPT's `tol` is relative to the multipliers, even those of penalties that nothing pays."""


class Wrapper(Program, Protocol):
    """A program that is built around the OPF's."""

    def bounds(self, bounds: Bounds) -> tuple[Bounds, Bounds]: ...
    def iterate(self, point: Point) -> Iterate: ...


Wrapped = TypeVar("Wrapped", bound=Wrapper)


class IpoptSolver:
    """IPOPT in this process. A start that has prices is taken as a warm start.

    A warm start also shows which flows and angle differences are far from their limits. These
    are left out of the program, and checked afterwards.
    """

    name = "ipopt"

    def __init__(
        self, opf: Opf, options: SolverOptions, earlier: "IpoptSolver | None" = None
    ) -> None:
        """`earlier` solved an OPF of the same structure, and hands over what it has built."""
        self._opf = opf
        self.options = options
        self._is_large = opf.grid.n_bus >= LARGE and opf.controls is None
        self._built: tuple[OpfProgram, Ipopt] | None = None
        self._near: Mask = earlier._near if earlier else np.zeros(opf.layout.size, bool)
        self._ipopts: dict[type, Ipopt] = earlier._ipopts if earlier else {}

    def watch(self, quantities: Ints) -> None:
        """Keeps these in the program, however far from their limits they start."""
        self._near[quantities] = True

    def solve(self, bounds: Bounds, start: Point) -> Solution:
        def attempt(program: OpfProgram, ipopt: Ipopt) -> Solution:
            limits = program.variable_bounds(bounds), program.constraint_bounds(bounds)
            found, iterations = self._first_success(ipopt, limits, program.iterate(start), attempts)
            optimum = Optimum(program, limits, found, None, program.cost_unit, program.point)
            return Solution(optimum.point, iterations)

        attempts: Attempts = [{}]
        if start.prices:
            close = bounds.excess(self._opf.quantities(start)).max() < _CLOSE
            balanced = np.abs(self._opf.mismatch(start)).max() < _CLOSE
            attempts = _WARM[0 if close else 1 :] if balanced else _OTHER_DEMAND
            attempts = (
                [attempts[0] | _HASTY, *attempts[bool(attempts[1:]) :]]
                if self._is_large
                else attempts
            )
        elif self._is_large and self._built is None:
            attempts = [_HASTY_COLD | _HASTY]
        return self._checked(attempt, bounds, start)

    def solve_elastic(
        self, wanted: Bounds, hard: Bounds, slacks: Slacks, start: Point, *, origin: Origin
    ) -> Solution:
        """The point within `hard` that is cheapest once passing `wanted` is paid for.

        `origin` says whether `start` solves such a problem with nearly the same bounds, some
        other OPF, or nothing.
        """

        def attempt(base: OpfProgram, _: Ipopt) -> Solution:
            nonlocal start, origin
            program = ElasticProgram(base, slacks)
            limits = program.bounds(wanted, hard)
            first = {"elastic": 0, "opf": 1, "guess": -1}[origin]
            hasty = [_HASTY_ELASTIC[origin] | _HASTY] * self._is_large
            attempts = [
                self._penalised() | each
                for each in (*hasty, *_ELASTIC[first + (self._is_large and not first) :])
            ]
            found, iterations = self._first_success(
                self._ipopt(program), limits, program.iterate(start, wanted), attempts
            )
            optimum = Optimum(
                program, limits, found, len(slacks.side), base.cost_unit, program.point
            )
            start, origin = optimum.point, "elastic"  # in case a limit that was left out is broken
            return Solution(start, iterations)

        self._near[slacks.quantity] = True
        return self._checked(attempt, wanted, start)

    def solve_wrapped(
        self,
        wrap: Callable[[OpfProgram], Wrapped],
        bounds: Bounds,
        start: Point,
        *,
        needed: Ints | None = None,
        warm: bool = False,
    ) -> tuple[Wrapped, Iterate, int]:
        """Solve a program built around the OPF's, which then has a row for each `needed` flow.

        Flows that were left out are the caller's to check. `warm` trusts the start's multipliers.
        """
        self._near[[] if needed is None else needed] = True
        program = wrap(self._program(bounds, start)[0])
        attempts = [_warm(1e-5, 1e-6, 200), {}] if warm else [self._penalised()]
        if is_penalised(start):
            attempts = [each | self._penalised() | _STATIONARY for each in attempts]
        ipopt = self._ipopt(program)
        limits = program.bounds(bounds)
        found, iterations = self._first_success(ipopt, limits, program.iterate(start), attempts)
        return program, found, iterations

    def solve_extended(
        self, extension: Extension, bounds: Bounds, start: Point
    ) -> tuple[Solution, Iterate]:
        """The solution, and the extension's own part of it. It starts from the multipliers."""
        own_parts: list[Iterate] = []

        def attempt(base: OpfProgram, _: Ipopt) -> Solution:
            program = ExtendedProgram(base, extension)
            limits = program.bounds(bounds)
            found, iterations = self._first_success(
                self._ipopt(program), limits, program.iterate(start), attempts
            )
            own_parts.append(program.own_part(found))
            optimum = Optimum(
                program, limits, found, extension.n_slack, base.cost_unit, program.point
            )
            return Solution(
                optimum.point if extension.n_slack else program.point(found), iterations
            )

        # Among many states, some limit changes sides in nearly every step of IPOPT's.
        longer = {} if self._opf.ties is None else {"max_iter": 120}
        attempts = [each | longer for each in _EXTENDED]
        if extension.n_slack:
            attempts = [self._penalised() | each for each in _ELASTIC[1:]]
        self._near[[] if extension.flows is None else extension.flows] = True
        return self._checked(attempt, bounds, start), own_parts[-1]

    def _checked(
        self, attempt: Callable[[OpfProgram, Ipopt], Solution], bounds: Bounds, start: Point
    ) -> Solution:
        """Repeats `attempt` with more limits in the program, until none left out is broken."""
        spent = 0
        while True:
            program, ipopt = self._program(bounds, start)
            solution = attempt(program, ipopt)
            spent += solution.iterations or 0
            if program.circulation.is_endless(solution.point.powers):
                raise SolveFailed("Diverging_Iterates", spent)
            broken = bounds.excess(self._opf.quantities(solution.point)) > 0
            broken[: self._opf.layout.n_variable] = broken[program.watched] = False
            if not broken.any():
                return Solution(solution.point, spent)
            self._near |= self._near_bound(bounds, solution.point)

    def _first_success(
        self,
        ipopt: Ipopt,
        limits: tuple[Bounds, Bounds],
        start: Iterate,
        attempts: Attempts,
    ) -> tuple[Iterate, int]:
        """Like `_first_of`. If controllers' kinks defeat it, it goes by way of blunter ones."""
        try:
            return self._first_of(ipopt, limits, start, attempts)
        except SolveFailed as failure:
            failure.raise_if_final()
            program = self._built and self._built[0]
            if not isinstance(program, ControlProgram):
                raise
        with program.blunted():
            nearby, spent = self._first_of(ipopt, limits, start, attempts[-1:])
        found, more = self._first_of(ipopt, limits, nearby, [attempts[-1] | _SHARPENED])
        return found, spent + more

    def _first_of(
        self, ipopt: Ipopt, limits: tuple[Bounds, Bounds], start: Iterate, attempts: Attempts
    ) -> tuple[Iterate, int]:
        """The solution of the first options that succeed, and the iterations of all tried."""
        spent = 0
        for options in attempts:
            try:
                found, iterations = ipopt.solve(*limits, start, self._ipopt_options(options))
                return found, spent + iterations
            except SolveFailed as failure:
                failure.raise_if_final()
                status = failure.status
                spent = spent + (failure.iterations or 0)
        raise SolveFailed(status, spent)

    def _program(self, bounds: Bounds, start: Point) -> tuple[OpfProgram, Ipopt]:
        """Built anew only when the set of constraints changes, which after the first solve only grows."""
        opf = self._opf
        own = self._opf.own_bounds
        watched = np.isfinite(own.lower) | np.isfinite(own.upper)
        if start.prices and opf.grid.n_bus >= _LEAVE_OUT_FROM_BUSES:
            self._near |= self._near_bound(bounds, start)
            watched &= self._near
        chosen = opf.layout.n_variable + np.flatnonzero(watched[opf.layout.n_variable :])
        if self._built is None or not np.array_equal(self._built[0].watched, chosen):
            program = _program_of(opf)(opf, chosen, start)
            self._built = program, self._ipopt(program)
        return self._built

    def _ipopt(self, program: Program) -> Ipopt:
        """The instance kept for this kind of program if it can take this one, or a new one."""
        kept = self._ipopts.get(type(program))
        heartbeat = self.options.heartbeat
        if kept is None or not kept.take(program, heartbeat):
            kept = self._ipopts[type(program)] = Ipopt(program, heartbeat)
        return kept

    def _near_bound(self, bounds: Bounds, point: Point) -> Mask:
        """The quantities that would break their bound if they changed by a part of their size."""
        quantities = self._opf.quantities(point)
        return bounds.excess(quantities) > -_NEAR * np.abs(quantities)

    def _penalised(self) -> dict[str, Any]:
        # Scaling the objective by its gradient would drown the cost in the penalties.
        # Where an attempt does scale it, the barrier must still fall until it resolves the cost.
        tolerance = self.options.tolerance * _ELASTIC_SLACKENING
        return {"tol": tolerance, "compl_inf_tol": tolerance, "nlp_scaling_method": "none"}

    def _ipopt_options(self, special: dict[str, Any]) -> dict[str, Any]:
        user = self.options
        limit = {} if user.time_limit is None else {"max_wall_time": user.time_limit}
        if user.most_iterations:
            special = special | {
                "max_iter": min(special.get("max_iter", 300), user.most_iterations)
            }
        common = _COMMON | ({} if self._opf.ties is None else _OF_STATES)
        return {**common, **limit, "tol": user.tolerance, "print_level": user.log_level, **special}


def _program_of(opf: Opf) -> type[OpfProgram]:
    if opf.controls:
        return ControlProgram
    return OpfProgram if opf.taps is None else TapProgram
