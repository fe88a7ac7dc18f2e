"""The quantities that can be limited, the user's limits on them, and the bounds that result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.model.arrays import Floats, Ints, Mask, max_by

KINDS = ("vm", "va", "p", "q", "loading")

VM_GUARD = (0.0, 2.0)
"""Where no limit does, these keep a voltage away from negative and unbounded solutions."""

ACCURACY = 1e-8
"""How far past a bound, in per unit, a converged solve may leave a quantity."""


@dataclass(frozen=True)
class Layout:
    """Where each quantity stands in the vector [va, vm, p, q, flow at each end, va_diff, capability].

    The first four parts are the OPF's variables.
    """

    n_bus: int
    n_unit: int
    n_branch: int
    n_capability: int = 0

    @property
    def va(self) -> slice:
        return slice(0, self.n_bus)

    @property
    def vm(self) -> slice:
        return _after(self.va, self.n_bus)

    @property
    def p(self) -> slice:
        return _after(self.vm, self.n_unit)

    @property
    def q(self) -> slice:
        return _after(self.p, self.n_unit)

    @property
    def flow(self) -> slice:
        return _after(self.q, 2 * self.n_branch)

    @property
    def va_diff(self) -> slice:
        return _after(self.flow, self.n_branch)

    @property
    def capability(self) -> slice:
        return _after(self.va_diff, self.n_capability)

    @property
    def powers(self) -> slice:
        return slice(self.p.start, self.q.stop)

    @property
    def n_variable(self) -> int:
        return self.q.stop

    @property
    def size(self) -> int:
        return self.capability.stop

    def is_p(self, quantity: Ints) -> Mask:
        return (quantity >= self.p.start) & (quantity < self.p.stop)


def _after(previous: slice, length: int) -> slice:
    return slice(previous.stop, previous.stop + length)


@dataclass(frozen=True, eq=False)
class Bounds:
    """The interval that each quantity must stay in; infinite where there is no limit."""

    lower: Floats
    upper: Floats

    @property
    def width(self) -> Floats:
        return self.upper - self.lower

    def then(self, other: "Bounds") -> "Bounds":
        return Bounds(np.r_[self.lower, other.lower], np.r_[self.upper, other.upper])

    def excess(self, quantities: Floats) -> Floats:
        """How far each quantity lies outside its interval; negative inside."""
        return np.maximum(self.lower - quantities, quantities - self.upper)


@dataclass(frozen=True, eq=False)
class Limits:
    """One-sided limits `side * quantity <= side * bound`, a row each."""

    quantity: Ints
    side: Ints
    bound: Floats
    kind: Ints
    """The position in `KINDS`."""
    scale: Floats
    """The user's unit (MW, degree, percent) per p.u.; negative for consumed power."""
    limit_id: Ints
    """Rows that stem from one limit of the user's share this number: the ends of a branch do."""
    epsilon: Floats
    random: Mask
    """Whether forecast errors can move the quantity. Only these rows are ever tightened."""

    def __len__(self) -> int:
        return len(self.quantity)

    @cached_property
    def n_limit(self) -> int:
        return int(self.limit_id.max(initial=-1)) + 1

    @cached_property
    def is_flow(self) -> Mask:
        return self.kind == KINDS.index("loading")

    def headroom(self, quantities: Floats) -> Floats:
        """The distance of each row's quantity from its bound; negative beyond it."""
        return self.side * (self.bound - quantities[self.quantity])

    def factors(self, gamma_g: float) -> Floats:
        """The paper's factor on each row's margin: γ_g for a flow, and else 1."""
        return np.where(self.is_flow, gamma_g, 1.0)

    def limit_headroom(self, quantities: Floats) -> Floats:
        """Like `headroom`, but both ends of a branch have the headroom of the more loaded one."""
        return self.at_fuller_end(self.headroom(quantities))

    def at_fuller_end(self, headroom: Floats) -> Floats:
        return np.where(self.is_flow, -self.max_per_limit(-headroom), headroom)

    def max_per_limit(self, distances: Floats) -> Floats:
        """For each row, the largest of its limit's `distances`, compared in the user's unit."""
        unit = np.abs(self.scale)
        return max_by(self.limit_id, distances * unit, self.n_limit)[self.limit_id] / unit

    def bounds(self, size: int, margins: Floats | float = 0.0) -> Bounds:
        """The tightest limits on each of `size` quantities, moved inwards by `margins` (12)."""
        inwards = margins - self.side * self.bound
        above = self.side > 0
        lower = max_by(self.quantity[~above], inwards[~above], size)
        upper = -max_by(self.quantity[above], inwards[above], size)
        return Bounds(lower, upper)
