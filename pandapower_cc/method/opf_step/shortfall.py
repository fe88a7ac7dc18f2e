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

_STEEPEST = 1e8
"""The highest penalty per p.u., in top prices. Rounding would drown the cost in a higher one."""

_MILDER = 1000.0
"""The penalties then still outweigh all but the dearest margins."""

_MILDER_NOW = "the search for the least shortfall failed (%s): a very dear margin may be given up"

_SMALLEST_SHARE = 0.01
"""A margin counts as at least this part of the largest of its kind, to keep penalties in scale."""

_NEAR = 1.5
"""A row gets a slack once its headroom is less than this many of its margins."""


class Shortfall:
    """Minimises the sum of the fractions of margin given up, and then the cost.

    Only limits near the last point get a slack, and each slack ends at the user's own limit.
    The penalties stay those of the first call, so that they do not feed the iteration.
    """

    def __init__(self, risk: Risk, solver: IpoptSolver, guess: Point | None = None) -> None:
        self._opf: Opf = risk.problem.opf
        self._solver = solver
        self._penalty = penalties(risk)
        self._soft: Mask = np.zeros(len(risk.limits), bool)
        self._last = guess if guess and guess.prices else None
        if is_penalised(risk.point):
            self._last = risk.point

    def solve(self, margins: Floats, risk: Risk) -> Solution:
        """With milder penalties from here on, if IPOPT cannot cope with these."""
        try:
            return self._solve(margins, risk)
        except SolveFailed as failure:
            failure.raise_if_final()
            logger.warning(_MILDER_NOW, failure.status)
            self._penalty = self._penalty / _MILDER
            return self._solve(margins, risk)

    def _solve(self, margins: Floats, risk: Risk) -> Solution:
        """Solves again while a row without a slack has a price above its penalty."""
        opf = self._opf
        limits = self._opf.limits
        self._soft |= (margins > 0) & (risk.headroom < _NEAR * margins + 10 * ACCURACY)
        iterations = 0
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
            if not dear.any():
                return Solution(solution.point, iterations)
            self._soft |= dear


def penalties(risk: Risk) -> Floats:
    """What losing one p.u. of each row's margin is taken to cost, in the currency of the costs."""
    limits = risk.limits
    opf = risk.problem.opf
    largest = max_by(limits.kind, risk.margins, len(KINDS))[limits.kind]
    size = np.maximum(risk.margins, _SMALLEST_SHARE * largest + 100 * ACCURACY)
    power = np.abs(risk.point.powers).sum() + np.abs(opf.grid.demand).sum() + risk.margins.max()
    # The highest marginal cost at either end of a unit's range, as far as `power` reaches.
    own = opf.own_bounds
    at = opf.layout.powers
    ends = (np.clip(end[at], -power, power) for end in (own.lower, own.upper))
    price = max(map(opf.costs.top_price, ends))
    return price * np.minimum(_PENALTY * power / size, _STEEPEST)
