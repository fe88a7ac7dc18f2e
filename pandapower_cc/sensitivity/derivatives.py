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
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.sensitivity.jacobian import Linearisation

_NO_FLOW = 1e-7
"""Below this a flow has no direction, and so its deviation has no derivative."""


def quantity_gradients(opf: Opf, point: Point) -> sparse.csr_array:
    """Every quantity, linearised in [va, vm, p, q]."""
    flows, size = opf.flows(point), opf.layout.n_variable
    along = (flows.gradient * np.exp(-1j * np.angle(flows.value))).real
    eye, (start, end) = sparse.eye_array(size, format="csr"), np.split(opf.grid.near, 2)
    parts = [eye, equations.by_end(opf.grid, along, size), eye[start] - eye[end]]
    return sparse.vstack(parts, format="csr")


class MomentGradients:
    """Each method takes outputs of the `Linearisation`, and returns a column by [va, vm, p, q] for each."""

    def __init__(self, linear: Linearisation, errors: ForecastErrors) -> None:
        self._linear, self._errors, self._opf = linear, errors, linear.opf
        grid, point = linear.opf.grid, linear.point
        flows, columns = Flows(grid, point.va, point.vm), equations.end_variables(grid)
        count = columns.size
        self._scatter = sparse.csr_array(
            (np.ones(count), (columns.ravel(), np.arange(count))), (2 * grid.n_bus, count)
        )
        rows = np.broadcast_to(np.arange(count).reshape(4, 1, -1), (4, *columns.shape))
        entries = (rows.ravel(), np.broadcast_to(columns, rows.shape).ravel())
        self._curvatures = [
            sparse.csr_array(
                (_full(flows.hessian(np.full(len(grid.near), part))).ravel(), entries),
                (count, 2 * grid.n_bus),
            )
            for part in (1 + 0j, 1j)
        ]

    def mean(self, outputs: Ints) -> Floats:
        bias = self._errors.injection @ self._errors.mean
        if not bias.any():
            return np.zeros((self._opf.layout.n_variable, len(outputs)))
        return self._of_response(
            outputs, self._linear.adjoints(outputs), np.outer(bias, np.ones(len(outputs)))
        )

    def variance(self, outputs: Ints) -> Floats:
        adjoints = self._linear.adjoints(outputs)
        return 2 * self._of_response(outputs, adjoints, self._tied(adjoints))

    def covariance(self, first: Ints, second: Ints) -> Floats:
        one, other = self._linear.adjoints(first), self._linear.adjoints(second)
        return self._of_response(first, one, self._tied(other)) + self._of_response(
            second, other, self._tied(one)
        )

    def _tied(self, adjoints: Floats) -> Floats:
        """The covariance of each output with the injected errors."""
        errors = self._errors
        return errors.injection @ errors.covariance_times(
            errors.injection.T @ (adjoints * self._linear.demand_factor[:, None])
        )

    def _of_response(self, outputs: Ints, adjoints: Floats, injected: Floats) -> Floats:
        """The gradient of each output's response to its own column of `injected`."""
        grid, linear = self._opf.grid, self._linear
        moved = linear.variables @ linear.solve(injected * linear.demand_factor[:, None])
        gradient = -self._at_buses(adjoints, moved, injected)
        voltages, near = moved[: 2 * grid.n_bus], np.tile(grid.near, 4)
        bent = (self._curvatures[0] @ voltages) * adjoints[near]
        bent += (self._curvatures[1] @ voltages) * adjoints[grid.n_bus + near]
        gradient[: 2 * grid.n_bus] -= self._scatter @ bent
        self._add_turning(gradient, outputs, voltages)
        return gradient

    def _at_buses(self, adjoints: Floats, moved: Floats, injected: Floats) -> Floats:
        """The part of γᵀ dJ y that shunts and voltage-dependent demand give."""
        grid, units, layout, point = (
            self._opf.grid,
            self._opf.units,
            self._opf.layout,
            self._linear.point,
        )
        demand = equations.net_demand(grid, units, point.p + 1j * point.q)
        bend = 2 * stack_parts(
            grid.shunt.conj() + equations.by_part(grid.constant_impedance, demand)
        )
        slope = stack_parts(equations.demand_slope(grid, point.vm))[:, None] * adjoints
        vm = np.tile(moved[layout.vm], (2, 1))
        gradient = np.zeros(moved.shape)
        gradient[layout.vm] = np.add(*np.split(bend[:, None] * adjoints * vm - slope * injected, 2))
        rows = np.r_[units.bus, grid.n_bus + units.bus]
        gradient[layout.powers] = -(slope[rows] * vm[rows]) * np.tile(units.netted, 2)[:, None]
        return gradient

    def _add_turning(self, gradient: Floats, outputs: Ints, voltages: Floats) -> None:
        """dcᵀy: a flow's own curvature, and the turning of its direction."""
        opf, layout, point = self._opf, self._opf.layout, self._linear.point
        across = outputs >= layout.size
        ends = np.where(across, outputs - layout.size, outputs - layout.flow.start)
        columns = np.flatnonzero(
            across | ((outputs >= layout.flow.start) & (outputs < layout.flow.stop))
        )
        flows = Flows(opf.grid, point.va, point.vm, ends[columns], per_volt=opf.limit_current)
        variables = equations.end_variables(opf.grid, ends[columns])
        moved, direction = voltages[variables, columns], np.exp(1j * np.angle(flows.value))
        part = np.where(across[columns], 1j, 1.0) * direction
        size = np.abs(flows.value)
        turn = (flows.gradient / direction).imag / np.where(size > _NO_FLOW, size, np.inf)
        sideways = ((flows.gradient * moved).sum(axis=0) / part).imag
        change = np.einsum("ije,je->ie", _full(flows.hessian(part)), moved) + turn * sideways
        np.add.at(gradient, (variables, columns), change)


def _full(pairs: Floats) -> Floats:
    """Second derivatives by `PAIRS` as symmetric 4 by 4 matrices."""
    full = np.empty((4, 4, pairs.shape[1]))
    full[PAIRS], full[PAIRS[::-1]] = pairs, pairs
    return full
