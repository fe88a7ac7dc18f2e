"""Inverters whose controller sets Q, and may cut P, by their own power and voltage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.model.arrays import Complexes, Floats, Ints, Mask
from pandapower_cc.model.smoothing import Surface, smoothed_surface

QLaw = Callable[[Floats, Floats, Floats], Floats]
"""Q from P, the voltage and a constant Q. All have one shape; powers are in p.u. of the rating."""

_ROUNDED_P = 5e-4
_ROUNDED_VM = 3e-4
"""The steps over which the OPF rounds off a kink: in p.u. of the rating, and of voltage."""

_SCORES = np.linspace(-3.0, 3.0, 25)
_SLOPE_WEIGHTS = _SCORES * np.exp(-(_SCORES**2) / 2) / (_SCORES**2 @ np.exp(-(_SCORES**2) / 2))
"""They give the slope of the best straight line through a function of a standard normal."""


@dataclass(frozen=True, eq=False)
class Inverters:
    """Each has a unit of its own, which adds the controller's effect to the sgen's power.

    Arrays have an entry per inverter. Powers are in p.u. of the grid.
    """

    unit: Ints
    bus: Ints
    source: Ints
    """The sgen's own unit; -1 for a fixed sgen."""
    given: Complexes
    """What a fixed sgen feeds in without its controller; else 0."""
    controller: Ints
    """The index in `net.controller`."""
    rating: Floats
    law: Ints
    laws: tuple[QLaw, ...]
    constant_q: Floats
    most_s: Floats
    """Both are in p.u. of the rating."""
    keeps_q: Mask
    """Whether P gives way at `most_s`, or else Q."""
    damping: Floats

    def __len__(self) -> int:
        return len(self.unit)

    def supply(self, p: Floats) -> Floats:
        """The P that reaches each inverter, from the units' `p`, which may have a column per draw."""
        return (p[self.source].T * (self.source >= 0) + self.given.real).T

    def added(self, supply: Floats, vm: Floats) -> Complexes:
        """The powers of `unit` at rest. All three have a row per inverter and a column per case."""
        return self._output(supply, vm) - supply - 1j * self.given.imag[:, None]

    def smoothed(self, p: Floats, vm: Floats, coarseness: float = 1.0) -> Surface:
        """`added` at a point, as a function of the supply (x) and the voltage (y)."""
        supply = self.supply(p)
        floor = np.minimum(self.given.real, 0.0)[:, None]

        def added(supply: Floats, vm: Floats) -> Complexes:
            # Mirrored below 0, since idle units sit exactly on that kink.
            output = self._output(np.abs(supply), vm)
            if (supply < 0).any():
                output = np.where(supply < 0, 2 * self._output(0 * supply, vm) - output, output)
            return output - supply - floor - 1j * self.given.imag[:, None]

        steps = coarseness * _ROUNDED_P * self.rating, coarseness * _ROUNDED_VM
        return smoothed_surface(added, supply - floor[:, 0], vm[self.bus], steps)

    def mean_slopes(self, p: Floats, vm: Floats, stds: Floats) -> tuple[Complexes, Complexes]:
        """∂`added` by the supply and by the voltage, averaged over normal deviations of each.

        Unlike a tangent, they do not jump as the point passes a kink. `stds` has a row for each.
        """
        supply = self.supply(p)[:, None] + np.zeros(len(_SCORES))
        voltage = vm[self.bus, None] + np.zeros(len(_SCORES))
        of_p = np.maximum(stds[0], _ROUNDED_P * self.rating)
        of_vm = np.maximum(stds[1], _ROUNDED_VM)
        by_supply = self.added(supply + np.outer(of_p, _SCORES), voltage)
        by_voltage = self.added(supply, voltage + np.outer(of_vm, _SCORES))
        return by_supply @ _SLOPE_WEIGHTS / of_p, by_voltage @ _SLOPE_WEIGHTS / of_vm

    def slope_range(self, p: Floats, vm: Floats, reach: Floats) -> Floats:
        """The least and the largest ∂Q/∂vm within `reach` of each voltage: shape (2, inverters)."""
        voltages = vm[self.bus, None] + np.outer(np.maximum(reach, _ROUNDED_VM), _SCORES / 3)
        q = self._output(self.supply(p)[:, None] + 0 * voltages, voltages).imag
        slopes = np.diff(q) / np.diff(voltages)
        return np.stack([slopes.min(axis=1), slopes.max(axis=1)])

    @cached_property
    def _by_law(self) -> list[Ints]:
        return [np.flatnonzero(self.law == each) for each in range(len(self.laws))]

    def _output(self, supply: Floats, vm: Floats) -> Complexes:
        """P + jQ, as `DERController` computes it."""
        p = np.maximum(supply / self.rating[:, None], 0.0)
        q = np.empty(p.shape)
        for law, rows in zip(self.laws, self._by_law, strict=True):
            q[rows] = law(p[rows], vm[rows], self.constant_q[rows, None] + 0 * p[rows])
        if np.isfinite(self.most_s).any():
            p, q = self._within_circle(p, q)
        return (p + 1j * q) * self.rating[:, None]

    def _within_circle(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        most = self.most_s[:, None]
        keeps_q = self.keeps_q[:, None]
        kept = np.minimum(np.abs(np.where(keeps_q, q, p)), most)
        other = np.minimum(np.abs(np.where(keeps_q, p, q)), np.sqrt(most**2 - kept**2))
        return np.where(keeps_q, other, kept), np.sign(q) * np.where(keeps_q, kept, other)
