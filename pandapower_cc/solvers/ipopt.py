"""The in-process backend."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from pandapower_cc.model.arrays import Ints, Mask
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers import attempts
from pandapower_cc.solvers.attempts import LARGE, Attempts, Options, Origin
from pandapower_cc.solvers.control_program import ControlProgram
from pandapower_cc.solvers.elastic import ElasticProgram, Slacks
from pandapower_cc.solvers.extended import ExtendedProgram, Extension
from pandapower_cc.solvers.interface import Solution, SolveFailed, SolverOptions
from pandapower_cc.solvers.nlp import Ipopt, Iterate, Program
from pandapower_cc.solvers.opf_program import OpfProgram
from pandapower_cc.solvers.penalised import Optimum, is_penalised
from pandapower_cc.solvers.tap_program import TapProgram

_CLOSE = 1e-2
"""In p.u.: a start counts as within its bounds, or as balanced, if it misses by less."""

_NEAR = 0.6
"""A quantity is near its bound if a change by this part of its size would break it."""

_LEAVE_OUT_FROM_BUSES = 200
"""A smaller grid keeps all its limits in the program."""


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
            found, iterations = self._first_success(ipopt, limits, program.iterate(start), to_try)
            optimum = Optimum(program, limits, found, None, program.cost_unit, program.point)
            return Solution(optimum.point, iterations)

        to_try = self._attempts(bounds, start)
        return self._checked(attempt, bounds, start)

    def solve_elastic(
        self, wanted: Bounds, hard: Bounds, slacks: Slacks, start: Point, *, origin: Origin
    ) -> Solution:
        """The point within `hard` that is cheapest once passing `wanted` is paid for."""

        def attempt(base: OpfProgram, _: Ipopt) -> Solution:
            nonlocal start, origin
            program = ElasticProgram(base, slacks)
            limits = program.bounds(wanted, hard)
            to_try = attempts.elastic(origin, self._is_large, self.options.tolerance)
            found, iterations = self._first_success(
                self._ipopt(program), limits, program.iterate(start, wanted), to_try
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
        to_try = attempts.wrapped(warm, is_penalised(start), self.options.tolerance)
        ipopt = self._ipopt(program)
        limits = program.bounds(bounds)
        found, iterations = self._first_success(ipopt, limits, program.iterate(start), to_try)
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
                self._ipopt(program), limits, program.iterate(start), to_try
            )
            own_parts.append(program.own_part(found))
            optimum = Optimum(
                program, limits, found, extension.n_slack, base.cost_unit, program.point
            )
            return Solution(
                optimum.point if extension.n_slack else program.point(found), iterations
            )

        if extension.n_slack:
            to_try = attempts.elastic("opf", False, self.options.tolerance)
        else:
            to_try = attempts.extended(self._opf.ties is not None)
        self._near[[] if extension.flows is None else extension.flows] = True
        return self._checked(attempt, bounds, start), own_parts[-1]

    def _attempts(self, bounds: Bounds, start: Point) -> Attempts:
        if not start.prices:
            return attempts.cold(self._is_large, self._built is None)
        if np.abs(self._opf.mismatch(start)).max() >= _CLOSE:
            return attempts.warm("other_demand", self._is_large)
        is_close = bounds.excess(self._opf.quantities(start)).max() < _CLOSE
        return attempts.warm("close" if is_close else "solved", self._is_large)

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
        to_try: Attempts,
    ) -> tuple[Iterate, int]:
        """Like `_first_of`. If controllers' kinks defeat it, it goes by way of blunter ones."""
        try:
            return self._first_of(ipopt, limits, start, to_try)
        except SolveFailed as failure:
            failure.raise_if_final()
            program = self._built and self._built[0]
            if not isinstance(program, ControlProgram):
                raise
        with program.blunted():
            nearby, spent = self._first_of(ipopt, limits, start, to_try[-1:])
        found, more = self._first_of(ipopt, limits, nearby, [to_try[-1] | attempts.SHARPENED])
        return found, spent + more

    def _first_of(
        self, ipopt: Ipopt, limits: tuple[Bounds, Bounds], start: Iterate, to_try: Attempts
    ) -> tuple[Iterate, int]:
        """The solution of the first options that succeed, and the iterations of all tried."""
        spent = 0
        for options in to_try:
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

    def _ipopt_options(self, special: Options) -> Options:
        user = self.options
        limit = {} if user.time_limit is None else {"max_wall_time": user.time_limit}
        if user.most_iterations:
            special = special | {
                "max_iter": min(special.get("max_iter", 300), user.most_iterations)
            }
        common = attempts.COMMON | ({} if self._opf.ties is None else attempts.OF_STATES)
        return {**common, **limit, "tol": user.tolerance, "print_level": user.log_level, **special}


def _program_of(opf: Opf) -> type[OpfProgram]:
    if opf.controls:
        return ControlProgram
    return OpfProgram if opf.taps is None else TapProgram
