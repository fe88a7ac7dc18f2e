"""The prices of a finished run: of demand, of limits, and of uncertainty."""

import copy
import logging
from dataclasses import replace

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.error_prices import through_expectation, through_margins
from pandapower_cc.margins.gradients import MarginGradients
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Prices
from pandapower_cc.model.reactive_split import shared_margins
from pandapower_cc.solvers.interface import SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.penalised import OptimalPrices, Optimum, PenalisedPrices

logger = logging.getLogger(__name__)

_MOST_ROWS = 10
"""Near the edge a few margins are far dearer than all others."""

_MOVING = 0.01
"""Margins that change by less than this part of themselves change the prices by about as little."""

_BINDING = 0.01
"""A row binds if its headroom is within this many standard deviations of its margin."""


def priced(outcome: Outcome, solver: IpoptSolver) -> Outcome:
    """The outcome with prices that hold no penalty, also from a backend that reports none."""
    risk = copy.copy(outcome.risk)  # `replace` would compute the variances again
    prices = risk.point.prices or _solved_again(outcome, solver)
    if isinstance(prices, OptimalPrices):
        prices = _of_whole_run(outcome, prices)
    vars(risk)["point"] = replace(risk.point, prices=prices)
    return replace(outcome, risk=risk)


def row_prices(risk: Risk) -> Floats:
    """What easing each row by one p.u. would save. Of several on one bound, the tightest has it."""
    limits = risk.limits
    if risk.point.prices is None:
        return np.full(len(limits), np.nan)
    bound = 2 * limits.quantity + (limits.side > 0)
    order = np.argsort(risk.headroom - risk.margins, kind="stable")
    tightest = np.isin(np.arange(len(limits)), order[np.unique(bound[order], return_index=True)[1]])
    return _by_margin(risk, risk.point.prices).clip(0.0) * tightest


def error_prices(outcome: Outcome, expected: bool) -> Floats:
    """Per MW of each error's standard deviation: of the cost with reserves, or the `expected` one."""
    states = outcome.security.states.values() if outcome.security else ()
    risks = [outcome.risk, *(risk for _, risk in states)]
    margins = sum(through_margins(risk, np.nan_to_num(row_prices(risk))) for risk in risks)
    return margins + through_expectation(outcome.risk, expected)


def _of_whole_run(outcome: Outcome, last: OptimalPrices) -> Prices:
    """The `last` solve's prices, without penalties, and with margins that follow the point."""
    problem = outcome.risk.problem
    short = isinstance(last, PenalisedPrices)
    prices = (
        last.optimum.cost_prices() if short else Prices(last.balance, last.bounds, last.coupling)
    )
    if problem.opf.controls or problem.opf.ties is not None or outcome.steps[-1].update == "direct":
        return prices
    if short and problem.joint is None and not problem.distribution.sampled:
        return _with_moving_margins(outcome, last.optimum, prices)
    if short or problem.has_caps or not _margins_move(outcome, prices):
        return prices
    return replace(prices, bounds=_with_moving_margins(outcome, last.optimum, prices).bounds)


def _margins_move(outcome: Outcome, prices: Prices) -> bool:
    """Whether the dear ones have changed much since the deterministic point."""
    worth = np.abs(_by_margin(outcome.risk, prices))
    return bool(worth @ np.abs(outcome.warm_start.drift) > _MOVING * (worth @ outcome.margins))


def _solved_again(outcome: Outcome, solver: IpoptSolver) -> Prices | None:
    """The multipliers of an in-process solve with the final margins; None if it fails."""
    opf = outcome.risk.problem.opf
    bounds = opf.bounds(uncrossed(opf, shared_margins(opf, outcome.margins)))
    try:
        return solver.solve(bounds, outcome.risk.point).point.prices
    except SolveFailed as failure:
        logger.warning("there are no nodal prices: their solve failed (%s)", failure.status)
        return None


def _with_moving_margins(outcome: Outcome, optimum: Optimum, prices: Prices) -> Prices:
    """`prices`, plus what demand and bounds cost by way of the dearest binding margins.

    More demand moves the point, the point moves the margins, and those move the point again.
    With F the margins' derivatives by each other, that series sums to (I - F)⁻¹.
    """
    risk = outcome.risk
    binding = np.abs(risk.headroom - risk.row_margins) < risk.tolerance(_BINDING)
    of_cost = _by_margin(risk, prices)
    worth = np.abs(of_cost) * risk.row_margins * binding
    rows = np.argsort(-worth)[:_MOST_ROWS]
    rows = rows[worth[rows] > 0]
    if not len(rows):
        return prices
    # What AC power flows add to a margin moves about twice as fast as its linear part.
    linear = risk.corrected(None).row_margins[rows]
    growth = np.clip(2 * risk.row_margins[rows] / np.maximum(linear, 1e-12) - 1, 0.0, 3.0)
    of_margins = list(map(optimum.prices_of, growth[:, None] * MarginGradients(risk).of(rows)))
    feedback = np.column_stack([_by_margin(risk, each)[rows] for each in of_margins])
    total = np.linalg.lstsq(np.eye(len(rows)) - feedback, of_cost[rows], rcond=None)[0]
    balance = prices.balance + total @ np.array([each.balance for each in of_margins])
    bounds = prices.bounds + total @ np.array([each.bounds for each in of_margins])
    return replace(prices, balance=balance, bounds=bounds)


def _by_margin(risk: Risk, prices: Prices) -> Floats:
    """The derivative by each row's margin. A flow's price is stated at its untightened bound."""
    limits = risk.limits
    slope = limits.side.astype(float)
    flow = limits.is_flow
    slope[flow] = risk.quantities[limits.quantity[flow]] / np.maximum(limits.bound[flow], 1e-30)
    return slope * prices.bounds[limits.quantity]
