"""Algorithm 1: solve the OPF, recompute the margins λ, and stop when they stand still."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.acceleration import Acceleration
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.tightened_opf import TightenedOpf
from pandapower_cc.method.warm_start import WarmStart
from pandapower_cc.model.arrays import Floats, Mask, max_by
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.problem import Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.sensitivity.jacobian import SingularJacobian
from pandapower_cc.solvers.interface import Solution

_STILL_WITHIN = 0.002
"""By default a margin stands still once it moves by less than this many standard deviations."""


@dataclass(frozen=True, eq=False)
class Step:
    """One OPF solve."""

    cost: float
    change: Floats
    """The largest change of λ by kind, in the units of the result tables."""
    solver_iterations: int | None
    seconds: float
    update: str
    """The stage of `Acceleration` that gave this solve its margins."""


@dataclass(frozen=True, eq=False)
class Outcome:
    risk: Risk
    margins: Floats
    """λ at the final point, as far as that point keeps it."""
    steps: list[Step]
    warm_start: WarmStart
    """What Algorithm 1 found before anything was built on it, for the next similar problem."""
    kkt_residual: float = np.nan
    sigma_scale: float = 1.0
    """The factor on Σ with which the margins were computed."""


def iterate(
    problem: Problem,
    opf_solver: TightenedOpf,
    settings: Settings,
    report: Callable[[Step], None],
    check: Callable[[Risk], Risk],
    last: Outcome | None = None,
) -> Outcome:
    """Run Algorithm 1 from λ = 0, or on from the `last` outcome of a similar problem. Raises `NoDispatch`."""
    opf, limits, update = problem.opf, problem.opf.limits, Acceleration(settings.acceleration)
    risk = Risk(problem, last.risk.point, last.margins) if last else None
    margins = wanted_margins(risk, settings) if risk else np.zeros(len(limits))
    steps, first = [*last.steps] if last else [], None
    for _ in range(settings.max_iteration):
        started = perf_counter()
        solution = opf_solver.solve(margins, risk)
        risk = _checked(Risk(problem, solution.point, margins), check, settings)
        problem = risk.problem
        target = update.target(margins, wanted_margins(risk, settings))
        first, change = first or (risk.point, target), np.abs(target - margins)
        steps.append(_step(risk, change, solution, perf_counter() - started, update.stage))
        report(steps[-1])
        moving, unit = moving_rows(risk, margins, target, settings), risk.tolerance(1.0)
        if not moving.any():
            kept = np.minimum(target, limits.limit_headroom(risk.quantities).clip(0.0))
            found = WarmStart(opf, first[0], risk.point, target - first[1])
            return Outcome(risk, kept, steps, last.warm_start if last else found)
        margins = update.step(margins, target, moving, unit)
        if opf_solver.warm_start and len(steps) == 1:
            margins = opf_solver.warm_start.margins(margins)
        margins = uncrossed(opf, margins)
    rows = np.flatnonzero(moving)
    raise NoDispatch(
        f"these margins still move after max_iteration={settings.max_iteration} OPF solves",
        rows[np.argsort(-(change / unit)[rows])],
        {"change": change},
    )


def _checked(risk: Risk, check: Callable[[Risk], Risk], settings: Settings) -> Risk:
    """The deterministic point is checked only if it may be the last: others lie nearer the end."""
    if np.any(risk.applied):
        wanted_margins(risk, settings)
        return check(risk)
    none = np.zeros(len(risk.limits))
    moving = moving_rows(risk, none, wanted_margins(risk, settings), settings)
    return risk if moving.any() else check(risk)


def _step(risk: Risk, change: Floats, solution: Solution, seconds: float, update: str) -> Step:
    limits, cost = risk.limits, risk.problem.opf.costs.total(risk.point.powers)
    by_kind = max_by(limits.kind, change * np.abs(limits.scale), len(KINDS)).clip(0.0)
    return Step(cost, by_kind, solution.iterations, seconds, update)


def wanted_margins(risk: Risk, settings: Settings) -> Floats:
    """Line 4 of Algorithm 1."""
    try:
        margins = risk.margins
    except SingularJacobian:
        raise NoDispatch(
            "the power flow Jacobian is singular at the dispatch: the grid is at voltage collapse"
        ) from None
    return uncrossed(risk.problem.opf, margins * risk.limits.factors(settings.gamma_g))


def moving_rows(risk: Risk, margins: Floats, wanted: Floats, settings: Settings) -> Mask:
    """The rows that fail the stop rule, line 5 of Algorithm 1.

    A given tolerance applies to every margin of its kind, as in the paper. Without one, a row
    counts only if its headroom lies between the old margin and the new. Any other row is slack
    under both or given up under both, so a further solve would return the same point.
    """
    change, still = np.abs(wanted - margins), risk.tolerance(_STILL_WITHIN)
    tolerance = np.array(settings.tolerance_by_kind)[risk.limits.kind] / np.abs(risk.limits.scale)
    between = np.abs(risk.headroom - (wanted + margins) / 2) <= change / 2 + still
    return np.where(np.isnan(tolerance), between & (change > still), change > tolerance)
