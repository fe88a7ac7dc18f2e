"""The limit that stops a new plant. A stop is that part of its row in the result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import CCOPFNotConverged
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.prices import row_prices
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.net.case import Case
from pandapower_cc.results.nminus1 import limit_labels
from pandapower_cc.results.risk_table import limit_table
from pandapower_cc.study.hosting.question import Question

KEYS = ["et", "element", "limit"]

_COLLAPSE = {"limit": "no power flow"}
_INTACT = {"outage_et": "", "outage_element": -1}

_LOOSE = 0.1
"""Standard deviations. A limit with a price and so much more than its margin wastes capacity."""

Solved = list[tuple[Case, Outcome]]
Stop = dict[str, Any]


def priced_stops(question: Question, solved: Solved) -> list[Stop]:
    """For each plant, the limit whose price takes most of the value of one more MW."""
    stops = []
    pulls = []
    for step, (case, outcome) in enumerate(solved):
        for table, pull in _binding(case, outcome):
            stops += [row | _when(question, step) for row in table.to_dict("records")]
            pulls.append(pull * question.output[step])
    pull = np.vstack(pulls)
    return [stops[row] for row in pull.argmax(axis=0)] if stops else [_COLLAPSE] * pull.shape[1]


def missed_stop(question: Question, solved: Solved) -> Stop | None:
    """The riskiest limit that misses its ε, if one does."""
    missed = [
        (probability, stop | _when(question, step))
        for step, (case, outcome) in enumerate(solved)
        for probability, stop in _missed(case, outcome)
    ]
    return max(missed, key=lambda each: each[0])[1] if missed else None


def failed_stop(error: CCOPFNotConverged) -> Stop:
    """The limit that the error names first."""
    named = error.limits.filter([*KEYS, "time_step"])
    return named.iloc[0].to_dict() if len(named) else _COLLAPSE


def is_loose(solved: Solved) -> bool:
    """Whether Algorithm 1 has ended on margins that are wider than the plants need."""
    risks = [outcome.risk for _, outcome in solved]
    for _, outcome in solved:
        states = outcome.security.states.values() if outcome.security else ()
        risks += [risk for _, risk in states]
    spare = ((risk, risk.headroom - risk.margins - risk.tolerance(_LOOSE)) for risk in risks)
    return any((each[_pull(risk)[0]] > 0).any() for risk, each in spare)


def _when(question: Question, step: int) -> Stop:
    return {"time_step": question.times[step]} if question.profiles else {}


def _missed(case: Case, outcome: Outcome) -> Iterator[tuple[float, Stop]]:
    """The riskiest limit of each state that misses its ε, with its probability."""
    risk = outcome.risk
    intact = _INTACT if case.outages else {}
    rows = np.flatnonzero(~risk.met & risk.limits.random)
    if len(rows):
        row = rows[[risk.probability[rows].argmax()]]
        probability = float(risk.probability[row[0]])
        limit = limit_table(case, row, {})[KEYS].iloc[0].to_dict()
        yield probability, (_COLLAPSE if risk.diverged > probability / 2 else limit) | intact
    elif case.outages and outcome.security:
        for number, found in enumerate(outcome.security.findings):
            outage = case.outages.labels.iloc[number].add_prefix("outage_").to_dict()
            if not found.solved:
                yield 1.0, _COLLAPSE | outage
            elif not found.secure:
                limit = limit_labels(case.outages, found.rows[:1])[KEYS].iloc[0].to_dict()
                yield float(found.probability[0]), limit | outage


def _binding(case: Case, outcome: Outcome) -> list[tuple[pd.DataFrame, Floats]]:
    """For the intact grid and each outage: its priced limits, and their pull on each plant."""
    rows, pull = _pull(outcome.risk)
    intact = limit_table(case, rows, {})[KEYS]
    if not (case.outages and outcome.security):
        return [(intact, pull)]
    found = [(intact.assign(**_INTACT), pull)]
    for number, (after, risk) in outcome.security.states.items():
        rows, pull = _pull(risk)
        outage = case.outages.labels.iloc[number].add_prefix("outage_")
        found.append((limit_labels(case.outages, after[rows])[KEYS].assign(**outage), pull))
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
