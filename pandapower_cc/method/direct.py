"""The direct method: problem (17) as one nonlinear program, with λ a function of the variables.

The fixed point treats λ as given, so it never moves the dispatch to make a margin smaller. This
does. Only the margins of nearly active limits enter, with exact gradients from adjoint solves.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.gradients import MarginGradients
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.postprocessing import postprocessed
from pandapower_cc.method.opf_step.shortfall import penalties
from pandapower_cc.method.outcome import Outcome, Step
from pandapower_cc.model.arrays import Floats, Ints, max_by, sum_by
from pandapower_cc.model.limits import KINDS, Bounds
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.model.reactive_split import shared_margins
from pandapower_cc.sensitivity.derivatives import quantity_gradients
from pandapower_cc.sensitivity.jacobian import SingularJacobian
from pandapower_cc.solvers.interface import Solution, SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import OpfProgram, join_patterns
from pandapower_cc.solvers.penalised import Optimum, is_penalised

logger = logging.getLogger(__name__)

_NEAR = 1.5
"""A row enters the program once its headroom is less than this many of its margins."""

_KKT_TOLERANCE = 1e-5
"""Of the Lagrangian's gradient, relative to the highest marginal price."""

_COST_NOISE = 1e-6
"""The part of the fixed point's cost by which a result may exceed it and still be accepted."""
_STIFF = 1e3
"""The admittance, in p.u., above which a residual counts for less."""

_MOST_ENTRIES = 5e6
"""Of the margins' rows of the Jacobian, which are dense. It bounds memory and time."""

_MOST_CHECKS = 6
"""Rounds of one direct solve and one check in AC power flows."""

_SETTLED = 0.005
"""Standard deviations by which a correction may still move: half of what counts as met."""


def solve_directly(
    start: Outcome, gamma_g: float, solver: IpoptSolver, check: Callable[[Risk], Risk]
) -> Outcome:
    """From the fixed point. If that met a shortfall, margins may be given up as they are there.

    The fixed point stands if IPOPT fails at the edge of what fits. Raises `NoDispatch`.
    """
    try:
        return _checked(start, start.risk.limits.factors(gamma_g), solver, check)
    except SolveFailed as failure:
        if failure.final:
            raise NoDispatch(f"the direct method failed ({failure.status})") from None
        logger.warning("the direct method failed (%s): returning the fixed point", failure.status)
        return start


def _checked(
    start: Outcome, factor: Floats, solver: IpoptSolver, check: Callable[[Risk], Risk]
) -> Outcome:
    """The program holds each margin's correction as a constant, until the check finds the same."""
    if start.risk.problem.correction is None:
        return _improved(start, factor, solver)
    last = start
    for _ in range(_MOST_CHECKS):
        found = _improved(replace(last, risk=_shifted(last.risk)), factor, solver)
        risk = check(found.risk.corrected(last.risk.problem.correction))
        last = replace(found, risk=risk, margins=_kept_margins(risk, factor))
        if _settled(found.risk.row_margins, risk, factor):
            break
    start_cost = start.steps[-1].cost
    cheaper = last.steps[-1].cost <= start_cost + _COST_NOISE * abs(start_cost)
    if start.risk.met.all() and not (risk.met.all() and cheaper):
        raise SolveFailed("AC power flows do not confirm its gain")
    return last


def _settled(held: Floats, risk: Risk, factor: Floats) -> bool:
    """Whether the check left every binding row's margin where the program `held` it."""
    tolerance = risk.tolerance(_SETTLED)
    binding = risk.headroom < np.maximum(held, risk.row_margins) * factor + tolerance
    return bool((np.abs(risk.row_margins - held) <= tolerance)[binding].all())


def _kept_margins(risk: Risk, factor: Floats) -> Floats:
    """Each row's margin in p.u., or its headroom where that is less."""
    headroom = risk.limits.limit_headroom(risk.quantities)
    return np.minimum(risk.margins * factor, headroom.clip(0.0))


def _shifted(risk: Risk) -> Risk:
    """`risk` with the same margins, each as the linear one plus a constant."""
    correction = risk.problem.correction
    epsilon = risk.with_power_flow(risk.epsilon)
    if correction is None:
        return risk
    shift = risk.reformulation.margins(epsilon) - risk.linear_reformulation.margins(risk.epsilon)
    return risk.corrected(replace(correction, shift=shift, sample=None, diverged=0.0))


def _improved(start: Outcome, factor: Floats, solver: IpoptSolver) -> Outcome:
    """Solves (17) with the nearly active margins, and adds rows until no other one is broken."""
    started = perf_counter()
    risk = start.risk
    spent = 0
    opf = risk.problem.opf
    wanted = risk.row_margins * factor
    shared = shared_margins(opf, wanted)
    # Margins that would cross stay where the fixed point put them, with one risk on both sides.
    crossed = uncrossed(opf, shared) < shared * (1 - 1e-9)
    bounds = opf.bounds(np.where(crossed, start.margins, 0.0))
    scale = ~crossed * np.where(shared > wanted, shared / risk.row_margins.clip(1e-300), factor)
    near = np.zeros(len(factor), bool)
    while True:
        needed = risk.row_margins * scale
        near |= (needed > 0) & (risk.headroom < _NEAR * needed + risk.tolerance(0.01))
        solution, residual = _solve(start.risk, np.flatnonzero(near), scale, bounds, solver)
        spent += solution.iterations or 0
        risk = Risk(risk.problem, postprocessed(opf, solution).point)
        broken = risk.headroom < risk.row_margins * scale - risk.tolerance(0.0)
        if not (broken & ~near).any():
            break
    cost = opf.costs.total(risk.point.powers)
    step = Step(
        cost, np.zeros(len(KINDS)), spent, perf_counter() - started, "direct", np.array([cost])
    )
    steps = [*start.steps, step]
    return replace(
        start, risk=risk, margins=_kept_margins(risk, factor), steps=steps, kkt_residual=residual
    )


def _solve(
    start: Risk, rows: Ints, factor: Floats, bounds: Bounds, solver: IpoptSolver
) -> tuple[Solution, float]:
    """One solve with the margins of `rows`, and its KKT residual. `factor` covers all rows."""
    opf = start.problem.opf
    elastic = is_penalised(start.point)
    if len(rows) * opf.layout.n_variable > _MOST_ENTRIES:
        problem = f'{len(rows)} nearly active margins are too many for method="direct" on this grid'
        raise SolveFailed(problem) if elastic else NoDispatch(problem)
    penalty = penalties(start)[rows] if elastic else np.zeros(0)

    def wrap(base: OpfProgram) -> DirectProgram:
        return DirectProgram(base, start.problem, rows, factor[rows], penalty)

    program, found, iterations = solver.solve_wrapped(
        wrap, bounds, start.point, needed=opf.limits.quantity[rows], warm=True
    )
    residual = program.stationarity(found)
    if residual > _KKT_TOLERANCE:
        raise SolveFailed(f"{residual:.1e} short of a KKT point")
    point = program.point(found)
    if elastic:
        limits = program.bounds(bounds)
        point = Optimum(program, limits, found, len(rows), program.cost_unit, program.point).point
    return Solution(point, iterations), residual


class DirectProgram:
    """An `OpfProgram` with a row `side * quantity + λ(s) <= side * bound` for each of `rows`.

    `penalty` is empty, or gives each row a slack variable at that cost per p.u.

    The Hessian leaves out the margins' own curvature, which is of the order of the errors' size.
    That slows IPOPT's last steps, but does not move the point at which it stops.
    """

    def __init__(
        self, base: OpfProgram, problem: Problem, rows: Ints, factor: Floats, penalty: Floats
    ) -> None:
        self._base = base
        self._problem = problem
        self._rows = rows
        self._factor = factor
        self._opf = problem.opf
        limits = problem.opf.limits
        self._side = limits.side[rows]
        self._quantity = limits.quantity[rows]
        self._flow = limits.is_flow[rows]
        self._last: Risk | None = None
        self.cost_unit = base.cost_unit
        self._penalty = penalty / base.cost_unit
        slack = np.arange(len(penalty))
        self._own = slice(base.shape[1])
        self._slacks = slice(base.shape[1], None)
        self.shape = (base.shape[0] + len(rows), base.shape[1] + len(slack))
        row, column = np.indices((len(rows), self._opf.layout.n_variable)).reshape(2, -1)
        self.jacobian_pattern = join_patterns(
            [
                base.jacobian_pattern,
                (base.shape[0] + row, column),
                (base.shape[0] + slack, base.shape[1] + slack),
            ]
        )
        self.hessian_pattern = base.hessian_pattern

    def objective(self, x: Floats) -> float:
        return self._base.objective(x[self._own]) + float(self._penalty @ x[self._slacks])

    def gradient(self, x: Floats) -> Floats:
        return np.concatenate([self._base.gradient(x[self._own]), self._penalty])

    def constraints(self, x: Floats) -> Floats:
        risk = self._risk(x)
        try:
            beyond = self._factor * risk.row_margins[self._rows] - risk.headroom[self._rows]
        except SingularJacobian:
            beyond = np.full(len(self._rows), np.nan)
        beyond[: len(self._penalty)] -= x[self._slacks]
        return np.concatenate([self._base.constraints(x[self._own]), beyond])

    def jacobian(self, x: Floats) -> Floats:
        risk = self._risk(x)
        own = quantity_gradients(self._opf, risk.point)[self._quantity].toarray()
        of_margins = MarginGradients(risk).of(self._rows)
        rows = self._side[:, None] * own + self._factor[:, None] * of_margins
        return np.concatenate([self._base.jacobian(x), rows.ravel(), -np.ones(len(self._penalty))])

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """The base's, whose row for a squared flow also takes the multiplier of that flow's margin.

        Across its gradient, |flow| curves like (|flow| / rating)² times rating² / (2 |flow|).
        """
        own, more = np.split(multipliers, [self._base.shape[0]])
        quantity = self._quantity[self._flow]
        size = self._opf.quantities(self._opf.point(x))[quantity].clip(1e-9)
        lent = more[self._flow] * self._opf.own_bounds.upper[quantity] ** 2 / (2 * size)
        at = self._base.watched_rows.start + np.searchsorted(self._base.watched, quantity)
        return self._base.hessian(x, objective_weight, own + sum_by(at, lent, len(own)))

    def bounds(self, bounds: Bounds) -> tuple[Bounds, Bounds]:
        """Of the variables, and of the constraints."""
        below_zero = Bounds(np.full(len(self._rows), -np.inf), np.zeros(len(self._rows)))
        slacks = Bounds(np.zeros(len(self._penalty)), np.full(len(self._penalty), np.inf))
        variables = self._base.variable_bounds(bounds).then(slacks)
        return variables, self._base.constraint_bounds(bounds).then(below_zero)

    def iterate(self, point: Point) -> Iterate:
        """The prices of the tightened bounds pass to the rows that stand for them."""
        price = point.price_of(self._opf.limits)[self._rows]
        if point.prices is not None:
            left = point.prices.bounds.copy()
            left[self._quantity[price > 0]] = 0.0
            point = replace(point, prices=replace(point.prices, bounds=left))
        own = self._base.iterate(point)
        price = price / self._base.cost_unit
        soft = slice(len(self._penalty))
        x = np.r_[own.x, np.zeros(len(self._penalty))]
        x[self._slacks] = self.constraints(x)[self._base.shape[0] :][soft].clip(0.0)
        of_slacks = np.minimum(price[soft] - self._penalty, 0.0)
        return Iterate(x, np.r_[own.of_variables, of_slacks], np.r_[own.of_constraints, price])

    def point(self, found: Iterate) -> Point:
        return self._base.point(found)

    def stationarity(self, found: Iterate) -> float:
        """The largest entry of the Lagrangian's gradient, against the highest price or penalty."""
        rows, columns = self.jacobian_pattern
        jacobian = self.jacobian(found.x)
        pulls = sum_by(columns, jacobian * found.of_constraints[rows], self.shape[1])
        # The voltages at a very short branch are known only to their last digits.
        stiff = (max_by(columns, np.abs(jacobian), self.shape[1]) / _STIFF).clip(1.0)
        residual = np.abs((self.gradient(found.x) + pulls + found.of_variables) / stiff).max()
        top = self._opf.costs.top_price(self.point(found).powers) / self._base.cost_unit
        paid = found.of_constraints[self._base.shape[0] :][: len(self._penalty)]
        return float(residual / paid.max(initial=top))

    def _risk(self, x: Floats) -> Risk:
        """Kept for the last point, since IPOPT asks for values and derivatives separately."""
        point = self._opf.point(x.copy())
        if self._last is None or not np.array_equal(self._last.point.variables, point.variables):
            self._last = Risk(self._problem, point)
        return self._last
