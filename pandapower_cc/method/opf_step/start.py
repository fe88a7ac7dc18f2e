"""Where the first OPF solve starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pandapower_cc.model.arrays import Floats, Mask, share_by, stack_parts, sum_by
from pandapower_cc.model.grid import Grid
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.sensitivity.jacobian import Linearisation, SingularJacobian, factorised

_NEWTON_STEPS = 7
"""A power flow that takes more steps is given up, and the next start is tried."""

_CLOSE_ENOUGH = 1e-2
"""The power mismatch, in p.u., at which a power flow is good enough to start from."""

_GUESSED_VM = (0.8, 1.2)
"""The range, in p.u., to which the voltages of the linear power flow are clipped."""

_PLAUSIBLE_VM = (0.5, 1.5)
"""Newton's method counts as diverged once a voltage leaves this range, in p.u."""

_UNLIMITED = 1e6
"""The p.u. that stand for an infinite P range, so that shares of it are finite."""


def starts(opf: Opf) -> Iterator[Point]:
    """Starts in the order to try them: the net's own operating point, then plainer ones."""
    unloaded = _unloaded_angles(opf)
    scheduled = _scheduled(opf, unloaded)
    operating = _power_flow(opf, scheduled)
    if operating is not None:
        yield operating
    middle = _middle(opf, replace(scheduled, vm=np.ones(opf.grid.n_bus)))
    yield replace(middle, va=unloaded)
    yield scheduled
    yield from curtailed_starts(opf)


def curtailed_starts(opf: Opf) -> Iterator[Point]:
    """With controlled inverters idle, if the OPF dispatches some.

    Where their Q grows with P, the voltage peaks at part load. A solve may not find its way across.
    """
    source = opf.controls.inverters.source if opf.controls else np.zeros(0, np.int64)
    if (source >= 0).any():
        set_point = opf.units.set_point.copy()
        set_point[source[source >= 0]] = 0.0
        yield next(starts(replace(opf, units=replace(opf.units, set_point=set_point))))


def _scheduled(opf: Opf, unloaded: Floats) -> Point:
    """The units' set points, moved until they cover the demand, with a linear power flow."""
    grid = opf.grid
    units = opf.units
    bounds = opf.own_bounds
    vm = np.ones(grid.n_bus)
    vm[units.bus[units.q_share > 0]] = units.vm_set_point[units.q_share > 0]
    variables = np.concatenate([unloaded, vm, stack_parts(units.set_point)])
    size = len(variables)
    point = opf.point(np.clip(variables, bounds.lower[:size], bounds.upper[:size]))
    return _linear_power_flow(opf, replace(point, p=_covering_demand(opf, point.p)), unloaded)


def _linear_power_flow(opf: Opf, point: Point, unloaded: Floats) -> Point:
    """`point` after one decoupled step: va for the P balance, and vm for the Q balance."""
    grid = opf.grid
    units = opf.units
    given = sum_by(units.bus, (point.p + 1j * point.q) * units.feeding, grid.n_bus)
    surplus = given - grid.demand - grid.shunt.conj()
    sign = np.where(grid.y_self.imag > 0, -1, 1)  # series capacitors
    own = sign * np.abs(grid.y_self)
    mutual = sign * np.abs(grid.y_mutual)
    across = _wrapped(unloaded[grid.near] - unloaded[grid.far] - np.r_[grid.shift, -grid.shift])
    va = unloaded + _linear_step(grid, mutual, surplus.real, mutual * across, _fixed_angles(opf))
    leaving = own * point.vm[grid.near] - mutual * point.vm[grid.far]
    vm = point.vm + _linear_step(grid, mutual, surplus.imag, leaving, opf.regulated)
    return replace(point, va=va, vm=vm.clip(*_GUESSED_VM))


def _middle(opf: Opf, point: Point) -> Point:
    """`point` with every variable that has two bounds halfway between them."""
    variables = point.variables
    bounds = opf.own_bounds
    both = np.flatnonzero(np.isfinite(bounds.width[: len(variables)]))
    variables[both] = (bounds.lower[both] + bounds.upper[both]) / 2
    return opf.point(variables)


def _covering_demand(opf: Opf, p: Floats) -> Floats:
    """`p` with each island's imbalance spread over its units' headroom."""
    grid = opf.grid
    at = opf.layout.p
    island = grid.island[opf.units.bus]
    n_island = len(grid.reference)
    demand = sum_by(grid.island, grid.demand.real, n_island)
    missing = (demand - sum_by(island, p * opf.units.feeding, n_island))[island]
    headroom = np.where(missing > 0, opf.own_bounds.upper[at] - p, p - opf.own_bounds.lower[at])
    headroom[~opf.units.feeding] = 0.0
    if opf.controls:
        headroom[opf.controls.inverters.unit] = 0.0
    return p + missing * share_by(island, np.minimum(headroom, _UNLIMITED), n_island)


def _fixed_angles(opf: Opf) -> Mask:
    return opf.own_bounds.width[opf.layout.va] == 0


def _unloaded_angles(opf: Opf) -> Floats:
    """The angles in rad that phase shifts alone give, along a spanning tree from the references."""
    grid = opf.grid
    n = opf.grid.n_bus
    roots = np.flatnonzero(_fixed_angles(opf))
    # Node n is a common root, tied to every bus whose angle is fixed.
    near = np.concatenate([grid.near, np.full(len(roots), n)])
    far = np.concatenate([grid.far, roots])
    step = np.concatenate([-grid.shift, grid.shift, opf.own_bounds.lower[roots]])
    graph = sparse.csr_array((np.ones(len(near)), (near, far)), shape=(n + 1, n + 1))
    parent = breadth_first_order(graph, n)[1]
    parent[n] = n
    angles = np.zeros(n + 1)
    on_tree = parent[far] == near
    angles[far[on_tree]] = step[on_tree]
    angles[roots] = opf.own_bounds.lower[roots]
    while (parent != n).any():  # each pass doubles the length of path summed
        angles = angles + angles[parent]
        parent = parent[parent]
    angles = _wrapped(angles[:n])
    angles[roots] = opf.own_bounds.lower[roots]
    return angles


def _wrapped(angle: Floats) -> Floats:
    """The same angle in [-π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _linear_step(
    grid: Grid, strength: Floats, surplus: Floats, leaving: Floats, held: Mask
) -> Floats:
    """The change of va or vm that carries off each bus's `surplus`, beyond the flows `leaving`.

    `strength` (an admittance) and `leaving` are in p.u. per branch end. `held` buses do not move.
    """
    left = surplus - sum_by(grid.near, leaving, grid.n_bus)
    entries = (np.tile(grid.near, 2), np.concatenate([grid.near, grid.far]))
    matrix = sparse.csc_array((np.r_[strength, -strength], entries), shape=(grid.n_bus,) * 2)
    free = np.flatnonzero(~held)
    step = np.zeros(grid.n_bus)
    with suppress(SingularJacobian):  # series capacitors can cancel the reactance of a path
        step[free] = factorised(matrix[free][:, free]).solve(left[free])
    return step


def _power_flow(opf: Opf, point: Point) -> Point | None:
    """Newton's method from `point`, with all units sharing the losses. None if it diverges."""
    island = opf.grid.island[opf.units.bus]
    capacity = np.minimum(opf.own_bounds.width[opf.layout.p], _UNLIMITED) * ~opf.units.netted
    shared = share_by(island, capacity, len(opf.grid.reference))
    opf = replace(opf, units=replace(opf.units, participation=shared))
    for _ in range(_NEWTON_STEPS):
        mismatch = stack_parts(opf.mismatch(point))
        if np.abs(mismatch).max() < _CLOSE_ENOUGH:
            return point
        try:
            linear = Linearisation(opf, point)
        except SingularJacobian:
            return None
        point = opf.point(point.variables - linear.variables @ linear.solve(mismatch))
        if not np.all((point.vm > _PLAUSIBLE_VM[0]) & (point.vm < _PLAUSIBLE_VM[1])):
            return None
    return None
