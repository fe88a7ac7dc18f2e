"""Nonlinear AC power flows of one dispatch under many errors at once."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Complexes, Floats, Mask
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.sensitivity.extrapolation import Extrapolation
from pandapower_cc.sensitivity.jacobian import Linearisation, SingularJacobian
from pandapower_cc.sensitivity.saturation import Saturation

_TOLERANCE = 1e-9
_CHORD_STEPS, _NEWTON_STEPS = 25, 12
_MOST_RISES = 2
"""Where there is a power flow, Newton's mismatch hardly ever rises after the first step."""
_SATURATED_EFFORT = 3
"""Each round of saturation starts the chord steps anew."""
SWITCH_WITHIN, _DIVERGED = 1e4, 1e13
"""Mismatches, in tolerances: below the first it is clear which units are beyond a limit."""
_VALUES_AT_ONCE = 30_000
"""Buses times draws in one batch: few enough to stay in the processor's cache."""


class PowerFlows:
    """All draws share the dispatch's Jacobian (the chord method), so a step is one sparse solve.

    Slow draws are extrapolated, and one that still does not settle gets Newton's method to itself.
    Arrays have a column per draw.
    """

    def __init__(self, linear: Linearisation, saturation: Saturation | None = None) -> None:
        grid, units = linear.opf.grid, linear.opf.units
        self._linear, self._opf, self._saturation = linear, linear.opf, saturation
        self.batch = max(_VALUES_AT_ONCE // grid.n_bus, 8)
        # Rounding in Ybus @ V sets a floor at buses with very short branches.
        self._tolerance = np.tile(_TOLERANCE + 2e-15 * np.abs(grid.ybus.diagonal()), 2)[:, None]
        entries, shape = (units.bus, np.arange(len(units))), (grid.n_bus, len(units))
        self._netted = sparse.csr_array((units.netted * 1.0, entries), shape)
        self._generating = sparse.csr_array((~units.netted * 1.0, entries), shape)
        self._start = self._dispatch()[:, None]
        self._most_steps = _CHORD_STEPS * (_SATURATED_EFFORT if saturation else 1)

    def loosen(self, tolerance: float) -> None:
        """Accepts so much more mismatch, in p.u."""
        self._tolerance = self._tolerance + tolerance

    def solve(self, injections: Floats) -> tuple[Floats, Mask]:
        """The variables [va, vm, p, q] under extra `injections` into [P, Q], and which converged."""
        count = injections.shape[1]
        variables = np.repeat(self._start, count, axis=1)
        settled = np.zeros(count, bool)
        hopeless = np.zeros(count, bool)
        active, state, errors = np.arange(count), self._first_state(variables), injections
        held = self._none_saturated(count)
        extrapolation = Extrapolation()
        with np.errstate(all="ignore"):
            for _ in range(self._most_steps):
                self._follow(state)
                mismatch = self._mismatch(state, errors)
                size = (np.abs(mismatch) / self._tolerance).max(axis=0)
                held, size = self._switched(state, held, np.minimum(size, _DIVERGED))
                done = size <= 1
                going = (size > 1) & (size < _DIVERGED)
                if not going.all():
                    variables[:, active[done]] = state[:, done]
                    settled[active[done]] = True
                    hopeless[active[np.isinf(size)]] = True
                    parts = (active, state, errors, mismatch, held)
                    active, state, errors, mismatch, held = (each[..., going] for each in parts)
                    extrapolation.keep(going)
                if not len(active):
                    break
                own = state[: self._opf.layout.n_variable]
                own -= self._linear.variables @ self._chord_step(state, mismatch)
                if self._saturation:
                    own += self._saturation.correction(own, held)
                state = extrapolation.next(state, size[going] == SWITCH_WITHIN)
            for draw in np.flatnonzero(~settled & ~hopeless):
                alone = self._alone(self._start, injections[:, [draw]])
                variables[:, [draw]], settled[draw] = alone
        return variables, settled

    def quantities(self, variables: Floats) -> Floats:
        """`Opf.quantities`, with a column per draw."""
        grid, layout = self._opf.grid, self._opf.layout
        flow = np.abs(self._currents(variables, self._voltage(variables)))
        if not self._opf.limit_current:
            flow *= variables[layout.vm][grid.near]
        variables = variables[: layout.n_variable]
        va = variables[layout.va]
        start, end = np.split(grid.near, 2)
        sides = self._opf.capability.of(variables)
        return np.concatenate([variables, flow, va[start] - va[end], *sides])

    def _dispatch(self) -> Floats:
        """The state without errors."""
        return self._linear.point.variables

    def _follow(self, state: Floats) -> None:
        """Before each step, controllers that slide may change `state`."""

    def _chord_step(self, state: Floats, mismatch: Floats) -> Floats:
        """The change of the unknowns that would cause `mismatch`."""
        return self._linear.solve(mismatch)

    def _currents(self, variables: Floats, voltage: Complexes) -> Complexes:
        """Into each branch end."""
        grid = self._opf.grid
        own = grid.y_self[:, None] * voltage[grid.near]
        return own + grid.y_mutual[:, None] * voltage[grid.far]

    def _leaving(self, variables: Floats, voltage: Complexes) -> Complexes:
        """The current that leaves each bus."""
        return self._opf.grid.ybus @ voltage

    def _linearised(self, opf: Opf, state: Floats, injected: Complexes) -> Linearisation:
        return Linearisation(opf, opf.point(state), injected)

    def _first_state(self, dispatch: Floats) -> Floats:
        return self._saturation.at_set_points(dispatch) if self._saturation else dispatch.copy()

    def _none_saturated(self, count: int) -> Floats:
        """See `Saturation.switched`."""
        return np.full((len(self._saturation.buses) if self._saturation else 0, count), np.nan)

    def _switched(self, state: Floats, held: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Saturates units in the draws that have all but converged. Those then go on.

        `size` is each draw's mismatch in tolerances. An infinite one gives the draw up.
        """
        if self._saturation is None:
            return held, size
        now = self._saturation.switched(self._saturation.q_change(state), held)
        changed = (size < SWITCH_WITHIN) & (np.isnan(now) != np.isnan(held)).any(axis=0)
        return np.where(changed, now, held), np.where(changed, SWITCH_WITHIN, size)

    def _alone(self, start: Floats, errors: Floats) -> tuple[Floats, bool]:
        """Newton's method for one draw, again after each round of saturation."""
        opf, saturation, held = self._opf, self._saturation, self._none_saturated(1)
        state, found = self._newton(opf, self._first_state(start), errors)
        while found and saturation:
            before = np.isnan(held)
            held = saturation.switched(saturation.q_change(state), held)
            if (np.isnan(held) == before).all():
                break
            at_bus = np.full(opf.grid.n_bus, np.nan)
            at_bus[saturation.buses] = held[:, 0]
            change = at_bus[opf.units.bus] * opf.units.q_share
            fixed = ~np.isnan(change) & (opf.units.q_share > 0)
            q = opf.layout.q.start + np.flatnonzero(fixed)
            state = state.copy()
            state[q, 0] = start[q, 0] + change[fixed]
            units = replace(opf.units, q_share=opf.units.q_share * ~fixed)
            state, found = self._newton(replace(opf, units=units), state, errors)
        return (state if found else start), found

    def _newton(self, opf: Opf, state: Floats, errors: Floats) -> tuple[Floats, bool]:
        n_bus = opf.grid.n_bus
        sizes: list[float] = []
        for _ in range(_NEWTON_STEPS):
            mismatch, point = self._mismatch(state, errors), opf.point(state[:, 0])
            if not 0.1 < point.vm.min() <= point.vm.max() < 3:
                break
            if (np.abs(mismatch) <= self._tolerance).all():
                return state, True
            sizes.append(np.abs(mismatch).max())
            if np.count_nonzero(np.diff(sizes[1:]) > 0) >= _MOST_RISES:
                break
            injected = errors[:n_bus, 0] + 1j * errors[n_bus : 2 * n_bus, 0]
            try:
                linear = self._linearised(opf, state[:, 0], injected)
            except SingularJacobian:
                break
            state = state.copy()
            state[: opf.layout.n_variable] -= linear.variables @ linear.solve(mismatch)
        return state, False

    def _voltage(self, variables: Floats) -> Complexes:
        va, vm = variables[self._opf.layout.va], variables[self._opf.layout.vm]
        half = np.tan(va / 2)  # one call in place of a sine and a cosine
        scaled = vm / (1 + half**2)
        voltage = np.empty(va.shape, complex)
        voltage.real, voltage.imag = 2 * scaled - vm, 2 * scaled * half
        return voltage

    def _mismatch(self, variables: Floats, injections: Floats) -> Floats:
        """`equations.mismatch` as [P, Q], with a column per draw."""
        grid, layout = self._opf.grid, self._opf.layout
        voltage = self._voltage(variables)
        leaving = voltage * self._leaving(variables, voltage).conj()
        factor = (
            equations.demand_factor(grid, variables[layout.vm].T).T
            if grid.voltage_dependent.any()
            else 1 + 1j
        )
        parts = []
        for part, power, errors in zip(
            (np.real, np.imag), (layout.p, layout.q), np.split(injections, 2), strict=True
        ):
            demand = part(grid.demand)[:, None] - self._netted @ variables[power] - errors
            parts.append(
                part(leaving) + part(factor) * demand - self._generating @ variables[power]
            )
        return np.concatenate(parts)


def settled(opf: Opf, point: Point) -> Point | None:
    """The exact power flow with `point`'s set points; None if there is none near it."""
    try:
        variables, found = PowerFlows(Linearisation(opf, point)).solve(
            np.zeros((2 * opf.grid.n_bus, 1))
        )
    except SingularJacobian:
        return None
    return opf.point(variables[:, 0]) if found[0] else None
