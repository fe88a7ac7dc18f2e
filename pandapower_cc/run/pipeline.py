"""One run: check, convert, iterate, write."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import CCOPFNotConverged, Fault, InputWarning, ShortfallWarning
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.outcome import Outcome, Step
from pandapower_cc.method.saturated_forecast import with_saturated_units
from pandapower_cc.method.search import search
from pandapower_cc.model.problem import Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.net.controllers import controller_doubts
from pandapower_cc.net.network_doubts import network_doubts
from pandapower_cc.results.checksums import checksum_table
from pandapower_cc.results.guarantee_doubts import guarantee_doubts
from pandapower_cc.results.messages import failure_error, shortfall_message
from pandapower_cc.results.writing import clear_results, results, write_results
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.run.warm_starts import WarmStartCache, cache_of
from pandapower_cc.solvers.backends import choose_solver
from pandapower_cc.solvers.interface import SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver


def run(net: pandapowerNet, keywords: Mapping[str, Any], inside_loop: bool = False) -> None:
    started = perf_counter()
    case = read_case(net, keywords)
    ignored = [] if inside_loop else list(controller_doubts(net))
    new: dict[str, Any] = {}
    try:
        outcome, backend = solve_case(case, cache_of(net) if case.settings.warm_start else None)
        new = results(case, outcome, backend)
        shortfall = _shortfall(case, outcome, new["res_cc_risk"])
    except CCOPFNotConverged:
        clear_results(net)
        _tell_doubts(case, new, ignored)
        raise
    new["res_cc_checksums"] = checksum_table(case.network, new)
    new["res_cc_summary"]["seconds"] = perf_counter() - started
    write_results(net, new)
    _tell_doubts(case, new, ignored)
    if shortfall:
        warnings.warn(shortfall, ShortfallWarning, stacklevel=3)


def solve_case(case: Case, cache: WarmStartCache | None = None) -> tuple[Outcome, str]:
    """The outcome, and the backend that found it. Raises `CCOPFNotConverged`."""
    problem = case.problem
    while True:
        try:
            return _solve(problem, case.settings, cache or WarmStartCache())
        except NoDispatch as failure:
            opf = with_saturated_units(problem.opf, failure)
            if opf is None:
                raise failure_error(case, failure) from None
            problem = replace(problem, opf=opf)


def _solve(problem: Problem, settings: Settings, cache: WarmStartCache) -> tuple[Outcome, str]:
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


def _tell_doubts(case: Case, new: Mapping[str, Any], more: list[Fault]) -> None:
    if doubts := [*more, *network_doubts(case), *guarantee_doubts(case, new)]:
        warnings.warn(InputWarning(doubts), stacklevel=4)


def _shortfall(case: Case, outcome: Outcome, table: pd.DataFrame) -> str | None:
    if table["met"].all():
        return None
    message = shortfall_message(case, outcome.risk, table)
    if case.settings.on_shortfall == "raise":
        raise CCOPFNotConverged(message, table)
    return message
