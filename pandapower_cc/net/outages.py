"""The keyword `nminus1_cases` as outages of the grid."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints, Mask, taken
from pandapower_cc.model.outage import Contingencies, Outage
from pandapower_cc.model.problem import Problem
from pandapower_cc.model.settings import Settings, is_number
from pandapower_cc.net.network import Network
from pandapower_cc.net.outage_limits import read_outage_limits
from pandapower_cc.net.tables import Table
from pandapower_cc.net.uncertainty import Uncertainty
from pandapower_cc.net.uncertainty.distribution import with_distribution
from pandapower_cc.net.uncertainty.labels import Sources
from pandapower_cc.net.units import BALANCING, NETTED, Blocks, is_fixed, references, sends

BRANCHES = ("line", "trafo", "trafo3w", "impedance")
ELEMENTS = (*BRANCHES, "dcline", "gen", "sgen")

_KEYWORD = "nminus1_cases"


@dataclass(frozen=True, eq=False)
class Outages:
    cases: Contingencies
    labels: pd.DataFrame
    """For each outage: `et` and `element`."""
    limit_labels: pd.DataFrame
    """Like `Case.limit_labels`, of the limits after an outage."""

    def with_sources(self, network: Network, sources: Sources) -> "Outages":
        """For errors that enter at other `sources`."""
        labels = self.labels.itertuples(index=False, name=None)
        outages = [
            replace(
                outage,
                errors=_errors(sources, et, network.tables[et].positions(np.array([index]))[0]),
            )
            for outage, (et, index) in zip(self.cases.outages, labels, strict=True)
        ]
        return replace(self, cases=replace(self.cases, outages=outages))

    def without(self, labels: Set[tuple[Any, ...]]) -> "Outages":
        """Without these outages, by table and index, and these limits, with their column."""
        kept = [each not in labels for each in self.labels.itertuples(index=False, name=None)]
        named = self.limit_labels[["et", "element", "limit"]].itertuples(index=False, name=None)
        after = self.cases.after
        rows = np.array([each not in labels for each in named])[after.opf.limits.limit_id]
        after = replace(after, opf=replace(after.opf, limits=taken(after.opf.limits, rows)))
        cases = replace(self.cases, outages=list(compress(self.cases.outages, kept)), after=after)
        return replace(self, cases=cases, labels=self.labels.loc[kept].reset_index(drop=True))

    def under(self, uncertainty: Uncertainty, settings: Settings, faults: list[Fault]) -> "Outages":
        """With the distribution at `epsilon_nminus1`, if that is an ε of its own."""
        if settings.epsilon_nminus1 is None:
            return self
        own: list[Fault] = []
        after = with_distribution(self.cases.after, uncertainty, settings.after_outage, own)
        for fault in (fault for fault in own if fault not in faults):
            faults.append(
                replace(fault, column="epsilon_nminus1") if fault.column == "epsilon" else fault
            )
        return replace(self, cases=replace(self.cases, after=after))


def read_outages(
    network: Network,
    blocks: Blocks,
    sources: Sources,
    problem: Problem,
    bounded: Mask,
    settings: Settings,
    faults: list[Fault],
) -> Outages:
    """Elements that are out of service, or not supplied, have no outage. Adds to `faults`."""
    opf, limit_labels = read_outage_limits(network, blocks, problem, bounded, settings, faults)
    outages = []
    labels = []
    for name, rows in _chosen(network, settings.nminus1_cases, faults):
        table = network.tables[name]
        for row, outage in _outages(network, blocks, sources, limit_labels, table, rows):
            outages.append(outage)
            labels.append((name, table.index[row]))
    redispatch = _redispatch(blocks, problem, faults) / network.grid.base_mva
    cases = Contingencies(outages, replace(problem, opf=opf), redispatch, references(blocks))
    frame = pd.DataFrame(labels, columns=["et", "element"]).astype({"et": object, "element": int})
    return Outages(cases, frame, limit_labels)


def _chosen(network: Network, cases: Any, faults: list[Fault]) -> Iterator[tuple[str, Ints]]:
    """Each table that is named, with its rows."""
    if isinstance(cases, str):
        names = BRANCHES if cases == "branches" else ELEMENTS
        yield from ((name, np.arange(len(network.tables[name]))) for name in names)
        return
    for name, given in cases.items():
        if name not in ELEMENTS:
            problem = f"has no outages: the tables that do are {', '.join(ELEMENTS)}"
            faults.append(Fault(problem, _KEYWORD, repr(name)))
        elif not isinstance(given, Mapping) or set(given) != {"index"}:
            faults.append(Fault('must be a dict like {"index": [0, 1]}', _KEYWORD, repr(name)))
        else:
            yield name, _rows(network.tables[name], given["index"], faults)


def _rows(table: Table, index: Any, faults: list[Fault]) -> Ints:
    labels = list(index) if pd.api.types.is_list_like(index) else [index]
    known = [is_number(label) and label in table.source.index for label in labels]
    for label in (label for label, found in zip(labels, known, strict=True) if not found):
        faults.append(Fault(f"there is no {table.name} {label}", _KEYWORD, repr(table.name)))
    return pd.unique(table.positions(np.array(labels, object)[known].astype(np.int64)))


def _outages(
    network: Network,
    blocks: Blocks,
    sources: Sources,
    limit_labels: pd.DataFrame,
    table: Table,
    rows: Ints,
) -> Iterator[tuple[int, Outage]]:
    if table.name in BRANCHES:
        branches = network.branch(table.name).reshape(-1, max(len(table), 1))
        for row in rows:
            if (branches[:, row] >= 0).any():
                yield row, Outage(branches[branches[:, row] >= 0, row])
        return
    mine = [block for block in blocks.values() if block.table.name == table.name]
    limited = np.where(limit_labels["et"] == table.name, limit_labels["row"], -1)
    bus = network.bus_of(table) if table.name == "sgen" else np.full(len(table), -1)
    for row in rows:
        units = np.concatenate([block.units[block.rows == row] for block in mine])
        errors = _errors(sources, table.name, row)
        outage = Outage(units=units, errors=errors, limit_ids=np.flatnonzero(limited == row))
        if bus[row] >= 0 and not table["controllable"][row]:
            mva = table["scaling"][row] * (table["p_mw"][row] + 1j * table["q_mvar"][row])
            yield row, replace(outage, bus=bus[row], infeed=mva / network.grid.base_mva)
        elif len(units):
            yield row, outage


def _errors(sources: Sources, et: str, row: int) -> Ints:
    return np.flatnonzero((sources.et == et) & (sources.row == row))


def _redispatch(blocks: Blocks, problem: Problem, faults: list[Fault]) -> Floats:
    """By unit, in MW. A dcline's is that of the end that takes the power in."""
    moves = np.zeros(len(problem.opf.units))
    farms = problem.farms
    clipped = np.zeros(0, np.int64) if farms is None else farms.unit[farms.capped]
    for block in (blocks[key] for key in (*BALANCING, *NETTED, "dcline.from", "dcline.to")):
        given = np.nan_to_num(block["max_redispatch_mw"], posinf=np.inf)
        fixed = is_fixed(block) if block.key == "gen" else bool(block.side) & ~block["controllable"]
        mine = sends(block) if block.side else True
        moves[block.units] = np.where(mine, given, 0.0)
        for rows, cause in (
            (fixed, "only a controllable unit can be redispatched"),
            (np.isin(block.units, clipped), 'cannot be combined with its cap (curtailment="cap")'),
        ):
            wrong = block.rows[rows & (given > 0) & mine]
            faults.extend(block.table.faults(wrong, "max_redispatch_mw", cause))
    for table in (blocks[key].table for key in NETTED):
        wrong = table.in_service & ~table["controllable"] & (table["max_redispatch_mw"] > 0)
        cause = "only a controllable unit can be redispatched"
        faults.extend(table.faults(wrong, "max_redispatch_mw", cause))
    return moves
