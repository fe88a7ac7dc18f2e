"""∂λ/∂s: how each row's margin changes with the point, for margins from mean and variance."""

from dataclasses import replace

import numpy as np

from pandapower_cc.margins.reformulation import AnalyticReformulation
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import ACCURACY
from pandapower_cc.sensitivity.derivatives import MomentGradients

_STEP = 1e-5
"""Of a finite difference: this part of a flow's `Risk.size`, or of its square for a variance."""


class MarginGradients:
    """At one point. A margin is bias + z * std (12), or that of a turning flow's `RatingCircle`."""

    def __init__(self, risk: Risk) -> None:
        self._risk = risk
        self._moments = MomentGradients(risk.linear, risk.problem.errors)
        self._z = risk.problem.distribution.score(risk.epsilon)
        reformulation = AnalyticReformulation(risk, risk.problem.distribution)
        self._turning = reformulation.turning(risk.headroom, self._z) & (risk.epsilon < 0.5)
        self._slopes = self._circle_slopes(reformulation)

    def of(self, rows: Ints) -> Floats:
        """The gradient of `Risk.row_margins` by [va, vm, p, q]: shape (rows, variables)."""
        risk = self._risk
        moments = self._moments
        layout = self._risk.problem.opf.layout
        outputs, column = np.unique(risk.limits.quantity[rows], return_inverse=True)
        std = risk.std[rows]
        turning = self._turning[rows]
        by_variance = self._z[rows] / np.where(std > 10 * ACCURACY, 2 * std, np.inf)
        by_variance = np.where(turning, self._slopes["variance"][rows], by_variance)
        by_mean = np.where(turning, self._slopes["mean"][rows], risk.limits.side[rows])
        gradient = moments.variance(outputs)[:, column] * by_variance
        gradient += moments.mean(outputs)[:, column] * by_mean
        if turning.any():
            along = risk.limits.quantity[rows[turning]]
            some = rows[turning]
            across = along - layout.flow.start + layout.size
            gradient[:, turning] += (
                moments.mean(across) * self._slopes["across_mean"][some]
                + moments.variance(across) * self._slopes["across_variance"][some]
                + moments.covariance(along, across) * self._slopes["across_covariance"][some]
            )
        return (gradient * (risk.row_margins[rows] > 0)).T

    def _circle_slopes(self, reformulation: AnalyticReformulation) -> dict[str, Floats]:
        """The derivative of each turning flow's margin by each of its five moments.

        One error alone gives a singular covariance, so every step adds to it and none subtracts.
        """
        risk = self._risk
        rows = self._turning
        quantity = risk.limits.quantity[rows]
        end = risk.end[rows[risk.limits.is_flow]]

        def flow(step: Floats, *moments: str) -> Floats:
            """The largest safe flow, with `step` added to each of these moments."""
            moved = {name: getattr(risk.spread, name).copy() for name in moments}
            for name, values in moved.items():
                values[end if name.startswith("across") else quantity] += step
            circle = reformulation.circle(rows, replace(risk.spread, **moved))
            return circle.largest_flow(self._z[rows])

        def slope(power: int, *moments: str) -> Floats:
            """The margin's slope as these moments, of the unit p.u. ** `power`, rise together."""
            step = _STEP * risk.size[rows] ** power
            slopes = np.zeros(len(rows))
            slopes[rows] = (now - flow(step, *moments)) / step
            return slopes

        now = flow(np.zeros(0))
        slopes = {name: slope(1, name) for name in ("mean", "across_mean")}
        slopes |= {name: slope(2, name) for name in ("variance", "across_variance")}
        diagonal = slope(2, "variance", "across_variance", "across_covariance")
        slopes["across_covariance"] = diagonal - slopes["variance"] - slopes["across_variance"]
        return slopes
