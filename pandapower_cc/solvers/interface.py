"""What the method asks of a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.limits import Bounds
from pandapower_cc.model.problem import Point


@dataclass(frozen=True)
class SolverOptions:
    """The options that reach IPOPT in every backend."""

    tolerance: float = 1e-8
    time_limit: float | None = None
    log_level: int = 0
    heartbeat: Callable[[], object] = lambda: None
    """Called at each of IPOPT's iterations, where a backend can see them."""
    most_iterations: int | None = None
    """Of each attempt in the process."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum, and the solver's iterations if it reports them."""

    point: Point
    iterations: int | None
    margins: Floats | None = None
    """Those that it keeps, if they have moved with a policy that was chosen along with it."""
    final: bool = True
    """False while that policy can still improve."""


class SolveFailed(Exception):
    """The solver stopped without a solution. `status` is its own word for why."""

    def __init__(self, status: str, iterations: int | None = None, *, final: bool = False) -> None:
        super().__init__(status)
        self.status = status
        self.iterations = iterations
        self.final = final

    def raise_if_final(self) -> None:
        """Wider bounds or another start cannot help after a time limit, or a corrupt result."""
        if self.final:
            raise self


class Solver(Protocol):
    """Solves one fixed OPF, again and again."""

    name: str

    def solve(self, bounds: Bounds, start: Point) -> Solution:
        """The cheapest point within `bounds`, from `start`. Raises `SolveFailed`."""
        ...
