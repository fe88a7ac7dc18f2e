"""The time steps that are solved at once."""

from typing import Any

import numpy as np

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.margins.drift import Drift
from pandapower_cc.method.timeline import Past, Timeline
from pandapower_cc.model.time_step import TimeStep
from pandapower_cc.net.case import Case
from pandapower_cc.net.time_steps import end_energies, final_energies, read_time_step, storage_table
from pandapower_cc.run.schedule.plan import Plan, at_step


class Window:
    """It starts empty, before the first step."""

    def __init__(self, plan: Plan) -> None:
        self.cases: list[Case] = []
        self._plan = plan
        self._steps: list[TimeStep] = []
        self._stop = 0
        self._numbers: dict[str, int] = {}
        self._past: Past | None = None
        network = plan.first.network
        storages = storage_table(network.tables, [])
        self._start = end_energies(storages)[0] / network.grid.base_mva
        self._final = final_energies(storages, plan.profiles) / network.grid.base_mva

    def extend(self, stop: int) -> None:
        """Up to that position. Raises one `InputError`, with each fault's first step."""
        found: dict[tuple[Any, ...], Fault] = {}
        for position in range(self._stop, stop):
            for fault in self._read(position):
                cell = fault.table, fault.index, fault.column or fault.problem
                found.setdefault(cell, at_step(fault, self._plan.times[position]))
        if found:
            raise InputError(found.values())
        self._stop = stop

    def advance(self, count: int, past: Past) -> None:
        """Drops the first steps, after which things stand as in `past`."""
        del self.cases[:count], self._steps[:count]
        self._past = past

    def timeline(self) -> Timeline:
        """A window that ends early aims for its share of the way to the final state of charge."""
        moving = [case.problem.moving_units for case in self.cases]
        target = self._start + self._stop / len(self._plan.times) * (self._final - self._start)
        target = np.minimum(target, self._steps[-1].stores.highest)
        directions = np.zeros((len(self._steps), len(target)), np.int64)
        return Timeline([*self._steps], moving, self._past or self._at_start(), target, directions)

    def _read(self, position: int) -> list[Fault]:
        try:
            case = self._plan.case(position)
        except InputError as error:
            return list(error.faults)
        faults: list[Fault] = []
        self.cases.append(case)
        self._steps.append(read_time_step(case, self._numbers, faults))
        return faults

    def _at_start(self) -> Past:
        plan = self._plan
        ramps = self._steps[0].ramps
        epsilon = float(ramps.epsilon.min())
        drift = Drift.at_start(plan.correlation, plan.hours, epsilon, plan.first.settings.seed)
        return Past(self._start, np.full(len(ramps.unit), np.nan), drift)
