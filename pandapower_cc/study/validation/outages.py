"""The part of `validate` that replays the dispatch after each outage."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.margins.response import Response
from pandapower_cc.margins.sampling import Tally, simulate
from pandapower_cc.method.outages.state import settled_after
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.outage import Aftermath, aftermath
from pandapower_cc.net.case import Case
from pandapower_cc.net.outages import Outages
from pandapower_cc.results.nminus1 import (
    limit_labels,
    load_at_buses,
    stored_moves,
    with_outage_labels,
    with_riskiest_limits,
)
from pandapower_cc.results.solved import has_taps_of_run
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.sensitivity.jacobian import SingularJacobian
from pandapower_cc.study.validation.binomial import clopper_pearson
from pandapower_cc.study.validation.replay import Draws

_ROUNDING = 2e-6
"""In p.u.: by how much a power flow may pass a limit that the OPF has kept."""


def outage_rates(
    net: pandapowerNet, case: Case, outages: Outages, intact: Response, draws: Draws
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Validation.nminus1` and `Validation.limits_nminus1`. Every outage gets the same draws."""
    load = load_at_buses(case, net.res_load)
    count = len(outages.labels)
    lost = np.zeros(count)
    diverged = np.full(count, len(draws))
    some = np.zeros(count)
    broken = [_broken(outages, np.zeros(0, np.int64), np.zeros(0), np.zeros(0), 0)]
    for number, after, tally in _tallies(net, case, outages, intact, draws):
        lost[number] = load[after.dead].sum()
        if tally is not None:
            diverged[number] = tally.diverged
            some[number] = tally.any_broken
            hit = tally.broken > 0
            rate = (tally.broken[hit] + tally.diverged) / len(draws)
            rows = after.rows[tally.first_rows[hit]]
            broken.append(_broken(outages, rows, rate, tally.worst_excess[hit], number))
    limits = pd.concat(broken).sort_values("rate", ascending=False, kind="stable")
    table = outages.labels.assign(lost_load_mw=lost, diverged=diverged)
    table["any_rate"] = (some + diverged) / len(draws)
    table = with_riskiest_limits(table, limits, "rate", diverged < len(draws))
    table["rate"] = np.maximum(table["rate"], diverged / len(draws))
    hits = (table["rate"] * len(draws)).round().to_numpy()
    table["rate_low"], table["rate_high"] = clopper_pearson(hits, len(draws), draws.confidence)
    return table, with_outage_labels(outages, limits)


def _tallies(
    net: pandapowerNet, case: Case, outages: Outages, intact: Response, draws: Draws
) -> Iterator[tuple[int, Aftermath, Tally | None]]:
    """Of the outages after which some unit balances. None if the forecast has no power flow."""
    moves = stored_moves(net, case) if has_taps_of_run(net) else {}
    none = np.zeros(len(intact.point.p))
    problem = replace(intact.problem, opf=intact.problem.opf.at(intact.point.positions))
    labels = outages.labels.itertuples(index=False, name=None)
    total = len(outages.labels)
    with progress_bar("validate", case.settings.progress, total=total, unit=" outages") as bar:
        for number, label in enumerate(labels):
            if after := aftermath(problem, outages.cases, outages.cases.outages[number]):
                own = moves.get(label, none)
                state, point = settled_after(after, problem.opf, intact.point, own, stepping=True)
                yield number, after, _tally(Response(state, point), draws) if point else None
            bar.update()


def _tally(response: Response, draws: Draws) -> Tally | None:
    limits = response.limits
    rows = np.flatnonzero(limits.kind != KINDS.index("va"))
    tally = Tally(limits, response.noise, rows[np.argsort(limits.limit_id[rows], kind="stable")])
    try:
        for beyond, converged in simulate(response, tally.rows, draws.given, draws.seed):
            tally.add(beyond - _ROUNDING, converged)
    except SingularJacobian:
        return None
    return tally


def _broken(
    outages: Outages, rows: Ints, rate: Floats, excess: Floats, number: int
) -> pd.DataFrame:
    epsilon = outages.cases.after.opf.limits.epsilon[rows]
    columns = {"rate": rate, "epsilon": epsilon, "max_violation": excess, "outage": number}
    return limit_labels(outages, rows).assign(**columns)
