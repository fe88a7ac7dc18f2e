"""The limits that apply after an outage."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Mask, taken
from pandapower_cc.model.capability import Capability
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.problem import Opf, Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.capability import with_capability
from pandapower_cc.net.limits import read_limits
from pandapower_cc.net.network import Network
from pandapower_cc.net.schema import AFTER_OUTAGE, OTHER_SPELLING
from pandapower_cc.net.tables import Table
from pandapower_cc.net.units import Block, Blocks

_LOADING = AFTER_OUTAGE["max_loading_percent"]


def read_outage_limits(
    network: Network,
    blocks: Blocks,
    problem: Problem,
    bounded: Mask,
    settings: Settings,
    faults: list[Fault],
) -> tuple[Opf, pd.DataFrame]:
    """The intact OPF with those limits, and their labels. Adds to `faults`.

    Set points are no limits here, and of the angles only the references' count.
    """
    opf = problem.opf
    after = copy.copy(network)
    after.tables = {name: _after_outage(table) for name, table in network.tables.items()}
    for name, table in network.tables.items():
        faults.extend(_faults(table, after.tables[name]))
    changed = {key: _block_after(block, opf.units.saturates) for key, block in blocks.items()}
    settings = settings.after_outage
    limits, labels = read_limits(after, changed, opf.units, settings, bounded, intact=False)
    plain = replace(opf, limits=limits, capability=Capability())
    opf, labels = with_capability(plain, labels, network, blocks, problem.errors, settings)
    is_limit = labels["limit"].str.startswith(("min_", "max_")).to_numpy()[opf.limits.limit_id]
    is_angle = opf.limits.kind == KINDS.index("va")
    return replace(opf, limits=taken(opf.limits, is_limit != is_angle)), labels


def _block_after(block: Block, saturates: Mask) -> Block:
    """A unit that saturates does so at its ordinary limits."""
    table = _after_outage(block.table)
    rows = block.rows[saturates[block.units]]
    for name in ("min_q_mvar", "max_q_mvar") if block.key == "gen" else ():
        table[name][rows] = block.table[name][rows]
    return replace(block, table=table)


def _after_outage(table: Table) -> Table:
    columns = dict(table.columns)
    if OTHER_SPELLING in columns:
        columns[_LOADING] = np.fmax(table[_LOADING], table[OTHER_SPELLING])
    for ordinary, name in AFTER_OUTAGE.items():
        if name in columns:
            columns[ordinary] = np.where(np.isnan(columns[name]), table[ordinary], columns[name])
    return replace(table, columns=columns)


def _faults(table: Table, after: Table) -> Iterator[Fault]:
    if OTHER_SPELLING in table.columns:
        first, second = table[_LOADING], table[OTHER_SPELLING]
        differ = table.in_service & ((first < second) | (first > second))
        yield from table.faults(differ, OTHER_SPELLING, f"disagrees with {_LOADING}")
        for name in (_LOADING, OTHER_SPELLING):
            yield from table.faults(
                table.in_service & (table[name] < 0), name, "must not be negative"
            )
    for ordinary, name in AFTER_OUTAGE.items():
        if ordinary.startswith("min_") and name in table.columns:
            upper = "max" + ordinary[3:]
            one_given = np.isnan(table[name]) != np.isnan(table[AFTER_OUTAGE[upper]])
            crossed = table.in_service & one_given & (after[ordinary] > after[upper])
            yield from table.faults(
                crossed, None, f"after an outage, {ordinary} lies above {upper}"
            )
