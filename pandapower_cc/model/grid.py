"""The network and the units that feed it, in per unit of `Grid.base_mva`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask, sum_by
from pandapower_cc.model.limits import Layout


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses and branches. A branch has two ends: all from-ends come first, then all to-ends.

    The current into end e is `y_self[e] * V[near[e]] + y_mutual[e] * V[far[e]]`.
    """

    base_mva: float
    sn_mva: float
    """The user's own base, which only the convergence analysis is stated in."""
    near: Ints
    y_self: Complexes
    y_mutual: Complexes
    shunt: Complexes
    demand: Complexes
    """Fixed consumption less fixed generation at each bus, at 1 p.u. voltage."""
    constant_current: Complexes
    """The part of a bus's P (real) and Q (imaginary) demand that grows with vm."""
    constant_impedance: Complexes
    """The part that grows with vm²."""
    island: Ints
    reference: Ints
    """Per island, the bus whose angle is held while errors are balanced."""
    symbolic: dict[str, Any] = field(default_factory=dict)
    """Work that depends on `near` alone, and so serves every grid with the same branches."""

    @property
    def n_bus(self) -> int:
        return len(self.demand)

    @property
    def n_branch(self) -> int:
        return len(self.near) // 2

    @cached_property
    def far(self) -> Ints:
        return np.roll(self.near, self.n_branch)

    @cached_property
    def voltage_dependent(self) -> Mask:
        return (self.constant_current != 0) | (self.constant_impedance != 0)

    @cached_property
    def shift(self) -> Floats:
        """Per branch, the angle by which an unloaded to-end lags its from-end, in rad."""
        forward, backward = np.split(self.y_mutual, 2)
        half = np.angle(forward / backward) / 2
        # y_ft / y_tf gives the shift up to π; the series admittance must resemble y_tt.
        series = -backward * np.exp(1j * half)
        return np.where((series / self.y_self[self.n_branch :]).real < 0, half - np.pi, half)

    @cached_property
    def ybus(self) -> sparse.csr_array:
        bus = np.arange(self.n_bus)
        values = np.concatenate([self.y_self, self.y_mutual, self.shunt])
        rows = np.concatenate([self.near, self.near, bus])
        columns = np.concatenate([self.near, self.far, bus])
        return sparse.csr_array((values, (rows, columns)), shape=(self.n_bus, self.n_bus))


@dataclass(frozen=True, eq=False)
class Links:
    """Pairs of powers, each tied by `s[receiver] + efficiency * s[sender] = -loss`.

    `s` is [p, q] of all units. A DC line ties the P of its two ends, and a constant power factor
    ties a unit's Q to its own P.
    """

    sender: Ints
    receiver: Ints
    efficiency: Floats
    loss: Floats

    def then(self, other: "Links") -> "Links":
        return Links(*(np.r_[mine, vars(other)[name]] for name, mine in vars(self).items()))


@dataclass(frozen=True, eq=False)
class Units:
    """Everything whose P or Q the OPF chooses, counted as generation."""

    bus: Ints
    set_point: Complexes
    vm_set_point: Floats
    q_share: Floats
    """The unit's part of its bus's Q deviation; 0 unless it regulates the voltage."""
    participation: Floats
    """The unit's part of its island's balancing power."""
    can_balance: Mask
    """Gens, ext_grids and weighted units with a P range, and those that balance for want of one."""
    netted: Mask
    """Sgens, loads and storages: `runpp` nets them with the bus's voltage-dependent demand."""
    saturates: Mask
    """The units that let their bus's voltage go at a Q limit. None without `enforce_q_lims`."""
    keeps_set_point: Mask
    """The units whose voltage set point is `vm_set_point`, and not the voltage of the dispatch."""
    links: Links
    detached: Mask | None = None
    """Those that feed no bus: their P is a variable of the coupling between states."""

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def feeding(self) -> Mask:
        return np.ones(len(self), bool) if self.detached is None else ~self.detached

    @cached_property
    def in_demand(self) -> Mask:
        return self.netted & self.feeding

    @cached_property
    def q_participation(self) -> Floats:
        """The Q that a constant power factor adds, per unit of the island's balancing power."""
        links, q_per_p = self.links, np.zeros(len(self))
        own = links.receiver == len(self) + links.sender
        q_per_p[links.sender[own]] = -links.efficiency[own]
        return q_per_p * self.participation


def moving_quantities(grid: Grid, units: Units, layout: Layout) -> Mask:
    """Those that forecast errors can take beyond a limit."""
    moving = np.ones(layout.size, bool)
    moving[grid.reference] = False
    moving[layout.vm] = sum_by(units.bus, units.q_share, layout.n_bus) == 0
    moving[layout.vm.start + units.bus[units.saturates]] = True
    moving[layout.p] = units.participation > 0
    moving[layout.q] = (units.q_share > 0) & ~units.saturates | (units.q_participation != 0)
    return moving
