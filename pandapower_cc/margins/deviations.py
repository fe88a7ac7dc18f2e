"""How given errors move the rows of the limits: linearly, but for Q limits that units reach.

Errors have a row per draw, in MW or Mvar, and are already clipped. Deviations have a row per row
of the limits and a column per draw, in p.u., counted towards the bound.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.saturation import Saturation, held_steps

_ROWS_AT_ONCE = 128

_PUSHED = 3.0
"""A step is at most this many times the one that its bus would take if it saturated alone."""

_FAR = 1.0
"""In p.u. of voltage: the distance from a Q limit that a unit does not have."""


class Deviations:
    """A row follows from two outputs of the `Linearisation`, or from the first alone.

    A flow's second is its change across its direction. That of a regulated voltage is its unit's Q.
    """

    def __init__(
        self,
        linear: Linearisation,
        saturation: Saturation | None,
        injection: sparse.csc_array,
        reach: Floats,
        own: sparse.csr_array | None = None,
    ) -> None:
        """`reach` bounds the deviation of each quantity if no unit saturates.

        `own` is what errors add to the outputs directly: see `own_gains`.
        """
        self._linear, self._reach, self._own = linear, reach, own
        self.layout = linear.opf.layout
        self._opf, self._limits = linear.opf, linear.opf.limits
        self._injection = sparse.csc_array(sparse.diags_array(linear.demand_factor) @ injection)
        self._quantities = self._opf.quantities(linear.point)
        self.saturation = saturation

    @cached_property
    def near(self) -> Ints:
        """The saturation's buses that errors can bring to a limit, also by way of their neighbours."""
        saturation = self.saturation
        if saturation is None:
            return np.zeros(0, np.int64)
        reach = self._reach[self._q_outputs(slice(None))] / saturation.share
        away = np.flatnonzero(saturation.offset)
        reach += np.abs(saturation.stiffness(away) @ saturation.offset[away])
        headroom = np.minimum(-saturation.lowest, saturation.highest)
        first = np.flatnonzero(headroom < reach)
        stiffness = np.abs(saturation.stiffness(first))
        steps = _PUSHED * (reach - headroom)[first] / stiffness[first, np.arange(len(first))]
        return np.flatnonzero(headroom < reach + np.linalg.norm(stiffness * steps, axis=1))

    @cached_property
    def regulated(self) -> Ints:
        """Per row, the saturation's bus whose voltage it limits; else -1."""
        position = np.full(self._opf.layout.size, -1)
        if self.saturation is not None:
            position[self.saturation.unknown] = np.arange(len(self.saturation.buses))
        return position[self._limits.quantity]

    def steps(self, errors: Floats) -> Floats:
        """The voltage steps of the `near` buses: shape (near, draws)."""
        if self.saturation is None or not len(self.near):
            return np.zeros((0, len(errors)), errors.dtype)
        return self.saturation.steps(self.near, self._free_q.astype(errors.dtype) @ errors.T)

    def outputs(self, errors: Floats | None, steps: Floats | None = None) -> Floats:
        """The change of every output under errors, steps or both. It takes a solve per draw."""
        moved = self._through_grid(errors, steps)
        return moved if errors is None or self._own is None else moved + self._own @ errors.T

    def _through_grid(self, errors: Floats | None, steps: Floats | None) -> Floats:
        injections = 0.0 if errors is None else self._injection @ errors.T
        if steps is None or self.saturation is None:
            return self._linear.outputs @ self._linear.solve(np.asarray(injections))
        injections = injections + self.saturation.injection[:, self.near] @ steps
        moved = self._linear.outputs @ self._linear.solve(injections)
        return moved + self.saturation.direct[:, self.near] @ steps

    def of_all(self, errors: Floats) -> Floats:
        """Of every row."""
        rows, moved = np.arange(len(self._limits)), self.outputs(errors, self.steps(errors))
        paired, second = self._second_outputs(rows)
        return self._combined(rows, moved[self._limits.quantity], paired, moved[second])

    def of(self, rows: Ints, errors: Floats, steps: Floats) -> Floats:
        """Of some rows, in single precision. It takes a solve per row."""
        moved = np.empty((len(rows), len(errors)), np.float32)
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            moved[some] = self._of(rows[some], errors, steps)
        return moved

    def of_states(self, rows: Ints, quantities: Floats) -> Floats:
        """In power flows with these `quantities`, a column each."""
        change = quantities - self._quantities[:, None]
        moved = self._limits.side[rows, None] * change[self._limits.quantity[rows]]
        held = np.flatnonzero(self.regulated[rows] >= 0)
        if len(held):
            q = change[self._q_outputs(self.regulated[rows[held]])]
            moved[held] = self._continued(rows[held], moved[held], q)
        return moved

    def gradients(self, rows: Ints, errors: Floats, steps: Floats) -> Floats:
        """∂deviation/∂errors of each row at a draw of its own: shape (rows, errors)."""
        paired, second = self._second_outputs(rows)
        draw = np.r_[: len(rows), paired]
        by_error, by_step = self._sensitivities(np.r_[self._limits.quantity[rows], second])
        values = (by_error * errors[draw]).sum(axis=1) + (by_step * steps.T[draw]).sum(axis=1)
        if self.saturation is not None and len(self.near):
            # The steps keep the saturated buses' Q where it is.
            stiffness = self.saturation.stiffness(self.near)[self.near]
            saturated = steps != self.saturation.offset[self.near, None].astype(steps.dtype)
            adjoint = held_steps(stiffness.T, saturated[:, draw], by_step.T)
            by_error -= adjoint.T @ self._free_q
        slopes = self._slopes(rows, paired, values)[:, None] * by_error
        slopes[paired] += slopes[len(rows) :]
        return slopes[: len(rows)]

    def gains(self, outputs: Ints) -> Floats:
        """The change of some outputs per MW of each error, if no unit saturates."""
        return self._sensitivities(outputs)[0]

    def power_gains(self, errors: Ints) -> Floats:
        """The change of the units' [p, q] per MW of some errors, if no unit saturates."""
        moved = self._linear.solve(self._injection[:, errors].toarray())
        return self._linear.variables[self._opf.layout.powers] @ moved

    def _slopes(self, rows: Ints, paired: Ints, values: Floats) -> Floats:
        """The derivative of each row by its first output, then of the `paired` by their second."""
        step = 1e-9
        first = values[: len(rows), None] + [0.0, step, 0.0]
        second = values[len(rows) :, None] + [0.0, 0.0, step]
        moved = self._combined(rows, first, paired, second)
        slopes = (moved[:, 1:] - moved[:, :1]) / step
        return np.r_[slopes[:, 0], slopes[paired, 1]]

    def _of(self, rows: Ints, errors: Floats, steps: Floats) -> Floats:
        paired, second = self._second_outputs(rows)
        by_error, by_step = self._sensitivities(np.r_[self._limits.quantity[rows], second])
        moved = by_error.astype(errors.dtype) @ errors.T
        if len(steps):
            moved += by_step.astype(steps.dtype) @ steps
        return self._combined(rows, moved[: len(rows)], paired, moved[len(rows) :])

    def _second_outputs(self, rows: Ints) -> tuple[Ints, Ints]:
        """The positions in `rows` that have a second output, and those outputs."""
        layout, bus = self._opf.layout, self.regulated[rows]
        outputs = self._limits.quantity[rows] - layout.flow.start + layout.size
        outputs[bus >= 0] = self._q_outputs(bus[bus >= 0])
        paired = np.flatnonzero(self._limits.is_flow[rows] | (bus >= 0))
        return paired, outputs[paired]

    def _combined(self, rows: Ints, first: Floats, paired: Ints, second: Floats) -> Floats:
        """The rows' deviations from their outputs. They take the place of `first`."""
        first *= self._limits.side[rows, None].astype(first.dtype)
        is_flow = self._limits.is_flow[rows[paired]]
        flows, held = paired[is_flow], paired[~is_flow]
        size = self._quantities[self._limits.quantity[rows[flows]]]
        first[flows] = _growth(size, first[flows], second[is_flow])
        if len(held):
            first[held] = self._continued(rows[held], first[held], second[~is_flow])
        return first

    def _continued(self, rows: Ints, moved: Floats, q: Floats) -> Floats:
        """A regulated voltage's deviation, continued below 0 by the Q that its unit has left.

        The voltage itself stands still in most draws, which would tell a fit nothing about how
        near its unit is to letting go. A limit breaks in the same draws either way.
        """
        saturation, bus = self.saturation, self.regulated[rows]
        assert saturation is not None
        side = self._limits.side[rows]
        # A voltage rises once its unit can absorb no more.
        left = np.where(side > 0, -saturation.lowest[bus], saturation.highest[bus])
        offset = np.minimum(left / saturation.susceptance[bus], _FAR)
        slope = side / (saturation.share * saturation.susceptance)[bus]
        distance = offset[:, None].astype(q.dtype) + slope[:, None].astype(q.dtype) * q
        # The voltage of a unit that is saturated at the forecast moves both ways.
        return np.where(
            (moved > 0) | (saturation.offset[bus, None] != 0), moved, moved - distance.clip(0.0)
        )

    def _q_outputs(self, buses: Ints | slice) -> Ints:
        units = np.zeros(0, np.int64) if self.saturation is None else self.saturation.unit
        return self._opf.layout.q.start + units[buses]

    @cached_property
    def _free_q(self) -> Floats:
        """The Q change of the `near` buses per MW of each error, if none saturates."""
        assert self.saturation is not None
        by_error = self._sensitivities(self._q_outputs(self.near))[0]
        return by_error / self.saturation.share[self.near, None]

    def _sensitivities(self, outputs: Ints) -> tuple[Floats, Floats]:
        """Rows of Γ: each output's change per MW of each error, and per step of each `near` bus."""
        by_bus = self._linear.adjoints(outputs)
        by_error = (self._injection.T @ by_bus).T
        if self._own is not None:
            by_error = by_error + self._own[outputs].toarray()
        if self.saturation is None:
            return by_error, np.zeros((len(outputs), 0))
        direct = self.saturation.direct[outputs][:, self.near].toarray()
        return by_error, (self.saturation.injection[:, self.near].T @ by_bus).T + direct


def _growth(flow: Floats, along: Floats, across: Floats) -> Floats:
    """By how much each flow's magnitude grows under these changes, which have a column per draw.

    As the difference of two squares over their sum, it loses no digits in single precision.
    """
    flow = flow[:, None].astype(along.dtype)
    gained = along * (2 * flow + along) + across**2
    return gained / (np.sqrt((flow + along) ** 2 + across**2) + flow + 1e-30)
