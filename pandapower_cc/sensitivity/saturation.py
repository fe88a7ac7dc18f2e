"""Units that reach a Q limit and let their voltage go, as under `runpp(enforce_q_lims=True)`.

Like `runpp`, this fixes all units that are beyond a limit at once, solves again, and repeats. No
unit is ever released. The Jacobian stays that of the dispatch: a bus is saturated by moving its
voltage by the step v that brings its Q back to the limit. Arrays have a row per bus of
`Saturation.buses` and a column per draw, in p.u.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Floats, Ints, Mask, max_by
from pandapower_cc.sensitivity.jacobian import Linearisation

_COLUMNS_AT_ONCE = 32
"""Solutions with J are dense, so only this many are held at a time."""

_MOST_ROUNDS = 12
"""Of fixing the units that are beyond a limit, and solving again."""

_AT_SET_POINT = 1e-7
"""In p.u.: the solver's noise."""

_VALUES_AT_ONCE = 150_000
"""Buses times draws in one batch: few enough to stay in the processor's cache."""

_MOST_EXACT = 5e4
"""Draws times buses squared. Beyond it, products over all draws beat a factorisation for each."""

_ACCURACY = 0.02
"""The part of a bus's Q deviation that the iterative solve may leave."""

_MOST_STEPS = 40
"""Of the iterative solve."""

_SMALLEST_BUS = 0.01
"""A bus's Q deviation counts as at least this part of the median one."""


class Saturation:
    """The regulated buses whose units can saturate, at one point."""

    def __init__(self, linear: Linearisation) -> None:
        opf = linear.opf
        point = linear.point
        units = opf.units
        n_bus = opf.grid.n_bus
        self._linear = linear
        chosen = np.flatnonzero(units.saturates)
        self.buses, first, at = np.unique(units.bus[chosen], return_index=True, return_inverse=True)
        self.unit = chosen[first]
        """One unit of each bus. Its Q moves by `share` of the bus's."""
        self.share = units.q_share[self.unit]
        self.unknown = n_bus + self.buses
        """The position of each bus's Q in x, and of its voltage among the variables."""
        bounds = opf.limits.bounds(opf.layout.size)
        q = point.q[chosen]
        share = units.q_share[chosen]
        below = (bounds.lower[opf.layout.q][chosen] - q) / share
        above = (bounds.upper[opf.layout.q][chosen] - q) / share
        self.lowest = np.minimum(max_by(at, below, len(first)), 0.0)
        self.highest = np.maximum(-max_by(at, -above, len(first)), 0.0)
        """How far each bus's Q can move before one of its units is at a limit."""
        keeping = chosen[units.keeps_set_point[chosen]]
        offset = np.zeros(n_bus)
        offset[units.bus[keeping]] = (units.vm_set_point - point.vm[units.bus])[keeping]
        self.offset = np.where(np.abs(offset) > _AT_SET_POINT, offset, 0.0)[self.buses]
        """The step back to its set point, for a bus that is saturated at the forecast already."""
        self._stiffness = np.zeros((len(first), len(first)))
        self._known = np.zeros(len(first), bool)

    @cached_property
    def injection(self) -> sparse.csc_array:
        """What a voltage step at each bus injects into [P, Q]."""
        opf = self._linear.opf
        point = self._linear.point
        demand = equations.net_demand(opf.grid, opf.units, point.p + 1j * point.q)
        values = equations.voltage_derivatives(opf.grid, point.va, point.vm, demand)
        size = 2 * opf.grid.n_bus
        matrix = sparse.csc_array((-values, equations.voltage_pattern(opf.grid)), (size, size))
        return matrix[:, self.unknown]

    @cached_property
    def susceptance(self) -> Floats:
        """The Q that a voltage step takes while all other voltages stand still."""
        return np.abs(self._linear.opf.grid.ybus.diagonal()[self.buses]) + 1e-9

    @cached_property
    def direct(self) -> sparse.csr_array:
        """The outputs that a voltage step moves by itself: that voltage, and its branches' flows."""
        opf = self._linear.opf
        layout = opf.layout
        size = 2 * opf.grid.n_bus
        flows = opf.flows(self._linear.point)
        gradient = flows.gradient * np.exp(-1j * np.angle(flows.value))
        parts = [
            sparse.eye_array(layout.n_variable, size),
            equations.by_end(opf.grid, gradient.real, size),
            sparse.csr_array((layout.n_branch + layout.n_capability, size)),
            equations.by_end(opf.grid, gradient.imag, size),
        ]
        return sparse.vstack(parts, format="csr")[:, self.unknown]

    def stiffness(self, which: Ints) -> Floats:
        """∂Q/∂v of all buses by the voltages of `which`: shape (buses, which)."""
        new = which[~self._known[which]]
        for first in range(0, len(new), _COLUMNS_AT_ONCE):
            some = new[first : first + _COLUMNS_AT_ONCE]
            moved = self._linear.solve(self.injection[:, some].toarray())
            self._stiffness[:, some] = moved[self.unknown]
        self._known[new] = True
        return self._stiffness[:, which]

    def at_set_points(self, variables: Floats) -> Floats:
        """States of [va, vm, p, q] with every voltage back at its set point, as `runpp` starts."""
        variables = variables.copy()
        variables[self.unknown] += self.offset[:, None]
        return variables

    def q_change(self, variables: Floats) -> Floats:
        """How far each bus's Q lies from the dispatch's, in states of [va, vm, p, q]."""
        q = variables[self._linear.opf.layout.q.start + self.unit]
        return (q - self._linear.point.q[self.unit, None]) / self.share[:, None]

    def switched(self, q_change: Floats, held: Floats) -> Floats:
        """`held` is the Q change at which each bus is saturated, or NaN. This adds those beyond."""
        limited = np.clip(q_change, self.lowest[:, None], self.highest[:, None])
        return np.where(np.isnan(held) & (limited != q_change), limited, held)

    def correction(self, variables: Floats, held: Floats) -> Floats:
        """The change of `variables` that takes each saturated bus's Q to `held`, to first order."""
        active = ~np.isnan(held)
        which = np.flatnonzero(active.any(axis=1))
        if not len(which):
            return np.zeros(variables.shape)
        gap = np.nan_to_num(held - self.q_change(variables))[which]
        steps = held_steps(self.stiffness(which)[which], active[which], gap)
        change = self._linear.variables @ self._linear.solve(self.injection[:, which] @ steps)
        change[self.unknown[which]] += steps
        return change

    def steps(self, which: Ints, free: Floats) -> Floats:
        """The voltage steps of the buses `which` in the linear model, if no others saturate.

        `free` is their Q change without saturation.
        """
        stiffness = self.stiffness(which)[which].astype(free.dtype)
        lowest = self.lowest[which, None].astype(free.dtype)
        highest = self.highest[which, None].astype(free.dtype)
        offset = self.offset[which, None].astype(free.dtype)
        q = free + stiffness @ offset
        batches = np.array_split(q, max(q.size // _VALUES_AT_ONCE, 1), axis=1)
        steps = [_switching(stiffness, lowest, highest, batch.copy()) for batch in batches]
        return offset + np.hstack(steps)


def _switching(stiffness: Floats, lowest: Floats, highest: Floats, q: Floats) -> Floats:
    """The rounds of `runpp` in the linear model, from the Q changes `q`."""
    steps = np.zeros_like(q)
    draws = np.arange(q.shape[1])
    active = np.zeros(q.shape, bool)
    squares = _dot(q.T, q.T)
    enough = _ACCURACY**2 * np.maximum(squares, _SMALLEST_BUS**2 * np.median(squares))
    for _ in range(_MOST_ROUNDS):
        gap = (np.minimum(np.maximum(q, lowest), highest) - q) * ~active
        new = gap != 0
        active |= new
        going = new.any(axis=0)
        if not going.any():
            break
        if not going.all():
            draws = draws[going]
            q, gap, active = (np.compress(going, each, axis=1) for each in (q, gap, active))
        if len(draws) * len(q) ** 2 <= _MOST_EXACT:
            more = held_steps(stiffness, active, gap)
        else:
            more = _iterated(stiffness, active, gap, enough)
        steps[:, draws] += more
        q = q + stiffness @ more
    return steps


def held_steps(stiffness: Floats, active: Mask, gap: Floats) -> Floats:
    """Per draw, the steps of its `active` buses that change their Q by `gap`; 0 at the others."""
    size = int(active.sum(axis=0).max(initial=0))
    # Each draw's active buses come first. The rest of its system is the identity.
    chosen = np.argsort(~active, axis=0, kind="stable")[:size]
    used = np.take_along_axis(active, chosen, axis=0).T
    systems = stiffness[chosen.T[:, :, None], chosen.T[:, None, :]]
    systems = np.where(used[:, :, None] & used[:, None, :], systems, np.eye(size))
    right = np.take_along_axis(gap, chosen, axis=0).T * used
    steps = np.zeros(gap.shape)
    np.put_along_axis(steps, chosen, np.linalg.solve(systems, right[..., None])[..., 0].T, axis=0)
    return steps


def _iterated(stiffness: Floats, active: Mask, gap: Floats, enough: Floats) -> Floats:
    """`held_steps` by conjugate residuals, until each bus's squared excess sums to `enough`.

    This form of them, Orthomin(1), bears the slight asymmetry that losses give the matrix.
    """
    scale = 1 / np.sqrt(np.abs(stiffness.diagonal()))[:, None]
    matrix = scale * stiffness * scale.T
    mask = active.astype(gap.dtype)
    residual = scale * gap * mask
    solution = np.zeros_like(residual)
    direction = residual.copy()
    image = (matrix @ direction) * mask
    for _ in range(_MOST_STEPS):
        length = _dot(image, image) + 1e-37
        stride = _dot(residual, image) / length
        solution += stride * direction
        residual -= stride * image
        if (_dot(residual.T, residual.T) <= enough * scale[:, 0] ** 2).all():
            break
        turned = (matrix @ residual) * mask
        overlap = -_dot(turned, image) / length
        for old, new in ((direction, residual), (image, turned)):
            old *= overlap
            old += new
    return scale * solution


def _dot(first: Floats, second: Floats) -> Floats:
    """Column by column."""
    return np.einsum("ij,ij->j", first, second)
