"""The AC OPF with the net's controllers at rest.

A regulator either holds its bus, or is at its end. One variable per group, its travel, runs along
both: inside the range it moves the positions, and beyond it the voltage.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, stack_parts
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.model.smoothing import Surface, smoothed_curve
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import join_patterns
from pandapower_cc.solvers.tap_program import TapProgram

_SAG = 0.01
"""The p.u. of voltage per unit of travel beyond the range: about what one step moves."""

_ROUNDED = 0.02
"""The travel over which each end of a range is rounded off."""

_BLUNTED = 40.0
"""A kink is then rounded over 2 % of an inverter's rating, or about one tap step."""

_MOST_CUT = 1e-4
"""Of its rating. A set point that the inverter would cut by more is none."""


@dataclass(frozen=True, eq=False)
class _Laws:
    """At one x. The first two have shape (3, any): a value and two derivatives by the travel."""

    positions: Floats
    sag: Floats
    inverters: Surface


class ControlProgram(TapProgram):
    """The travels come last, as do the rows: [positions, watched voltages, inverters' P, Q]."""

    def __init__(self, opf: Opf, watched: Ints, start: Point) -> None:
        super().__init__(opf, watched, start)
        assert opf.controls is not None
        layout = opf.layout
        self._regulators = regulators = opf.controls.regulators
        self._inverters = inverters = opf.controls.inverters
        self._base_rows, self._base_columns = self.shape
        self._range = regulators.room(regulators.start)
        self._travel = self._base_columns + np.arange(len(regulators.bus))
        self._tap = self._positions.start + regulators.tap
        added = layout.p.start + np.r_[inverters.unit, layout.n_unit + inverters.unit]
        self._followers = np.r_[self._tap, layout.vm.start + regulators.bus, added]
        """Each new row sets one of these variables."""
        self._dispatched = inverters.source >= 0
        self._supply = layout.p.start + inverters.source[self._dispatched]
        self._voltage = layout.vm.start + inverters.bus
        self._coarseness = 1.0
        self._last: tuple[Floats, _Laws] | None = None
        self._add_patterns()
        self.shape = (self.shape[0] + len(self._followers), self.shape[1] + len(self._travel))

    @contextmanager
    def blunted(self) -> Iterator[None]:
        """With every kink rounded off far more widely, for a first solve where IPOPT stumbles."""
        self._coarseness, self._last = _BLUNTED, None
        try:
            yield
        finally:
            self._coarseness, self._last = 1.0, None

    def gradient(self, x: Floats) -> Floats:
        return np.r_[super().gradient(x), np.zeros(len(self._travel))]

    def constraints(self, x: Floats) -> Floats:
        laws = self._laws(x)
        voltages = self._regulators.target - laws.sag[0]
        wanted = np.r_[laws.positions[0], voltages, stack_parts(laws.inverters.value)]
        return np.r_[super().constraints(x), x[self._followers] - wanted]

    def jacobian(self, x: Floats) -> Floats:
        """After the base's: by the followers, by travels, by voltages, and by supplies."""
        laws = self._laws(x)
        return np.concatenate(
            [
                super().jacobian(x),
                np.ones(len(self._followers)),
                -laws.positions[1],
                laws.sag[1],
                -stack_parts(laws.inverters.by_y),
                -stack_parts(laws.inverters.by_x[self._dispatched]),
            ]
        )

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        laws = self._laws(x)
        sizes = [len(self._tap), len(self._travel), len(self._voltage)]
        own = multipliers[self._base_rows : self.shape[0]]
        of_positions, of_voltages, of_p, of_q = np.split(own, np.cumsum(sizes))
        weight = -(of_p - 1j * of_q)
        return np.concatenate(
            [
                super().hessian(x, objective_weight, multipliers),
                -of_positions * laws.positions[2],
                of_voltages * laws.sag[2],
                (weight * laws.inverters.by_yy).real,
                (weight * laws.inverters.by_xy).real[self._dispatched],
                (weight * laws.inverters.by_xx).real[self._dispatched],
            ]
        )

    def variable_bounds(self, bounds: Bounds) -> Bounds:
        variables = super().variable_bounds(bounds)
        # The rows keep the positions in range. These bounds only keep the iterates near it.
        variables.lower[self._tap] = self._regulators.lowest - 1
        variables.upper[self._tap] = self._regulators.highest + 1
        inverters = self._inverters
        free = np.flatnonzero(self._dispatched)[self.opf.own_bounds.width[self._supply] > 0]
        cut = self.opf.layout.p.start + inverters.unit[free]
        variables.lower[cut] = -_MOST_CUT * inverters.rating[free]
        return variables

    def constraint_bounds(self, bounds: Bounds) -> Bounds:
        zero = np.zeros(len(self._followers))
        return super().constraint_bounds(bounds).then(Bounds(zero, zero))

    def iterate(self, point: Point) -> Iterate:
        own = super().iterate(point)
        travel = self._travel_at(own.x[self._tap], point.vm)
        of_variables = np.r_[own.of_variables, np.zeros(len(travel))]
        return Iterate(np.r_[own.x, travel], of_variables, own.of_constraints)

    def _coupling_unit(self) -> Floats:
        return np.r_[super()._coupling_unit(), np.full(len(self._followers), self.cost_unit)]

    def _travel_at(self, positions: Floats, vm: Floats) -> Floats:
        """Of each group: as far as its regulators have moved, and on by its voltage at an end."""
        regulators = self._regulators
        moved = (positions - regulators.start) / regulators.rate
        travel = regulators.largest(moved).clip(0.0) - regulators.largest(-moved).clip(0.0)
        beyond = (regulators.target - vm[regulators.bus]) / _SAG
        end = np.where(beyond > 0, self._range[1], self._range[0])
        return travel + beyond * (np.abs(end - travel) < 2 * _ROUNDED)

    def _laws(self, x: Floats) -> _Laws:
        """IPOPT asks for values and derivatives at the same x in turn."""
        if self._last is None or not np.array_equal(self._last[0], x):
            point = self.opf.point(x)
            travel = x[self._travel]
            step = self._coarseness * _ROUNDED
            laws = _Laws(
                smoothed_curve(self._positions_at, travel[self._regulators.group], step),
                smoothed_curve(self._sag_at, travel, step),
                self._inverters.smoothed(point.p, point.vm, self._coarseness),
            )
            self._last = x.copy(), laws
        return self._last[1]

    def _positions_at(self, travel: Floats) -> Floats:
        regulators = self._regulators
        return regulators.clipped(regulators.start[:, None] + regulators.rate[:, None] * travel)

    def _sag_at(self, travel: Floats) -> Floats:
        return _SAG * (travel - np.clip(travel, *self._range[:, :, None]))

    def _add_patterns(self) -> None:
        """In the order of `jacobian` and `hessian`."""
        rows = self._base_rows + np.arange(len(self._followers))
        of_regulators, of_inverters = np.split(rows, [len(self._tap) + len(self._travel)])
        travels = np.r_[self._travel[self._regulators.group], self._travel]
        self.jacobian_pattern = join_patterns(
            [
                self.jacobian_pattern,
                (rows, self._followers),
                (of_regulators, travels),
                (of_inverters, np.tile(self._voltage, 2)),
                (of_inverters[np.tile(self._dispatched, 2)], np.tile(self._supply, 2)),
            ]
        )
        self.hessian_pattern = join_patterns(
            [
                self.hessian_pattern,
                (travels, travels),
                (self._voltage, self._voltage),
                (self._voltage[self._dispatched], self._supply),
                (self._supply, self._supply),
            ]
        )
