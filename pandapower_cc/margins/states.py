"""The risk of several coupled states: each state's own, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pandapower_cc.margins.expectation import Expectation
from pandapower_cc.margins.risk import MET_WITHIN, Risk
from pandapower_cc.model.arrays import Floats, Mask, taken
from pandapower_cc.model.correction import Correction
from pandapower_cc.model.limits import Limits
from pandapower_cc.model.outage import with_set_points
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.model.stack import Stack

_ROUNDING = 10.0
"""In units of `noise`. An energy gathers the rounding of all steps before it."""

Moments = Callable[[Sequence[Risk]], tuple[Floats, Floats]]
"""From the states' risks to the first rows of the coupling's limits, in p.u.: what each margin
needs beyond z standard deviations, and that deviation."""


@dataclass(frozen=True, eq=False, kw_only=True)
class States(Problem):
    """A problem whose OPF is a stack. Its other fields are those of the first state."""

    states: tuple[Problem, ...]
    stack: Stack
    bases: tuple[int, ...]
    """For each state, the one whose caps and voltage set points it has. A time step is its own."""
    moments: Moments | None = field(default=None)

    @classmethod
    def of(cls, states: list[Problem], stack: Stack, **more: Any) -> "States":
        first = states[0]
        capped = next((each for each in states if each.has_caps), first)
        shared = (stack.opf, first.errors, first.distribution)
        return cls(*shared, farms=capped.farms, states=tuple(states), stack=stack, **more)

    @property
    def feedback(self) -> float:
        return self.states[0].feedback

    def with_q_reserve(self) -> "States":
        states = tuple(each.with_q_reserve() for each in self.states)
        return replace(self, states=states, q_reserve=True)


def risk_of(problem: Problem, point: Point, applied: Floats | float = 0.0) -> Risk:
    if isinstance(problem, States):
        return StatesRisk(problem, point, applied)
    return Risk(problem.at(point.p), point, applied)


def state_costs(risk: Risk) -> Floats:
    """Per hour, at the forecast."""
    parts = risk.parts if isinstance(risk, StatesRisk) else [risk]
    return np.array([part.problem.opf.costs.total(part.point.powers) for part in parts])


def expected_cost(risk: Risk) -> float:
    if not isinstance(risk, StatesRisk):
        return Expectation(risk).cost
    pairs = zip(risk.problem.stack.weights, risk.parts, strict=True)
    return sum(weight * Expectation(part).cost for weight, part in pairs if weight)


def _side_by_side(name: str, of_coupling: Callable[["StatesRisk"], Any]) -> Any:
    """A cached property that joins the states' arrays of this name, and the coupling's."""

    def joined(risk: "StatesRisk") -> Floats:
        own = np.broadcast_to(of_coupling(risk), len(risk.coupling))
        return np.concatenate([*(getattr(part.lightened(), name) for part in risk.parts), own])

    return cached_property(joined)


class StatesRisk(Risk):
    """It has what Algorithm 1 and its OPF step read. Anything else is for its `parts` to say."""

    problem: States

    @cached_property
    def parts(self) -> list[Risk]:
        problem = self.problem
        stack = problem.stack
        points = [stack.split(self.point, state) for state in range(len(problem.states))]
        states = list(problem.states)
        for state, base in enumerate(problem.bases):
            states[state] = states[state].at(points[base].p)
            if state != base:
                points[state] = replace(points[state], caps=points[base].caps)
                states[state] = with_set_points(states[state], states[base].opf, points[base].vm)
        applied = np.broadcast_to(self.applied, len(self.limits))
        margins = [applied[rows] for rows in stack.rows[:-1]]
        return list(map(Risk, states, points, margins))

    def corrected(self, correction: Correction | None) -> "StatesRisk":
        assert correction is None  # any other belongs to one state
        return self.with_parts([part.corrected(None).lightened() for part in self.parts])

    def with_parts(self, parts: list[Risk]) -> "StatesRisk":
        """With these corrected ones. Its problem's correction is the last one that changed."""
        changed = [new for new, old in zip(parts, self.parts, strict=True) if new is not old]
        if not changed:
            return self
        states = tuple(part.problem for part in parts)
        problem = replace(self.problem, states=states, correction=changed[-1].problem.correction)
        other = StatesRisk(problem, self.point, self.applied)
        vars(other)["parts"] = parts
        return other

    @cached_property
    def coupling(self) -> "CouplingRisk":
        return CouplingRisk(self)

    @property
    def diverged(self) -> float:
        return max(part.diverged for part in self.parts)

    margins = _side_by_side("margins", lambda risk: risk.coupling.margins)
    row_margins = _side_by_side("row_margins", lambda risk: risk.coupling.margins)
    wanted_headroom = _side_by_side("wanted_headroom", lambda risk: risk.coupling.margins)
    epsilon = _side_by_side("epsilon", lambda risk: risk.coupling.limits.epsilon)
    probability = _side_by_side("probability", lambda risk: risk.coupling.probability)
    met = _side_by_side("met", lambda risk: risk.coupling.met)
    beyond_help = _side_by_side("beyond_help", lambda _: False)
    std = _side_by_side("std", lambda risk: risk.coupling.std)
    plain_size = _side_by_side("plain_size", lambda risk: risk.coupling.std)
    offset = _side_by_side("offset", lambda risk: np.abs(risk.coupling.bias))
    _scale = _side_by_side("_scale", lambda risk: risk.coupling.std)


class CouplingRisk:
    """Of the limits on the coupling's variables, from their first two moments."""

    def __init__(self, risk: StatesRisk) -> None:
        problem = risk.problem
        rows = problem.stack.rows[-1]
        limits: Limits = taken(risk.limits, np.r_[rows])
        self.limits: Limits = limits
        self.bias: Floats = np.zeros(len(limits))
        self.std: Floats = np.zeros(len(limits))
        if problem.moments and limits.random.any():
            offset, std = problem.moments(risk.parts)
            self.bias[: len(offset)] = offset
            self.std[: len(std)] = std
        needed = self.bias + problem.distribution.score(limits.epsilon) * self.std
        self.margins: Floats = np.where(limits.epsilon < 0.5, needed, 0.0).clip(0.0)
        self.headroom: Floats = limits.headroom(risk.point.variables)
        headroom = self.headroom + _ROUNDING * risk.noise[rows]
        self.met: Mask = headroom >= self.margins - MET_WITHIN * self.std
        score = (headroom - self.bias) / np.maximum(self.std, 1e-12)
        self.probability: Floats = problem.distribution.tail(score)

    def __len__(self) -> int:
        return len(self.limits)
