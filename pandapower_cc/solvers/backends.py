"""Which solver the keyword `backend` stands for."""

import logging

from pandapower_cc.errors import BackendUnavailable, InputError
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.model.settings import Settings
from pandapower_cc.solvers.interface import Solution, Solver
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.julia import bridge_installed
from pandapower_cc.solvers.pandamodels import PandaModelsSolver

logger = logging.getLogger(__name__)


def choose_solver(settings: Settings, opf: Opf, in_process: IpoptSolver) -> Solver:
    """Raises `InputError` if the backend was named and cannot express the OPF."""
    if settings.backend == "pandamodels":
        return PandaModelsSolver(opf, in_process.options)
    if settings.backend == "ipopt" or not bridge_installed():
        return in_process
    if settings.needs_in_process:
        _say_why(f"PowerModels cannot serve {settings.needs_in_process}")
        return in_process
    try:
        return _WithFallback(PandaModelsSolver(opf, in_process.options), in_process)
    except InputError as error:
        _say_why(error)
        return in_process


class _WithFallback:
    """Whether Julia runs shows only in the first solve."""

    def __init__(self, preferred: Solver, fallback: Solver) -> None:
        self._solver, self._fallback, self.name = preferred, fallback, preferred.name

    def solve(self, bounds: Bounds, start: Point) -> Solution:
        try:
            return self._solver.solve(bounds, start)
        except BackendUnavailable as error:
            _say_why(error)
            self._solver, self.name = self._fallback, self._fallback.name
            return self._solver.solve(bounds, start)


def _say_why(error: Exception | str) -> None:
    logger.warning("using the in-process solver instead of PandaModels. %s", error)
