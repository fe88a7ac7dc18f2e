"""Where a net's buses and branches lie: by its geodata, and by its graph where that has gaps."""

import json
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pandapower_cc.model.arrays import Floats
from pandapower_cc.net.tables import read_tables

_ENDS = (
    *((name, "from_bus", "to_bus") for name in ("line", "impedance", "dcline")),
    *((name, "hv_bus", "lv_bus") for name in ("trafo", "trafo3w")),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("switch", "bus", "element"),
)
_PIVOTS = 50
"""The buses from which hops are counted. The layout's work grows with this times all buses."""

_LARGEST_REFINED = 300
"""The most buses for Kamada-Kawai, which needs the hops between all pairs."""


def branches(net: pandapowerNet) -> pd.DataFrame:
    """`et`, `element`, `from_bus` and `to_bus` of all that joins two buses."""
    columns = ["et", "element", "from_bus", "to_bus"]
    table = pd.DataFrame(list(_branches(net)), columns=columns)
    return table.astype(dict.fromkeys(columns[1:], int))


def _branches(net: pandapowerNet) -> Iterator[tuple[Any, ...]]:
    tables = read_tables(net, [])
    for name, start, end in _ENDS:
        table = tables[name]
        joins = table["closed"] & (table["et"] == "b") if name == "switch" else table.in_service
        yield from ((name, *row) for row in table.source.loc[joins, [start, end]].itertuples())


def coordinates(geo: Any, dimensions: int) -> Floats | None:
    """Of a GeoJSON point (1) or line (2). None if the cell holds no such thing."""
    try:
        found = np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"], float)
    except (TypeError, ValueError, LookupError):
        return None
    whole = found.ndim == dimensions and found.shape[-1] >= 2 and np.isfinite(found).all()
    return found[..., :2] if whole else None


def bus_positions(net: pandapowerNet, edges: pd.DataFrame) -> tuple[Floats, bool]:
    """Shape (buses, 2), and whether they come from the geodata, which half the buses must have."""
    count = len(net.bus)
    places = np.full((len(net.bus), 2), np.nan)
    for row, geo in enumerate(net.bus.get("geo", ())):
        if (point := coordinates(geo, 1)) is not None:
            places[row] = point
    # Older SciPy finds shortest paths only with 32-bit indices.
    ends = tuple(
        net.bus.index.get_indexer(edges[end]).astype(np.int32) for end in ("from_bus", "to_bus")
    )
    graph = sparse.csr_array((np.ones(len(edges)), ends), (count, count))
    graph = ((graph + graph.T) > 0).astype(float)
    known = np.isfinite(places[:, 0])
    if known.sum() < count / 2 or not np.ptp(places[known], axis=0).any():
        return _by_hops(graph), False
    return _between_neighbours(graph, places, known), True


def _between_neighbours(graph: Any, places: Floats, known: Any) -> Floats:
    """Fills the gaps in `places`, each bus at the mean of its neighbours.

    A slight pull to the centre also places buses that have no placed neighbour.
    """
    if not known.all():
        centre = places[known].mean(axis=0)
        rows = sparse.csr_array(csgraph.laplacian(graph))[~known]
        system = rows[:, ~known] + 1e-6 * sparse.eye_array(rows.shape[0])
        pull = -rows[:, known] @ (places[known] - centre)
        places[~known] = centre + splu(sparse.csc_matrix(system)).solve(pull)
    return places


def _by_hops(graph: Any) -> Floats:
    """Pivot MDS (Brandes and Pich), whose work is linear, then Kamada-Kawai on small nets."""
    count = graph.shape[0]
    if count < 3:
        return np.eye(2)[:count]
    squares = _hops(graph, np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    places = np.linalg.svd(centred, full_matrices=False)[2][:2].T
    if count > _LARGEST_REFINED:
        return places
    hops = {bus: dict(enumerate(row)) for bus, row in enumerate(_hops(graph, np.arange(count)))}
    start = places / np.abs(places).max() + np.random.default_rng(0).normal(0, 0.01, places.shape)
    refined = nx.kamada_kawai_layout(nx.empty_graph(count), hops, dict(enumerate(start)))
    return np.array(list(refined.values()))


def _hops(graph: Any, sources: Any) -> Floats:
    """Shape (sources, buses). Other islands count as about half the longest path away."""
    hops = csgraph.shortest_path(graph, unweighted=True, indices=sources)
    return np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() / 2 + 1)
