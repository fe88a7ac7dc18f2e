"""Line 3 of Algorithm 1 with the farms' caps among the variables.

A plain fixed point on caps does not contract. So each solve sees how the margins and the expected
cost move with the caps (`CapModel`), inside a trust region. Caps start at the deterministic
dispatch, where every one of them shows its effect, and rise from there.
"""

from dataclasses import replace

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.postprocessing import postprocessed
from pandapower_cc.method.opf_step.shortfall import penalties
from pandapower_cc.method.opf_step.tightened_opf import TightenedOpf
from pandapower_cc.method.policies.cap_model import CapModel
from pandapower_cc.method.policies.cap_program import CapProgram, Multipliers
from pandapower_cc.method.policies.state_caps import cap_model
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.correction import Correction
from pandapower_cc.model.problem import Point
from pandapower_cc.model.reactive_split import shared_margins
from pandapower_cc.solvers.interface import Solution, SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver

_NEAR = 1.5
"""A row sees the caps if its headroom is below this many margins of the uncapped errors."""

_AIM_INSIDE = 0.005
"""Standard deviations kept beyond each margin, so that a small step cannot break it."""

_PATIENCE = 12
"""After so many solves, that distance grows with each of as many more."""

_GROWTH = 1.5
"""The factor by which it then grows, as does a trust region that has limited a step."""

_GAIN = 2e-3
"""The caps stand once a solve changes the expected cost by less than this part of the lost energy's."""
_LEAST_LOSS = 0.01
"""Standard deviations of its output that each farm counts as losing in that comparison."""

_NO_CAP = 0.02
"""A cap that is reached with less than this part of the smallest ε is dropped."""

_AT_FORECAST = 1e-4
"""A cap within this many standard deviations of its forecast sits on it."""

_SMALL_STEP = 0.02
"""A cap that turns back by less than this many standard deviations keeps its trust region."""


class CappedOpf:
    """Like `TightenedOpf`, which finds its first point. Powers are in p.u."""

    def __init__(self, plain: TightenedOpf, solver: IpoptSolver, gamma_g: float) -> None:
        self._plain = plain
        self._solver = solver
        self._gamma_g = gamma_g
        self._count = 0
        self._short = False
        self._rows: Mask | bool = False
        self._multipliers: Multipliers | None = None
        self._radius: Floats | float = np.inf
        self._ceiling: Floats | float = np.inf
        self._last_step: Floats | float = 0.0
        self._above: Mask | None = None
        self._correction: Correction | None = None
        self._idle = 0
        """The solves in a row that have gained nothing. After two, no cap rises any more,
        until the check corrects the margins."""

    def solve(self, margins: Floats, last: Risk | None) -> Solution:
        """The solution has the margins that it aimed at, which have moved with the caps."""
        if last is None:
            return self._deterministic(margins)
        if last.point.caps is None:
            last = replace(last, point=replace(last.point, caps=last.point.p))
        if not last.tightened.any():
            return self._plain.solve(margins, last)
        try:
            return self._step(self._clear_of_collapse(last))
        except SolveFailed as failure:
            raise NoDispatch(f"the OPF that chooses the caps failed ({failure.status})") from None

    def _deterministic(self, margins: Floats) -> Solution:
        return replace(self._plain.solve(margins, None), final=False)

    def _clear_of_collapse(self, risk: Risk) -> Risk:
        """No margin helps where high output leaves the grid with no power flow, but lower caps do."""
        if not risk.diverged:
            return risk
        ceiling = cap_model(risk).ceilings()
        if np.isinf(ceiling).all():
            return risk
        self._ceiling = np.minimum(self._ceiling, ceiling)
        return risk.corrected(None)

    def _step(self, last: Risk) -> Solution:
        """One solve of the `CapProgram` that is linearised at `last`."""
        model = cap_model(last)
        opf = last.problem.opf
        rows = self._near_rows(last)
        factors = last.limits.factors(self._gamma_g)
        needed = shared_margins(opf, last.wanted_headroom * factors)
        overdue = np.clip(self._count - _PATIENCE, 0, _PATIENCE)
        inside = last.tolerance(_AIM_INSIDE * _GROWTH**overdue)
        self._count += 1
        if last.problem.correction is not self._correction and self._count <= _PATIENCE:
            self._correction = last.problem.correction
            self._idle = min(self._idle, 1)
        above, highest = self._cap_ranges(last, model)
        others = uncrossed(opf, shared_margins(opf, last.margins * factors))
        program = CapProgram(last, model, rows, (needed + inside)[rows], others, above, highest)
        solution = self._solved(program, last)
        caps = program.caps
        self._adapt_radius(caps - model.cap, model)

        final = self._is_final(program.gain, model, caps)
        aimed = others.copy()
        aimed[rows] = (program.margins - inside[rows]).clip(0.0)
        solution = postprocessed(opf, solution)
        point = _with_caps(solution.point, last, model, caps)
        return replace(solution, point=point, margins=uncrossed(opf, aimed), final=final)

    def _cap_ranges(self, last: Risk, model: CapModel) -> tuple[Mask, Floats]:
        """For this solve: which caps lie above their forecast, and how high each may rise."""
        above = self._sides(last, model, _at_forecast(model.cap, model))
        rise = 0.0 if self._idle > 1 else self._radius
        highest = np.minimum(model.top, model.cap + rise)
        highest = np.minimum(highest, self._ceiling)
        self._above = above & (highest >= model.forecast)
        return self._above, highest

    def _is_final(self, gain: float, model: CapModel, caps: Floats) -> bool:
        """Whether the caps stand after a solve that saved `gain`. It counts the idle solves."""
        worth = np.abs(model.cost_slopes[0]) @ (model.lost + _LEAST_LOSS * model.std)
        # The first solves pay for the margins, so a loss there is no sign of the end.
        gained = gain > _GAIN * worth or (gain < -_GAIN * worth and self._count <= _PATIENCE)
        going = gained and self._idle < 2 and self._count < 2 * _PATIENCE
        self._idle = 0 if going else self._idle + 1
        # A cap at its forecast has tried both sides of it only after two solves.
        return self._idle > int(_at_forecast(caps, model).any())

    def _solved(self, program: CapProgram, last: Risk) -> Solution:
        """With slacks on the margins, from the first solve that fails without them."""
        if not self._short:
            try:
                solution = program.solve(self._solver, self._multipliers, None)
            except SolveFailed as failure:
                failure.raise_if_final()
                self._short = True
                self._multipliers = None
        if self._short:
            solution = program.solve(self._solver, self._multipliers, penalties(last))
            self._short = program.is_short
        self._multipliers = program.multipliers
        return solution

    def _near_rows(self, risk: Risk) -> Ints:
        """They only grow in number, so that the program keeps its structure."""
        score = risk.problem.distribution.score(risk.epsilon)
        uncapped = np.maximum(score * risk.plain_size + risk.offset, risk.row_margins)
        near = risk.headroom < _NEAR * uncapped + risk.noise
        self._rows = self._rows | (risk.tightened & (uncapped > 0) & near)
        return np.flatnonzero(self._rows)

    def _sides(self, risk: Risk, model: CapModel, at_forecast: Mask) -> Mask:
        """Whether each cap moves above its forecast in this solve, and else below.

        The set point min(cap, forecast) has a kink there. A cap that sits on it tries the other
        side; at first, it goes down if that relieves a limit which lacks margin.
        """
        if self._above is not None:
            return np.where(at_forecast, ~self._above, model.cap > model.forecast)
        lacking = np.flatnonzero(risk.tightened & (risk.headroom < risk.row_margins - risk.noise))
        slopes = model.margin_slopes(lacking).by_cap.tocoo()
        matters = slopes.data * model.std[slopes.col] > risk.tolerance(0.1)[lacking[slopes.row]]
        loads = np.isin(np.arange(len(model.cap)), slopes.col[matters])
        return np.where(at_forecast, ~loads, model.cap > model.forecast)

    def _adapt_radius(self, step: Floats, model: CapModel) -> None:
        """Only the way up is limited, since the way down may be needed to keep a margin."""
        turned = (step * self._last_step < 0) & (np.abs(step) > _SMALL_STEP * model.std)
        limited = step > 0.99 * self._radius
        radius = np.where(limited, _GROWTH * self._radius, self._radius)
        self._radius = np.where(turned, np.abs(step) / 2, radius)
        self._last_step = step


def _at_forecast(caps: Floats, model: CapModel) -> Mask:
    return np.abs(caps - model.forecast) <= _AT_FORECAST * model.std


def _with_caps(point: Point, last: Risk, model: CapModel, caps: Floats) -> Point:
    """`point` with a cap for each unit: inf where there is none, or it is hardly ever reached."""
    idle = model.reached_at(caps) < _NO_CAP * last.epsilon[last.tightened].min()
    chosen = np.full(len(point.p), np.inf)
    chosen[model.unit] = np.where(idle | (caps > model.top - 1e-3 * model.std), np.inf, caps)
    return replace(point, caps=chosen)
