"""AC power flows of many branch outages at once, on the factors of the intact grid.

Losing a branch changes the four equations of its two buses, so Woodbury's identity corrects each
chord step. A part that a branch cuts off goes on as if it were supplied, and is not looked at.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask
from pandapower_cc.model.equations import Flows, end_variables
from pandapower_cc.model.grid import Grid
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.power_flow import PowerFlows
from pandapower_cc.sensitivity.saturation import Saturation

_TOLERANCE = 1e-6
"""Of the mismatch, in p.u. An outage for which that is too coarse gets a power flow of its own."""


@dataclass(frozen=True, eq=False)
class Bridges:
    """What each branch cuts off: the buses whose `rank` lies from its `first` up to its `stop`."""

    rank: Ints
    first: Ints
    stop: Ints

    @classmethod
    def of(cls, grid: Grid) -> "Bridges":
        """In a depth-first order from the references, every subtree is one range."""
        import networkx as nx

        n = grid.n_bus
        edges = (np.r_[grid.near, np.full(len(grid.reference), n)], np.r_[grid.far, grid.reference])
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), (n + 1, n + 1))
        order, parent = depth_first_order(graph, n)
        rank = np.argsort(order)
        size = np.ones(n + 1, np.int64)
        for bus in order[:0:-1]:
            size[parent[bus]] += size[bus]
        pairs = list(zip(*(each.tolist() for each in np.split(grid.near, 2)), strict=True))
        found = {frozenset(pair) for pair in nx.bridges(nx.MultiGraph(pairs))}
        is_bridge = np.array([frozenset(pair) in found for pair in pairs], bool)
        start, end = np.split(grid.near, 2)
        child = np.where(rank[start] > rank[end], start, end)
        return cls(rank[:n], rank[child], rank[child] + size[child] * is_bridge)

    def cut_off(self, branches: Ints, buses: Ints | slice = slice(None)) -> Mask:
        """Shape (buses, branches)."""
        rank = self.rank[buses, None]
        return (rank >= self.first[branches]) & (rank < self.stop[branches])


class OutageFlows(PowerFlows):
    """Below [va, vm, p, q], a state has the number of its outage within the batch."""

    def __init__(
        self, linear: Linearisation, saturation: Saturation | None, bridges: Bridges
    ) -> None:
        super().__init__(linear, saturation)
        self.loosen(_TOLERANCE)
        self._bridges = bridges

    def of(self, branches: Ints) -> tuple[Floats, Mask]:
        """All quantities after each outage, a column each, and which of them converged."""
        grid = self._opf.grid
        self._ends = np.column_stack([branches, grid.n_branch + branches])
        buses = grid.near[self._ends]
        rank = self._bridges.rank[buses]
        first, stop = (each[branches, None] for each in (self._bridges.first, self._bridges.stop))
        self._opens = (rank < first) | (rank >= stop)
        self._equations = np.hstack([buses, grid.n_bus + buses])
        self._factorise()
        states, converged = self.solve(np.zeros((2 * grid.n_bus, len(branches))))
        return self.quantities(states), converged

    def added_deviations(self, deviations: Floats) -> Floats:
        """What the last batch's outages add to the deviations of x, along their two main directions.

        `deviations` are those of the intact grid, a column per draw. The result has shape
        (unknowns, 2, outages), and is scaled to one standard deviation.
        """
        lost = self._gain @ deviations[self._equations]
        directions, sizes, _ = np.linalg.svd(lost / np.sqrt(lost.shape[2]), full_matrices=False)
        main = (directions * sizes[:, None])[:, :, :2]
        return (main.transpose(0, 2, 1) @ self._responses).transpose(2, 1, 0)

    def _factorise(self) -> None:
        """Per outage: x's response to each of its equations, and the gain of Woodbury's identity."""
        count = len(self._ends)
        equations, at = np.unique(self._equations, return_inverse=True)
        unit = np.zeros((2 * self._opf.grid.n_bus, len(equations)))
        unit[equations, np.arange(len(equations))] = 1.0
        self._responses = np.ascontiguousarray(self._linear.solve(unit).T)[at.reshape(count, 4)]
        local = np.take_along_axis(self._responses, self._equations[:, None, :], axis=2)
        slopes = self._slopes()
        self._gain = np.linalg.pinv(np.eye(4) - slopes @ local.transpose(0, 2, 1)) @ slopes

    def _slopes(self) -> Floats:
        """∂[P, Q] into the opened ends by [va, vm] of both buses: shape (outages, 4, 4)."""
        point = self._linear.point
        ends = self._ends.ravel()
        gradient = Flows(self._opf.grid, point.va, point.vm, ends).gradient
        gradient = gradient * ~self._linear.held[end_variables(self._opf.grid, ends)]
        gradient = gradient.T.reshape(-1, 2, 4) * self._opens[:, :, None]
        gradient[:, 1] = gradient[:, 1, [1, 0, 3, 2]]  # the to-end's near bus is the to bus
        return np.concatenate([gradient.real, gradient.imag], axis=1)

    def _dispatch(self) -> Floats:
        return np.r_[super()._dispatch(), 0.0]

    def _first_state(self, dispatch: Floats) -> Floats:
        state = super()._first_state(dispatch)
        state[-1] = np.arange(state.shape[1])
        return state

    def _leaving(self, variables: Floats, voltage: Complexes) -> Complexes:
        grid = self._opf.grid
        leaving = super()._leaving(variables, voltage)
        outage = variables[-1].astype(np.int64)
        draw = np.arange(len(outage))
        for end, opens in zip(self._ends[outage].T, self._opens[outage].T, strict=True):
            own = grid.y_self[end] * voltage[grid.near[end], draw]
            current = own + grid.y_mutual[end] * voltage[grid.far[end], draw]
            leaving[grid.near[end], draw] -= current * opens
        return leaving

    def _chord_step(self, state: Floats, mismatch: Floats) -> Floats:
        step = super()._chord_step(state, mismatch)
        outage = state[-1].astype(np.int64)
        local = np.take_along_axis(step.T, self._equations[outage], axis=1)
        weights = self._gain[outage] @ local[:, :, None]
        return step + (weights.transpose(0, 2, 1) @ self._responses[outage])[:, 0].T

    def _alone(self, start: Floats, errors: Floats) -> tuple[Floats, bool]:
        return start, False
