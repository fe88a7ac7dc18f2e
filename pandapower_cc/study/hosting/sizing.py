"""The size of new plants, and the limit that stops each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import CCOPFNotConverged, Fault
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.prices import row_prices
from pandapower_cc.model.arrays import Floats, Ints, taken
from pandapower_cc.net.case import Case
from pandapower_cc.results.messages import failure_error
from pandapower_cc.results.nminus1 import limit_labels
from pandapower_cc.results.risk_table import limit_table
from pandapower_cc.results.time_rows import schedule_error, time_labels
from pandapower_cc.run.progress import each_notice_once
from pandapower_cc.run.solving import solve_steps
from pandapower_cc.run.warm_starts import WarmStartCache
from pandapower_cc.study.hosting.question import LARGEST, Question

_KEYS = ["et", "element", "limit"]
_MOST_ROUNDS = 8
_MOST_LISTED = 10

_SHRINK = 0.8
"""The factor on a size at which the guarantee was not met, as near voltage collapse."""

Solved = list[tuple[Case, Outcome]]


@dataclass(frozen=True, eq=False)
class Sizing:
    question: Question
    broken: frozenset[tuple[Any, ...]] = frozenset()
    """The limits that are left out, by `_KEYS`, and the outages, by table and index."""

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
        most = np.full(len(buses), LARGEST)
        stop: dict[str, Any] = {}
        for _ in range(_MOST_ROUNDS):
            solved = self._solved(buses, most)
            first = solved[0][1].risk
            assert first.problem.plants is not None
            sizes = first.problem.plants.sizes(first.point.p).clip(0.0)
            if not (short := _short(solved)):
                mw = np.where(sizes > 0.99 * LARGEST, np.inf, sizes * self.question.nominal_mw)
                stops = [stop] * len(mw) if (sizes > 0.999 * most).all() else self._stops(solved)
                return [{"installed_mw": size} | each for size, each in zip(mw, stops, strict=True)]
            most = _SHRINK * sizes
            stop = dict(zip(_KEYS, short[0], strict=False))
        raise CCOPFNotConverged("no size was found at which the guarantee is met")

    def _solved(self, buses: list[int], most: Floats) -> Solved:
        cases, timeline = self.question.cases(buses, most)
        cases = list(map(self._without_broken, cases))
        try:
            return solve_steps(cases, timeline, WarmStartCache())
        except NoDispatch as failure:
            if timeline is None:
                raise failure_error(cases[0], failure) from None
            labels = time_labels(timeline, cases[0].frames, cases[0].network.grid.base_mva)
            raise schedule_error(cases, labels, self.question.times, failure) from None

    def _broken_without_plants(self, buses: list[int]) -> set[tuple[Any, ...]]:
        try:
            return set(_short(self._solved(buses, np.zeros(len(buses))))) - self.broken
        except CCOPFNotConverged as error:
            table = error.limits.reindex(columns=[*_KEYS, "excess"])
            found = set(_labels(table[table["excess"] > 0])) - self.broken
            if not found:
                raise
            return found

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

    def _stops(self, solved: Solved) -> list[dict[str, Any]]:
        """For each plant, the limit whose price takes most of the value of one more MW."""
        tables = []
        pulls = []
        for step, (case, outcome) in enumerate(solved):
            when = {"time_step": self.question.times[step]} if self.question.profiles else {}
            for table, pull in _binding(case, outcome):
                tables += [row | when for row in table.to_dict("records")]
                pulls.append(pull * self.question.output[step])
        pull = np.vstack(pulls)
        return [tables[row] for row in pull.argmax(axis=0)] if tables else [{}] * pull.shape[1]


def _binding(case: Case, outcome: Outcome) -> list[tuple[pd.DataFrame, Floats]]:
    """For the intact grid and each outage: its priced limits, and their pull on each plant."""
    rows, pull = _pull(outcome.risk)
    intact = limit_table(case, rows, {})[_KEYS]
    if not (case.outages and outcome.security):
        return [(intact, pull)]
    found = [(intact.assign(outage_et="", outage_element=-1), pull)]
    for number, (after, risk) in outcome.security.states.items():
        rows, pull = _pull(risk)
        outage = case.outages.labels.iloc[number].add_prefix("outage_")
        found.append((limit_labels(case.outages, after[rows])[_KEYS].assign(**outage), pull))
    return found


def _pull(risk: Risk) -> tuple[Ints, Floats]:
    """The rows with a price, and that times their change per MW of each plant."""
    plants = risk.problem.plants
    assert plants is not None
    prices = row_prices(risk) * risk.limits.random
    rows = np.flatnonzero(prices > 1e-6 * prices.max(initial=0.0))
    by_bus = risk.linear.adjoints(risk.limits.quantity[rows])
    gains = by_bus[risk.problem.opf.units.bus[plants.unit]].T
    return rows, (prices * risk.limits.side)[rows, None] * gains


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
    return list(table[_KEYS].itertuples(index=False, name=None))
