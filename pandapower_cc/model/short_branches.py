"""Branches so short that rounding hides their flow, as the centimetre lines of GIS exports are."""

from dataclasses import replace

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.grid import Grid
from pandapower_cc.model.problem import Opf

_LEAST_DROP = 1e-6
"""The p.u. of voltage across a branch at its largest flow. It bounds what lengthening changes."""

_LEAST_IMPEDANCE = 2e-8
"""Below this many p.u., rounding in the power balance exceeds the solver's tolerance."""

_NEARLY_SHORT = 1000.0
"""A loop with a branch of this many least impedances hardly notices that another is lengthened."""

_MOST_IN_LOOP = 10.0
"""The least impedances that a loop's longest branch may be given for the sake of its shortest."""


def lengthened(opf: Opf) -> Grid:
    """The grid with each such branch's series impedance raised until its flow can be resolved."""
    grid = opf.grid
    size = np.abs(grid.y_mutual).reshape(2, -1).max(axis=0)
    # Only with ratio 1 and no shift is the series admittance the mutual one.
    plain = np.abs(grid.y_self + grid.y_mutual).reshape(2, -1).max(axis=0) < 1e-5 * size
    # The factor by which each branch's impedance falls short of the least one.
    lack = plain * size * np.maximum(_LEAST_DROP / _largest_flows(opf), _LEAST_IMPEDANCE)
    if not (lack > 1).any():
        return grid
    factor = np.tile(_even_in_loops(grid, lack, lack * _NEARLY_SHORT > 1), 2)
    y_mutual = grid.y_mutual / factor
    y_self = np.where(factor > 1, (grid.y_self + grid.y_mutual) - y_mutual, grid.y_self)
    return replace(grid, y_self=y_self, y_mutual=y_mutual)


def _largest_flows(opf: Opf) -> Floats:
    """Per branch, in p.u.: its limit, or all the power that the net speaks of."""
    own = opf.own_bounds
    at = opf.layout
    powers = np.abs(np.r_[opf.grid.demand, opf.units.set_point, own.upper[at.p]])
    total = max(powers[np.isfinite(powers)].sum(), 1.0)
    return np.minimum(own.upper[at.flow].reshape(2, -1).min(axis=0), total)


def _even_in_loops(grid: Grid, lack: Floats, short: Mask) -> Floats:
    """One factor for all branches of a loop of short ones, so that the flow splits as before.

    `lack` is the factor that each branch would need alone. The result is at least 1.
    """
    import networkx as nx

    graph = nx.Graph()
    factor = np.ones(len(lack))
    for branch in np.flatnonzero(short):  # a node of its own keeps parallel branches apart
        graph.add_edges_from((end[branch], -1 - branch) for end in (grid.near, grid.far))
    for block in nx.biconnected_components(graph):
        branches = [-1 - node for node in block if node < 0]
        wanted = min(lack[branches].max(), _MOST_IN_LOOP * lack[branches].min())
        factor[branches] = max(wanted, 1.0)
    return factor
