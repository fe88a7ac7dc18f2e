"""The last touches to a solver's point, which change neither cost nor power flow."""

from dataclasses import replace

import numpy as np

from pandapower_cc.model.problem import Opf
from pandapower_cc.model.reactive_split import split_q
from pandapower_cc.solvers.interface import Solution


def postprocessed(opf: Opf, solution: Solution) -> Solution:
    """The solution with the solver's last digit inside the limits, and Q split as in `runpp`."""
    own = opf.own_bounds
    at = opf.layout
    p = np.clip(solution.point.p, own.lower[at.p], own.upper[at.p])
    q = np.clip(split_q(opf, solution.point.q), own.lower[at.q], own.upper[at.q])
    return replace(solution, point=replace(solution.point, p=p, q=q))
