"""`validate`: what a dispatch really risks, by nonlinear power flows under drawn errors."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError, UnknownKeyword
from pandapower_cc.margins.risk import Risk as Risk
from pandapower_cc.margins.sampling import Tally as Tally
from pandapower_cc.margins.sampling import simulate as simulate
from pandapower_cc.model.arrays import Floats as Floats
from pandapower_cc.model.arrays import Ints as Ints
from pandapower_cc.model.settings import is_number, is_whole
from pandapower_cc.net.case import Case as Case
from pandapower_cc.net.case import read_case as read_case
from pandapower_cc.net.outages import Outages as Outages
from pandapower_cc.net.taps import stored_positions as stored_positions
from pandapower_cc.net.uncertainty import Uncertainty
from pandapower_cc.net.uncertainty import labelled_values as labelled_values
from pandapower_cc.net.uncertainty.columns import injection_matrix as injection_matrix
from pandapower_cc.net.uncertainty.columns import inverter_matrix as inverter_matrix
from pandapower_cc.net.uncertainty.columns import unit_matrix as unit_matrix
from pandapower_cc.net.uncertainty.farms import farm_faults as farm_faults
from pandapower_cc.net.uncertainty.farms import read_farms as read_farms
from pandapower_cc.net.uncertainty.farms import uncertain_sgens as uncertain_sgens
from pandapower_cc.net.uncertainty.labels import resolve as resolve
from pandapower_cc.results.dispatch import read_dispatch as read_dispatch
from pandapower_cc.results.dispatch import with_run_factors as with_run_factors
from pandapower_cc.results.dispatch import with_set_points_of_runpp as with_set_points_of_runpp
from pandapower_cc.results.dispatched import with_frozen_controllers as with_frozen_controllers
from pandapower_cc.results.risk_table import limit_table as limit_table
from pandapower_cc.results.schedule import Schedule
from pandapower_cc.results.solved import has_taps_of_run as has_taps_of_run
from pandapower_cc.results.stored import outage_keywords as outage_keywords
from pandapower_cc.results.stored import run_keywords as run_keywords
from pandapower_cc.run.progress import progress_bar as progress_bar
from pandapower_cc.study.validation.binomial import clopper_pearson
from pandapower_cc.study.validation.days import Days
from pandapower_cc.study.validation.outages import outage_rates
from pandapower_cc.study.validation.prediction import predicted_risk
from pandapower_cc.study.validation.replay import Draws, dispatch_of, held_out, rate_table, tallied

MAX_SAMPLES = 10**8

_SETTINGS = (
    "epsilon",
    "std_percent",
    "correlation",
    "uncertainty",
    "distribution",
    "participation",
    "curtailment",
    "enforce_q_lims",
    "run_control",
    "nminus1_cases",
    "epsilon_nminus1",
    "opf_flow_lim",
    "nonlinear_samples",
    "progress",
)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `validate`. A draw whose power flow diverged counts as breaking every limit.

    Attributes
    ----------
    limits : DataFrame
        One row per limit, the most often broken first: `et`, `element`, `limit`, `bound`, `rate`
        with its interval `rate_low` and `rate_high`, the `predicted` rate, `epsilon`, the
        `mean_violation` and `max_violation` in the limit's unit, and the `worst_value` seen.
    any_rate : float
        The share of draws that broke some limit.
    any_rate_interval : tuple of float
    diverged : int
        The number of draws with no power flow.
    samples : int
    confidence : float
        Of the Clopper-Pearson intervals.
    nminus1 : DataFrame or None
        One row per outage: `et`, `element`, `lost_load_mw`, `diverged`, `any_rate`, and its most
        often broken limit as `rate`, `rate_low`, `rate_high`, `limit_et`, `limit_element`, `limit`.
    limits_nminus1 : DataFrame or None
        One row per outage and limit that broke in some draw.
    """

    limits: pd.DataFrame
    any_rate: float
    any_rate_interval: tuple[float, float]
    diverged: int
    samples: int
    confidence: float
    nminus1: pd.DataFrame | None = None
    limits_nminus1: pd.DataFrame | None = None

    def __repr__(self) -> str:
        low, high = self.any_rate_interval
        return (
            f"{self.samples} draws, {self.diverged} diverged. Some limit breaks in {self.any_rate:.2%} "
            f"({low:.2%} to {high:.2%}).\n{self.limits.head().to_string(float_format='{:.4g}'.format)}"
        )


def validate(
    net: pandapowerNet | Schedule,
    samples: Any = 10_000,
    seed: int = 0,
    *,
    confidence: float = 0.95,
    **settings: Any,
) -> Validation:
    """Replay the dispatch in the net's result tables under forecast errors. The net is not changed.

    The dispatch may be that of `runcc_opf`, `runopp` or `runpp`. Errors, distribution, balancing
    and flow limit are those of the last `runcc_opf` on this net, or else the defaults.

    Parameters
    ----------
    net : pandapowerNet or Schedule
        Of a schedule, each draw is a whole day. The tables then have a `time_step`.
    samples : int, DataFrame or Uncertainty
        A number of draws, or held-out errors: a column per label and a row per draw.
    seed : int
    confidence : float
        Of the intervals.
    **settings
        In place of the run's: `epsilon`, `std_percent`, `correlation`, `uncertainty`,
        `distribution`, `participation`, `curtailment`, `enforce_q_lims`, `run_control`,
        `nminus1_cases`, `epsilon_nminus1`, `opf_flow_lim`, and `nonlinear_samples`, which is behind
        `predicted`. Also `progress`. Each outage takes about as long as the intact grid.
    """
    _check(samples, seed, confidence, settings)
    if isinstance(net, Schedule):
        return _of_schedule(net, samples, seed, confidence, settings)
    net, case, risk = dispatch_of(net, seed, settings)
    if isinstance(samples, Integral):
        replay, outages, values = risk, case.outages, int(samples)
    else:
        replay, outages, values = held_out(case, risk, samples)
    draws = Draws(values, seed, confidence)
    predicted = predicted_risk(net, case, risk, overrides=settings.keys())
    tally = tallied(case, risk, replay, draws)
    limits = rate_table(case, risk, tally, predicted, confidence)
    result = _validation(limits, tally.any_broken + tally.diverged, tally.diverged, draws)
    if outages is None:
        return result
    by_outage, by_limit = outage_rates(net, case, outages, replay, draws)
    return replace(result, nminus1=by_outage, limits_nminus1=by_limit)


def _of_schedule(
    schedule: Schedule, samples: Any, seed: int, confidence: float, settings: dict[str, Any]
) -> Validation:
    if not isinstance(samples, Integral):
        raise InputError("samples: a schedule takes a number of drawn days, not held-out errors")
    draws = Draws(int(samples), seed, confidence)
    days = Days(schedule, draws, settings)
    days.replay()
    limits = pd.concat([each for each in days.limits if len(each)] or days.limits[:1])
    result = _validation(limits, int(days.broken.sum()), int(days.diverged.sum()), draws)
    if not days.outages:
        return result
    by_outage, by_limit = (
        pd.concat(each, ignore_index=True) for each in zip(*days.outages, strict=True)
    )
    return replace(result, nminus1=by_outage, limits_nminus1=by_limit)


def require_validation(given: object) -> None:
    if not isinstance(given, Validation):
        raise InputError(f"validation: must be the result of validate, not {type(given).__name__}")


def _check(samples: Any, seed: Any, confidence: Any, settings: dict[str, Any]) -> None:
    if unknown := [name for name in settings if name not in _SETTINGS]:
        raise UnknownKeyword(
            Fault("validate takes no such keyword", column=name) for name in unknown
        )
    faults = []
    is_held_out = isinstance(samples, pd.DataFrame | Uncertainty)
    if not is_held_out and not is_whole(samples, 1, MAX_SAMPLES):
        problem = f"must be a whole number from 1 to {MAX_SAMPLES:g}, or a DataFrame of errors"
        faults.append(Fault(problem, column="samples"))
    if not is_whole(seed, 0):
        faults.append(Fault("must be a whole number of at least 0", column="seed", value=seed))
    if not (is_number(confidence) and 0 < confidence < 1):
        faults.append(Fault("must lie between 0 and 1", column="confidence", value=confidence))
    if settings.get("participation") == "optimal":
        faults.append(
            Fault("only a run can choose factors", column="participation", value="optimal")
        )
    if faults:
        raise InputError(faults)


def _validation(limits: pd.DataFrame, broken: int, diverged: int, draws: Draws) -> Validation:
    """`broken` counts the draws that break some limit or have no power flow."""
    limits = limits.sort_values(["rate", "predicted"], ascending=False, ignore_index=True)
    low, high = clopper_pearson(np.array(broken), len(draws), draws.confidence)
    interval = (float(low), float(high))
    return Validation(limits, broken / len(draws), interval, diverged, len(draws), draws.confidence)
