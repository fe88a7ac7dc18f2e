"""How each row of the limits stands at one point, and how errors move it.

The grid is linearised. Farms' clips and units' Q limits act as they are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.margins.clipped import clipped_errors
from pandapower_cc.margins.dead_bands import DeadBands
from pandapower_cc.margins.deviations import Deviations
from pandapower_cc.margins.saturated import saturated_moments, step_reach
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.farms import Clip
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.limits import ACCURACY, Limits
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.sensitivity.capability import own_gains
from pandapower_cc.sensitivity.feedback import ControlResponse
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.saturation import Saturation
from pandapower_cc.sensitivity.variances import Moments, spread

_WITHIN_REACH = 6.0
"""Standard deviations beyond which no scenario is expected."""


@dataclass(frozen=True, eq=False)
class Response:
    """Every array has one entry per row of the limits, in per unit, counted towards the bound.

    Errors that methods take have a row per draw, in MW or Mvar, before any clip.
    """

    problem: Problem
    point: Point

    @property
    def limits(self) -> Limits:
        return self.problem.opf.limits

    @cached_property
    def linear(self) -> Linearisation:
        if self.control:
            return self.control.linear()
        return Linearisation(self.problem.opf.at(self.point.positions), self.point)

    @cached_property
    def control(self) -> ControlResponse | None:
        opf = self.problem.opf
        return ControlResponse(opf, self.point, self.problem.errors) if opf.controls else None

    @cached_property
    def dead_bands(self) -> DeadBands | None:
        return DeadBands(self.control) if self.control and len(self.control.regulators) else None

    @property
    def band(self) -> Floats:
        """How far each row can move while all regulators stay at rest."""
        return self.dead_bands.reach if self.dead_bands else np.zeros(len(self.limits))

    @cached_property
    def saturation(self) -> Saturation | None:
        return Saturation(self.linear) if self.problem.opf.units.saturates.any() else None

    @cached_property
    def model(self) -> Deviations:
        reach = np.zeros(0)
        if self.saturation:
            moments = self.plain_moments
            reach = np.abs(moments.mean) + _WITHIN_REACH * self.problem.stretch * moments.std
        own = own_gains(self.problem.opf, self.problem.errors)
        return Deviations(self.linear, self.saturation, self.plain_errors.injection, reach, own)

    @cached_property
    def clip(self) -> Clip | None:
        farms = self.problem.farms
        return farms.clip(self.point.p, self.point.caps) if farms else None

    @cached_property
    def scenarios(self) -> Floats:
        """The problem's, after the clip."""
        assert self.problem.scenarios is not None
        return self.clip(self.problem.scenarios) if self.clip else self.problem.scenarios

    @cached_property
    def steps(self) -> Floats:
        """How far saturated units let their voltage go in each scenario: shape (buses, scenarios)."""
        return self.model.steps(self.scenarios)

    @cached_property
    def plain_errors(self) -> ForecastErrors:
        """The problem's, with what controlled inverters add to their own."""
        return self.control.errors() if self.control else self.problem.errors

    @cached_property
    def errors(self) -> ForecastErrors:
        """`plain_errors`, with the moments that they have after the clip."""
        scenarios = self.problem.scenarios
        if self.clip is None or scenarios is None:
            return self.plain_errors
        return clipped_errors(self.plain_errors, self.clip.error, scenarios, self.scenarios)

    @cached_property
    def plain_moments(self) -> Moments:
        """Of every quantity, if nothing clipped or saturated."""
        return spread(self.linear, self.plain_errors)

    @cached_property
    def spread(self) -> Moments:
        """Of every quantity."""
        moments = spread(self.linear, self.errors) if self.clip else self.plain_moments
        if not self._saturates:
            return moments
        return saturated_moments(self.model, moments, self.scenarios, self.steps)

    @cached_property
    def quantities(self) -> Floats:
        return self.problem.opf.quantities(self.point)

    @cached_property
    def headroom(self) -> Floats:
        return self.limits.headroom(self.quantities)

    @cached_property
    def std(self) -> Floats:
        return self.spread.std[self.limits.quantity] * self.limits.random

    @cached_property
    def bias(self) -> Floats:
        """The mean deviation."""
        return self.spread.mean[self.limits.quantity] * self.limits.side * self.limits.random

    @cached_property
    def end(self) -> Ints:
        """The branch end of each flow row."""
        return self.limits.quantity[self.limits.is_flow] - self.problem.opf.layout.flow.start

    @cached_property
    def size(self) -> Floats:
        """Like `std`, but a flow's deviation counts in whatever direction."""
        return self._magnitude(self.spread.std, np.sqrt(self.spread.across_variance))

    @cached_property
    def offset(self) -> Floats:
        """The size of the mean deviation, in whatever direction."""
        return self._magnitude(self.spread.mean, self.spread.across_mean)

    @cached_property
    def plain_size(self) -> Floats:
        """`size` if nothing clipped or saturated."""
        return self._magnitude(self.plain_moments.std, np.sqrt(self.plain_moments.across_variance))

    @cached_property
    def reach(self) -> Floats:
        """The deviation that normal errors do not exceed, whatever the caps."""
        size = np.maximum(self.size, self.plain_size)
        reach = self.band + self.offset + _WITHIN_REACH * self.problem.stretch * size
        if not self._saturates:
            return reach
        layout = self.problem.opf.layout
        return reach + self._magnitude(*np.split(step_reach(self.model, self.steps), [layout.size]))

    @cached_property
    def noise(self) -> Floats:
        """The distance that the solver cannot resolve."""
        return 10 * ACCURACY * np.maximum(np.abs(self.limits.bound), 1.0)

    def clipped(self, errors: Floats) -> Floats:
        if errors is self.problem.scenarios:
            return self.scenarios
        return self.clip(errors) if self.clip else errors

    def all_deviations(self, errors: Floats) -> Floats:
        """`deviations` of every row. It takes a solve per draw, and not one per row."""
        return self.model.of_all(self.clipped(errors))

    def deviations(self, rows: Ints, errors: Floats) -> Floats:
        """How far each draw of `errors` moves each of `rows`: shape (rows, draws)."""
        clipped = self.clipped(errors)
        steps = self.steps if errors is self.problem.scenarios else self.model.steps(clipped)
        return self.model.of(rows, clipped, steps)

    @property
    def _saturates(self) -> bool:
        return self.problem.scenarios is not None and self.saturation is not None

    def _magnitude(self, along: Floats, across: Floats) -> Floats:
        """Per row, from a value for each quantity and one across each flow."""
        magnitude, flow = np.abs(along[self.limits.quantity]), self.limits.is_flow
        magnitude[flow] = np.hypot(magnitude[flow], across[self.end])
        return magnitude * self.limits.random
