"""From the OPF's point, where regulators slide, to one at which the real controllers rest.

The margins cover every such point, so the guarantee carries over.
"""

from collections.abc import Iterator

import numpy as np

from pandapower_cc.margins.response import Response
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.sampling import hunting
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.model.regulators import Regulators
from pandapower_cc.sensitivity.controlled_flows import ControlledFlows
from pandapower_cc.sensitivity.jacobian import Linearisation

_BROKEN = 1e-4
"""In p.u. The OPF rounds off the controllers' kinks, which can move a quantity by half of this."""

_HUNTING_DRAWS = 20
"""Divided by ε: the draws in none of which a regulator with too narrow a band may hunt."""

_MOST_DRAWS = 4000

_SWING_REACH = 2.0
"""The standard deviations of its voltage across which an inverter's slope counts."""

HUNTS = (
    "never settles: one step jumps across its band, or another controller undoes it. "
    "Widen the band, or tol"
)
_SWINGS = "never settles: its curve is so steep that Q swings ever wider. Raise damping_coef"


def rest_point(risk: Risk) -> Point:
    """Where the controllers stop from the net's own positions, or else from ones near the OPF's.

    Raises `NoDispatch` if they do not stop, or only where a limit is broken.
    """
    opf = risk.problem.opf
    assert opf.controls is not None
    regulators = opf.controls.regulators
    _refuse_swinging(risk)
    slid = _settled(ControlledFlows(opf, risk.point, regulators.target), regulators)
    for start in _starts(regulators, slid):
        flows = ControlledFlows(opf, slid)
        flows.start_from(start)
        rest = Response(risk.problem, _settled(flows, regulators))
        excess = -rest.headroom * opf.limits.random
        if excess.max(initial=0.0) <= _BROKEN:
            _refuse_hunting(risk, rest)
            return rest.point
    reason = "wherever the controllers come to rest at the dispatch, they break a limit"
    raise NoDispatch(reason, np.flatnonzero(excess > _BROKEN), {"beyond": excess})


def exact_rest(opf: Opf, point: Point) -> Point:
    """The same on a grid that has been converted at the point's positions."""
    assert opf.controls is not None
    return _settled(ControlledFlows(opf, point), opf.controls.regulators)


def _starts(regulators: Regulators, slid: Point) -> Iterator[Floats]:
    """Continuous controllers stay where the OPF has them."""
    assert slid.positions is not None
    positions = slid.positions[regulators.tap]
    strides = (positions - regulators.start) / regulators.rate
    for whole in (0.0, strides.round(), np.floor(strides), np.ceil(strides)):
        start = np.where(regulators.gain, positions, regulators.start + whole * regulators.rate)
        yield regulators.clipped(start[:, None])[:, 0]


def _settled(flows: ControlledFlows, regulators: Regulators) -> Point:
    point = flows.at_forecast()
    if flows.hunting.any():
        raise _restless(regulators.controller[flows.hunting], HUNTS)
    if point is None:
        raise NoDispatch("with its controllers acting, the dispatch has no power flow")
    return point


def _refuse_hunting(risk: Risk, rest: Response) -> None:
    """A step that is wider than the band jumps across it under some errors, unless it is at its end."""
    if risk.dead_bands is None or risk.problem.opf.controls is None:
        return
    regulators = risk.problem.opf.controls.regulators
    stride = np.abs(risk.dead_bands.authority).sum(axis=1)[regulators.group]
    narrow = (regulators.gain == 0) & (stride > 0.9 * (regulators.upper - regulators.lower))
    if narrow.any() and risk.tightened.any():
        draws = min(int(_HUNTING_DRAWS / risk.epsilon[risk.tightened].min()), _MOST_DRAWS)
        if (found := hunting(rest, draws)).any():
            raise _restless(regulators.controller[found], HUNTS)


def _refuse_swinging(risk: Risk) -> None:
    """Each round of `DERController` multiplies a deviation by I - (I - slopes ∂vm/∂Q) / damping."""
    opf = risk.problem.opf.at(risk.point.positions)
    assert opf.controls is not None
    inverters = opf.controls.inverters
    reach = _SWING_REACH * risk.spread.std[opf.layout.vm][inverters.bus]
    slopes = inverters.slope_range(risk.point.p, risk.point.vm, reach)[0].clip(max=0.0)
    steep = np.flatnonzero(slopes)
    if not len(steep):
        return
    at = opf.grid.n_bus + inverters.bus[steep]
    loop = slopes[steep, None] * Linearisation(opf, risk.point).adjoints(at)[at].T
    eye = np.eye(len(steep))
    rounds = eye - (eye - loop) / inverters.damping[steep, None]
    if np.abs(rounds).sum(axis=1).max() < 1:
        return
    values, vectors = np.linalg.eig(rounds)
    if np.abs(values).max() >= 1:
        swing = np.abs(vectors[:, np.abs(values).argmax()])
        raise _restless(inverters.controller[steep[swing > 0.1 * swing.max()]], _SWINGS)


def _restless(controllers: Ints, problem: str) -> NoDispatch:
    return NoDispatch(f"controller {', '.join(map(str, np.unique(controllers)))} {problem}")
