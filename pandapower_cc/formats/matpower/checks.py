"""What is wrong with a case's tables, or beyond what a net can carry."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault, InputError

_UPPER_LIMITS = {"VMAX", "PMAX", "QMAX", "QMAXF", "QMAXT", "RATE_A", "ANGMAX"}
_LOWER_LIMITS = {"VMIN", "PMIN", "QMIN", "QMINF", "QMINT", "ANGMIN"}
_UNUSED = {"BUS_AREA", "ZONE", "MBASE", "RATE_B", "RATE_C", "PT", "QF", "QT"}


def flag(name: str, table: pd.DataFrame, column: str, bad: Any, problem: str) -> Iterator[Fault]:
    """A fault for each row where `bad` holds."""
    for row, value in table.loc[bad, column].items():
        shown = int(value) if value.is_integer() and abs(value) < 1e16 else value
        yield Fault(problem, f"mpc.{name} row", row, column, shown)


def refuse(*faults: Iterable[Fault]) -> None:
    """Raises one `InputError` with all these faults, if there are any."""
    if found := list(chain(*faults)):
        raise InputError(found)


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
    """NaN and infinity in the columns that are used. A limit may be infinite on its own side."""
    for column in table.columns[~np.isfinite(table).all()].difference(list(_UNUSED)):
        values = table[column]
        unlimited = (values > 0) if column in _UPPER_LIMITS else (values < 0)
        bad = ~np.isfinite(values) & ~(unlimited & (column in _UPPER_LIMITS | _LOWER_LIMITS))
        yield from flag(name, table, column, bad, "must be a finite number")


def _bus_faults(bus: pd.DataFrame) -> Iterator[Fault]:
    whole = (bus.BUS_I % 1 == 0) & bus.BUS_I.between(0, 2**53)
    yield from flag("bus", bus, "BUS_I", ~whole, "must be a whole number from 0 to 2^53")
    yield from flag("bus", bus, "BUS_I", bus.BUS_I.duplicated(), "an earlier bus has this number")
    yield from flag("bus", bus, "BUS_TYPE", ~bus.BUS_TYPE.isin(range(5)), "must be 1 to 4")
    yield from flag("bus", bus, "BASE_KV", bus.BASE_KV < 0, "must not be negative")


def _unknown_buses(name: str, table: pd.DataFrame, bus: pd.DataFrame) -> Iterator[Fault]:
    for column in table.columns.intersection(["GEN_BUS", "F_BUS", "T_BUS"]):
        yield from flag(name, table, column, ~table[column].isin(bus.BUS_I), "no such bus")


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
