"""The keywords `distribution` and `joint`, as the problem needs them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.copula import MAX_LOADINGS, kurtosis, with_shape
from pandapower_cc.model.distribution import Distribution, observations_needed
from pandapower_cc.model.forecast import SCORES, ForecastErrors
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.problem import Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.uncertainty import Uncertainty

_SCENARIOS = 20_000
"""The usual size of a Latin hypercube sample."""

_FEWEST_EVEN = 2**13
"""The least size of a sample of `normal_draws`."""

_EXCEEDANCES = 200
"""At least this many scenarios are to lie beyond a quantile."""

_USUAL_VALUES = 1e7
"""Scenarios times errors. A sample is larger only where `_EXCEEDANCES` needs it."""

_MOST_VALUES = 1e8
"""Scenarios times errors that count as fitting in memory."""


@dataclass(frozen=True, eq=False)
class Shape:
    """A SciPy distribution as it is stored with a result: standardised quantiles at `SCORES`."""

    name: str
    quantiles: Floats


def distribution_name(distribution: Any) -> str:
    if isinstance(distribution, str):
        return distribution
    if isinstance(distribution, Shape):
        return distribution.name
    family = getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__)
    arguments = [*map(str, getattr(distribution, "args", ()))]
    arguments += [f"{key}={value}" for key, value in getattr(distribution, "kwds", {}).items()]
    return f"{family}({', '.join(arguments)})"


def with_distribution(
    problem: Problem, uncertainty: Uncertainty, settings: Settings, faults: list[Fault]
) -> Problem:
    """`problem` with its distribution, its joint ε, and the scenarios that those need."""
    chosen = settings.distribution
    errors = problem.errors
    if settings.joint and isinstance(settings.epsilon, Mapping):
        faults.append(Fault("with joint=True it must be one number", column="epsilon"))
    joint = settings.epsilon_by_kind[0] if settings.joint else None
    epsilon = joint or float(problem.opf.limits.epsilon.min())
    name = chosen if isinstance(chosen, str) else "shaped"
    piecewise = bool(problem.farms) or bool(problem.opf.units.saturates.any())
    observations: float | None = None if uncertainty.history is None else len(uncertainty.history)
    count = _count(len(errors.mean), epsilon) if joint and name == "normal" else None
    draw = ForecastErrors.scenarios
    if name == "empirical":
        count = _history_length(uncertainty, epsilon, faults)
        errors = replace(errors, history=uncertainty.history)
    elif name == "shaped":
        count = _count(len(errors.mean), epsilon)
        errors = _with_shape(errors, chosen, faults)
        observations = _as_if_normal(observations, errors.shape)
    elif name == "normal" and piecewise and errors.size.any():
        name = "shaped"
        draw = ForecastErrors.normal_draws
        count = _even_count(problem, epsilon, joint is not None)
    if name == "shaped" and count is None:
        cause = "is too small to sample for this many errors"
        faults.append(Fault(cause, column="epsilon", value=epsilon))
    problem = replace(
        problem,
        errors=errors,
        distribution=Distribution(name, observations),
        joint=joint,
        epsilon_p=settings.epsilon_by_kind[KINDS.index("p")],
    )
    if faults or not count:
        return problem
    stretch = problem.distribution.stretch(epsilon)
    scenarios = draw(errors, np.random.default_rng([settings.seed, 1]), count)
    return replace(problem, scenarios=errors.stretched(scenarios, stretch), stretch=stretch)


def _with_shape(errors: ForecastErrors, distribution: Any, faults: list[Fault]) -> ForecastErrors:
    shape = _quantiles(distribution, faults)
    try:
        return errors if shape is None else with_shape(errors, shape)
    except MemoryError:
        cause = f"a SciPy shape takes at most {MAX_LOADINGS} errors with correlations of their own"
        faults.append(Fault(cause, column="distribution"))
        return errors


def _as_if_normal(observations: float | None, shape: Floats | None) -> float | None:
    """The normal observations that estimate a variance as well. Heavy tails make them fewer."""
    if observations is None or shape is None:
        return observations
    return max(observations * min(2 / (kurtosis(shape) - 1), 1.0), 2.0)


def _count(n_error: int, epsilon: float) -> int | None:
    """None if they would not fit in memory."""
    count = max(min(_SCENARIOS, _USUAL_VALUES / max(n_error, 1)), _EXCEEDANCES / epsilon)
    return int(count) if count * max(n_error, 100) <= _MOST_VALUES else None


def _even_count(problem: Problem, epsilon: float, joint: bool) -> int | None:
    """For `normal_draws`, which cover the tails so evenly that fewer do. None if they do not fit.

    Under a joint ε each binding limit uses up a scenario, and about one bus in seven has one.
    """
    most = _MOST_VALUES / max(len(problem.errors.mean), 100)
    if _EXCEEDANCES / epsilon > most:
        return None
    exceedances = max(4 * _EXCEEDANCES, problem.opf.grid.n_bus / 2) if joint else _EXCEEDANCES
    wanted = max(exceedances / epsilon, _FEWEST_EVEN)
    return int(min(2 ** np.ceil(np.log2(wanted)), most))


def _history_length(uncertainty: Uncertainty, epsilon: float, faults: list[Fault]) -> int:
    """The number of observations. Too few for a margin at `epsilon` are a fault."""
    count = 0 if uncertainty.history is None else len(uncertainty.history)
    least = int(np.ceil(1 / epsilon - 1 - 1e-9))
    if count < least:
        short = (
            f"needs {least} observations for a margin at epsilon={epsilon:g}, and "
            f"{observations_needed(epsilon)} to guarantee it, but the history has {count}"
        )
        problem = short if count else "needs an Uncertainty from samples or from a file of them"
        faults.append(Fault(problem, column="distribution", value="empirical"))
    return count


def _quantiles(distribution: Any, faults: list[Fault]) -> Floats | None:
    """Standardised, at `SCORES`. None, and a fault, if the distribution has none."""
    if isinstance(distribution, Shape):
        return distribution.quantiles
    try:
        with np.errstate(all="ignore"):
            quantiles = (distribution.ppf(ndtr(SCORES)) - distribution.mean()) / distribution.std()
        usable = np.isfinite(distribution.std()) and np.isfinite(quantiles).all()
    except (TypeError, ValueError):
        usable = False
    if usable:
        return quantiles
    faults.append(Fault("must be frozen, with a finite mean and variance", column="distribution"))
    return None
