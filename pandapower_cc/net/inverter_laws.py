"""pandapower's Q models and PQV areas, as functions of whole arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.controller.DERController import PQVAreas, QModels

from pandapower_cc.model.arrays import Floats

_P_NODES = np.r_[np.linspace(0.0, 1.0, 21), 1.25, 1.5, 2.0]
_VM_NODES = np.r_[0.5, np.linspace(0.8, 1.2, 17), 1.5]
"""In p.u.: where a table of an area's limits starts, before its kinks are looked for."""

_NARROWEST = 1e-6
"""The width to which a jump is narrowed down, and the error that a table may have."""


@dataclass(frozen=True, eq=False)
class _Limits:
    """The lowest and the highest Q of an area, over P or else over the voltage."""

    over_p: bool
    nodes: Floats
    values: Floats
    """Shape (2, nodes)."""

    def at(self, p: Floats, vm: Floats) -> list[Floats]:
        return [np.interp(p if self.over_p else vm, self.nodes, each) for each in self.values]


class Law:
    """A `QLaw`: the model's Q, held inside the area."""

    def __init__(self, model: Any, area: Any) -> None:
        self._model = None if is_constant(model) else model
        self._limits = [_tabulated(part) for part in _parts(area)]

    def __call__(self, p: Floats, vm: Floats, constant: Floats) -> Floats:
        q = constant
        if self._model is not None:
            stepped = self._model.step(vm_pu=vm.ravel(), p_pu=np.nan_to_num(p.ravel()))
            q = np.broadcast_to(stepped, p.size).reshape(p.shape)
        if not self._limits:
            return q
        lowest, highest = zip(*(each.at(p, vm) for each in self._limits), strict=True)
        lower = np.max(lowest, axis=0)
        upper = np.min(highest, axis=0)
        # Where the two areas do not overlap, pandapower takes the middle, if it goes on at all.
        return np.where(lower > upper, (lower + upper) / 2, np.clip(q, lower, upper))


def is_constant(model: Any) -> bool:
    return model is None or type(model) is QModels.QModelConstQ


def unknown_parts(model: Any, area: Any) -> list[str]:
    """The names of those that are not pandapower's own, and so may depend on anything."""
    parts = [(model, QModels), (area, PQVAreas), *((each, PQVAreas) for each in _parts(area))]
    foreign = (
        type(part).__name__
        for part, module in parts
        if part is not None and type(part).__module__ != module.__name__
    )
    return list(dict.fromkeys(foreign))


def description(part: Any) -> str:
    """The same text for models or areas that behave the same."""
    if hasattr(part, "__dict__") and not isinstance(part, pd.Series):
        known = {name: description(value) for name, value in vars(part).items()}
        return f"{type(part).__name__}{sorted(known.items())}"
    return str(np.asarray(part).tolist()) if np.ndim(part) else str(part)


def _parts(area: Any) -> list[Any]:
    if isinstance(area, PQVAreas.BasePQVArea):
        return [area.pq_area, area.qv_area]
    return [] if area is None else [area]


def _tabulated(area: Any) -> _Limits:
    """pandapower intersects polygons point by point, which is far too slow for many draws."""
    over_p = not type(area).__name__.startswith("QV")
    corners = np.ravel(getattr(area, "p_points_pu" if over_p else "vm_points_pu", []))
    nodes = np.union1d(_P_NODES if over_p else _VM_NODES, corners)

    def limits(at: Floats) -> Floats:
        # One at a time, since at a polygon's corner pandapower gives one number in place of two.
        found = (np.ravel(area.q_flexibility(each, each)) for each in at[:, None])
        return np.array([[each[0], each[-1]] for each in found], float).T

    return _Limits(over_p, *_refined(limits, nodes))


def _refined(function: Callable[[Floats], Floats], nodes: Floats) -> tuple[Floats, Floats]:
    """More nodes, until straight lines between them follow `function`; and its values there."""
    values = function(nodes)
    open_ = np.ones(len(nodes) - 1, bool)
    while open_.any():
        at = np.flatnonzero(open_)
        middle = (nodes[at] + nodes[at + 1]) / 2
        found = function(middle)
        bent = np.abs(found - (values[:, at] + values[:, at + 1]) / 2).max(axis=0) > _NARROWEST
        bent &= middle - nodes[at] > _NARROWEST
        open_[at] = bent
        nodes = np.insert(nodes, at[bent] + 1, middle[bent])
        values = np.insert(values, at[bent] + 1, found[:, bent], axis=1)
        open_ = np.insert(open_, at[bent] + 1, True)
    return nodes, values
