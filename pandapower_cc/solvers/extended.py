"""An OPF with more variables and rows, such as those that choose the balancing factors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats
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


class ExtendedProgram:
    def __init__(self, base: OpfProgram, extension: Extension) -> None:
        n_row, n_column = base.shape
        self._base, self._extension = base, extension
        of_opf = extension.of_opf.copy()
        of_opf.resize(of_opf.shape[0], n_column)
        self._linear = sparse.hstack([of_opf, extension.of_own], format="csr")
        self.shape = (n_row + of_opf.shape[0], self._linear.shape[1])
        self._cost, cones = extension.cost / base.cost_unit, np.arange(len(extension.weight))
        self._cone_rows, self._cone_columns = n_row + cones, n_column + cones
        linear = self._linear.tocoo()
        self.jacobian_pattern = join_patterns(
            [
                base.jacobian_pattern,
                (n_row + linear.row, linear.col),
                (self._cone_rows, self._cone_columns),
            ]
        )
        self.hessian_pattern = join_patterns([base.hessian_pattern, (self._cone_columns,) * 2])

    def objective(self, x: Floats) -> float:
        own, more = np.split(x, [self._base.shape[1]])
        return self._base.objective(own) + float(self._cost @ more)

    def gradient(self, x: Floats) -> Floats:
        return np.concatenate([self._base.gradient(x[: self._base.shape[1]]), self._cost])

    def constraints(self, x: Floats) -> Floats:
        values = np.concatenate(
            [self._base.constraints(x[: self._base.shape[1]]), self._linear @ x]
        )
        values[self._cone_rows] += self._extension.weight * self._cones(x)[1]
        return values

    def jacobian(self, x: Floats) -> Floats:
        offset, length = self._cones(x)
        own = self._base.jacobian(x[: self._base.shape[1]])
        return np.concatenate([own, self._linear.data, self._extension.weight * offset / length])

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        own = self._base.hessian(x[: self._base.shape[1]], objective_weight, multipliers)
        bend = self._extension.weight * self._extension.floor**2 / self._cones(x)[1] ** 3
        return np.concatenate([own, multipliers[self._cone_rows] * bend])

    def _cones(self, x: Floats) -> tuple[Floats, Floats]:
        offset = x[self._cone_columns] - self._extension.centre
        return offset, np.hypot(offset, self._extension.floor)

    def bounds(self, bounds: Bounds) -> tuple[Bounds, Bounds]:
        variables = self._base.variable_bounds(bounds).then(self._extension.variables)
        return variables, self._base.constraint_bounds(bounds).then(self._extension.rows)

    def iterate(self, point: Point) -> Iterate:
        x = np.concatenate([self._base.iterate(point).x, self._extension.start])
        return Iterate(x, np.zeros(self.shape[1]), np.zeros(self.shape[0]))
