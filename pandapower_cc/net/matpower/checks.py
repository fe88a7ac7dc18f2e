"""What is wrong with a case's tables, or beyond what a net can carry."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault, InputError

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline"}
_NO_BEARING = {"areas", "gentype", "genfuel", "bus_name", "gen_name", "branch_name", "bus_geo"}
_NO_BEARING |= {"bus_coords", "f", "et", "success", "iterations"}
_NOT_CARRIED = {
    "user constraints": ("A", "l", "u", "user_constraints"),
    "user costs": ("N", "Cw", "H", "fparm"),
    "user variables": ("z0", "zl", "zu"),
    "callbacks": ("userfcn",),
    "reserves": ("reserves",),
    "interface limits": ("if",),
    "soft limits": ("softlims",),
    "DC line costs": ("dclinecost",),
    "storage units": ("storage",),
    "switches": ("switch",),
    "candidate branches": ("ne_branch",),
    "DC grids": ("dcpol", "busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    "three-phase elements": ("bus3p", "gen3p", "line3p", "load3p", "xfmr3p", "buslink"),
}
_MEANING = {field: meaning for meaning, fields in _NOT_CARRIED.items() for field in fields}
_UPPER_LIMITS = {"VMAX", "PMAX", "QMAX", "QMAXF", "QMAXT", "RATE_A", "ANGMAX"}
_LOWER_LIMITS = {"VMIN", "PMIN", "QMIN", "QMINF", "QMINT", "ANGMIN"}
_UNUSED = {"BUS_AREA", "ZONE", "MBASE", "RATE_B", "RATE_C", "PT", "QF", "QT"}


def flag(name: str, table: pd.DataFrame, column: str, bad: Any, problem: str) -> Iterator[Fault]:
    """A fault for each row where `bad` holds."""
    for row, value in table.loc[bad, column].items():
        shown = int(value) if value.is_integer() and abs(value) < 1e16 else value
        yield Fault(problem, f"mpc.{name} row", row, column, shown)


def refuse(*faults: Iterable[Fault]) -> None:
    if found := list(chain(*faults)):
        raise InputError(found)


def check_fields(fields: dict[str, Any]) -> None:
    """Refuse the fields that may belong to the OPF and are not read."""
    filled = {name.split(".")[0]: None for name, value in fields.items() if _matters(name, value)}
    refuse(Fault(_why_not(name), f"mpc.{name}") for name in filled)


def _matters(name: str, value: Any) -> bool:
    if name in _READ | _NO_BEARING:
        return False
    if isinstance(value, str | list):
        return name.split(".")[0] in _MEANING and bool(value)
    if isinstance(value, np.ndarray):
        return bool(value[:, 4:].any() if name == "dclinecost" else value.size)
    return True


def _why_not(name: str) -> str:
    cause = f"{_MEANING[name]} are not supported" if name in _MEANING else "not a known field"
    return f"{cause}; remove it to solve the case without it"


def check_tables(
    bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, dcline: pd.DataFrame
) -> None:
    tables = {"bus": bus, "gen": gen, "branch": branch, "dcline": dcline}
    refuse(*(_not_numbers(name, table) for name, table in tables.items()))
    refuse(
        _bus_faults(bus),
        *(_unknown_buses(name, table, bus) for name, table in tables.items()),
        _unit_faults(gen[gen.GEN_STATUS > 0]),
        _branch_faults(branch),
    )


def _not_numbers(name: str, table: pd.DataFrame) -> Iterator[Fault]:
    for column in table.columns[~np.isfinite(table).all()].difference(list(_UNUSED)):
        values = table[column]
        unlimited = (values > 0) if column in _UPPER_LIMITS else (values < 0)
        bad = ~np.isfinite(values) & ~(unlimited & (column in _UPPER_LIMITS | _LOWER_LIMITS))
        yield from flag(name, table, column, bad, "must be a finite number")


def _bus_faults(bus: pd.DataFrame) -> Iterator[Fault]:
    whole = (bus.BUS_I % 1 == 0) & bus.BUS_I.between(0, 2**53)
    yield from flag("bus", bus, "BUS_I", ~whole, "must be a whole number from 0 to 2^53")
    yield from flag("bus", bus, "BUS_I", bus.BUS_I.duplicated(), "an earlier bus has this number")
    yield from flag("bus", bus, "BUS_TYPE", ~bus.BUS_TYPE.isin([1, 2, 3, 4]), "must be 1 to 4")
    yield from flag("bus", bus, "BASE_KV", bus.BASE_KV < 0, "must not be negative")


def _unknown_buses(name: str, table: pd.DataFrame, bus: pd.DataFrame) -> Iterator[Fault]:
    for column in table.columns.intersection(["GEN_BUS", "F_BUS", "T_BUS"]):
        yield from flag(name, table, column, ~table[column].isin(bus.BUS_I), "no such bus")


def dispatchable_load_faults(gen: pd.DataFrame) -> Iterator[Fault]:
    """MATPOWER ties the Q of a consuming unit to its P where just one Q limit is zero."""
    is_load = (gen.PMIN < 0) & (gen.PMAX == 0) & ((gen.QMIN == 0) != (gen.QMAX == 0))
    problem = "a dispatchable load's constant power factor is not supported"
    yield from flag("gen", gen, "PMIN", is_load & (gen.GEN_STATUS > 0), problem)


def _unit_faults(gen: pd.DataFrame) -> Iterator[Fault]:
    problem = "a PQ capability curve that cuts the unit's P and Q limits is not supported"
    yield from flag("gen", gen, "PC2", _has_capability_curve(gen), problem)


def _has_capability_curve(gen: pd.DataFrame) -> pd.Series:
    """MATPOWER's hasPQcap: a sloped limit counts only where it is tighter than QMIN or QMAX."""
    cuts = pd.Series(False, gen.index)
    for p in (gen.PMIN, gen.PMAX):
        share = (p.clip(-1e12, 1e12) - gen.PC1) / (gen.PC2 - gen.PC1)
        cuts |= gen.QC1MIN + share * (gen.QC2MIN - gen.QC1MIN) > gen.QMIN
        cuts |= gen.QC1MAX + share * (gen.QC2MAX - gen.QC1MAX) < gen.QMAX
    return cuts & (gen.PC1 != gen.PC2)


def _branch_faults(branch: pd.DataFrame) -> Iterator[Fault]:
    on = branch.BR_STATUS != 0
    short = on & (branch.BR_R == 0) & (branch.BR_X == 0)
    for column, bad, problem in (
        ("BR_STATUS", on & (branch.BR_STATUS != 1), "must be 0 or 1"),
        ("BR_X", short, "zero impedance; merge the two buses or give it a small reactance"),
        ("T_BUS", on & (branch.F_BUS == branch.T_BUS), "joins a bus to itself"),
        ("TAP", branch.TAP < 0, "must not be negative"),
        ("RATE_A", branch.RATE_A < 0, "must not be negative"),
    ):
        yield from flag("branch", branch, column, bad, problem)
