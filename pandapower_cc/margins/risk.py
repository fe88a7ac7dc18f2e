"""The margins λ that a point needs, and the risk that it runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pandapower_cc.margins.ac.corrected import AcReformulation, ShiftedReformulation
from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.joint import JointRisk
from pandapower_cc.margins.reformulation import (
    AnalyticReformulation,
    Reformulation,
    ScenarioReformulation,
)
from pandapower_cc.margins.response import Response
from pandapower_cc.margins.sides import union_factors
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.correction import Correction
from pandapower_cc.model.distribution import observations_needed
from pandapower_cc.model.limits import ACCURACY

MET_WITHIN = 0.01
"""A margin counts as kept within this many standard deviations: 0.051 for ε = 0.05."""

_JUMPED = 1.1
"""Under clips, so small a lack can make the risk jump. It may then be this multiple of ε at most."""

_ON_OBSERVATION = 0.003
"""A limit within this many standard deviations of an observation rests on it, and is not broken."""

_LEFT_BY_DIVERGENCE = 0.02
"""The part of ε that a limit keeps where draws without a power flow use up all of it."""

_COLLAPSES = 3
"""Measurements in a row that find no power flow more often than ε, after which it stays so."""

_CLEAR_OF_TIES = 0.002
"""Standard deviations by which a margin clears the scenarios that clips tie together."""

_BY_ROW = ("met", "wanted_headroom", "_scale", "joint_probability", "plain_size", "offset")
_BY_SCENARIO = ("scenarios", "steps", "linear_reformulation", "reformulation", "_joint")

_LINEAR_WORK = {*vars(Response), "linear_reformulation", "union"}
"""The cached properties that no correction changes."""


@dataclass(frozen=True, eq=False)
class Risk(Response):
    """Arrays have an entry per row of the limits. Margins and headroom are in p.u."""

    applied: Floats | float = 0.0
    """The margins that the point was solved with."""

    def corrected(self, correction: Correction | None) -> "Risk":
        """The same point under another correction. It takes over the linear work."""
        if correction is self.problem.correction:
            return self
        other = replace(self, problem=replace(self.problem, correction=correction))
        _ = self.linear_reformulation, self.spread
        vars(other).update({name: vars(self)[name] for name in _LINEAR_WORK & vars(self).keys()})
        return other

    def lightened(self) -> "Risk":
        """Itself, with what it knows by row, and without its arrays over the scenarios.

        A day has a hundred states, whose arrays together would take gigabytes.
        """
        if self.problem.scenarios is not None:
            for name in _BY_ROW:
                getattr(self, name)
            for name in _BY_SCENARIO:
                vars(self).pop(name, None)
        return self

    @cached_property
    def linear_reformulation(self) -> Reformulation:
        problem = self.problem
        if problem.distribution.sampled and problem.scenarios is not None:
            return ScenarioReformulation(self, problem.scenarios)
        return AnalyticReformulation(self, problem.distribution)

    @cached_property
    def reformulation(self) -> Reformulation:
        """The linear one, with the nonlinear check's correction and the regulators' dead bands."""
        found = self.linear_reformulation
        if correction := self.problem.correction:
            found = ShiftedReformulation(found, correction.shift)
            found = AcReformulation(self, found, correction.sample) if correction.sample else found
        return ShiftedReformulation(found, self.band) if self.dead_bands else found

    def tolerance(self, stds: float) -> Floats:
        """A negligible distance: so many standard deviations, or the solver's noise."""
        return np.maximum(stds * self._scale, self.noise)

    @property
    def diverged(self) -> float:
        """The chance that there is no power flow, which counts as breaking every limit."""
        return self.problem.correction.diverged if self.problem.correction else 0.0

    @property
    def beyond_help(self) -> Mask:
        """All rows, if errors too often leave no power flow although margins have had their time."""
        correction = self.problem.correction
        collapses = correction is not None and correction.collapsed >= _COLLAPSES
        return np.full(len(self.limits), collapses)

    @cached_property
    def epsilon(self) -> Floats:
        """Each row's own ε, or the level at which all rows together keep the joint one."""
        own = self.limits.epsilon
        if self.problem.joint is None:
            return own
        joint = self.problem.joint
        tolerance = self.tolerance(MET_WITHIN)
        short = self.limits.random & (self.headroom < self.applied - tolerance)

        def hoped(level: float) -> Floats:
            return self._row_margins(np.minimum(own, level))

        def granted(level: float) -> Floats:
            margins = uncrossed(self.problem.opf, hoped(level))
            return np.where(short, np.minimum(margins, self.headroom), margins)

        level = self._joint.level(joint, hoped)
        if (granted(level) < hoped(level) - tolerance).any():
            # The other limits make up for those that cannot get their margin, within reason.
            level = max(self._joint.level(joint, granted), level / 4)
        return np.minimum(own, level)

    @cached_property
    def tightened(self) -> Mask:
        """The rows that errors move, and whose ε asks for a margin."""
        return self.limits.random & (self.epsilon < 0.5)

    @cached_property
    def row_margins(self) -> Floats:
        """The headroom that each row needs."""
        score = self.problem.distribution.score(self.epsilon)
        return self._row_margins(self.epsilon) + self._reserve(score)

    @cached_property
    def wanted_headroom(self) -> Floats:
        """Like `row_margins`, but negative where errors mostly take a row away from its bound."""
        return np.where(self.tightened, self._quantiles(self.epsilon), self.band)

    def scenario_deviations(self, rows: Ints) -> Floats:
        """Of `rows` in the problem's scenarios, without the correction: shape (rows, scenarios)."""
        known = vars(self).get("linear_reformulation")
        scenarios = self.problem.scenarios
        assert scenarios is not None
        if isinstance(known, ScenarioReformulation) and np.isin(rows, known.rows).all():
            return known.deviations[np.searchsorted(known.rows, rows)]
        return self.deviations(rows, scenarios)

    @cached_property
    def margins(self) -> Floats:
        """λ. A branch has one for both ends, so that a single tightened rating holds at both."""
        margins = self.row_margins
        lacking = self.limits.max_per_limit(margins - self.headroom)
        shared = lacking + self.limits.limit_headroom(self.quantities)
        return np.where(self.limits.is_flow & (shared > ACCURACY), shared, margins)

    @cached_property
    def probability(self) -> Floats:
        """The chance that each row is broken. The riskiest side of a limit has that of all."""
        with_power_flow = self.reformulation.probability(self._counted_headroom) * self.union
        return np.minimum(with_power_flow + self.diverged * self.limits.random, 1.0)

    @cached_property
    def joint_probability(self) -> float:
        """The chance that any row is broken; NaN unless the problem limits it."""
        if self.problem.joint is None:
            return np.nan
        headroom = self._counted_headroom
        return max(self._joint.probability(headroom), self._joint.unseen(headroom))

    @cached_property
    def met(self) -> Mask:
        """Whether each row is broken no more often than ε allows."""
        met = self.headroom >= self.margins - self.tolerance(MET_WITHIN)
        met |= self._reserve(1.0) > 0
        within = self.probability <= self.limits.epsilon
        # No margin helps if power flows fail too often, or the history ends too soon.
        hopeless = self.limits.epsilon < self.diverged + self._resolution
        met &= within | ~(hopeless & self.tightened)
        if self.problem.joint is None:
            return met & (self.probability <= _JUMPED * self.limits.epsilon) if self.clip else met
        if self.joint_probability <= self.problem.joint:
            return met | within
        return met & (self.probability < self.probability[self.limits.random].max())

    @cached_property
    def observations_needed(self) -> int | None:
        """The length of history that this dispatch's guarantee takes, if it has a shorter one."""
        history = self.problem.errors.history
        joint = self.problem.joint
        if history is None or self.met.all():
            return None
        needed = observations_needed(float(self.limits.epsilon[~self.met].min()))
        if joint is not None:
            # A longer history has wider extremes, at which a few more limits bind.
            binding = len(np.unique(self.limits.limit_id[self._binding]))
            needed = max(needed, observations_needed(joint, binding + 1 + binding // 4))
        return needed if needed > len(history) else None

    def with_power_flow(self, epsilon: Floats) -> Floats:
        """What is left of each row's `epsilon` for the draws that have a power flow, at that row."""
        left = np.minimum(epsilon, self.limits.epsilon - self.diverged)
        return np.maximum(left, _LEFT_BY_DIVERGENCE * epsilon) / self.union

    @cached_property
    def union(self) -> Floats | float:
        """See `union_factors`."""
        return union_factors(self) if len(self.problem.opf.capability) else 1.0

    @cached_property
    def _scale(self) -> Floats:
        own = self.reformulation.scale
        scale = np.where(self.problem.opf.is_side, own, self.limits.max_per_limit(own))
        return scale + self._reserve(1.0)

    def _reserve(self, stds: Floats | float) -> Floats | float:
        """So many standard deviations on the Q limits that keep a reserve. It is no guarantee."""
        if not self.problem.q_reserve:
            return 0.0
        opf = self.problem.opf
        quantity = self.limits.quantity
        saturating = np.isin(quantity, opf.layout.q.start + np.flatnonzero(opf.units.saturates))
        return np.maximum(stds, 0.0) * self.plain_moments.std[quantity] * saturating

    @cached_property
    def _binding(self) -> Mask:
        """The rows that sit on the margin that they were solved with."""
        return self.limits.random & (self.headroom <= self.applied + self.tolerance(MET_WITHIN))

    @cached_property
    def _joint(self) -> JointRisk:
        return JointRisk(self, self.linear_reformulation, self.reformulation, self._binding)

    @property
    def _resolution(self) -> float:
        """The risk that is left at the extreme of a history."""
        history = self.problem.errors.history
        if history is None:
            return 0.0
        return float(self.problem.distribution.probability(np.array(0), len(history)))

    @property
    def _counted_headroom(self) -> Floats:
        """The headroom, widened so that an observation that a limit rests on does not break it."""
        if self.problem.errors.history is None:
            return self.headroom
        return self.headroom + self.tolerance(_ON_OBSERVATION)

    def _row_margins(self, epsilon: Floats) -> Floats:
        """Never negative: the user's own limits hold at the forecast, whatever the bias."""
        margins = self._quantiles(epsilon)
        wanted = self.limits.random & (epsilon < 0.5) & (margins > ACCURACY)
        return np.maximum(np.where(wanted, margins, 0.0), self.band)

    def _quantiles(self, epsilon: Floats) -> Floats:
        """The deviation towards its bound that each row exceeds with probability `epsilon`."""
        quantiles = self.reformulation.margins(self.with_power_flow(epsilon))
        if self.clip is None:
            return quantiles
        # With every farm at its cap a limit is reached exactly, and rounding would decide.
        clearance = np.maximum(_CLEAR_OF_TIES * self.std, self.noise)
        return quantiles + clearance * (self.plain_size > self.noise)
