"""The taps and shunts that the OPF or a controller may set, and their admittances at each position."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask
from pandapower_cc.model.taps import DEGREE, Curves, Taps
from pandapower_cc.net.controllers import is_controlled
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table, Tables

POSITION = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
"""By table. Vectors of positions have the rows that `can_move` picks, in this order."""

_NODES = DEGREE + 1
"""So many conversions, across each range, give the curves."""

_MOST_MISFIT = 1e-3
"""The part of an admittance by which a curve may miss a step of a controller's table."""


def is_free(table: Table) -> Mask:
    """The rows whose position the OPF chooses."""
    return table.in_service & table[_flag(table)]


def can_move(table: Table) -> Mask:
    return is_free(table) | is_controlled(table)


def free_taps(tables: Tables) -> Mask:
    """In a vector of positions, those that the OPF chooses."""
    return np.concatenate([is_free(tables[name])[can_move(tables[name])] for name in POSITION])


def tap_ranges(tables: Tables) -> Floats:
    """The lowest and the highest positions: shape (2, taps)."""
    return np.hstack([np.stack(_range(tables[et]))[:, can_move(tables[et])] for et in POSITION])


def has_free_taps(tables: Tables) -> bool:
    return any(is_free(tables[name]).any() for name in POSITION)


def tap_faults(tables: Tables) -> Iterator[Fault]:
    for table in (tables[name] for name in POSITION):
        lowest, highest = _range(table)
        columns = "max_step" if table.name == "shunt" else "tap_min and tap_max"
        problem = f"needs {columns}, with at least one whole step in the range"
        yield from table.faults(is_free(table) & ~(lowest <= highest), _flag(table), problem)


def given_positions(tables: Tables) -> Floats:
    """Those of the net, brought into range. Where the OPF chooses, they are whole steps."""
    parts = []
    for table in (tables[name] for name in POSITION):
        position = table[POSITION[table.name]]
        if table.name != "shunt":
            position = np.where(np.isnan(position), table["tap_neutral"], position)
        position = np.nan_to_num(position)
        nearest = np.clip(np.where(is_free(table), position.round(), position), *_range(table))
        parts.append(nearest[can_move(table)])
    return np.concatenate(parts)


def with_positions(tables: Tables, positions: Floats) -> Tables:
    moved = dict(tables)
    for table, taps in _by_table(tables):
        values = table[POSITION[table.name]].copy()
        values[can_move(table)] = positions[taps]
        moved[table.name] = replace(table, columns=table.columns | {POSITION[table.name]: values})
    return moved


def stored_positions(tables: Tables, results: Mapping[str, pd.DataFrame]) -> Floats:
    """Those that a run has chosen; where it has not, the net's own. `results` may be a net."""
    positions = given_positions(tables)
    for table, taps in _by_table(tables):
        stored = results.get(f"res_{table.name}_cc", pd.DataFrame())
        stored = stored.reindex(table.index[can_move(table)], columns=[POSITION[table.name]])
        values = stored.to_numpy(float, na_value=np.nan)[:, 0]
        positions[taps] = np.where(np.isnan(values), positions[taps], values)
    return positions


def read_taps(network: Network) -> Taps:
    """`network` is converted at the `given_positions`."""
    tables = network.tables
    position = given_positions(tables)
    lowest, highest = tap_ranges(tables)
    nodes = np.linspace(lowest, highest, _NODES).round()
    end, tap = _branch_ends(network)
    grids = [network.moved(with_positions(tables, each)).grid for each in nodes] if len(end) else []

    def of_ends(name: str) -> Curves:
        values = np.array([getattr(grid, name)[end] for grid in grids]).reshape(_NODES, -1)
        return _curves(end, tap, nodes - position, values - getattr(network.grid, name)[end])

    bus, shunt, changes = _shunt_changes(network, nodes, position)
    at_buses = _curves(bus, shunt, nodes - position, changes)
    return Taps(position, lowest, highest, of_ends("y_self"), of_ends("y_mutual"), at_buses)


def idle_tap_faults(network: Network, taps: Taps) -> Iterator[Fault]:
    """Transformers that are supplied, but on which `runpp` gives the tap no effect."""
    effect = np.abs(taps.y_self.coefficients) + np.abs(taps.y_mutual.coefficients)
    idle = np.isin(np.arange(len(taps)), taps.y_self.tap) & (taps.highest > taps.lowest)
    idle[taps.y_self.tap[effect.any(axis=0)]] = False
    problem = (
        "moving this tap changes nothing: check tap_changer_type, tap_side and the tap's steps"
    )
    for table, mine in _by_table(network.tables):
        rows = np.flatnonzero(can_move(table))[idle[mine]]
        yield from table.faults(rows[is_free(table)[rows]], "tap_controllable", problem)


def misfit_faults(network: Network, taps: Taps) -> Iterator[Fault]:
    """Controlled taps and shunts whose table is too irregular for the curves."""
    tables = network.tables
    tabled = np.concatenate([_is_tabled(tables[et])[can_move(tables[et])] for et in POSITION])
    misfit = np.zeros(len(taps))
    if not tabled.any():
        return
    for step in np.arange(taps.lowest[tabled].min(), taps.highest[tabled].max() + 1):
        positions = np.where(tabled, np.clip(step, taps.lowest, taps.highest), taps.position)
        exact = network.moved(with_positions(tables, positions)).grid
        fitted = taps.moved(network.grid, positions)
        for name in ("y_self", "y_mutual", "shunt"):
            curves = getattr(taps, name)
            error = np.abs(getattr(exact, name) - getattr(fitted, name))[curves.place]
            size = exact.ybus.diagonal() if name == "shunt" else getattr(exact, name)
            np.maximum.at(misfit, curves.tap, error / np.abs(size[curves.place]))
    problem = "its table jumps from step to step, which is not modelled under a controller"
    for table, mine in _by_table(tables):
        rows = np.flatnonzero(can_move(table))[(tabled & (misfit > _MOST_MISFIT))[mine]]
        yield from table.faults(rows, None, problem)


def _is_tabled(table: Table) -> Mask:
    flag = "step_dependency_table" if table.name == "shunt" else "tap_dependency_table"
    return table[flag] & is_controlled(table)


def _flag(table: Table) -> str:
    return "controllable" if table.name == "shunt" else "tap_controllable"


def _range(table: Table) -> tuple[Floats, Floats]:
    """Each row's lowest and highest whole step."""
    if table.name == "shunt":
        return np.zeros(len(table)), np.floor(table["max_step"])
    return np.ceil(table["tap_min"]), np.floor(table["tap_max"])


def _by_table(tables: Tables) -> Iterator[tuple[Table, Ints]]:
    """Each table, with the places of its rows in a vector of positions."""
    first = 0
    for table in (tables[name] for name in POSITION):
        count = int(can_move(table).sum())
        yield table, first + np.arange(count)
        first += count


def _branch_ends(network: Network) -> tuple[Ints, Ints]:
    """Both ends of each live branch of a transformer that can move, and its tap."""
    branches = []
    taps = []
    for table, mine in _by_table(network.tables):
        if table.name != "shunt" and len(mine):
            by_winding = network.branch(table.name).reshape(-1, len(table))[:, can_move(table)]
            branches += by_winding.ravel().tolist()
            taps += np.resize(mine, by_winding.size).tolist()
    live = np.array(branches, int) >= 0
    branch, tap = np.array([branches, taps], np.int64)[:, live]
    return np.r_[branch, network.grid.n_branch + branch], np.tile(tap, 2)


def _shunt_changes(
    network: Network, nodes: Floats, position: Floats
) -> tuple[Ints, Ints, Complexes]:
    """Each live shunt's bus and tap, and its admittance at the nodes less that at its position."""
    table, mine = [*_by_table(network.tables)][-1]
    bus = network.bus_of(table)[can_move(table)]
    rows, mine, bus = (each[bus >= 0] for each in (np.flatnonzero(can_move(table)), mine, bus))
    changes = (nodes - position)[:, mine] * (table["p_mw"] - 1j * table["q_mvar"])[rows]
    ratio = np.nan_to_num(network.vn_kv[bus] / table["vn_kv"][rows], nan=1.0)
    changes *= ratio**2 / network.grid.base_mva
    for at in np.flatnonzero(table["step_dependency_table"][rows]):
        for node, step in enumerate(nodes[:, mine[at]]):
            positions = position.copy()
            positions[mine[at]] = step
            moved = network.moved(with_positions(network.tables, positions)).grid
            changes[node, at] = (moved.shunt - network.grid.shunt)[bus[at]]
    return bus, mine, changes


def _curves(place: Ints, tap: Ints, moves: Floats, changes: Complexes) -> Curves:
    """Polynomials through 0 and the `changes` at these `moves`, both of which have a row per node."""
    coefficients = np.zeros((_NODES, len(place)), complex)
    for each in np.unique(tap):
        degree = len(np.unique(np.r_[moves[:, each], 0.0])) - 1
        powers = np.arange(1, min(degree, _NODES - 1) + 1)
        if len(powers):
            fit = polynomial.polyfit(moves[:, each], changes[:, tap == each], powers)
            coefficients[: len(fit), tap == each] = fit
    return Curves(place, tap, coefficients)
