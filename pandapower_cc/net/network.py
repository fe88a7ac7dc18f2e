"""Topology and admittances from pandapower's converter, and its result tables in return.

All of pandapower's private API is used here, on a working copy with fresh lookups.
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import auxiliary, build_branch, create_empty_network, pandapowerNet
from pandapower.auxiliary import _add_auxiliary_elements, _clean_up, _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors
from pandapower.results import _extract_results, get_relevant_elements, init_results
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.model.arrays import Complexes, Floats, Ints
from pandapower_cc.model.equations import Flows
from pandapower_cc.model.grid import Grid
from pandapower_cc.net.controllers import is_controlled
from pandapower_cc.net.curves import read_curves
from pandapower_cc.net.options import converter_options, user_options
from pandapower_cc.net.schema import ASYMMETRIC, SCHEMA, SELECTS_MODEL, UNSUPPORTED
from pandapower_cc.net.tables import Table, Tables, active_power
from pandapower_cc.net.versions import CONSTANT_CURRENT, CONSTANT_IMPEDANCE

RESULT_TABLES = tuple(f"res_{name}" for name in get_relevant_elements("pf"))

_MOST_BUSES_UNCOMPILED = 100_000
"""While bus indices stay below this, the converter's numba loops run as plain Python."""

_LOOKUPS = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
_CONVERTER_ERRORS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, Warning)


class Network:
    """A converted net: its `grid`, and where each element stands in it."""

    def __init__(self, net: pandapowerNet, tables: Tables, base: float | None = None) -> None:
        """By default, the base is chosen from the injections."""
        self.tables = tables
        self._net = copy.copy(net)
        self._sn_mva = float(net.sn_mva)
        self.user_options = user_options(net)
        self.curves = read_curves(net, tables)
        self._work = _working_copy(net, tables, base or base_mva(tables))
        self._unsupported = {
            name: net[name].index for name in UNSUPPORTED if len(net.get(name, ()))
        }
        with _converter(), _uncompiled(tables):
            _add_auxiliary_elements(self._work)
            self._ppc, self._ppci = _pd2ppc(self._work)
        self._lookups = self._work._pd2ppc_lookups
        self._live = self._ppci["internal"]["branch_is"]
        self.grid = self._grid()

    def moved(self, tables: Tables) -> "Network":
        """The same net with other tables."""
        return Network(self._net, tables, self.grid.base_mva)

    @property
    def options(self) -> dict[str, Any]:
        return self._work._options

    @property
    def vn_kv(self) -> Floats:
        return self._ppci["bus"][:, idx_bus.BASE_KV]

    @property
    def reference_angle(self) -> Floats:
        """The angle, in rad, that `runpp` holds at each bus if it is a reference."""
        return np.radians(self._ppci["bus"][:, idx_bus.VA])

    def bus(self, labels: Ints) -> Ints:
        """The grid's bus for each label; -1 where it is dead."""
        found = self._lookups["bus"][labels]
        return np.where(found < len(self._ppci["bus"]), found, -1)

    def bus_of(self, table: Table, column: str = "bus") -> Ints:
        """The grid's bus for each row; -1 where the row is out of service or its bus dead."""
        return np.where(table.in_service, self.bus(table[column]), -1)

    def xward_bus(self) -> Ints:
        """The internal bus of each xward; -1 where it is dead."""
        return self.bus(self._lookups["aux"].get("xward", np.zeros(0, int)))

    def branch(self, name: str) -> Ints:
        """The grid's branch for each row, -1 where it is dead. A trafo3w has three, by winding."""
        first, stop = self._lookups["branch"].get(name, (0, 0))
        found = np.where(self._live, np.cumsum(self._live) - 1, -1)[first:stop]
        if name != "switch":
            return found
        branches = np.full(len(self.tables[name]), -1)
        branches[np.flatnonzero(self._work._impedance_bb_switches)] = found
        return branches

    def result_tables(
        self, va: Floats, vm: Floats, powers: dict[str, Complexes]
    ) -> dict[str, pd.DataFrame]:
        """What `runpp` writes for this state. `powers` holds each table's own P + jQ in MVA."""
        work = copy.copy(self._work)
        ppc = {**self._ppc}
        ppc.update({name: ppc[name].copy() for name in ("bus", "branch", "gen")})
        work["_ppc"] = ppc
        ppc["bus"][: len(vm), idx_bus.VM] = vm
        ppc["bus"][: len(va), idx_bus.VA] = np.degrees(np.angle(np.exp(1j * va)))
        flows = np.split(Flows(self.grid, va, vm).value * self.grid.base_mva, 2)
        columns = [idx_brch.PF, idx_brch.QF, idx_brch.PT, idx_brch.QT]
        parts = [part for flow in flows for part in (flow.real, flow.imag)]
        ppc["branch"][np.ix_(self._live, columns)] = np.column_stack(parts)
        self._write_powers(work, ppc, powers)
        with warnings.catch_warnings(action="ignore"):
            init_results(work)
            _extract_results(work, ppc)
            _clean_up(work)
        # These are all out of service, and were left out of the working copy.
        for name, index in self._unsupported.items():
            work[f"res_{name}"] = work[f"res_{name}"].reindex(index)
        return {name: work[name] for name in RESULT_TABLES}

    def _write_powers(
        self, work: pandapowerNet, ppc: dict[str, Any], powers: dict[str, Complexes]
    ) -> None:
        """Puts the dispatch, in MVA, where pandapower's result functions read it."""
        for name in ("load", "sgen", "storage"):
            chosen = self.tables[name]["controllable"] | is_controlled(self.tables[name])
            if chosen.any():
                frame = work[name] = work[name].copy()
                frame.loc[chosen, "p_mw"] = powers[name].real[chosen]
                frame.loc[chosen, "q_mvar"] = powers[name].imag[chosen]
                frame.loc[chosen, "scaling"] = 1.0
        # pandapower appends two gens for each dcline: the to side, then the from side.
        dcline = np.column_stack([powers["dcline.to"], powers["dcline.from"]]).ravel()
        generated = {"ext_grid": powers["ext_grid"], "gen": np.r_[powers["gen"], dcline]}
        for name, power in generated.items():
            rows = slice(*work._gen_order.get(name, (0, 0)))
            live = power[work._is_elements[name]]
            ppc["gen"][rows, idx_gen.PG] = live.real
            ppc["gen"][rows, idx_gen.QG] = live.imag

    def _grid(self) -> Grid:
        """The converter's arrays in p.u. An island with several references keeps its first."""
        bus = self._ppci["bus"]
        branch = self._ppci["branch"].real
        base = self._ppci["baseMVA"]
        self._refuse_short_circuits(branch)
        with _converter():
            y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
        ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64).T
        graph = sparse.csr_array((np.ones(len(branch)), tuple(ends)), shape=(len(bus),) * 2)
        island = connected_components(graph, directed=False)[1].astype(np.int64)
        references = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
        return Grid(
            base_mva=base,
            sn_mva=self._sn_mva,
            near=ends.ravel(),
            y_self=np.concatenate([y_ff, y_tt]),
            y_mutual=np.concatenate([y_ft, y_tf]),
            shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base,
            demand=(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / base,
            constant_current=bus[:, CONSTANT_CURRENT] @ [1, 1j],
            constant_impedance=bus[:, CONSTANT_IMPEDANCE] @ [1, 1j],
            island=island,
            reference=references[np.unique(island[references], return_index=True)[1]],
        )

    def _refuse_short_circuits(self, branch: Floats) -> None:
        """Raises `InputError` for each element whose branch has no finite admittance."""
        size = np.hypot(branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X])
        others = branch[:, [idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT]]
        bad = np.flatnonzero(~(size > 0) | ~np.isfinite(others).all(axis=1))
        faults: list[Fault] = []
        for name in self._lookups["branch"] if len(bad) else ():
            table = self.tables[name]
            rows = np.unique(np.flatnonzero(np.isin(self.branch(name), bad)) % len(table))
            faults += table.faults(rows, None, "its impedance is zero or cannot be computed")
        if faults:
            raise InputError(faults)


@contextmanager
def _converter() -> Iterator[None]:
    """pandapower's converter reports bad data with all manner of errors and warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _CONVERTER_ERRORS as error:
        raise InputError(f"pandapower cannot convert the net: {error!r}") from error


@contextmanager
def _uncompiled(tables: Tables) -> Iterator[None]:
    """Where numba is installed, loading three small loops takes longer than a small OPF."""
    places = [
        (auxiliary, "set_elements_oos"),
        (auxiliary, "set_isolated_buses_oos"),
        (build_branch, "get_values"),
    ]
    small = tables["bus"].index.max() < _MOST_BUSES_UNCOMPILED
    found = [(module, name, getattr(module, name, None)) for module, name in places if small]
    compiled = [place for place in found if hasattr(place[2], "py_func")]
    try:
        for module, name, function in compiled:
            setattr(module, name, function.py_func)  # type: ignore[union-attr]
        yield
    finally:
        for module, name, function in compiled:
            setattr(module, name, function)


def _working_copy(net: pandapowerNet, tables: Tables, base: float) -> pandapowerNet:
    """A net that the converter may change, with the checked tables and our own base."""
    work = copy.copy(net)
    for name in UNSUPPORTED:
        if name in net:
            work[name] = _without_rows(name, net[name])
    for name, table in tables.items():
        work[name] = _frame(table)
    work.sn_mva = base
    work._pd2ppc_lookups = {name: np.zeros(0, np.int64) for name in _LOOKUPS}
    with _converter():
        _init_runpp_options(work, **converter_options(user_options(net)))
    return work


def _frame(table: Table) -> pd.DataFrame:
    """The table for the converter, with nothing in it that the OPF chooses."""
    if not len(table):
        return _without_rows(table.name, table.source)
    columns = {name: _plain(cells) for name, cells in table.source.items()} | table.columns
    for name in set(SELECTS_MODEL) - set(table.source):
        columns.pop(name, None)
    if table.name in ("load", "sgen", "storage"):
        for name in ("p_mw", "q_mvar"):
            columns[name] = np.where(table["controllable"], 0.0, table[name])
    if table.name in ("ext_grid", "gen", "dcline"):
        # runpp refuses different set points on one bus; in an OPF they may be mere starts.
        columns |= {name: 1.0 for name in ("vm_pu", "vm_from_pu", "vm_to_pu") if name in columns}
    if table.name == "switch":
        columns["element"] = table["element"].astype(np.int64)
    return pd.DataFrame(columns, index=table.index)


def _without_rows(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The converter indexes with buses and flags even where a table is empty, so types matter."""
    kinds = {"in_service": "b"} if name in UNSUPPORTED else _index_kinds(name)
    if not all(column in frame and frame[column].dtype.kind in kinds[column] for column in kinds):
        return _empty_net().get(name, frame).iloc[:0].copy()
    return frame.iloc[:0].copy() if len(frame) else frame.copy(deep=False)


def _index_kinds(name: str) -> dict[str, str]:
    """The numpy kinds that a table's buses and its switching state must have."""
    kinds = {column: "iu" for column, spec in SCHEMA[name].items() if spec.dtype == "bus"}
    return kinds | {column: "b" for column in ("in_service", "closed") if column in SCHEMA[name]}


@cache
def _empty_net() -> pandapowerNet:
    """Made only when needed, as it takes longer than a small OPF."""
    return create_empty_network(add_stdtypes=False)


def _plain(cells: pd.Series) -> Any:
    """A column outside the schema, without the nullable types that the converter trips over."""
    if isinstance(cells.dtype, np.dtype) or str(cells.name).startswith("id_"):
        return cells.array
    numeric = cells.dtype.kind in "fiu"
    return cells.to_numpy(float if numeric else object, na_value=np.nan if numeric else None)


def base_mva(tables: Tables) -> float:
    """A power of ten near the net's typical injection, so that `sn_mva` changes nothing."""
    injections = (tables[name] for name in ("load", "sgen", "gen", "storage", *ASYMMETRIC))
    sizes = np.concatenate([np.abs(active_power(table))[table.in_service] for table in injections])
    if not sizes.any():
        return 1.0
    return float(np.clip(10 ** np.ceil(np.log10(2 * sizes[sizes > 0].mean())), 1e-3, 100.0))
