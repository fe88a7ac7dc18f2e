"""One OPF solve with given margins: line 3 of Algorithm 1, and what to do if it fails."""

from dataclasses import replace

import numpy as np

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.risk import Risk
from pandapower_cc.method.start import starts
from pandapower_cc.model.arrays import Floats, max_by, share_by, sum_by
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.interface import Solution, SolveFailed, Solver

_SLIVER = 1e-4
"""The part of a range that is left when its margins would cross."""


class Tightener:
    """Solves one OPF with ever new margins."""

    def __init__(self, opf: Opf, solver: Solver) -> None:
        self._opf, self._solver = opf, solver

    def solve(self, margins: Floats, last: Risk | None) -> Solution:
        """The cheapest point that keeps `margins`, from the `last` one. Raises `NoDispatch`."""
        bounds = self._opf.bounds(margins)
        try:
            solution = self._solver.solve(bounds, last.point) if last else self._first()
        except SolveFailed as failure:
            which = "an OPF with tightened limits" if last else "the deterministic OPF"
            raise NoDispatch(f"{which} failed: {failure.status}") from None
        return tidied(self._opf, solution, bounds)

    def _first(self) -> Solution:
        """The OPF with no margins, from the first start that works."""
        failures: list[SolveFailed] = []
        for start in starts(self._opf):
            try:
                return self._solver.solve(self._opf.own_bounds, start)
            except SolveFailed as failure:
                if failure.final:
                    raise
                failures.append(failure)
        raise failures[0]


def uncrossed(opf: Opf, margins: Floats) -> Floats:
    """Margins that leave every quantity some room.

    As in the paper, bounds that would cross are reset to a narrower part of their original
    interval. Both margins shrink by one factor, so that both sides run the same risk.
    """
    limits, own = opf.limits, opf.own_bounds
    floor = own.lower.copy()
    floor[opf.layout.flow] = 0.0
    tight = opf.bounds(margins)
    limited = np.flatnonzero(np.isfinite(floor) & np.isfinite(own.upper))
    width = own.upper[limited] - floor[limited]
    taken = width - (tight.upper - np.maximum(tight.lower, floor))[limited]
    factor = np.ones(len(floor))
    allowed = (1 - _SLIVER) * width
    factor[limited] = np.divide(allowed, taken, out=np.ones(len(width)), where=taken > allowed)
    # A row that is not the tightest on its quantity keeps the part of its margin that is free.
    edge = np.where(limits.side > 0, own.upper[limits.quantity], own.lower[limits.quantity])
    free = np.minimum(np.abs(limits.bound - edge), margins)
    return free + (margins - free) * factor[limits.quantity]


def tidied(opf: Opf, solution: Solution, bounds: Bounds) -> Solution:
    """The solution with the solver's last digit inside the limits, and Q split as in `runpp`."""
    own, at = opf.own_bounds, opf.layout
    p = np.clip(solution.point.p, own.lower[at.p], own.upper[at.p])
    q = np.clip(_shared_q(opf, solution.point, bounds), own.lower[at.q], own.upper[at.q])
    return replace(solution, point=replace(solution.point, p=p, q=q))


def _shared_q(opf: Opf, point: Point, bounds: Bounds) -> Floats:
    """Units on one bus at the same fraction of their ranges, where no cost or limit objects."""
    units, n_bus, at = opf.units, opf.grid.n_bus, opf.layout.q
    lower, upper = bounds.lower[at], bounds.upper[at]
    closed = np.isfinite(lower) & np.isfinite(upper)
    middle = (np.where(closed, lower, 0.0) + np.where(closed, upper, 0.0)) / 2
    sharing = ~units.netted
    weights = np.where(closed, upper - lower, 1e12) * sharing
    rest = sum_by(units.bus, (point.q - middle) * sharing, n_bus)
    q = middle + rest[units.bus] * share_by(units.bus, weights, n_bus)
    objects = sharing & ((q < lower) | (q > upper) | opf.costs.priced[len(units) :])
    keep = ~sharing | (max_by(units.bus, objects, n_bus)[units.bus] > 0)
    return np.where(keep, point.q, q)
