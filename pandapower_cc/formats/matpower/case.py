"""The fields of `mpc` as labelled, checked tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.formats.matpower.checks import check_tables, flag, refuse
from pandapower_cc.formats.matpower.expression import Matrix
from pandapower_cc.formats.matpower.fields import check_fields
from pandapower_cc.formats.matpower.script import VERSION_1

PQ = 1
PV = 2
REFERENCE = 3
ISOLATED = 4

# The columns that a table must have, and those that are read. Later ones hold results.
_WIDTHS = {"bus": (13, 13), "gen": (10, 16), "branch": (11, 13), "dcline": (17, 17)}
# pandapower allocates lookups as long as the largest bus index.
_LARGEST_BUS_NUMBER = 10**7
# Stands in for a BASE_KV of 0, since a line's ohms need a voltage.
_UNKNOWN_KV = 1.0


@dataclass(frozen=True)
class Case:
    """Tables with MATPOWER's column names, indexed by their row in the file from 1.

    The columns in lower case are derived: `name` and `in_service` on all; `index` (in the net),
    `vn_kv` and `island` on buses; `at`, or `f` and `t`, the positions of an element's buses;
    `is_load` on units; `least` and `most`, the range of PF, on DC lines. `doubts` gathers what
    the user is warned of.
    """

    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    dcline: pd.DataFrame
    gencost: Matrix
    dclinecost: Matrix
    doubts: list[Fault]

    def of_bus(self, column: str, positions: pd.Series) -> np.ndarray:
        """A column of the bus table, at these positions in it."""
        return self.bus[column].to_numpy()[positions]


def make_case(fields: dict[str, Any], ties_q_of_loads: bool) -> Case:
    """With `ties_q_of_loads`, consuming units may be dispatchable loads. Raises `InputError`."""
    _check_format(fields)
    tables = _label_tables(fields)
    doubts = check_fields(fields, tables["bus"].query(f"BUS_TYPE == {ISOLATED}").BUS_I.to_numpy())
    check_tables(**tables)
    for name, table in tables.items():
        table["name"] = _names(fields, name, table)
    costs = {name: _matrix(fields, name) for name in ("gencost", "dclinecost")}
    case = Case(_base_mva(fields), doubts=doubts, **costs, **tables)
    _settle_bus_types(case)
    _label_buses(case.bus)
    _connect(case)
    case.gen["is_load"] = _is_dispatchable_load(case.gen) & ties_q_of_loads
    _find_transfer_ranges(case.dcline)
    _switch_off_dead_islands(case)
    return case


def _check_format(fields: dict[str, Any]) -> None:
    for name in ("bus", "gen", "branch", "baseMVA"):
        if name not in fields:
            raise InputError(f"not a MATPOWER case: it defines no mpc.{name}")
    # As in MATPOWER's loadcase, the width of mpc.gen stands in for a missing version.
    version = fields.get("version", "2" if _matrix(fields, "gen").shape[1] >= 21 else "1")
    if isinstance(version, np.ndarray) and version.size == 1:
        version = f"{version.item():g}"
    if str(version) == "1":
        raise InputError(VERSION_1 if "version" in fields else f"no mpc.version, so {VERSION_1}")
    if str(version) != "2":
        raise InputError(f"mpc.version must be '2', not {version!r}")


def _matrix(fields: dict[str, Any], name: str) -> Matrix:
    value = fields.get(name, np.empty((0, 0)))
    if isinstance(value, InputError):
        raise value
    if not isinstance(value, np.ndarray):
        raise InputError(f"mpc.{name} must hold numbers, not text")
    return value


def _base_mva(fields: dict[str, Any]) -> float:
    value = _matrix(fields, "baseMVA")
    if value.size != 1 or not 0 < value.item() < np.inf:
        raise InputError("mpc.baseMVA must be one positive number")
    return value.item()


def _label_tables(fields: dict[str, Any]) -> dict[str, pd.DataFrame]:
    # Only its column labels: its parser goes line by line, and so misreads commas, rows that share
    # a line, block comments and any code after the tables.
    from matpowercaseframes.constants import COLUMNS

    tables = {}
    for name, (_, width) in _WIDTHS.items():
        values = _padded(name, _matrix(fields, name))
        rows = pd.RangeIndex(1, len(values) + 1)
        tables[name] = pd.DataFrame(values, index=rows, columns=COLUMNS[name][:width])
    return tables


def _padded(name: str, matrix: Matrix) -> Matrix:
    """The columns that are read, with zeros for optional ones that the file leaves out."""
    least, width = _WIDTHS[name]
    rows, columns = matrix.shape
    if rows == 0 and name in ("bus", "gen"):
        raise InputError(f"mpc.{name} is empty")
    if rows and columns < least:
        raise InputError(f"mpc.{name} has {columns} columns and needs at least {least}")
    return np.pad(matrix[:, :width], ((0, 0), (0, max(width - columns, 0))))


def _names(fields: dict[str, Any], name: str, table: pd.DataFrame) -> list[str]:
    given = fields.get(f"{name}_name")
    if isinstance(given, list) and given:
        rows = [[text.strip() for text in row if text is not None] for row in given]
        if len(rows) != len(table) and (len(rows) == 1 or len(set(map(len, rows))) > 1):
            rows = [[text] for row in rows for text in row]  # a list, however it is laid out
        if len(rows) != len(table):
            raise InputError(f"mpc.{name}_name has {len(rows)} names for {len(table)} rows")
        if all(rows):
            return [row[0] for row in rows]  # Further columns hold such things as the fuel.
    if name == "bus":
        return [f"{number:.0f}" for number in table.BUS_I]
    return [f"{name} {row}" for row in table.index]


def _settle_bus_types(case: Case) -> None:
    """As in PowerModels, the units on a bus decide a type that is missing."""
    bus = case.bus
    untyped = case.bus.BUS_TYPE == 0
    problem = "is no type; taken as PV if the bus has a unit in service, else as PQ"
    case.doubts.extend(flag("bus", bus, "BUS_TYPE", untyped, problem))
    has_unit = bus.BUS_I.isin(case.gen.GEN_BUS[case.gen.GEN_STATUS > 0])
    bus["BUS_TYPE"] = bus.BUS_TYPE.mask(untyped, np.where(has_unit, PV, PQ))


def _is_dispatchable_load(gen: pd.DataFrame) -> pd.Series:
    """MATPOWER ties the Q of a consuming unit to its P where just one Q limit is zero.

    With both at zero nothing is tied. Such a unit is a load only among others, as after load2disp.
    """
    consumes = (gen.PMIN < 0) & (gen.PMAX == 0) & np.isfinite(gen.PMIN)
    zeros = (gen[["QMIN", "QMAX"]] == 0).sum(axis=1).where(consumes, 0)
    return (zeros > 0) & ((zeros == 1) & gen.in_service).any()


def _find_transfer_ranges(dcline: pd.DataFrame) -> None:
    """A negative limit is on PT, at the end that then takes the power in."""
    for end, limit in (("least", dcline.PMIN), ("most", dcline.PMAX)):
        dcline[end] = limit.where(limit >= 0, (limit + dcline.LOSS0) / (1 - dcline.LOSS1))


def _label_buses(bus: pd.DataFrame) -> None:
    numbers = bus.BUS_I.to_numpy(np.int64)
    if numbers.max() > _LARGEST_BUS_NUMBER:
        bus["index"] = np.arange(len(bus))
    else:
        bus["index"] = numbers - min(numbers.min(), 1)
    bus["vn_kv"] = bus.BASE_KV.where(bus.BASE_KV > 0, _UNKNOWN_KV)
    bus["in_service"] = bus.BUS_TYPE != ISOLATED


def _connect(case: Case) -> None:
    """Find each element's buses. As in MATPOWER, one at an isolated bus is out of service."""
    position = pd.Index(case.bus.BUS_I).get_indexer
    case.gen["at"] = position(case.gen.GEN_BUS)
    case.gen["in_service"] = (case.gen.GEN_STATUS > 0) & case.of_bus("in_service", case.gen["at"])
    for table in (case.branch, case.dcline):
        table["f"], table["t"] = position(table.F_BUS), position(table.T_BUS)
        live = case.of_bus("in_service", table.f) & case.of_bus("in_service", table.t)
        table["in_service"] = (table.BR_STATUS > 0) & live
    on = case.branch[case.branch.in_service]
    graph = coo_array((np.ones(len(on)), (on.f, on.t)), shape=(len(case.bus),) * 2)
    case.bus["island"] = connected_components(graph, directed=False)[1]


def _switch_off_dead_islands(case: Case) -> None:
    """Islands that no unit or DC line feeds go out of service. One with a load is refused."""
    bus = case.bus
    gen = case.gen
    dcline = case.dcline[case.dcline.in_service]
    sources = gen["at"][gen.in_service & ~gen.is_load]
    if sources.empty:
        raise InputError("no unit of mpc.gen is in service")
    fed = bus.island.isin(case.of_bus("island", np.r_[sources, dcline.f, dcline.t]))
    used = (bus.PD != 0) | (bus.QD != 0) | bus.BUS_I.isin(gen.GEN_BUS[gen.in_service])
    problem = "has a load, but no path to a unit in service; connect it or make it type 4"
    refuse(flag("bus", bus, "BUS_I", bus.in_service & used & ~fed, problem))
    bus["in_service"] &= fed
    case.branch["in_service"] &= case.of_bus("in_service", case.branch.f)
