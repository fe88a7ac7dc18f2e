"""Generating units: one ext_grid for each island, and gens."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.net.matpower.case import REFERENCE, Case
from pandapower_cc.net.matpower.checks import flag, refuse
from pandapower_cc.net.matpower.columns import identity, limit
from pandapower_cc.net.matpower.voltages import set_points

_LIMITS = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}


def add_units(net: pandapowerNet, case: Case) -> pd.DataFrame:
    """Add the units, and return the `et` and `element` of each row of mpc.gen."""
    units = _describe(case)
    is_slack = units.index.isin(_slack_rows(units))
    units["slack_weight"] = units.index.isin(_balancing_rows(units, is_slack)).astype(float)
    _add_ext_grids(net, units[is_slack])
    add_gens(net, units[~is_slack])
    _pin_further_references(net, case, units[is_slack])
    places = pd.DataFrame({"et": np.where(is_slack, "ext_grid", "gen")}, index=units.index)
    return places.assign(element=places.groupby("et").cumcount())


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
