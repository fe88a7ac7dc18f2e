"""Margins that would make two bounds cross."""

import numpy as np

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Opf

_SLIVER = 1e-4
"""The part of a range that is left when its margins would cross."""


def uncrossed(opf: Opf, margins: Floats) -> Floats:
    """Margins that leave every quantity some headroom: one per row, in p.u.

    As in the paper, bounds that would cross are reset to a narrower part of their original
    interval. Both margins shrink by one factor, so that both sides run the same risk.
    """
    limits = opf.limits
    own = opf.own_bounds
    factor = np.minimum((1 - _SLIVER) / np.maximum(_taken(opf, margins), _SLIVER), 1.0)
    # A row that is not the tightest on its quantity keeps the part of its margin that is free.
    edge = np.where(limits.side > 0, own.upper[limits.quantity], own.lower[limits.quantity])
    free = np.minimum(np.abs(limits.bound - edge), margins)
    return free + (margins - free) * factor[limits.quantity]


def any_reset(opf: Opf, margins: Floats) -> bool:
    """Whether `uncrossed` has had to shrink some of these margins."""
    return bool((_taken(opf, margins) > 1 - 2 * _SLIVER).any())


def _taken(opf: Opf, margins: Floats) -> Floats:
    """The part of each quantity's range that the margins take up; 0 if the range is open."""
    own = opf.own_bounds
    tight = opf.bounds(margins)
    floor = own.lower.copy()
    floor[opf.layout.flow] = 0.0
    at = np.flatnonzero(np.isfinite(floor) & np.isfinite(own.upper))
    left = tight.upper[at] - np.maximum(tight.lower[at], floor[at])
    width = own.upper[at] - floor[at]
    taken = np.zeros(len(floor))
    taken[at] = (width - left) / np.maximum(width, 1e-300)
    return taken
