"""IPOPT's options for each kind of solve, as lists to try in turn."""

from collections.abc import Sequence
from typing import Any, Literal

Options = dict[str, Any]
Attempts = Sequence[Options]

Start = Literal["close", "solved", "other_demand"]
"""A solution nearly within the bounds, any solution, or one of another time step."""

Origin = Literal["elastic", "opf", "guess"]
"""What a start solves: an elastic problem with nearly the same bounds, some other OPF, or nothing."""

LARGE = 500
"""Buses. A smaller grid gains nothing by `_HASTY`."""

COMMON = {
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

OF_STATES = {"mumps_pivot_order": 2}
"""Approximate minimum fill. It halves the work where ties join the states' graphs."""

_HASTY = {"mumps_scaling": 0, "fast_step_computation": "yes", "constr_mult_init_max": 0.0}
"""On a large grid every solve is first tried with these, which save a third of each step's time."""

_LOQO = {"mu_strategy": "adaptive", "mu_oracle": "loqo", "max_iter": 70}
"""From a mere guess on a large grid, this barrier takes the fewest steps."""

_SCALED = {"nlp_scaling_method": "gradient-based"}
"""IPOPT then settles the penalties first, in far fewer iterations."""

_STATIONARY = {"dual_inf_tol": 1e-4}
"""IPOPT's `tol` is relative to the multipliers, even those of penalties that nothing pays."""

_ELASTIC_SLACKENING = 100.0
"""Penalties make the multipliers so large that rounding keeps the usual tolerance out of reach."""


def _warm(barrier: float, push: float, max_iter: int) -> Options:
    """`push` is how far the start is moved off its bounds."""
    return {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        "max_iter": max_iter,
        "warm_start_bound_push": push,
        "warm_start_slack_bound_push": push,
        "warm_start_mult_bound_push": push,
    }


_CHANGING_SIDES = _warm(1e-5, 1e-4, 40) | {"mu_strategy": "adaptive"}
"""Where it is unknown how many limits will change sides."""

SHARPENED = _warm(1e-5, 1e-6, 100)
"""From the solution with blunted kinks."""


def cold(large: bool, first: bool) -> Attempts:
    """A large grid's `first` gives up early, because the search for a conflict follows.

    Its later ones are the last resort. A congested grid can take several hundred steps.
    """
    if not large:
        return [{}]
    return [_LOQO | _HASTY | {"max_resto_iter": 2}] if first else [{"max_iter": 1000}]


def warm(start: Start, hasty: bool) -> Attempts:
    """On an infeasible problem a warm start wanders instead of saying so, hence few iterations."""
    careful = {
        "close": [_warm(1e-7, 1e-9, 15), _warm(1e-5, 1e-6, 30)],
        "solved": [_warm(1e-5, 1e-6, 30)],
        "other_demand": [_CHANGING_SIDES],
    }[start]
    return [careful[0] | _HASTY, careful[-1]] if hasty else careful


def elastic(origin: Origin, hasty: bool, tolerance: float) -> Attempts:
    """For a program with penalised slacks."""
    nearby = _warm(1e-6, 1e-10, 30)
    from_any_solution: Attempts = [
        _warm(1e-3, 1e-3, 300) | _SCALED,
        _warm(0.1, 1e-3, 300) | _SCALED | {"compl_inf_tol": 1e-3},
        _warm(0.1, 1e-3, 300),
        {},
    ]
    if hasty:
        # Where the penalties are mild, the attempt from an OPF takes a third of the steps.
        first = {"elastic": nearby, "opf": _warm(1e-4, 1e-3, 45), "guess": _LOQO}[origin]
        ahead = [first | _HASTY]
    else:
        ahead = [nearby] if origin == "elastic" else []
    rest = [{}] if origin == "guess" else from_any_solution
    return [_penalised(tolerance) | each for each in (*ahead, *rest)]


def extended(of_states: bool) -> Attempts:
    """For a step of a policy's variables. Among many states, limits keep changing sides."""
    longer: Options = {"max_iter": 120} if of_states else {}
    return [_CHANGING_SIDES | longer, {"max_iter": 80, **longer}]


def wrapped(trusted: bool, penalised: bool, tolerance: float) -> Attempts:
    """For a program around the OPF's, from a start whose multipliers may be `trusted`."""
    attempts = [_warm(1e-5, 1e-6, 200), {}] if trusted else [_penalised(tolerance)]
    if penalised:
        return [each | _penalised(tolerance) | _STATIONARY for each in attempts]
    return attempts


def _penalised(tolerance: float) -> Options:
    # Scaling the objective by its gradient would drown the cost in the penalties.
    # Where an attempt does scale it, the barrier must still fall until it resolves the cost.
    eased = tolerance * _ELASTIC_SLACKENING
    return {"tol": eased, "compl_inf_tol": eased, "nlp_scaling_method": "none"}
