"""Algorithm 1: solve the OPF, recompute the margins λ, and stop when they stand still."""

from pandapower_cc.method.iteration import Iteration
from pandapower_cc.method.opf_step.tightened_opf import OpfStep
from pandapower_cc.method.outcome import Outcome


def iterate(opf: OpfStep, iteration: Iteration) -> Outcome:
    """Margins are in p.u., by row of the limits. Raises `NoDispatch`."""
    margins = iteration.first_margins()
    for _ in range(iteration.settings.max_iteration):
        solution = opf.solve(margins, iteration.risk)  # line 3: the OPF with tightened bounds
        needed = iteration.margins_at(solution, margins)  # line 4: λ = z ‖Γ Σ‖
        if iteration.settled():  # line 5
            return iteration.outcome(needed)
        margins = iteration.update(margins, needed)
    raise iteration.failure()
