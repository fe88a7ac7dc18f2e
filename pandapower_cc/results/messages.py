"""What a user is told when a run falls short or fails."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import CCOPFNotConverged
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.net.case import Case
from pandapower_cc.net.units import can_saturate
from pandapower_cc.results.nminus1 import insecure_message
from pandapower_cc.results.risk_table import blame_table, element_names, when

_MOST_LISTED = 5

_NOTABLE_WIDENING = 1.05
"""A short history is named as a cause if it widens the margins by more than this factor."""

_REMEDIES = {
    "p_mw": "share the balancing among more units (participation='capacity' or 'optimal')",
    "mvar": "widen the reactive range, or add reactive power nearby",
    "s_mva": "raise the unit's rating, or let others take its part of the errors",
    "vm_pu": "widen the voltage band, or regulate the voltage nearby",
    "e_mwh": "let storages balance less (slack_weight), or give them more energy",
    "mw_per_h": "share the balancing among more units, or among faster ones",
    "degree": "widen the angle limits",
    "loading_percent": "raise the rating, or make units behind the branch controllable",
}


def failure_error(case: Case, failure: NoDispatch) -> CCOPFNotConverged:
    if failure.rows is None:
        return CCOPFNotConverged(str(failure))
    return blame_error(case, failure, blame_table(case, failure.rows, failure.amounts))


def blame_error(case: Case, failure: NoDispatch, table: pd.DataFrame) -> CCOPFNotConverged:
    lines = _listed(
        case, table, lambda row: ", ".join(f"{k} {row[k]:.4g}" for k in failure.amounts)
    )
    return CCOPFNotConverged("\n".join([f"{failure}:", *lines]), table)


def shortfall_message(case: Case, risk: Risk, table: pd.DataFrame) -> str:
    """`table` is the risk table."""
    short = table[~table["met"]]
    advice = remedies(short)
    if _would_saturate(case, risk):
        advice.insert(0, "pass enforce_q_lims=True, if these units just stay at their Q limit")
    if case.settings.gamma_g < 1 and (short["limit"] == "max_loading_percent").any():
        advice.insert(0, "set gamma_g=1, which gives the flows their full margins")
    if case.settings.rescale_threshold is not None:
        advice.insert(0, "leave out rescale_threshold, which shrinks the errors that margins cover")
    share = "share of the joint probability" if case.settings.joint else "probability"
    return "\n".join(
        [
            f"{len(short)} of {len(table)} limits miss their {share}. All hold at the forecast.",
            *_listed(case, short, _lack),
            *_causes(risk),
            "What would help: " + "; ".join([*advice, "or accept a larger epsilon."]),
            "max_uncertainty_factor finds the errors that the grid can carry.",
        ]
    )


def schedule_message(case: Case, table: pd.DataFrame, outages: pd.DataFrame | None) -> str:
    """`table` and `outages` are `res_cc_risk` and `res_cc_nminus1` of all steps."""
    short = table[~table["met"]]
    lines = [] if outages is None else [insecure_message(outages)]
    if len(short):
        advice = "; ".join([*remedies(short), "or accept a larger epsilon."])
        steps = short["time_step"].nunique()
        head = f"{len(short)} limits miss their probability, at {steps} of the time steps."
        lines = [head, *_listed(case, short, _lack), f"What would help: {advice}", *lines]
    return "\n".join(filter(None, lines))


def _lack(row: Any) -> str:
    return (
        f"broken with probability {row['probability']:.3g} instead of {row['epsilon']:.3g}; "
        f"it lacks {row['shortfall']:.4g} of margin"
    )


def _would_saturate(case: Case, risk: Risk) -> bool:
    """Whether a Q limit falls short that `enforce_q_lims` would take away."""
    opf = risk.problem.opf
    able = opf.layout.q.start + np.flatnonzero(can_saturate(case.blocks, opf.units.bus))
    return bool(np.isin(opf.limits.quantity[~risk.met & opf.limits.random], able).any())


def _causes(risk: Risk) -> Iterator[str]:
    """What the limits' own rows do not show."""
    if risk.diverged:
        yield (
            f"With probability {risk.diverged:.3g} the errors leave the grid with no power flow, "
            "which counts as breaking every limit."
        )
    distribution = risk.problem.distribution
    history = risk.problem.errors.history
    if risk.observations_needed and history is not None:
        yield (
            f"A history of {len(history)} rows is too short to vouch for this epsilon: "
            f"it needs about {risk.observations_needed} rows."
        )
    elif distribution.observations and not distribution.sampled:
        epsilon = risk.epsilon[~risk.met].min()
        if (widening := distribution.widening(epsilon)) > _NOTABLE_WIDENING:
            yield (
                f"The history is so short that its margins are {widening:.2f} times as wide as "
                "known moments would need. More rows would narrow them."
            )


def remedies(short: pd.DataFrame) -> list[str]:
    """What gives room to these rows of the risk table."""
    return [text for unit, text in _REMEDIES.items() if short["limit"].str.endswith(unit).any()]


def _listed(case: Case, table: pd.DataFrame, detail: Callable[[Any], str]) -> list[str]:
    """A line for each of the first limits of `table`, which ends in its `detail`."""
    head = table.head(_MOST_LISTED)
    lines = [
        f"  {when(row)}{row['et']} {row['element']}{f' ({name})' if name else ''}, "
        f"{row['limit']}{_equals(row['bound'])}: {detail(row)}"
        for row, name in zip(head.to_dict("records"), element_names(case.frames, head), strict=True)
    ]
    if len(table) > len(head):
        lines.append(f"  and {len(table) - len(head)} more")
    return lines


def _equals(bound: float) -> str:
    """A capability curve has no one bound where there is no dispatch."""
    return "" if np.isnan(bound) else f" = {bound:g}"
