"""The net's controllers, before and after a solve."""

from dataclasses import replace

import numpy as np

from pandapower_cc.errors import InputError
from pandapower_cc.margins.response import Response
from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.rest import exact_rest, rest_point
from pandapower_cc.model.problem import Opf
from pandapower_cc.net.case import Case
from pandapower_cc.net.controls import controller_fault
from pandapower_cc.sensitivity.feedback import Feedback

_LEAST_AUTHORITY = 1e-7
"""The p.u. by which one step of a regulator must raise its voltage."""


def refuse_idle_regulators(opf: Opf) -> None:
    """In pandapower, these would run to the end of their range for nothing."""
    if opf.controls is None or not len(regulators := opf.controls.regulators):
        return
    linear = Feedback(opf, next(starts(opf)), np.zeros(len(opf.controls.inverters)))
    idle = linear.authority.diagonal() < _LEAST_AUTHORITY
    problem = (
        "its steps move the voltage that it watches the wrong way, or not at all: check its side, "
        "and tap_changer_type, tap_side and tap_step_percent"
    )
    if idle.any():
        raise InputError([controller_fault(regulators, idle[regulators.group], problem)])


def at_rest(case: Case, outcome: Outcome) -> tuple[Case, Outcome]:
    """The case at the positions where its controllers stop, and the outcome with that state."""
    problem = outcome.risk.problem
    if problem.opf.controls is None:
        return case, outcome
    point = rest_point(outcome.risk)
    while True:
        positions = point.positions
        assert positions is not None
        case = case.at(positions)
        opf = replace(problem.opf, grid=case.problem.opf.grid, taps=case.problem.opf.taps)
        point = exact_rest(opf, point)
        if np.array_equal(positions, np.asarray(point.positions)):
            return case, replace(outcome, rest=Response(replace(problem, opf=opf), point))
