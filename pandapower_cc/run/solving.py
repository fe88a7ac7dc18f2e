"""A case solved: its solvers, its progress bar, and the states that lie outside one OPF."""

from dataclasses import replace

import numpy as np

from pandapower_cc.errors import InputError
from pandapower_cc.margins.response import Response
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.method.outcome import Outcome, Step
from pandapower_cc.method.policies.whole_steps import StepSearch
from pandapower_cc.method.rest import exact_rest, rest_point
from pandapower_cc.method.saturated_forecast import with_saturated_units
from pandapower_cc.method.search import search
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Opf, Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.model.taps import Taps
from pandapower_cc.net.case import Case
from pandapower_cc.net.controls import controller_fault
from pandapower_cc.net.taps import free_taps, has_free_taps, idle_tap_faults, read_taps, tap_ranges
from pandapower_cc.results.messages import failure_error
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.run.warm_starts import WarmStartCache
from pandapower_cc.sensitivity.feedback import Feedback
from pandapower_cc.solvers.backends import choose_solver
from pandapower_cc.solvers.interface import SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver

_LEAST_AUTHORITY = 1e-7
"""The p.u. by which one step of a regulator must raise its voltage."""


def solve_case(case: Case, cache: WarmStartCache | None = None) -> tuple[Case, Outcome, str]:
    """The case at the chosen taps, its outcome, and the backend. Raises `CCOPFNotConverged`."""
    cache = cache or WarmStartCache()
    try:
        _refuse_idle_regulators(case.problem.opf)
        if has_free_taps(case.network.tables):
            case, outcome = _with_taps(case, cache)
            backend = IpoptSolver.name
        else:
            outcome, backend = _saturating(case.problem, case.settings, cache)
        return *_at_rest(case, outcome), backend
    except NoDispatch as failure:
        raise failure_error(case, failure) from None


def _refuse_idle_regulators(opf: Opf) -> None:
    """In pandapower, these would run to the end of their range for nothing."""
    if opf.controls is None or not len(regulators := opf.controls.regulators):
        return
    linear = Feedback(opf, next(starts(opf)), np.zeros(len(opf.controls.inverters)))
    idle = linear.authority.diagonal() < _LEAST_AUTHORITY
    problem = (
        "its steps move the voltage that it watches the wrong way, or not at all: check its side, "
        "and tap_changer_type, tap_side and tap_step_percent"
    )
    if idle.any():
        raise InputError([controller_fault(regulators, idle[regulators.group], problem)])


def _at_rest(case: Case, outcome: Outcome) -> tuple[Case, Outcome]:
    """The case at the positions where its controllers stop, and the outcome with that state."""
    problem = outcome.risk.problem
    if problem.opf.controls is None:
        return case, outcome
    point = rest_point(outcome.risk)
    while True:
        positions = point.positions
        assert positions is not None
        case = case.at(positions)
        opf = replace(problem.opf, grid=case.problem.opf.grid, taps=case.problem.opf.taps)
        point = exact_rest(opf, point)
        if np.array_equal(positions, np.asarray(point.positions)):
            return case, replace(outcome, rest=Response(replace(problem, opf=opf), point))


def _with_taps(case: Case, cache: WarmStartCache) -> tuple[Case, Outcome]:
    """The case at the best whole steps that the search finds, and its outcome."""
    problem = case.problem
    tables = case.network.tables
    taps = read_taps(case.network) if problem.opf.taps is None else problem.opf.taps
    lowest, highest = np.where(free_taps(tables), tap_ranges(tables), taps.position)
    taps = replace(taps, lowest=lowest, highest=highest)
    if faults := list(idle_tap_faults(case.network, taps)):
        raise InputError(faults)
    cases: dict[tuple[float, ...], Case] = {}
    plain = {"nonlinear_samples": 0, "method": "fixed_point", "rescale_threshold": None}
    # The problem holds the factors by capacity, from which optimal ones would start.
    quick = replace(case.settings, participation="capacity", **plain)  # type: ignore[arg-type]

    def run(positions: Floats) -> Outcome:
        moved = cases[tuple(positions)] = case.at(positions)
        return _saturating(moved.problem, case.settings, cache)[0]

    def relax(ranges: Taps) -> Outcome:
        relaxed = replace(problem, opf=replace(problem.opf, taps=ranges))
        return _saturating(relaxed, quick, WarmStartCache())[0]

    positions, outcome = StepSearch(taps, run, relax).best()
    return cases[tuple(positions)], outcome


def _saturating(problem: Problem, settings: Settings, cache: WarmStartCache) -> tuple[Outcome, str]:
    """Again after each conflict that units resolve by saturating at the forecast."""
    while True:
        try:
            return _solve(problem, settings, cache)
        except NoDispatch as failure:
            opf = with_saturated_units(problem.opf, failure)
            if opf is None:
                raise
            problem = replace(problem, opf=opf)


def _solve(problem: Problem, settings: Settings, cache: WarmStartCache) -> tuple[Outcome, str]:
    """One `search`, and its backend. It starts from `cache` if that fits, and updates it."""
    opf = problem.opf
    if cache.warm_start and cache.warm_start.fits(opf):
        opf.grid.symbolic.update(cache.warm_start.opf.grid.symbolic)
    else:
        cache.warm_start = cache.solver = None
    with progress_bar("runcc_opf", settings.progress, unit=" IPOPT steps") as bar:

        def report(step: Step) -> None:
            bar.set_postfix(cost=f"{step.cost:.8g}", refresh=False)

        options = replace(solver_options(settings), heartbeat=bar.update)
        in_process = cache.solver = IpoptSolver(opf, options, cache.solver)
        solver = choose_solver(settings, opf, in_process)
        outcome = search(problem, settings, solver, in_process, report, cache.warm_start)
    cache.warm_start = outcome.warm_start
    return outcome, solver.name


def solver_options(settings: Settings) -> SolverOptions:
    return SolverOptions(
        settings.solver_tolerance, settings.solver_time_limit, settings.solver_log_level
    )
