"""The caps of several states as one `CapModel`. Outages share their caps, and time steps do not."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.states import StatesRisk
from pandapower_cc.method.policies.cap_model import CapModel, MarginSlopes
from pandapower_cc.model.arrays import Floats, Ints

_BY_FARM = ("forecast", "std", "top", "cap", "reached", "mean", "lost")


def cap_model(risk: Risk) -> CapModel:
    return _StatesCapModel(risk) if isinstance(risk, StatesRisk) else CapModel(risk)


class _StatesCapModel(CapModel):
    """Its farms are those of the states that own caps, one state after the other."""

    def __init__(self, risk: StatesRisk) -> None:
        problem = risk.problem
        self._stack = problem.stack
        self._parts = risk.parts
        parts = enumerate(risk.parts)
        self._models = {state: CapModel(part) for state, part in parts if part.problem.has_caps}
        self._owners = {k: each for k, each in self._models.items() if problem.bases[k] == k}
        self.unit = np.concatenate(
            [self._stack.units[state].start + own.unit for state, own in self._owners.items()]
        )
        for name in _BY_FARM:
            setattr(self, name, np.concatenate([vars(own)[name] for own in self._owners.values()]))
        sizes = [len(own.cap) for own in self._owners.values()]
        first = dict(zip(self._owners, np.cumsum(sizes) - sizes, strict=True))
        self._farms = {
            state: first[problem.bases[state]] + np.arange(len(model.cap))
            for state, model in self._models.items()
        }

    def reached_at(self, caps: Floats) -> Floats:
        owners = self._owners.items()
        return np.concatenate([own.reached_at(caps[self._farms[state]]) for state, own in owners])

    def ceilings(self) -> Floats:
        lowest = np.full(len(self.cap), np.inf)
        for state, model in self._models.items():
            np.minimum.at(lowest, self._farms[state], model.ceilings())
        return lowest

    @cached_property
    def cost_slopes(self) -> tuple[Floats, Floats]:
        weights = self._stack.weights
        slopes = []
        for state, own in self._owners.items():
            slopes.append(weights[state] * np.array(own.cost_slopes))
            self._parts[state].lightened()
        by_deviation, by_cap = np.hstack(slopes)
        return by_deviation, by_cap

    def margin_slopes(self, rows: Ints) -> MarginSlopes:
        """The coupling's rows have none, so their margins follow by the fixed point."""
        places = []
        parts = []
        for state, model in self._models.items():
            own = self._stack.rows[state]
            at = np.flatnonzero((rows >= own.start) & (rows < own.stop))
            parts.append(vars(model.margin_slopes(rows[at] - own.start)).values())
            self._parts[state].lightened()
            farms = self._farms[state]
            places.append(np.stack([np.repeat(at, len(farms)), np.tile(farms, len(at))]))

        def joined(blocks: Iterable[sparse.csr_array]) -> sparse.csr_array:
            values = np.concatenate([block.data for block in blocks])
            return sparse.csr_array((values, tuple(np.hstack(places))), (len(rows), len(self.cap)))

        return MarginSlopes(*map(joined, zip(*parts, strict=True)))
