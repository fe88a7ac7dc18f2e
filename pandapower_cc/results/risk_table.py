"""Rows of the limits under the user's names: the risk table, and who is to blame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.margins.response import Response
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.prices import row_prices
from pandapower_cc.model.arrays import Floats, Ints, Mask, max_by, sum_by
from pandapower_cc.model.limits import Limits
from pandapower_cc.net.case import Case
from pandapower_cc.results.capability import shown_bounds, shown_margins, shown_values

_FREE = 1e-7
"""Of the top price."""

_BINDS, _ON_BOUND = 0.5, 1e-4
"""In standard deviations, and p.u. on top. Further from its margin, a price is the solver's noise."""


def risk_table(case: Case, outcome: Outcome) -> pd.DataFrame:
    """One row per chance-constrained limit, riskiest first. A branch shows its riskier end."""
    risk, limits = outcome.risk, outcome.risk.limits
    unit = np.abs(limits.scale)
    probability = risk.probability
    # Far from its bound a probability underflows, so the distance breaks ties.
    distance = risk.headroom / np.maximum(risk.std, 1e-12)
    rows = worst_rows(limits, np.lexsort((distance, -probability)), limits.random)
    value = outcome.shown.quantities[limits.quantity]
    value = np.where(limits.is_flow, limits.max_per_limit(value), value)
    met = max_by(limits.limit_id, (~risk.met).astype(float), limits.n_limit)[limits.limit_id] == 0
    columns = {
        "value": shown_values(case, outcome.shown, value * limits.scale),
        "std": risk.std * unit,
        "margin": shown_margins(outcome.shown, outcome.margins_at_rest) * unit,
        "epsilon": risk.epsilon,
        "probability": storable(probability),
        "met": met,
        "shortfall": np.where(met, 0.0, (risk.margins - outcome.margins) * unit),
        "price": limit_prices(risk),
    }
    return limit_table(case, rows, columns, outcome.shown)


def limit_prices(risk: Risk) -> Floats:
    """For each row, what easing its whole limit by one of the user's units would save."""
    limits = risk.limits
    prices = row_prices(risk)
    noise = _FREE * risk.problem.opf.costs.top_price(risk.point.powers)
    prices = prices * (prices > noise) / np.abs(limits.scale)
    binds = risk.headroom - risk.margins < risk.tolerance(_BINDS) + _ON_BOUND
    return sum_by(limits.limit_id, prices * binds, limits.n_limit)[limits.limit_id]


def storable(probability: Floats | float) -> Floats:
    """`pp.from_json` fails on a subnormal number, which a limit 38 deviations away would give."""
    return np.where(probability < 1e-300, 0.0, probability)


def blame_table(case: Case, rows: Ints, amounts: Mapping[str, Floats]) -> pd.DataFrame:
    """The limits of `rows` in that order, with their elements' names."""
    limits = case.problem.opf.limits
    rows = worst_rows(limits, rows, np.ones(len(limits), bool))
    table = limit_table(
        case, rows, {name: each * np.abs(limits.scale) for name, each in amounts.items()}
    )
    table.insert(2, "name", element_names(case.frames, table))
    return table


def worst_rows(limits: Limits, order: Ints, keep: Mask) -> Ints:
    """The first row of each limit in `order`."""
    order = order[keep[order]]
    return order[np.sort(np.unique(limits.limit_id[order], return_index=True)[1])]


def limit_table(
    case: Case, rows: Ints, columns: Mapping[str, Any], at: Response | None = None
) -> pd.DataFrame:
    """The labels and bounds of `rows`, beside their entries of `columns`."""
    limits = case.problem.opf.limits
    limit_id = limits.limit_id[rows]
    labels = {
        name: case.limit_labels[name].to_numpy()[limit_id] for name in ("et", "element", "limit")
    }
    values = {name: column[rows] for name, column in columns.items()}
    return pd.DataFrame({**labels, "bound": shown_bounds(case, at)[rows], **values})


def element_names(frames: Mapping[str, Any], table: pd.DataFrame) -> list[str]:
    """The `name` of each row's element, or an empty string. `frames` may be a net."""
    rows = zip(table["et"], table["element"], strict=True)
    names = (frames[et].get("name", {}).get(element) for et, element in rows)
    return ["" if pd.isna(name) is True else str(name) for name in names]


def when(row: Mapping[str, Any]) -> str:
    """How a message's line on a schedule's row begins."""
    return f"time step {row['time_step']}: " if "time_step" in row else ""
