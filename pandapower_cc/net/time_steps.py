"""The columns that tie time steps: storages' energy, and ramps."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.time_step import Ramps, Stores, TimeStep
from pandapower_cc.net.case import Case
from pandapower_cc.net.profiles import Profiles
from pandapower_cc.net.schema import OVER_TIME, RAMPED
from pandapower_cc.net.tables import Table, Tables, with_columns
from pandapower_cc.net.units import NETTED

_ROUNDING = 1e-9
"""Of `max_e_mwh`."""

_ONCE = ("soc_percent", "final_soc_percent")


def read_time_step(case: Case, numbers: dict[str, int], faults: list[Fault]) -> TimeStep:
    """`numbers` has one for each error's label so far, and gains the new ones. Adds to `faults`."""
    tables = {
        name: with_columns(case.network.tables[name], OVER_TIME[name], faults) for name in RAMPED
    }
    sources = [numbers.setdefault(label, len(numbers)) for label in case.uncertainty.labels]
    stores = _stores(case, tables["storage"])
    return TimeStep(stores, _ramps(case, tables), np.array(sources, np.int64))


def storage_table(tables: Tables, faults: list[Fault]) -> Table:
    return with_columns(tables["storage"], OVER_TIME["storage"], faults)


def end_energies(table: Table) -> tuple[Floats, Floats]:
    """Each storage's at the start, and its least at the end, in MWh. NaN where unknown."""
    final = np.where(
        np.isnan(table["final_soc_percent"]), table["soc_percent"], table["final_soc_percent"]
    )
    size = np.where(np.isfinite(table["max_e_mwh"]), table["max_e_mwh"], np.nan) / 100
    return table["soc_percent"] * size, final * size


def final_energies(table: Table, profiles: Profiles) -> Floats:
    """The second of `end_energies`, where `final_soc_percent` is of the last step's `max_e_mwh`."""
    size = pd.Series(table["max_e_mwh"], table.index, copy=True)
    if ("storage", "max_e_mwh") in profiles:
        size.update(profiles["storage", "max_e_mwh"].iloc[-1].astype(float))
    given = table["final_soc_percent"] * size.to_numpy() / 100
    return np.where(np.isnan(given), end_energies(table)[1], given)


def storage_faults(table: Table, profiles: Profiles) -> Iterator[Fault]:
    """`table` is that of the first step."""
    for column in (column for column in _ONCE if ("storage", column) in profiles):
        yield Fault("holds once, so it can have no profile", "profiles", ("storage", column))
    used = _ever(table, profiles, "in_service") & _ever(table, profiles, "controllable")
    highest, lowest = table["max_e_mwh"], np.nan_to_num(table["min_e_mwh"])
    sized = used & np.isfinite(highest) & (highest >= lowest)
    yield from table.faults(
        used & ~sized, "max_e_mwh", "must be a finite number, at least min_e_mwh"
    )
    blank = used & np.isnan(table["soc_percent"])
    yield from table.faults(
        blank, "soc_percent", "a schedule needs the state of charge at its start"
    )
    for column, energy in zip(_ONCE, end_energies(table), strict=True):
        outside = np.maximum(lowest - energy, energy - highest) > _ROUNDING * highest
        wrong = sized & outside & ~np.isnan(table[column])
        yield from table.faults(wrong, column, "lies outside min_e_mwh and max_e_mwh")


def ramp_labels(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """`et` and `element` of each entry of `Ramps`."""
    return pd.DataFrame(
        [(et, at) for et in RAMPED for at in frames[et].index], columns=["et", "element"]
    )


def storage_doubts(tables: Tables) -> list[Fault]:
    """For a run that is one step of a time series."""
    table = tables["storage"]
    dispatched = table.in_service & table["controllable"]
    problem = (
        f"{table.listed(dispatched)} is dispatched in each time step as if it could never be full "
        "or empty: run_schedule keeps track of the state of charge"
    )
    return [Fault(problem)] * bool(dispatched.any())


def profile_doubts(tables: Tables, profiles: Profiles) -> Iterator[Fault]:
    for name in ("sgen", "load"):
        table = tables[name]
        given, limited = (
            np.isin(table.index, getattr(profiles.get((name, column)), "columns", []))
            for column in ("p_mw", "max_p_mw")
        )
        if (unread := table.in_service & table["controllable"] & given & ~limited).any():
            yield Fault(
                f"the profile of p_mw does not limit what is controllable: {table.listed(unread)}. "
                f"Give it as ('{name}', 'max_p_mw') too"
            )


def efficiency_doubts(table: Table) -> Iterator[Fault]:
    for column in ("charge_efficiency_percent", "discharge_efficiency_percent"):
        if (fraction := table.in_service & (table[column] <= 1)).any():
            yield Fault(f"{column} is 1 % or less: {table.listed(fraction)}. Write 95 for 0.95")


def _ever(table: Table, profiles: Profiles, flag: str) -> Floats:
    """Whether the flag holds at any step."""
    frame = profiles.get((table.name, flag), pd.DataFrame())
    return table[flag] | np.isin(table.index, frame.columns[frame.astype(bool).any()])


def _stores(case: Case, table: Table) -> Stores:
    base = case.network.grid.base_mva
    live = case.network.bus_of(table) >= 0
    return Stores(
        unit=_units(case, "storage"),
        fixed=-table["p_mw"] * table["scaling"] * (live & ~table["controllable"]) / base,
        lowest=np.nan_to_num(table["min_e_mwh"]) / base,
        highest=table["max_e_mwh"] / base,
        charging=np.nan_to_num(table["charge_efficiency_percent"], nan=100.0) / 100,
        discharging=np.nan_to_num(table["discharge_efficiency_percent"], nan=100.0) / 100,
        epsilon=_epsilon(case, table),
    )


def _ramps(case: Case, tables: Tables) -> Ramps:
    most = np.concatenate([table["max_ramp_mw_per_h"] for table in tables.values()])
    return Ramps(
        unit=np.concatenate([_units(case, name) for name in tables]),
        most=np.where(np.isnan(most), np.inf, most) / case.network.grid.base_mva,
        epsilon=np.concatenate([_epsilon(case, table) for table in tables.values()]),
    )


def _units(case: Case, name: str) -> Ints:
    """By row; -1 where the OPF does not choose P."""
    block = case.blocks["dcline.from" if name == "dcline" else name]
    units = np.full(len(block.table), -1)
    free = block["controllable"] | (name in ("ext_grid", *NETTED))
    free |= block["slack"] if name == "gen" else False
    units[block.rows[free]] = block.units[free]
    return units


def _epsilon(case: Case, table: Table) -> Floats:
    default = case.settings.epsilon_by_kind[KINDS.index("p")]
    return np.nan_to_num(table["epsilon"], nan=default)
