"""The elements whose power the OPF chooses, and how they share a deviation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask, share_by, sum_by
from pandapower_cc.model.grid import Links, Units
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.controllers import is_controlled
from pandapower_cc.net.dclines import only_backwards
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table

UNLIMITED = 1e9
"""pandapower's stand-in, in MW or Mvar, for a limit that is not there."""

_PINNED = 1e-9
"""A range of at most this many MW or Mvar is none."""

BALANCING = ("ext_grid", "gen")
"""The tables whose units hold a voltage, and share the balancing by default."""

NETTED = ("sgen", "load", "storage")
"""The tables whose rows are units only if they are controllable."""


@dataclass(frozen=True, eq=False)
class Block:
    """The units that stem from one table, or from one side of the dclines."""

    table: Table
    side: str
    rows: Ints
    units: Ints
    bus: Ints
    controlled: bool = False
    """Whether they are what inverters' controllers add to the power of these sgens."""

    @property
    def key(self) -> str:
        if self.controlled:
            return "inverter"
        return f"{self.table.name}.{self.side}" if self.side else self.table.name

    @property
    def sign(self) -> float:
        """The table's own power per unit of generation."""
        return -1.0 if self.table.name in ("load", "storage") else 1.0

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self.table[column][self.rows]

    def column(self, quantity: str, unit: str) -> str:
        """The name of a column that dclines have once per side, such as `max_q_to_mvar`."""
        return "_".join(part for part in (quantity, self.side, unit) if part)

    def by_row(self, values: Floats | Complexes, fill: float = 0.0) -> Floats:
        """The units' `values` on all rows of the table."""
        spread = np.full(len(self.table), fill, values.dtype)
        spread[self.rows] = values[self.units]
        return spread


Blocks = dict[str, Block]


def find_units(network: Network) -> Blocks:
    """The supplied units, numbered block by block."""
    tables = network.tables
    places = [(name, "", network.bus_of(tables[name])) for name in BALANCING]
    for name in NETTED:
        buses = np.where(tables[name]["controllable"], network.bus_of(tables[name]), -1)
        places.append((name, "", buses))
    ends = [network.bus_of(tables["dcline"], f"{side}_bus") for side in ("from", "to")]
    for side, buses in zip(("from", "to"), ends, strict=True):
        places.append(("dcline", side, np.where(np.minimum(*ends) >= 0, buses, -1)))
    places.append(("xward", "", network.xward_bus()))
    blocks = []
    count = 0
    for name, side, buses in places:
        rows = np.flatnonzero(buses >= 0)
        blocks.append(Block(tables[name], side, rows, count + np.arange(len(rows)), buses[rows]))
        count += len(rows)
    blocks.append(_inverter_block(network, count))
    return {block.key: block for block in blocks}


def _inverter_block(network: Network, first: int) -> Block:
    sgen = network.tables["sgen"]
    buses = network.bus_of(sgen)
    feeds = sgen["controllable"] | (sgen["scaling"] > 0)
    rows = np.flatnonzero(is_controlled(sgen) & feeds & (buses >= 0))
    return Block(sgen, "", rows, first + np.arange(len(rows)), buses[rows], controlled=True)


def read_units(network: Network, blocks: Blocks, settings: Settings) -> Units:
    base = network.grid.base_mva
    bus = np.concatenate([block.bus for block in blocks.values()])
    netted = [np.full(len(block.rows), block.table.name in NETTED) for block in blocks.values()]
    spans = _balancing_spans(blocks, len(bus))
    factors = _participation(network, blocks, bus, spans, settings.participation)
    q_share = share_by(bus, _reactive_weights(network, blocks, bus), network.grid.n_bus)
    return Units(
        bus=bus,
        set_point=np.concatenate([_set_point(block) for block in blocks.values()]) / base,
        vm_set_point=np.concatenate([vm_set_point(block) for block in blocks.values()]),
        q_share=q_share,
        participation=factors,
        can_balance=(spans > 0) | (factors > 0),
        netted=np.concatenate(netted),
        saturates=(q_share > 0) & can_saturate(blocks, bus) & settings.enforce_q_lims,
        keeps_set_point=np.concatenate([_keeps_set_point(block) for block in blocks.values()]),
        links=_links(blocks, base).then(_power_factor_links(blocks, len(bus))),
    )


def references(blocks: Blocks) -> Ints:
    """The units whose angle `runpp` holds."""
    return np.r_[blocks["ext_grid"].units, blocks["gen"].units[blocks["gen"]["slack"] != 0]]


def _is_reference(blocks: Blocks) -> Mask:
    units = np.concatenate([block.units for block in blocks.values()])
    return np.isin(units, references(blocks))


def can_saturate(blocks: Blocks, bus: Ints) -> Mask:
    """Units with a Q limit. `runpp` holds the voltage at a reference whatever Q that takes."""
    limited = np.zeros(len(bus), bool)
    for block in (blocks[key] for key in ("gen", "dcline.from", "dcline.to")):
        lower, upper = (block[block.column(name, "mvar")] for name in ("min_q", "max_q"))
        limited[block.units] = (lower > -UNLIMITED) | (upper < UNLIMITED)
    return limited & ~np.isin(bus, bus[references(blocks)])


def is_fixed(block: Block) -> Mask:
    """The gens whose P is not for the OPF to choose. A slack gen's P is always free."""
    return (block["controllable"] == 0) & (block["slack"] == 0)


def sends(block: Block) -> Mask:
    """Whether this side of each dcline takes the power in. The from side does, if either may."""
    return ~only_backwards(block.table)[block.rows] == (block.side == "from")


def q_per_p(block: Block) -> Floats:
    """The ratio that ties each unit's Q to its P; NaN where Q is free."""
    ratio = np.full(len(block.rows), np.nan)
    if block.key in NETTED:
        tied = block["constant_power_factor"] & (block["p_mw"] != 0)
        ratio[tied] = block["q_mvar"][tied] / block["p_mw"][tied]
    return ratio


def vm_set_point(block: Block) -> Floats:
    if block.table.name in NETTED:
        return np.ones(len(block.rows))
    return block[block.column("vm", "pu")]


def _keeps_set_point(block: Block) -> Mask:
    """The gens and dcline ends whose voltage is not for the OPF to choose."""
    if block.key == "gen" or block.side:
        return ~block["controllable"]
    return np.zeros(len(block.rows), bool)


def _set_point(block: Block) -> Complexes:
    """P + jQ in MW and Mvar, with generation positive."""
    if block.key in NETTED:
        return block.sign * block["scaling"] * (block["p_mw"] + 1j * block["q_mvar"])
    if block.key == "gen":
        return block["scaling"] * block["p_mw"] + 0j
    if block.side:
        return (-1 if block.side == "from" else 1) * block["p_mw"] + 0j
    return np.zeros(len(block.rows), complex)


def _span(lower: Floats, upper: Floats) -> Floats:
    """A range in MW or Mvar: infinite if a limit is absent, 0 if the two coincide."""
    has_lower = lower > -UNLIMITED
    has_both = has_lower & (upper < UNLIMITED)
    span = np.where(has_both, upper, np.inf) - np.where(has_lower, lower, 0.0)
    return np.where(span > _PINNED, span, 0.0)


def _unlimited_first(spans: Floats, group: Ints, size: int) -> Floats:
    """Weights by range. Where a group has unlimited members, these share equally."""
    unlimited = np.isinf(spans)
    return np.where(sum_by(group, unlimited, size)[group] > 0, unlimited, spans)


def _reactive_weights(network: Network, blocks: Blocks, bus: Ints) -> Floats:
    """The weights by which the units at one bus share its Q."""
    spans = np.zeros(len(bus))
    spans[blocks["xward"].units] = np.inf
    for key in (*BALANCING, "dcline.from", "dcline.to"):
        block = blocks[key]
        limits = (block[block.column(name, "mvar")] for name in ("min_q", "max_q"))
        spans[block.units] = _span(*limits)
    by_range = _unlimited_first(spans, bus, network.grid.n_bus)
    return _first_in_island(network, bus, [by_range, _is_reference(blocks)])


def _balancing_spans(blocks: Blocks, n_unit: int) -> Floats:
    """Each unit's P range in MW; 0 if it is fixed, or an sgen, load or storage with no weight."""
    spans = np.zeros(n_unit)
    gen = blocks["gen"]
    for block in (blocks[key] for key in BALANCING):
        spans[block.units] = _span(block["min_p_mw"], block["max_p_mw"])
    spans[gen.units[is_fixed(gen)]] = 0.0
    for block in (blocks[key] for key in NETTED):
        span = _span(block["min_p_mw"], block["max_p_mw"])
        spans[block.units] = np.where(block["slack_weight"] > 0, span, 0.0)
    return spans


def _participation(network: Network, blocks: Blocks, bus: Ints, spans: Floats, rule: str) -> Floats:
    """Where no unit has room, the reference still takes the errors, and its limits fall short."""
    island = network.grid.island[bus]
    n_island = len(network.grid.reference)
    is_reference = _is_reference(blocks)
    if rule != "slack_weight":
        choices = [_unlimited_first(spans, island, n_island), is_reference]
    else:
        weights = np.zeros(len(bus))
        gen = blocks["gen"]
        for block in (blocks[key] for key in (*BALANCING, *NETTED)):
            weights[block.units] = block["slack_weight"]
        # A gen's weight is 0 by default, even where it is the slack.
        slack_gens = is_reference & np.isin(np.arange(len(bus)), gen.units)
        free = spans > 0
        choices = [weights * free, slack_gens & free, weights * is_reference, slack_gens]
    return share_by(island, _first_in_island(network, bus, choices), n_island)


def _first_in_island(network: Network, bus: Ints, choices: list[Any]) -> Floats:
    """In each island, the first of these weights of the units that is not all 0 there."""
    island = network.grid.island[bus]
    weights = np.zeros(len(bus))
    for choice in choices:
        empty = sum_by(island, weights, len(network.grid.reference)) == 0
        weights = np.where(empty[island], choice, weights)
    return weights


def _links(blocks: Blocks, base: float) -> Links:
    """The dclines, each from the end that takes the power in."""
    start = blocks["dcline.from"]
    end = blocks["dcline.to"]
    forward = sends(start)
    return Links(
        sender=np.where(forward, start.units, end.units),
        receiver=np.where(forward, end.units, start.units),
        efficiency=1 - start["loss_percent"] / 100,
        loss=start["loss_mw"] / base,
    )


def _power_factor_links(blocks: Blocks, n_unit: int) -> Links:
    """Links from a unit's P to its own Q, which follows all P in [p, q]."""
    ratio = np.concatenate([q_per_p(block) for block in blocks.values()])
    tied = np.flatnonzero(~np.isnan(ratio))
    return Links(tied, n_unit + tied, efficiency=-ratio[tied], loss=np.zeros(len(tied)))
