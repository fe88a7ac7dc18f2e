"""A solved net, read back: whether its results still describe it."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.net.capability import CIRCLE, CURVE_LIMITS
from pandapower_cc.net.checks import table_faults, topology_faults
from pandapower_cc.net.controllers import with_controllers
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Tables, read_tables
from pandapower_cc.net.taps import stored_positions, tap_faults, with_positions
from pandapower_cc.net.units import NETTED
from pandapower_cc.results import checksums
from pandapower_cc.results.stored import forecasts_stand, run_summary, stored_risk
from pandapower_cc.results.writing import ELEMENT_TABLES

_ASSUMPTION = re.compile(r"net\.\w+\.(std_\w+|slack_weight)")
"""Columns of which the run keeps its own copy, for `validate`."""
_BESIDE_POWER_FLOW = re.compile(
    r"net\.\w+_cost.*|the (rating|capability) .*|"
    r"net\.\w+\.(m(in|ax)_\w+|tap_m(in|ax)|epsilon|reserve_eur_per_mw|df|in_ka|controllable)"
)
"""Inputs that decide which dispatch is best, but not what a given one does."""


def current_summary(net: pandapowerNet) -> pd.Series:
    """The summary of a run whose inputs and dispatch are still the net's."""
    summary = run_summary(net)
    _refuse(chain(_changed_inputs(net, summary), _changed_dispatch(net, summary)))
    return summary


def refuse_changed_inputs(net: pandapowerNet) -> None:
    """Whichever dispatch stands in the result tables."""
    _refuse(_changed_inputs(net, run_summary(net)))


def tables_of_run(net: pandapowerNet, faults: list[Fault]) -> Tables:
    """The net's tables as they are now, with its controllers if they acted in the last run."""
    tables = read_tables(net, faults)
    acted = len(net.get("res_cc_summary", ())) and run_summary(net)["run_control"]
    return with_controllers(net, tables, faults) if acted else tables


def run_stands(net: pandapowerNet, network: Network | None = None) -> bool:
    """Whether `res_cc_risk` holds for the net and its dispatch, under the run's own assumptions.

    `network` is the net as converted, if that is at hand.
    """
    if not len(net.get("res_cc_summary", ())):
        return False
    summary = run_summary(net)
    changes = chain(_changed_inputs(net, summary, network), _changed_dispatch(net, summary))
    return all(_ASSUMPTION.fullmatch(change) for change in changes)


def is_dispatch_of_run(net: pandapowerNet) -> bool:
    """Whether the result tables hold the run's dispatch, or a power flow that reproduces it."""
    return not any(_changed_dispatch(net, run_summary(net)))


def has_taps_of_run(net: pandapowerNet) -> bool:
    """Whether the result tables stand for the taps that a run chose, and not for the net's own."""
    return (
        bool(len(net.get("res_cc_summary", ())))
        and not net.get("converged")
        and is_dispatch_of_run(net)
    )


def changes_under_dispatch(net: pandapowerNet, network: Network) -> list[str]:
    """The limits and costs that changed, if the dispatch is still that of `runcc_opf`.

    Raises `InputError` if a change has made that dispatch the power flow of another net.
    """
    stored = _stored_checksums(net)
    replaced = net.get("converged") or checksums.differing(stored, checksums.of_dispatch(net))
    if not stored or replaced:
        return []
    changes = [each for each in _changed_cells(net, network) if not _ASSUMPTION.fullmatch(each)]
    _refuse(each for each in changes if not _BESIDE_POWER_FLOW.fullmatch(each))
    return changes


def _refuse(changes: Iterator[str]) -> None:
    for change in changes:
        raise InputError(
            f"the results are stale: {change} has changed since runcc_opf; run it again"
        )


def _changed_inputs(
    net: pandapowerNet, summary: pd.Series, network: Network | None = None
) -> Iterator[str]:
    """Lazily, since a later check counts on those before it."""
    yield from _changed_limits(net)
    if not forecasts_stand(net):
        yield "the forecast of loads or sgens"
    unread = () if summary["uncertainty"] == "columns" else ("net.load.std_", "net.sgen.std_")
    yield from (each for each in _changed_cells(net, network) if not each.startswith(unread))


def _changed_limits(net: pandapowerNet) -> Iterator[str]:
    """This much shows without checksums, which nets of format 1 lack."""
    for name in (name for name in ELEMENT_TABLES if name not in (*NETTED, "shunt")):
        if set(net[name].index) != set(net.get(f"res_{name}_cc", pd.DataFrame()).index):
            yield f"net.{name}"
    risk = stored_risk(net)
    in_columns = ~risk["limit"].isin(CURVE_LIMITS.values())
    for (name, column), rows in risk[in_columns].groupby(["et", "limit"]):
        given = net[name].get(column, pd.Series(np.nan, net[name].index)).loc[rows["element"]]
        given = pd.to_numeric(given, errors="coerce")
        now = given.to_numpy(float, na_value=100.0 if name == "switch" else np.nan)
        if not np.allclose(now, rows["bound"], rtol=1e-9, atol=1e-12):
            yield f"net.{name}.{column}"


def _changed_cells(net: pandapowerNet, network: Network | None) -> Iterator[str]:
    if not (stored := _stored_checksums(net)):
        return
    faults: list[Fault] = []
    tables = tables_of_run(net, faults)
    yield from checksums.differing(stored, checksums.of_tables(tables))
    if network is None:
        if faults := [*faults, *table_faults(net, tables), *topology_faults(net, tables)]:
            yield f"the net ({faults[0]})"
        if not any(tap_faults(tables)):
            tables = with_positions(tables, stored_positions(tables, net))
        network = Network(net, tables)
    yield from checksums.differing(stored, checksums.of_model(network))


def _stored_checksums(net: pandapowerNet) -> checksums.Checksums:
    table = net.get("res_cc_checksums", ())
    return dict(zip(table["of"], table["checksum"], strict=True)) if len(table) else {}


def _changed_dispatch(net: pandapowerNet, summary: pd.Series) -> Iterator[str]:
    """A power flow that reproduces the dispatch is no change."""
    if not np.isclose(net.get("res_cost", summary["cost"]), summary["cost"], rtol=1e-9):
        yield "the dispatch, now that of another OPF,"
    risk = stored_risk(net)
    # res_line shows the loading by current, whatever was limited.
    flows = ["line", "trafo", "trafo3w"] if summary["opf_flow_lim"] == "I" else []
    shown = risk["et"].isin(["bus", "gen", "ext_grid"]) & (risk["limit"] != CIRCLE)
    shown |= risk["et"].isin(flows) & (risk["limit"] == "max_loading_percent")
    for (name, limit), rows in risk[shown].groupby(["et", "limit"]):
        result = net.get(f"res_{name}", pd.DataFrame())
        column = limit[4:].replace("_curve", "")
        now = result.reindex(rows["element"], columns=[column]).to_numpy(float)[:, 0]
        if not np.allclose(now, rows["value"].to_numpy(float), rtol=1e-4, atol=1e-4):
            yield f"net.res_{name}"
