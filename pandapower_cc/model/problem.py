"""An OPF, its solution, and the chance-constrained problem around it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask, share_by, sum_by
from pandapower_cc.model.capability import Capability
from pandapower_cc.model.correction import Correction
from pandapower_cc.model.costs import Costs
from pandapower_cc.model.coupling import Ties
from pandapower_cc.model.distribution import Distribution
from pandapower_cc.model.equations import Flows, mismatch
from pandapower_cc.model.farms import Farms
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.grid import Grid, Units
from pandapower_cc.model.inverters import Inverters
from pandapower_cc.model.limits import Bounds, Layout, Limits
from pandapower_cc.model.plants import Plants
from pandapower_cc.model.regulators import Regulators
from pandapower_cc.model.taps import Taps


@dataclass(frozen=True, eq=False)
class Prices:
    """The multipliers of a solved OPF, in cost per p.u."""

    balance: Floats
    """Of one more unit of demand: P at each bus, then Q."""
    bounds: Floats
    """Of each quantity's bound: positive at the upper one, negative at the lower."""
    coupling: Floats
    """Of the program's other rows, such as ties and cost segments. Missing ones count as 0."""

    @classmethod
    def none(cls, layout: Layout) -> "Prices":
        """All 0. Unlike a start with no prices, these let a solver leave out far limits."""
        return cls(np.zeros(2 * layout.n_bus), np.zeros(layout.size), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Point:
    """A state of the grid: the paper's s. It has prices if an OPF that reports them found it."""

    va: Floats
    vm: Floats
    p: Floats
    q: Floats
    prices: Prices | None = None
    caps: Floats | None = None
    """The most P that each unit may give, where a run has chosen it; inf is no cap."""
    positions: Floats | None = None
    """Of the OPF's `taps`, if it has some."""

    @property
    def powers(self) -> Floats:
        return np.concatenate([self.p, self.q])

    @property
    def variables(self) -> Floats:
        return np.concatenate([self.va, self.vm, self.p, self.q])

    def price_of(self, limits: Limits) -> Floats:
        """What each row's quantity costs on that row's side; 0 without prices."""
        if self.prices is None:
            return np.zeros(len(limits))
        return (limits.side * self.prices.bounds[limits.quantity]).clip(0.0)


@dataclass(frozen=True, eq=False)
class Controls:
    """The net's controllers. They come with `taps`, even if those are none."""

    regulators: Regulators
    inverters: Inverters


@dataclass(frozen=True, eq=False)
class Opf:
    """The deterministic problem (2)."""

    grid: Grid
    units: Units
    costs: Costs
    limits: Limits
    limit_current: bool
    """Whether a flow is a current. Otherwise it is an apparent power."""
    at_q_limit: Ints | None = None
    """Per unit, +1 or -1 if it is saturated at that limit at the forecast already; else 0."""
    taps: Taps | None = None
    """Those whose position is a continuous variable."""
    capability: Capability = field(default_factory=Capability)
    controls: Controls | None = None
    ties: Ties | None = None
    """Between the states of a stack."""
    pinned: Ints | None = None
    """Variables that are 0, such as the powers of a lost unit."""
    unsplit: Mask | None = None
    """The units whose share of their bus's Q the ties decide."""
    firm: Ints | None = None
    """The rows of the limits that only define a variable, and so are in no conflict."""
    dead: Mask | None = None
    """The buses that an outage has cut off."""

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.grid.n_bus, len(self.units), self.grid.n_branch, len(self.capability))

    @cached_property
    def is_side(self) -> Mask:
        """The rows of the limits that are sides of a unit's circle or curve."""
        return self.limits.quantity >= self.layout.capability.start

    @cached_property
    def regulated(self) -> Mask:
        """The buses whose voltage is held while errors are balanced."""
        return sum_by(self.units.bus, self.units.q_share, self.grid.n_bus) > 0

    @cached_property
    def buses_of_quantities(self) -> Ints:
        """A bus for each quantity."""
        buses = np.arange(self.grid.n_bus)
        near = self.grid.near
        of_units = self.units.bus
        of_sides = of_units[self.capability.unit]
        return np.r_[buses, buses, of_units, of_units, near, near[: self.grid.n_branch], of_sides]

    @cached_property
    def own_bounds(self) -> Bounds:
        """The user's limits, with no margin."""
        return self.bounds(0.0)

    def bounds(self, margins: Floats | float) -> Bounds:
        bounds = self.limits.bounds(self.layout.size, margins)
        if self.at_q_limit is not None:
            lower, upper = bounds.lower[self.layout.q], bounds.upper[self.layout.q]
            np.copyto(lower, upper, where=self.at_q_limit > 0)
            np.copyto(upper, lower, where=self.at_q_limit < 0)
        if self.pinned is not None:
            bounds.lower[self.pinned] = bounds.upper[self.pinned] = 0.0
        return bounds

    def point(self, variables: Floats, prices: Prices | None = None) -> Point:
        at = self.layout
        return Point(variables[at.va], variables[at.vm], variables[at.p], variables[at.q], prices)

    def at(self, positions: Floats | None) -> "Opf":
        """With the taps at these positions. Only controllers can move them on from there."""
        if self.taps is None or positions is None:
            return self
        taps = self.taps.at(positions) if self.controls else None
        return replace(self, grid=self.grid_at(positions), taps=taps)

    def grid_at(self, positions: Floats | None) -> Grid:
        if self.taps is None or positions is None or np.array_equal(positions, self.taps.position):
            return self.grid
        return self.taps.moved(self.grid, positions)

    def flows(self, point: Point) -> Flows:
        """The limited flow into every branch end."""
        grid = self.grid_at(point.positions)
        return Flows(grid, point.va, point.vm, per_volt=self.limit_current)

    def quantities(self, point: Point) -> Floats:
        """Everything that can be limited, in the order of `layout`."""
        across = (point.va[self.grid.near] - point.va[self.grid.far])[: self.grid.n_branch]
        sides = self.capability.of(point.powers)
        return np.concatenate([point.variables, np.abs(self.flows(point).value), across, *sides])

    def mismatch(self, point: Point) -> Complexes:
        """The power flow equations (1): zero at every bus in a state that the grid can take."""
        grid = self.grid_at(point.positions)
        return mismatch(grid, self.units, point.va, point.vm, point.p + 1j * point.q)


@dataclass(frozen=True, eq=False)
class Problem:
    """The chance-constrained problem (6)."""

    opf: Opf
    errors: ForecastErrors
    distribution: Distribution = field(default_factory=Distribution)
    scenarios: Floats | None = None
    """Draws of the errors, a row each, that stay the same throughout a run."""
    stretch: float = 1.0
    """The factor on their deviations, which covers the error of moments from a history."""
    joint: float | None = None
    """The accepted probability that any limit breaks."""
    correction: Correction | None = None
    """None is the linear method."""
    farms: Farms | None = None
    q_reserve: bool = False
    """Whether units that may saturate still keep the Q margins that they would need otherwise."""
    epsilon_p: float = 0.5
    """That of the reserves of units with no limit."""
    plants: Plants | None = None

    def at(self, p: Floats) -> "Problem":
        """With the errors that new plants have at these powers of the units."""
        if self.plants is None:
            return self
        plants, errors = self.plants.resized(self.errors, p)
        return replace(self, plants=plants, errors=errors)

    @property
    def has_caps(self) -> bool:
        return self.farms is not None and bool(self.farms.capped.any())

    @property
    def moving_units(self) -> Mask:
        """Those whose P errors move: they balance, or have an error of their own."""
        units = self.opf.units
        own = self.errors.of_units
        has_own = False if own is None else (abs(own) @ (self.errors.std > 0))[: len(units)] > 0
        return ((units.participation > 0) | has_own) & bool(self.errors.size.any())

    @property
    def feedback(self) -> float:
        """The part of a margin by which it shrinks the plants that cause it."""
        return self.plants.feedback if self.plants else 0.0

    def with_q_reserve(self) -> "Problem":
        return replace(self, q_reserve=True)

    def with_scaled_errors(self, factor: float) -> "Problem":
        farms = self.farms and replace(self.farms, per_error=self.farms.per_error * factor)
        return replace(self, errors=self.errors.scaled(factor), farms=farms if factor else None)

    def with_factors(self, weights: Floats) -> "Problem":
        """Balancing by these weights of the units. An island that has none keeps its factors."""
        grid, units = self.opf.grid, self.opf.units
        island, count = grid.island[units.bus], len(grid.reference)
        given = sum_by(island, weights, count)[island] > 0
        units = replace(
            units,
            participation=np.where(given, share_by(island, weights, count), units.participation),
        )
        layout, quantity = self.opf.layout, self.opf.limits.quantity
        balancing = np.zeros(layout.size, bool)
        balancing[layout.powers] = np.r_[units.participation, units.q_participation] != 0
        # The Q of a unit that regulates its voltage moves whoever balances.
        follows = layout.is_p(quantity)
        follows |= np.isin(quantity, layout.q.start + np.flatnonzero(units.netted))
        random = np.where(follows, balancing[quantity], self.opf.limits.random)
        of_sides = np.logical_or(*np.split(balancing[layout.powers], 2))[self.opf.capability.unit]
        random |= np.isin(quantity, layout.capability.start + np.flatnonzero(of_sides))
        limits = replace(self.opf.limits, random=random)
        return replace(self, opf=replace(self.opf, units=units, limits=limits))
