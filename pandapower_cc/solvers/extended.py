"""An OPF with more variables and rows, such as those that choose the balancing factors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Point
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import OpfProgram, join_patterns


@dataclass(frozen=True, eq=False)
class Extension:
    """More variables y, with a linear cost, and more rows, linear in the OPF's variables and y.

    The first rows each also hold `weight * hypot(y[i] - centre, floor)` of the first variables.
    """

    of_opf: sparse.csr_array
    of_own: sparse.csr_array
    rows: Bounds
    variables: Bounds
    start: Floats
    cost: Floats
    weight: Floats
    centre: Floats
    floor: Floats
    flows: Ints | None = None
    into_flows: sparse.csr_array | None = None
    """What y adds to the rows of these flows, which are (flow / rating)²."""
    multipliers: tuple[Floats, Floats] | None = None
    """Of y and of the new rows, to start from, in cost per unit."""
    n_slack: int = 0
    """So many of the last variables cost a penalty."""
    quadratic: Floats | None = None
    """The cost of each y²."""
    limited: tuple[Ints, Ints] | None = None
    """The quantities, and their sides, whose limits the last rows stand for."""


class ExtendedProgram:
    """The extension's variables and rows follow those of `base`."""

    def __init__(self, base: OpfProgram, extension: Extension) -> None:
        n_row, n_column = base.shape
        self._base = base
        self._extension = extension
        of_opf = extension.of_opf.copy()
        of_opf.resize(of_opf.shape[0], n_column)
        added = sparse.hstack([of_opf, extension.of_own], format="coo")
        self.shape = (n_row + added.shape[0], added.shape[1])
        entries = [(added.data, n_row + added.row, added.col)]
        if extension.flows is not None and extension.into_flows is not None:
            into = extension.into_flows.tocoo()
            flow_rows = base.watched_rows.start + np.searchsorted(base.watched, extension.flows)
            entries.append((into.data, flow_rows[into.row], n_column + into.col))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self._linear = sparse.coo_array((values, (rows, columns)), self.shape)
        self._cost = extension.cost / base.cost_unit
        quadratic = (
            np.zeros(len(self._cost)) if extension.quadratic is None else extension.quadratic
        )
        self._quadratic = quadratic / base.cost_unit
        self._curved = np.flatnonzero(quadratic)
        cones = np.arange(len(extension.weight))
        self._cone_rows = n_row + cones
        self._cone_columns = n_column + cones
        self.jacobian_pattern = join_patterns(
            [
                base.jacobian_pattern,
                (rows, columns),
                (self._cone_rows, self._cone_columns),
            ]
        )
        diagonal = np.r_[self._cone_columns, n_column + self._curved]
        self.hessian_pattern = join_patterns([base.hessian_pattern, (diagonal, diagonal)])

    def objective(self, x: Floats) -> float:
        own, more = np.split(x, [self._base.shape[1]])
        return self._base.objective(own) + float((self._cost + self._quadratic * more) @ more)

    def gradient(self, x: Floats) -> Floats:
        own, more = np.split(x, [self._base.shape[1]])
        return np.concatenate([self._base.gradient(own), self._cost + 2 * self._quadratic * more])

    def constraints(self, x: Floats) -> Floats:
        values = self._linear @ x
        values[: self._base.shape[0]] += self._base.constraints(x[: self._base.shape[1]])
        values[self._cone_rows] += self._extension.weight * self._cones(x)[1]
        return values

    def jacobian(self, x: Floats) -> Floats:
        offset, length = self._cones(x)
        own = self._base.jacobian(x[: self._base.shape[1]])
        return np.concatenate([own, self._linear.data, self._extension.weight * offset / length])

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        own = self._base.hessian(x[: self._base.shape[1]], objective_weight, multipliers)
        bend = self._extension.weight * self._extension.floor**2 / self._cones(x)[1] ** 3
        curved = 2 * objective_weight * self._quadratic[self._curved]
        return np.concatenate([own, multipliers[self._cone_rows] * bend, curved])

    def _cones(self, x: Floats) -> tuple[Floats, Floats]:
        """For each hyperbola: y - centre, and hypot(y - centre, floor)."""
        offset = x[self._cone_columns] - self._extension.centre
        return offset, np.hypot(offset, self._extension.floor)

    def bounds(self, bounds: Bounds) -> tuple[Bounds, Bounds]:
        variables = self._base.variable_bounds(bounds).then(self._extension.variables)
        return variables, self._base.constraint_bounds(bounds).then(self._extension.rows)

    def iterate(self, point: Point) -> Iterate:
        own = self._base.iterate(point)
        x = np.r_[own.x, self._extension.start]
        if self._extension.multipliers is None:
            return Iterate(x, np.zeros(self.shape[1]), np.zeros(self.shape[0]))
        unit = self._base.cost_unit
        of_variables, of_rows = (each / unit for each in self._extension.multipliers)
        return Iterate(x, np.r_[own.of_variables, of_variables], np.r_[own.of_constraints, of_rows])

    def point(self, found: Iterate) -> Point:
        """With the multipliers of the `limited` rows as the prices of their limits."""
        point = self._base.point(found)
        if self._extension.limited and point.prices:
            quantity, side = self._extension.limited
            of_rows = found.of_constraints[self.shape[0] - len(side) :]
            np.add.at(point.prices.bounds, quantity, side * of_rows * self._base.cost_unit)
        return point

    def own_part(self, found: Iterate) -> Iterate:
        """The extension's variables, with its multipliers in cost per unit."""
        n_row, n_column = self._base.shape
        unit = self._base.cost_unit
        return Iterate(
            found.x[n_column:],
            found.of_variables[n_column:] * unit,
            found.of_constraints[n_row:] * unit,
        )
