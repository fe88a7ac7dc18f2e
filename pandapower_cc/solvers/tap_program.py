"""The AC OPF with the positions of taps and shunts as further, continuous variables."""

from dataclasses import replace

import numpy as np

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Floats, Ints, stack_parts
from pandapower_cc.model.equations import Flows
from pandapower_cc.model.grid import Grid
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import OpfProgram, join_patterns

_RELUCTANCE = 1e-6
"""The objective's part per step squared, which leaves a tap that does not matter where it is."""


class TapProgram(OpfProgram):
    """The positions come last. Each evaluation first moves the grid of `opf` to them."""

    def __init__(self, opf: Opf, watched: Ints, start: Point) -> None:
        super().__init__(opf, watched, start)
        assert opf.taps is not None
        self._unmoved = opf
        self._taps = opf.taps
        self._at = opf.taps.position
        self._own = slice(self.shape[1])
        self._positions = slice(self.shape[1], self.shape[1] + len(opf.taps))
        self._moving = opf.taps.y_self.place
        self._is_watched = np.isin(self._moving, self._ends)
        self._moving_watched = np.searchsorted(self._ends, self._moving[self._is_watched])
        self._extend_patterns(self.shape[1])
        self.shape = (self.shape[0], self.shape[1] + len(self._taps))

    def objective(self, x: Floats) -> float:
        moves = x[self._positions] - self._taps.position
        return super().objective(x[self._own]) + _RELUCTANCE * float(moves @ moves)

    def gradient(self, x: Floats) -> Floats:
        moves = x[self._positions] - self._taps.position
        return np.r_[super().gradient(x[self._own]), 2 * _RELUCTANCE * moves]

    def constraints(self, x: Floats) -> Floats:
        return super().constraints(self._move(x))

    def jacobian(self, x: Floats) -> Floats:
        """After the base's: the balances at moving ends and at shunts, and watched flows, by taps."""
        own = super().jacobian(self._move(x))
        point = self.opf.point(x)
        first = self._derivative(1)
        powers = Flows(first, point.va, point.vm, self._moving).value
        shunts = self._shunt_change(1).conj() * point.vm[self._taps.shunt.place] ** 2
        flow, slope = (self._watched_flows(grid, point).value for grid in (self.opf.grid, first))
        loading = 2 * (flow.conj() * slope).real / self._rating[self._moving_watched] ** 2
        return np.concatenate([own, stack_parts(powers), stack_parts(shunts), loading])

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """After the base's: by tap and `end_variables`, by tap and shunt voltage, by tap twice."""
        own = super().hessian(self._move(x), objective_weight, multipliers)
        point = self.opf.point(x)
        grid = self.opf.grid
        price = (multipliers[: grid.n_bus] + 1j * multipliers[grid.n_bus : 2 * grid.n_bus]).conj()
        grids = grid, self._derivative(1), self._derivative(2)
        first, second = (Flows(each, point.va, point.vm, self._moving) for each in grids[1:])
        mixed = (price[grid.near[self._moving]] * first.gradient).real
        twice = (price[grid.near[self._moving]] * second.value).real

        flow, slope, bend = (self._watched_flows(each, point) for each in grids)
        watched = self._moving_watched
        weight = 2 * multipliers[self._flow_rows][watched] / self._rating[watched] ** 2
        by_both = slope.value.conj() * flow.gradient + flow.value.conj() * slope.gradient
        mixed[:, self._is_watched] += weight * by_both.real
        by_tap = np.abs(slope.value) ** 2 + (flow.value.conj() * bend.value).real
        twice[self._is_watched] += weight * by_tap

        bus = self._taps.shunt.place
        shunt_mixed = 2 * (price[bus] * self._shunt_change(1).conj()).real * point.vm[bus]
        shunt_twice = (price[bus] * self._shunt_change(2).conj()).real * point.vm[bus] ** 2
        reluctance = np.full(len(self._taps), 2 * _RELUCTANCE * objective_weight)
        return np.concatenate([own, mixed.ravel(), shunt_mixed, twice, shunt_twice, reluctance])

    def variable_bounds(self, bounds: Bounds) -> Bounds:
        variables = super().variable_bounds(bounds)
        variables.lower[self._positions] = self._taps.lowest
        variables.upper[self._positions] = self._taps.highest
        return variables

    def iterate(self, point: Point) -> Iterate:
        own = super().iterate(point)
        positions = self._taps.position if point.positions is None else point.positions
        of_variables = np.r_[own.of_variables[self._own], np.zeros(len(positions))]
        return Iterate(np.r_[own.x, positions], of_variables, own.of_constraints)

    def point(self, found: Iterate) -> Point:
        return replace(super().point(found), positions=found.x[self._positions])

    def _move(self, x: Floats) -> Floats:
        """Returns the base's variables."""
        positions = x[self._positions]
        if not np.array_equal(positions, self._at):
            self._at = positions.copy()
            self.opf = replace(self._unmoved, grid=self._unmoved.grid_at(self._at))
        return x[self._own]

    def _derivative(self, order: int) -> Grid:
        """A grid whose admittances are their derivatives by the taps, at the present positions."""
        return self._taps.derivative(self._unmoved.grid, self._at, order)

    def _shunt_change(self, order: int) -> Floats:
        """The derivative of this order of each switched shunt's admittance, in p.u."""
        return self._taps.shunt.change(self._at - self._taps.position, order)

    def _watched_flows(self, grid: Grid, point: Point) -> Flows:
        """At the branch ends that a tap moves and that have a row in the program."""
        ends = self._moving[self._is_watched]
        return Flows(grid, point.va, point.vm, ends, per_volt=self.opf.limit_current)

    def _extend_patterns(self, first: int) -> None:
        """In the order of `jacobian` and `hessian`. `first` is the first tap's column."""
        grid = self.opf.grid
        taps = self._taps
        of_end = first + taps.y_self.tap
        of_shunt = first + taps.shunt.tap
        near = grid.near[self._moving]
        bus = taps.shunt.place
        self.jacobian_pattern = join_patterns(
            [
                self.jacobian_pattern,
                (np.r_[near, grid.n_bus + near], np.tile(of_end, 2)),
                (np.r_[bus, grid.n_bus + bus], np.tile(of_shunt, 2)),
                (self._flow_rows.start + self._moving_watched, of_end[self._is_watched]),
            ]
        )
        diagonal = np.r_[of_end, of_shunt, first + np.arange(len(taps))]
        self.hessian_pattern = join_patterns(
            [
                self.hessian_pattern,
                (equations.end_variables(grid, self._moving).ravel(), np.tile(of_end, 4)),
                (grid.n_bus + bus, of_shunt),
                (diagonal, diagonal),
            ]
        )
