"""What the person who decides asks, answered in words. The report and the command line share it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pandapower_cc.results.messages import remedies
from pandapower_cc.results.nminus1 import NO_POWER_FLOW
from pandapower_cc.views.subject import LIMIT_KEYS, Subject
from pandapower_cc.views.words import element, limit_words, number, percent, unit_of, when

_LISTED = 3
_BETTER = 0.1
"""The part by which a forecast is taken to improve."""

_NOTABLE = 0.02
"""Of the premium. Less is not worth a line."""


def limits_to_blame(subject: Subject) -> list[str]:
    """Those that are not met, the outages that are not secure, and then the dearest margins."""
    risk = subject.risk
    short = risk[~risk["met"]].head(_LISTED).to_dict("records")
    failed = subject.outages[~subject.outages["secure"]].sort_values("probability", ascending=False)
    lines = [f"{_limit(subject, row)}: breaks with {percent(row['probability'])}" for row in short]
    lines += [outage_line(subject, row) for row in failed.head(_LISTED).to_dict("records")]
    lines += [
        f"{_limit(subject, row)}: {percent(round(row['share'], 2))} of what margins cost"
        for row in _dearest(subject).to_dict("records")
    ]
    return lines[: _LISTED + 1]


def forecasts_to_blame(subject: Subject) -> list[str]:
    errors = subject.errors.head(_LISTED)
    return [
        f"{_error(subject, row.label)}: {percent(round(row.premium_share, 3))} of what errors cost"
        for row in errors[errors["worth"] > _least(subject)].itertuples()
    ]


def what_would_help(subject: Subject) -> list[str]:
    return [line[0].upper() + line[1:] for line in _advice(subject)][: _LISTED + 1]


def outage_line(subject: Subject, row: dict[str, Any]) -> str:
    """`row` is one of `res_cc_nminus1`."""
    lost = f"{when(row)}without {element(subject.net, row['et'], row['element'])}"
    if row["limit"] in (NO_POWER_FLOW, ""):
        return f"{lost}: {row['limit'] or 'no limit is within reach'}"
    broken = element(subject.net, row["limit_et"], row["limit_element"])
    return (
        f"{lost}: {broken}, {limit_words(row['limit'])}, breaks with {percent(row['probability'])}"
    )


def _advice(subject: Subject) -> Iterator[str]:
    summary = subject.summary
    yield from remedies(subject.risk[~subject.risk["met"]])
    if not subject.outages["secure"].all():
        yield "allow wider limits after an outage, or a redispatch (max_redispatch_mw)"
    for row in _dearest(subject).head(1).to_dict("records"):
        step = 0.01 if row["limit"].endswith("vm_pu") else 1
        saving = _cost(subject, row["price"] * step)
        yield f"ease {_limit(subject, row)}: {saving} per {step:g} {unit_of(row['limit'])}, at first"
    for row in subject.errors[subject.errors["worth"] > _least(subject)].head(1).itertuples():
        saving = _cost(subject, _BETTER * row.worth)
        yield f"a forecast of {_error(subject, row.label)} that is {percent(_BETTER)} better saves {saving}"
    if summary["curtailment"] != "cap" and summary["expected_curtailment_mw"] > 0:
        yield 'curtail by caps, which lose less energy (curtailment="cap")'
    if summary["participation"] != "optimal" and len(subject.net.gen) and not subject.schedule:
        yield from ['let the run choose who balances (participation="optimal")'] * (
            subject.premium > _least(subject)
        )


def _dearest(subject: Subject) -> pd.DataFrame:
    """The limits whose margins cost most, each at its dearest step and outage, with its `share`.

    Prices are slopes, so price times margin adds up to more than the premium where costs are convex.
    """
    risk = pd.concat([subject.risk, subject.after]) if len(subject.after) else subject.risk
    risk = risk.reindex(columns=risk.columns.union(["price"]))
    risk = risk.assign(worth=risk["price"] * risk["margin"])
    risk = risk[risk["met"] & (risk["worth"] > _least(subject))]
    risk = risk.assign(
        share=risk.groupby(LIMIT_KEYS)["worth"].transform("sum") / risk["worth"].sum()
    )
    ranked = risk.sort_values(["share", "worth"], ascending=False).drop_duplicates(LIMIT_KEYS)
    return ranked[ranked["share"] >= _NOTABLE].head(_LISTED)


def _least(subject: Subject) -> float:
    """The cost that the solver's noise can reach."""
    return 1e-7 * max(abs(subject.summary["cost"]), 1.0)


def _limit(subject: Subject, row: dict[str, Any]) -> str:
    where = element(subject.net, row["et"], row["element"])
    lost = row.get("outage_et")
    after = f" without {lost} {row['outage_element']:.0f}" if isinstance(lost, str) else ""
    return f"{where}, {limit_words(row['limit'])}{after}{when(row, after=True)}"


def _error(subject: Subject, label: str) -> str:
    et, index, *reactive = label.split(".")
    return "the Q of " * bool(reactive) + element(subject.net, et, int(index))


def _cost(subject: Subject, amount: float) -> str:
    return f"{number(amount, 3)} {subject.cost_unit}"
