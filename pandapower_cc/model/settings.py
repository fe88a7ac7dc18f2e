"""The keywords of `runcc_opf`, checked."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault, UnknownKeyword
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.pandapower_keywords import PANDAPOWER_KEYWORDS, translated

DEFAULT_EPSILON = 0.05

BOUNDS = ("unimodal", "any")
"""The distributions that are known only by their moments."""
NO_SHAPE = "whose bound holds only for a response that is linear in the errors"

_CLOSE = 0.8
"""How alike two words are if one is a slip of the other: a letter in five may differ."""

_Check = tuple[Callable[[Any], bool], str]


def is_number(value: Any) -> bool:
    return type(value) is not bool and isinstance(value, Real) and math.isfinite(value)


def is_whole(value: Any, least: int, most: float = np.inf) -> bool:
    return is_number(value) and isinstance(value, Integral) and least <= int(value) <= most


def _one_of(*choices: str) -> _Check:
    wanted = "must be one of " + ", ".join(map(repr, choices))
    return lambda value: isinstance(value, str) and value in choices, wanted


def _or_none(check: _Check) -> _Check:
    return lambda value: value is None or check[0](value), check[1]


def _by_kind(check: _Check) -> _Check:
    def holds(value: Any) -> bool:
        if isinstance(value, Mapping):
            return all(kind in KINDS and check[0](each) for kind, each in value.items())
        return check[0](value)

    return holds, f"{check[1]}, or a dict of such over {', '.join(KINDS)}"


def _whole(least: int, most: float = np.inf) -> _Check:
    span = f"of at least {least}" if np.isinf(most) else f"from {least} to {most}"
    return lambda value: is_whole(value, least, most), f"must be a whole number {span}"


_POSITIVE: _Check = (lambda value: is_number(value) and value > 0, "must be a number above 0")
_NOT_NEGATIVE: _Check = (lambda value: is_number(value) and value >= 0, "must be a number >= 0")
_EPSILON: _Check = (
    lambda value: is_number(value) and 0 < value <= 0.5,
    "must be a violation probability in (0, 0.5]",
)
_CORRELATION: _Check = (
    lambda value: -1 <= value <= 1 if is_number(value) else isinstance(value, pd.DataFrame),
    "must be a number from -1 to 1, or a labelled DataFrame",
)
_NAMED = _one_of("normal", "unimodal", "any", "empirical")
_DISTRIBUTION: _Check = (
    lambda value: _NAMED[0](value) or hasattr(value, "ppf") or hasattr(value, "quantiles"),
    _NAMED[1] + ", or a frozen SciPy distribution",
)
_CASES: _Check = (
    lambda value: isinstance(value, Mapping) or _one_of("branches", "all")[0](value),
    'must be "branches", "all", or a dict like {"line": {"index": [0, 1]}}',
)
_FLAG: _Check = (lambda value: isinstance(value, bool | np.bool_), "must be True or False")


def _keyword(default: Any, check: _Check | None = None) -> Any:
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True, eq=False)
class Settings:
    """See `runcc_opf` for what each one means."""

    epsilon: float | Mapping[str, float] = _keyword(DEFAULT_EPSILON, _by_kind(_EPSILON))
    std_percent: float | None = _keyword(None, _or_none(_NOT_NEGATIVE))
    correlation: Any = _keyword(0, _CORRELATION)
    uncertainty: Any = _keyword(None)
    distribution: Any = _keyword("normal", _DISTRIBUTION)
    joint: bool = _keyword(False, _FLAG)
    participation: str = _keyword("slack_weight", _one_of("slack_weight", "capacity", "optimal"))
    curtailment: str = _keyword("set_point", _one_of("set_point", "cap"))
    enforce_q_lims: bool = _keyword(False, _FLAG)
    run_control: bool = _keyword(False, _FLAG)
    nminus1_cases: Any = _keyword(None, _or_none(_CASES))
    epsilon_nminus1: float | Mapping[str, float] | None = _keyword(
        None, _or_none(_by_kind(_EPSILON))
    )
    opf_flow_lim: str = _keyword("I", _one_of("I", "S"))
    method: str = _keyword("fixed_point", _one_of("fixed_point", "direct"))
    backend: str = _keyword("auto", _one_of("auto", "ipopt", "pandamodels"))
    on_shortfall: str = _keyword("warn", _one_of("warn", "raise"))
    max_iteration: int = _keyword(50, _whole(1))
    tolerance: float | Mapping[str, float] | None = _keyword(None, _or_none(_by_kind(_POSITIVE)))
    acceleration: bool = _keyword(True, _FLAG)
    nonlinear_samples: int | None = _keyword(None, _or_none(_whole(0, 10**6)))
    seed: int = _keyword(0, _whole(0))
    gamma_g: float = _keyword(1.0, _NOT_NEGATIVE)
    rescale_threshold: float | None = _keyword(None, _or_none(_POSITIVE))
    k_x: float | None = _keyword(None, _or_none(_POSITIVE))
    warm_start: bool | None = _keyword(None, _or_none(_FLAG))
    solver_tolerance: float = _keyword(1e-8, _POSITIVE)
    solver_time_limit: float | None = _keyword(None, _or_none(_POSITIVE))
    solver_log_level: int = _keyword(0, _whole(0, 12))
    progress: bool | None = _keyword(None, _or_none(_FLAG))

    @classmethod
    def checked(
        cls,
        keywords: Mapping[str, Any],
        faults: list[Fault],
        options: Mapping[str, Any] | None = None,
    ) -> "Settings":
        """Bad values go to `faults` and fall back to their default, so that checks can go on.

        `options` is the `user_pf_options` of the net, if there is one.
        """
        checks = {each.name: each.metadata["check"] for each in fields(cls)}
        refuse_unknown(list(keywords), [*checks, *PANDAPOWER_KEYWORDS])
        keywords = translated(keywords, options)
        good = dict(keywords)
        for name, value in keywords.items():
            check = checks[name]
            if check is not None and not check[0](value):
                faults.append(
                    Fault(check[1], column=name, value=str(None) if value is None else value)
                )
                del good[name]
        settings = cls(**good)
        faults.extend(settings._combination_faults())
        return settings

    def derivative_faults(self, user: str) -> Iterator[Fault]:
        """The keywords under which a margin is no smooth function of the point."""
        sampled = not isinstance(self.distribution, str) or self.distribution == "empirical"
        given = {
            "distribution": sampled,
            "joint": self.joint,
            "participation": self.participation == "optimal",
            "curtailment": self.curtailment == "cap",
            "enforce_q_lims": self.enforce_q_lims,
            "run_control": self.run_control,
            "nminus1_cases": self.nminus1_cases is not None,
        }
        problem = f"this value cannot be combined with {user}, which differentiates the margins"
        return (Fault(problem, column=name) for name in given if given[name])

    def _combination_faults(self) -> Iterator[Fault]:
        if self.method == "direct":
            yield from self.derivative_faults('method="direct"')
        if self.rescale_threshold is not None:
            yield from self.derivative_faults("rescale_threshold")
        if isinstance(self.distribution, str) and self.distribution in BOUNDS:
            piecewise = {
                "curtailment": self.curtailment == "cap",
                "enforce_q_lims": self.enforce_q_lims,
                "run_control": self.run_control,
            }
            problem = (
                f'this value cannot be combined with distribution="{self.distribution}", {NO_SHAPE}'
            )
            yield from (Fault(problem, column=name) for name in piecewise if piecewise[name])
        if self.epsilon_nminus1 is not None and self.nminus1_cases is None:
            yield Fault("needs nminus1_cases", column="epsilon_nminus1")
        if self.backend == "pandamodels" and self.needs_in_process:
            problem = f'PowerModels cannot serve {self.needs_in_process}: pass backend="ipopt"'
            yield Fault(problem, column="backend", value=self.backend)

    @property
    def needs_in_process(self) -> str | None:
        """The keyword, if any, that needs multipliers or a program of its own."""
        if self.method == "direct":
            return 'method="direct"'
        if self.curtailment == "cap":
            return 'curtailment="cap"'
        if self.run_control:
            return "run_control=True"
        if self.nminus1_cases is not None:
            return "nminus1_cases"
        return None if self.rescale_threshold is None else "rescale_threshold"

    @property
    def epsilon_by_kind(self) -> list[float]:
        return _each_kind(self.epsilon, DEFAULT_EPSILON)

    @property
    def after_outage(self) -> "Settings":
        """With `epsilon_nminus1` as ε. The kinds that a dict leaves out keep their `epsilon`."""
        given = self.epsilon_nminus1
        if isinstance(given, Mapping):
            given = dict(zip(KINDS, self.epsilon_by_kind, strict=True)) | dict(given)
        return self if given is None else replace(self, epsilon=given)

    @property
    def tolerance_by_kind(self) -> list[float]:
        """In the units of the result tables; NaN where the relative rule applies."""
        return _each_kind({} if self.tolerance is None else self.tolerance, np.nan)


def refuse_unknown(given: list[str], known: list[str]) -> None:
    faults = []
    for keyword in (name for name in given if name not in known):
        close = get_close_matches(keyword.lower(), known, 1, _CLOSE)
        hints = [f"; did you mean {name}?" for name in close]
        faults.append(Fault("".join(["unknown keyword", *hints]), column=keyword))
    if faults:
        raise UnknownKeyword(faults)


def _each_kind(value: float | Mapping[str, float], default: float) -> list[float]:
    if isinstance(value, Mapping):
        return [float(value.get(kind, default)) for kind in KINDS]
    return [float(value)] * len(KINDS)
