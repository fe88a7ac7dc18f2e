"""The dispatch that stands in a net's result tables, whichever function wrote it."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.sparse.linalg import spsolve

from pandapower_cc.errors import InputError
from pandapower_cc.method.rest import HUNTS
from pandapower_cc.model.arrays import Complexes, Floats
from pandapower_cc.model.problem import Opf, Point, Problem
from pandapower_cc.net.case import Case
from pandapower_cc.net.controllers import is_controlled
from pandapower_cc.net.controls import controller_fault
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table
from pandapower_cc.net.units import BALANCING, NETTED
from pandapower_cc.net.versions import VOLTAGE_DEPENDENCE
from pandapower_cc.results.solved import changes_under_dispatch, is_dispatch_of_run
from pandapower_cc.sensitivity.controlled_flows import ControlledFlows
from pandapower_cc.sensitivity.power_flow import settled

logger = logging.getLogger(__name__)

_REMEDY = "call runcc_opf, runopp or runpp first"

_EXACT_WITHIN = 1e-4
"""In p.u. Results whose voltages lie further from the exact power flow get a warning."""


def read_dispatch(net: pandapowerNet, case: Case) -> Point:
    """The exact power flow of the results' set points. Raises `InputError` if they are stale."""
    opf = case.problem.opf
    for name in NETTED:
        _refuse_changed(net, case.network, case.network.tables[name])
    if changes := changes_under_dispatch(net, case.network):
        logger.warning(
            "the dispatch is stale, since %s has changed after runcc_opf: "
            "judging it by the limits as they are now",
            changes[0],
        )
    voltage = _voltages(net, case)
    power = _powers(net, case)
    if not (np.isfinite(voltage).all() and np.isfinite(power).all()):
        raise InputError(f"the net has no result for some elements in service: {_REMEDY}")
    given = Point(np.angle(voltage), np.abs(voltage), power.real, power.imag)
    point = _power_flow(opf, given)
    if point is None:
        raise InputError(f"the results are no power flow of the net as it is now: {_REMEDY}")
    if np.abs(point.vm * np.exp(1j * point.va) - voltage).max() > _EXACT_WITHIN:
        logger.warning("the results are no exact power flow of this net: using their set points")
    return replace(point, caps=_caps(net, case))


def _power_flow(opf: Opf, given: Point) -> Point | None:
    """With the set points of `given`, and any controllers at rest."""
    if opf.controls is None:
        return settled(opf, given)
    flows = ControlledFlows(opf, given)
    point = flows.at_forecast()
    if flows.hunting.any():
        raise InputError([controller_fault(opf.controls.regulators, flows.hunting, HUNTS)])
    return point


def _caps(net: pandapowerNet, case: Case) -> Floats | None:
    """Each unit's cap in p.u., if the sgens still give what `runcc_opf` chose them for."""
    block = case.blocks["sgen"]
    stored = net.get("res_sgen_cc", pd.DataFrame())
    if "cap_p_mw" not in stored:
        return None
    cap = stored["cap_p_mw"].reindex(block.table.index).to_numpy(float, na_value=np.nan)
    cap = np.nan_to_num(cap, nan=np.inf)[block.rows]
    caps = np.full(len(case.problem.opf.units), np.inf)
    caps[block.units] = cap / case.network.grid.base_mva
    return caps if is_dispatch_of_run(net) else None


def with_run_factors(net: pandapowerNet, case: Case) -> Problem:
    """The problem with the last run's balancing factors, if its units are still the net's."""
    problem = case.problem
    opf = case.problem.opf
    weights = np.zeros(len(opf.units))
    for block in (case.blocks[key] for key in (*BALANCING, *NETTED)):
        stored = net.get(f"res_{block.key}_cc", pd.DataFrame())
        if block.key in BALANCING and set(stored.index) != set(block.table.index):
            if case.settings.participation == "optimal":
                raise InputError(
                    f"net.{block.key} has changed since runcc_opf: pass participation="
                )
            return problem
        if len(stored):
            factors = stored["participation"].reindex(block.table.index[block.rows])
            weights[block.units] = factors.fillna(0.0)
    # A unit that has lost its weight since the run still balances as it did there.
    able = opf.units.can_balance | opf.units.netted
    return problem.with_factors(weights * able)


def with_set_points_of_runpp(net: pandapowerNet, problem: Problem) -> Problem:
    """After a power flow, a saturated unit's voltage in the results is not its set point."""
    if not net.get("converged"):
        return problem
    units = replace(problem.opf.units, keeps_set_point=problem.opf.units.saturates)
    return replace(problem, opf=replace(problem.opf, units=units))


def _results(net: pandapowerNet, table: Table, *columns: str) -> list[Floats]:
    """These columns of the table's results, on its rows; NaN where there is none."""
    stored = net.get(f"res_{table.name}", pd.DataFrame())
    result = stored.reindex(table.index, columns=list(columns))
    return list(result.to_numpy(float, na_value=np.nan).T)


def _refuse_changed(net: pandapowerNet, network: Network, table: Table) -> None:
    """The supplied elements that are not dispatched must have the powers of their results."""
    fixed = (network.bus_of(table) >= 0) & ~table["controllable"] & ~is_controlled(table)
    for column in ("p_mw", "q_mvar"):
        (solved,) = _results(net, table, column)
        if np.isnan(solved[fixed]).any():
            raise InputError(f"the net has no result for net.{table.name}: {_REMEDY}")
        expected = _possible_results(net, network, table, column)
        changed = fixed & ~np.isclose(solved, expected, rtol=1e-6, atol=1e-9).any(axis=0)
        if changed.any():
            raise InputError(table.faults(changed, column, f"differs from the results: {_REMEDY}"))


def _possible_results(net: pandapowerNet, network: Network, table: Table, column: str) -> Floats:
    """A row for each way in which pandapower's options can turn a set point into a result."""
    given = table[column] * table["scaling"]
    if table.name == "sgen" and column == "q_mvar":  # runopp and enforce_q_lims clip it
        limited = np.fmin(np.fmax(table[column], table["min_q_mvar"]), table["max_q_mvar"])
        return np.array([given, limited * table["scaling"]])
    if table.name != "load":
        return np.array([given])
    buses = network.tables["bus"]
    vm = _results(net, buses, "vm_pu")[0][buses.positions(table["bus"])]
    pair = VOLTAGE_DEPENDENCE[0 if column == "p_mw" else -1]
    impedance, current = (table[name] / 100 for name in pair)
    return np.array([given, given * (1 + current * (vm - 1) + impedance * (vm**2 - 1))])


def _voltages(net: pandapowerNet, case: Case) -> Complexes:
    """At each bus of the grid, in p.u."""
    network = case.network
    grid = case.network.grid
    voltage = np.zeros(grid.n_bus, complex)
    known = np.zeros(grid.n_bus, bool)
    buses = network.tables["bus"]
    xwards = network.tables["xward"]
    of_buses = np.where(buses.in_service, network.bus(buses.index), -1)
    for at, (vm, va) in (
        (of_buses, _results(net, buses, "vm_pu", "va_degree")),
        (network.xward_bus(), _results(net, xwards, "vm_internal_pu", "va_internal_degree")),
    ):
        live = at >= 0
        voltage[at[live]] = (vm * np.exp(1j * np.radians(va)))[live]
        known[at[live]] = True
    internal = np.flatnonzero(~known)
    if len(internal):  # star points and open ends, where no current is injected
        rows = grid.ybus[internal]
        voltage[internal] = spsolve(rows[:, internal].tocsc(), -(rows @ np.nan_to_num(voltage)))
    return voltage


def _powers(net: pandapowerNet, case: Case) -> Complexes:
    """Each unit's P + jQ in p.u., with generation positive; 0 for an xward, and for controllers."""
    power = np.zeros(len(case.problem.opf.units), complex)
    for block in case.blocks.values():
        if block.key not in ("xward", "inverter"):
            p, q = _results(net, block.table, block.column("p", "mw"), block.column("q", "mvar"))
            power[block.units] = (p + 1j * q)[block.rows] * (-1.0 if block.side else block.sign)
    sgen = case.blocks["sgen"]
    controlled = sgen.units[is_controlled(sgen.table)[sgen.rows]]
    power[controlled] = power[controlled].real
    return power / case.network.grid.base_mva
