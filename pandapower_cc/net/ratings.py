"""The flow at which each element's `loading_percent` is 100."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table

_WINDINGS = ("hv", "mv", "lv")
_PLACEHOLDER_MVA = 99.999
"""The `sn_mva` that pandapower's bundled cases have where a branch had no rating."""


@dataclass(frozen=True, eq=False)
class Ratings:
    """The live, rated branch ends of one table. A row's loading is the largest over its ends."""

    table: Table
    rows: Ints
    end: Ints
    rating: Floats
    """In p.u. of current or of apparent power."""


def ratings(network: Network, limit_current: bool) -> Iterator[Ratings]:
    """Of each table with branches. A flow is a current if `limit_current`, else apparent power."""
    yield _line_ratings(network)
    yield _impedance_ratings(network)
    yield _trafo_ratings(network, limit_current)
    yield _trafo3w_ratings(network, limit_current)
    yield _switch_ratings(network)


def has_placeholder(table: Table) -> Mask:
    """The rows whose `sn_mva` is the base of their impedance, and no rating."""
    if table.name != "trafo":
        return np.zeros(len(table), bool)
    return np.isclose(table["sn_mva"], _PLACEHOLDER_MVA, rtol=1e-7)


def rating_faults(network: Network) -> Iterator[Fault]:
    """Loading limits that have no flow to apply to."""
    line = network.tables["line"]
    switch = network.tables["switch"]
    limited = (network.branch("line") >= 0) & (line["max_loading_percent"] > 0)
    problem = "max_loading_percent is set, so this must be above 0"
    yield from line.faults(limited & (line["max_i_ka"] == 0), "max_i_ka", problem)
    fused = (switch["et"] == "b") & switch["closed"] & (switch["z_ohm"] <= 0)
    problem = "the current in a bus-bus switch is known only if its z_ohm is above 0"
    limited = switch["max_loading_percent"] > 0
    yield from switch.faults(fused & limited, "max_loading_percent", problem)


def _ends(network: Network, branch: Ints, to_side: bool) -> Ints:
    """The grid's end on one side of each branch; -1 where the branch is dead."""
    return np.where(branch >= 0, branch + to_side * network.grid.n_branch, -1)


def _both_ends(network: Network, branch: Ints) -> Ints:
    """Shape (2, branches), the from-ends first."""
    return np.stack([_ends(network, branch, False), _ends(network, branch, True)])


def _bus_kv(network: Network, ends: Ints) -> Floats:
    """The nominal voltage of each end's bus; NaN for the end -1."""
    return np.append(network.vn_kv[network.grid.near], np.nan)[ends]


def _rated(network: Network, table: Table, ends: Ints, mva: Floats) -> Ratings:
    """`ends` has one column per row of the table, and `mva` its ratings at 1 p.u."""
    rows = np.indices(ends.shape)[1]
    mva = np.broadcast_to(mva, ends.shape)
    keep = (ends >= 0) & np.isfinite(mva) & (mva > 0)
    return Ratings(table, rows[keep], ends[keep], mva[keep] / network.grid.base_mva)


def _line_ratings(network: Network) -> Ratings:
    line = network.tables["line"]
    ends = _both_ends(network, network.branch("line"))
    ka = line["max_i_ka"] * line["df"] * line["parallel"]
    return _rated(network, line, ends, np.sqrt(3) * ka * _bus_kv(network, ends))


def _impedance_ratings(network: Network) -> Ratings:
    table = network.tables["impedance"]
    return _rated(network, table, _both_ends(network, network.branch("impedance")), table["sn_mva"])


def _trafo_ratings(network: Network, limit_current: bool) -> Ratings:
    trafo = network.tables["trafo"]
    ends = _both_ends(network, network.branch("trafo"))
    mva = trafo["sn_mva"] * trafo["df"] * trafo["parallel"]
    rated_kv = np.stack([trafo["vn_hv_kv"], trafo["vn_lv_kv"]])
    return _rated(network, trafo, ends, mva * _ratio(network, ends, rated_kv, limit_current))


def _trafo3w_ends(network: Network) -> Ints:
    """The ends at the terminals; the others meet in the star point."""
    hv, mv, lv = network.branch("trafo3w").reshape(3, -1)
    return np.stack([_ends(network, hv, False), _ends(network, mv, True), _ends(network, lv, True)])


def _trafo3w_ratings(network: Network, limit_current: bool) -> Ratings:
    trafo = network.tables["trafo3w"]
    ends = _trafo3w_ends(network)
    mva = np.stack([trafo[f"sn_{winding}_mva"] for winding in _WINDINGS])
    rated_kv = np.stack([trafo[f"vn_{winding}_kv"] for winding in _WINDINGS])
    return _rated(network, trafo, ends, mva * _ratio(network, ends, rated_kv, limit_current))


def _ratio(network: Network, ends: Ints, rated_kv: Floats, limit_current: bool) -> Floats:
    """A winding's rated current is its power over its own voltage, not over the bus's."""
    if limit_current and network.options["trafo_loading"] == "current":
        return _bus_kv(network, ends) / rated_kv
    return np.ones(ends.shape)


def _switch_ratings(network: Network) -> Ratings:
    """As in `res_switch`, a line's switch sees both of its ends and a trafo's only its own."""
    tables = network.tables
    switch = network.tables["switch"]
    ends = _both_ends(network, network.branch("switch"))
    at_line = switch["et"] == "l"
    lines = network.branch("line")[tables["line"].positions(switch["element"][at_line])]
    ends[:, at_line] = _both_ends(network, lines)
    for et, name, windings, terminals in (
        ("t", "trafo", ("hv", "lv"), _both_ends(network, network.branch("trafo"))),
        ("t3", "trafo3w", _WINDINGS, _trafo3w_ends(network)),
    ):
        at = np.flatnonzero(switch["et"] == et)
        rows = tables[name].positions(switch["element"][at])
        for winding, end in zip(windings, terminals, strict=True):
            here = tables[name][f"{winding}_bus"][rows] == switch["bus"][at]
            ends[0, at[here]] = end[rows[here]]
    ends[:, ~switch["closed"]] = -1
    return _rated(network, switch, ends, np.sqrt(3) * switch["in_ka"] * _bus_kv(network, ends))
