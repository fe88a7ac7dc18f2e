"""The linearised response of the grid to forecast errors: J (14) and Γ (11).

Every bus has two equations, P and Q, and two unknowns. The first is its angle or, at an
island's reference, the island's balancing power. The second is its voltage or, where that is
regulated, its units' Q. The vector x holds all first unknowns, then all second ones.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask, stack_parts, sum_by
from pandapower_cc.model.problem import Opf, Point


class SingularJacobian(ArithmeticError):
    """The point has no unique response to a small error."""


def factorised(matrix: sparse.csc_array) -> SuperLU:
    """The LU factors of a matrix with a grid's symmetric pattern and small supernodes."""
    try:
        return splu(
            matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise SingularJacobian(str(error)) from error


class Linearisation:
    """Γ at one point, held as a sparse factorisation.

    `local` is J as if each reference bus balanced its island alone, which has Ybus's pattern.
    Sharing the balancing power changes one column per island, so it is a rank-one correction.
    """

    is_local = True
    """Whether every output follows from the unknowns of one bus, or of one branch's ends."""

    def __init__(self, opf: Opf, point: Point, injected: Complexes | float = 0.0) -> None:
        """`injected` is an error that already acts at each bus."""
        self.opf, self.point = opf, point
        self.held = self._held()
        self.local = self._local_jacobian(injected)
        self.factors = factorised(self.local)
        self.reference_of = np.tile(opf.grid.reference[opf.grid.island], 2)
        """For each unknown, the position of its island's balancing power."""

    @cached_property
    def sharing(self) -> Floats:
        """By how much x differs from the local solution, per unit of local balancing power."""
        grid, units = self.opf.grid, self.opf.units
        rows = np.r_[units.bus, grid.n_bus + units.bus]
        scaling = np.where(np.tile(units.netted, 2), self.demand_factor[rows], 1.0)
        shares = np.r_[units.participation, units.q_participation]
        moved = -sum_by(rows, shares * scaling, 2 * grid.n_bus)
        n_island = len(grid.reference)
        moved[grid.reference] += sum_by(grid.island[units.bus], units.participation, n_island)
        change = self.factors.solve(moved)
        return -change / (1 + change[self.reference_of])

    @cached_property
    def demand_factor(self) -> Floats:
        """What an error at 1 p.u. becomes at the actual voltage, for P and Q of each bus."""
        return stack_parts(equations.demand_factor(self.opf.grid, self.point.vm))

    def solve(self, injections: Floats) -> Floats:
        """The change of x that balances extra `injections` into [P, Q]; a column per case."""
        local = self.factors.solve(injections)
        return local + (self.sharing * local[self.reference_of].T).T

    def adjoints(self, outputs: Ints) -> Floats:
        """The injections' effect on some of the `outputs`, a column each: the transpose of `solve`."""
        rows = self.outputs[outputs]
        used = np.unique(rows.indices)
        if len(used) >= len(outputs):
            return self._transposed(rows.T.toarray())
        # The P of all units that balance follows from one unknown, so one solve serves them.
        unit = np.zeros((len(self.sharing), len(used)))
        unit[used, np.arange(len(used))] = 1.0
        return (rows[:, used] @ self._transposed(unit).T).T

    def _transposed(self, weights: Floats) -> Floats:
        size = len(self.sharing)
        gather = sparse.csr_array(
            (self.sharing, (self.reference_of, np.arange(size))), (size, size)
        )
        return self.factors.solve(weights + gather @ weights, trans="T")

    @cached_property
    def variables(self) -> sparse.csr_array:
        """The change of [va, vm, p, q] per change of x."""
        grid, units = self.opf.grid, self.opf.units
        layout, size = self.opf.layout, 2 * grid.n_bus
        balancing = self.reference_of[units.bus]
        values = np.r_[~self.held, units.participation, units.q_share, units.q_participation]
        rows = np.r_[: layout.n_variable, layout.q]
        columns = np.r_[:size, balancing, grid.n_bus + units.bus, balancing]
        matrix = sparse.csr_array((values, (rows, columns)), shape=(layout.n_variable, size))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def flow_gradient(self) -> Complexes:
        """Each end's flow by its `end_variables`: along the flow (real) and across it."""
        flows = self.opf.flows(self.point)
        free = ~self.held[equations.end_variables(self.opf.grid)]
        return flows.gradient * free * np.exp(-1j * np.angle(flows.value))

    @cached_property
    def outputs(self) -> sparse.csr_array:
        """Per change of x: the change of every quantity, then of each flow across its direction."""
        grid, gradient = self.opf.grid, self.flow_gradient
        start, end = np.split(grid.near, 2)
        along, across = (
            equations.by_end(grid, part, 2 * grid.n_bus) for part in (gradient.real, gradient.imag)
        )
        angles = self.variables[start] - self.variables[end]
        parts = [self.variables, along, angles, *self.opf.capability.of(self.variables), across]
        return sparse.vstack(parts, format="csr")

    def products(self, first: Floats, second: Floats) -> Floats:
        """Each output times itself, then each flow's two parts times each other, over all columns."""
        first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
        layout = self.opf.layout
        mixed = np.einsum("ij,ij->i", first[layout.flow], second[layout.size :])
        return np.concatenate([np.einsum("ij,ij->i", first, second), mixed])

    def _held(self) -> Mask:
        return held_voltages(self.opf)

    def _local_jacobian(self, injected: Complexes | float) -> sparse.csc_array:
        grid, point = self.opf.grid, self.point
        demand = equations.net_demand(grid, self.opf.units, point.p + 1j * point.q) - injected
        values = equations.voltage_derivatives(grid, point.va, point.vm, demand)
        rows, columns = equations.voltage_pattern(grid)
        free, held = ~self.held[columns], np.flatnonzero(self.held)
        values = np.concatenate([values[free], -np.ones(len(held))])
        entries = (np.concatenate([rows[free], held]), np.concatenate([columns[free], held]))
        return sparse.csc_array((values, entries), shape=(2 * grid.n_bus,) * 2)


def held_voltages(opf: Opf) -> Mask:
    """The entries of [va, vm] that errors do not move. In x, a power stands in their place."""
    held = np.concatenate([np.zeros(opf.grid.n_bus, bool), opf.regulated])
    held[opf.grid.reference] = True
    return held
