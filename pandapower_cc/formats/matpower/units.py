"""Generating units: one ext_grid for each island, and gens."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.formats.matpower.case import REFERENCE, Case
from pandapower_cc.formats.matpower.checks import flag, refuse
from pandapower_cc.formats.matpower.columns import identity, limit, placed
from pandapower_cc.formats.matpower.voltages import set_points

_LIMITS = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}


def add_units(net: pandapowerNet, case: Case) -> pd.DataFrame:
    """Add the units, and return their places, by row of mpc.gen."""
    units = _describe(case)
    loads, units = units[units.is_load], units[~units.is_load]
    is_slack = units.index.isin(_slack_rows(units))
    units["slack_weight"] = units.index.isin(_balancing_rows(units, is_slack)).astype(float)
    _add_ext_grids(net, units[is_slack])
    add_gens(net, units[~is_slack])
    _pin_further_references(net, case, units[is_slack])
    _anchor_dc_islands(net, case, units[is_slack])
    places = [placed(units[is_slack], "ext_grid", 0), placed(units[~is_slack], "gen", 0)]
    if len(loads):
        places.append(placed(loads, "load", len(net.load), scale=-1.0))
        _add_dispatchable_loads(net, case, loads)
    return pd.concat(places).sort_index()


def _describe(case: Case) -> pd.DataFrame:
    at = case.gen["at"]
    return case.gen.assign(
        bus=case.of_bus("index", at),
        island=case.of_bus("island", at),
        on_reference=case.of_bus("BUS_TYPE", at) == REFERENCE,
        va_degree=case.of_bus("VA", at),
        vm_pu=set_points(case)[at],
        p_range=case.gen.PMAX - case.gen.PMIN,
    )


def _slack_rows(units: pd.DataFrame) -> pd.Index:
    """Per island: the first unit with a P range on a reference bus, or else the largest unit."""
    on = units[units.in_service]
    ranked = on.assign(merit=np.where(on.on_reference, on.p_range > 0, on.PMAX))
    ranked = ranked.sort_values(["on_reference", "merit"], ascending=False, kind="stable")
    return ranked.drop_duplicates("island").index


def _balancing_rows(units: pd.DataFrame, is_slack: np.ndarray) -> pd.Index:
    """Per island: the ext_grid, unless its P is fixed and another unit's is not."""
    merit = np.where(is_slack, np.where(units.p_range > 0, np.inf, 0.0), units.p_range)
    on = units.assign(merit=merit, is_slack=is_slack)[units.in_service]
    ranked = on.sort_values(["merit", "is_slack"], ascending=False, kind="stable")
    return ranked.drop_duplicates("island").index


def _add_ext_grids(net: pandapowerNet, units: pd.DataFrame) -> None:
    for unit in units.itertuples():
        pp.create_ext_grid(
            net,
            unit.bus,
            vm_pu=unit.vm_pu,
            va_degree=unit.va_degree,
            name=unit.name,
            slack_weight=unit.slack_weight,
            controllable=True,
        )
    net.ext_grid["matpower_row"] = units.index.to_numpy()
    for column, source in _LIMITS.items():
        net.ext_grid[column] = limit(units[source])


def add_gens(net: pandapowerNet, units: pd.DataFrame) -> None:
    first = len(net.gen)
    if len(units):
        pp.create_gens(
            net,
            units.bus.to_numpy(),
            p_mw=units.PG.to_numpy(),
            vm_pu=units.vm_pu.to_numpy(),
            slack_weight=units.slack_weight.to_numpy(),
            controllable=True,
            **identity(units),
        )
    for column, source in _LIMITS.items():
        earlier = net.gen[column].iloc[:first] if first else []
        net.gen[column] = np.r_[earlier, limit(units[source])]


def _pin_further_references(net: pandapowerNet, case: Case, slacks: pd.DataFrame) -> None:
    """MATPOWER's OPF holds the angle of every reference bus, also of several in one island."""
    references = case.bus[(case.bus.BUS_TYPE == REFERENCE) & case.bus.in_service]
    shared = references[references.island.duplicated(keep=False)]
    unanchored = shared.island.isin(slacks.island[~slacks.on_reference])
    problem = "one of several reference buses of an island, of which none has a unit in service"
    refuse(flag("bus", shared, "BUS_I", unanchored, problem))
    pinned = shared[~shared["index"].isin(slacks.bus)]
    if len(pinned):
        net.bus["min_va_degree"] = net.bus["max_va_degree"] = pinned.set_index("index").VA


def _anchor_dc_islands(net: pandapowerNet, case: Case, slacks: pd.DataFrame) -> None:
    """An island that only DC lines feed needs a reference too, which may supply nothing."""
    lines = case.dcline[case.dcline.in_service]
    ends = case.bus.assign(vm_pu=set_points(case)).iloc[np.r_[lines.t, lines.f]]
    anchors = ends[~ends.island.isin(slacks.island)].drop_duplicates("island")
    problem = "only DC lines feed its island, which gets an ext_grid that is limited to 0 MW"
    case.doubts.extend(flag("bus", anchors, "BUS_I", anchors.index, problem))
    for _, bus in anchors.iterrows():
        pp.create_ext_grid(
            net,
            bus["index"],
            vm_pu=bus.vm_pu,
            va_degree=bus.VA,
            name=f"reference of bus {bus['name']}",
            controllable=True,
            matpower_row=0,
            **dict.fromkeys(_LIMITS, 0.0),
        )


def _add_dispatchable_loads(net: pandapowerNet, case: Case, loads: pd.DataFrame) -> None:
    """The full demand gives the power factor, also of a load that the file has shed to 0 MW."""
    full_q, served = loads.QMIN + loads.QMAX, loads.PG / loads.PMIN
    problem = "a dispatchable load needs finite Q limits, as they give its power factor"
    refuse(flag("gen", loads, "PMIN", ~np.isfinite(full_q), problem))
    astray = loads.in_service & ~np.isclose(loads.QG, served * full_q, rtol=1e-4, atol=1e-3)
    problem = "is not read, as this dispatchable load has the power factor of its limits"
    case.doubts.extend(flag("gen", loads, "QG", astray, problem))
    pp.create_loads(
        net,
        loads.bus.to_numpy(),
        p_mw=-loads.PMIN.to_numpy(),
        q_mvar=-full_q.to_numpy(),
        scaling=served.clip(lower=0.0).to_numpy(),
        min_p_mw=0.0,
        max_p_mw=-loads.PMIN.to_numpy(),
        min_q_mvar=-loads.QMAX.to_numpy(),
        max_q_mvar=-loads.QMIN.to_numpy(),
        controllable=True,
        **identity(loads),
    )
    net.load["constant_power_factor"] = net.load.controllable
