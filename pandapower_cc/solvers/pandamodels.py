"""The backend that hands each OPF to PowerModels.jl, and checks what comes back."""

from typing import Any

import numpy as np

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.interface import Solution, SolveFailed, SolverOptions
from pandapower_cc.solvers.julia import run_powermodels_opf
from pandapower_cc.solvers.powermodels_data import network_data, obstacles, reference_angles

_SOLVED = ("LOCALLY_SOLVED", "OPTIMAL")
_MOST_RATING_ROUNDS = 10
"""The most solves in which a branch's one rating is adjusted to the flows at its two ends."""

_BINDING = 1e-5
"""A rating binds if the flow is within this part of it."""

_SAME_RATING = 1e-7
"""A binding rating that moves by less than this part of itself needs no further solve."""


class PandaModelsSolver:
    """PowerModels and IPOPT, through PandaModels. It reports no prices and no iteration count."""

    name = "pandamodels"

    def __init__(self, opf: Opf, options: SolverOptions) -> None:
        remedy = 'remove it, or pass backend="ipopt"'
        faults = [Fault(f"PowerModels cannot express {what}: {remedy}") for what in obstacles(opf)]
        if faults:
            raise InputError(faults)
        self._opf = opf
        self._options = options
        self._noise = max(100 * options.tolerance, 1e-6)

    def solve(self, bounds: Bounds, start: Point) -> Solution:
        """Solves again where a branch's one rating had to stand in for two that differ."""
        ratings = self._ratings(bounds, start)
        for _ in range(_MOST_RATING_ROUNDS):
            data = network_data(self._opf, bounds, ratings, start, self._options)
            start = self._point(run_powermodels_opf(data))
            self._options.heartbeat()
            self._check_balance(start)
            used = ratings
            ratings = self._ratings(bounds, start)
            binding = self._flows(start).max(axis=0) > np.minimum(used, ratings) * (1 - _BINDING)
            if np.allclose(used[binding], ratings[binding], rtol=_SAME_RATING, atol=0):
                break
        self._check_bounds(start, bounds)
        return Solution(start, None)

    def _flows(self, point: Point) -> Floats:
        """Magnitudes in p.u.: shape (2, branches), the from-ends first."""
        return np.abs(self._opf.flows(point).value).reshape(2, -1)

    def _ratings(self, bounds: Bounds, point: Point) -> Floats:
        """The limit for both ends that binds when the first of their own limits does.

        The two differ on transformers whose rated voltages are not the buses'. The ratio of the
        ends' flows is taken from `point`, and hardly changes with the dispatch.
        """
        limits = bounds.upper[self._opf.layout.flow].reshape(2, -1)
        flows = self._flows(point)
        # Without load the ratio is that of the charging currents, which says nothing.
        loaded = flows.min(axis=0) > 0.5 * flows.max(axis=0)
        ratio = np.divide(flows.max(axis=0), flows, out=np.ones(flows.shape), where=loaded)
        return (limits * ratio).min(axis=0)

    def _point(self, result: dict[str, Any]) -> Point:
        """PowerModels' result in p.u. and rad. Raises `SolveFailed`."""
        status = result.get("termination_status")
        solution = result.get("solution")
        if status not in _SOLVED:
            raise SolveFailed(f"PowerModels ended with {status}", final=status == "TIME_LIMIT")
        grid = self._opf.grid
        n_unit = len(self._opf.units)
        va, vm = _values(solution, "bus", grid.n_bus, ("va", "vm"))
        p, q = _values(solution, "gen", n_unit, ("pg", "qg"))
        if result["solution"].get("per_unit") is False:
            va = np.radians(va)
            p, q = p / grid.base_mva, q / grid.base_mva
        return Point(va + reference_angles(self._opf), vm, p, q)

    def _check_balance(self, point: Point) -> None:
        grid = self._opf.grid
        mismatch = np.abs(self._opf.mismatch(point))
        # IPOPT may move a voltage by 1e-8 when it finally puts it back inside its bounds.
        if (mismatch > self._noise + 3e-8 * np.abs(grid.ybus.diagonal())).any():
            size = mismatch.max() * grid.base_mva
            problem = f"PowerModels' solution breaks the power balance by {size:.3g} MVA"
            raise SolveFailed(problem, final=True)

    def _check_bounds(self, point: Point, bounds: Bounds) -> None:
        quantities = self._opf.quantities(point)
        flow = self._opf.layout.flow
        excess = bounds.excess(quantities) / np.maximum(np.abs(quantities), 1.0)
        excess[flow] *= np.clip(quantities[flow], 0.01, 1.0)  # PowerModels limits their squares
        if excess.max() > self._noise:
            problem = f"PowerModels' solution breaks a bound by {excess.max():.3g} p.u."
            raise SolveFailed(problem, final=True)


def _values(solution: Any, table: str, size: int, fields: tuple[str, str]) -> Floats:
    """Two fields of one of PowerModels' tables: shape (2, size). Raises `SolveFailed`."""
    try:
        rows = [solution[table][str(index + 1)] for index in range(size)]
        values = np.array([[row[field] for row in rows] for field in fields], float)
    except (KeyError, TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise SolveFailed("PowerModels returned an empty or incomplete solution", final=True)
    return values
