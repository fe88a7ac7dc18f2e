"""The linearised response of a grid whose controllers act.

An inverter's slope adds to its bus's entries of J. At a bus that regulators hold, their travel
takes the voltage's place among the unknowns, as the units' Q does at a regulated bus.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask, stack_parts
from pandapower_cc.model.equations import Flows
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.problem import Controls, Opf, Point
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.sensitivity.variances import spread


class Feedback(Linearisation):
    """`opf` is at the point's positions."""

    def __init__(
        self,
        opf: Opf,
        point: Point,
        slopes: Complexes,
        holding: Mask | bool = False,
        injected: Complexes | float = 0.0,
    ) -> None:
        """`slopes` are the inverters' ∂(P + jQ)/∂vm. Regulators that are not `holding` stand still."""
        assert opf.controls is not None
        self.controls: Controls = opf.controls
        self._slopes = slopes
        regulators = self.controls.regulators
        moving = np.flatnonzero(np.broadcast_to(holding, len(regulators)))
        unknown = opf.grid.n_bus + regulators.bus[regulators.group[moving]]
        shape = (len(regulators), 2 * opf.grid.n_bus)
        self._steps = sparse.csr_array((regulators.rate[moving], (moving, unknown)), shape)
        """Each regulator's steps per change of x."""
        self._travels = np.unique(unknown)
        self.is_local = not len(moving)
        super().__init__(opf, point, injected)

    @cached_property
    def variables(self) -> sparse.csr_array:
        layout = self.opf.layout
        unit = self.controls.inverters.unit
        rows = layout.p.start + np.r_[unit, layout.n_unit + unit]
        return super().variables + self._by_voltage(rows, 1.0, layout.n_variable)

    @cached_property
    def outputs(self) -> sparse.csr_array:
        return super().outputs + self._outputs_by_step @ self._steps

    @cached_property
    def by_travel(self) -> Floats:
        """Each output per unit of each group's travel, if none is holding: shape (outputs, groups)."""
        steps = self.controls.regulators.per_travel.toarray()
        moved = self.solve(-(self._mismatch_by_step @ steps))
        return self.outputs @ moved + self._outputs_by_step @ steps

    @property
    def authority(self) -> Floats:
        """The part of `by_travel` for the watched voltages: shape (groups, groups)."""
        return self.by_travel[self.opf.layout.vm.start + self.controls.regulators.bus]

    def _held(self) -> Mask:
        held = super()._held()
        held[self._travels] = True
        return held

    def _local_jacobian(self, injected: Complexes | float) -> sparse.csc_array:
        size = len(self.held)
        bus = self.controls.inverters.bus
        rows = np.r_[bus, self.opf.grid.n_bus + bus]
        of_inverters = self._by_voltage(rows, self.demand_factor[rows], size)
        # The base class takes every held voltage's place for a Q.
        no_q = sparse.csr_array((np.ones(len(self._travels)), (self._travels,) * 2), (size, size))
        of_regulators = self._mismatch_by_step @ self._steps + no_q
        return sparse.csc_array(super()._local_jacobian(injected) - of_inverters + of_regulators)

    def _by_voltage(self, rows: Ints, factor: Floats | float, size: int) -> sparse.csr_array:
        """The inverters' slopes of P and then Q in these `rows`, by x."""
        columns = np.tile(self.opf.grid.n_bus + self.controls.inverters.bus, 2)
        values = factor * stack_parts(self._slopes) * ~self.held[columns]
        return sparse.csr_array((values, (rows, columns)), (size, len(self.held)))

    @cached_property
    def _mismatch_by_step(self) -> sparse.csr_array:
        """∂[P, Q]/∂position of each regulator."""
        taps = self.opf.taps
        assert taps is not None
        grid = self.opf.grid
        at_shunts = taps.shunt.change(np.zeros(len(taps)), 1).conj()
        powers = np.r_[self._flow_slopes(False), at_shunts * self.point.vm[taps.shunt.place] ** 2]
        bus = np.r_[grid.near[taps.y_self.place], taps.shunt.place]
        entries = (np.r_[bus, grid.n_bus + bus], np.tile(np.r_[taps.y_self.tap, taps.shunt.tap], 2))
        by_tap = sparse.csr_array((stack_parts(powers), entries), (2 * grid.n_bus, len(taps)))
        return by_tap[:, self.controls.regulators.tap]

    @cached_property
    def _outputs_by_step(self) -> sparse.csr_array:
        """What a step changes while all voltages stand still: its own branches' flows."""
        taps = self.opf.taps
        assert taps is not None
        layout = self.opf.layout
        end = taps.y_self.place
        direction = np.exp(-1j * np.angle(self.opf.flows(self.point).value[end]))
        values = stack_parts(self._flow_slopes(self.opf.limit_current) * direction)
        entries = (np.r_[layout.flow.start + end, layout.size + end], np.tile(taps.y_self.tap, 2))
        shape = (layout.size + len(self.opf.grid.near), len(taps))
        return sparse.csr_array((values, entries), shape)[:, self.controls.regulators.tap]

    def _flow_slopes(self, per_volt: bool) -> Complexes:
        """Of the flows into the ends that taps move, each by its own tap."""
        taps = self.opf.taps
        assert taps is not None
        grid = taps.derivative(self.opf.grid, taps.position, 1)
        return Flows(grid, self.point.va, self.point.vm, taps.y_self.place, per_volt=per_volt).value


class ControlResponse:
    """How the controllers of an OPF answer `errors` at one point."""

    def __init__(self, opf: Opf, point: Point, errors: ForecastErrors) -> None:
        self.opf = opf.at(point.positions)
        assert self.opf.controls is not None
        assert self.opf.taps is not None
        self._point = point
        self._errors = errors
        self._inverters = self.opf.controls.inverters
        self.regulators = self.opf.controls.regulators
        self.positions = self.opf.taps.position[self.regulators.tap]
        self._holding = self.regulators.holding(self.positions, point.vm)
        self.stds = self._stds()
        """Of each inverter's supply and voltage, if no inverter acted: shape (2, inverters)."""
        self._by_supply, self._by_voltage = self._inverters.mean_slopes(
            point.p, point.vm, self.stds
        )

    def linear(self) -> Feedback:
        """With every controller acting that can."""
        return Feedback(self.opf, self._point, self._by_voltage, self._holding)

    def with_fixed_taps(self) -> Feedback:
        return Feedback(self.opf, self._point, self._by_voltage)

    def errors(self) -> ForecastErrors:
        """With the P and Q that inverters add as their own supply changes."""
        errors = self._errors
        if errors.of_inverters is None or errors.of_units is None:
            return errors
        return replace(
            errors,
            injection=errors.injection + self._added(self._inverters.bus, self.opf.grid.n_bus),
            of_units=errors.of_units + self._added(self._inverters.unit, len(self.opf.units)),
        )

    def _added(self, places: Ints, size: int) -> sparse.csc_array:
        """Into [P, Q] of these buses or units, per MW of each error."""
        entries = (np.r_[places, size + places], np.tile(np.arange(len(places)), 2))
        slopes = sparse.csc_array((stack_parts(self._by_supply), entries), (2 * size, len(places)))
        return slopes @ self._errors.of_inverters

    def _stds(self) -> Floats:
        errors = self._errors
        if errors.of_inverters is None:
            return np.zeros((2, 0))
        idle = Feedback(self.opf, self._point, np.zeros(len(self._inverters)), self._holding)
        vm = spread(idle, errors).std[self.opf.layout.vm][self._inverters.bus]
        return np.stack([errors.of_inverters @ errors.std, vm])
