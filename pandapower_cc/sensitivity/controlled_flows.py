"""Batched AC power flows in which the controllers act.

Below [va, vm, p, q], a state has the positions of all taps, and the rounds that controllers have
taken. Below [P, Q] at the buses, errors have the change of each inverter's supply.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Complexes, Floats, Mask
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.sensitivity.feedback import Feedback
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.power_flow import SWITCH_WITHIN, PowerFlows
from pandapower_cc.sensitivity.saturation import Saturation, held_steps

_MOST_ROUNDS = 30
"""After so many, pandapower's `run_control` gives up."""

_STEPS_PER_ROUND = 8
"""Of the chord method."""

_REACH = 2.0
_LEAST_REACH = 0.01
"""How far an inverter's voltage is expected to move: in standard deviations, and p.u. on top."""

_TOLERANCE = 5e-8
"""Of the mismatch, in p.u. pandapower's own controllers stop far sooner."""

_AT_REST = 1e-7
"""In steps."""


class ControlledFlows(PowerFlows):
    """Regulators step as pandapower's do. Given `targets`, they slide to hold those instead."""

    def __init__(
        self, opf: Opf, point: Point, targets: Floats | None = None, stds: Floats | float = 0.0
    ) -> None:
        """`stds` says about how far errors will move each inverter's voltage, in p.u."""
        opf = opf.at(point.positions)
        assert opf.controls is not None
        assert opf.taps is not None
        self._taps = opf.taps
        self._regulators = opf.controls.regulators
        self._inverters = opf.controls.inverters
        # With a slope halfway between those in reach, the chord method contracts under all.
        reach = np.full(len(self._inverters), _LEAST_REACH) + _REACH * stds
        slopes = self._inverters.slope_range(point.p, point.vm, reach).mean(axis=0)
        self._open = Feedback(opf, point, 1j * slopes.clip(max=0.0))
        super().__init__(self._open, Saturation(self._open) if opf.units.saturates.any() else None)
        self._most_steps += _MOST_ROUNDS * _STEPS_PER_ROUND
        self.loosen(_TOLERANCE)
        self._targets = targets
        self._positions = slice(opf.layout.n_variable, -1)
        self._regulated = opf.layout.n_variable + self._regulators.tap
        places = np.r_[opf.grid.near[opf.taps.y_self.place], opf.taps.shunt.place]
        entries = (places, np.arange(len(places)))
        self._into_bus = sparse.csr_array(
            (np.ones(len(places)), entries), (opf.grid.n_bus, len(places))
        )
        self.hunting = np.zeros(len(self._regulators), bool)
        """The regulators that were still moving in some draw after the last round."""

    def point(self, state: Floats) -> Point:
        """The dispatch in one state."""
        moved = self._opf.point(state, self._linear.point.prices)
        return replace(moved, caps=self._linear.point.caps, positions=state[self._positions])

    def start_from(self, positions: Floats) -> None:
        """The regulators begin at these, and not at the dispatch's."""
        self._start[self._regulated, 0] = positions

    def _dispatch(self) -> Floats:
        return np.r_[super()._dispatch(), self._taps.position, 0.0]

    def _currents(self, variables: Floats, voltage: Complexes) -> Complexes:
        currents = super()._currents(variables, voltage)
        currents[self._taps.y_self.place] += self._moved_currents(variables, voltage)
        return currents

    def _leaving(self, variables: Floats, voltage: Complexes) -> Complexes:
        shunts = self._taps.shunt
        into_shunts = shunts.change(self._moves(variables), 0) * voltage[shunts.place]
        more = np.vstack([self._moved_currents(variables, voltage), into_shunts])
        return super()._leaving(variables, voltage) + self._into_bus @ more

    def _moves(self, state: Floats) -> Floats:
        return state[self._positions] - self._taps.position[:, None]

    def _moved_currents(self, state: Floats, voltage: Complexes) -> Complexes:
        """What the moves add to the currents into their branch ends."""
        grid = self._opf.grid
        taps = self._taps
        end = taps.y_self.place
        own = taps.y_self.change(self._moves(state), 0) * voltage[grid.near[end]]
        return own + taps.y_mutual.change(self._moves(state), 0) * voltage[grid.far[end]]

    def _mismatch(self, variables: Floats, injections: Floats) -> Floats:
        """It first puts the inverters of `variables` at rest."""
        layout = self._opf.layout
        inverters = self._inverters
        at_buses, own = np.split(injections, [2 * layout.n_bus])
        supply = inverters.supply(variables[layout.p]) + own
        added = inverters.added(supply, variables[layout.vm][inverters.bus])
        variables[layout.p.start + inverters.unit] = added.real
        variables[layout.q.start + inverters.unit] = added.imag
        return super()._mismatch(variables, at_buses)

    def _linearised(self, opf: Opf, state: Floats, injected: Complexes) -> Linearisation:
        point = self.point(state)
        slopes = self._inverters.smoothed(point.p, point.vm).by_y
        return Feedback(opf.at(point.positions), point, slopes, injected=injected)

    def _switched(self, state: Floats, held: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Regulators step in the draws that have all but converged. Those then start again."""
        held, size = super()._switched(state, held, size)
        if self._targets is not None:
            return held, size
        moving = self._step(state, size < SWITCH_WITHIN)
        if self._saturation:
            held = np.where(moving, np.nan, held)
            at = np.ix_(self._saturation.unknown, np.flatnonzero(moving))
            state[at] = self._saturation.at_set_points(self._start)[self._saturation.unknown]
        size = np.where(moving, SWITCH_WITHIN, size)
        return held, np.where(state[-1] > _MOST_ROUNDS, np.inf, size)

    def _step(self, state: Floats, ready: Mask) -> Mask:
        """One round of the controllers in the `ready` draws. Returns those in which any moved."""
        before = state[self._regulated]
        after = self._regulators.stepped(before, state[self._opf.layout.vm])
        moved = (np.abs(after - before) > _AT_REST) & ready
        state[self._regulated] = np.where(moved, after, before)
        state[-1] += moved.any(axis=0)
        self.hunting |= (moved & (state[-1] > _MOST_ROUNDS)).any(axis=1)
        return np.asarray(moved.any(axis=0))

    def _follow(self, state: Floats) -> None:
        """Slides each group by the travel that would bring its bus to its target."""
        regulators = self._regulators
        if self._targets is None or not len(regulators):
            return
        gap = self._targets[:, None] - state[self._opf.layout.vm][regulators.bus]
        positions = state[self._regulated]
        wanted = regulators.rate[:, None] * gap[regulators.group]
        free = regulators.clipped(positions + np.sign(wanted)) != positions
        travel = self._inverse_authority @ gap
        if len(stuck := np.flatnonzero(~free.all(axis=0))):
            active = np.zeros((len(gap), len(stuck)), bool)
            np.logical_or.at(active, regulators.group, free[:, stuck])
            travel[:, stuck] = held_steps(self._open.authority, active, gap[:, stuck])
        state[self._regulated] = regulators.clipped(positions + regulators.per_travel @ travel)

    @cached_property
    def _inverse_authority(self) -> Floats:
        return np.linalg.pinv(self._open.authority)

    def _alone(self, start: Floats, errors: Floats) -> tuple[Floats, bool]:
        """Newton's method at fixed positions, again after each round of the controllers."""
        start = start.copy()
        for _ in range(_MOST_ROUNDS + 1):
            state, found = super()._alone(start, errors)
            if not found:
                break
            moved = state.copy()
            self._follow(moved)
            if self._targets is None:
                self._step(moved, np.ones(1, bool))
            if np.abs(moved - state)[self._regulated].max(initial=0.0) <= _AT_REST:
                return state, True
            start[self._positions.start :] = moved[self._positions.start :]
        return start, False

    def at_forecast(self) -> Point | None:
        """The power flow without errors; None if there is none, or regulators are `hunting`."""
        states, found = self.solve(np.zeros((2 * self._opf.grid.n_bus + len(self._inverters), 1)))
        return self.point(states[:, 0]) if found[0] else None
