"""Linear rows that tie several states of a grid together, and the variables that they need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import KINDS, Layout, Limits


@dataclass(frozen=True, eq=False)
class Ties:
    """The equations `matrix @ [va, vm, p, q] = value`."""

    matrix: sparse.csr_array
    value: Floats

    def __len__(self) -> int:
        return len(self.value)

    def then(self, other: "Ties") -> "Ties":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Ties(matrix, np.r_[self.value, other.value])


Term = tuple[Ints, Floats | float]
"""A variable for each row, and its factor."""


def rows_of(size: int, *terms: Term) -> sparse.csr_array:
    """The sum of the terms, over `size` variables. It keeps the entries whose factor is 0."""
    count = len(terms[0][0])
    rows = np.tile(np.arange(count), len(terms))
    variables = np.concatenate([each for each, _ in terms])
    factors = np.concatenate([np.broadcast_to(each, count) for _, each in terms])
    return sparse.csr_array((factors * 1.0, (rows, variables)), (count, size))


class Coupling:
    """Collects the ties between states. Variables are numbered state by state, and then its own."""

    def __init__(self, layouts: list[Layout]) -> None:
        self._first = np.cumsum([0, *(layout.n_variable for layout in layouts)])
        self.start = np.zeros(0)
        self.cost = np.zeros(0)
        """Per p.u. Both have an entry for each of its own variables."""
        self._rows: list[tuple[Term, ...]] = [((np.zeros(0, np.int64), 1.0),)]
        self._value = np.zeros(0)
        self._limits: list[dict[str, Any]] = []
        self.n_limit = 0
        self.firm = np.zeros(0, np.int64)
        """The rows of its limits that `add_range` has added."""

    def of(self, state: int, variables: Ints) -> Ints:
        """The numbers of a state's variables."""
        return self._first[state] + variables

    def own(self, variables: Ints) -> Ints:
        """The positions of its own variables among themselves."""
        return variables - self._first[-1]

    def add_variables(self, start: Floats, cost: Floats | float = 0.0) -> Ints:
        new = self._first[-1] + len(self.start) + np.arange(len(start))
        self.start = np.r_[self.start, start]
        self.cost = np.r_[self.cost, np.broadcast_to(cost, len(start))]
        return new

    def add_ties(self, *terms: Term, value: Floats | float = 0.0) -> None:
        """Rows in which the terms add up to `value`."""
        self._rows.append(terms)
        self._value = np.r_[self._value, np.broadcast_to(value, len(terms[0][0]))]

    def add_limits(
        self,
        variables: Ints,
        side: Ints | int,
        bound: Floats | float,
        scale: Floats | float = 1.0,
        epsilon: Floats | float = 0.5,
        random: Any = False,
    ) -> Ints:
        """On its own variables: see `Limits`. Returns their rows among the coupling's."""
        rows = self.n_limit + np.arange(len(variables))
        fields: dict[str, Any] = {
            "quantity": variables,
            "side": side,
            "bound": bound,
            "kind": KINDS.index("p"),
        }
        fields |= {"scale": scale, "limit_id": rows, "epsilon": epsilon, "random": random}
        self._limits.append({k: np.broadcast_to(each, len(rows)) for k, each in fields.items()})
        self.n_limit += len(rows)
        return rows

    def add_range(self, variables: Ints, most: Floats, allowed: Any = True) -> None:
        """From 0 to `most`, or 0 where not `allowed`. These limits are nobody's, and never give way."""
        most = np.where(allowed, most, 0.0)
        ends = np.isfinite(most)
        lower = self.add_limits(variables, -1, 0.0)
        self.firm = np.r_[self.firm, lower, self.add_limits(variables[ends], 1, most[ends])]

    def ties(self, places: Ints, size: int) -> Ties:
        """`places` has each variable's position among `size` variables of one OPF."""
        placed = ([(places[each], factor) for each, factor in terms] for terms in self._rows)
        matrix = sparse.vstack([rows_of(size, *terms) for terms in placed], format="csr")
        matrix.eliminate_zeros()
        return Ties(matrix, self._value)

    def limits(self) -> list[Limits]:
        """Their `quantity` is the number of a variable here."""
        return [Limits(**fields) for fields in self._limits]
