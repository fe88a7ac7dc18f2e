"""Any of MATPOWER's cost curves as a polynomial of degree two plus convex straight segments."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from pandapower_cc.model.arrays import Floats

# A cubic is then right to 5 parts in a million of its rise, and P to 0.25 % of its range.
_SEGMENTS = 400
# Slopes computed from rounded points wobble by up to this share on a straight line.
_WOBBLE = 1e-4


class Curve(NamedTuple):
    """The cost is the sum of both parts. `doubt` says how it differs from the file's."""

    powers: Floats
    """The coefficients of 1, x and x²."""
    points: Floats | None = None
    """Two rows: the powers, rising, and their costs. The outer segments go on."""
    doubt: str | None = None


def from_points(points: Floats, limits: Floats) -> Curve:
    """From shape (2, points): powers and costs. As in PowerModels, a point may be repeated.

    `limits` is the unit's range of that power. Raises `ValueError`.
    """
    points = points[:, np.r_[True, np.diff(points).any(axis=0)]]
    power, cost = points
    if len(power) == 1:
        return Curve(np.array([cost[0], 0.0, 0.0]))
    if (np.diff(power) <= 0).any():
        raise ValueError("the powers of a curve's points must increase")
    slope = np.diff(cost) / np.diff(power)
    if (np.diff(slope) >= -_WOBBLE * np.abs(slope).max()).all():
        return Curve(np.zeros(3), points)
    highest = _highest_lines(slope, cost[:-1] - slope * power[:-1], power[[0, -1]])
    reach = np.r_[power, limits[np.isfinite(limits)]].clip(*limits)
    excess = (height(highest, reach) - height(points, reach)).max()
    doubt = (
        "the curve is not convex. As in MATPOWER, the cost is the highest of its segments' lines, "
        f"which lies up to {excess:.6g} above it"
    )
    return Curve(np.zeros(3), highest, doubt)


def from_polynomial(powers: Floats, limits: Floats) -> Curve:
    """One above degree two. A concave parabola takes up whatever is not convex."""
    if not np.isfinite(limits).all():
        raise ValueError("a polynomial above degree 2 needs finite limits on the power it prices")
    cost = Polynomial(powers).trim()
    lower, upper = limits
    if lower >= upper:
        return Curve(np.array([cost(lower), 0.0, 0.0]))
    turns = cost.deriv(3).roots().real.clip(lower, upper)
    curvature = cost.deriv(2)(np.r_[limits, turns])
    concave = min(curvature.min(), 0.0)
    power = np.linspace(lower, upper, _SEGMENTS + 1)
    step = power[1] - power[0]
    # A chord lies above a convex curve by at most its curvature times step² / 8.
    bound = (curvature.max() - concave) * step**2 / 8
    doubt = (
        f"the polynomial of degree {cost.degree()} is approximated by {_SEGMENTS} segments of "
        f"{step:.3g} each; within the limits, the cost is too high by at most {bound:.3g}"
    )
    if concave:
        doubt += ". It is not convex, so the optimum may be a local one"
    points = np.array([power, cost(power) - concave / 2 * power**2])
    return Curve(np.array([0.0, 0.0, concave / 2]), points, doubt)


def height(points: Floats, at: Floats) -> Floats:
    """The value of a piecewise linear curve, also beyond its points."""
    power, cost = points
    segment = (np.searchsorted(power, at) - 1).clip(0, len(power) - 2)
    return cost[segment] + (np.diff(cost) / np.diff(power))[segment] * (at - power[segment])


def _highest_lines(slope: Floats, intercept: Floats, ends: Floats) -> Floats:
    """The points of the upper envelope of lines, reaching past `ends` and every corner."""
    lines: list[tuple[float, float]] = []
    # Lines that are parallel but for rounding would meet far away.
    grain = 1e-12 * np.abs(slope).max()
    for line in sorted(zip(np.round(slope / grain) * grain, intercept, strict=True)):
        while lines and _is_hidden(lines[-2:], line):
            lines.pop()
        lines.append(line)
    slope, intercept = np.array(lines).T
    corners = -np.diff(intercept) / np.diff(slope)
    reach = np.r_[corners, ends]
    span = ends[1] - ends[0]
    power = np.r_[reach.min() - span, corners, reach.max() + span]
    return np.array([power, np.r_[slope, slope[-1]] * power + np.r_[intercept, intercept[-1]]])


def _is_hidden(before: list[tuple[float, float]], steeper: tuple[float, float]) -> bool:
    """Whether the last line before is nowhere the highest, once the steeper one is added."""
    first_slope, first = before[0]
    slope, middle = before[-1]
    last_slope, last = steeper
    if slope == last_slope:
        return True
    enters = (first - middle) * (last_slope - slope)
    leaves = (middle - last) * (slope - first_slope)
    return len(before) == 2 and enters >= leaves - 1e-12 * abs(leaves)
