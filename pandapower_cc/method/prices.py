"""The nodal prices of a finished run."""

import copy
import logging
from dataclasses import replace

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.gradients import MarginGradients
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Prices
from pandapower_cc.model.reactive_split import shared_margins
from pandapower_cc.solvers.interface import SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.penalised import Optimum, PenalisedPrices

logger = logging.getLogger(__name__)

_MOST_ROWS = 10
"""Near the edge a few margins are far dearer than all others."""

_BINDING = 0.01
"""A row binds if its headroom is within this many standard deviations of its margin."""


def priced(outcome: Outcome, solver: IpoptSolver) -> Outcome:
    """The outcome with prices that hold no penalty, also from a backend that reports none."""
    risk = copy.copy(outcome.risk)  # `replace` would compute the variances again
    prices = risk.point.prices or _solved_again(outcome, solver)
    if isinstance(prices, PenalisedPrices):
        optimum = prices.optimum
        prices = optimum.cost_prices()
        smooth = risk.problem.joint is None and not risk.problem.distribution.sampled
        smooth &= risk.problem.opf.controls is None
        if smooth and outcome.steps[-1].update != "direct":
            prices = _with_moving_margins(outcome, optimum, prices)
    vars(risk)["point"] = replace(risk.point, prices=prices)
    return replace(outcome, risk=risk)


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
    """`prices`, plus what demand costs by way of the dearest binding margins.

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
    of_margins = [optimum.prices_of(gradient) for gradient in MarginGradients(risk).of(rows)]
    feedback = np.column_stack([_by_margin(risk, each)[rows] for each in of_margins])
    total = np.linalg.lstsq(np.eye(len(rows)) - feedback, of_cost[rows], rcond=None)[0]
    more = total @ np.array([each.balance for each in of_margins])
    return replace(prices, balance=prices.balance + more)


def _by_margin(risk: Risk, prices: Prices) -> Floats:
    """The derivative by each row's margin. A flow's price is stated at its untightened bound."""
    limits = risk.limits
    slope = limits.side.astype(float)
    flow = limits.is_flow
    slope[flow] = risk.quantities[limits.quantity[flow]] / limits.bound[flow]
    return slope * prices.bounds[limits.quantity]
