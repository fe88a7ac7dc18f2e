"""Any function with its kinks rounded, so that IPOPT can follow it.

It is replaced by the cubic B-spline over its values on an even grid. That is exact wherever the
function is linear across four nodes, and off by a sixth of a step times the turn at a kink.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pandapower_cc.model.arrays import Complexes, Floats

_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""A row for each power of the offset within a step, and a column for each of the four nodes."""


@dataclass(frozen=True, eq=False)
class Surface:
    """A function of x and y with its derivatives. Each array has an entry per point."""

    value: Complexes
    by_x: Complexes
    by_y: Complexes
    by_xx: Complexes
    by_xy: Complexes
    by_yy: Complexes


def smoothed_curve(function: Callable[[Floats], Floats], x: Floats, step: float) -> Floats:
    """The value and two derivatives: shape (3, points). `function` gets shape (points, 4)."""
    nodes, weights = _spline(x, step)
    return (weights * function(nodes)).sum(axis=2)


def smoothed_surface(
    function: Callable[[Floats, Floats], Complexes],
    x: Floats,
    y: Floats,
    steps: tuple[Floats | float, Floats | float],
) -> Surface:
    """`function` gets and returns shape (points, 16)."""
    x_nodes, x_weights = _spline(x, steps[0])
    y_nodes, y_weights = _spline(y, steps[1])
    values = function(np.repeat(x_nodes, 4, axis=1), np.tile(y_nodes, 4)).reshape(-1, 4, 4)
    along_y = np.einsum("nij,bnj->bni", values, y_weights)
    both = np.einsum("ani,bni->abn", x_weights, along_y)
    return Surface(both[0, 0], both[1, 0], both[0, 1], both[2, 0], both[1, 1], both[0, 2])


def _spline(x: Floats, step: Floats | float) -> tuple[Floats, Floats]:
    """The nodes, shape (points, 4), and their weights in each derivative: shape (3, points, 4)."""
    step = np.broadcast_to(step, x.shape)[:, None]
    cell, offset = np.divmod(x[:, None] / step, 1.0)
    value = offset ** [0, 1, 2, 3]
    slope = offset ** [0, 0, 1, 2] * [0, 1, 2, 3] / step
    bend = offset ** [0, 0, 0, 1] * [0, 0, 2, 6] / step**2
    return (cell + np.arange(-1, 3)) * step, np.stack([value, slope, bend]) @ _BASIS
