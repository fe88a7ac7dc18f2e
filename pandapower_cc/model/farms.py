"""Wind and PV farms whose output ends at 0, and at their installed power or their cap."""

from dataclasses import dataclass

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, Mask

_CURTAILED = 1e-6
"""In p.u. An output further below its forecast than this is not the solver's noise."""


@dataclass(frozen=True, eq=False)
class Clip:
    """What becomes of some errors ω: the change of output `clip(ω + shift, low, high)`.

    Arrays have an entry per farm, in the unit of the errors.
    """

    error: Ints
    shift: Floats
    low: Floats
    high: Floats

    def __call__(self, errors: Floats) -> Floats:
        """A copy of `errors`, shape (draws, errors), with those of the farms clipped."""
        # Bounds for all columns are far faster than picking some out.
        shift, low, high = np.repeat([[0.0], [-np.inf], [np.inf]], errors.shape[1], axis=1)
        shift[self.error] = self.shift
        low[self.error] = self.low
        high[self.error] = self.high
        clipped = errors + shift.astype(errors.dtype)
        np.maximum(clipped, low.astype(errors.dtype), out=clipped)
        return np.minimum(clipped, high.astype(errors.dtype), out=clipped)


@dataclass(frozen=True, eq=False)
class Farms:
    """Each gives `clip(base + error, 0, min(installed, cap))`. Powers are in p.u.

    The base is the forecast, or else the set point that the OPF chooses.
    """

    error: Ints
    """The position of its P among the errors."""
    unit: Ints
    """-1 for a fixed sgen."""
    forecast: Floats
    """NaN where the error adds to the set point."""
    installed: Floats
    per_error: float
    """The p.u. that an error of 1 stands for."""

    def __len__(self) -> int:
        return len(self.error)

    @property
    def capped(self) -> Mask:
        """The farms whose cap the run chooses."""
        return (self.unit >= 0) & ~np.isnan(self.forecast)

    @property
    def follows_set_point(self) -> bool:
        return bool(np.isnan(self.forecast).any())

    def output(self, p: Floats) -> Floats:
        """At the forecast, given the units' `p`."""
        return np.where(self.unit >= 0, p[self.unit], self.forecast)

    def caps(self, p: Floats, chosen: Floats | None) -> Floats:
        """From the units' `chosen` caps. A dispatch without any caps each curtailed farm at its P."""
        output = self.output(p)
        curtailed = output < self.forecast - _CURTAILED
        above = np.inf if chosen is None else np.maximum(chosen[self.unit], output)
        return np.where(self.capped, np.where(curtailed, output, above), np.inf)

    def clip(self, p: Floats, chosen: Floats | None) -> Clip:
        """What the farms' errors become at the units' `p` and `chosen` caps."""
        output = self.output(p)
        top = np.minimum(self.installed, self.caps(p, chosen))
        shift = np.nan_to_num(self.forecast - output)
        parts = (each / self.per_error for each in (shift, -output, top - output))
        return Clip(self.error, *parts)
