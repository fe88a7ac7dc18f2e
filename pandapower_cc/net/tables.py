"""The net's tables as plain arrays of known type, with defaults filled in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.net.schema import ASYMMETRIC, SCHEMA, Column

_TRUTH = {True: 1.0, False: 0.0, "true": 1.0, "false": 0.0}
_MOST_LISTED = 10
"""The indices that a message names before it ends in "..."."""


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of one table that the schema lists. None of them aliases the user's data."""

    name: str
    source: pd.DataFrame
    columns: dict[str, NDArray[Any]]

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self.columns[column]

    def __len__(self) -> int:
        return len(self.source)

    @property
    def index(self) -> Ints:
        return self.source.index.to_numpy(np.int64)

    @property
    def in_service(self) -> Mask:
        return self.columns.get("in_service", np.ones(len(self), bool))

    def positions(self, labels: NDArray[Any]) -> Ints:
        """The row of each index label; -1 where there is none."""
        return self.source.index.get_indexer(labels)

    def listed(self, rows: Mask | Ints) -> str:
        """The first few of `rows`, such as "load 3, 7"."""
        labels = self.index[rows]
        more = ", ..." if len(labels) > _MOST_LISTED else ""
        return f"{self.name} {', '.join(map(str, labels[:_MOST_LISTED]))}{more}"

    def faults(self, rows: Mask | Ints, column: str | None, problem: str) -> list[Fault]:
        """A fault for each of `rows`, showing the value as the user wrote it."""
        index = self.source.index[rows].tolist()
        if not index or column not in self.source:
            return [Fault(problem, self.name, label, column) for label in index]
        values = self.source[column].iloc[rows].tolist()
        return [
            Fault(problem, self.name, label, column, np.nan if value is None else value)
            for label, value in zip(index, values, strict=True)
        ]


Tables = dict[str, Table]


def active_power(table: Table) -> Floats:
    """Each row's P in MW, scaled, and summed over the phases where it has them."""
    columns = ("p_a_mw", "p_b_mw", "p_c_mw") if table.name in ASYMMETRIC else ("p_mw",)
    return table["scaling"] * sum(table[column] for column in columns)


def read_tables(net: pandapowerNet, faults: list[Fault]) -> Tables:
    """Faulty cells go to `faults` and get a harmless value, so that checks can go on."""
    if not isinstance(net, pandapowerNet):
        raise InputError(f"expected a pandapower net, not {type(net).__name__}")
    broken = [fault for name in SCHEMA for fault in _structure_faults(name, net.get(name))]
    if broken:
        raise InputError(faults + broken)
    return {name: _read_table(name, net[name], faults) for name in SCHEMA}


def with_columns(table: Table, columns: dict[str, Column], faults: list[Fault]) -> Table:
    """With more of the user's columns."""
    more = {name: _read_column(table, name, spec, faults) for name, spec in columns.items()}
    return Table(table.name, table.source, table.columns | more)


def _structure_faults(name: str, frame: Any) -> list[Fault]:
    """What keeps a table from being read at all."""
    if not isinstance(frame, pd.DataFrame):
        return [Fault("the table is missing", name)]
    if len(frame) == 0:
        return []
    if frame.index.inferred_type != "integer" or frame.index.min() < 0:
        return [Fault("the index must hold whole numbers from 0 up", name)]
    labels, columns = (axis[axis.duplicated()] for axis in (frame.index, frame.columns))
    faults = [Fault("the index occurs more than once", name, label) for label in labels.unique()]
    faults += [Fault("the column occurs more than once", name, column=column) for column in columns]
    return faults


def _read_table(name: str, frame: pd.DataFrame, faults: list[Fault]) -> Table:
    table = Table(name, frame, {})
    for column, spec in SCHEMA[name].items():
        table.columns[column] = _read_column(table, column, spec, faults)
    return table


def _read_column(table: Table, column: str, spec: Column, faults: list[Fault]) -> NDArray[Any]:
    """The column in its schema's type. Bad cells of rows in service go to `faults`."""
    present = len(table) > 0 and column in table.source
    if spec.dtype == "text":
        texts = table.source[column].to_numpy(object, na_value=None) if present else None
        return np.full(len(table), None) if texts is None else texts.copy()
    values = np.full(len(table), np.nan)
    unreadable = np.zeros(len(table), bool)
    if present:
        values, unreadable = _numbers(table.source[column], spec)
    elif spec.default is None and table.in_service.any():
        faults.append(Fault("the column is missing", table.name, column=column))
    blank = np.isnan(values) & ~unreadable
    bad = blank if spec.default is None else np.zeros(len(table), bool)
    bad = bad | unreadable | (~blank & ~spec.rule.holds(values))
    if present and (bad & table.in_service).any():
        wanted = "must be True or False" if spec.dtype == "flag" else spec.rule.wanted
        faults.extend(table.faults(bad & table.in_service, column, wanted))
    values[blank | bad] = _stand_in(spec)
    return values.astype({"flag": bool, "bus": np.int64}.get(spec.dtype, float), copy=False)


def _numbers(cells: pd.Series, spec: Column) -> tuple[Floats, Mask]:
    """The cells as floats, and which of them hold something else."""
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(float, na_value=np.nan, copy=True), np.zeros(len(cells), bool)
    cells = cells.astype(object)
    if spec.dtype == "flag":
        numbers = cells.map(
            lambda cell: _TRUTH.get(cell.lower() if isinstance(cell, str) else cell)
        )
    else:
        numbers = pd.to_numeric(cells, errors="coerce")
    values = numbers.to_numpy(float, na_value=np.nan, copy=True)
    return values, np.isnan(values) & cells.notna().to_numpy()


def _stand_in(spec: Column) -> float:
    """The value of a blank or faulty cell."""
    if spec.dtype == "bus":
        return -1
    return 1.0 if spec.default is None else spec.default
