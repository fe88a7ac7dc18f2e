"""`validate`: what a dispatch really risks, by nonlinear power flows under drawn errors."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError, UnknownKeyword
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.sampling import Tally, simulate
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.settings import is_number, is_whole
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.net.taps import stored_positions
from pandapower_cc.net.uncertainty import Uncertainty, labelled_values
from pandapower_cc.net.uncertainty.columns import injection_matrix, inverter_matrix, unit_matrix
from pandapower_cc.net.uncertainty.farms import farm_faults, read_farms, uncertain_sgens
from pandapower_cc.net.uncertainty.labels import resolve
from pandapower_cc.results.dispatch import read_dispatch, with_run_factors, with_set_points_of_runpp
from pandapower_cc.results.dispatched import with_frozen_controllers
from pandapower_cc.results.risk_table import limit_table
from pandapower_cc.results.solved import has_taps_of_run
from pandapower_cc.results.stored import run_keywords
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.study.binomial import clopper_pearson
from pandapower_cc.study.prediction import predicted_risk

MAX_SAMPLES = 10**8

_BROKEN_BEYOND = 1e-5
"""In p.u. A limit that errors do not move is listed if the dispatch passes it by more."""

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
    """

    limits: pd.DataFrame
    any_rate: float
    any_rate_interval: tuple[float, float]
    diverged: int
    samples: int
    confidence: float

    def __repr__(self) -> str:
        low, high = self.any_rate_interval
        return (
            f"{self.samples} draws, {self.diverged} diverged. Some limit breaks in {self.any_rate:.2%} "
            f"({low:.2%} to {high:.2%}).\n{self.limits.head().to_string(float_format='{:.4g}'.format)}"
        )


def validate(
    net: pandapowerNet,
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
    net : pandapowerNet
    samples : int, DataFrame or Uncertainty
        A number of draws, or held-out errors: a column per label and a row per draw.
    seed : int
    confidence : float
        Of the intervals.
    **settings
        In place of the run's: `epsilon`, `std_percent`, `correlation`, `uncertainty`,
        `distribution`, `participation`, `curtailment`, `enforce_q_lims`, `run_control`,
        `opf_flow_lim`, and `nonlinear_samples`, which is behind `predicted`. Also `progress`.
    """
    _check(samples, seed, confidence, settings)
    if not settings.get("run_control", True) and has_taps_of_run(net):
        net = with_frozen_controllers(net)
    case = read_case(net, {"seed": seed} | run_keywords(net, settings), whole_steps=False)
    if has_taps_of_run(net):
        case = case.at(stored_positions(case.network.tables, net))
    problem = case.problem if "participation" in settings else with_run_factors(net, case)
    risk = Risk(with_set_points_of_runpp(net, problem), read_dispatch(net, case))
    if isinstance(samples, Integral):
        tally = _tally(case, risk, risk, int(samples), seed)
    else:
        tally = _tally(case, risk, *_held_out(case, risk, samples), seed)
    predicted = predicted_risk(net, case, risk, overrides=settings.keys())
    return _validation(case, risk, tally, predicted, confidence)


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


def _held_out(case: Case, risk: Risk, samples: Any) -> tuple[Risk, Floats]:
    """The dispatch with the sources of `samples`, and their values."""
    if isinstance(samples, Uncertainty):
        samples = pd.DataFrame(samples.history, columns=list(samples.labels))
    labels, values = labelled_values(samples, None, "samples")
    faults = [] if len(values) else [Fault("holds no observations", column="samples")]
    sources = resolve(case.network.tables, labels, "samples", faults)
    if faults:
        raise InputError(faults)
    errors = replace(
        risk.problem.errors,
        injection=injection_matrix(case.network, sources),
        of_units=unit_matrix(case.network, case.blocks, sources),
        of_inverters=inverter_matrix(case.network, case.blocks, sources),
    )
    sgen_errors = uncertain_sgens(case.network, sources, np.ones(len(labels), bool))
    if faults := list(farm_faults(case.blocks["sgen"].table, sgen_errors, case.settings)):
        raise InputError(faults)
    farms = read_farms(case.blocks["sgen"], sgen_errors, case.settings, case.network.grid.base_mva)
    return Risk(replace(risk.problem, errors=errors, farms=farms), risk.point), values


def _tally(case: Case, risk: Risk, replay: Risk, draws: int | Floats, seed: int) -> Tally:
    """Counts violations of the limits of `risk`, in power flows with the errors of `replay`."""
    tally = Tally(risk, _watched_rows(case, risk))
    count = draws if isinstance(draws, int) else len(draws)
    with progress_bar("validate", case.settings.progress, total=count, unit=" draws") as bar:
        for beyond, converged in simulate(replay, tally.rows, draws, seed):
            tally.add(beyond, converged)
            bar.update(len(converged))
    return tally


def _validation(
    case: Case, risk: Risk, tally: Tally, predicted: Floats, confidence: float
) -> Validation:
    """`predicted` has an entry for each `limit_id`."""
    limits = tally.limits
    rows = tally.first_rows
    count = tally.draws
    broken = tally.broken + tally.diverged
    table = limit_table(case, rows, {}, risk)
    table["rate"] = broken / count
    table["rate_low"], table["rate_high"] = clopper_pearson(broken, count, confidence)
    table["predicted"] = predicted[limits.limit_id[rows]]
    table["epsilon"] = limits.epsilon[rows]
    table["mean_violation"] = tally.total_excess / np.maximum(tally.broken, 1)
    table["max_violation"] = np.where(tally.broken > 0, tally.worst_excess, 0.0)
    outwards = (limits.side * np.sign(limits.scale))[rows]
    worst = np.where(np.isfinite(tally.worst_excess), tally.worst_excess, np.nan)
    table["worst_value"] = table["bound"] + outwards * worst
    table = table.sort_values(["rate", "predicted"], ascending=False, ignore_index=True)
    any_broken = tally.any_broken + tally.diverged
    low, high = clopper_pearson(np.array(any_broken), count, confidence)
    interval = (float(low), float(high))
    return Validation(table, any_broken / count, interval, tally.diverged, count, confidence)


def _watched_rows(case: Case, risk: Risk) -> Ints:
    """By `limit_id`: the limits that errors move, and any other that the dispatch itself breaks."""
    limits = risk.limits
    columns = case.limit_labels["limit"]
    is_limit = columns.str.startswith(("min_", "max_")).to_numpy()[limits.limit_id]
    moved = limits.random | risk.problem.opf.is_side  # held-out errors can be any unit's own
    rows = np.flatnonzero(moved | (is_limit & (risk.headroom < -_BROKEN_BEYOND)))
    return rows[np.argsort(limits.limit_id[rows], kind="stable")]
