"""Balancing factors chosen together with the dispatch.

Let b be the power that an island's reference would supply if it balanced alone. Sharing it by
factors β adds `g * b` to a quantity's deviation, where g is linear in β: g = β for a unit's own
P, and otherwise the quantity's response to w = J⁻¹β. So each standard deviation is a hyperbola
in g, which is convex. One OPF with β, w and g as variables proposes factors. Algorithm 1 then
runs with them, and they are kept only if it finds them better.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from pandapower_cc.margins.expectation import Expectation
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.shortfall import penalties
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.model.arrays import Floats, Ints, sum_by
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point, Problem
from pandapower_cc.sensitivity.derivatives import quantity_gradients
from pandapower_cc.solvers.extended import ExtendedProgram, Extension
from pandapower_cc.solvers.interface import SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver

_MOST_ROUNDS = 8
"""Of proposing factors and running Algorithm 1 with them."""

_LEAST_GAIN = 2e-3
"""The search ends with a round that saves less than this part of what the margins cost."""

_MOST_ROWS = 3000
"""Beyond this many limits, only those near their bound see the factors change."""

_SMALLEST_FACTOR = 1e-4
"""Of the largest. A smaller one would give its unit a margin that the solver cannot resolve."""

_ROUNDED = 1e-3
"""The least width of a hyperbola's corner, in g."""


def optimise_factors(
    by_capacity: Outcome, solve: Callable[[Problem, Outcome], Outcome], solver: IpoptSolver
) -> Outcome:
    """Never worse than factors by capacity, or by headroom at the deterministic dispatch."""
    problem = by_capacity.risk.problem
    penalty = penalties(by_capacity.risk)

    def merit(outcome: Outcome) -> float:
        """The expected cost, plus the penalty on the margin that is lacking."""
        risk = outcome.risk
        return Expectation(risk).cost + float(
            penalty @ ((risk.margins - risk.headroom) * ~risk.met)
        )

    def better(best: Outcome, factors: Floats) -> Outcome:
        """The outcome with these factors if it beats `best`, and else `best`."""
        factors = factors * problem.opf.units.can_balance
        factors = np.where(factors > _SMALLEST_FACTOR * factors.max(), factors, 0.0)
        with suppress(NoDispatch):
            return min(best, solve(problem.with_factors(factors), best), key=merit)
        return best

    best = by_capacity
    for headroom in _headrooms(problem.opf, by_capacity.warm_start.deterministic):
        best = better(best, headroom)
    for _ in range(_MOST_ROUNDS):
        before = merit(best)
        now = best.risk.problem.opf.units.participation
        try:
            proposed = _propose(best, penalty, solver)
        except SolveFailed as failure:
            failure.raise_if_final()
            break
        best = better(best, proposed)
        if merit(best) == before:
            best = better(best, (now + proposed) / 2)
        premium = before - best.steps[0].cost
        if before - merit(best) <= max(_LEAST_GAIN * premium, 1e-9 * abs(before)):
            break
    return best


def _headrooms(opf: Opf, point: Point) -> tuple[Floats, Floats]:
    """Upwards, and in the tighter of both directions."""
    up = opf.own_bounds.upper[opf.layout.p] - point.p
    down = point.p - opf.own_bounds.lower[opf.layout.p]
    return up.clip(0.0, 1e9), np.minimum(up, down).clip(0.0, 1e9)


def _propose(outcome: Outcome, penalty: Floats, solver: IpoptSolver) -> Floats:
    """By unit: the factors of one OPF that has them as variables. Raises `SolveFailed`."""
    risk = outcome.risk
    opf = risk.problem.opf
    limits = risk.limits
    is_p = opf.layout.is_p(limits.quantity)
    chosen = limits.random.copy()
    chosen[is_p] = opf.units.can_balance[limits.quantity[is_p] - opf.layout.p.start]
    chosen &= (risk.epsilon < 0.5) & (risk.model.regulated < 0)
    if chosen.sum() > _MOST_ROWS:
        chosen &= is_p | (risk.headroom < 3 * risk.margins)
    rows = np.flatnonzero(chosen)
    bounds = opf.bounds(np.where(chosen, 0.0, outcome.margins))
    wrap = partial(ExtendedProgram, extension=_extension(risk, rows, penalty[rows]))
    factors = solver.solve_wrapped(wrap, bounds, risk.point)[1].x[-len(opf.units) :]
    return np.where(factors > 1e-6, factors, 0.0)


def _extension(risk: Risk, rows: Ints, penalty: Floats) -> Extension:
    """Variables [g, shortfall, w, β]; rows [limits with their margins, g's definition, J w = β]."""
    opf = risk.problem.opf
    count = len(rows)
    n_x = 2 * opf.grid.n_bus
    n_unit = len(opf.units)
    of_w, of_beta = _gains(risk, rows)
    w, beta = _present_sharing(risk)
    gain = of_w @ w + of_beta @ beta
    weight, centre, floor, drift = _hyperbolas(risk, rows, gain)

    sides = sparse.diags_array(risk.limits.side[rows] * 1.0)
    slope = sides @ quantity_gradients(opf, risk.point)[risk.limits.quantity[rows]]
    spare = risk.headroom[rows] - risk.margins[rows]
    # Each limit's row may rise from its present value by what it has to spare.
    curved = weight * np.hypot(gain - centre, floor)
    upper = spare + slope @ risk.point.variables + curved + drift * gain
    equalities = np.zeros(count + n_x)
    linear, quadratic = _costs_of_sharing(risk)

    eye = sparse.eye_array(count)
    entries = (opf.units.bus, np.arange(n_unit))
    into_bus = sparse.csr_array((np.ones(n_unit), entries), (n_x, n_unit))
    of_own = [
        [sparse.diags_array(drift), -eye, None, None],
        [-eye, None, of_w, of_beta],
        [None, None, risk.linear.local, -into_bus],
    ]
    of_opf = [slope, sparse.csr_array((count + n_x, slope.shape[1]))]
    return Extension(
        of_opf=sparse.vstack(of_opf, format="csr"),
        of_own=sparse.block_array(of_own, format="csr"),
        rows=Bounds(np.r_[np.full(count, -np.inf), equalities], np.r_[upper, equalities]),
        variables=_variable_bounds(opf, count, w),
        start=np.concatenate([gain, (-spare).clip(0.0), w, beta]),
        cost=np.concatenate([np.zeros(count), penalty, np.zeros(n_x), linear]),
        quadratic=np.r_[np.zeros(2 * count + n_x), quadratic],
        weight=weight,
        centre=centre,
        floor=floor,
    )


def _costs_of_sharing(risk: Risk) -> tuple[Floats, Floats]:
    """What each unit's β, and its square, add to the expected cost of energy and reserves."""
    opf = risk.problem.opf
    island = opf.grid.island[opf.units.bus]
    mean, variance = (each[island] for each in _balancing_moments(risk)[:2])
    expectation = Expectation(risk)
    by_mean, by_variance = (each[: len(island)] for each in expectation.energy_slopes())
    held = sum_by(island, expectation.reserves.sum(axis=0), len(opf.grid.reference))[island]
    return by_mean * mean + opf.costs.reserve * held, by_variance.clip(0.0) * variance


def _present_sharing(risk: Risk) -> tuple[Floats, Floats]:
    """w and β of the factors that `risk` has."""
    grid = risk.problem.opf.grid
    units = risk.problem.opf.units
    linear = risk.linear
    beta = units.participation * (1 + linear.sharing[linear.reference_of[units.bus]])
    is_shared = np.isin(np.arange(len(grid.reference)), grid.island[units.bus][beta > 0])
    w = linear.sharing.copy()
    w[grid.reference] = -1.0 * is_shared
    return w, beta


def _variable_bounds(opf: Opf, n_row: int, w: Floats) -> Bounds:
    """Of [g, shortfall, w, β]. The references keep their entries of `w`, which fixes β's scale."""
    reference = opf.grid.reference
    endless = np.full(n_row, np.inf)
    of_gain = Bounds(-endless, endless)
    of_shortfall = Bounds(np.zeros(n_row), endless)
    of_w = Bounds(np.full(len(w), -np.inf), np.full(len(w), np.inf))
    of_w.lower[reference] = of_w.upper[reference] = w[reference]
    of_beta = Bounds(np.zeros(len(opf.units)), np.where(opf.units.can_balance, np.inf, 0.0))
    return of_gain.then(of_shortfall).then(of_w).then(of_beta)


def _gains(risk: Risk, rows: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Each row's g, as matrices over w and over β."""
    opf = risk.problem.opf
    quantity = risk.limits.quantity[rows]
    is_p = opf.layout.is_p(quantity)
    entries = (np.flatnonzero(is_p), quantity[is_p] - opf.layout.p.start)
    of_beta = sparse.csr_array((np.ones(is_p.sum()), entries), (len(rows), len(opf.units)))
    return sparse.diags_array(~is_p * 1.0) @ risk.linear.outputs[quantity], of_beta


def _hyperbolas(risk: Risk, rows: Ints, gain: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Each margin as `weight * hypot(g - centre, floor) + drift * g`, up to a constant."""
    opf = risk.problem.opf
    quantity = risk.limits.quantity[rows]
    mean, variance, covariance = _balancing_moments(risk)
    island = opf.grid.island[opf.buses_of_quantities[quantity]]
    mean = mean[island]
    variance = np.maximum(variance[island], 1e-30)
    lean = (risk.linear.outputs[quantity] @ covariance)[np.arange(len(rows)), island] / variance
    floor = np.sqrt(np.maximum(risk.std[rows] ** 2 / variance - lean**2, _ROUNDED**2))
    weight = risk.problem.distribution.score(risk.epsilon[rows]) * np.sqrt(variance)
    drift = risk.limits.side[rows] * mean
    is_p = opf.layout.is_p(quantity)
    # A unit's own deviation is β b with β >= 0, so its margin is a straight line.
    return weight * ~is_p, gain - lean, floor, drift + weight * is_p


def _balancing_moments(risk: Risk) -> tuple[Floats, Floats, Floats]:
    """Per island: the mean and variance of b, and its covariance with x."""
    grid = risk.problem.opf.grid
    linear = risk.linear
    errors = risk.errors
    unit = np.zeros((2 * grid.n_bus, len(grid.reference)))
    unit[grid.reference, np.arange(len(grid.reference))] = 1.0
    injection = sparse.diags_array(linear.demand_factor) @ errors.injection
    weights = injection.T @ linear.factors.solve(unit, trans="T")
    tied = errors.covariance_times(weights)
    return errors.mean @ weights, (weights * tied).sum(axis=0), linear.solve(injection @ tied)
