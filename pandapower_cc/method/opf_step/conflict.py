"""When the deterministic OPF has no solution: which limits conflict, and by how much."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice, tee

import numpy as np

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.costs import Costs
from pandapower_cc.model.limits import KINDS, Bounds
from pandapower_cc.model.problem import Opf, Point, Prices
from pandapower_cc.solvers.attempts import LARGE, Origin
from pandapower_cc.solvers.elastic import Slacks
from pandapower_cc.solvers.interface import SolveFailed, SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver

_TYPICAL_VOLTAGE_RANGE = 0.1
"""The size of any limit on vm or va, in p.u. or rad."""

_BROKEN = 1e-6
"""A limit counts as broken beyond this excess, in p.u. or rad."""

_WHOLE = 0.01
"""The weight of breaking a limit by its own size."""

_TOUCHING = 1e-3
"""A limit is reached within this part of its size."""

_HELPS = 0.05
"""A limit that holds is named if easing it by its own size would cure this part of the excess."""

_SOME_POWER = 0.1
"""A unit's range is eased by at least this many p.u., so that a narrow one is named too."""

_FAR = 0.7
"""A flow is far from its limit if it leaves this part of it free."""

_NOISE = 2e-3
"""IPOPT's barrier alone leaves up to a tenth of this pull on a limit that is reached."""


@dataclass(frozen=True, eq=False)
class Closest:
    """The power flow that breaks the limits least, each measured against its own size."""

    point: Point
    excess: Floats
    """Per row, how far the quantity lies beyond its bound, in p.u.; negative inside."""
    weights: Floats
    """Per row, the cost of one p.u. of excess."""
    pull: Floats
    """What easing each limit by its size would take off the total excess, in `_WHOLE`s."""

    @property
    def feasible(self) -> bool:
        return bool(self.excess.max() <= _BROKEN)

    @property
    def total(self) -> float:
        return float(self.weights @ self.excess.clip(0.0))


def closest_power_flow(opf: Opf, starts: Iterable[Point], options: SolverOptions) -> Closest | None:
    """The power flow that breaks the limits least; None if none is found.

    Set points are held, as `runpp` holds them. They give way only if no power flow has them.
    """
    solver = IpoptSolver(replace(opf, costs=Costs.none(len(opf.units))), options)
    first, again = tee(starts)
    closest = _closest(opf, _set_points(opf), islice(first, 2), solver)
    return closest or _closest(opf, opf.grid.reference, again, solver)


def _set_points(opf: Opf) -> Ints:
    """Fixed angles and voltages, and any fixed P but that of a reference, which takes the rest."""
    at = opf.layout
    fixed = opf.own_bounds.width == 0
    fixed[at.p] &= ~(fixed[at.va][opf.units.bus] & ~opf.units.netted)
    fixed[at.p] &= opf.units.feeding
    fixed[at.vm] &= opf.regulated
    return np.flatnonzero(fixed[: at.q.start])


def _closest(opf: Opf, held: Ints, starts: Iterable[Point], solver: IpoptSolver) -> Closest | None:
    """The better result of the first two `starts`; on a large grid, or if both fail, the first."""
    limits = opf.limits
    weights = excess_weights(opf)
    hard = Bounds(np.full(opf.layout.size, -np.inf), np.full(opf.layout.size, np.inf))
    held = np.concatenate([held, *(each for each in [opf.pinned] if each is not None)])
    soft = ~np.isin(limits.quantity, held)
    if opf.firm is not None:
        soft[opf.firm] = False
        held = np.r_[held, limits.quantity[opf.firm]]
    hard.lower[held] = opf.own_bounds.lower[held]
    hard.upper[held] = opf.own_bounds.upper[held]
    is_power = np.isin(limits.quantity, np.r_[opf.layout.powers])
    eased = np.where(is_power, np.minimum(weights, _WHOLE / _SOME_POWER), weights)
    found: list[Closest] = []
    for attempt, start in enumerate(starts):
        if found and (found[0].feasible or attempt > 1 or opf.grid.n_bus >= LARGE):
            break
        try:
            point = _elastic(opf, hard, soft, start, solver)
        except SolveFailed as failure:
            failure.raise_if_final()
            continue
        excess = -limits.headroom(opf.quantities(point))
        pull = soft * point.price_of(limits) / eased
        found.append(Closest(replace(point, prices=None), excess, weights, pull))
    return min(found, key=lambda closest: closest.total, default=None)


def _elastic(opf: Opf, hard: Bounds, soft: Mask, start: Point, solver: IpoptSolver) -> Point:
    """On a large grid, flows that are far from their limits are left out until they break."""
    limits = opf.limits
    weights = excess_weights(opf)
    far = np.zeros(len(limits), bool)
    if opf.grid.n_bus >= LARGE:
        far = soft & (limits.quantity >= opf.layout.n_variable)
        start = replace(start, prices=Prices.none(opf.layout))
    origin: Origin = "guess"
    while True:
        far &= limits.headroom(opf.quantities(start)) > _FAR * np.abs(limits.bound)
        bounds = opf.bounds(np.where(far, -np.inf, 0.0))
        slacks = Slacks.of(limits, soft & ~far, weights)
        start = solver.solve_elastic(bounds, hard, slacks, start, origin=origin).point
        if not (far & (limits.headroom(opf.quantities(start)) < 0)).any():
            return start
        origin = "opf"


def explanation(status: str, closest: Closest | None) -> NoDispatch:
    """The error for an OPF that ended with `status`, with the rows in conflict, the worst first."""
    failed = f"the deterministic OPF failed ({status})"
    if closest is None:
        return NoDispatch(
            f"{failed}, and so did a search that may break every limit. The grid probably has no "
            "power flow at this demand: check its loads, impedances and voltage levels"
        )
    if closest.feasible:
        return NoDispatch(
            f"{failed}, although a power flow within all limits exists. Check that the cost has "
            "a floor: units with different prices need limits on P and Q"
        )
    excess = closest.excess
    pull = closest.pull
    broken = np.flatnonzero(excess > _BROKEN)
    touching = (excess <= _BROKEN) & (-excess * closest.weights < _TOUCHING * _WHOLE)
    enough = np.clip(_HELPS * closest.total / _WHOLE, _NOISE, _HELPS)
    holding = np.flatnonzero(touching & (pull > enough))
    worst_first = broken[np.argsort(-(excess * closest.weights)[broken])]
    return NoDispatch(
        f"{failed}. These limits conflict: the closest power flow breaks them by their excess, "
        "or is held by them",
        np.r_[worst_first, holding[np.argsort(-pull[holding])]],
        {"excess": np.where(excess > _BROKEN, excess, 0.0)},
    )


def excess_weights(opf: Opf) -> Floats:
    """Per row, `_WHOLE` over the limit's size: its range or its bound, whichever is larger."""
    limits = opf.limits
    width = opf.own_bounds.width[limits.quantity]
    size = np.maximum(np.where(np.isfinite(width), width, 0.0), np.abs(limits.bound))
    size[limits.kind <= KINDS.index("va")] = _TYPICAL_VOLTAGE_RANGE
    # Absolute caps keep the multipliers within what IPOPT resolves.
    return _WHOLE / np.clip(np.where(size > 0, size, 0.01), 1e-4, 1e2)
