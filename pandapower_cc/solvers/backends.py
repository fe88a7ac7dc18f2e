"""Which solver the keyword `backend` stands for."""

import logging

from pandapower_cc.errors import BackendUnavailable, InputError
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.model.settings import Settings
from pandapower_cc.solvers.bridge import bridge_installed, bridge_obstacle, reason_not_to_start
from pandapower_cc.solvers.interface import Solution, SolveFailed, Solver
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.pandamodels import PandaModelsSolver

logger = logging.getLogger(__name__)

_INSTEAD = "using the in-process solver instead of PandaModels: %s"


def choose_solver(settings: Settings, opf: Opf, in_process: IpoptSolver) -> Solver:
    """Raises `InputError` if the backend was named and cannot express the OPF."""
    if settings.backend == "pandamodels":
        return PandaModelsSolver(opf, in_process.options)
    if settings.backend == "ipopt" or not bridge_installed():
        return in_process
    if reason := bridge_obstacle() or reason_not_to_start():
        logger.info(_INSTEAD, reason)  # it would hold for every run, so it is no warning
        return in_process
    if settings.needs_in_process:
        logger.warning(_INSTEAD, f"PowerModels cannot serve {settings.needs_in_process}")
        return in_process
    try:
        return WithFallback(PandaModelsSolver(opf, in_process.options), in_process)
    except InputError as error:
        logger.warning(_INSTEAD, error)
        return in_process


class WithFallback:
    """The preferred solver, until the fallback does what it could not."""

    def __init__(self, preferred: Solver, fallback: Solver) -> None:
        self._solver = preferred
        self._fallback = fallback
        self.name = preferred.name

    def solve(self, bounds: Bounds, start: Point) -> Solution:
        if self._solver is self._fallback:
            return self._fallback.solve(bounds, start)
        try:
            return self._solver.solve(bounds, start)
        except (BackendUnavailable, SolveFailed) as error:
            self.hand_over(str(error))
            return self._fallback.solve(bounds, start)

    def hand_over(self, reason: str) -> None:
        """Use the fallback from now on, and log why."""
        if self._solver is not self._fallback:
            logger.warning(_INSTEAD, reason)
            self._solver = self._fallback
            self.name = self._fallback.name
