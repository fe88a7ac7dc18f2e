"""The power that balancing units must keep in hand, upwards and downwards."""

import numpy as np

from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats


def reserves(risk: Risk) -> Floats:
    """Shape (2, units), in p.u.: the rise and the fall of generation that is exceeded with ε.

    Towards a limit of its own, that is the unit's margin.
    """
    opf = risk.problem.opf
    limits = risk.limits
    epsilon = reserve_epsilon(risk)
    both = _quantiles(risk, epsilon) if epsilon < 0.5 else np.zeros((2, len(opf.units)))
    rows = np.flatnonzero(opf.layout.is_p(limits.quantity) & limits.random)
    unit = limits.quantity[rows] - opf.layout.p.start
    both[(limits.side[rows] < 0) * 1, unit] = risk.row_margins[rows]
    return both.clip(0.0) * (opf.units.participation > 0)


def reserve_epsilon(risk: Risk) -> float:
    problem = risk.problem
    joint = problem.joint is not None and risk.limits.random.any()
    return float(risk.epsilon[risk.limits.random].min()) if joint else problem.epsilon_p


def balancing_gains(risk: Risk) -> Floats:
    """The power that each island's units take up per MW of each error: shape (islands, errors)."""
    opf = risk.problem.opf
    units = opf.units
    order = np.argsort(-units.participation, kind="stable")[: np.count_nonzero(units.participation)]
    islands, first = np.unique(opf.grid.island[units.bus[order]], return_index=True)
    gains = np.zeros((len(opf.grid.reference), len(risk.problem.errors.mean)))
    leading = order[first]
    own = risk.model.gains(opf.layout.p.start + leading)
    gains[islands] = own / units.participation[leading, None]
    return gains


def _quantiles(risk: Risk, epsilon: float) -> Floats:
    problem = risk.problem
    opf = problem.opf
    sides = np.array([[1.0], [-1.0]])
    if not problem.distribution.sampled or problem.scenarios is None:
        score = problem.distribution.score(np.array(epsilon))
        return sides * risk.spread.mean[opf.layout.p] + score * risk.spread.std[opf.layout.p]
    drawn = np.sort(risk.scenarios @ balancing_gains(risk).T.astype(risk.scenarios.dtype), axis=0)
    beyond = int(problem.distribution.allowed(np.array(epsilon), len(drawn), problem.stretch))
    by_island = sides * drawn[[-1 - beyond, beyond]]
    return by_island[:, opf.grid.island[opf.units.bus]] * opf.units.participation
