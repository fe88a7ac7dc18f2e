"""What ties a time step to the one before: stored energy, and ramps.

Arrays have an entry per element of the net, whether or not it is dispatched at that step.
"""

from dataclasses import dataclass

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Stores:
    """The storages. Energies are in p.u. times hours."""

    unit: Ints
    """-1 for one that is not dispatched."""
    fixed: Floats
    """The P that such a one gives."""
    lowest: Floats
    highest: Floats
    charging: Floats
    discharging: Floats
    """The efficiencies, up to 1."""
    epsilon: Floats

    @property
    def lossy(self) -> Mask:
        return self.charging * self.discharging < 1

    def power(self, p: Floats) -> Floats:
        """What each gives, from the units' `p`."""
        return np.where(self.unit >= 0, p[self.unit], self.fixed)

    def gain(self, given: Floats, which: int | slice = slice(None)) -> Floats:
        """The energy that is stored per hour while the power `given` flows into the grid."""
        return -np.where(given > 0, given / self.discharging[which], given * self.charging[which])


@dataclass(frozen=True, eq=False)
class Ramps:
    """The elements that can have a ramp limit."""

    unit: Ints
    """-1 for one that is not dispatched."""
    most: Floats
    """In p.u. per hour; inf where there is no limit."""
    epsilon: Floats

    def power(self, p: Floats) -> Floats:
        """From the units' `p`, which may have a column per draw. NaN where there is no unit."""
        return np.where(self.unit >= 0, p[self.unit].T, np.nan).T


@dataclass(frozen=True, eq=False)
class TimeStep:
    stores: Stores
    ramps: Ramps
    sources: Ints
    """For each forecast error, a number that it has at every step."""
