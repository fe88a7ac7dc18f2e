"""The report's first lines: whether the dispatch delivers what was asked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pandapower_cc.study.validation import Validation
from pandapower_cc.study.validation.binomial import chance_of_rate
from pandapower_cc.views.report.content import beside
from pandapower_cc.views.subject import Subject
from pandapower_cc.views.words import percent

_SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class Verdict:
    tone: str
    """good, doubtful or bad."""
    headline: str
    lines: list[str]


def verdict(subject: Subject, validation: Validation | None) -> Verdict:
    risk, summary = subject.risk, subject.summary
    outages = subject.outages
    if risk.empty and outages["secure"].all():
        lines = [
            "The grid has no limit that forecast errors can move, so nothing is guaranteed.",
            "This is an ordinary optimal power flow, solved at the forecast only.",
            "Give its buses a voltage band, and its lines and transformers a loading limit.",
        ]
        return Verdict("doubtful", "There is no limit to check", lines)
    short = risk[~risk["met"]]
    check = _check(subject, validation)
    if len(short):
        lines = [
            f"Asked for: {_promise(risk, summary)}",
            f"{len(short)} of {len(risk)} limits miss that. The worst breaks with a probability of "
            f"{percent(short['probability'].max())}. All hold at the forecast.",
        ]
        return Verdict("bad", "The guarantee is not met", [*lines, *_security(outages), check])
    if not outages["secure"].all():
        lines = [f"With no outage, {_promise(risk, summary)}"] * bool(len(risk))
        return Verdict("bad", "The guarantee is not met", [*_security(outages), *lines, check])
    if validation is not None and _is_refuted(subject, validation):
        model = "run" if summary["nonlinear_samples"] else "linearised model"
        lines = [f"The {model} predicts that {_promise(risk, summary)}", check]
        return Verdict("bad", "Sampling does not confirm the guarantee", lines)
    if not (risk["std"] > 0).any() or (risk["epsilon"] == 0.5).all():
        cause = (
            "epsilon is 0.5"
            if (risk["std"] > 0).any()
            else "no forecast error moves a limited quantity"
        )
        lines = [f"This is an ordinary optimal power flow with no margins, since {cause}.", check]
        return Verdict("doubtful", "The limits hold at the forecast only", lines)
    promise = _promise(risk, summary)
    return Verdict(
        "good",
        "The guarantee is met",
        [promise[0].upper() + promise[1:], *_security(outages), check],
    )


def judged(subject: Subject, validation: Validation) -> pd.DataFrame:
    """The validation's limits, `flagged` where they break more often than chance explains.

    The measure is the run's ε, which is what the page vouches for, whichever `validate` was given.
    """
    rows, count, summary = validation.limits, validation.samples, subject.summary
    broken = rows["rate"] > 0
    if summary["joint"] and not subject.schedule:
        chance = chance_of_rate(validation.any_rate, count, summary["epsilon"])
        return rows.assign(flagged=broken & (chance < _SIGNIFICANCE))
    epsilon = beside(rows, subject.risk, subject.keys, "epsilon").fillna(rows["epsilon"])
    epsilon = epsilon.clip(lower=summary["epsilon"] if summary["joint"] else 0.0)
    chance = chance_of_rate(rows["rate"].to_numpy(), count, epsilon.to_numpy())
    return rows.assign(flagged=chance < _SIGNIFICANCE / max(int(broken.sum()), 1))


def _is_refuted(subject: Subject, validation: Validation) -> bool:
    """In the intact grid, or after an outage of the run's."""
    after = validation.limits_nminus1
    if after is not None and len(after) and len(subject.outages):
        chance = chance_of_rate(
            after["rate"].to_numpy(), validation.samples, after["epsilon"].to_numpy()
        )
        if (chance < _SIGNIFICANCE / len(after)).any():
            return True
    return bool(judged(subject, validation)["flagged"].any())


def _security(outages: pd.DataFrame) -> list[str]:
    failed = int((~outages["secure"]).sum())
    if failed:
        return [f"{failed:,} of {len(outages):,} outages are not secure."]
    lost = int((outages["lost_load_mw"] > 0).sum())
    secure = f"All {len(outages):,} outages are secure" + f"; {lost:,} of them cut off load" * bool(
        lost
    )
    return [f"{secure}."] * bool(len(outages))


def _promise(risk: pd.DataFrame, summary: pd.Series) -> str:
    if summary["joint"]:
        return f"all limits hold together with a probability of {percent(1 - summary['epsilon'])}."
    low, high = (percent(1 - end) for end in (risk["epsilon"].max(), risk["epsilon"].min()))
    level = low if low == high else f"{low} to {high}"
    return f"each limit, taken alone, holds with a probability of at least {level}."


def _check(subject: Subject, validation: Validation | None) -> str:
    drawn = int(subject.summary["nonlinear_samples"])
    own = f"The run was checked in {drawn:,} AC power flows with forecast errors. " * (drawn > 0)
    if validation is None:
        return own.strip() or "This rests on a linearisation, and was not checked by sampling."
    worst = validation.limits["rate"].max() if len(validation.limits) else 0.0
    text = (
        f"{own}In the validation's {validation.samples:,} AC power flows, the worst limit broke in "
        f"{percent(worst)}, and some limit in {percent(validation.any_rate)}."
    )
    if not _same_case(subject, validation):
        text += " That validation had other assumptions, or another dispatch, than this run."
    return text


def _same_case(subject: Subject, validation: Validation) -> bool:
    """`validate` repeats the run's probabilities if its dispatch and assumptions are the run's."""
    risk = subject.risk
    predicted = beside(risk, validation.limits, subject.keys, "predicted")
    return bool(np.allclose(predicted, risk["probability"], rtol=1e-2, atol=1e-12))
