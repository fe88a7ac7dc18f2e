"""The sides of a circle or curve, shown as the one limit that they stand for. Arrays are by row."""

import numpy as np

from pandapower_cc.margins.response import Response
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.net.capability import CIRCLE
from pandapower_cc.net.case import Case


def shown_bounds(case: Case, at: Response | None) -> Floats:
    """In the user's unit. That of a curve is its Q at the dispatch's P, and NaN without one."""
    limits = case.problem.opf.limits
    bounds = limits.bound * limits.scale
    if not len(case.problem.opf.capability):
        return bounds
    is_edge = _is_edge(case)
    if at is None:
        return np.where(is_edge, np.nan, bounds)
    edge = _unit_q(at) + limits.side * _least_headroom(at)
    return np.where(is_edge, edge * limits.scale, bounds)


def shown_values(case: Case, at: Response, values: Floats) -> Floats:
    """`values` in the user's unit, with the unit's apparent power or Q on its sides."""
    opf = at.problem.opf
    if not len(opf.capability):
        return values
    apparent = np.abs(at.limits.bound) - _least_headroom(at)
    own = np.where(_is_edge(case), _unit_q(at), apparent) * opf.grid.base_mva
    return np.where(opf.is_side, own, values)


def shown_margins(at: Response, margins: Floats) -> Floats:
    """In p.u. A limit's margin leaves it as much to spare as its tightest side has."""
    opf = at.problem.opf
    if not len(opf.capability):
        return margins
    shared = at.limits.max_per_limit(margins - at.headroom) + _least_headroom(at)
    return np.where(opf.is_side, shared, margins)


def _is_edge(case: Case) -> Mask:
    opf = case.problem.opf
    return opf.is_side & (case.limit_labels["limit"].to_numpy() != CIRCLE)[opf.limits.limit_id]


def _least_headroom(at: Response) -> Floats:
    return -at.limits.max_per_limit(-at.headroom)


def _unit_q(at: Response) -> Floats:
    opf = at.problem.opf
    quantity = (at.limits.quantity - opf.layout.capability.start).clip(0)
    return at.point.q[opf.capability.unit[quantity]]
