"""Several states of a grid as the islands of one OPF, such as outages or time steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, joined
from pandapower_cc.model.costs import Costs, Segments
from pandapower_cc.model.coupling import Coupling
from pandapower_cc.model.grid import Grid, Links, Units
from pandapower_cc.model.inverters import Inverters
from pandapower_cc.model.limits import Layout, Limits
from pandapower_cc.model.problem import Controls, Opf, Point, Prices
from pandapower_cc.model.taps import Curves, Taps


class Stack:
    """`opf` holds the states, and the coupling's variables as the P of units that feed no bus.

    Lists have an entry per state, with the positions of its parts in `opf`.
    """

    def __init__(self, opfs: Sequence[Opf], weights: Sequence[float], coupling: Coupling) -> None:
        """`weights` are the factors on the states' costs."""
        self.opfs = opfs
        self.weights = weights
        self.coupling = coupling
        sizes = np.array([list(vars(each.layout).values()) for each in opfs])
        first = np.cumsum(sizes, axis=0) - sizes
        n_bus, n_unit, n_branch, n_side = sizes.sum(axis=0).tolist()
        self.layout = Layout(n_bus, n_unit + len(coupling.start), n_branch, n_side)
        self._bus, self._unit, self._branch, self._side = first.T
        self.quantities = [self._quantities(state) for state in range(len(opfs))]
        self.own = self.layout.p.start + n_unit + np.arange(len(coupling.start))
        """The positions of the coupling's variables."""
        self.rows = _slices([*(len(each.limits) for each in opfs), coupling.n_limit])
        """Of the limits. The last ones are the coupling's."""
        self.units = _slices([len(each.units) for each in opfs])
        self.taps = _slices([len(each.taps or ()) for each in opfs])
        self.opf = self._opf()

    def split(self, point: Point, state: int) -> Point:
        """One state of a point of `opf`."""
        own = self.opfs[state]
        at = self.quantities[state]
        variables = at[: own.layout.n_variable]
        prices = point.prices and Prices(
            point.prices.balance[at[: 2 * own.grid.n_bus]], point.prices.bounds[at], np.zeros(0)
        )
        return replace(
            own.point(point.variables[variables], prices),
            caps=None if point.caps is None else point.caps[self.units[state]],
            positions=None if point.positions is None else point.positions[self.taps[state]],
        )

    def join(self, points: Sequence[Point]) -> Point:
        """The inverse of `split`. The coupling's variables are at their start."""
        layout = self.layout
        variables = np.zeros(layout.n_variable)
        variables[self.own] = self.coupling.start
        prices = Prices.none(layout)
        caps = np.full(layout.n_unit, np.inf)
        for point, at, units in zip(points, self.quantities, self.units, strict=True):
            variables[at[: len(point.variables)]] = point.variables
            caps[units] = np.inf if point.caps is None else point.caps
            if point.prices:
                prices.balance[at[: len(point.prices.balance)]] = point.prices.balance
                prices.bounds[at] = point.prices.bounds
        return replace(
            self.opf.point(variables, prices if points[0].prices else None),
            caps=None if points[0].caps is None else caps,
            positions=self._positions(points),
        )

    def _positions(self, points: Sequence[Point]) -> Floats | None:
        if self.opf.taps is None:
            return None
        positions = self.opf.taps.position.copy()
        for point, taps in zip(points, self.taps, strict=True):
            if point.positions is not None:
                positions[taps] = point.positions
        return positions

    def _quantities(self, state: int) -> Ints:
        own = self.opfs[state].layout
        at = self.layout
        bus = self._bus[state] + np.arange(own.n_bus)
        unit = self._unit[state] + np.arange(own.n_unit)
        branch = self._branch[state] + np.arange(own.n_branch)
        variables = [bus, at.vm.start + bus, at.p.start + unit, at.q.start + unit]
        flows = [at.flow.start + branch, at.flow.start + at.n_branch + branch]
        sides = at.capability.start + self._side[state] + np.arange(own.n_capability)
        return np.concatenate([*variables, *flows, at.va_diff.start + branch, sides])

    def _powers(self, state: int) -> Ints:
        """Positions in [p, q]."""
        return self.quantities[state][self.opfs[state].layout.powers] - self.layout.p.start

    def _opf(self) -> Opf:
        opfs = self.opfs
        pairs = list(zip(opfs, self.quantities, strict=True))
        places = np.concatenate([*(at[: opf.layout.n_variable] for opf, at in pairs), self.own])
        pinned = [at[opf.pinned] for opf, at in pairs if opf.pinned is not None]
        capabilities = [opf.capability for opf in opfs]
        return Opf(
            self._grid(),
            self._units(),
            self._costs(),
            self._limits(places),
            opfs[0].limit_current,
            at_q_limit=self._by_unit([opf.at_q_limit for opf in opfs], np.int64),
            taps=self._taps(),
            capability=joined(capabilities, {"unit": self._unit}, n_unit=self.layout.n_unit),
            controls=self._controls(),
            ties=self.coupling.ties(places, self.layout.n_variable),
            pinned=np.concatenate([*pinned, self.own + self.layout.n_unit]),
            unsplit=self._by_unit([opf.unsplit for opf in opfs], bool),
            firm=self.rows[-1].start + self.coupling.firm,
        )

    def _by_unit(self, parts: list[Any], dtype: Any) -> Any:
        """0 for the states whose part is None."""
        values = np.zeros(self.layout.n_unit, dtype)
        for part, units in zip(parts, self.units, strict=True):
            values[units] = 0 if part is None else part
        return values

    def _grid(self) -> Grid:
        grids = [opf.grid for opf in self.opfs]
        islands = np.cumsum([0, *(len(grid.reference) for grid in grids)])
        shifts = {"near": self._bus, "reference": self._bus, "island": islands}
        same = {"base_mva": grids[0].base_mva, "sn_mva": grids[0].sn_mva, "symbolic": {}}
        grid = joined(grids, shifts, **same)
        # All from-ends come first.
        ends = [at[opf.layout.flow] for opf, at in zip(self.opfs, self.quantities, strict=True)]
        order = np.argsort(np.concatenate(ends))
        by_end = {name: getattr(grid, name)[order] for name in ("near", "y_self", "y_mutual")}
        return replace(grid, **by_end)

    def _units(self) -> Units:
        links = [self._links(state) for state in range(len(self.opfs))]
        parts = [opf.units for opf in self.opfs]
        units = joined(parts, {"bus": self._bus}, links=joined(links), detached=None)
        count = len(self.own)
        arrays = {k: each for k, each in vars(units).items() if isinstance(each, np.ndarray)}
        longer = {k: np.r_[each, np.zeros(count, each.dtype)] for k, each in arrays.items()}
        longer["set_point"][len(units) :] = self.coupling.start
        detached = np.arange(self.layout.n_unit) >= len(units)
        return replace(units, **longer | {"netted": longer["netted"] | detached}, detached=detached)

    def _links(self, state: int) -> Links:
        links = self.opfs[state].units.links
        powers = self._powers(state)
        return replace(links, sender=powers[links.sender], receiver=powers[links.receiver])

    def _costs(self) -> Costs:
        total = Costs.none(self.layout.n_unit)
        total.linear[self.own - self.layout.p.start] = self.coupling.cost
        parts = [total.segments]
        constant = 0.0
        for state in np.flatnonzero(self.weights).tolist():
            costs = self.opfs[state].costs
            weight = self.weights[state]
            powers = self._powers(state)
            constant += weight * costs.constant
            total.linear[powers] = weight * costs.linear
            total.quadratic[powers] = weight * costs.quadratic
            own = costs.segments
            lines = weight * own.slope, weight * own.intercept
            parts.append(Segments(own.curve, powers[own.power], *lines))
        curves = np.cumsum([0, *(each.n_curve for each in parts)])
        return replace(total, constant=constant, segments=joined(parts, {"curve": curves}))

    def _limits(self, places: Ints) -> Limits:
        pairs = zip(self.opfs, self.quantities, strict=True)
        parts = [replace(opf.limits, quantity=at[opf.limits.quantity]) for opf, at in pairs]
        first = np.cumsum([0, *(each.n_limit for each in parts)])
        own = [replace(each, quantity=places[each.quantity]) for each in self.coupling.limits()]
        return joined([*parts, *own], {"limit_id": np.r_[first, np.full(len(own), first[-1])]})

    def _taps(self) -> Taps | None:
        parts = [opf.taps for opf in self.opfs if opf.taps is not None]
        if not parts:
            return None
        curves = {name: self._curves(parts, name) for name in ("y_self", "y_mutual", "shunt")}
        return joined(parts, {}, **curves)

    def _curves(self, parts: list[Taps], name: str) -> Curves:
        moved = []
        for taps, opf, at, own in zip(parts, self.opfs, self.quantities, self.taps, strict=True):
            curves = getattr(taps, name)
            places = at if name == "shunt" else at[opf.layout.flow] - self.layout.flow.start
            moved.append(replace(curves, place=places[curves.place], tap=own.start + curves.tap))
        return joined(moved)

    def _controls(self) -> Controls | None:
        parts = [opf.controls for opf in self.opfs if opf.controls]
        if not parts:
            return None
        regulators = [each.regulators for each in parts]
        shifts = {
            "bus": self._bus,
            "group": np.cumsum([0, *(len(each.bus) for each in regulators)]),
            "tap": np.array([taps.start for taps in self.taps]),
        }
        return Controls(joined(regulators, shifts), self._inverters(parts))

    def _inverters(self, parts: list[Controls]) -> Inverters:
        laws = list(dict.fromkeys(law for each in parts for law in each.inverters.laws))
        moved = []
        for each, first in zip(parts, self._unit, strict=True):
            own = each.inverters
            law = np.array([laws.index(law) for law in own.laws], np.int64)[own.law]
            moved.append(replace(own, law=law, source=own.source + first * (own.source >= 0)))
        return joined(moved, {"unit": self._unit, "bus": self._bus}, laws=tuple(laws))


def _slices(sizes: list[int]) -> list[slice]:
    stops = np.cumsum(sizes).tolist()
    return [slice(stop - size, stop) for stop, size in zip(stops, sizes, strict=True)]
