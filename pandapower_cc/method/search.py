"""A whole run: Algorithm 1, and whatever the settings build on it."""

from collections.abc import Callable
from dataclasses import replace

from pandapower_cc.margins.ac.check import NonlinearCheck
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.analysis.bound import a_priori_bound
from pandapower_cc.method.direct import solve_directly
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.fixed_point import iterate
from pandapower_cc.method.iteration import Iteration
from pandapower_cc.method.opf_step.tightened_opf import OpfStep, TightenedOpf
from pandapower_cc.method.outcome import Outcome, Step
from pandapower_cc.method.policies.caps import CappedOpf
from pandapower_cc.method.policies.participation import optimise_factors
from pandapower_cc.method.policies.q_reserve import with_reserve_if_needed
from pandapower_cc.method.prices import priced
from pandapower_cc.method.warm_start import WarmStart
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
    warm_start: WarmStart | None = None,
) -> Outcome:
    """The outcome's steps are those that led to its dispatch. Raises `NoDispatch`."""
    check = NonlinearCheck(settings.nonlinear_samples, settings.seed)

    def solve(changed: Problem, last: Outcome | None) -> Outcome:
        """Algorithm 1 on a variant of the problem, going on from `last` if there is one."""
        guess = None if last else warm_start
        opf = TightenedOpf(problem.opf, solver, in_process, guess)
        step = _with_caps(opf, changed, settings, in_process)
        return iterate(step, Iteration(changed, settings, report, check, last, guess))

    if settings.rescale_threshold is None:
        outcome = with_reserve_if_needed(problem, lambda each: solve(each, None))
    else:
        outcome = _rescaled(problem, settings.rescale_threshold, settings.k_x, solve)
    if settings.method == "direct":
        outcome = solve_directly(outcome, settings.gamma_g, in_process, check)
    try:
        if settings.participation == "optimal" and _is_uncertain(outcome):
            outcome = optimise_factors(outcome, solve, in_process)
    except SolveFailed as failure:
        raise NoDispatch(f"the search for balancing factors failed ({failure.status})") from None
    if outcome.sigma_scale != 1:  # the risk is always that of the user's own errors
        outcome = replace(outcome, risk=check(Risk(problem, outcome.risk.point)))
    return priced(outcome, in_process)


def go_on(
    problem: Problem,
    settings: Settings,
    solver: IpoptSolver,
    report: Callable[[Step], None],
    last: Outcome,
) -> Outcome:
    """Algorithm 1 alone, from the point of `last`. Raises `NoDispatch`."""
    check = NonlinearCheck(settings.nonlinear_samples, settings.seed)
    step = _with_caps(TightenedOpf(problem.opf, solver, solver), problem, settings, solver)
    return priced(iterate(step, Iteration(problem, settings, report, check, last)), solver)


def _is_uncertain(outcome: Outcome) -> bool:
    """Whether there is anything to balance. With ε = 0.5 the run is the deterministic OPF."""
    problem = outcome.risk.problem
    return bool(problem.errors.size.any()) and min(problem.epsilon_p, *outcome.risk.epsilon) < 0.5


def _with_caps(
    opf: TightenedOpf, problem: Problem, settings: Settings, solver: IpoptSolver
) -> OpfStep:
    return CappedOpf(opf, solver, settings.gamma_g) if problem.has_caps else opf


def _rescaled(
    problem: Problem,
    threshold: float,
    k_x: float | None,
    solve: Callable[[Problem, Outcome | None], Outcome],
) -> Outcome:
    """Section III-F: if the bound B exceeds the threshold, the margins are those of Σ / B."""
    first = solve(problem.with_scaled_errors(0.0), None)
    bound = a_priori_bound(Risk(problem, first.risk.point), k_x).bound
    scale = 1 / bound if bound > max(threshold, 1.0) else 1.0
    return replace(solve(problem.with_scaled_errors(scale), first), sigma_scale=scale)
