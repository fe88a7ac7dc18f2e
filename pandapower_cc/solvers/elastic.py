"""An OPF whose bounds may be given up at a price."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.limits import Bounds, Limits
from pandapower_cc.model.problem import Point
from pandapower_cc.solvers.nlp import Iterate
from pandapower_cc.solvers.opf_program import OpfProgram, join_patterns


@dataclass(frozen=True, eq=False)
class Slacks:
    """The bounds that may be passed: which quantity, on which side, and at what cost per p.u."""

    quantity: Ints
    side: Ints
    penalty: Floats

    @classmethod
    def of(cls, limits: Limits, soft: Mask, penalty: Floats) -> "Slacks":
        """One slack for each bound that `soft` rows lie on, at the penalty of its tightest row."""
        rows = np.flatnonzero(soft)
        rows = rows[np.argsort((limits.side * limits.bound)[rows], kind="stable")]
        bound = 2 * limits.quantity[rows] + (limits.side[rows] > 0)
        rows = rows[np.unique(bound, return_index=True)[1]]
        return cls(limits.quantity[rows], limits.side[rows], penalty[rows])


class ElasticProgram:
    """An `OpfProgram` with one more variable per slack, and one more row per soft variable.

    A slack is in the unit of its row. A soft variable's bound moves into its new row, since a
    slack cannot ease the bound of a variable.
    """

    def __init__(self, base: OpfProgram, slacks: Slacks) -> None:
        n_row, n_column = base.shape
        self._base = base
        self._slacks = slacks
        self._on_variable = slacks.quantity < base.opf.layout.n_variable
        self._soft = np.unique(slacks.quantity[self._on_variable])
        self._soft_rows = n_row + np.arange(len(self._soft))
        position = np.searchsorted(base.watched, slacks.quantity)
        self._row = base.watched_rows.start + position
        among_soft = np.searchsorted(self._soft, slacks.quantity[self._on_variable])
        self._row[self._on_variable] = n_row + among_soft
        # Penalties are per p.u. of a quantity, but a flow's row is its squared loading.
        slope = np.append(base.row_slope(base.opf.own_bounds), 1.0)[position]
        self._penalty = slacks.penalty / base.cost_unit / np.where(self._on_variable, 1.0, slope)
        self.shape = (n_row + len(self._soft), n_column + len(slacks.side))
        rows = np.concatenate([self._soft_rows, self._row])
        columns = np.concatenate([self._soft, np.arange(n_column, self.shape[1])])
        values = np.concatenate([np.ones(len(self._soft)), -slacks.side])
        self._linear = sparse.coo_array((values, (rows, columns)), shape=self.shape)
        self.jacobian_pattern = join_patterns([base.jacobian_pattern, (rows, columns)])
        self.hessian_pattern = base.hessian_pattern

    def objective(self, x: Floats) -> float:
        own, slack = self._split(x)
        return self._base.objective(own) + float(self._penalty @ slack)

    def gradient(self, x: Floats) -> Floats:
        return np.concatenate([self._base.gradient(self._split(x)[0]), self._penalty])

    def constraints(self, x: Floats) -> Floats:
        values = self._linear @ x
        values[: self._base.shape[0]] += self._base.constraints(self._split(x)[0])
        return values

    def jacobian(self, x: Floats) -> Floats:
        return np.concatenate([self._base.jacobian(self._split(x)[0]), self._linear.data])

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        return self._base.hessian(self._split(x)[0], objective_weight, multipliers)

    def bounds(self, wanted: Bounds, hard: Bounds) -> tuple[Bounds, Bounds]:
        """Of variables and of constraints, such that slacks reach from `wanted` up to `hard`."""
        variables = self._base.variable_bounds(wanted)
        outer = self._base.variable_bounds(hard)
        variables.lower[self._soft] = outer.lower[self._soft]
        variables.upper[self._soft] = outer.upper[self._soft]
        rows = self._row_bounds(wanted)
        outer_rows = self._row_bounds(hard)
        reach = np.abs(self._on_side(outer_rows) - self._on_side(rows))
        # A soft variable keeps its hard bounds; capping its slack too would be degenerate.
        reach[self._on_variable] = np.inf
        lower = np.concatenate([variables.lower, np.zeros(len(reach))])
        return Bounds(lower, np.concatenate([variables.upper, reach])), rows

    def iterate(self, point: Point, wanted: Bounds) -> Iterate:
        """`point` as a start, with the slacks that make it feasible."""
        own = self._base.iterate(point)
        values = np.concatenate([self._base.constraints(own.x), own.x[self._soft]])
        passed = self._slacks.side * (values[self._row] - self._on_side(self._row_bounds(wanted)))
        of_rows = np.concatenate([own.of_constraints, own.of_variables[self._soft]])
        price = np.clip(self._slacks.side * of_rows[self._row], 0.0, None)
        held = np.minimum(price, self._penalty)
        beyond = self._slacks.side * (price - held)
        of_variables = np.concatenate([own.of_variables, held - self._penalty])
        of_variables[self._soft] = 0.0
        # What a price exceeds the penalty by belongs to the hard bound.
        at = np.arange(len(own.x), self.shape[1])
        at[self._on_variable] = self._slacks.quantity[self._on_variable]
        np.add.at(of_variables, at, beyond)
        np.subtract.at(of_rows, self._row, beyond * self._on_variable)
        return Iterate(np.concatenate([own.x, np.maximum(passed, 0.0)]), of_variables, of_rows)

    def point(self, found: Iterate) -> Point:
        """With the multiplier of each soft variable's row given back to its bound."""
        of_variables = found.of_variables.copy()
        of_variables[self._soft] += found.of_constraints[self._soft_rows]
        return self._base.point(Iterate(found.x, of_variables, found.of_constraints))

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        """The base's variables, and the slacks."""
        return x[: self._base.shape[1]], x[self._base.shape[1] :]

    def _row_bounds(self, bounds: Bounds) -> Bounds:
        """Of the base's rows, then of the soft variables' rows."""
        own = self._base.constraint_bounds(bounds)
        return Bounds(
            np.concatenate([own.lower, bounds.lower[self._soft]]),
            np.concatenate([own.upper, bounds.upper[self._soft]]),
        )

    def _on_side(self, rows: Bounds) -> Floats:
        """For each slack, the bound of its row on the side that it eases."""
        return np.where(self._slacks.side > 0, rows.upper[self._row], rows.lower[self._row])
