"""What Algorithm 1 carries from one OPF solve to the next."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.states import risk_of, state_costs
from pandapower_cc.method.acceleration import Acceleration
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.outcome import Outcome, Step
from pandapower_cc.method.rules import moving_rows, wanted_margins
from pandapower_cc.method.warm_start import WarmStart
from pandapower_cc.model.arrays import Floats, max_by
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.model.settings import Settings
from pandapower_cc.solvers.interface import Solution


class Iteration:
    """Serves one call of `iterate`. Arrays have an entry per row of the limits, in p.u."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        report: Callable[[Step], None],
        check: Callable[[Risk], Risk],
        last: Outcome | None = None,
        warm_start: WarmStart | None = None,
    ) -> None:
        """It goes on from the `last` outcome of this run, or guesses from another run's."""
        self.settings = settings
        self.risk = risk_of(problem, last.risk.point, last.margins) if last else None
        """At the latest point."""
        self._problem = problem
        self._report = report
        self._check = check
        self._last = last
        self._warm_start = warm_start
        accelerated = settings.acceleration and not problem.has_caps
        self._acceleration = Acceleration(accelerated, rough=problem.opf.controls is not None)
        self._steps = [*last.steps] if last else []
        self._first: tuple[Point, Floats] | None = None
        self._change = np.zeros(len(problem.opf.limits))
        self._moving = np.ones(len(problem.opf.limits), bool)
        self._final = True
        self._clock = perf_counter()

    def first_margins(self) -> Floats:
        """λ = 0, unless there is a point to go on from."""
        if self.risk is None:
            return np.zeros(len(self._problem.opf.limits))
        return wanted_margins(self.risk, self.settings)

    def margins_at(self, solution: Solution, margins: Floats) -> Floats:
        """The margins needed at a point that was solved with `margins`."""
        margins = margins if solution.margins is None else solution.margins
        self._final = solution.final
        risk = self._checked(risk_of(self._problem, solution.point, margins))
        self.risk = risk
        self._problem = risk.problem  # it holds the check's correction
        needed = self._acceleration.target(margins, wanted_margins(risk, self.settings))
        needed = np.where(risk.beyond_help, margins, needed)  # no margin sees voltage collapse
        self._change = np.abs(needed - margins)
        self._moving = moving_rows(risk, margins, needed, self.settings)
        if self._first is None:
            self._first = (risk.point, needed)
        self._record(risk, solution)
        return needed

    def settled(self) -> bool:
        """The stop rule: no margin moves, and the OPF step has no more to choose."""
        return self._final and not self._moving.any()

    def update(self, margins: Floats, needed: Floats) -> Floats:
        """The paper takes `needed` as it is. So does this, until that cycles or crawls."""
        margins = self._acceleration.step(margins, needed, self._moving, self._unit)
        if len(self._steps) == 1:
            if self._warm_start:
                margins = self._warm_start.margins(margins)
            margins = self._before_clips(margins) / (1 + self._problem.feedback)
        return uncrossed(self._problem.opf, margins)

    def outcome(self, needed: Floats) -> Outcome:
        """At the latest point, whose margins are `needed` as far as it keeps them."""
        risk = self.risk
        assert risk is not None
        assert self._first is not None
        first_point, first_margins = self._first
        kept = np.minimum(needed, risk.limits.limit_headroom(risk.quantities).clip(0.0))
        found = WarmStart(self._problem.opf, first_point, risk.point, needed - first_margins)
        return Outcome(risk, kept, self._steps, self._last.warm_start if self._last else found)

    def failure(self) -> NoDispatch:
        """Names the margins that still move, the fastest first."""
        rows = np.flatnonzero(self._moving)
        speed = (self._change / self._unit)[rows]
        most = self.settings.max_iteration
        reason = f"these margins still move after max_iteration={most} OPF solves"
        return NoDispatch(reason, rows[np.argsort(-speed)], {"change": self._change})

    @property
    def _unit(self) -> Floats:
        """One standard deviation of each row, against which its change is measured."""
        assert self.risk is not None
        return self.risk.tolerance(1.0)

    def _before_clips(self, margins: Floats) -> Floats:
        """A lower set point uncovers more of an error that `installed_mw` clips.

        From below, such margins would creep up in tiny steps. So they start from above.
        """
        risk = self.risk
        farms = self._problem.farms
        if risk is None or not (farms and farms.follows_set_point):
            return margins
        unclipped = self._problem.distribution.score(risk.epsilon) * risk.plain_size
        return np.where(self._moving, np.maximum(margins, unclipped), margins)

    def _checked(self, risk: Risk) -> Risk:
        """A first point, or one whose policy goes on, is checked only if it may be the last."""
        wanted = wanted_margins(risk, self.settings)
        if not self._final and not risk.diverged:
            return risk
        if np.any(risk.applied):
            return self._check(risk)
        moving = moving_rows(risk, np.zeros(len(wanted)), wanted, self.settings)
        return risk if moving.any() else self._check(risk)

    def _record(self, risk: Risk, solution: Solution) -> None:
        limits = risk.limits
        cost = risk.problem.opf.costs.total(risk.point.powers)
        by_kind = max_by(limits.kind, self._change * np.abs(limits.scale), len(KINDS)).clip(0.0)
        seconds = perf_counter() - self._clock
        stage = self._acceleration.stage
        step = Step(cost, by_kind, solution.iterations, seconds, stage, state_costs(risk))
        self._steps.append(step)
        self._report(step)
        self._clock = perf_counter()
