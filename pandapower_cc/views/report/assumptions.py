"""What a run has assumed, in a reader's words."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.model.limits import KINDS
from pandapower_cc.results.stored import stored_errors, stored_risk
from pandapower_cc.views.subject import Subject
from pandapower_cc.views.words import number, percent

_KINDS = {"vm": "voltage", "va": "angle", "p": "P", "q": "Q", "loading": "loading"}
_DISTRIBUTIONS = {
    "normal": "Normal",
    "unimodal": "Any unimodal one with this mean and variance; sampled as normal",
    "any": "Any with this mean and variance; sampled as normal",
    "empirical": "That of the history",
}
_BALANCING = {
    "slack_weight": "By the units' slack weights",
    "capacity": "In proportion to the units' P range",
    "optimal": "By factors chosen with the dispatch",
}
_CURTAILMENT = {
    "set_point": "A curtailed unit keeps its whole error",
    "cap": "By caps: a unit gives what is available, up to its cap",
}
_SATURATION = {
    False: "Regulating units hold their voltage, and keep margins to their limits",
    True: "A unit at its limit stays there, and lets its voltage go",
}
_BACKENDS = {"ipopt": "IPOPT", "pandamodels": "PowerModels.jl through PandaModels"}


def assumptions(subject: Subject) -> dict[str, str]:
    net, summary = subject.net, subject.summary
    flow = "current" if summary["opf_flow_lim"] == "I" else "apparent power"
    method = "The direct method" if pd.notna(summary["kkt_residual"]) else "The fixed-point method"
    return {
        "Accepted risk": _accepted_risk(net, summary),
        "Forecast errors": _errors(net),
        "Correlation": _correlation(net, summary),
        "Distribution": _DISTRIBUTIONS.get(summary["distribution"], summary["distribution"]),
        "Balancing": _BALANCING[summary["participation"]],
        "Curtailment": _CURTAILMENT[summary["curtailment"]],
        "Limits of Q": _SATURATION[bool(summary["enforce_q_lims"])],
        "Controllers": "Act on every error" if summary["run_control"] else "Do not act",
        "Outages": _outages(subject),
        **_time(subject),
        "Branch limits": f"On the {flow}, at both ends",
        "Margins": "; ".join(_margins(summary)),
        "Solution": f"{method} of Brust and Anitescu, with {_BACKENDS[summary['backend']]}. "
        f"OPF solves: {summary['iterations']}",
    }


def _accepted_risk(net: pandapowerNet, summary: pd.Series) -> str:
    if summary["joint"]:
        return f"{percent(summary['epsilon'])} that any limit breaks"
    levels = {_KINDS[kind]: summary[f"epsilon_{kind}"] for kind in KINDS}
    by_kind = ", ".join(f"{kind} {percent(level)}" for kind, level in levels.items())
    text = by_kind if pd.isna(summary["epsilon"]) else percent(summary["epsilon"])
    own = ~stored_risk(net)["epsilon"].round(12).isin([round(x, 12) for x in levels.values()])
    return f"For each side of each limit: {text}" + f". {own.sum()} limits have their own" * bool(
        own.any()
    )


def _outages(subject: Subject) -> str:
    count = len(subject.outages.drop_duplicates(["et", "element"]))
    if not count:
        return "None"
    levels = pd.Series([subject.summary[f"epsilon_nminus1_{kind}"] for kind in KINDS])
    return f"{count:,}, one at a time. After each, a limit may break with {_span(levels, percent)}"


def _time(subject: Subject) -> dict[str, str]:
    if subject.schedule is None:
        return {}
    schedule = subject.schedule
    steps = f"{len(schedule.summary):,} steps of {schedule.step_hours:g} h"
    return {
        "Time": f"{steps}. Errors are correlated by {schedule.time_correlation:g} between steps"
    }


def _errors(net: pandapowerNet) -> str:
    errors = stored_errors(net)
    active = errors[(errors["std"] > 0) & ~errors["label"].astype(str).str.endswith(".q_mvar")]
    parts = []
    for et, rows in active.groupby(active["label"].astype(str).str.split(".").str[0]):
        size = _span(rows["std"], number) + " MW"
        if et != "bus" and rows["forecast_mw"].all():
            size += (
                f", or {_span(rows['std'] / rows['forecast_mw'].abs(), percent)} of the forecast"
            )
        parts.append(f"P of {len(rows)} × {et}, with a standard deviation of {size}")
    if reactive := int((errors["std"] > 0).sum() - len(active)):
        parts.append(f"{reactive} separate errors of Q")
    if errors["mean"].any():
        parts.append("Their bias is taken into account")
    return ". ".join(parts) or "None"


def _span(values: pd.Series, text: Any) -> str:
    return " to ".join(dict.fromkeys(map(text, (values.min(), values.max()))))


def _correlation(net: pandapowerNet, summary: pd.Series) -> str:
    if "res_cc_history" in net:
        return f"As in a history of {len(net.res_cc_history):,} observations"
    if pd.notna(summary["correlation"]) and summary["correlation"]:
        return f"{summary['correlation']:g} between all errors of P"
    return "From a given matrix" if "res_cc_factors" in net else "None"


def _margins(summary: pd.Series) -> Iterator[str]:
    yield "From the AC power flow, linearised at the dispatch"
    if summary["nonlinear_samples"]:
        yield f"checked in {int(summary['nonlinear_samples']):,} AC power flows, and corrected where needed"
    if summary["gamma_g"] != 1:
        yield f"those of flows times {summary['gamma_g']:.3g}"
    if summary["sigma_scale"] != 1:
        yield f"computed for errors {summary['sigma_scale']:.3g} times the real ones"
