"""The derivative of Γ: how a quantity's mean and variance change with the point s.

An output r = cᵀJ⁻¹ω changes by dr = dcᵀy - γᵀ dJ y, with y = J⁻¹ω and the adjoint γ = J⁻ᵀc. So
two solves give one moment's gradient by all of s, as in (26).
"""

import numpy as np
from scipy import sparse

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Floats, Ints, stack_parts
from pandapower_cc.model.equations import PAIRS, Flows
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.grid import Grid
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.sensitivity.capability import own_gains
from pandapower_cc.sensitivity.jacobian import Linearisation

_NO_FLOW = 1e-7
"""Below this a flow has no direction, and so its deviation has no derivative."""


def quantity_gradients(opf: Opf, point: Point) -> sparse.csr_array:
    """Every quantity, linearised in [va, vm, p, q]: shape (quantities, variables)."""
    flows = opf.flows(point)
    size = opf.layout.n_variable
    along = (flows.gradient * np.exp(-1j * np.angle(flows.value))).real
    eye = sparse.eye_array(size, format="csr")
    start, end = np.split(opf.grid.near, 2)
    parts = [eye, equations.by_end(opf.grid, along, size), eye[start] - eye[end]]
    return sparse.vstack([*parts, *opf.capability.of(eye)], format="csr")


class MomentGradients:
    """The gradients of the moments of a `Linearisation`'s outputs, in p.u.

    Each method takes positions of outputs, and returns shape (variables, outputs).
    """

    def __init__(self, linear: Linearisation, errors: ForecastErrors) -> None:
        self._linear = linear
        self._errors = errors
        self._opf = linear.opf
        grid = linear.opf.grid
        point = linear.point
        columns = equations.end_variables(grid)
        count = columns.size
        self._scatter = sparse.csr_array(
            (np.ones(count), (columns.ravel(), np.arange(count))), (2 * grid.n_bus, count)
        )
        """Adds values given by `end_variables` into [va, vm]."""
        self._curvatures = _curvatures(grid, point)

    def mean(self, outputs: Ints) -> Floats:
        bias = self._errors.injection @ self._errors.mean
        if not bias.any():
            return np.zeros((self._opf.layout.n_variable, len(outputs)))
        injected = np.outer(bias, np.ones(len(outputs)))
        return self._of_response(outputs, self._linear.adjoints(outputs), injected)

    def variance(self, outputs: Ints) -> Floats:
        adjoints = self._linear.adjoints(outputs)
        return 2 * self._of_response(outputs, adjoints, self._tied(outputs, adjoints))

    def covariance(self, first: Ints, second: Ints) -> Floats:
        one, other = self._linear.adjoints(first), self._linear.adjoints(second)
        through_first = self._of_response(first, one, self._tied(second, other))
        through_second = self._of_response(second, other, self._tied(first, one))
        return through_first + through_second

    def _tied(self, outputs: Ints, adjoints: Floats) -> Floats:
        """The covariance of each output with the injected errors: shape (2 * buses, outputs)."""
        errors = self._errors
        of_errors = errors.injection.T @ (adjoints * self._linear.demand_factor[:, None])
        if (own := own_gains(self._opf, errors)) is not None:
            of_errors = of_errors + own[outputs].T.toarray()
        return errors.injection @ errors.covariance_times(of_errors)

    def _of_response(self, outputs: Ints, adjoints: Floats, injected: Floats) -> Floats:
        """The gradient of each output's response to its own column of `injected`.

        `adjoints` (γ) and `injected` (ω) have shape (2 * buses, outputs).
        """
        grid = self._opf.grid
        linear = self._linear
        moved = linear.variables @ linear.solve(injected * linear.demand_factor[:, None])
        gradient = -self._at_buses(adjoints, moved, injected)
        voltages = moved[: 2 * grid.n_bus]
        near = np.tile(grid.near, 4)
        # The part of γᵀ dJ y that branches give.
        bent = (self._curvatures[0] @ voltages) * adjoints[near]
        bent += (self._curvatures[1] @ voltages) * adjoints[grid.n_bus + near]
        gradient[: 2 * grid.n_bus] -= self._scatter @ bent
        self._add_turning(gradient, outputs, voltages)
        return gradient

    def _at_buses(self, adjoints: Floats, moved: Floats, injected: Floats) -> Floats:
        """The part of γᵀ dJ y that shunts and voltage-dependent demand give."""
        grid = self._opf.grid
        units = self._opf.units
        layout = self._opf.layout
        point = self._linear.point
        demand = equations.net_demand(grid, units, point.p + 1j * point.q)
        at_bus = grid.shunt.conj() + equations.by_part(grid.constant_impedance, demand)
        bend = 2 * stack_parts(at_bus)
        slope = stack_parts(equations.demand_slope(grid, point.vm))[:, None] * adjoints
        vm = np.tile(moved[layout.vm], (2, 1))
        gradient = np.zeros(moved.shape)
        of_p, of_q = np.split(bend[:, None] * adjoints * vm - slope * injected, 2)
        gradient[layout.vm] = of_p + of_q
        rows = np.r_[units.bus, grid.n_bus + units.bus]
        gradient[layout.powers] = -(slope[rows] * vm[rows]) * np.tile(units.netted, 2)[:, None]
        return gradient

    def _add_turning(self, gradient: Floats, outputs: Ints, voltages: Floats) -> None:
        """Adds dcᵀy to `gradient`: a flow's own curvature, and the turning of its direction."""
        opf = self._opf
        layout = self._opf.layout
        point = self._linear.point
        across = outputs >= layout.size
        ends = np.where(across, outputs - layout.size, outputs - layout.flow.start)
        along = (outputs >= layout.flow.start) & (outputs < layout.flow.stop)
        columns = np.flatnonzero(across | along)
        flows = Flows(opf.grid, point.va, point.vm, ends[columns], per_volt=opf.limit_current)
        variables = equations.end_variables(opf.grid, ends[columns])
        moved = voltages[variables, columns]
        direction = np.exp(1j * np.angle(flows.value))
        part = np.where(across[columns], 1j, 1.0) * direction
        size = np.abs(flows.value)
        turn = (flows.gradient / direction).imag / np.where(size > _NO_FLOW, size, np.inf)
        sideways = ((flows.gradient * moved).sum(axis=0) / part).imag
        change = np.einsum("ije,je->ie", _full(flows.hessian(part)), moved) + turn * sideways
        np.add.at(gradient, (variables, columns), change)


def _curvatures(grid: Grid, point: Point) -> list[sparse.csr_array]:
    """For P and for Q into each end: how its gradient changes with [va, vm].

    Each matrix has shape (4 * ends, 2 * buses), with rows in the order of `end_variables`.
    """
    flows = Flows(grid, point.va, point.vm)
    columns = equations.end_variables(grid)
    rows = np.broadcast_to(np.arange(columns.size).reshape(4, 1, -1), (4, *columns.shape))
    entries = (rows.ravel(), np.broadcast_to(columns, rows.shape).ravel())
    shape = (columns.size, 2 * grid.n_bus)
    hessians = (_full(flows.hessian(np.full(len(grid.near), part))) for part in (1 + 0j, 1j))
    return [sparse.csr_array((hessian.ravel(), entries), shape) for hessian in hessians]


def _full(pairs: Floats) -> Floats:
    """Second derivatives by `PAIRS` as symmetric 4 by 4 matrices."""
    full = np.empty((4, 4, pairs.shape[1]))
    full[PAIRS] = pairs
    full[PAIRS[::-1]] = pairs
    return full
