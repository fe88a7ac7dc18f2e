"""What Algorithm 1 hands back."""

from dataclasses import dataclass

import numpy as np

from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.warm_start import WarmStart
from pandapower_cc.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Step:
    """One OPF solve."""

    cost: float
    change: Floats
    """The largest change of λ by kind, in the units of the result tables."""
    solver_iterations: int | None
    seconds: float
    update: str
    """The stage of `Acceleration` that gave this solve its margins."""


@dataclass(frozen=True, eq=False)
class Outcome:
    risk: Risk
    margins: Floats
    """λ at the final point, as far as that point keeps it: p.u., by row of the limits."""
    steps: list[Step]
    warm_start: WarmStart
    """What Algorithm 1 found before anything was built on it, for the next similar problem."""
    kkt_residual: float = np.nan
    sigma_scale: float = 1.0
    """The factor on Σ with which the margins were computed."""
