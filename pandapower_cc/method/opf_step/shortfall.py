"""When the tightened OPF is infeasible: give up as little margin as possible."""

import logging

import numpy as np

from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, Mask, max_by
from pandapower_cc.model.limits import ACCURACY, KINDS
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.elastic import Slacks
from pandapower_cc.solvers.interface import Solution, SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.penalised import is_penalised

logger = logging.getLogger(__name__)

_PENALTY = 200.0
"""Losing one whole margin costs as much as this many times all power, at the top price.

Even the dearest dispatch then pays for only 0.5 % of a margin, which still counts as met.
"""

_FIRST_PENALTY = 30.0
"""At first a whole margin costs only so many deviations of all errors, which IPOPT solves faster."""

_GIVEN_UP = 1e-3
"""The part of a margin from which it counts as given up, and gets the full penalty."""

_STEEPEST = 1e8
"""The highest penalty per p.u., in top prices. Rounding would drown the cost in a higher one."""

_MILDER = 1000.0
"""The penalties then still outweigh all but the dearest margins."""

_MILDER_NOW = "the search for the least shortfall failed (%s): a very dear margin may be given up"

_RESERVE_YIELDS = 1000.0
"""A reserve of Q guarantees nothing by itself, so it weighs this many times less than a margin."""

_SMALLEST_SHARE = 0.01
"""A margin counts as at least this part of the largest of its kind, to keep penalties in scale."""

_NEAR = 1.5
"""A row gets a slack once its headroom is less than this many of its margins."""


class Shortfall:
    """Minimises the sum of the fractions of margin given up, and then the cost.

    Only limits near the last point get a slack, and each slack ends at the user's own limit.
    The penalties stay those of the first call, so that they do not feed the iteration. A row
    gets its full one only once it gives up margin, since a penalty that is not paid changes nothing.
    """

    def __init__(self, risk: Risk, solver: IpoptSolver, guess: Point | None = None) -> None:
        self._opf: Opf = risk.problem.opf
        self._solver = solver
        self._full = penalties(risk)
        self._penalty = np.minimum(_first_penalties(risk), self._full)
        self._soft: Mask = np.zeros(len(risk.limits), bool)
        self._last = guess if guess and guess.prices else None
        if is_penalised(risk.point):
            self._last = risk.point
        if self._last and is_penalised(self._last):
            self._raise_penalty(self._last.price_of(risk.limits) > self._penalty)

    def solve(self, margins: Floats, risk: Risk) -> Solution:
        """With milder penalties from here on, if IPOPT cannot cope with these."""
        try:
            return self._solve(margins, risk)
        except SolveFailed as failure:
            failure.raise_if_final()
            logger.warning(_MILDER_NOW, failure.status)
            self._full = self._full / _MILDER
            self._penalty = np.minimum(self._penalty, self._full)
            return self._solve(margins, risk)

    def _solve(self, margins: Floats, risk: Risk) -> Solution:
        """Solves again while a row needs a slack, or sells margin below its full penalty."""
        opf = self._opf
        limits = self._opf.limits
        self._soft |= (margins > 0) & (risk.headroom < _NEAR * margins + 10 * ACCURACY)
        iterations = 0
        raised = False
        while True:
            solution = self._solver.solve_elastic(
                opf.bounds(margins),
                opf.own_bounds,
                Slacks.of(limits, self._soft, self._penalty),
                self._last or risk.point,
                origin="elastic" if self._last else "opf",
            )
            self._last = solution.point
            iterations = iterations + (solution.iterations or 0)
            dear = (margins > 0) & ~self._soft & (solution.point.price_of(limits) > self._penalty)
            headroom = limits.headroom(opf.quantities(solution.point))
            given_up = headroom < (1 - _GIVEN_UP) * margins - risk.noise
            sold = given_up & (self._penalty < self._full)
            if not (dear | sold).any():
                return Solution(solution.point, iterations)
            self._soft |= dear
            # If raised margins have only passed the loss on, all compete at their full penalty.
            self._raise_penalty(sold | (raised and sold.any()))
            raised |= bool(sold.any())

    def _raise_penalty(self, rows: Mask) -> None:
        self._penalty = np.where(rows, self._full, self._penalty)


def penalties(risk: Risk) -> Floats:
    """What losing one p.u. of each row's margin is taken to cost."""
    opf = risk.problem.opf
    power = np.abs(risk.point.powers).sum() + np.abs(opf.grid.demand).sum() + risk.margins.max()
    # The highest marginal cost at either end of a unit's range, as far as `power` reaches.
    own = opf.own_bounds
    at = opf.layout.powers
    ends = (np.clip(end[at], -power, power) for end in (own.lower, own.upper))
    price = max(map(opf.costs.top_price, ends))
    return price * np.minimum(_PENALTY * power / _margin_sizes(risk), _STEEPEST)


def _first_penalties(risk: Risk) -> Floats:
    price = risk.problem.opf.costs.top_price(risk.point.powers)
    return _FIRST_PENALTY * price * np.linalg.norm(risk.problem.errors.size) / _margin_sizes(risk)


def _margin_sizes(risk: Risk) -> Floats:
    """What counts as each row's whole margin, in p.u."""
    kind = risk.limits.kind
    largest = max_by(kind, risk.margins, len(KINDS))[kind]
    sizes = np.maximum(risk.margins, _SMALLEST_SHARE * largest + 100 * ACCURACY)
    return np.where(risk.limits.random | (risk.margins == 0), sizes, _RESERVE_YIELDS * sizes)
