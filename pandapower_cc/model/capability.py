"""What a unit can give of P and Q together, as straight sides in its P-Q plane."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Capability:
    """Quantities `of_p * p + of_q * q`, each of one unit, in p.u. of generation.

    The sides of one circle or curve are rows of the limits that share a `limit_id`.
    """

    n_unit: int = 0
    unit: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    of_p: Floats = field(default_factory=lambda: np.zeros(0))
    of_q: Floats = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.unit)

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The quantities from the units' [p, q]: shape (quantities, 2 * units)."""
        rows = np.tile(np.arange(len(self)), 2)
        columns = np.r_[self.unit, self.n_unit + self.unit]
        shape = (len(self), 2 * self.n_unit)
        return sparse.csr_array((np.r_[self.of_p, self.of_q], (rows, columns)), shape)

    def of(self, variables: Any) -> list[Any]:
        """The quantities of `variables`, whose last rows are [p, q], as a part to stack; or none."""
        return [self.weights @ variables[-2 * self.n_unit :]] if len(self) else []
