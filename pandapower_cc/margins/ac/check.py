"""The nonlinear check: what AC power flows add to the linear margins at a point.

A pilot of a few dozen draws measures each limit's residual. Where that is small, it shifts the
margin by its mean. A limit with a larger one is curved, and gets its tail sampled. At the next
point, part of the pilot runs again, and the correction stands if its residuals are the same.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pandapower_cc.margins.ac.pool import MOST_VALUES, PILOT_DRAWS, Pool
from pandapower_cc.margins.ac.surrogate import Surrogate
from pandapower_cc.margins.ac.tail_sampling import FIRST_DRAWS, Request, TailSampler
from pandapower_cc.margins.reformulation import Quantiles
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.sampling import ac_deviations
from pandapower_cc.margins.states import StatesRisk
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.correction import Correction, Sample
from pandapower_cc.model.forecast import SCORES
from pandapower_cc.model.problem import Problem

_REPEATED_DRAWS = 12
"""The part of the pilot that runs again at the next point."""

_PILOT_SCORE = 1.5
"""The pilot is stretched until a margin lies at this score, so that about four draws pass it."""

_TAIL_EFFECT = 1.5
"""A quadratic residual moves a margin by at most this times its deviation in such a pilot."""

_CURVED = 0.035
"""A limit is curved if its residual can move its margin by more standard deviations than this."""

_CHANGED = 0.03
"""Standard deviations by which a binding margin may be in doubt before it is measured anew."""

_PATIENCE = 3
_MOST_PAD = 0.15
"""After so many measurements, a doubt of up to so many standard deviations is added to the margins.

Where many dispatches cost nearly the same, each measurement's noise would else pick another one.
"""

_NEGLIGIBLE = 0.01
"""Standard deviations of a shift that changes a risk of 0.05 by 2 %, and one of 0.001 by 3 %."""

_FEWEST_EXCEEDANCES = 50
"""With fewer beyond a margin, the scenarios are stretched."""

_HOPELESS = 0.1
"""With no power flow so often, and twice as often as ε, no margin is worth measuring closely."""

_MOST_DRAWS = 20_000
"""Power flows in one measurement."""

_MOST_BUS_DRAWS = 1e7
"""Those power flows times the buses: about ten seconds."""


@dataclass(frozen=True, eq=False)
class _Pilot:
    """Arrays have an entry per row of the limits, in p.u."""

    stretch: float
    residuals: Floats
    """Shape (rows, draws); NaN where there is no power flow. The first draw is the errors' mean."""

    @property
    def diverged(self) -> bool:
        return bool(np.isnan(self.residuals[0]).any())

    @cached_property
    def _converged(self) -> Floats:
        kept = self.residuals[:, ~np.isnan(self.residuals[0])]
        return kept if kept.shape[1] > 1 else np.zeros((len(kept), 2))

    @cached_property
    def mean(self) -> Floats:
        """Under the errors as they are: a quadratic residual grows with the stretch squared."""
        at_mean = self._converged[:, 0]
        others = self._converged[:, 1:]
        return at_mean + (others.mean(axis=1) - at_mean) / self.stretch**2

    @cached_property
    def tail_effect(self) -> Floats:
        """The most by which the residual moves a margin, beyond its mean."""
        return _TAIL_EFFECT * self._converged.std(axis=1)


class NonlinearCheck:
    """Serves one run, with the same draws at every point."""

    def __init__(self, draws: int | None, seed: int) -> None:
        """`draws` is the number of power flows in a measurement; None is as many as it takes."""
        self._draws = draws
        self._seed = seed
        self._latest: Pool | None = None

    def __call__(self, risk: Risk) -> Risk:
        """`risk` with a correction that holds at its point."""
        if isinstance(risk, StatesRisk):
            return risk.with_parts([self._lightly(part) for part in risk.parts])
        if self._draws == 0 or not risk.tightened.any() or not risk.problem.errors.size.any():
            return risk
        correction = risk.problem.correction
        if correction is not None:
            doubt = self._doubt(risk, correction)
            if doubt <= _CHANGED + correction.pad:
                return risk
            if correction.measured >= _PATIENCE and doubt <= _MOST_PAD:
                return risk.corrected(_padded(correction, risk, doubt))
        return risk.corrected(_counted(self._measure(risk), risk))

    def _lightly(self, part: Risk) -> Risk:
        checked = self(part).lightened()
        part.lightened()
        return checked

    def _pool(self, problem: Problem) -> Pool:
        """Only the latest is kept: time steps each have their own, and there may be hundreds."""
        if self._latest is None or not self._latest.serves(problem):
            self._latest = Pool(problem, self._draws or 0, self._seed)
        return self._latest

    def _doubt(self, risk: Risk, correction: Correction) -> float:
        """The standard deviations by which a `correction` from an earlier point may be off here."""
        if not 0.8 < self._pilot_stretch(risk) / correction.pilot_stretch < 1.25:
            return np.inf
        before = correction.pilot
        now = self._pilot(risk, correction.pilot_stretch, before.shape[1]).residuals
        if not np.array_equal(np.isnan(now[0]), np.isnan(before[0])):
            return np.inf
        change = np.sqrt(np.mean(np.nan_to_num(now - before) ** 2, axis=1))
        spare = (risk.headroom - risk.wanted_headroom).clip(0.0)
        doubt = _TAIL_EFFECT * change + correction.doubt - spare / 2
        return float((_CHANGED * doubt / risk.tolerance(_CHANGED))[risk.tightened].max())

    def _measure(self, risk: Risk) -> Correction:
        """A new correction: the pilot's shifts, and a sample for curved limits near their bound."""
        linear = risk.corrected(None)
        pilot = self._pilot(risk, self._pilot_stretch(risk), PILOT_DRAWS)
        curved = risk.tightened & (pilot.tail_effect > linear.tolerance(_CURVED))
        spare = risk.headroom - linear.wanted_headroom - pilot.mean
        near = risk.tightened & (spare < 4 * pilot.tail_effect + linear.tolerance(0.5))
        wanted = np.flatnonzero(near & (curved | (self._draws is not None)))
        relative_spare = spare / (pilot.tail_effect + linear.noise)
        wanted = wanted[np.argsort(relative_spare[wanted])]
        correction = Correction(
            shift=pilot.mean * (np.abs(pilot.mean) > linear.tolerance(_NEGLIGIBLE)),
            bias=pilot.mean,
            sample=None,
            diverged=0.0,
            draws=PILOT_DRAWS,
            pilot=pilot.residuals[:, :_REPEATED_DRAWS],
            pilot_stretch=pilot.stretch,
            doubt=pilot.tail_effect * (curved & ~near),
        )
        affordable = self._budget(risk.problem) >= FIRST_DRAWS
        if (len(wanted) or pilot.diverged or self._draws) and affordable:
            correction = self._with_sample(risk, correction, wanted)
        # A curved limit that the budget leaves out gets the most that it could need.
        correction.shift[curved & near] += pilot.tail_effect[curved & near]
        if correction.sample is not None:
            correction.shift[correction.sample.rows] = 0.0
        return correction

    def _pilot(self, risk: Risk, stretch: float, count: int) -> _Pilot:
        """AC less linear deviations of all rows, in the first `count` of the pilot's draws."""
        draws = risk.problem.errors.stretched(self._pool(risk.problem).pilot[:count], stretch)
        deviations, converged = ac_deviations(risk, np.arange(len(risk.limits)), draws)
        residuals = deviations - risk.all_deviations(draws)
        return _Pilot(stretch, np.where(converged, residuals, np.nan))

    def _pilot_stretch(self, risk: Risk) -> float:
        """The factor, at least 1, that brings the widest margin to `_PILOT_SCORE`."""
        problem = risk.problem
        epsilon = float(risk.epsilon[risk.tightened].min())
        reach = float(problem.distribution.score(np.array(epsilon)))
        if problem.errors.shape is not None:
            ends = np.interp([-reach, reach], SCORES, problem.errors.shape)
            reach = max(reach, np.abs(ends).max())
        if problem.errors.history is not None:
            reach = max(reach, self._pool(problem).history_reach(epsilon))
        return max(reach / _PILOT_SCORE, 1.0)

    def _budget(self, problem: Problem) -> int:
        """The power flows that may follow the pilot."""
        if self._draws is not None:
            return self._draws - PILOT_DRAWS
        affordable = _MOST_BUS_DRAWS / problem.opf.grid.n_bus
        return int(np.clip(affordable, 4 * FIRST_DRAWS, _MOST_DRAWS))

    def _with_sample(self, risk: Risk, correction: Correction, wanted: Ints) -> Correction:
        """`correction` with the tails of the `wanted` rows, the first ones if not all fit."""
        problem = risk.problem
        epsilon = float(risk.epsilon[risk.tightened].min())
        scenarios, surrogate = self._pool(problem).scenarios(epsilon)
        if risk.clip:
            surrogate = Surrogate(risk.errors, risk.scenarios)
        count = len(scenarios)
        stretch = problem.stretch
        if problem.scenarios is None:
            stretch = problem.distribution.stretch(epsilon, _FEWEST_EXCEEDANCES / count)
            scenarios = problem.errors.stretched(scenarios, stretch)
        rows = np.sort(wanted[: int(MOST_VALUES / count)])
        sampler = TailSampler(risk, scenarios, surrogate, self._request(risk, rows, count, stretch))
        residuals = _without_stretched_relief(sampler.run(), stretch)
        likeness = _likeness(risk, sampler.linear, residuals, risk.epsilon[rows], stretch)
        return replace(
            correction,
            sample=Sample(scenarios, stretch, rows, residuals, likeness) if len(rows) else None,
            diverged=_divergence(problem, float(sampler.diverged.mean()), stretch),
            draws=correction.draws + sampler.draws,
            unsolvable=np.flatnonzero(sampler.diverged),
        )

    def _request(self, risk: Risk, rows: Ints, count: int, stretch: float) -> Request:
        problem = risk.problem
        epsilon = risk.with_power_flow(risk.epsilon)[rows]
        allowed = problem.distribution.allowed(epsilon, count, stretch)
        counted = allowed + 1.0
        if problem.joint is not None and problem.scenarios is not None:
            # Only the union counts, in which the limits' independent errors partly cancel.
            counted = np.maximum(counted, problem.joint * count / np.sqrt(4 * len(rows) + 1))
        budget = self._budget(problem)
        least = budget if self._draws else 0
        hopeless = np.clip(2 * risk.limits.epsilon[risk.tightened].max(), _HOPELESS, 1.0)
        share = float(ndtr(ndtri(hopeless) / stretch))
        return Request(rows, allowed, counted, least, budget, share)


def _counted(new: Correction, risk: Risk) -> Correction:
    """`new` as the next measurement after that of `risk`."""
    before = risk.problem.correction
    measured, collapsed = (before.measured, before.collapsed) if before else (0, 0)
    too_often = new.diverged > risk.limits.epsilon[risk.tightened].min()
    return replace(new, measured=measured + 1, collapsed=collapsed + 1 if too_often else 0)


def _padded(correction: Correction, risk: Risk, pad: float) -> Correction:
    """With all margins wider by `pad` standard deviations in all."""
    more = risk.tolerance(pad - correction.pad) * risk.tightened
    sample = correction.sample
    if sample is not None:
        sample = replace(sample, residuals=sample.residuals + more[sample.rows, None].astype("f4"))
        more[sample.rows] = 0.0
    return replace(correction, shift=correction.shift + more, sample=sample, pad=pad)


def _without_stretched_relief(residuals: Floats, stretch: float) -> Floats:
    """Stretching all errors at once overstates a residual, which must not narrow a margin."""
    if stretch == 1:
        return residuals
    return np.where(residuals < 0, residuals / np.float32(stretch**2), residuals)


def _likeness(
    risk: Risk, linear: Floats, residuals: Floats, epsilon: Floats, stretch: float
) -> Floats:
    """The overlap of the linear and the AC tail, times the ratio of their lengths up to 1."""
    distribution = risk.problem.distribution
    count = linear.shape[1]
    if distribution.sampled:  # the linear margins are those of this very sample
        return np.zeros(len(linear))
    fewest = distribution.probability(np.array(_FEWEST_EXCEEDANCES), count, stretch)
    epsilon = np.clip(epsilon, min(float(fewest), 0.25), 0.25)
    both = [Quantiles(each, distribution, stretch) for each in (linear, linear + residuals)]
    first, second = (each.deviations >= each.margins(epsilon)[:, None] for each in both)
    overlap = (first & second).sum(axis=1) / (first | second).sum(axis=1)
    lengths = [each.halving(epsilon) for each in both]
    return 2 * overlap / (1 + overlap) * np.minimum(lengths[1] / (lengths[0] + 1e-30), 1.0)


def _divergence(problem: Problem, share: float, stretch: float) -> float:
    """The probability that stands for this share of the scenarios."""
    if problem.distribution.sampled or share == 0:
        return share
    return float(problem.distribution.tail(np.array(-stretch * ndtri(share))))
