"""One dispatch under drawn errors: read back from its net, replayed, and counted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.sampling import Tally, simulate
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.net.outages import Outages
from pandapower_cc.net.taps import stored_positions
from pandapower_cc.net.uncertainty import Uncertainty, labelled_values
from pandapower_cc.net.uncertainty.columns import injection_matrix, inverter_matrix, unit_matrix
from pandapower_cc.net.uncertainty.farms import farm_faults, read_farms, uncertain_sgens
from pandapower_cc.net.uncertainty.labels import resolve
from pandapower_cc.results.dispatch import read_dispatch, with_run_factors, with_set_points_of_runpp
from pandapower_cc.results.dispatched import with_frozen_controllers
from pandapower_cc.results.risk_table import limit_table
from pandapower_cc.results.solved import has_taps_of_run
from pandapower_cc.results.stored import outage_keywords, run_keywords
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.study.validation.binomial import clopper_pearson

_BROKEN_BEYOND = 1e-5
"""In p.u. A limit that errors do not move is listed if the dispatch passes it by more."""


@dataclass(frozen=True, eq=False)
class Draws:
    given: int | Floats
    """A number of fresh draws, or the errors themselves."""
    seed: int
    confidence: float

    def __len__(self) -> int:
        return self.given if isinstance(self.given, int) else len(self.given)


def dispatch_of(
    net: pandapowerNet, seed: int, settings: dict[str, Any], base_mva: float | None = None
) -> tuple[pandapowerNet, Case, Risk]:
    """The net as it is replayed, its case, and the dispatch in its result tables."""
    if not settings.get("run_control", True) and has_taps_of_run(net):
        net = with_frozen_controllers(net)
    keywords = {"seed": seed} | outage_keywords(net, settings) | run_keywords(net, settings)
    case = read_case(net, keywords, whole_steps=False, base_mva=base_mva)
    if has_taps_of_run(net):
        case = case.at(stored_positions(case.network.tables, net))
    problem = case.problem if "participation" in settings else with_run_factors(net, case)
    risk = Risk(with_set_points_of_runpp(net, problem), read_dispatch(net, case))
    return net, case, risk


def held_out(case: Case, risk: Risk, samples: Any) -> tuple[Risk, Outages | None, Any]:
    """The dispatch and the outages with the sources of `samples`, and their values."""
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
    outages = case.outages and case.outages.with_sources(case.network, sources)
    return Risk(replace(risk.problem, errors=errors, farms=farms), risk.point), outages, values


def tallied(case: Case, risk: Risk, replay: Risk, draws: Draws) -> Tally:
    """Counts violations of the limits of `risk`, in power flows with the errors of `replay`."""
    tally = Tally(risk.limits, risk.noise, watched_rows(case, risk))
    with progress_bar("validate", case.settings.progress, total=len(draws), unit=" draws") as bar:
        for beyond, converged in simulate(replay, tally.rows, draws.given, draws.seed):
            tally.add(beyond, converged)
            bar.update(len(converged))
    return tally


def rate_table(
    case: Case, risk: Risk, tally: Tally, predicted: Floats, confidence: float
) -> pd.DataFrame:
    """`predicted` has an entry for each `limit_id`."""
    rows = tally.first_rows
    table = limit_table(case, rows, {}, risk)
    return with_rates(table, tally, predicted[tally.limits.limit_id[rows]], confidence)


def with_rates(
    table: pd.DataFrame, tally: Tally, predicted: Floats, confidence: float
) -> pd.DataFrame:
    """`table` and `predicted` have a row for each limit of the tally."""
    limits = tally.limits
    rows = tally.first_rows
    broken = tally.broken + tally.diverged
    low, high = clopper_pearson(broken, tally.draws, confidence)
    outwards = (limits.side * np.sign(limits.scale))[rows]
    worst = np.where(np.isfinite(tally.worst_excess), tally.worst_excess, np.nan)
    return table.assign(
        rate=broken / tally.draws,
        rate_low=low,
        rate_high=high,
        predicted=predicted,
        epsilon=limits.epsilon[rows],
        mean_violation=tally.total_excess / np.maximum(tally.broken, 1),
        max_violation=np.where(tally.broken > 0, tally.worst_excess, 0.0),
        worst_value=table["bound"] + outwards * worst,
    )


def watched_rows(case: Case, risk: Risk) -> Ints:
    """By `limit_id`: the limits that errors move, and any other that the dispatch itself breaks."""
    limits = risk.limits
    columns = case.limit_labels["limit"]
    is_limit = columns.str.startswith(("min_", "max_")).to_numpy()[limits.limit_id]
    moved = limits.random | risk.problem.opf.is_side  # held-out errors can be any unit's own
    rows = np.flatnonzero(moved | (is_limit & (risk.headroom < -_BROKEN_BEYOND)))
    return rows[np.argsort(limits.limit_id[rows], kind="stable")]
