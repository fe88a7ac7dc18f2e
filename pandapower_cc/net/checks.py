"""Faults that show in the tables alone, beyond those of a single cell."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from functools import cache

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Mask
from pandapower_cc.model.settings import is_number
from pandapower_cc.net.dclines import dcline_faults
from pandapower_cc.net.options import option_faults
from pandapower_cc.net.schema import ASYMMETRIC, SCHEMA, SWITCHED, UNSUPPORTED, ZIP_COLUMNS
from pandapower_cc.net.tables import Table, Tables
from pandapower_cc.net.versions import VOLTAGE_DEPENDENCE

_ADDED = {name for table in SCHEMA.values() for name, spec in table.items() if spec.meaning}
_KNOWN = {name for table in SCHEMA.values() for name in table}
_SIMILAR = 0.85


def table_faults(net: pandapowerNet, tables: Tables) -> Iterator[Fault]:
    """What contradicts itself, is misspelt, or is not modelled."""
    yield from _unsupported_elements(net)
    yield from _unsupported_features(tables)
    yield from dcline_faults(tables["dcline"])
    for table in tables.values():
        if len(table):
            yield from _misplaced_columns(table)
            yield from _crossed_limits(table)
    for table in (tables["load"], tables["sgen"]):
        both = table.in_service & ~np.isnan(table["std_p_mw"] + table["std_p_percent"])
        yield from table.faults(both, "std_p_mw", "std_p_percent is set too; keep one of them")
    for table in (tables["load"], tables["sgen"], tables["storage"]):
        tied = table.in_service & table["controllable"] & table["constant_power_factor"]
        problem = "must not be 0, as constant_power_factor takes the ratio of q_mvar to it"
        yield from table.faults(tied & (table["p_mw"] == 0), "p_mw", problem)
    load = tables["load"]
    for impedance, current in VOLTAGE_DEPENDENCE:
        too_much = load.in_service & (load[impedance] + load[current] > 100)
        yield from load.faults(too_much, impedance, f"exceeds 100 together with {current}")


def topology_faults(net: pandapowerNet, tables: Tables) -> Iterator[Fault]:
    """What keeps the net from being converted at all."""
    for name in ("f_hz", "sn_mva"):
        if not (is_number(net[name]) and net[name] > 0):
            yield Fault("must be above 0", "net", column=name, value=net[name])
    for table in tables.values():
        for column, spec in SCHEMA[table.name].items():
            if spec.dtype == "bus" and len(table):
                unknown = tables["bus"].positions(table[column]) < 0
                yield from table.faults(unknown, column, "there is no such bus")
    yield from option_faults(net)
    yield from _unconverted_taps(tables)
    yield from _missing_steps(net, tables)
    yield from _switch_faults(tables)
    slack_gens = _live(tables, "gen") & tables["gen"]["slack"]
    if not _live(tables, "ext_grid").any() and not slack_gens.any():
        yield Fault("no reference bus: add an ext_grid, or a gen with slack=True, in service")


def _live(tables: Tables, name: str) -> Mask:
    bus, table = tables["bus"], tables[name]
    return table.in_service & np.isin(table["bus"], bus.index[bus.in_service])


def _unconverted_taps(tables: Tables) -> Iterator[Fault]:
    for table in (tables["trafo"], tables["trafo3w"]):
        for tap in ("tap", "tap2") if len(table) else ():
            old, new = f"{tap}_phase_shifter", f"{tap}_changer_type"
            if old in table.source and new not in table.source:
                problem = f"is from pandapower 2; give {new} instead: 'Ratio', or 'Ideal' for True"
                yield Fault(problem, table.name, column=old)


def _missing_steps(net: pandapowerNet, tables: Tables) -> Iterator[Fault]:
    """For a tap that its characteristic lacks, `runpp` would take 1 for every value."""
    for name, flag, step, source in (
        ("trafo", "tap_dependency_table", "tap_pos", "trafo_characteristic_table"),
        ("trafo3w", "tap_dependency_table", "tap_pos", "trafo_characteristic_table"),
        ("shunt", "step_dependency_table", "step", "shunt_characteristic_table"),
    ):
        table = tables[name]
        rows = np.flatnonzero(table.in_service & table[flag])
        if len(rows):
            given = pd.DataFrame(net.get(source)).reindex(columns=["id_characteristic", "step"])
            steps = set(given.dropna().itertuples(index=False, name=None))
            ids = table.source.get("id_characteristic_table", pd.Series(np.nan, table.index))
            missing = [row for row in rows if (ids.iloc[row], table[step][row]) not in steps]
            problem = (
                f"{flag} is set, but net.{source} has no such step for its id_characteristic_table"
            )
            yield from table.faults(np.array(missing, int), step, problem)


def _switch_faults(tables: Tables) -> Iterator[Fault]:
    switch = tables["switch"]
    if not len(switch):
        return
    known = np.isin(switch["et"].astype(str), list(SWITCHED))
    yield from switch.faults(~known, "et", f"must be one of {', '.join(SWITCHED)}")
    for et, name in SWITCHED.items():
        unknown = (switch["et"] == et) & (tables[name].positions(switch["element"]) < 0)
        yield from switch.faults(unknown, "element", f"there is no such {name}")


def _unsupported_elements(net: pandapowerNet) -> Iterator[Fault]:
    for name, kind in UNSUPPORTED.items():
        frame = net.get(name)
        if isinstance(frame, pd.DataFrame) and len(frame):
            for label in frame.index[frame["in_service"].to_numpy(bool, na_value=True)]:
                yield Fault(f"{kind} are not supported; take it out of service", name, label)


def _unsupported_features(tables: Tables) -> Iterator[Fault]:
    def refuse(name: str, rows: Mask, column: str, problem: str) -> list[Fault]:
        table = tables[name]
        return table.faults(rows & table.in_service & (table[column] != 0), column, problem)

    for name in ("load", "sgen", "storage"):
        problem = "only a controllable unit can balance errors: set controllable=True"
        yield from refuse(name, ~tables[name]["controllable"], "slack_weight", problem)
    problem = "an xward does not balance errors"
    yield from refuse("xward", tables["xward"].in_service, "slack_weight", problem)
    for column in ZIP_COLUMNS:
        problem = "a load cannot be both voltage-dependent and controllable"
        yield from refuse("load", tables["load"]["controllable"], column, problem)
    for name in ASYMMETRIC:
        problem = "the OPF does not dispatch single phases; model it as a controllable load or sgen"
        yield from refuse(name, tables[name].in_service, "controllable", problem)


def names_a_curve(table: Table) -> Mask:
    """The flag alone says nothing: `create_gen`, and `runpp` with a dcline, turn NaN into True."""
    return table.source.filter(regex="^id_q_capability").notna().to_numpy(bool).any(axis=1)


def _crossed_limits(table: Table) -> Iterator[Fault]:
    applies = table.in_service
    if table.name in ("load", "sgen", "storage"):
        applies = applies & table["controllable"]
    for lower in table.columns:
        upper = "max" + lower[3:]
        if lower.startswith("min_") and upper in table.columns:
            crossed = np.flatnonzero(applies & (table[lower] > table[upper]))
            for row in crossed:
                problem = f"lies above {upper} = {table[upper][row]:g}"
                yield from table.faults(np.array([row]), lower, problem)


def _misplaced_columns(table: Table) -> Iterator[Fault]:
    """Columns that were surely meant for us, and would be ignored."""
    for column in table.source.columns:
        problem = _column_problem(table.name, str(column))
        if problem:
            filled = table.source[column].notna().to_numpy() & table.in_service
            if (table.name, column) == ("dcline", "max_loading_percent"):
                # SimBench writes 100, which max_p_mw keeps anyway.
                filled &= ~table.source[column].isin([100]).to_numpy(bool)
                problem = "a dcline is limited by max_p_mw alone; scale that instead"
            yield from table.faults(np.flatnonzero(filled)[:1], column, problem)


@cache
def _column_problem(table: str, column: str) -> str | None:
    if column in SCHEMA[table] or (column in _KNOWN and column not in _ADDED):
        return None
    if column in _ADDED:
        where = ", ".join(name for name, columns in SCHEMA.items() if column in columns)
        return f"this column is read only in {where}"
    for name in sorted(_ADDED | set(SCHEMA[table]), key=lambda name: -_likeness(column, name)):
        ours = name in _ADDED and name != "max_loading_percent"
        if _likeness(column, name) >= (_SIMILAR if ours else 1.0):
            return f"unknown column; did you mean {name}?"
    if re.fullmatch(r"(std|sigma)_?[pq]?(_?(percent|pct|[mk]w|[mk]var|pu))?", column.lower()):
        return "unknown column; errors are read from std_p_percent, std_p_mw and std_q_mvar"
    return None


def _likeness(first: str, second: str) -> float:
    first, second = (re.sub(r"[\W_]", "", name.lower()) for name in (first, second))
    return SequenceMatcher(None, first, second).ratio()
