"""One outage at one dispatch: its power flow, and what the OPF has to know of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.outage import Aftermath, with_set_points
from pandapower_cc.model.problem import Opf, Point, Problem
from pandapower_cc.sensitivity.controlled_flows import ControlledFlows
from pandapower_cc.sensitivity.jacobian import Linearisation, SingularJacobian
from pandapower_cc.sensitivity.power_flow import PowerFlows
from pandapower_cc.sensitivity.saturation import Saturation

LEAST_MOVE = 1e-4
"""In p.u. A smaller redispatch is the solver's distance from none."""

_MOST_RESATURATED = 3
"""Times that an outage's saturated units are changed, which could else cycle."""

_OFF_SET_POINT = 1e-7
"""In p.u. of voltage: a unit that is further from its set point has saturated."""


@dataclass(eq=False)
class OutageState:
    """An outage inside the OPF. Arrays have an entry per unit, in p.u."""

    step: int
    outage: int
    aftermath: Aftermath
    problem: Problem
    """The aftermath's, with its saturated units, eased limits and correction."""
    point: Point
    moves: Floats
    """The redispatch."""
    lenient: Mask
    """The rows of its limits that no dispatch can keep."""
    has_power_flow: bool
    """At the dispatch at which it was made."""
    applied: Floats | float = 0.0
    """The margins that its point was solved with."""
    tested: int = 0
    """1 once it has been solved alone, and 2 once with its margins."""
    resaturated: int = 0

    @property
    def is_redispatched(self) -> bool:
        return bool((np.abs(self.moves) > LEAST_MOVE).any())

    def ease(self, rows: Mask, by: Floats) -> None:
        """Moves the bounds of `rows` outwards, and drops their margins."""
        limits = self.aftermath.problem.opf.limits
        bound = np.where(rows, limits.bound + limits.side * by.clip(0.0), limits.bound)
        self._change(limits=replace(limits, bound=bound, random=limits.random & ~rows))

    def restore_limits(self) -> None:
        self._change(limits=self.aftermath.problem.opf.limits)

    def saturated_rows(self) -> Mask:
        opf = self.problem.opf
        return np.isin(opf.limits.quantity, opf.layout.q.start + np.flatnonzero(saturated(opf)))

    def saturate(self, broken: Mask) -> bool:
        """Whether some `broken` rows are Q limits at which units stop. Those then do."""
        opf = self.problem.opf
        unit = opf.limits.quantity - opf.layout.q.start
        rows = np.flatnonzero(broken & np.isin(unit, np.flatnonzero(opf.units.saturates)))
        if not len(rows):
            return False
        at_bus = np.zeros(opf.grid.n_bus, np.int64)
        at_bus[opf.units.bus[unit[rows]]] = opf.limits.side[rows]
        sides = at_bus[opf.units.bus] * opf.units.saturates
        before = 0 if opf.at_q_limit is None else opf.at_q_limit
        self._change(at_q_limit=np.where(saturated(opf), before, sides))
        return True

    def take_saturation(self, now: "OutageState | None") -> bool:
        """Whether other units saturate in the power flow `now`. It then takes that over."""
        if now is None or not now.has_power_flow or self.resaturated >= _MOST_RESATURATED:
            return False
        if np.array_equal(saturated(now.problem.opf), saturated(self.problem.opf)):
            return False
        self.problem, self.point = now.problem, now.point
        self.resaturated += 1
        return True

    def _change(self, **parts: Any) -> None:
        self.problem = replace(self.problem, opf=replace(self.problem.opf, **parts))


def power_flow(state: Problem, start: Point, stepping: bool) -> Point | None:
    """None if there is none. Regulators hold the middle of their bands, unless `stepping`."""
    opf = state.opf
    try:
        if opf.controls:
            targets = None if stepping else opf.controls.regulators.target
            return ControlledFlows(opf, start, targets).at_forecast()
        linear = Linearisation(opf, start)
        flows = PowerFlows(linear, Saturation(linear) if opf.units.saturates.any() else None)
    except SingularJacobian:
        return None
    variables, found = flows.solve(np.zeros((2 * opf.grid.n_bus, 1)))
    return replace(opf.point(variables[:, 0]), caps=start.caps) if found[0] else None


def settled_after(
    aftermath: Aftermath, intact: Opf, dispatch: Point, moves: Floats, stepping: bool = False
) -> tuple[Problem, Point | None]:
    """The problem after the outage, with the units that then saturate, and its power flow."""
    problem = with_set_points(aftermath.problem, intact, dispatch.vm)
    point = power_flow(problem, aftermath.start(dispatch, moves), stepping)
    opf = problem.opf
    if point is None or not opf.units.saturates.any():
        return problem, point
    off = np.abs(point.vm[opf.units.bus] - opf.units.vm_set_point) > _OFF_SET_POINT
    below = point.q - opf.own_bounds.lower[opf.layout.q]
    above = opf.own_bounds.upper[opf.layout.q] - point.q
    sides = np.where(above < below, 1, -1) * (off & opf.units.saturates)
    return replace(problem, opf=replace(opf, at_q_limit=sides)), point


def saturated(opf: Opf) -> Mask:
    return np.zeros(len(opf.units), bool) if opf.at_q_limit is None else opf.at_q_limit != 0
