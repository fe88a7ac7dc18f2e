"""The last touches to a solver's point, which change neither cost nor power flow."""

from dataclasses import replace

import numpy as np

from pandapower_cc.model.arrays import Floats, max_by, share_by, sum_by
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.interface import Solution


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
