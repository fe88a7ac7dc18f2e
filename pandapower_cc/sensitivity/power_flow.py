"""Nonlinear AC power flows of one dispatch under many errors at once."""

import numpy as np
from scipy import sparse

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Complexes, Floats, Mask
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.sensitivity.jacobian import Linearisation, SingularJacobian

_TOLERANCE = 1e-9
_CHORD_STEPS, _NEWTON_STEPS = 25, 12
_VALUES_AT_ONCE = 30_000
"""Buses times draws in one batch: few enough to stay in the processor's cache."""


class PowerFlows:
    """All draws share the dispatch's Jacobian (the chord method), so a step is one sparse solve.

    A draw that this does not settle gets Newton's method to itself. Arrays have a column per draw.
    """

    def __init__(self, linear: Linearisation) -> None:
        grid, units = linear.opf.grid, linear.opf.units
        self._linear, self._opf = linear, linear.opf
        self.batch = max(_VALUES_AT_ONCE // grid.n_bus, 8)
        # Rounding in Ybus @ V sets a floor at buses with very short branches.
        self._tolerance = np.tile(_TOLERANCE + 2e-15 * np.abs(grid.ybus.diagonal()), 2)[:, None]
        entries, shape = (units.bus, np.arange(len(units))), (grid.n_bus, len(units))
        self._netted = sparse.csr_array((units.netted * 1.0, entries), shape)
        self._generating = sparse.csr_array((~units.netted * 1.0, entries), shape)

    def solve(self, injections: Floats) -> tuple[Floats, Mask]:
        """The variables [va, vm, p, q] under extra `injections` into [P, Q], and which converged."""
        start, count = self._linear.point.variables[:, None], injections.shape[1]
        variables, settled = np.repeat(start, count, axis=1), np.zeros(count, bool)
        active, state, errors = np.arange(count), variables.copy(), injections
        with np.errstate(all="ignore"):
            for _ in range(_CHORD_STEPS):
                mismatch = self._mismatch(state, errors)
                size = (np.abs(mismatch) / self._tolerance).max(axis=0)
                going = (size > 1) & (size < 1e13)
                if not going.all():
                    variables[:, active[size <= 1]], settled[active[size <= 1]] = (
                        state[:, size <= 1],
                        True,
                    )
                    active, state, errors, mismatch = (
                        a[..., going] for a in (active, state, errors, mismatch)
                    )
                if not len(active):
                    break
                state -= self._linear.variables @ self._linear.solve(mismatch)
            for draw in np.flatnonzero(~settled):
                variables[:, [draw]], settled[draw] = self._newton(start, injections[:, [draw]])
        return variables, settled

    def quantities(self, variables: Floats) -> Floats:
        """`Opf.quantities`, with a column per draw."""
        grid, layout = self._opf.grid, self._opf.layout
        va, voltage = variables[layout.va], self._voltage(variables)
        current = (
            grid.y_self[:, None] * voltage[grid.near] + grid.y_mutual[:, None] * voltage[grid.far]
        )
        flow = np.abs(current) * (
            1.0 if self._opf.limit_current else variables[layout.vm][grid.near]
        )
        start, end = np.split(grid.near, 2)
        return np.concatenate([variables, flow, va[start] - va[end]])

    def _newton(self, state: Floats, errors: Floats) -> tuple[Floats, bool]:
        opf, n_bus, start = self._opf, self._opf.grid.n_bus, state
        for _ in range(_NEWTON_STEPS):
            mismatch, point = self._mismatch(state, errors), opf.point(state[:, 0])
            if not 0.1 < point.vm.min() <= point.vm.max() < 3:
                break
            if (np.abs(mismatch) <= self._tolerance).all():
                return state, True
            try:
                linear = Linearisation(opf, point, errors[:n_bus, 0] + 1j * errors[n_bus:, 0])
            except SingularJacobian:
                break
            state = state - linear.variables @ linear.solve(mismatch)
        return start, False

    def _voltage(self, variables: Floats) -> Complexes:
        va, vm = variables[self._opf.layout.va], variables[self._opf.layout.vm]
        voltage = np.empty(va.shape, complex)
        voltage.real, voltage.imag = vm * np.cos(va), vm * np.sin(va)
        return voltage

    def _mismatch(self, variables: Floats, injections: Floats) -> Floats:
        """`equations.mismatch` as [P, Q], with a column per draw."""
        grid, layout = self._opf.grid, self._opf.layout
        voltage = self._voltage(variables)
        leaving = voltage * (grid.ybus @ voltage).conj()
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
