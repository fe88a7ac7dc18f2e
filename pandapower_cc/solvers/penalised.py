"""Nodal prices of an OPF whose objective also holds penalties.

Its multipliers say how cost and penalties together grow with the demand. Users want the cost's
part alone, which one solve with the KKT matrix gives.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Point, Prices
from pandapower_cc.solvers.nlp import Iterate, Program
from pandapower_cc.solvers.saddle import SaddleSystem

_TOUCHING = 1e-14
"""The distance from a bound that rounding leaves."""

_SHIFT = 1e-9
"""Keeps the system solvable where the dispatch is not unique."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """The solution of a `program` whose last `n_slack` variables are paid for with penalties."""

    program: Program
    limits: tuple[Bounds, Bounds]
    """The bounds of the program's variables, and of its constraints."""
    found: Iterate
    n_slack: int | None
    """None if it has no penalties."""
    cost_unit: float
    """The cost that one unit of the program's objective stands for."""
    as_point: Callable[[Iterate], Point]

    @property
    def point(self) -> Point:
        point = self.as_point(self.found)
        kind = OptimalPrices if self.n_slack is None else PenalisedPrices
        return replace(point, prices=kind(**vars(point.prices), optimum=self))

    def cost_prices(self) -> Prices:
        """How the cost, without the penalties, moves with each demand and bound."""
        gradient = self.program.gradient(self.found.x)
        return self.prices_of(gradient[: len(gradient) - (self.n_slack or 0)] * self.cost_unit)

    def prices_of(self, gradient: Floats) -> Prices:
        """The same for any function with this `gradient` by the first variables."""
        right = np.zeros(sum(self.program.shape))
        right[: len(gradient)] = -gradient / self.cost_unit
        moved, of_rows = np.split(self._system.solve(right), [self.program.shape[1]])
        prices = self.as_point(Iterate(self.found.x, self._held * moved, of_rows)).prices
        assert prices is not None
        return prices

    @cached_property
    def _held(self) -> Floats:
        """The barrier's stiffness on each variable."""
        return _stiffness(self.limits[0], self.found.x, self.found.of_variables)

    @cached_property
    def _system(self) -> SaddleSystem:
        """The KKT matrix with IPOPT's barrier, which needs no verdict on what is active."""
        program = self.program
        x = self.found.x
        of_rows = self.found.of_constraints
        give = 1 / _stiffness(self.limits[1], program.constraints(x), of_rows)
        curvature = program.hessian(x, 1.0, of_rows)
        half = sparse.csr_array((curvature, program.hessian_pattern), (len(x), len(x)))
        corner = half + half.T + sparse.diags_array(self._held - half.diagonal())
        jacobian = sparse.csr_array((program.jacobian(x), program.jacobian_pattern), program.shape)
        blocks = [[corner, jacobian.T], [jacobian, sparse.diags_array(-give)]]
        return SaddleSystem(sparse.block_array(blocks, format="csc"), len(x))


@dataclass(frozen=True, eq=False)
class OptimalPrices(Prices):
    """With the solution that they come from, which can price other functions too."""

    optimum: Optimum


class PenalisedPrices(OptimalPrices):
    """Multipliers that hold penalties: good for a warm start, but no prices."""


def is_penalised(point: Point) -> bool:
    return isinstance(point.prices, PenalisedPrices)


def _stiffness(bounds: Bounds, values: Floats, multipliers: Floats) -> Floats:
    """How hard the barrier holds each value: huge at an active bound, and else next to nothing."""
    distance = np.maximum(-bounds.excess(values), _TOUCHING)
    return np.where(bounds.width > 0, np.abs(multipliers) / distance + _SHIFT, _TOUCHING**-2)
