"""A net read as a problem, with what it takes to write the answer back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.model.arrays import Floats, Ints, sum_by
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.problem import Opf, Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.model.short_branches import lengthened
from pandapower_cc.net.capability import capability_faults, with_capability
from pandapower_cc.net.checks import table_faults, topology_faults
from pandapower_cc.net.controllers import with_controllers
from pandapower_cc.net.controls import with_controls
from pandapower_cc.net.costs import read_costs
from pandapower_cc.net.curved_units import with_curve_columns
from pandapower_cc.net.limits import conflict_faults, read_limits
from pandapower_cc.net.network import Network
from pandapower_cc.net.options import user_options
from pandapower_cc.net.outages import Outages, read_outages
from pandapower_cc.net.ratings import rating_faults
from pandapower_cc.net.tables import Tables, read_tables
from pandapower_cc.net.taps import (
    POSITION,
    given_positions,
    has_free_taps,
    tap_faults,
    with_positions,
)
from pandapower_cc.net.uncertainty import Uncertainty
from pandapower_cc.net.uncertainty.columns import (
    clipped_q_faults,
    injection_matrix,
    inverter_matrix,
    read_uncertainty,
    std_percent_used,
    unit_matrix,
)
from pandapower_cc.net.uncertainty.distribution import with_distribution
from pandapower_cc.net.uncertainty.farms import farm_faults, is_bounded, read_farms, uncertain_sgens
from pandapower_cc.net.uncertainty.labels import resolve
from pandapower_cc.net.units import Blocks, find_units, read_units

_NO_TAPS = 'PowerModels cannot serve tap_controllable or a controllable shunt: pass backend="ipopt"'


@dataclass(frozen=True, eq=False)
class Case:
    settings: Settings
    uncertainty: Uncertainty
    network: Network
    blocks: Blocks
    limit_labels: pd.DataFrame
    """For each `limit_id`: `et`, `element`, `limit` and its `row` in the table."""
    problem: Problem
    sgen_errors: Ints
    """For each row of the sgens, the position of its P error; -1 if it has none."""
    outages: Outages | None = None

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        """The user's own tables."""
        return {name: table.source for name, table in self.network.tables.items()}

    def at(self, positions: Floats) -> "Case":
        """With the taps and shunts that the OPF or a controller may set at these positions."""
        now, tables = self.network.tables, with_positions(self.network.tables, positions)
        if all(np.array_equal(now[et][at], tables[et][at], True) for et, at in POSITION.items()):
            return self
        network = self.network.moved(tables)
        network.grid = lengthened(replace(self.problem.opf, grid=network.grid))
        network.grid.symbolic.update(self.network.grid.symbolic)
        taps = self.problem.opf.taps
        taps = None if taps is None else taps.at(positions).holding(positions)
        opf = replace(self.problem.opf, grid=network.grid, taps=taps)
        return replace(self, network=network, problem=replace(self.problem, opf=opf))


def read_case(
    net: pandapowerNet,
    keywords: Mapping[str, Any],
    *,
    whole_steps: bool = True,
    base_mva: float | None = None,
) -> Case:
    """Check and convert the net, which is not changed. Raises one `InputError` for all faults.

    With `whole_steps`, the taps that the OPF may set start from the nearest ones in their range.
    """
    faults: list[Fault] = []
    settings = Settings.checked(
        keywords, faults, user_options(net) if isinstance(net, pandapowerNet) else None
    )
    tables = read_tables(net, faults)
    faults.extend(table_faults(net, tables))
    if settings.run_control:
        tables = with_controllers(net, tables, faults)
    if bad_taps := list(tap_faults(tables)):
        faults.extend(bad_taps)
    elif whole_steps or settings.run_control:
        tables = with_positions(tables, given_positions(tables))
    if whole_steps and has_free_taps(tables):
        if settings.backend == "pandamodels":
            faults.append(Fault(_NO_TAPS, column="backend", value=settings.backend))
        settings = replace(settings, backend="ipopt")
    network = _convert(net, tables, base_mva, faults)
    settings = replace(settings, std_percent=std_percent_used(tables, settings))
    case = _build(network, settings, faults)
    faults.extend(conflict_faults(network, case.problem.opf.limits, case.limit_labels))
    faults.extend(rating_faults(network))
    faults.extend(_balancing_faults(case))
    if faults:
        raise InputError(faults)
    return case


def _convert(
    net: pandapowerNet, tables: Tables, base_mva: float | None, faults: list[Fault]
) -> Network:
    fatal = list(topology_faults(net, tables))
    if fatal:
        told = {_cell(fault) for fault in faults if fault.column}
        raise InputError(faults + [fault for fault in fatal if _cell(fault) not in told])
    try:
        return Network(net, tables, base_mva)
    except InputError as error:
        raise InputError([*faults, *error.faults]) from error.__cause__


def _cell(fault: Fault) -> tuple[Any, ...]:
    return fault.table, fault.index, fault.column


def _build(network: Network, settings: Settings, faults: list[Fault]) -> Case:
    blocks = with_curve_columns(network, find_units(network))
    units = read_units(network, blocks, settings)
    costs = read_costs(network, blocks, len(units), faults)
    uncertainty = read_uncertainty(network.tables, settings, faults)
    sources = resolve(network.tables, uncertainty.labels, "uncertainty", faults)
    uncertainty = uncertainty.relabelled(sources.labels)
    errors = ForecastErrors(
        injection_matrix(network, sources),
        uncertainty.mean,
        uncertainty.own_std,
        uncertainty.factors,
        of_units=unit_matrix(network, blocks, sources),
        of_inverters=inverter_matrix(network, blocks, sources),
    )
    sgen = blocks["sgen"]
    sgen_errors = uncertain_sgens(network, sources, (errors.std > 0) | (errors.mean != 0))
    faults.extend(farm_faults(sgen.table, sgen_errors, settings))
    farms = read_farms(sgen, sgen_errors, settings, network.grid.base_mva)
    bounded = is_bounded(sgen.table, sgen_errors, settings)
    limits, labels = read_limits(network, blocks, units, settings, bounded)
    if settings.enforce_q_lims:
        faults.extend(clipped_q_faults(network, sources, errors))
    opf = Opf(network.grid, units, costs, limits, settings.opf_flow_lim == "I")
    opf, labels = with_capability(opf, labels, network, blocks, errors, settings)
    faults.extend(capability_faults(network, blocks, settings))
    network.grid = lengthened(opf)
    opf = replace(opf, grid=network.grid)
    if not faults:
        opf = with_controls(opf, network, blocks, settings, faults)
    problem = with_distribution(Problem(opf, errors, farms=farms), uncertainty, settings, faults)
    outages = None
    if settings.nminus1_cases is not None:
        outages = read_outages(network, blocks, sources, problem, bounded, settings, faults)
        outages = outages.under(uncertainty, settings, faults)
    return Case(settings, uncertainty, network, blocks, labels, problem, sgen_errors, outages)


def _balancing_faults(case: Case) -> Iterator[Fault]:
    opf, errors = case.problem.opf, case.problem.errors
    if (opf.limits.epsilon == 0.5).all():
        return
    grid, n_island = opf.grid, len(opf.grid.reference)
    disturbed = sum_by(np.tile(grid.island, 2), errors.size, n_island) > 0
    balanced = sum_by(grid.island[opf.units.bus], opf.units.participation, n_island) > 0
    labels = case.network.tables["bus"].index
    for reference in grid.reference[disturbed & ~balanced]:
        problem = (
            "no unit in this bus's island is able to balance the errors: that takes an ext_grid "
            "or a controllable unit with a slack_weight above 0"
        )
        yield Fault(problem, "bus", int(labels[case.network.bus(labels) == reference][0]))
