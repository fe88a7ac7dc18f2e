"""No storage charges and discharges in one step.

The OPF may do both, to burn energy. That shows when the real losses leave a storage too full.
Such a storage is then held to one direction in each step, and the OPF is solved again.
"""

from collections.abc import Callable

import numpy as np

from pandapower_cc.method.intact import coupling_risk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.timeline import ENERGY, Timeline
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.problem import Point

_ROUNDS = 3
"""In all but the last, a storage stays free in the steps in which it idles."""

_IDLE = 1e-5
"""In p.u."""


def one_way(timeline: Timeline, solve: Callable[[Timeline], list[Outcome]]) -> list[Outcome]:
    """The outcomes of the steps. `solve` gives those of a timeline's relaxation."""
    for left in reversed(range(_ROUNDS)):
        outcomes = solve(timeline)
        directions = _held(timeline, outcomes, idle=_IDLE if left else -1.0)
        if np.array_equal(directions, timeline.directions):
            return outcomes
        timeline = timeline.with_directions(directions)
    return solve(timeline.with_directions(_all_held(timeline, outcomes)))


def _held(timeline: Timeline, outcomes: list[Outcome], idle: float) -> Ints:
    """The timeline's directions, and more for the storages that are too full."""
    directions = timeline.directions.copy()
    lossy = np.any([step.stores.lossy for step in timeline.steps], axis=0)
    if not lossy[timeline.stored].any():
        return directions
    points = [outcome.risk.point for outcome in outcomes]
    risk = coupling_risk([outcome.risk for outcome in outcomes], points, timeline)
    rows = timeline.rows
    count = len(rows.step)
    is_top = (rows.what == ENERGY) & (rows.side > 0)
    beyond = np.zeros(directions.shape)
    lack = (risk.margins - risk.headroom) * ~risk.met
    beyond[rows.step[is_top], rows.entry[is_top]] = lack[:count][is_top]
    powers = _powers(timeline, points)
    for entry in np.flatnonzero(lossy & (beyond > 0).any(axis=0)):
        wanted = _wanted(powers[:, entry], beyond[:, entry], idle)
        directions[:, entry] = np.where(directions[:, entry] == 0, wanted, directions[:, entry])
    return directions


def _wanted(power: Floats, beyond: Floats, idle: float) -> Ints:
    """By step. Where a full storage went on charging, it takes turns, and charges last."""
    wanted = np.where(power > 0, 1, -1) * (np.abs(power) > idle)
    overflows = np.diff(np.maximum.accumulate(beyond), prepend=0.0) > _IDLE
    for step in reversed(range(len(power) - 1)):
        if overflows[step] and overflows[step + 1]:
            wanted[step] = -wanted[step + 1]
    return wanted


def _all_held(timeline: Timeline, outcomes: list[Outcome]) -> Ints:
    powers = _powers(timeline, [outcome.risk.point for outcome in outcomes])
    return np.where(timeline.directions == 0, np.where(powers > 0, 1, -1), timeline.directions)


def _powers(timeline: Timeline, points: list[Point]) -> Floats:
    pairs = zip(timeline.steps, points, strict=True)
    return np.array([step.stores.power(point.p) for step, point in pairs])
