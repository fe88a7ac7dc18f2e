"""The margins λ that a point needs, and the risk that it runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.method.crossing import uncrossed
from pandapower_cc.method.joint import JointRisk
from pandapower_cc.method.response import Response
from pandapower_cc.method.tails import MomentTails, SampledTails, Tails
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.limits import ACCURACY

_MET_WITHIN = 0.01
"""A margin counts as kept within this many standard deviations: 0.051 for ε = 0.05."""


@dataclass(frozen=True, eq=False)
class Risk(Response):
    applied: Floats | float = 0.0
    """The margins that the point was solved with."""

    @cached_property
    def tails(self) -> Tails:
        problem = self.problem
        if problem.distribution == "sampled" and problem.scenarios is not None:
            return SampledTails(self, problem.scenarios)
        return MomentTails(self, problem.distribution)

    @cached_property
    def epsilon(self) -> Floats:
        """Each row's own ε, or the level at which all rows together keep the joint one."""
        own = self.limits.epsilon
        if self.problem.joint is None:
            return own
        joint, allowance = self.problem.joint, self.allowance(_MET_WITHIN)
        binding = self.limits.random & (self.room <= self.applied + allowance)
        short = self.limits.random & (self.room < self.applied - allowance)

        def hoped(level: float) -> Floats:
            return self._row_margins(np.minimum(own, level))

        def granted(level: float) -> Floats:
            margins = uncrossed(self.problem.opf, hoped(level))
            return np.where(short, np.minimum(margins, self.room), margins)

        level = self._joint.level(joint, binding, hoped)
        if (granted(level) < hoped(level) - allowance).any():
            # The other limits make up for those that cannot get their margin, within reason.
            level = max(self._joint.level(joint, binding, granted), level / 4)
        return np.minimum(own, level)

    @cached_property
    def tightened(self) -> Mask:
        """The rows that errors move, and whose ε asks for a margin."""
        return self.limits.random & (self.epsilon < 0.5)

    @cached_property
    def row_margins(self) -> Floats:
        """The room that each row needs."""
        return self._row_margins(self.epsilon)

    @cached_property
    def margins(self) -> Floats:
        """λ. A branch has one for both ends, so that a single tightened rating holds at both."""
        margins = self.row_margins
        shared = self.limits.max_in_cell(margins - self.room) + self.limits.cell_room(
            self.quantities
        )
        return np.where(self.limits.is_flow & (shared > ACCURACY), shared, margins)

    @cached_property
    def probability(self) -> Floats:
        """The chance that each row is broken."""
        return self.tails.probability(self.room - self.problem.correction)

    @cached_property
    def joint_probability(self) -> float:
        """The chance that any row is broken; NaN unless the problem limits it."""
        return np.nan if self.problem.joint is None else self._joint.probability(self.room)

    @cached_property
    def met(self) -> Mask:
        """Whether each row is broken no more often than ε allows."""
        met = self.room >= self.margins - self.allowance(_MET_WITHIN)
        if self.problem.joint is None:
            return met
        if self.joint_probability <= self.problem.joint:
            return met | (self.probability <= self.limits.epsilon)
        return met & (self.probability < self.probability[self.limits.random].max())

    @cached_property
    def _joint(self) -> JointRisk:
        return JointRisk(self, self.tails)

    def _row_margins(self, epsilon: Floats) -> Floats:
        """Never negative: the user's own limits hold at the forecast, whatever the bias."""
        margins = self.tails.margins(epsilon) + self.problem.correction
        return np.where(self.limits.random & (epsilon < 0.5) & (margins > ACCURACY), margins, 0.0)
