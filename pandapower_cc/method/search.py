"""A whole run: Algorithm 1, inside the searches for balancing factors and corrections."""

from collections.abc import Callable

from pandapower_cc.method.correction import corrected
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.fixed_point import Outcome, Step, iterate
from pandapower_cc.method.participation import optimise_factors
from pandapower_cc.method.tightening import Tightener
from pandapower_cc.model.problem import Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.solvers.interface import SolveFailed, Solver
from pandapower_cc.solvers.ipopt import IpoptSolver


def search(
    problem: Problem,
    settings: Settings,
    solver: Solver,
    in_process: IpoptSolver,
    report: Callable[[Step], None],
) -> Outcome:
    """The outcome's steps are those that led to its dispatch. Raises `NoDispatch`."""

    def solve(changed: Problem, last: Outcome | None) -> Outcome:
        return iterate(changed, Tightener(problem.opf, solver, in_process), settings, report, last)

    outcome = solve(problem, None)
    try:
        if settings.participation == "optimal" and len(outcome.steps) > 1:
            outcome = optimise_factors(outcome, solve, in_process)
    except SolveFailed as failure:
        raise NoDispatch(f"the search for balancing factors failed ({failure.status})") from None
    if settings.nonlinear_samples:
        outcome = corrected(outcome, solve, int(settings.nonlinear_samples), settings.seed)
    return outcome
