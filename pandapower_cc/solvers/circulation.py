"""Units on one bus that can pass any amount of power to each other."""

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask, max_by, sum_by
from pandapower_cc.model.problem import Opf

_CURVATURE = 1e-6
"""Per p.u.², where the top price is 100: enough for IPOPT to see, too little to move the cost."""

_ENDLESS = 1e3
"""More p.u. than this, beyond all demand, circulate only if that earns money."""


class Circulation:
    """One unit has no upper limit and another no lower one, so the optimum is not unique.

    IPOPT then meets singular matrices, or its barrier drives both to 10⁷ MW. A faint parabola
    on their powers picks the optimum with the least of it.
    """

    def __init__(self, opf: Opf) -> None:
        self._size = 2 * opf.grid.n_bus
        at = opf.layout.powers
        self._balance = np.concatenate([opf.units.bus, opf.grid.n_bus + opf.units.bus])
        self._endless = _ENDLESS + np.abs(opf.grid.demand).sum()
        flat = opf.costs.quadratic == 0
        own = opf.own_bounds
        up, down = flat & np.isinf(own.upper[at]), flat & np.isinf(own.lower[at])
        self._loose = (up & self._beside(down)) | (down & self._beside(up))
        self.curvature: Floats = _CURVATURE * self._loose
        """What to add to the scaled cost, per square of each of [p, q]."""

    def is_endless(self, powers: Floats) -> bool:
        """Whether only the parabola stopped these powers: the cost has no floor."""
        given = max_by(self._balance, powers * self._loose, self._size)
        taken = max_by(self._balance, -powers * self._loose, self._size)
        return bool((np.minimum(given, taken) > self._endless).any())

    def _beside(self, holds: Mask) -> Mask:
        """Whether this holds for another power in the same balance."""
        return sum_by(self._balance, holds, self._size)[self._balance] > holds
