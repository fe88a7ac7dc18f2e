"""A few numbers by which a later change of the net is noticed.

Each is a sum over the rows of a column, weighted by the rows' labels. Unlike a hash, it can be
compared within a tolerance, so the last digits that JSON and Excel round away do not count. Nor do
the order of rows, types, cells that hold their default, and cells that the run does not read.
"""

import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask
from pandapower_cc.net.controllers import PREFIX, is_controlled
from pandapower_cc.net.curves import points
from pandapower_cc.net.network import Network
from pandapower_cc.net.ratings import ratings
from pandapower_cc.net.schema import SCHEMA, ZIP_COLUMNS
from pandapower_cc.net.tables import Table, Tables
from pandapower_cc.net.taps import POSITION, can_move
from pandapower_cc.net.units import BALANCING, NETTED

Checksums = dict[str, float]
"""By a name that reads in a message, such as `net.line.length_km`. One that is absent is 0."""

_SMALL = 1e-3
"""Above this a value counts by its relative change, and below by its absolute change."""
_TOLERANCE = 1e-7
"""JSON's 15 decimals move a sum over a million rows by less than 1e-8."""
_PRESENT = 100.0
"""Sets every number apart from a blank cell."""
_IDENTITY = {"poly_cost": ("et",), "pwl_cost": ("et", "power_type"), "switch": ("et",)}
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch")
_LAW_POINTS = np.stack([np.arange(200) * 0.618 % 1, np.linspace(0.85, 1.15, 200), np.ones(200)])
"""P, voltage and constant Q, spread evenly over the range that a law can differ in."""
_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?")


def checksum_table(network: Network, results: Mapping[str, Any]) -> pd.DataFrame:
    sums = of_tables(network.tables) | of_model(network) | of_dispatch(results)
    kept = {name: value for name, value in sums.items() if value != 0}
    return pd.DataFrame({"of": list(kept), "checksum": list(kept.values())})


def differing(stored: Checksums, now: Checksums) -> list[str]:
    """The names in `now` whose checksum is not the stored one."""
    return [name for name in now if not abs(now[name] - stored.get(name, 0.0)) <= _TOLERANCE]


def of_tables(tables: Tables) -> Checksums:
    """The columns of the schema."""
    sums: Checksums = {}
    for name, table in tables.items():
        weights = _row_weights(table) * table.in_service if len(table) else np.zeros(0)
        sums[f"net.{name}"] = float(weights.sum())
        for column, values in _cells(table) if len(table) else ():
            sums[f"net.{name}.{column}"] = float(weights @ values)
    sums["net.controller"] = of_controllers(tables)
    return sums


def of_controllers(tables: Tables) -> float:
    return sum(map(_of_controllers, tables.values()))


def _of_controllers(table: Table) -> float:
    """Their settings, and their laws at a few points. Where they start does not count."""
    rows = np.flatnonzero(is_controlled(table))
    skipped = [PREFIX + name for name in ("index", "start", "law")]
    names = sorted(
        name for name in table.columns if name.startswith(PREFIX) and name not in skipped
    )
    columns = [table[name][rows] for name in names]
    if f"{PREFIX}law" in table.columns:
        laws = table[f"{PREFIX}law"][rows]
        sampled = {
            law: law(*_LAW_POINTS) @ _weights(np.arange(_LAW_POINTS.shape[1])) for law in set(laws)
        }
        columns.append(np.array([sampled[law] for law in laws]))
    return _sum(table.index[rows], *columns)


def of_model(network: Network) -> Checksums:
    """What pandapower makes of the tables, with its options and characteristics."""
    grid, tables, sums = network.grid, network.tables, {}
    admittances = np.vstack([grid.y_self.reshape(2, -1), grid.y_mutual.reshape(2, -1)])
    for name in (name for name in _BRANCHES if len(tables[name])):
        branch = network.branch(name)
        labels = np.resize(tables[name].index, len(branch))[branch >= 0]
        mva = admittances[:, branch[branch >= 0]] * grid.base_mva
        sums[f"the admittance of a {name}"] = _sum(labels, *_polar(mva))
    for rated in ratings(network, limit_current=True):
        labels, mva = rated.table.index[rated.rows], rated.rating * grid.base_mva
        sums[f"the rating of a {rated.table.name}"] = _sum(labels, mva)
    sums |= {
        f"the capability curve of a {name}": _curves(network, name) for name in ("gen", "sgen")
    }
    bus = network.bus(tables["bus"].index)
    labels, bus = tables["bus"].index[bus >= 0], bus[bus >= 0]
    for name, values in (
        ("shunt admittance", grid.shunt * grid.base_mva),
        ("demand", grid.demand * grid.base_mva),
        ("voltage dependence of the demand", [grid.constant_current, grid.constant_impedance]),
        ("reference angle", network.reference_angle * np.isin(range(grid.n_bus), grid.reference)),
    ):
        at_buses = np.atleast_2d(values)[:, bus]
        sums[f"the {name} at a bus"] = _sum(labels, *at_buses.real, *at_buses.imag)
    return sums


def of_dispatch(results: Mapping[str, Any]) -> Checksums:
    """`results` may be a net."""
    columns = {"bus": ["vm_pu", "va_degree"]}
    columns |= {name: ["p_mw", "q_mvar"] for name in (*BALANCING, *NETTED)}
    sums = {}
    for name, wanted in columns.items():
        table = results.get(f"res_{name}", pd.DataFrame())
        parts = (table[each].to_numpy(float, na_value=np.nan) for each in wanted if each in table)
        sums[f"net.res_{name}"] = _sum(table.index.to_numpy(np.int64), *parts)
    return sums


def _cells(table: Table) -> Iterator[tuple[str, Floats]]:
    """Each column on a common scale, with 0 for its default and where it is not read."""
    for column, spec in SCHEMA[table.name].items():
        if column == "points":
            yield column, np.array([_curve(points) for points in table[column]])
        # Texts and voltage dependence count in the model: pandapower's versions spell them apart.
        elif spec.dtype != "text" and column not in ZIP_COLUMNS:
            default = _scaled(np.array(np.nan if spec.default is None else spec.default, float))
            yield column, (_scaled(table[column].astype(float)) - default) * _is_read(table, column)


def _is_read(table: Table, column: str) -> Mask | bool:
    """Of a unit, the OPF reads either the set points or the limits."""
    if POSITION.get(table.name) == column:
        return ~can_move(table)
    if column == "max_step":
        return can_move(table)
    if table.name in BALANCING and column in ("p_mw", "scaling", "vm_pu"):
        return ~table["controllable"]
    if table.name in NETTED and column in ("p_mw", "q_mvar"):
        return ~table["controllable"] | table["constant_power_factor"]
    if table.name in NETTED and column.startswith(("min_", "max_")):
        return table["controllable"]
    return True


def _curve(points: Any) -> float:
    """Excel brings a list back as its text."""
    text = str(points.tolist() if isinstance(points, np.ndarray) else points)
    numbers = np.array(_NUMBER.findall(text), float)
    return _sum(np.arange(len(numbers)), numbers)


def _curves(network: Network, name: str) -> float:
    """Both forms of each curve count, so that an edit of either is noticed."""
    total = 0.0
    for et, row in (place for place in network.curves.of if place[0] == name):
        numbers = np.r_[points(network.curves.of[et, row]), points(network.curves.tabled[et, row])]
        weight = _weights(network.tables[name].index[[row]])[0]
        total += weight * _sum(np.arange(len(numbers)), numbers)
    return total


def _row_weights(table: Table) -> Floats:
    """A cost is known by its element, whatever its own index."""
    labels = table["element"].astype(np.int64) if "cost" in table.name else table.index
    for column in _IDENTITY.get(table.name, ()):
        labels = labels + [zlib.crc32(f"{column}={text}".encode()) for text in table[column]]
    return _weights(labels)


def _polar(values: Complexes) -> list[Floats]:
    """The size and the direction, since the smaller part of an admittance can be rounding noise."""
    size = np.abs(values)
    direction = _SMALL * values / np.where(size > 0, size, 1.0)
    return [*size, *direction.real, *direction.imag]


def _sum(labels: Ints, *columns: Floats) -> float:
    parts = (_weights(labels, salt) @ _scaled(values) for salt, values in enumerate(columns))
    return float(sum(parts))


def _scaled(values: Floats) -> Floats:
    """JSON stores an infinite limit as a blank one, which means the same."""
    return np.where(np.isfinite(values), _PRESENT + np.arcsinh(values / _SMALL), 0.0)


def _weights(labels: Ints, salt: int = 0) -> Floats:
    """Of either sign and a size from 1 to 2, by SplitMix64: the same on every machine."""
    bits = (labels.astype(np.uint64) * np.uint64(64) + np.uint64(salt + 1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    signed = bits.view(np.int64) / 2.0**63
    return signed + np.copysign(1.0, signed)
