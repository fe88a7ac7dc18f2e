"""Outages that no dispatch can secure: which they are, and by how much their limits give way.

Their limits are eased to what a sensible price buys. The OPF of all states is then feasible.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.states import StatesRisk
from pandapower_cc.method.intact import Intact
from pandapower_cc.method.opf_step.conflict import excess_weights
from pandapower_cc.method.outages.state import OutageState
from pandapower_cc.method.outages.ties import Secured
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.costs import Costs
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.problem import Opf, Point, Prices
from pandapower_cc.solvers.attempts import Origin
from pandapower_cc.solvers.elastic import Slacks
from pandapower_cc.solvers.interface import SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver

_STRICT = 300.0
"""In top prices: what one p.u. beyond a limit costs. A limit that is given up costs one."""

_LAX = 10.0
"""That price for the other limits of an outage that is insecure anyway."""

_ALIKE = 0.3
"""Outages that break at least this part of what the worst does make way with it."""

_DEARER = 30.0
"""That price rises by this factor, twice at most, while it keeps outages from being secured."""

_INTACT = 10.0
"""The intact grid's margins weigh so many times more."""

_PER_VOLT = 10.0
"""The p.u. of power that one p.u. of voltage counts as."""

_BROKEN = 1e-5
"""In p.u. The elastic solves are about ten times as accurate."""

_NEAR_FLOW, _NEAR_VOLTAGE = 0.4, 0.04
"""A limit is in the program within this part of its rating, or so many p.u. of voltage."""

_MOST_ITERATIONS = 75
"""Of the search for a closest point. Where there is no power flow at all, it would only wander."""

_PLAY = 0.01
"""An eased limit lies this part of its excess further out, which leaves the next OPF an interior."""


class Easing:
    """Works on `states`, whose `lenient` rows, limits and points it changes."""

    def __init__(self, options: SolverOptions) -> None:
        self._options = options
        self._price = _STRICT

    def solve(self, intact: Intact, states: list[OutageState], by_margins: bool) -> Intact:
        """The dispatch that secures what can be secured. Raises `SolveFailed`.

        An outage is given up if it breaks a limit at the forecast or, `by_margins`, lacks a margin.
        """
        for state in states:
            state.restore_limits()
        while True:
            secured = Secured(intact, states, [state.step for state in states])
            risk = StatesRisk(secured.problem, secured.point)
            margins = uncrossed(risk.problem.opf, risk.margins)
            point = self._elastic(secured, margins, self._penalties(secured))
            intact = secured.take(point)
            if not self._give_up(secured, point, margins * by_margins):
                self._ease(secured, point, margins)
                return intact

    def alone(self, intact: Intact, state: OutageState, margins: Floats | float = 0.0) -> Mask:
        """The rows that break even if the outage is the only one, at any cost. Raises `SolveFailed`.

        `margins` are those of its step and its own. The state keeps the point that was found if it had none.
        """
        secured = Secured(intact.only(state.step), [state], [0])
        rows = secured.problem.stack.rows
        own = np.zeros(len(secured.problem.opf.limits))
        own[: rows[1].stop] = margins
        point = self._closest(secured, own)
        if not state.has_power_flow:
            state.point = replace(secured.problem.stack.split(point, 1), prices=None)
        return _excess(secured.problem.opf, point, own)[rows[1]] > _BROKEN

    def _give_up(self, secured: Secured, point: Point, margins: Floats) -> bool:
        """Makes more rows lenient if strict ones break at `point`. Returns whether it did."""
        broken = self._broken(secured, point, margins)
        intact = secured.intact_at(point)
        thorough = 1 + bool(margins.any())
        changed = False
        for state, rows in zip(secured.states, secured.rows, strict=True):
            if broken[rows].any() and state.saturate(broken[rows] > 0):
                changed = True
            elif broken[rows].any() and state.tested < thorough:
                state.tested = thorough
                both = np.r_[margins[secured.problem.stack.rows[state.step]], margins[rows]]
                state.lenient |= self.alone(intact, state, both)
                changed |= bool(state.lenient.any())
        if changed or not broken.any():
            return changed
        # Each can be secured alone. Unless all can at a higher price, the worst makes way.
        at_any_price = self._broken(secured, self._closest(secured, margins, point), margins)
        if not at_any_price.any() and self._price < _STRICT * _DEARER**2:
            self._price *= _DEARER
            return True
        broken = at_any_price if at_any_price.any() else broken
        worst = max(broken[own].sum() for own in secured.rows)
        for state, own in zip(secured.states, secured.rows, strict=True):
            if broken[own].sum() >= _ALIKE * worst:
                state.lenient |= broken[own] > 0
        return True

    def _broken(self, secured: Secured, point: Point, margins: Floats) -> Floats:
        """The excess of the outages' strict rows, each against its size; 0 for all others."""
        opf = secured.problem.opf
        excess = _excess(opf, point, margins)
        return excess * excess_weights(opf) * ((excess > _BROKEN) & _strict(secured))

    def _closest(self, secured: Secured, margins: Floats, start: Point | None = None) -> Point:
        """With no costs, the point that breaks the strict rows least."""
        opf = secured.problem.opf
        free = replace(opf, costs=Costs.none(len(opf.units)))
        weights = excess_weights(opf) * np.where(_lax(secured), 1e-3, 1.0)
        weights[~_of_outages(secured)] *= _INTACT
        start = replace(start or secured.point, prices=Prices.none(opf.layout))
        solver = IpoptSolver(free, replace(self._options, most_iterations=_MOST_ITERATIONS))
        return _solved(secured, solver, margins, weights, start, "guess")

    def _elastic(self, secured: Secured, margins: Floats, penalties: Floats) -> Point:
        solver = IpoptSolver(secured.problem.opf, self._options)
        return _solved(secured, solver, margins, penalties, secured.point, "opf")

    def _penalties(self, secured: Secured) -> Floats:
        opf = secured.problem.opf
        factor = np.select([_lenient(secured), _lax(secured)], [1.0, _LAX], self._price)
        factor[~_of_outages(secured)] *= _INTACT
        factor[opf.limits.kind == KINDS.index("vm")] *= _PER_VOLT
        return factor * opf.costs.top_price(secured.point.powers)

    def _ease(self, secured: Secured, point: Point, margins: Floats) -> None:
        opf = secured.problem.opf
        excess = _excess(opf, point, margins)
        moved = excess - margins + _PLAY * excess + _BROKEN
        eased = _lax(secured) & (excess > _BROKEN)
        for state, rows in zip(secured.states, secured.rows, strict=True):
            state.ease(eased[rows], moved[rows])


def _solved(
    secured: Secured,
    solver: IpoptSolver,
    margins: Floats,
    penalties: Floats,
    start: Point,
    origin: Origin,
) -> Point:
    """The outages' limits are all soft. Far ones are left out until a solve breaks them."""
    opf = secured.problem.opf
    yielding = _yielding(secured)
    hard = opf.bounds(np.where(yielding, -np.inf, 0.0))
    soft = np.zeros(len(margins), bool)
    # Units swing far for an outage, and then load branches that were all but idle.
    solver.watch(opf.limits.quantity[~_of_outages(secured)])
    while True:
        soft |= (yielding | (margins > 0)) & _near(opf, start, margins)
        wanted = opf.bounds(np.where(yielding & ~soft, -np.inf, margins))
        slacks = Slacks.of(opf.limits, soft, penalties)
        start = solver.solve_elastic(wanted, hard, slacks, start, origin=origin).point
        origin = "elastic"
        if not (yielding & ~soft & (_excess(opf, start, margins) > 0)).any():
            return start


def _near(opf: Opf, point: Point, margins: Floats) -> Mask:
    limits = opf.limits
    reach = np.where(limits.is_flow, _NEAR_FLOW * np.abs(limits.bound), np.inf)
    reach[limits.kind == KINDS.index("vm")] = _NEAR_VOLTAGE
    return _excess(opf, point, margins) > -reach


def _excess(opf: Opf, point: Point, margins: Floats | float) -> Floats:
    return margins - opf.limits.headroom(opf.quantities(point))


def _of_outages(secured: Secured) -> Mask:
    return _by_row(secured, lambda state: np.ones_like(state.lenient))


def _lenient(secured: Secured) -> Mask:
    return _by_row(secured, lambda state: state.lenient)


def _yielding(secured: Secured) -> Mask:
    """The outages' rows, but for those that pin a variable."""
    is_angle = secured.problem.opf.limits.kind == KINDS.index("va")
    return _by_row(secured, lambda state: ~state.saturated_rows()) & ~is_angle


def _lax(secured: Secured) -> Mask:
    """Those of the outages that are given up."""
    given_up = _by_row(secured, lambda state: np.full_like(state.lenient, state.lenient.any()))
    return _yielding(secured) & given_up


def _strict(secured: Secured) -> Mask:
    return _yielding(secured) & ~_lax(secured)


def _by_row(secured: Secured, of_state: Callable[[OutageState], Mask]) -> Mask:
    rows = np.zeros(len(secured.problem.opf.limits), bool)
    for state, own in zip(secured.states, secured.rows, strict=True):
        rows[own] = of_state(state)
    return rows
