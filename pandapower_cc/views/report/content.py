"""The report's tables."""

from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.net.tables import Table, read_tables
from pandapower_cc.net.taps import POSITION, is_free
from pandapower_cc.net.units import NETTED
from pandapower_cc.results.nminus1 import stored_redispatch
from pandapower_cc.results.risk_table import element_names
from pandapower_cc.study.validation import Validation
from pandapower_cc.views.subject import Subject
from pandapower_cc.views.words import element, limit_words, unit_of

Rows = list[dict[str, Any]]

_LISTED = 12
_MOST_LISTED = 200
_SPREAD = (
    "participation",
    "reserve_up_mw",
    "reserve_down_mw",
    "cap_p_mw",
    "expected_curtailment_mw",
)


def name(net: pandapowerNet) -> str:
    given = net.get("name")
    return given if isinstance(given, str) and given.strip() else f"Grid of {len(net.bus):,} buses"


def riskiest(subject: Subject, sampled: pd.DataFrame | None) -> Rows:
    """Every limit that is not met, and the riskiest others: by `sampled`, where there is one.

    Once sampling has refuted the run, its word on the other limits is worth nothing: they go.
    """
    risk = subject.risk.reindex(columns=subject.risk.columns.union(["price"]))
    if sampled is None:
        risk = risk.assign(flagged=~risk["met"]).sort_values("met", kind="stable")
        return _limits(subject, risk.head(min(max(_LISTED, risk["flagged"].sum()), _MOST_LISTED)))
    rows = sampled[[*subject.keys, "bound", "rate", "flagged"]].merge(
        risk, "outer", subject.keys, suffixes=("_sampled", "")
    )
    short, refuted = rows["met"].eq(False), rows["flagged"].eq(True)
    rows = rows.assign(flagged=short | refuted, bound=rows["bound"].fillna(rows["bound_sampled"]))
    rows = rows.sort_values(["rate", "probability"], ascending=False)
    listed = rows[rows["flagged"]] if refuted.any() else rows
    chosen = rows[rows.index.isin(listed.index[:_LISTED]) | short[rows.index]]
    return _limits(subject, chosen.head(_MOST_LISTED))


def checked(subject: Subject, sampled: pd.DataFrame) -> Rows:
    """The limits that broke too often, then those that broke most."""
    ranked = sampled.sort_values("flagged", ascending=False, kind="stable")
    return _limits(subject, ranked.head(_LISTED))


def _limits(subject: Subject, rows: pd.DataFrame) -> Rows:
    words = [", ".join(filter(None, (limit_words(each), unit_of(each)))) for each in rows["limit"]]
    return rows.assign(name=element_names(subject.net, rows), limit=words).to_dict("records")


def outages(subject: Subject, validation: Validation | None) -> Rows:
    """Those that are not secure, those that bind, and then those that cut off most load."""
    table = subject.outages.assign(rate=float("nan"))
    if validation is not None and validation.nminus1 is not None:
        keys = subject.keys[:-1]
        table["rate"] = beside(table, validation.nminus1, keys, "rate")
    notable = table[~table["secure"] | table["binding"] | (table["lost_load_mw"] > 0)]
    order = ["secure", "binding", "lost_load_mw", "probability"]
    rows = notable.sort_values(order, ascending=[True, False, False, False]).head(2 * _LISTED)
    broken = [
        f"{element(subject.net, et, index)}, {limit_words(limit)}" if et else limit or "–"
        for et, index, limit in rows[["limit_et", "limit_element", "limit"]].to_numpy()
    ]
    return rows.assign(name=element_names(subject.net, rows), limit=broken).to_dict("records")


def redispatch(net: pandapowerNet) -> Rows:
    """The largest actions."""
    rows = stored_redispatch(net).sort_values("p_mw", key=abs, ascending=False).head(_LISTED)
    return rows.assign(name=element_names(net, rows)).to_dict("records")


def beside(rows: pd.DataFrame, other: pd.DataFrame, keys: list[str], column: str) -> pd.Series:
    """For each of `rows`, its `column` in `other`; NaN where it is not there."""
    return rows[keys].join(other.drop_duplicates(keys).set_index(keys)[column], on=keys)[column]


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
    spread = net.get(f"res_{et}_cc", pd.DataFrame()).reindex(index, columns=_SPREAD)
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
