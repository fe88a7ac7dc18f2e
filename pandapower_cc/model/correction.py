"""What AC power flows have shown beyond the linearisation."""

from dataclasses import dataclass

from pandapower_cc.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    """The residuals of the curved limits. A residual is the AC deviation less the linear one."""

    scenarios: Floats
    """Errors in MW and Mvar: shape (scenarios, errors)."""
    stretch: float
    """The factor on the deviations with which they were drawn."""
    rows: Ints
    residuals: Floats
    """In p.u., towards the bound: shape (rows, scenarios). -inf where there is no power flow."""
    likeness: Floats
    """Per row, from 0 to 1: how much of the linear quantile's sampling error the AC one shares."""


@dataclass(frozen=True, eq=False)
class Correction:
    """Measured at one point, and kept while the pilot's residuals stay the same.

    Arrays have an entry for each row of the limits, in p.u., counted towards the bound.
    """

    shift: Floats
    """What each margin gains, apart from those of the `sample`."""
    bias: Floats
    """The mean residual, however small."""
    sample: Sample | None
    diverged: float
    """The probability that the grid has no power flow."""
    draws: int
    """The number of AC power flows behind it."""
    pilot: Floats
    """The residuals of the pilot's first draws: shape (rows, draws)."""
    pilot_stretch: float
    doubt: Floats
    """By how much a margin may be off, because its limit was too far away to look closer."""
    unsolvable: Ints | None = None
    """The scenarios that have no power flow."""
    pad: float = 0.0
    """The standard deviations that all margins have gained since, in place of a new measurement."""
    measured: int = 1
    """How many measurements in a row it has taken."""
    collapsed: int = 0
    """In how many of those, up to the last, `diverged` has exceeded ε."""
