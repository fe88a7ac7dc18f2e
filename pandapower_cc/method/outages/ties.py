"""Outages tied to the intact grid, as more states of its OPF."""

from dataclasses import replace

import numpy as np

from pandapower_cc.method.intact import Intact
from pandapower_cc.method.outages.state import OutageState, saturated
from pandapower_cc.model.arrays import Floats, Ints, Mask, sum_by
from pandapower_cc.model.coupling import Coupling, Term
from pandapower_cc.model.problem import Point

_RELUCTANCE = 1e-4
"""Of the top price. A redispatch costs so much, so that none is made for nothing."""


class Secured:
    """The intact grid and some outages as one problem, and the point at which they stand."""

    def __init__(self, intact: Intact, states: list[OutageState], steps: list[int]) -> None:
        """`steps` has each state's position in `intact`."""
        self.intact = intact
        self.states = states
        problems = [state.problem for state in states]
        coupling = intact.coupling(problems)
        numbered = enumerate(zip(states, steps, strict=True), len(intact))
        self._ties = [_Ties(coupling, intact, step, state, at) for at, (state, step) in numbered]
        self.problem = intact.stacked(coupling, problems, steps)
        self.point = self.problem.stack.join([*intact.points, *(state.point for state in states)])
        self.rows = self.problem.stack.rows[len(intact) : -1]
        """Of each outage's limits."""

    def take(self, point: Point) -> Intact:
        """Moves the states to a `point` of the stack. Returns the intact grid there."""
        stack = self.problem.stack
        for state, ties in zip(self.states, self._ties, strict=True):
            state.point = stack.split(point, ties.number)
            state.moves = ties.moves(point.variables[stack.own])
        return self.intact_at(point)

    def intact_at(self, point: Point) -> Intact:
        points = [self.problem.stack.split(point, step) for step in range(len(self.intact))]
        return replace(self.intact, points=points)


class _Ties:
    """Adds those of one outage, which is state `number`, to the coupling."""

    def __init__(
        self, coupling: Coupling, intact: Intact, step: int, state: OutageState, number: int
    ) -> None:
        self.number = number
        self._coupling = coupling
        self._step = step
        self._intact = intact.problems[step].opf
        self._dispatch = intact.points[step]
        self._state = state
        self._opf = state.problem.opf
        sets_p, sets_q = self._with_set_points()
        self._tie_voltages()
        self._tie_q(sets_q)
        balancing = self._balancing()
        movable = sets_p & (state.aftermath.redispatch > 0)
        self._tie_p(np.flatnonzero(sets_p & ~movable), balancing)
        self._movable = np.flatnonzero(movable)
        self._up, self._down = self._move(1), self._move(-1)
        self._tie_p(self._movable, balancing, (self._up, -1.0), (self._down, 1.0))

    def moves(self, own: Floats) -> Floats:
        """Each unit's redispatch, from the values of the coupling's variables."""
        moves = np.zeros(len(self._opf.units))
        up, down = (own[self._coupling.own(each)] for each in (self._up, self._down))
        moves[self._movable] = up - down
        return moves

    def _with_set_points(self) -> list[Mask]:
        """The units whose P, and whose Q, is neither lost nor given by a link or a controller."""
        opf = self._opf
        follows = np.tile(self._state.aftermath.idle, 2)
        follows[opf.units.links.receiver] = True
        if opf.controls:
            unit = opf.controls.inverters.unit
            follows[np.r_[unit, len(opf.units) + unit]] = True
        return np.split(~follows, 2)

    def _change(self, variables: Ints, factor: Floats | float = 1.0) -> list[Term]:
        """From the intact grid to the outage."""
        after, before = (self._coupling.of(each, variables) for each in (self.number, self._step))
        return [(after, factor), (before, -1 * factor)]

    def _balancing(self) -> Ints:
        """A variable for each island: the power that its balancing units take up."""
        opf = self._opf
        state = self._state
        taken_up = (state.point.p - self._dispatch.p - state.moves) * (opf.units.participation > 0)
        island = opf.grid.island[opf.units.bus]
        return self._coupling.add_variables(sum_by(island, taken_up, len(opf.grid.reference)))

    def _move(self, sign: int) -> Ints:
        price = _RELUCTANCE * self._intact.costs.top_price(self._dispatch.powers)
        start = sign * self._state.moves[self._movable]
        move = self._coupling.add_variables(start.clip(0.0), price)
        self._coupling.add_range(move, self._state.aftermath.redispatch[self._movable])
        return move

    def _tie_p(self, units: Ints, balancing: Ints, *moves: Term) -> None:
        opf = self._opf
        share = (balancing[opf.grid.island[opf.units.bus[units]]], -opf.units.participation[units])
        self._coupling.add_ties(*self._change(opf.layout.p.start + units), share, *moves)

    def _tie_voltages(self) -> None:
        """Units hold their set point, or fall short of it on the side that their Q limit allows.

        That is the intact grid's voltage, unless the unit is saturated there already.
        """
        opf = self._opf
        bus = opf.units.bus
        given = np.full(opf.grid.n_bus, np.nan)
        already = saturated(self._intact)
        given[bus[already]] = self._intact.units.vm_set_point[already]
        sides = np.zeros(opf.grid.n_bus, np.int64)
        if opf.at_q_limit is not None:
            sides[bus[saturated(opf)]] = opf.at_q_limit[saturated(opf)]
        for side in (-1, 0, 1):
            buses = np.flatnonzero(opf.regulated & (sides == side))
            follows = np.isnan(given[buses])
            value = np.nan_to_num(given[buses])
            after, (before, _) = self._change(opf.layout.vm.start + buses)
            terms: list[Term] = [after, (before, -1.0 * follows)]
            if side:
                aim = value + follows * self._dispatch.vm[buses]
                gap = self._coupling.add_variables(side * (aim - self._state.point.vm[buses]))
                self._coupling.add_range(gap, np.full(len(gap), np.inf))
                terms.append((gap, side))
            self._coupling.add_ties(*terms, value=value)

    def _tie_q(self, sets_q: Mask) -> None:
        """A unit keeps its Q, or shares its bus's change with the others that hold the voltage."""
        units = self._opf.units
        q = self._opf.layout.q.start
        self._coupling.add_ties(*self._change(q + np.flatnonzero(sets_q & (units.q_share == 0))))
        sharing = np.flatnonzero((units.q_share > 0) & ~saturated(self._opf))
        _, first, at = np.unique(units.bus[sharing], return_index=True, return_inverse=True)
        leader = sharing[first[at]]
        follower, leader = sharing[sharing != leader], leader[sharing != leader]
        ratio = units.q_share[follower] / units.q_share[leader]
        self._coupling.add_ties(*self._change(q + follower), *self._change(q + leader, -ratio))
