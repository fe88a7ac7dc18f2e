"""New plants whose size the OPF chooses, and whose errors grow with it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.forecast import ForecastErrors

_SMALLEST = 1e-6
"""Of the nominal size. An error that has shrunk to nothing could not grow again."""


@dataclass(frozen=True, eq=False)
class Plants:
    """Each is a fixed sgen of a nominal size, which has the error, and a unit that adds the rest."""

    unit: Ints
    error: Ints
    output: float
    """Of the nominal size at the forecast, in p.u."""
    feedback: float
    """A plant's own margin, as a part of its output."""
    scale: Floats | float = 1.0
    """The sizes that the problem's errors stand for, in nominal ones."""

    def sizes(self, p: Floats) -> Floats:
        """In nominal ones, from the units' `p`."""
        return 1 + p[self.unit] / self.output

    def resized(self, errors: ForecastErrors, p: Floats) -> tuple["Plants", ForecastErrors]:
        scale = np.maximum(self.sizes(p), _SMALLEST)
        factors = np.ones(len(errors.mean))
        factors[self.error] = scale / self.scale
        injection = sparse.csc_array(errors.injection * factors)
        return replace(self, scale=scale), replace(errors, injection=injection)
