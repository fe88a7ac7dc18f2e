"""How `runpp` splits a bus's Q between the units regulating it: at one fraction of each range."""

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask, max_by, sum_by
from pandapower_cc.model.grid import Links
from pandapower_cc.model.problem import Opf


def split_q(opf: Opf, q: Floats) -> Floats:
    """The units' Q, in p.u., with the same total at each bus, split as in `runpp`."""
    units = opf.units
    split = _is_split(opf)
    anchor = _anchors(opf)
    rest = sum_by(units.bus, (q - anchor) * split, opf.grid.n_bus)
    return np.where(split, anchor + units.q_share * rest[units.bus], q)


def shared_margins(opf: Opf, margins: Floats) -> Floats:
    """Units on one bus move together, so the strictest of their Q margins holds them all back."""
    limits = opf.limits
    units = opf.units
    at = opf.layout.q
    moving = at.start + np.flatnonzero(_is_split(opf) & (units.q_share > 0))
    rows = np.flatnonzero(np.isin(limits.quantity, moving))
    unit = limits.quantity[rows] - at.start
    # A group is one side of one bus's Q.
    group = 2 * units.bus[unit] + (limits.side[rows] > 0)
    share = units.q_share[unit]
    shared = margins.copy()
    shared[rows] = share * max_by(group, margins[rows] / share, 2 * opf.grid.n_bus)[group]
    return shared


def q_ties(opf: Opf) -> Links:
    """The split as constraints, where Q has a price or a capability, or states are tied to it.

    Elsewhere it is made after the solve.
    """
    units = opf.units
    anchor = _anchors(opf)
    matters = _priced(opf) | np.isin(np.arange(len(units)), opf.capability.unit)
    tied = np.flatnonzero(_is_split(opf) & _at_bus(opf, matters | (opf.ties is not None)))
    # Each bus's unit with the largest share leads, and the others are tied to it.
    by_share = tied[np.argsort(units.q_share[tied])]
    leader_at = np.zeros(opf.grid.n_bus, np.int64)
    leader_at[units.bus[by_share]] = by_share
    free = opf.own_bounds.width[opf.layout.q][tied] > 0
    follower = tied[free & (leader_at[units.bus[tied]] != tied)]
    leader = leader_at[units.bus[follower]]
    ratio = units.q_share[follower] / units.q_share[leader]
    offset = ratio * anchor[leader] - anchor[follower]
    return Links(len(units) + leader, len(units) + follower, -ratio, offset)


def _is_split(opf: Opf) -> Mask:
    """The units that share a regulated bus, unless `runpp` has no split there that can be kept.

    It has none beside an ext_grid, to which it gives no Q, so there a price may decide. Between
    ranges that are open on different sides it gives some 10⁸ Mvar to each.
    """
    units = opf.units
    bounds = opf.own_bounds
    at = opf.layout
    below, above = np.isinf(bounds.lower[at.q]), np.isinf(bounds.upper[at.q])
    # How many kinds of open range each unit's bus has.
    kinds = sum(_at_bus(opf, kind) * 1 for kind in (below & above, below & ~above, above & ~below))
    at_reference = bounds.width[at.va][units.bus] == 0
    linked = np.isin(len(units) + np.arange(len(units)), units.links.receiver)
    pinned = (bounds.width[at.q] == 0) & (units.q_share > 0)
    excepted = _at_bus(opf, linked | pinned | (at_reference & _priced(opf))) | (kinds > 1)
    if opf.unsplit is not None:
        excepted |= opf.unsplit
    several = sum_by(units.bus, ~units.netted, opf.grid.n_bus)[units.bus] > 1
    return ~units.netted & several & opf.regulated[units.bus] & ~excepted


def _anchors(opf: Opf) -> Floats:
    """One split that `runpp` can give; all others differ from it by multiples of `q_share`.

    An open range is so wide that it keeps the fraction near its finite end, or near the middle.
    """
    lower, upper = opf.own_bounds.lower[opf.layout.q], opf.own_bounds.upper[opf.layout.q]
    fraction = (1.0 + _at_bus(opf, np.isinf(lower)) - _at_bus(opf, np.isinf(upper))) / 2
    lower, upper = (np.where(np.isinf(end), 0.0, end) for end in (lower, upper))
    return lower + fraction * (upper - lower)


def _priced(opf: Opf) -> Mask:
    """The units whose Q has a cost."""
    return opf.costs.priced[len(opf.units) :]


def _at_bus(opf: Opf, holds: Mask) -> Mask:
    """For each unit, whether this holds for any gen, ext_grid or dcline at its bus."""
    units = opf.units
    return sum_by(units.bus, holds & ~units.netted, opf.grid.n_bus)[units.bus] > 0
