"""Whether units that may saturate are dispatched up to their Q limits, or keep a reserve.

Without a reserve the OPF is cheapest, but the margins of voltages grow, and it cannot see that a
reserve would shrink them. So where they do not fit, the run tries again with one.
"""

from collections.abc import Callable
from contextlib import suppress

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.outcome import Outcome, is_better
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.problem import Problem

_WIDE = 0.5
"""Margins that take this part of a voltage band are likely to cost more than a reserve."""


def with_reserve_if_needed(problem: Problem, solve: Callable[[Problem], Outcome]) -> Outcome:
    """The safer of both outcomes, or the cheaper of two safe ones. Raises `NoDispatch`."""
    if not problem.opf.units.saturates.any():
        return solve(problem)
    reserved = problem.with_q_reserve()
    try:
        outcome = solve(problem)
    except NoDispatch as failure:
        if "excess" in failure.amounts:  # limits conflict at the forecast
            raise
        return solve(reserved)
    if _strains_voltages(outcome):
        with suppress(NoDispatch):
            other = solve(reserved)
            return other if is_better([other], [outcome]) else outcome
    return outcome


def _strains_voltages(outcome: Outcome) -> bool:
    """Whether some voltage limit lacks its margin, or needs a wide one."""
    risk = outcome.risk
    band = risk.problem.opf.own_bounds.width[risk.limits.quantity]
    strained = ~risk.met | (risk.margins > _WIDE * band)
    return bool((strained & risk.tightened & (risk.limits.kind == KINDS.index("vm"))).any())
