"""From the controllers' columns to regulators and inverters of the OPF."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Ints, Mask, max_by
from pandapower_cc.model.inverters import Inverters
from pandapower_cc.model.problem import Controls, Opf
from pandapower_cc.model.regulators import Regulators
from pandapower_cc.model.settings import Settings
from pandapower_cc.model.taps import Taps
from pandapower_cc.net.controllers import PREFIX, is_controlled
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table
from pandapower_cc.net.taps import POSITION, can_move, is_free, misfit_faults, read_taps
from pandapower_cc.net.units import Blocks

_SAME_BAND = 0.0025
"""In p.u. Regulators on one bus whose edges lie closer than this count as moving together."""


def with_controls(
    opf: Opf, network: Network, blocks: Blocks, settings: Settings, faults: list[Fault]
) -> Opf:
    """`opf` with the controllers that have something to do. Adds to `faults`."""
    tables = network.tables
    if not any(is_controlled(tables[name]).any() for name in (*POSITION, "sgen")):
        return opf
    taps = read_taps(network)
    regulators = _regulators(opf, network, taps)
    faults.extend(misfit_faults(network, taps))
    faults.extend(_fights(opf, network, regulators))
    faults.extend(_element_faults(opf, blocks, settings))
    for table in (tables[name] for name in POSITION):
        problem = "a controller moves it, so the OPF cannot: drop the flag, or the controller"
        faults.extend(table.faults(is_controlled(table) & is_free(table), None, problem))
    controls = Controls(regulators, _inverters(blocks, network.grid.base_mva))
    return replace(opf, taps=taps.holding(taps.position), controls=controls)


def _regulators(opf: Opf, network: Network, taps: Taps) -> Regulators:
    def by_tap(name: str) -> Any:
        tables = (network.tables[each] for each in POSITION)
        return np.concatenate([_column(table, name)[can_move(table)] for table in tables])

    label = np.nan_to_num(by_tap("bus"), nan=network.tables["bus"].index[0]).astype(np.int64)
    bus = network.bus(label)
    supplied = np.isin(np.arange(len(taps)), np.r_[taps.y_self.tap, taps.shunt.tap]) & (bus >= 0)
    ext_grid = network.tables["ext_grid"]
    # As in pandapower, one that watches an ext_grid's bus does nothing.
    live = ~np.isnan(by_tap("index")) & supplied & ~np.isin(bus, network.bus_of(ext_grid))
    vm = opf.layout.vm.start + bus
    own = opf.own_bounds
    content = (own.lower[vm] > by_tap("lower")) & (own.upper[vm] < by_tap("upper"))
    tap = np.flatnonzero(live & ~(opf.regulated[bus] & content) & (taps.highest > taps.lowest))
    cells = {name: by_tap(name)[tap] for name in ("rate", "gain", "set_point", "lower", "upper")}
    buses, group = np.unique(bus[tap], return_inverse=True)
    regulators = Regulators(
        bus=buses,
        target=max_by(group, cells["set_point"], len(buses)),
        group=group,
        controller=by_tap("index")[tap].astype(np.int64),
        tap=tap,
        start=np.clip(np.nan_to_num(by_tap("start")), taps.lowest, taps.highest)[tap],
        lowest=taps.lowest[tap],
        highest=taps.highest[tap],
        **cells,
    )
    return replace(regulators, target=_within_limits(opf, regulators))


def _within_limits(opf: Opf, regulators: Regulators) -> Any:
    """Where a bus's limits cut into the band, the middle of what is left of it."""
    vm = opf.layout.vm.start + regulators.bus
    lower = np.maximum(regulators.edges[0], opf.own_bounds.lower[vm])
    upper = np.minimum(regulators.edges[1], opf.own_bounds.upper[vm])
    cut = (lower < upper) & ((lower > regulators.edges[0]) | (upper < regulators.edges[1]))
    return np.where(cut, (lower + upper) / 2, regulators.target)


def _fights(opf: Opf, network: Network, regulators: Regulators) -> Iterator[Fault]:
    apart = np.maximum(
        regulators.largest(regulators.lower) - regulators.edges[0],
        regulators.edges[1] + regulators.largest(-regulators.upper),
    )
    held = opf.regulated[regulators.bus]
    problems = {
        "they fight over the voltage of bus {}: give them one band": apart > _SAME_BAND,
        "it fights the gen or dcline that holds the voltage of bus {}": held,
    }
    labels = network.tables["bus"].index
    for problem, groups in problems.items():
        for group in np.flatnonzero(groups):
            bus = labels[network.bus(labels) == regulators.bus[group]][0]
            yield controller_fault(regulators, regulators.group == group, problem.format(bus))


def controller_fault(regulators: Regulators, which: Mask, problem: str) -> Fault:
    indices = np.unique(regulators.controller[which])
    return Fault(problem, "controller", ", ".join(map(str, indices)))


def _element_faults(opf: Opf, blocks: Blocks, settings: Settings) -> Iterator[Fault]:
    """What would act on a Q that the controller sets."""
    block = blocks["inverter"]
    table = block.table
    source = _sources(blocks)
    has_q_limit = ~np.isnan(block["min_q_mvar"]) | ~np.isnan(block["max_q_mvar"])
    given = {
        "constant_power_factor": block["constant_power_factor"] & block["controllable"],
        "max_s_mva: use its saturate_sn_mva": ~np.isnan(block["max_s_mva"]),
        "a capability curve: use its pqv_area": block["reactive_capability_curve"],
        "a cost of Q": (source >= 0) & opf.costs.priced[len(opf.units) + source],
        "limits of Q under enforce_q_lims": has_q_limit & settings.enforce_q_lims,
    }
    for name, rows in given.items():
        problem = f"a DERController sets its Q, which cannot be combined with {name}"
        yield from table.faults(block.rows[rows], None, problem)


def _inverters(blocks: Blocks, base_mva: float) -> Inverters:
    block = blocks["inverter"]

    def cells(name: str) -> Any:
        return _column(block.table, name)[block.rows]

    laws = list({id(law): law for law in cells("law")}.values())
    fixed = ~block["controllable"]
    # A dispatched unit is replayed with a scaling of 1.
    scaling = np.where(fixed, block["scaling"], 1.0) / base_mva
    return Inverters(
        unit=block.units,
        bus=block.bus,
        source=_sources(blocks),
        given=fixed * scaling * (block["p_mw"] + 1j * block["q_mvar"]),
        controller=cells("index").astype(np.int64),
        rating=cells("rating") * scaling,
        law=np.array([laws.index(law) for law in cells("law")], np.int64),
        laws=tuple(laws),
        constant_q=cells("constant_q"),
        most_s=cells("most_s"),
        keeps_q=cells("keeps_q") != 0,
        damping=cells("damping"),
    )


def _sources(blocks: Blocks) -> Ints:
    """For each inverter, its sgen's own unit; -1 if that is fixed."""
    sgen = blocks["sgen"]
    unit = np.full(len(sgen.table), -1)
    unit[sgen.rows] = sgen.units
    return unit[blocks["inverter"].rows]


def _column(table: Table, name: str) -> Any:
    return table.columns.get(PREFIX + name, np.full(len(table), np.nan))
