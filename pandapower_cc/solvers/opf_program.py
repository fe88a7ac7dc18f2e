"""The AC OPF (2) as a nonlinear program with exact sparse derivatives."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pandapower_cc.model import equations
from pandapower_cc.model.arrays import Complexes, Floats, Ints, stack_parts
from pandapower_cc.model.coupling import Ties, rows_of
from pandapower_cc.model.equations import PAIRS, Flows
from pandapower_cc.model.limits import VM_GUARD, Bounds
from pandapower_cc.model.problem import Opf, Point, Prices
from pandapower_cc.model.reactive_split import q_ties
from pandapower_cc.solvers.circulation import Circulation
from pandapower_cc.solvers.nlp import Iterate

_LARGEST_GRADIENT = 100.0
"""The objective is scaled to this, so that IPOPT's tolerance means the same in any currency."""


class OpfProgram:
    """Variables: [va, vm, p, q, height of each cost curve].

    Constraints: [P balances, Q balances, watched flows, watched angle differences and
    capabilities, ties, cost segments]. A flow enters as (|flow| / rating)², which is smooth at zero.
    """

    def __init__(self, opf: Opf, watched: Ints, start: Point) -> None:
        """`watched` lists, in ascending order, the quantities beyond the variables to constrain."""
        layout = opf.layout
        grid = opf.grid
        self.opf = opf
        self.watched = watched
        self.cost_unit = opf.costs.top_price(start.powers) / _LARGEST_GRADIENT
        """The cost that one unit of the objective stands for."""
        self._ends = watched[watched < layout.flow.stop] - layout.flow.start
        self._rating = opf.own_bounds.upper[layout.flow][self._ends]
        self._flow_rows = slice(2 * grid.n_bus, 2 * grid.n_bus + len(self._ends))
        self.watched_rows = slice(2 * grid.n_bus, 2 * grid.n_bus + len(watched))
        self._power_rows = np.concatenate([opf.units.bus, grid.n_bus + opf.units.bus])
        self._netted = np.tile(opf.units.in_demand, 2)
        self._generating = np.tile(~opf.units.netted, 2)
        self._scaled = np.flatnonzero(
            self._netted & np.tile(grid.voltage_dependent[opf.units.bus], 2)
        )
        """The entries of [p, q] that the voltage scales, as it does their bus's demand."""
        self.circulation = Circulation(opf)
        quadratic = opf.costs.quadratic + self.circulation.curvature * self.cost_unit
        self._costs = replace(opf.costs, quadratic=quadratic)
        self._ties = _ties(opf)
        self._linear = self._linear_constraints().tocsr()
        self.shape = (self._flow_rows.stop + self._linear.shape[0], self._linear.shape[1])
        self.jacobian_pattern = self._jacobian_pattern()
        self.hessian_pattern, self._multiplicity = self._hessian_pattern()

    def objective(self, x: Floats) -> float:
        layout = self.opf.layout
        smooth = self._costs.polynomial(x[layout.powers]) / self.cost_unit
        return smooth + float(x[layout.n_variable :].sum())

    def gradient(self, x: Floats) -> Floats:
        layout = self.opf.layout
        gradient = np.zeros(len(x))
        gradient[layout.powers] = self._costs.marginal(x[layout.powers]) / self.cost_unit
        gradient[layout.n_variable :] = 1.0
        return gradient

    def constraints(self, x: Floats) -> Floats:
        point = self.opf.point(x)
        loading = np.abs(self._flows(point).value / self._rating) ** 2
        return np.concatenate([stack_parts(self.opf.mismatch(point)), loading, self._linear @ x])

    def jacobian(self, x: Floats) -> Floats:
        """Values for `jacobian_pattern`: balances by voltages and by powers, flows, linear rows."""
        grid = self.opf.grid
        point = self.opf.point(x)
        flows = self._flows(point)
        factor = stack_parts(equations.demand_factor(grid, point.vm))[self._power_rows]
        return np.concatenate(
            [
                equations.voltage_derivatives(grid, point.va, point.vm, self._demand(point)),
                -np.where(self._netted, factor, self._generating),
                (2 * flows.value.conj() / self._rating**2 * flows.gradient).real.ravel(),
                self._linear.data,
            ]
        )

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """The Lagrangian's, for `hessian_pattern`: branches, buses, costs, and scaled powers."""
        grid = self.opf.grid
        point = self.opf.point(x)
        price = multipliers[: grid.n_bus] + 1j * multipliers[grid.n_bus : 2 * grid.n_bus]
        in_branches = Flows(grid, point.va, point.vm).hessian(price[grid.near])
        in_branches[:, self._ends] += self._loading_hessian(point, multipliers[self._flow_rows])
        at_bus = grid.shunt.conj() + equations.by_part(grid.constant_impedance, self._demand(point))
        rows = self._power_rows[self._scaled]
        return np.concatenate(
            [
                (in_branches * self._multiplicity).ravel(),
                2 * (price.conj() * at_bus).real,
                2 * objective_weight / self.cost_unit * self._costs.quadratic,
                -multipliers[rows] * stack_parts(equations.demand_slope(grid, point.vm))[rows],
            ]
        )

    def variable_bounds(self, bounds: Bounds) -> Bounds:
        """From `bounds` on all quantities. An unlimited vm gets `VM_GUARD`."""
        layout = self.opf.layout
        free = np.full(self.shape[1] - layout.n_variable, np.inf)
        lower = np.concatenate([bounds.lower[: layout.n_variable], -free])
        upper = np.concatenate([bounds.upper[: layout.n_variable], free])
        lower[layout.vm] = np.where(np.isinf(lower[layout.vm]), VM_GUARD[0], lower[layout.vm])
        upper[layout.vm] = np.where(np.isinf(upper[layout.vm]), VM_GUARD[1], upper[layout.vm])
        return Bounds(lower, upper)

    def constraint_bounds(self, bounds: Bounds) -> Bounds:
        """From `bounds` on all quantities. Those of flows become squared loadings."""
        balance = np.zeros(2 * self.opf.grid.n_bus)
        lower, upper = bounds.lower[self.watched], bounds.upper[self.watched]
        upper[: len(self._ends)] = (upper[: len(self._ends)] / self._rating) ** 2
        tied = self._ties.value
        lines = -self.opf.costs.segments.intercept / self.cost_unit
        return Bounds(
            np.concatenate([balance, lower, tied, np.full(len(lines), -np.inf)]),
            np.concatenate([balance, upper, tied, lines]),
        )

    def row_slope(self, bounds: Bounds) -> Floats:
        """How fast each watched constraint grows with its quantity, at `bounds`."""
        slope = np.ones(len(self.watched))
        limit = bounds.upper[self.opf.layout.flow][self._ends]
        slope[: len(self._ends)] = 2 * limit / self._rating**2
        return slope

    def iterate(self, point: Point) -> Iterate:
        """`point` as a start, with its prices as multipliers."""
        heights = self.opf.costs.segments.heights(point.powers) / self.cost_unit
        x = np.concatenate([point.variables, heights])
        if point.prices is None:
            return Iterate(x, np.zeros(self.shape[1]), np.zeros(self.shape[0]))
        bounds = point.prices.bounds / self.cost_unit
        watched = bounds[self.watched] / self.row_slope(self.opf.own_bounds)
        balance = point.prices.balance / self.cost_unit
        unit = self._coupling_unit()
        coupling = np.pad(point.prices.coupling, (0, len(unit) - len(point.prices.coupling)))
        return Iterate(
            x,
            np.concatenate([bounds[: self.opf.layout.n_variable], np.zeros(len(heights))]),
            np.concatenate([balance, watched, coupling / unit]),
        )

    def point(self, found: Iterate) -> Point:
        """The inverse of `iterate`."""
        layout = self.opf.layout
        rows = self.watched_rows
        bounds = np.zeros(layout.size)
        bounds[: layout.n_variable] = found.of_variables[: layout.n_variable]
        bounds[self.watched] = found.of_constraints[rows] * self.row_slope(self.opf.own_bounds)
        prices = Prices(
            balance=found.of_constraints[: rows.start] * self.cost_unit,
            bounds=bounds * self.cost_unit,
            coupling=found.of_constraints[rows.stop : self.shape[0]] * self._coupling_unit(),
        )
        return self.opf.point(found.x, prices)

    def _coupling_unit(self) -> Floats:
        """A segment's row is itself in units of cost, so its multiplier has no unit."""
        segments = self.opf.costs.segments
        return np.repeat([self.cost_unit, 1.0], [len(self._ties), len(segments.slope)])

    def _flows(self, point: Point) -> Flows:
        return Flows(self.opf.grid, point.va, point.vm, self._ends, per_volt=self.opf.limit_current)

    def _demand(self, point: Point) -> Complexes:
        return equations.net_demand(self.opf.grid, self.opf.units, point.p + 1j * point.q)

    def _loading_hessian(self, point: Point, multipliers: Floats) -> Floats:
        """Of `multipliers` times (|flow| / rating)², by `PAIRS`: shape (10, watched ends)."""
        flows = self._flows(point)
        weight = 2 * multipliers / self._rating**2
        products = (flows.gradient[PAIRS[0]].conj() * flows.gradient[PAIRS[1]]).real
        return weight * products + flows.hessian(weight * flows.value)

    def _linear_constraints(self) -> sparse.coo_array:
        """The rows of the watched angle differences and capabilities, the ties and the cost segments."""
        layout = self.opf.layout
        grid = self.opf.grid
        segments = self.opf.costs.segments
        straight = self.watched[len(self._ends) :]
        branch = straight[straight < layout.va_diff.stop] - layout.va_diff.start
        sides = straight[len(branch) :] - layout.capability.start
        capability = self.opf.capability
        p = layout.p.start + capability.unit[sides]
        size = layout.n_variable + segments.n_curve
        ties = self._ties.matrix.copy()
        ties.resize(len(self._ties), size)
        lines = (layout.p.start + segments.power, segments.slope / self.cost_unit)
        parts = [
            rows_of(size, (grid.near[branch], 1.0), (grid.far[branch], -1.0)),
            rows_of(size, (p, capability.of_p[sides]), (p + layout.n_unit, capability.of_q[sides])),
            ties,
            rows_of(size, lines, (layout.n_variable + segments.curve, -1.0)),
        ]
        return sparse.vstack(parts, format="coo")

    def _jacobian_pattern(self) -> tuple[Ints, Ints]:
        grid = self.opf.grid
        linear = self._linear.tocoo()
        parts = [
            equations.voltage_pattern(grid),
            (self._power_rows, np.r_[self.opf.layout.powers]),
            (np.tile(np.r_[self._flow_rows], 4), equations.end_variables(grid, self._ends).ravel()),
            (self._flow_rows.stop + linear.row, linear.col),
        ]
        return join_patterns(parts)

    def _hessian_pattern(self) -> tuple[tuple[Ints, Ints], Floats]:
        """The pattern, and how often each branch entry counts in it: shape (10, ends)."""
        layout = self.opf.layout
        variables = equations.end_variables(self.opf.grid)
        first, second = variables[PAIRS[0]], variables[PAIRS[1]]
        vm = np.r_[layout.vm]
        powers = np.r_[layout.powers]
        scaled_vm = vm[self._power_rows[self._scaled] % layout.n_bus]
        parts = [
            (first.ravel(), second.ravel()),
            (vm, vm),
            (powers, powers),
            (scaled_vm, powers[self._scaled]),
        ]
        # A branch between two fused buses puts both halves of a pair on the diagonal.
        folded = (first == second) & (PAIRS[0] != PAIRS[1])[:, None]
        return join_patterns(parts), np.where(folded, 2.0, 1.0)


def _ties(opf: Opf) -> Ties:
    """All linear equations: those between states, of dclines and power factors, and Q's split."""
    links = opf.units.links.then(q_ties(opf))
    p = opf.layout.p.start
    terms = (p + links.sender, links.efficiency), (p + links.receiver, 1.0)
    own = Ties(rows_of(opf.layout.n_variable, *terms), -links.loss)
    return own if opf.ties is None else opf.ties.then(own)


def join_patterns(parts: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    """One (rows, columns) from several, in their order."""
    rows, columns = (np.concatenate(axis).astype(np.int64) for axis in zip(*parts, strict=True))
    return rows, columns
