"""The AC power flow equations (1) and their derivatives, for solver and sensitivities alike."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Complexes, Floats, Ints, sum_by
from pandapower_cc.model.grid import Grid, Units

PAIRS = np.triu_indices(4)
"""The order of a branch end's ten second derivatives, as pairs of its four variables."""


def end_variables(grid: Grid, ends: Ints | slice = slice(None)) -> Ints:
    """The positions in [va, vm] of each end's va_near, va_far, vm_near, vm_far: shape (4, ends)."""
    near, far = grid.near[ends], grid.far[ends]
    return np.stack([near, far, grid.n_bus + near, grid.n_bus + far])


def by_end(grid: Grid, gradient: Floats, n_column: int) -> sparse.csr_array:
    """A row per end, from its derivatives by its `end_variables`, which have shape (4, ends)."""
    columns = end_variables(grid).T.ravel()
    starts = np.arange(0, len(columns) + 1, 4)
    return sparse.csr_array((gradient.T.ravel(), columns, starts), (len(grid.near), n_column))


class Flows:
    """The complex power into branch ends in p.u., with derivatives by their `end_variables`.

    With `per_volt` it is divided by vm, which makes its magnitude the current. Unlike the
    current's phasor it does not rotate with the bus angle, so it stays nearly linear.
    """

    def __init__(
        self, grid: Grid, va: Floats, vm: Floats, ends: Ints | slice = slice(None), *,
        per_volt: bool = False,
    ) -> None:  # fmt: skip
        near, far = grid.near[ends], grid.far[ends]
        self._near, self._far = vm[near], vm[far]
        self._order = 0 if per_volt else 1
        """The power of vm_near in the mutual term."""
        rotated = self._far * np.exp(1j * (va[near] - va[far]))
        factor = 1.0 if per_volt else self._near
        self._own = grid.y_self[ends].conj() * self._near * factor
        self._mutual = grid.y_mutual[ends].conj() * rotated * factor
        self.value: Complexes = self._own + self._mutual

    @cached_property
    def gradient(self) -> Complexes:
        """Shape (4, ends)."""
        turn = 1j * self._mutual
        by_near = (self._own + self._order * self.value) / self._near
        return np.stack([turn, -turn, by_near, self._mutual / self._far])

    def hessian(self, weight: Complexes) -> Floats:
        """The second derivatives of Re(conj(weight) * value), by `PAIRS`: shape (10, ends)."""
        mutual = weight.conj() * self._mutual
        angle = mutual.real
        angle_near = -self._order * mutual.imag / self._near
        angle_far = -mutual.imag / self._far
        near_near = 2 * self._order * (weight.conj() * self._own).real / self._near**2
        near_far = self._order * angle / (self._near * self._far)
        return np.stack(
            [
                *(-angle, angle, angle_near, angle_far),
                *(-angle, -angle_near, -angle_far),
                *(near_near, near_far),
                np.zeros(len(angle)),
            ]
        )


def by_part(factor: Complexes, power: Complexes) -> Complexes:
    """P times the factor's real part, and Q times its imaginary part."""
    return factor.real * power.real + 1j * factor.imag * power.imag


def demand_factor(grid: Grid, vm: Floats) -> Complexes:
    """How voltage scales each bus's demand, for `by_part`. Buses lie along the last axis."""
    return 1 + 1j + grid.constant_current * (vm - 1) + grid.constant_impedance * (vm**2 - 1)


def demand_slope(grid: Grid, vm: Floats) -> Complexes:
    """The derivative of `demand_factor` by vm."""
    return grid.constant_current + 2 * grid.constant_impedance * vm


def net_demand(grid: Grid, units: Units, power: Complexes) -> Complexes:
    """The part of each bus's power that `demand_factor` scales."""
    return grid.demand - sum_by(units.bus, power * units.in_demand, grid.n_bus)


def generation(grid: Grid, units: Units, power: Complexes) -> Complexes:
    """The rest of each bus's power."""
    return sum_by(units.bus, power * ~units.netted, grid.n_bus)


def mismatch(grid: Grid, units: Units, va: Floats, vm: Floats, power: Complexes) -> Complexes:
    """The equations (1): the power that leaves each bus, less the power that enters it.

    All is in p.u. and rad. `power` is each unit's P + jQ.
    """
    voltage = vm * np.exp(1j * va)
    drawn = by_part(demand_factor(grid, vm), net_demand(grid, units, power))
    return voltage * (grid.ybus @ voltage).conj() + drawn - generation(grid, units, power)


def voltage_pattern(grid: Grid) -> tuple[Ints, Ints]:
    """Rows in [P, Q] and columns in [va, vm] of `voltage_derivatives`. Repeats add up."""
    bus = np.arange(grid.n_bus)
    rows = np.concatenate([np.tile(grid.near, 4), bus])
    columns = np.concatenate([end_variables(grid).ravel(), grid.n_bus + bus])
    return np.concatenate([rows, grid.n_bus + rows]), np.tile(columns, 2)


def voltage_derivatives(grid: Grid, va: Floats, vm: Floats, demand: Complexes) -> Floats:
    """The derivatives of `mismatch` by va and vm, with `demand` from `net_demand`."""
    at_bus = 2 * grid.shunt.conj() * vm + by_part(demand_slope(grid, vm), demand)
    in_branches = Flows(grid, va, vm).gradient.ravel()
    return np.concatenate([in_branches.real, at_bus.real, in_branches.imag, at_bus.imag])
