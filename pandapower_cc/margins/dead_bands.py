"""A regulator rests anywhere in its band, as its history has left it. Margins cover all of that."""

import numpy as np

from pandapower_cc.model.arrays import Floats
from pandapower_cc.sensitivity.feedback import ControlResponse


class DeadBands:
    """To first order, at one point. Deviations are by row of the limits, towards the bound, in p.u."""

    def __init__(self, control: ControlResponse) -> None:
        linear = control.with_fixed_taps()
        regulators = control.regulators
        self.authority = linear.authority
        self.edges = regulators.edges
        room = regulators.room(control.positions)
        reachable = np.sort(room * self.authority.diagonal(), axis=0)
        steps = np.clip(self.edges - linear.point.vm[regulators.bus], *reachable)
        # A group that is at its end, and outside its band, holds nothing.
        live = np.flatnonzero(steps[1] > steps[0])
        limits = control.opf.limits
        by_travel = linear.by_travel[limits.quantity][:, live]
        by_voltage = by_travel @ np.linalg.pinv(self.authority[np.ix_(live, live)])
        moved = steps[:, None, live] * by_voltage * (limits.side * limits.random)[:, None]
        self.reach: Floats = moved.max(axis=0).sum(axis=1).clip(0.0)
        """With each group at the edge that is worse for the row."""
        self.at_edges: Floats = moved.sum(axis=2).max(axis=0).clip(0.0)
        """The part of `reach` that all groups cause at their lower edges, or all at their upper."""
