"""The cheapest dispatch that is secure after each outage: screen, add the worst as states, solve."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pandapower_cc.margins.ac.check import NonlinearCheck
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.states import StatesRisk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.intact import Intact, by_step, priced_part
from pandapower_cc.method.outages.easing import Easing
from pandapower_cc.method.outages.findings import Finding, Security
from pandapower_cc.method.outages.ranking import ranked
from pandapower_cc.method.outages.screening import Screen
from pandapower_cc.method.outages.state import OutageState
from pandapower_cc.method.outages.ties import Secured
from pandapower_cc.method.outcome import Outcome, Step
from pandapower_cc.method.search import go_on
from pandapower_cc.method.timeline import Timeline
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.outage import Contingencies
from pandapower_cc.model.settings import Settings
from pandapower_cc.sensitivity.jacobian import SingularJacobian
from pandapower_cc.solvers.interface import SolveFailed, SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver

logger = logging.getLogger(__name__)

_LEFT_OUT = "half of the %d outages in the OPF are left out of it, and may stay insecure: %s"

_AT_ONCE = 10
"""Outages that enter in a round, or half as many as there are states if that is more."""

_MOST_BUSES = 40_000
"""Of all outages in the OPF, which keeps it below 2 GB. Two for each step always fit."""

_MOST_ROUNDS = 25

_BINDING = 1e-4
"""Of the top price: an outage binds if easing one of its limits by 1 p.u. saves more."""


@dataclass(frozen=True)
class Progress:
    step: Callable[[Step], None]
    screened: Callable[[int], object]


Findings = list[dict[int, Finding]]
"""For each step, by the number of the outage."""


class SecuritySearch:
    """Goes on from the intact grid's outcomes. Lists have an entry per step. Call `run` once."""

    def __init__(
        self,
        outcomes: list[Outcome],
        cases: list[Contingencies],
        timeline: Timeline | None,
        settings: Settings,
        options: SolverOptions,
        progress: Progress,
    ) -> None:
        self._outcomes = outcomes
        self._intact = Intact.of([each.risk for each in outcomes], timeline)
        self._short = [each.risk.limits.quantity[~each.risk.met] for each in outcomes]
        self._cases = cases
        self._settings = settings
        self._options = options
        self._progress = progress
        self._check = NonlinearCheck(settings.nonlinear_samples, settings.seed)
        self._easing = Easing(options)
        self._states: dict[tuple[int, int], OutageState] = {}
        """By step and outage, in the order in which they entered."""
        self._risks: dict[tuple[int, int], Risk] = {}
        self._excluded: set[tuple[int, int]] = set()
        self._room = max(_MOST_BUSES // outcomes[0].risk.problem.opf.grid.n_bus, 2 * len(cases))

    def run(self, likely: Iterable[int] = ()) -> list[Outcome]:
        """`likely` outages enter first. Raises `NoDispatch` only if it fails with no outage at all."""
        settled = not self._enter(self._screen(0), list(likely))
        if not settled:
            self._ease(by_margins=False)
        for _ in range(_MOST_ROUNDS):
            findings = self._screened()
            if self._take_up(findings):
                settled = False
            elif not settled:
                self._settle()
                settled = True
            elif self._take_up(findings := self._confirmed(findings)):
                settled = False
            else:
                return self._results(findings)
        if not settled:
            self._settle()
        return self._results(self._confirmed(self._screened()))

    def _screen(self, step: int) -> Screen:
        point = self._intact.points[step]
        at = self._intact.problems[step].at(point.p), point, self._cases[step]
        return Screen(step, *at, self._check, self._progress.screened)

    def _states_at(self, step: int) -> dict[int, OutageState]:
        return {each.outage: each for each in self._states.values() if each.step == step}

    def _screened(self) -> Findings:
        return [self._screen(step).all(self._states_at(step)) for step in range(len(self._cases))]

    def _confirmed(self, findings: Findings) -> Findings:
        return [
            self._screen(step).confirmed(found, self._states_at(step))
            for step, found in enumerate(findings)
        ]

    def _take_up(self, findings: Findings) -> bool:
        """Whether the findings have changed the states. The dispatch then serves those."""
        changed = False
        for step, found in enumerate(findings):
            screen = self._screen(step)
            states = self._states_at(step)
            known = {*states, *(number for at, number in self._excluded if at == step)}
            outside = {number: found[number] for number in sorted(found.keys() - known)}
            worst = ranked(outside, self._cases[step], self._short[step])
            changed |= self._enter(screen, worst[: max(_AT_ONCE, len(states) // 2)])
            changed |= _resaturate(screen, [states[k] for k in states if not found[k].secure])
        if changed:
            self._ease(by_margins=False)
        return changed

    def _enter(self, screen: Screen, numbers: list[int]) -> bool:
        """Whether any of these outages has become a state."""
        if len(self._states) + len(numbers) > self._room:
            self._drop_slack_states()
        entered = False
        for number in numbers:
            state = screen.state(number) if len(self._states) < self._room else None
            if state and self._may_enter(state):
                self._states[screen.step, number] = state
                entered = True
            else:
                self._excluded.add((screen.step, number))
        return entered

    def _drop_slack_states(self) -> None:
        """Those that neither bind nor have a redispatch. They can enter again."""
        for key, state in list(self._states.items()):
            if state.point.prices and not self._binds(state) and not state.is_redispatched:
                del self._states[key]

    def _may_enter(self, state: OutageState) -> bool:
        """One that breaks a limit is first solved alone, which is cheap and shows what is hopeless.

        With no power flow, it may enter only if some dispatch secures it.
        """
        opf = state.problem.opf
        if (
            state.has_power_flow
            and (opf.limits.headroom(opf.quantities(state.point)) > -1e-5).all()
        ):
            return True
        try:
            hopeless = self._easing.alone(self._intact, state)
        except SolveFailed as failure:
            failure.raise_if_final()
            return state.has_power_flow
        if not state.saturate(hopeless):
            state.lenient |= hopeless
            state.tested = 1
        return state.has_power_flow or not state.lenient.any()

    def _ease(self, by_margins: bool) -> None:
        """If that fails, the latest states leave until it does not."""
        while self._states:
            try:
                self._intact = self._easing.solve(
                    self._intact, [*self._states.values()], by_margins
                )
                return
            except (SolveFailed, SingularJacobian) as failure:
                if isinstance(failure, SolveFailed):
                    failure.raise_if_final()
                self._excluded.add(self._states.popitem()[0])

    def _settle(self) -> None:
        """If no dispatch is found, the later half of the states leaves until one is."""
        while True:
            try:
                return self._with_margins()
            except NoDispatch as failure:
                if not self._states:
                    raise
                logger.warning(_LEFT_OUT, len(self._states), failure)
            for key in [*self._states][len(self._states) // 2 :]:
                del self._states[key]
                self._excluded.add(key)
            self._ease(by_margins=False)

    def _with_margins(self) -> None:
        """Algorithm 1 on all states. Outages whose margins do not fit give them up, not the others."""
        risk = self._iterate()
        for part, step in zip(risk.parts, risk.problem.bases, strict=True):
            if not np.isin(part.limits.quantity[~part.met], self._short[step]).all():
                self._ease(by_margins=True)
                self._iterate()
                return

    def _iterate(self) -> StatesRisk:
        states = list(self._states.values())
        secured = Secured(self._intact, states, [state.step for state in states])
        solver = IpoptSolver(secured.problem.opf, self._options)
        last = self._so_far(StatesRisk(secured.problem, secured.point))
        outcome = go_on(secured.problem, self._settings, solver, self._progress.step, last)
        risk = outcome.risk
        assert isinstance(risk, StatesRisk)
        intact = secured.take(risk.point)
        self._intact = replace(intact, problems=list(risk.problem.states[: len(intact)]))
        for state, part in zip(states, risk.parts[len(intact) :], strict=True):
            state.problem = part.problem
            state.applied = part.applied
        self._outcomes = by_step(outcome)
        self._risks = {
            key: priced_part(risk, at) for at, key in enumerate(self._states, len(intact))
        }
        return risk

    def _so_far(self, start: StatesRisk) -> Outcome:
        """The steps' outcomes as one, which stands at `start`."""
        first = self._outcomes[0]
        costs = np.array([[solve.cost for solve in each.steps] for each in self._outcomes])
        pairs = zip(first.steps, costs.T, strict=True)
        solves = [replace(solve, costs=by_state) for solve, by_state in pairs]
        return replace(first, risk=start, margins=np.zeros(len(start.limits)), steps=solves)

    def _binds(self, state: OutageState) -> bool:
        limits = state.problem.opf.limits
        price = state.point.price_of(limits)[limits.kind != KINDS.index("va")]
        top = state.problem.opf.costs.top_price(state.point.powers)
        return bool(price.max(initial=0.0) > _BINDING * top)

    def _results(self, findings: Findings) -> list[Outcome]:
        outcomes = []
        for step, (outcome, found) in enumerate(zip(self._outcomes, findings, strict=True)):
            states = self._states_at(step)
            security = Security(
                [found[number] for number in sorted(found)],
                [number for number, state in states.items() if self._binds(state)],
                {number: each.moves for number, each in states.items() if each.is_redispatched},
                {k: (each.aftermath.rows, self._risks[step, k]) for k, each in states.items()},
            )
            outcomes.append(replace(outcome, security=security))
        return outcomes


def _resaturate(screen: Screen, failing: list[OutageState]) -> bool:
    """Whether in one of these outages other units saturate than its state assumes."""
    if not screen.intact.opf.units.saturates.any():
        return False
    return sum(each.take_saturation(screen.state(each.outage, each)) for each in failing) > 0
