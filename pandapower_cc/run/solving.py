"""Cases solved: one, or the time steps of a schedule. Lists have an entry per step.

Each layer calls the next: taps, storages' directions, outages, saturation, Algorithm 1.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pandapower_cc.errors import InputError
from pandapower_cc.method.directions import one_way
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.intact import Intact, by_step
from pandapower_cc.method.outages.security import Progress, SecuritySearch
from pandapower_cc.method.outcome import Outcome, Step, is_better
from pandapower_cc.method.policies.whole_steps import StepSearch
from pandapower_cc.method.saturated_forecast import with_saturated_units
from pandapower_cc.method.search import search
from pandapower_cc.method.timeline import Timeline
from pandapower_cc.model.arrays import Floats, joined
from pandapower_cc.model.problem import Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.model.taps import Taps
from pandapower_cc.net.case import Case
from pandapower_cc.net.outages import Outages
from pandapower_cc.net.taps import free_taps, has_free_taps, idle_tap_faults, read_taps, tap_ranges
from pandapower_cc.results.messages import failure_error
from pandapower_cc.run.controllers import at_rest, refuse_idle_regulators
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.run.warm_starts import WarmStartCache
from pandapower_cc.solvers.backends import choose_solver
from pandapower_cc.solvers.interface import SolveFailed, SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver


def solve_case(case: Case, cache: WarmStartCache | None = None) -> tuple[Case, Outcome, str]:
    """The case at the chosen taps, its outcome, and the backend. Raises `CCOPFNotConverged`."""
    cache = cache or WarmStartCache()
    try:
        ((case, outcome),) = solve_steps([case], None, cache)
    except NoDispatch as failure:
        raise failure_error(case, failure) from None
    return case, outcome, cache.backend


def solve_steps(
    cases: list[Case], timeline: Timeline | None, cache: WarmStartCache
) -> list[tuple[Case, Outcome]]:
    """Each case at its chosen taps, with its outcome. Raises `NoDispatch`."""
    for case in cases:
        refuse_idle_regulators(case.problem.opf)
    if any(has_free_taps(case.network.tables) for case in cases):
        cases, outcomes = _with_taps(cases, timeline, cache)
    else:
        outcomes = _one_way(cases, timeline, cache)
    solved: list[tuple[Case, Outcome]] = []
    try:
        solved.extend(map(at_rest, cases, outcomes))
    except NoDispatch as failure:
        failure.step = len(solved)
        raise
    return solved


def _with_taps(
    cases: list[Case], timeline: Timeline | None, cache: WarmStartCache
) -> tuple[list[Case], list[Outcome]]:
    """The cases at the best whole steps that the search finds, and their outcomes."""
    taps = list(map(_free_taps, cases))
    stops = np.cumsum([len(each) for each in taps])[:-1]
    tried: dict[tuple[float, ...], list[Case]] = {}
    plain = {"nonlinear_samples": 0, "method": "fixed_point", "rescale_threshold": None}
    # The problem holds the factors by capacity, from which optimal ones would start.
    quick = replace(cases[0].settings, participation="capacity", **plain)  # type: ignore[arg-type]

    def run(positions: Floats) -> list[Outcome]:
        moved = tried[tuple(positions)] = list(map(Case.at, cases, np.split(positions, stops)))
        return _one_way(moved, timeline, cache)

    def relax(ranges: Taps) -> list[Outcome]:
        ends = (np.split(end, stops) for end in (ranges.lowest, ranges.highest))
        relaxed = list(map(_with_ranges, cases, taps, *ends))
        return _saturating(relaxed, timeline, quick, WarmStartCache())

    curves = {name: getattr(taps[0], name) for name in ("y_self", "y_mutual", "shunt")}
    positions, outcomes = StepSearch(joined(taps, {}, **curves), run, relax).best()
    return tried[tuple(positions)], outcomes


def _free_taps(case: Case) -> Taps:
    """With the range that the OPF may choose from."""
    tables = case.network.tables
    taps = read_taps(case.network) if case.problem.opf.taps is None else case.problem.opf.taps
    lowest, highest = np.where(free_taps(tables), tap_ranges(tables), taps.position)
    taps = replace(taps, lowest=lowest, highest=highest)
    if faults := list(idle_tap_faults(case.network, taps)):
        raise InputError(faults)
    return taps


def _with_ranges(case: Case, taps: Taps, lowest: Floats, highest: Floats) -> Problem:
    opf = replace(case.problem.opf, taps=replace(taps, lowest=lowest, highest=highest))
    return replace(case.problem, opf=opf)


def _one_way(cases: list[Case], timeline: Timeline | None, cache: WarmStartCache) -> list[Outcome]:
    if timeline is None:
        return _secured(cases, None, cache)
    return one_way(timeline, lambda each: _secured(cases, each, WarmStartCache()))


def _secured(cases: list[Case], timeline: Timeline | None, cache: WarmStartCache) -> list[Outcome]:
    """The intact grid's outcomes, and from there those that its outages need."""
    settings = cases[0].settings
    problems = [case.problem for case in cases]
    outcomes = _saturating(problems, timeline, settings, cache)
    outages = [case.outages for case in cases if case.outages]
    if not outages:
        return outcomes
    best = _after_outages(outcomes, outages, timeline, settings, cache)
    if settings.participation == "optimal":  # those factors knew nothing of the outages
        plain = replace(settings, participation="capacity")
        intact = _saturating(problems, timeline, plain, WarmStartCache())
        other = _after_outages(intact, outages, timeline, plain, cache)
        best = other if is_better(other, best) else best
    return best


def _after_outages(
    intact: list[Outcome],
    outages: list[Outages],
    timeline: Timeline | None,
    settings: Settings,
    cache: WarmStartCache,
) -> list[Outcome]:
    labels = list(outages[0].labels.itertuples(index=False, name=None))
    likely = [number for number, label in enumerate(labels) if label in cache.binding]
    cases = [each.cases for each in outages]
    with progress_bar("runcc_opf", settings.progress, unit=" outages") as bar:
        progress = Progress(partial(_show_cost, bar), bar.update)
        options = replace(solver_options(settings), heartbeat=partial(bar.update, 0))
        try:
            outcomes = SecuritySearch(intact, cases, timeline, settings, options, progress).run(
                likely
            )
        except SolveFailed as failure:
            raise NoDispatch(f"the OPF with outages failed ({failure.status})") from None
    assert outcomes[0].security is not None
    cache.binding = {labels[number] for number in outcomes[0].security.binding}
    return outcomes


def _show_cost(bar: Any, step: Step) -> None:
    bar.set_postfix(cost=f"{step.cost:.8g}", refresh=False)


def _saturating(
    problems: list[Problem], timeline: Timeline | None, settings: Settings, cache: WarmStartCache
) -> list[Outcome]:
    """Again after each conflict that units resolve by saturating at the forecast."""
    while True:
        try:
            if timeline is None:
                return [_solve(problems[0], settings, cache)]
            intact = Intact.unsolved(problems, timeline)
            return by_step(_solve(intact.stacked(intact.coupling()), settings, cache))
        except NoDispatch as failure:
            saturated = with_saturated_units(problems, failure)
            if saturated is None:
                raise
            problems = saturated


def _solve(problem: Problem, settings: Settings, cache: WarmStartCache) -> Outcome:
    """One `search`. It starts from `cache` if that fits, and updates it."""
    opf = problem.opf
    if cache.warm_start and cache.warm_start.fits(opf):
        opf.grid.symbolic.update(cache.warm_start.opf.grid.symbolic)
    else:
        cache.warm_start = cache.solver = None
    with progress_bar("runcc_opf", settings.progress, unit=" IPOPT steps") as bar:
        report = partial(_show_cost, bar)
        options = replace(solver_options(settings), heartbeat=bar.update)
        in_process = cache.solver = IpoptSolver(opf, options, cache.solver)
        solver = choose_solver(settings, opf, in_process)
        outcome = search(problem, settings, solver, in_process, report, cache.warm_start)
    cache.warm_start = outcome.warm_start
    cache.backend = solver.name
    return outcome


def solver_options(settings: Settings) -> SolverOptions:
    return SolverOptions(
        settings.solver_tolerance, settings.solver_time_limit, settings.solver_log_level
    )
