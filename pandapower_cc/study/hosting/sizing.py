"""The size of new plants, and the limit that stops each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import CCOPFNotConverged, Fault
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.model.arrays import Floats, taken
from pandapower_cc.net.case import Case
from pandapower_cc.results.messages import failure_error
from pandapower_cc.results.risk_table import limit_table
from pandapower_cc.results.time_rows import schedule_error, time_labels
from pandapower_cc.run.progress import each_notice_once
from pandapower_cc.run.solving import solve_steps
from pandapower_cc.run.warm_starts import WarmStartCache
from pandapower_cc.study.hosting.question import LARGEST, Question
from pandapower_cc.study.hosting.stops import (
    KEYS,
    Solved,
    Stop,
    failed_stop,
    is_loose,
    missed_stop,
    priced_stops,
)

_MOST_ROUNDS = 8
_MOST_LISTED = 10

_UNLIMITED = 0.99 * LARGEST

_WITHIN = 0.01
"""The relative accuracy of a size that is found by bisection."""

_STRIDES = (1.1, 1.5, 3.0, 10.0, 100.0, 1000.0)
"""The factors by which a size changes, in turn, until the answer lies between two."""


@dataclass(frozen=True, eq=False)
class Sizing:
    question: Question
    broken: frozenset[tuple[Any, ...]] = frozenset()
    """The limits that are left out, by `KEYS`, and the outages, by table and index."""

    @classmethod
    def without_broken_limits(
        cls, question: Question, buses: list[int]
    ) -> tuple["Sizing", list[Fault]]:
        """And the doubts that name those. Raises `CCOPFNotConverged` if it cannot find them."""
        sizing = cls(question)
        for _ in range(_MOST_ROUNDS):
            found = sizing._broken_without_plants(buses)
            if not found:
                break
            sizing = replace(sizing, broken=sizing.broken | found)
        return sizing, question.doubts + sizing._doubts()

    def solve(self, case: Mapping[str, Any]) -> dict[str, Any]:
        """`plants`, a row for each of the case's `buses`; or else the `cause`."""
        try:
            with each_notice_once(silent=True):
                return {"plants": self._plants(case["buses"])}
        except CCOPFNotConverged as error:
            return {"cause": str(error).splitlines()[0]}

    def _plants(self, buses: list[int]) -> list[dict[str, Any]]:
        solved = self._solved(buses, np.zeros(len(buses)), np.full(len(buses), LARGEST))
        sizes = _sizes(solved)
        missed = missed_stop(self.question, solved)
        if missed or (sizes.max() < _UNLIMITED and is_loose(solved)):
            sizes, stop = self._bisected(buses, sizes, missed)
            stops = [stop] * len(buses) if stop else priced_stops(self.question, solved)
        else:
            stops = priced_stops(self.question, solved)
        return [
            {"installed_mw": size * self.question.nominal_mw} | stop
            if size < _UNLIMITED
            else {"installed_mw": np.inf}
            for size, stop in zip(sizes, stops, strict=True)
        ]

    def _bisected(
        self, buses: list[int], sizes: Floats, stop: Stop | None
    ) -> tuple[Floats, Stop | None]:
        """The largest multiple of `sizes` that meets the guarantee. They miss it if there is a `stop`.

        One OPF sees neither that a smaller plant has smaller errors, nor where the grid collapses.
        """
        low, high = (0.0, 1.0) if stop else (1.0, np.inf)
        strides = list(_STRIDES)
        while high > (1 + _WITHIN) * low and (strides or 0 < low < high < np.inf):
            if not low:
                factor = high / strides.pop(0)
            elif np.isinf(high):
                factor = low * strides.pop(0)
            else:
                factor = np.sqrt(low * high)
            if missed := self._stop_at(buses, factor * sizes):
                high, stop = factor, missed
            else:
                low = factor
        return low * sizes, stop

    def _stop_at(self, buses: list[int], sizes: Floats) -> Stop | None:
        """What keeps plants of just these sizes from meeting the guarantee."""
        try:
            return missed_stop(self.question, self._solved(buses, sizes, sizes))
        except CCOPFNotConverged as error:
            return failed_stop(error)

    def _solved(self, buses: list[int], least: Floats, most: Floats) -> Solved:
        cases, timeline = self.question.cases(buses, least, most)
        cases = list(map(self._without_broken, cases))
        try:
            return solve_steps(cases, timeline, WarmStartCache())
        except NoDispatch as failure:
            if timeline is None:
                raise failure_error(cases[0], failure) from None
            labels = time_labels(timeline, cases[0].frames, cases[0].network.grid.base_mva)
            raise schedule_error(cases, labels, self.question.times, failure) from None

    def _broken_without_plants(self, buses: list[int]) -> set[tuple[Any, ...]]:
        none = np.zeros(len(buses))
        try:
            solved = self._solved(buses, none, none)
        except CCOPFNotConverged as error:
            table = error.limits.reindex(columns=[*KEYS, "excess"])
            found = set(_labels(table[table["excess"] > 0])) - self.broken
            if not found:
                raise
            return found
        if any(outcome.risk.diverged > outcome.risk.epsilon.max() for _, outcome in solved):
            raise CCOPFNotConverged(
                "even without a new plant, the errors too often leave the grid with no power flow"
            )
        return set(_short(solved)) - self.broken

    def _without_broken(self, case: Case) -> Case:
        if not self.broken:
            return case
        opf = case.problem.opf
        gone = np.array([each in self.broken for each in _labels(case.limit_labels)])
        opf = replace(opf, limits=taken(opf.limits, ~gone[opf.limits.limit_id]))
        outages = case.outages and case.outages.without(self.broken)
        return replace(case, problem=replace(case.problem, opf=opf), outages=outages)

    def _doubts(self) -> list[Fault]:
        names = [
            f"{each[0]} {each[1]}, {each[2]}" if each[2:] else f"the outage of {each[0]} {each[1]}"
            for each in sorted(self.broken, key=lambda each: (-len(each), each))
        ]
        more = f"; and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
        listed = "; ".join(names[:_MOST_LISTED]) + more
        problem = f"already broken without a new plant, and so left out of every answer: {listed}"
        return [Fault(problem)] * bool(names)


def _sizes(solved: Solved) -> Floats:
    """In nominal ones."""
    first = solved[0][1].risk
    assert first.problem.plants is not None
    return first.problem.plants.sizes(first.point.p).clip(0.0)


def _short(solved: Solved) -> list[tuple[Any, ...]]:
    """The limits that miss their ε; or if none does, the outages that are not secure."""
    limits = []
    outages = []
    for case, outcome in solved:
        risk = outcome.risk
        limits += _labels(limit_table(case, np.flatnonzero(~risk.met & risk.limits.random), {}))
        if case.outages and outcome.security:
            insecure = [not found.secure for found in outcome.security.findings]
            outages += case.outages.labels[insecure].itertuples(index=False, name=None)
    return limits or outages


def _labels(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(table[KEYS].itertuples(index=False, name=None))
