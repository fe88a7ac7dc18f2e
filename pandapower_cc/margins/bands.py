"""The scenarios that decide a sampled margin."""

import numpy as np

from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Ints

_FEWEST = 2


def scenarios_at_margins(risk: Risk, rows: Ints, part: float, most: int) -> list[Ints]:
    """For each row, those whose rank lies within `part` of its margin's, in their order.

    There are at `most` so many on either side.
    """
    problem = risk.problem
    deviations = risk.scenario_deviations(rows)
    count = deviations.shape[1]
    beyond = problem.distribution.allowed(risk.epsilon[rows], count, problem.stretch)
    bands = []
    for values, rank in zip(-deviations, beyond.tolist(), strict=True):
        half = int(np.clip(part * rank, _FEWEST, most))
        last = min(rank + half, count - 1)
        largest = np.argpartition(values, last)[: last + 1]
        bands.append(largest[np.argsort(values[largest])][max(rank - half, 0) :])
    return bands
