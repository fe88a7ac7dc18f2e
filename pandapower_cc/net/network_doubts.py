"""What is modelled as it stands, but is probably not the grid that was meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.costs import Costs
from pandapower_cc.net.capability import circle_doubts
from pandapower_cc.net.case import Case
from pandapower_cc.net.checks import names_a_curve
from pandapower_cc.net.costs import priced_units
from pandapower_cc.net.curved_units import curve_doubts
from pandapower_cc.net.network import Network
from pandapower_cc.net.options import option_doubts
from pandapower_cc.net.ratings import has_placeholder
from pandapower_cc.net.schema import ASYMMETRIC, ZIP_COLUMNS
from pandapower_cc.net.tables import Table, Tables, active_power
from pandapower_cc.net.units import BALANCING, references
from pandapower_cc.net.versions import UNREAD_VOLTAGE_DEPENDENCE


def network_doubts(case: Case) -> Iterator[Fault]:
    for name in ("load", "asymmetric_load"):
        yield from _unsupplied_load(case.network, case.network.tables[name])
    if case.settings.std_percent:
        yield from _phases_without_errors(case.network)
    yield from _unrated_trafos(case.network)
    yield from _undispatched_infeeds(case)
    yield from _overwritten_flags(case.network.tables["sgen"])
    yield from circle_doubts(case.network)
    yield from curve_doubts(case.network, case.blocks)
    yield from _unread_columns(case.network.tables)
    yield from option_doubts(
        case.network.user_options, case.network.tables, case.settings.enforce_q_lims
    )


def _unsupplied_load(network: Network, load: Table) -> Iterator[Fault]:
    bus = network.tables["bus"]
    switched_on = load.in_service & bus.in_service[bus.positions(load["bus"])]
    cut_off = switched_on & (network.bus_of(load) < 0)
    if cut_off.any():
        yield Fault(
            f"{active_power(load)[cut_off].sum():g} MW of load is unsupplied, "
            f"with no path to a reference bus: {load.listed(cut_off)}"
        )


def _phases_without_errors(network: Network) -> Iterator[Fault]:
    for table in (network.tables[name] for name in ASYMMETRIC):
        certain = (network.bus_of(table) >= 0) & (active_power(table) != 0)
        if certain.any():
            yield Fault(
                f"std_percent gives no forecast error to {table.listed(certain)}; "
                "to give one, add a load with p_mw=0 and a std_p_mw at the same bus"
            )


def _unrated_trafos(network: Network) -> Iterator[Fault]:
    trafo = network.tables["trafo"]
    limited = (network.branch("trafo") >= 0) & (trafo["max_loading_percent"] > 0)
    unrated = limited & has_placeholder(trafo)
    if unrated.any():
        yield Fault(
            f"{trafo.listed(unrated)}: sn_mva = 99.999 is the converter's placeholder for no rating, "
            "so max_loading_percent is not applied. If it is the rating, make it 100"
        )


def _undispatched_infeeds(case: Case) -> Iterator[Fault]:
    """The angles of connected references decide how they share the load, not their prices."""
    opf = case.problem.opf
    held = np.intersect1d(references(case.blocks), priced_units(case.network.tables, case.blocks))
    island = opf.grid.island[opf.units.bus[held]]
    for units in (held[island == each] for each in np.flatnonzero(np.bincount(island) > 1)):
        apart = len(set(opf.units.bus[units])) > 1
        if apart and len({_price_curve(opf.costs, unit) for unit in units}) > 1:
            blocks = (case.blocks[key] for key in BALANCING)
            rows = {block.table: block.rows[np.isin(block.units, units)] for block in blocks}
            names = " and ".join(table.listed(at) for table, at in rows.items() if len(at))
            yield Fault(
                f"{names} are connected and have different prices, but each holds its angle "
                "(va_degree), which fixes its share of the load. To dispatch them by price, make all "
                "but one a gen with slack=False (pandapower.toolbox.replace_ext_grid_by_gen)"
            )


def _price_curve(costs: Costs, unit: int) -> tuple[float, ...]:
    slopes = costs.segments.slope[costs.segments.power == unit]
    return costs.quadratic[unit], *(costs.linear[unit] + (slopes if len(slopes) else np.zeros(1)))


def _overwritten_flags(sgen: Table) -> Iterator[Fault]:
    """`create_sgen` turns the other rows' empty flags into True. One with no curve gives it away."""
    stray = sgen["reactive_capability_curve"] & ~names_a_curve(sgen)
    unlimited = ~np.isfinite(sgen["min_p_mw"]) & ~np.isfinite(sgen["max_p_mw"])
    freed = sgen.in_service & sgen["controllable"] & stray & unlimited
    if freed.any():
        yield Fault(
            f"{sgen.listed(freed)}: controllable with no limits on P, so p_mw is not kept. "
            "pandapower's create_sgen turns an empty controllable of other rows into True; "
            "if that happened, set it to False"
        )


def _unread_columns(tables: Tables) -> Iterator[Fault]:
    """What another version of pandapower would model, but this one's `runpp` passes over."""
    load = tables["load"]
    for column in load.source.columns.intersection(UNREAD_VOLTAGE_DEPENDENCE):
        given = pd.to_numeric(load.source[column], errors="coerce").fillna(0).to_numpy() != 0
        constant = ~np.any([load[name] for name in ZIP_COLUMNS], axis=0)
        problem = f"is ignored, as in runpp: this pandapower reads {', '.join(ZIP_COLUMNS)}"
        yield from load.faults(
            np.flatnonzero(given & constant & load.in_service)[:1], column, problem
        )
    for table in (tables["trafo"], tables["trafo3w"]):
        if "tap_dependency_table" in table.source:
            asked = table.in_service & table["tap_dependent_impedance"]
            rows = np.flatnonzero(asked & ~table["tap_dependency_table"])[:1]
            problem = "is ignored, as in runpp, while the table has a column tap_dependency_table"
            yield from table.faults(rows, "tap_dependent_impedance", problem)
