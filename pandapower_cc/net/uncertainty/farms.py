"""The sgens whose output is clipped: by `installed_mw`, or by `curtailment="cap"`."""

from collections.abc import Iterator

import numpy as np

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Ints, Mask
from pandapower_cc.model.farms import Farms
from pandapower_cc.model.settings import BOUNDS, NO_SHAPE, Settings
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table
from pandapower_cc.net.uncertainty.labels import Sources
from pandapower_cc.net.units import UNLIMITED, Block

_ROUNDING = 1e-9
"""Relative. A forecast that a profile has scaled to the installed power may lie so far above it."""


def uncertain_sgens(network: Network, sources: Sources, moves: Mask) -> Ints:
    """For each row of the sgens, the position of its P error; -1 if it has none that `moves`."""
    table = network.tables["sgen"]
    mine = np.flatnonzero((sources.et == "sgen") & ~sources.reactive & moves)
    error = np.full(len(table), -1)
    error[sources.row[mine]] = mine
    return np.where(network.bus_of(table) >= 0, error, -1)


def is_capped(table: Table, error: Ints, settings: Settings) -> Mask:
    """The rows whose cap the run chooses. `error` is the result of `uncertain_sgens`."""
    return table["controllable"] & (error >= 0) & (settings.curtailment == "cap")


def is_bounded(table: Table, error: Ints, settings: Settings) -> Mask:
    """The rows whose output is never negative."""
    return is_capped(table, error, settings) | ~np.isnan(table["installed_mw"])


def read_farms(sgen: Block, error: Ints, settings: Settings, base_mva: float) -> Farms | None:
    """`error` is the result of `uncertain_sgens`."""
    table = sgen.table
    rows = np.flatnonzero(is_bounded(table, error, settings) & (error >= 0))
    if not len(rows):
        return None
    unit = np.full(len(table), -1)
    unit[sgen.rows] = sgen.units
    forecast = np.where(table["controllable"], np.nan, table["p_mw"] * table["scaling"])
    forecast = np.where(is_capped(table, error, settings), table["max_p_mw"], forecast)
    installed = np.nan_to_num(table["installed_mw"], nan=np.inf, posinf=np.inf)
    return Farms(
        error[rows], unit[rows], forecast[rows] / base_mva, installed[rows] / base_mva, 1 / base_mva
    )


def farm_faults(table: Table, error: Ints, settings: Settings) -> Iterator[Fault]:
    live = table.in_service
    chosen = table["controllable"]
    capped = is_capped(table, error, settings)
    has_size = ~np.isnan(table["installed_mw"])
    forecast = np.where(chosen, table["max_p_mw"], table["p_mw"] * table["scaling"])
    above = live & (forecast > table["installed_mw"] * (1 + _ROUNDING))
    negative = live & is_bounded(table, error, settings) & (forecast < 0)
    for column, rows in (("p_mw", ~chosen), ("max_p_mw", chosen)):
        yield from table.faults(above & rows, column, "the forecast lies above installed_mw")
        problem = "the forecast is negative, but installed_mw or a cap keeps the output from 0 up"
        yield from table.faults(negative & rows, column, problem)
    problem = (
        'curtailment="cap" takes it as the forecast of the available power, so it must be given'
    )
    yield from table.faults(capped & ~(table["max_p_mw"] < UNLIMITED), "max_p_mw", problem)

    balances = live & chosen & (table["slack_weight"] > 0)
    clipped = capped | (has_size & (error >= 0))
    problem = "an sgen whose error is clipped, by a cap or by installed_mw, cannot balance"
    yield from table.faults(balances & clipped, "slack_weight", problem)
    has_range = (table["min_p_mw"] >= 0) & (table["max_p_mw"] < UNLIMITED)
    problem = "an sgen that balances needs min_p_mw and max_p_mw between 0 and installed_mw"
    yield from table.faults(balances & has_size & ~clipped & ~has_range, "installed_mw", problem)

    if setting := _needs_linear_response(settings):
        first = np.flatnonzero(has_size & (error >= 0))[:1]
        yield from table.faults(first, "installed_mw", f"cannot be combined with {setting}")


def _needs_linear_response(settings: Settings) -> str | None:
    """The setting that rules out clipped errors, with its reason, if there is one."""
    if isinstance(settings.distribution, str) and settings.distribution in BOUNDS:
        return f'distribution="{settings.distribution}", {NO_SHAPE}'
    if settings.method == "direct":
        return 'method="direct", which differentiates the margins'
    if settings.rescale_threshold is not None:
        return "rescale_threshold, which differentiates the margins"
    return None
