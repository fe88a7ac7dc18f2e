"""IPOPT from the CasADi wheel, for a nonlinear program whose derivatives NumPy computes.

Nothing is differentiated symbolically, so building a solver costs no more than a sort of
its sparsity patterns.
"""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import casadi
import numpy as np

from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.limits import Bounds
from pandapower_cc.solvers.interface import SolveFailed

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_OUT_OF_TIME = "Maximum_WallTime_Exceeded"


class Program(Protocol):
    """Minimise `objective` with `constraints` and variables in bounds.

    Derivatives come as values for the (rows, columns) of a pattern in which repeats add up.
    The Hessian's pattern names each off-diagonal pair once, in either order.
    """

    shape: tuple[int, int]
    jacobian_pattern: tuple[Ints, Ints]
    hessian_pattern: tuple[Ints, Ints]

    def objective(self, x: Floats) -> float: ...
    def gradient(self, x: Floats) -> Floats: ...
    def constraints(self, x: Floats) -> Floats: ...
    def jacobian(self, x: Floats) -> Floats: ...
    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Iterate:
    """Variables and multipliers, which are positive at upper bounds and negative at lower ones."""

    x: Floats
    of_variables: Floats
    of_constraints: Floats


@dataclass
class _Job:
    """What the callbacks evaluate. It can be swapped without building the solver again."""

    program: Program
    heartbeat: Callable[[], object]


class Ipopt:
    """One program, ready to be solved with any bounds, start and options."""

    def __init__(self, program: Program, heartbeat: Callable[[], object]) -> None:
        self._stop: list[BaseException] = []
        self._solvers: dict[tuple[Any, ...], casadi.Function] = {}
        self._job = _Job(program, heartbeat)
        self._callbacks = _callbacks(self._job, self._stop)
        self._size = program.shape[1]

    def take(self, program: Program, heartbeat: Callable[[], object]) -> bool:
        """Solve this program from now on, if its sparsity is that of the last one."""
        fits = all(map(np.array_equal, _structure(self._job.program), _structure(program)))
        if fits:
            self._job.program = program
            self._job.heartbeat = heartbeat
        return fits

    def solve(
        self, variables: Bounds, constraints: Bounds, start: Iterate, options: Mapping[str, Any]
    ) -> tuple[Iterate, int]:
        """A local optimum and IPOPT's iteration count. Raises `SolveFailed`."""
        solver = self._solver(options)
        self._stop.clear()
        with _deferred_interrupt(self._stop):
            found = solver(
                x0=start.x, lam_x0=start.of_variables, lam_g0=start.of_constraints,
                lbx=variables.lower, ubx=variables.upper,
                lbg=constraints.lower, ubg=constraints.upper,
            )  # fmt: skip
        if self._stop:
            raise self._stop[0]
        stats = solver.stats()
        status = stats["return_status"]
        iterations = max(stats.get("iter_count", 0), 0)
        if status not in _SOLVED:
            raise SolveFailed(status, iterations, final=status == _OUT_OF_TIME)
        optimum = Iterate(*(found[key].full().ravel() for key in ("x", "lam_x", "lam_g")))
        return optimum, iterations

    def _solver(self, options: Mapping[str, Any]) -> casadi.Function:
        """CasADi fixes the options when it builds a solver, so one is kept for each set of them."""
        key = tuple(sorted(options.items()))
        if key not in self._solvers:
            x = casadi.MX.sym("x", self._size)
            hooks = dict(self._callbacks)
            problem = {"x": x, "f": hooks.pop("f")(x), "g": hooks.pop("g")(x)}
            quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
            quiet["inputs_check"] = False  # it prints a warning where more is fixed than is free
            unused = {"calc_lam_p": False, "no_nlp_grad": True}
            settings = {**hooks, **quiet, **unused, "ipopt": {"sb": "yes", **options}}
            self._solvers[key] = casadi.nlpsol("opf", "ipopt", problem, settings)
        return self._solvers[key]


def _structure(program: Program) -> list[Ints]:
    """All that a built solver depends on: the program's shape and its sparsity patterns."""
    parts = (program.shape, *program.jacobian_pattern, *program.hessian_pattern)
    return [np.asarray(part) for part in parts]


def _callbacks(job: _Job, stop: list[BaseException]) -> dict[str, "_Callback"]:
    """The program's functions under the names, and with the signatures, that CasADi expects."""
    program = job.program
    n_constraint, n_variable = program.shape
    jacobian = _Pattern(*program.jacobian_pattern, program.shape)
    first, second = program.hessian_pattern
    upper = np.minimum(first, second), np.maximum(first, second)
    hessian = _Pattern(*upper, (n_variable, n_variable))
    x, g, one, none = (casadi.Sparsity.dense(n, 1) for n in (n_variable, n_constraint, 1, 0))

    def f_value(x: Floats, *_: Floats) -> float:
        return job.program.objective(x)

    def g_value(x: Floats, *_: Floats) -> Floats:
        return job.program.constraints(x)

    def f_gradient(x: Floats, _: Floats) -> Floats:
        return job.program.gradient(x)

    def g_jacobian(x: Floats, _: Floats) -> Floats:
        return jacobian.fill(job.program.jacobian(x))

    def curvature(x: Floats, _: Floats, weight: Floats, multipliers: Floats) -> Floats:
        return hessian.fill(job.program.hessian(x, weight[0], multipliers))

    def should_stop(*_: Floats) -> int:
        job.heartbeat()
        return len(stop)

    return {
        "f": _Callback([x], [(one, f_value)], stop),
        "g": _Callback([x], [(g, g_value)], stop),
        "grad_f": _Callback([x, none], [(one, f_value), (x, f_gradient)], stop),
        "jac_g": _Callback([x, none], [(g, g_value), (jacobian.sparsity, g_jacobian)], stop),
        "hess_lag": _Callback([x, none, one, g], [(hessian.sparsity, curvature)], stop),
        "iteration_callback": _Callback(
            [x, one, g, x, g, casadi.Sparsity(0, 0)], [(one, should_stop)], stop
        ),
    }


class _Pattern:
    """Adds values given by (row, column) into compressed-column order."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        keys, self._slot = np.unique(columns * shape[0] + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
        self.sparsity = casadi.Sparsity(*shape, starts.tolist(), (keys % shape[0]).tolist())

    def fill(self, values: Floats) -> Floats:
        return np.bincount(self._slot, values)


class _Callback(casadi.Callback):
    """A CasADi function that works on its buffers in place.

    An exception must not cross into C++, where it would be printed and lost. It is kept in
    `stop`, which ends the solve at the next iteration.
    """

    def __init__(
        self,
        inputs: Sequence[casadi.Sparsity],
        outputs: Sequence[tuple[casadi.Sparsity, Callable[..., Any]]],
        stop: list[BaseException],
    ) -> None:
        super().__init__()
        self._inputs = inputs
        self._outputs = outputs
        self._stop = stop
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self._outputs[index][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        values = [np.frombuffer(buffer) if buffer else np.zeros(1) for buffer in arguments]
        for (_, function), buffer in zip(self._outputs, results, strict=True):
            if not buffer:
                continue
            try:
                with np.errstate(all="ignore"):  # IPOPT backs off from a NaN by itself
                    np.frombuffer(buffer)[:] = function(*values)
            except BaseException as error:  # a signal's handler may raise SystemExit here
                self._stop.append(error)
                np.frombuffer(buffer)[:] = np.nan
        return 0


@contextmanager
def _deferred_interrupt(stop: list[BaseException]) -> Iterator[None]:
    """Run the Ctrl-C handler as usual, but put what it raises into `stop`."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def deferred(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as interrupt:
            stop.append(interrupt)

    signal.signal(signal.SIGINT, deferred)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
