"""The states that carry the cost: one dispatch, or the steps of a schedule."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.states import CouplingRisk, States, StatesRisk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.timeline import Timeline
from pandapower_cc.model.coupling import Coupling
from pandapower_cc.model.problem import Point, Prices, Problem
from pandapower_cc.model.stack import Stack


@dataclass(frozen=True, eq=False)
class Intact:
    """Lists have an entry per step."""

    problems: list[Problem]
    points: list[Point]
    timeline: Timeline | None = None

    @classmethod
    def of(cls, risks: Sequence[Risk], timeline: Timeline | None) -> "Intact":
        return cls([risk.problem for risk in risks], [risk.point for risk in risks], timeline)

    @classmethod
    def unsolved(cls, problems: list[Problem], timeline: Timeline) -> "Intact":
        """With every storage idle."""
        points = [each.opf.point(np.zeros(each.opf.layout.n_variable)) for each in problems]
        return cls(problems, points, timeline)

    def __len__(self) -> int:
        return len(self.problems)

    def only(self, step: int) -> "Intact":
        return Intact([self.problems[step]], [self.points[step]])

    def coupling(self, outages: Sequence[Problem] = ()) -> Coupling:
        """With the ties between the steps. Those of the `outages` are for the caller to add."""
        coupling = Coupling([each.opf.layout for each in (*self.problems, *outages)])
        if self.timeline:
            self.timeline.couple(coupling, self.problems, self.points)
        self._tie_plants(coupling)
        return coupling

    def _tie_plants(self, coupling: Coupling) -> None:
        """Each has one size at all steps."""
        sizes = [
            (coupling.of(step, each.opf.layout.p.start + each.plants.unit), 1 / each.plants.output)
            for step, each in enumerate(self.problems)
            if each.plants
        ]
        for now, (before, factor) in zip(sizes[1:], sizes, strict=False):
            coupling.add_ties(now, (before, -factor))

    def stacked(
        self, coupling: Coupling, outages: Sequence[Problem] = (), steps: Sequence[int] = ()
    ) -> States:
        """`steps` says at which step each of the `outages` happens."""
        problems = [*self.problems, *outages]
        weights = [self.timeline.hours if self.timeline else 1.0] * len(self) + [0.0] * len(outages)
        stack = Stack([each.opf for each in problems], weights, coupling)
        moments = self.timeline.moments if self.timeline else None
        return States.of(problems, stack, bases=(*range(len(self)), *steps), moments=moments)


def coupling_risk(risks: Sequence[Risk], points: list[Point], timeline: Timeline) -> CouplingRisk:
    """Of the timeline's rows at these `points` of the steps, which errors move as in `risks`."""
    intact = Intact([risk.problem for risk in risks], points, timeline)
    problem = intact.stacked(intact.coupling())
    return StatesRisk(problem, problem.stack.join(points)).with_parts(list(risks)).coupling


def by_step(outcome: Outcome) -> list[Outcome]:
    """The outcome of a stack, as that of each step."""
    risk = outcome.risk
    assert isinstance(risk, StatesRisk)
    outcomes = []
    for step in sorted(set(risk.problem.bases)):
        solves = [replace(each, cost=each.costs[step]) for each in outcome.steps]
        margins = outcome.margins[risk.problem.stack.rows[step]]
        part = _with_prices(risk.parts[step], _nodal_prices(risk, step))
        own = risk.point.price_of(risk.limits)[risk.problem.stack.rows[-1]]
        outcomes.append(replace(outcome, risk=part, margins=margins, steps=solves, tie_prices=own))
    return outcomes


def priced_part(risk: StatesRisk, state: int) -> Risk:
    """With its own prices, per hour."""
    return _with_prices(risk.parts[state], _prices(risk, state))


def _with_prices(part: Risk, prices: Prices | None) -> Risk:
    part = copy.copy(part)  # `replace` would compute the variances again
    vars(part)["point"] = replace(part.point, prices=prices)
    return part


def _prices(risk: StatesRisk, state: int) -> Prices | None:
    stack = risk.problem.stack
    hours = stack.weights[risk.problem.bases[state]]
    own = stack.split(risk.point, state).prices
    return own and Prices(own.balance / hours, own.bounds / hours, own.coupling)


def _nodal_prices(risk: StatesRisk, step: int) -> Prices | None:
    """More demand at a bus is more demand after every outage that leaves it supplied."""
    total = _prices(risk, step)
    for state, base in enumerate(risk.problem.bases):
        dead = risk.problem.states[state].opf.dead
        if base == step and total and dead is not None and (own := _prices(risk, state)):
            total = replace(total, balance=total.balance + own.balance * ~np.tile(dead, 2))
    return total
