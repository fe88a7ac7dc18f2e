"""Tap and shunt controllers, which keep the voltage of a bus inside a band."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints, Mask, max_by

_AT_END = 0.05
"""In steps. The OPF rounds off each end of a range over about this distance."""


@dataclass(frozen=True, eq=False)
class Regulators:
    """Those that watch one bus are a group, and move together.

    A group's travel counts their common moves from `start`, in the direction that raises the
    voltage. Arrays have an entry per regulator, unless they say otherwise. Voltages are in p.u.
    """

    bus: Ints
    """Per group."""
    target: Floats
    """Per group: the voltage that the OPF assumes, in the middle of the band."""
    group: Ints
    controller: Ints
    """The index in `net.controller`."""
    tap: Ints
    """The place in the OPF's `taps`."""
    start: Floats
    lowest: Floats
    highest: Floats
    rate: Floats
    """Steps per unit of travel, with their sign."""
    gain: Floats
    """The steps that a continuous controller makes per p.u. below `set_point`; 0 if discrete."""
    set_point: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.tap)

    @cached_property
    def edges(self) -> Floats:
        """The lowest and the highest voltage at which each group rests: shape (2, groups)."""
        return np.stack([-self.largest(-self.lower), self.largest(self.upper)])

    @cached_property
    def per_travel(self) -> sparse.csr_array:
        """The regulators' steps per unit of each group's travel: shape (regulators, groups)."""
        entries = (np.arange(len(self)), self.group)
        return sparse.csr_array((self.rate, entries), (len(self), len(self.bus)))

    def largest(self, values: Floats) -> Floats:
        """In each group."""
        return max_by(self.group, values, len(self.bus))

    def room(self, positions: Floats) -> Floats:
        """The travel down (negative) and up that takes each group to its end: shape (2, groups)."""
        ends = (np.stack([self.lowest, self.highest]) - positions) / self.rate
        return np.stack([-self.largest(-ends.min(axis=0)), self.largest(ends.max(axis=0))])

    def clipped(self, positions: Floats) -> Floats:
        """Into their ranges. `positions` has a row per regulator."""
        return np.clip(positions, self.lowest[:, None], self.highest[:, None])

    def holding(self, positions: Floats, vm: Floats) -> Mask:
        """The regulators that can answer a change of their bus's voltage either way."""
        watched = vm[self.bus][self.group]
        inside = (positions > self.lowest + _AT_END) & (positions < self.highest - _AT_END)
        return inside & (watched >= self.lower) & (watched <= self.upper)

    def stepped(self, positions: Floats, vm: Floats) -> Floats:
        """After one round of pandapower's `run_control`. Arrays have a column per draw."""
        watched = vm[self.bus[self.group]]
        call = (watched <= self.lower[:, None]) * 1.0 - (watched >= self.upper[:, None])
        continuous = self.gain[:, None] * (self.set_point[:, None] - watched) * np.abs(call)
        moves = np.where(self.gain[:, None] == 0, self.rate[:, None] * call, continuous)
        return self.clipped(positions + moves)
