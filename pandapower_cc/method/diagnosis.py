"""When the deterministic OPF has no solution: which limits conflict, and by how much."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.costs import Costs
from pandapower_cc.model.limits import KINDS, Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.elastic import Slacks
from pandapower_cc.solvers.interface import SolveFailed, SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver

_TYPICAL_VOLTAGE_RANGE = 0.1
_BROKEN = 1e-6


@dataclass(frozen=True, eq=False)
class Closest:
    """The power flow that breaks the limits least, each measured against its own size."""

    point: Point
    excess: Floats
    weights: Floats
    pull: Floats
    """How much of its own weight each limit's relief would take off the total excess."""

    @property
    def feasible(self) -> bool:
        return bool(self.excess.max() <= _BROKEN)

    @property
    def total(self) -> float:
        return float(self.weights @ self.excess.clip(0.0))


def closest_power_flow(opf: Opf, starts: Iterable[Point], options: SolverOptions) -> Closest | None:
    """The better result of the first two `starts`; if both fail, that of any other."""
    solver = IpoptSolver(replace(opf, costs=Costs.none(len(opf.units))), options)
    limits, reference, weights = opf.limits, opf.grid.reference, _weights(opf)
    hard = Bounds(np.full(opf.layout.size, -np.inf), np.full(opf.layout.size, np.inf))
    hard.lower[reference] = hard.upper[reference] = opf.own_bounds.lower[reference]
    slacks = Slacks.of(limits, ~np.isin(limits.quantity, reference), weights)
    found: list[Closest] = []
    for attempt, start in enumerate(starts):
        if found and (found[0].feasible or attempt > 1):
            break
        try:
            point = solver.solve_elastic(opf.own_bounds, hard, slacks, start).point
        except SolveFailed as failure:
            failure.raise_if_final()
            continue
        excess, pull = -limits.room(opf.quantities(point)), point.price_of(limits) / weights
        found.append(Closest(replace(point, prices=None), excess, weights, pull))
    return min(found, key=lambda closest: closest.total, default=None)


def explanation(status: str, closest: Closest | None) -> NoDispatch:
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
    excess, pull = closest.excess, closest.pull
    broken = np.flatnonzero(excess > _BROKEN)
    holding = np.flatnonzero((np.abs(excess) <= _BROKEN) & (pull > 0.05))
    worst_first = broken[np.argsort(-(excess * closest.weights)[broken])]
    return NoDispatch(
        f"{failed}. These limits conflict: the closest power flow breaks them by their excess, "
        "or is held by them",
        np.r_[worst_first, holding[np.argsort(-pull[holding])]],
        {"excess": np.where(excess > _BROKEN, excess, 0.0)},
    )


def _weights(opf: Opf) -> Floats:
    limits = opf.limits
    width = opf.own_bounds.width[limits.quantity]
    size = np.maximum(np.where(np.isfinite(width), width, 0.0), np.abs(limits.bound))
    size[limits.kind <= KINDS.index("va")] = _TYPICAL_VOLTAGE_RANGE
    # Absolute caps keep the multipliers within what IPOPT resolves.
    return 0.01 / np.clip(np.where(size > 0, size, 0.01), 1e-4, 1e2)
