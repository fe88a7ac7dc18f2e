"""The direct method: problem (17) as one nonlinear program, with λ a function of the variables.

The fixed point treats λ as given, so it never moves the dispatch to make a margin smaller. This
does. Only the margins of nearly active limits enter, with exact gradients from adjoint solves.
"""

from dataclasses import replace
from time import perf_counter

import numpy as np

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.fixed_point import Outcome, Step
from pandapower_cc.method.margin_gradient import MarginGradients
from pandapower_cc.method.risk import Risk
from pandapower_cc.method.tidying import tidied
from pandapower_cc.model.arrays import Floats, Ints, sum_by
from pandapower_cc.model.limits import KINDS, Bounds
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.sensitivity.derivatives import quantity_gradients
from pandapower_cc.sensitivity.jacobian import SingularJacobian
from pandapower_cc.solvers.interface import Solution, SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import OpfProgram, join_patterns

_NEAR = 1.5
_KKT_TOLERANCE = 1e-5
"""Of the Lagrangian's gradient, relative to the highest marginal price."""

_MOST_ENTRIES = 5e6


def solve_directly(start: Outcome, gamma_g: float, solver: IpoptSolver) -> Outcome:
    """From the fixed point, which is feasible for (17). Raises `NoDispatch`."""
    started, risk, spent = perf_counter(), start.risk, 0
    opf = risk.problem.opf
    factor = opf.limits.factors(gamma_g)
    near = np.zeros(len(factor), bool)
    while True:
        near |= (risk.row_margins * factor > 0) & (
            risk.room < _NEAR * risk.row_margins * factor + risk.allowance(0.01)
        )
        solution, residual = _solve(start.risk, np.flatnonzero(near), factor, solver)
        spent += solution.iterations or 0
        risk = Risk(risk.problem, solution.point)
        if not (~near & (risk.room < risk.row_margins * factor - risk.allowance(0.0))).any():
            break
    margins = np.minimum(risk.margins * factor, opf.limits.cell_room(risk.quantities).clip(0.0))
    point = tidied(opf, solution, opf.bounds(margins)).point
    step = Step(
        opf.costs.total(point.powers),
        np.zeros(len(KINDS)),
        spent,
        perf_counter() - started,
        "direct",
    )
    return replace(
        start,
        risk=Risk(risk.problem, point),
        margins=margins,
        steps=[*start.steps, step],
        kkt_residual=residual,
    )


def _solve(start: Risk, rows: Ints, factor: Floats, solver: IpoptSolver) -> tuple[Solution, float]:
    opf = start.problem.opf
    if len(rows) * opf.layout.n_variable > _MOST_ENTRIES:
        raise NoDispatch(
            f'{len(rows)} nearly active margins are too many for method="direct" on this grid'
        )

    def wrap(base: OpfProgram) -> DirectProgram:
        return DirectProgram(base, start.problem, rows, factor[rows])

    try:
        program, found, iterations = solver.solve_wrapped(
            wrap, opf.own_bounds, start.point, needed=opf.limits.quantity[rows], warm=True
        )
    except SolveFailed as failure:
        raise NoDispatch(f"the direct method failed ({failure.status})") from None
    residual = program.stationarity(found)
    if residual > _KKT_TOLERANCE:
        raise NoDispatch(f"the direct method stopped {residual:.1e} short of a KKT point")
    return Solution(program.point(found), iterations), residual


class DirectProgram:
    """An `OpfProgram` with a row `side * quantity + λ(s) <= side * bound` for each of `rows`.

    The Hessian leaves out the margins' own curvature, which is of the order of the errors' size.
    That slows IPOPT's last steps, but does not move the point at which it stops.
    """

    def __init__(self, base: OpfProgram, problem: Problem, rows: Ints, factor: Floats) -> None:
        self._base, self._problem, self._rows, self._factor = base, problem, rows, factor
        self._opf, limits = problem.opf, problem.opf.limits
        self._side, self._quantity, self._flow = (
            limits.side[rows],
            limits.quantity[rows],
            limits.is_flow[rows],
        )
        self._last: Risk | None = None
        self.shape = (base.shape[0] + len(rows), base.shape[1])
        row, column = np.indices((len(rows), self._opf.layout.n_variable)).reshape(2, -1)
        self.jacobian_pattern = join_patterns(
            [base.jacobian_pattern, (base.shape[0] + row, column)]
        )
        self.hessian_pattern = base.hessian_pattern
        self.objective, self.gradient = base.objective, base.gradient

    def constraints(self, x: Floats) -> Floats:
        risk = self._risk(x)
        try:
            beyond = self._factor * risk.row_margins[self._rows] - risk.room[self._rows]
        except SingularJacobian:
            beyond = np.full(len(self._rows), np.nan)
        return np.concatenate([self._base.constraints(x), beyond])

    def jacobian(self, x: Floats) -> Floats:
        risk = self._risk(x)
        own = quantity_gradients(self._opf, risk.point)[self._quantity].toarray()
        rows = self._side[:, None] * own + self._factor[:, None] * MarginGradients(risk).of(
            self._rows
        )
        return np.concatenate([self._base.jacobian(x), rows.ravel()])

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """Across its gradient, |flow| curves like the base's squared flow, so that row lends its Hessian."""
        own, more = np.split(multipliers, [self._base.shape[0]])
        quantity = self._quantity[self._flow]
        size = self._opf.quantities(self._opf.point(x))[quantity].clip(1e-9)
        lent = more[self._flow] * self._opf.own_bounds.upper[quantity] ** 2 / (2 * size)
        at = self._base.watched_rows.start + np.searchsorted(self._base.watched, quantity)
        return self._base.hessian(x, objective_weight, own + sum_by(at, lent, len(own)))

    def bounds(self, bounds: Bounds) -> tuple[Bounds, Bounds]:
        below_zero = Bounds(np.full(len(self._rows), -np.inf), np.zeros(len(self._rows)))
        return self._base.variable_bounds(bounds), self._base.constraint_bounds(bounds).then(
            below_zero
        )

    def iterate(self, point: Point) -> Iterate:
        """The prices of the tightened bounds pass to the rows that stand for them."""
        price = point.price_of(self._opf.limits)[self._rows]
        if point.prices is not None:
            left = point.prices.bounds.copy()
            left[self._quantity[price > 0]] = 0.0
            point = replace(point, prices=replace(point.prices, bounds=left))
        own = self._base.iterate(point)
        return replace(own, of_constraints=np.r_[own.of_constraints, price / self._base.cost_unit])

    def point(self, found: Iterate) -> Point:
        return self._base.point(found)

    def stationarity(self, found: Iterate) -> float:
        """The largest entry of the Lagrangian's gradient, against the highest marginal price."""
        rows, columns = self.jacobian_pattern
        pulls = sum_by(columns, self.jacobian(found.x) * found.of_constraints[rows], self.shape[1])
        residual = np.abs(self.gradient(found.x) + pulls + found.of_variables).max()
        return float(
            residual * self._base.cost_unit / self._opf.costs.top_price(self.point(found).powers)
        )

    def _risk(self, x: Floats) -> Risk:
        point = self._opf.point(x.copy())
        if self._last is None or not np.array_equal(self._last.point.variables, point.variables):
            self._last = Risk(self._problem, point)
        return self._last
