"""The cost of a dispatch, as a function of the units' powers [p, q] in per unit."""

from dataclasses import dataclass

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, Mask, max_by


@dataclass(frozen=True, eq=False)
class Segments:
    """Convex piecewise-linear curves. Each is the largest of its segments' lines."""

    curve: Ints
    power: Ints
    """The position in [p, q] that the segment prices."""
    slope: Floats
    intercept: Floats

    @property
    def n_curve(self) -> int:
        return int(self.curve.max(initial=-1)) + 1

    def heights(self, powers: Floats) -> Floats:
        """The value of each curve."""
        return max_by(self.curve, self.slope * powers[self.power] + self.intercept, self.n_curve)


@dataclass(frozen=True, eq=False)
class Costs:
    """A polynomial of degree two in every power, plus piecewise-linear curves."""

    constant: float
    linear: Floats
    quadratic: Floats
    segments: Segments
    reserve: Floats | float = 0.0
    """By unit: the price of each p.u. that it holds upwards or downwards."""

    @classmethod
    def none(cls, n_unit: int) -> "Costs":
        nowhere = np.zeros(0, np.int64)
        segments = Segments(nowhere, nowhere, np.zeros(0), np.zeros(0))
        return cls(0.0, np.zeros(2 * n_unit), np.zeros(2 * n_unit), segments)

    def polynomial(self, powers: Floats) -> float:
        """The smooth part, without the constant."""
        return float(powers @ (self.linear + self.quadratic * powers))

    def marginal(self, powers: Floats) -> Floats:
        """The gradient of the smooth part."""
        return self.linear + 2 * self.quadratic * powers

    def top_price(self, powers: Floats) -> float:
        """The scale of the marginal costs, per p.u.; never 0."""
        slopes = np.concatenate([self.marginal(powers), self.quadratic, self.segments.slope])
        return float(np.abs(slopes).max()) or 1.0

    def total(self, powers: Floats) -> float:
        return self.constant + self.polynomial(powers) + float(self.segments.heights(powers).sum())

    @property
    def priced(self) -> Mask:
        """The powers that the cost depends on."""
        priced = (self.linear != 0) | (self.quadratic != 0)
        priced[self.segments.power] = True
        return priced
