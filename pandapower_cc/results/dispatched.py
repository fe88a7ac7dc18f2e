"""A solved net's dispatch as ordinary set points."""

import copy

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.net.controllers import acting, is_controlled
from pandapower_cc.net.options import user_options
from pandapower_cc.net.tables import Table
from pandapower_cc.net.taps import (
    POSITION,
    can_move,
    stored_positions,
    with_positions,
)
from pandapower_cc.net.units import NETTED
from pandapower_cc.results.solved import has_taps_of_run, refuse_changed_inputs, tables_of_run
from pandapower_cc.results.stored import run_summary
from pandapower_cc.results.writing import clear_results

_LEAST_FORWARDS = 1e-12
"""In MW. `runpp` takes a dcline's `p_mw` of 0 for the backward direction."""


def dispatched_net(net: pandapowerNet) -> pandapowerNet:
    """A copy of a solved net whose set points and taps are the dispatch, so that `runpp` reproduces it.

    The dispatch is the one in the result tables, of `runcc_opf` or `runopp`. Dispatched units get
    a `scaling` of 1, and keep their forecast errors in MW. A run's `enforce_q_lims` goes into
    `user_pf_options`. The copy has no results.

    Raises
    ------
    InputError
        If no OPF has solved the net, or the net has changed since `runcc_opf`.
    """
    tables = tables_of_run(net, [])
    if len(net.get("res_cc_summary", ())):
        refuse_changed_inputs(net)
    elif not net.get("OPF_converged"):
        raise InputError("the net has no dispatch: call runcc_opf or runopp first")
    new = copy.deepcopy(net)
    for name in ("gen", "ext_grid"):
        _set(new[name], "vm_pu", _voltage(net, tables[name]), _chosen(net, tables[name]))
    _set_power(new.gen, net.res_gen, ["p_mw"], _supplied(net, tables["gen"]))
    for table in (tables[name] for name in NETTED):
        chosen = _chosen(net, table)
        _keep_errors(new[table.name], table, chosen)
        _set_power(new[table.name], net[f"res_{table.name}"], ["p_mw", "q_mvar"], chosen)
    if has_taps_of_run(net):
        set_positions(new, net)
        set_inverters(new, net)
    _set_dclines(new.dcline, net, tables["dcline"])
    if len(net.get("res_cc_summary", ())) and run_summary(net)["enforce_q_lims"]:
        new.user_pf_options = user_options(net) | {"enforce_q_lims": True}
    clear_results(new)
    return new


def with_frozen_controllers(net: pandapowerNet) -> pandapowerNet:
    """A solved net whose tables hold what its controllers set in the run, as after `runpp`."""
    if not run_summary(net)["run_control"]:
        return net
    refuse_changed_inputs(net)
    new = copy.deepcopy(net)
    set_positions(new, net)
    set_inverters(new, net)
    del new["res_cc_checksums"]
    return new


def set_positions(new: pandapowerNet, solved: pandapowerNet) -> None:
    """Writes the taps and steps of the run on `solved` into the tables of `new`."""
    tables = tables_of_run(solved, [])
    moved = with_positions(tables, stored_positions(tables, solved))
    for name, column in POSITION.items():
        _set(new[name], column, moved[name][column], can_move(tables[name]))


def set_inverters(new: pandapowerNet, solved: pandapowerNet) -> None:
    """Writes what the controllers of fixed sgens gave in the run, and tells those of `new`."""
    sgen = tables_of_run(solved, [])["sgen"]
    fixed = is_controlled(sgen) & ~sgen["controllable"] & _supplied(solved, sgen)
    fixed &= sgen["scaling"] > 0
    for column in ("p_mw", "q_mvar"):
        result = solved.res_sgen[column].reindex(sgen.index).to_numpy(float)
        _set(new.sgen, column, result / np.where(fixed, sgen["scaling"], 1.0), fixed)
    for controller in acting(new)["object"] if is_controlled(sgen).any() else ():
        # After a time series, a DERController would write its last profile value back.
        vars(controller).pop("p_series_mw", None)


def _set(frame: pd.DataFrame, column: str, values: Floats | float, rows: Mask) -> None:
    if rows.any():
        frame[column] = pd.Series(values, frame.index).where(rows, frame.get(column, np.nan))
        frame[column] = pd.to_numeric(frame[column], errors="coerce").astype(float)


def _voltage(net: pandapowerNet, table: Table, column: str = "bus") -> Floats:
    return net.res_bus["vm_pu"].reindex(table[column]).to_numpy(float)


def _supplied(net: pandapowerNet, table: Table, column: str = "bus") -> Mask:
    return table.in_service & np.isfinite(_voltage(net, table, column))


def _chosen(net: pandapowerNet, table: Table) -> Mask:
    """The rows whose voltage, or whose P and Q, the OPF has chosen."""
    return table["controllable"] & _supplied(net, table)


def _set_power(frame: pd.DataFrame, result: pd.DataFrame, columns: list[str], rows: Mask) -> None:
    for column in columns:
        _set(frame, column, result[column].reindex(frame.index).to_numpy(float), rows)
    _set(frame, "scaling", 1.0, rows)


def _keep_errors(frame: pd.DataFrame, table: Table, rows: Mask) -> None:
    """An error in percent, or under a `scaling`, would change with the set point."""
    if "std_p_mw" not in table.columns:
        return
    scaling = np.abs(table["scaling"])
    relative = table["std_p_percent"] / 100 * np.abs(table["p_mw"])
    std_p = np.where(np.isnan(table["std_p_mw"]), relative, table["std_p_mw"]) * scaling
    _set(frame, "std_p_mw", std_p, rows & np.isfinite(std_p))
    _set(frame, "std_p_percent", np.nan, rows & np.isfinite(relative))
    _set(frame, "std_q_mvar", table["std_q_mvar"] * scaling, rows & (table["std_q_mvar"] > 0))


def _set_dclines(frame: pd.DataFrame, net: pandapowerNet, table: Table) -> None:
    """`p_mw` is what the sending end takes in, and negative if that is the to end."""
    rows = _supplied(net, table, "from_bus") & _supplied(net, table, "to_bus")
    result = net.res_dcline.reindex(table.index, columns=["p_from_mw", "p_to_mw"])
    at_from, at_to = result.to_numpy(float).T
    lost = at_from + at_to - table["loss_mw"]

    def misfit(sent: Floats) -> Floats:
        """In MW: how badly the losses fit an end that sends `sent`, plus any negative part."""
        return np.abs(lost - sent * table["loss_percent"] / 100) - np.minimum(sent, 0.0)

    forwards = misfit(at_from) <= misfit(at_to)
    sent = np.where(forwards, np.maximum(at_from, _LEAST_FORWARDS), -np.maximum(at_to, 0.0))
    _set(frame, "p_mw", sent, rows)
    for side in ("from", "to"):
        voltage = _voltage(net, table, f"{side}_bus")
        _set(frame, f"vm_{side}_pu", voltage, rows & table["controllable"])
