"""The limits that tie time steps, under the user's names."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pandapower_cc.errors import CCOPFNotConverged
from pandapower_cc.margins.states import CouplingRisk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.timeline import ENERGY, FINAL, RAMP, Timeline
from pandapower_cc.model.arrays import Floats
from pandapower_cc.net.case import Case
from pandapower_cc.net.time_steps import ramp_labels
from pandapower_cc.results.messages import blame_error
from pandapower_cc.results.risk_table import blame_table, element_names, storable

RAMP_LIMIT = "max_ramp_mw_per_h"
_ON_BOUND = 1e-4
"""In p.u. Further from its margin, a row has the price of another on the same bound."""

_LABELS = ["step", "et", "element", "limit"]


def time_labels(
    timeline: Timeline, frames: Mapping[str, pd.DataFrame], base: float
) -> pd.DataFrame:
    """For each of the timeline's rows: `_LABELS`, `bound`, and `unit`, the user's per p.u."""
    rows = timeline.rows
    is_ramp = rows.what == RAMP
    storages = pd.DataFrame({"et": "storage", "element": frames["storage"].index})
    elements = pd.concat([storages, ramp_labels(frames)], ignore_index=True)
    table = elements.iloc[rows.entry + len(storages) * is_ramp].reset_index(drop=True)
    names = [RAMP_LIMIT, "final_soc_percent", "max_e_mwh"]
    limit = np.select([is_ramp, rows.what == FINAL, rows.side > 0], names, "min_e_mwh")
    unit = np.where(is_ramp, rows.side * base / timeline.hours, base)
    final = rows.what == FINAL
    unit[final] = 100 / np.maximum(timeline.steps[-1].stores.highest[rows.entry[final]], 1e-30)
    labels = table.assign(step=rows.step, limit=limit.astype(object)).astype({"element": int})
    return labels[_LABELS].assign(bound=rows.bound * unit, unit=unit)


def time_risk(
    timeline: Timeline, labels: pd.DataFrame, risk: CouplingRisk, prices: Floats | None
) -> pd.DataFrame:
    """Like `res_cc_risk`, with `step`. Each of a ramp's two ways is a limit; the riskier shows."""
    rows = timeline.rows
    own = slice(len(labels))
    size = labels["unit"].abs()
    headroom, margins, met = risk.headroom[own], risk.margins[own], risk.met[own]
    binds = headroom - margins < 0.5 * risk.std[own] + _ON_BOUND
    table = labels.drop(columns="unit").assign(
        value=(rows.bound - rows.side * headroom) * labels["unit"],
        std=risk.std[own] * size,
        margin=np.minimum(margins, headroom.clip(0.0)) * size,
        epsilon=rows.epsilon,
        probability=storable(risk.probability[own]),
        met=met,
        shortfall=np.where(met, 0.0, margins - headroom) * size,
        price=np.nan if prices is None else prices[own] * binds / size,
    )
    order = np.lexsort((headroom, -table["probability"], met))
    listed = ((rows.what == ENERGY) | (rows.what == RAMP) | ~met)[order]
    return table.iloc[order[listed]].drop_duplicates(_LABELS)


def schedule_error(
    cases: list[Case], labels: pd.DataFrame, times: pd.Index, failure: NoDispatch
) -> CCOPFNotConverged:
    """`labels` are those of the timeline, and `times` the steps' own."""
    if failure.step is not None:
        cases, times = [cases[failure.step]], times[[failure.step]]
    if failure.rows is None:
        span = f"step {times[0]}" if len(times) == 1 else f"steps {times[0]} to {times[-1]}"
        return CCOPFNotConverged(f"at time {span}: {failure}")
    first = np.cumsum([0, *(len(case.problem.opf.limits) for case in cases)])
    steps = np.searchsorted(first, failure.rows, "right") - 1
    tables = []
    for step in pd.unique(steps):
        rows = failure.rows[steps == step] - first[step]
        amounts = {name: each[first[step] :] for name, each in failure.amounts.items()}
        if step < len(cases):
            count = first[step + 1] - first[step]
            own = {name: each[:count] for name, each in amounts.items()}
            tables.append(blame_table(cases[step], rows, own).assign(step=step))
        else:
            tables.append(_blamed(cases[0], labels, rows[rows < len(labels)], amounts))
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "time_step", times[table.pop("step")])
    if "excess" in table:
        table = table.sort_values("excess", key=lambda each: each == 0, kind="stable")
    return blame_error(cases[0], failure, table.reset_index(drop=True))


def _blamed(
    case: Case, labels: pd.DataFrame, rows: Floats, amounts: Mapping[str, Floats]
) -> pd.DataFrame:
    table = labels.iloc[rows]
    columns = {name: each[rows] * table["unit"].abs() for name, each in amounts.items()}
    return table.drop(columns="unit").assign(name=element_names(case.frames, table), **columns)
