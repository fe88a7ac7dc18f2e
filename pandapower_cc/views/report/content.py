"""The report's tables and assumptions, in a reader's words."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.model.limits import KINDS
from pandapower_cc.net.tables import Table, read_tables
from pandapower_cc.net.taps import POSITION, is_free
from pandapower_cc.net.units import NETTED
from pandapower_cc.results.risk_table import element_names
from pandapower_cc.results.stored import stored_errors, stored_risk

Rows = list[dict[str, Any]]

LIMIT_KEYS = ["et", "element", "limit"]
_LISTED = 12
_QUANTITIES = {
    "vm_pu": "voltage, p.u.",
    "va_degree": "angle, °",
    "va_diff_degree": "angle difference, °",
    "p_mw": "P, MW",
    "q_mvar": "Q, Mvar",
    "q_curve_mvar": "Q on its capability curve, Mvar",
    "s_mva": "apparent power, MVA",
    "q_from_mvar": "Q at the from end, Mvar",
    "q_to_mvar": "Q at the to end, Mvar",
    "loading_percent": "loading, %",
}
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


def number(value: Any, digits: int = 4) -> str:
    """At least so many significant digits, but no solver noise and no exponent."""
    if pd.isna(value):
        return "–"
    if abs(value) < 5e-7 or math.isinf(value):
        return f"{abs(value):.0f}"
    places = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 6)
    return f"{value:,.{places}f}".replace("-", "−")


def percent(share: Any) -> str:
    if pd.isna(share):
        return "–"
    if 0 < abs(share) < 1e-6:
        return "< 0.0001\u00a0%"
    # Three digits of the risk, so that 99.99 % is not 100 %.
    rounded = 1 - float(f"{1 - share:.3g}") if 0.99 < share < 1 else float(f"{share:.3g}")
    return f"{100 * rounded:.12g}\u00a0%"


def name(net: pandapowerNet) -> str:
    given = net.get("name")
    return given if isinstance(given, str) and given.strip() else f"Grid of {len(net.bus):,} buses"


def riskiest(net: pandapowerNet, sampled: pd.DataFrame | None) -> Rows:
    """Every limit that is not met, and the riskiest others: by `sampled`, where there is one.

    Once sampling has refuted the run, its word on the other limits is worth nothing: they go.
    """
    risk = stored_risk(net)
    if sampled is None:
        risk = risk.assign(flagged=~risk["met"]).sort_values("met", kind="stable")
        return _limits(net, risk.head(max(_LISTED, risk["flagged"].sum())))
    rows = sampled[[*LIMIT_KEYS, "bound", "rate", "flagged"]].merge(
        risk, "outer", LIMIT_KEYS, suffixes=("_sampled", "")
    )
    short, refuted = rows["met"].eq(False), rows["flagged"].eq(True)
    rows = rows.assign(flagged=short | refuted, bound=rows["bound"].fillna(rows["bound_sampled"]))
    rows = rows.sort_values(["rate", "probability"], ascending=False)
    listed = rows[rows["flagged"]] if refuted.any() else rows
    return _limits(net, rows[rows.index.isin(listed.index[:_LISTED]) | short[rows.index]])


def checked(net: pandapowerNet, sampled: pd.DataFrame) -> Rows:
    """The limits that broke too often, then those that broke most."""
    return _limits(
        net, sampled.sort_values("flagged", ascending=False, kind="stable").head(_LISTED)
    )


def _limits(net: pandapowerNet, rows: pd.DataFrame) -> Rows:
    sides = {"min": "lowest", "max": "highest"}
    words = [
        f"{sides[limit[:3]]} {_QUANTITIES.get(limit[4:], limit[4:])}" for limit in rows["limit"]
    ]
    return rows.assign(name=element_names(net, rows), limit=words).to_dict("records")


def dispatch(net: pandapowerNet) -> Rows:
    """The units that the OPF sets."""
    tables, kinds = read_tables(net, []), ("ext_grid", "gen", "sgen", "storage", "load", "dcline")
    return [row for et in kinds for row in _units(net, tables[et])]


def _units(net: pandapowerNet, read: Table) -> Rows:
    et, table, result = read.name, read.source, net[f"res_{read.name}"]
    chosen = read.in_service & (read["controllable"] if et in NETTED else True)
    if et == "dcline":
        result = result.rename(columns={"p_from_mw": "p_mw", "q_from_mvar": "q_mvar"})
    index = table.index[chosen]
    rows = result.reindex(index, columns=["p_mw", "q_mvar"]).assign(et=et, element=index)
    rows["bus"] = table.loc[index, "from_bus" if et == "dcline" else "bus"]
    rows["vm_pu"] = rows["bus"].map(net.res_bus["vm_pu"])
    spread = net.get(f"res_{et}_cc", pd.DataFrame()).reindex(
        index, columns=["participation", "std_p_mw", "cap_p_mw", "expected_curtailment_mw"]
    )
    return rows.join(spread).assign(name=element_names(net, rows)).to_dict("records")


def positions(net: pandapowerNet) -> Rows:
    """The taps and shunts that the OPF sets."""
    tables, rows = read_tables(net, []), []
    for et, column in POSITION.items():
        free = is_free(tables[et])
        for index, given in zip(tables[et].index[free], tables[et][column][free], strict=True):
            chosen = net[f"res_{et}_cc"][column][index]
            rows.append({"et": et, "element": index, "given": given, "chosen": chosen})
    table = pd.DataFrame(rows, columns=["et", "element", "given", "chosen"])
    return table.assign(name=element_names(net, table)).to_dict("records")


def assumptions(net: pandapowerNet, summary: pd.Series) -> dict[str, str]:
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
