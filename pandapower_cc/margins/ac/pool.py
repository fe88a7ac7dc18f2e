"""The errors that the nonlinear check draws. They are the same at every point of a run."""

from functools import cached_property

import numpy as np

from pandapower_cc.margins.ac.surrogate import Surrogate
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.problem import Problem

PILOT_DRAWS = 32

MOST_VALUES = 4e7
"""Bounds scenarios times errors, and times curved rows: 160 MB each."""

_EXCEEDANCES = 200
"""The scenarios beyond a margin that are aimed for."""

_FEWEST_SCENARIOS = 2**11
_MOST_SCENARIOS = 2**18


class Pool:
    """Arrays have a row per draw and a column per error, in MW or Mvar."""

    def __init__(self, problem: Problem, fewest: int, seed: int) -> None:
        self._errors = problem.errors
        self._given = problem.scenarios
        self._fewest = max(fewest, _FEWEST_SCENARIOS)
        self._seed = seed
        self._drawn: tuple[Floats, Surrogate] | None = None

    def serves(self, problem: Problem) -> bool:
        """Whether it has the same errors, wherever in the grid they enter."""
        return problem.errors.own_std is self._errors.own_std and problem.scenarios is self._given

    @cached_property
    def pilot(self) -> Floats:
        """Normal whatever the distribution, since these reach into every direction that it has."""
        draws = self._errors.normal_draws(np.random.default_rng([self._seed, 2]), PILOT_DRAWS)
        draws[0] = self._errors.mean
        return draws.astype(float)

    def scenarios(self, epsilon: float) -> tuple[Floats, Surrogate]:
        """The problem's own, or else normal ones, which are drawn at the first need."""
        if self._drawn is None:
            scenarios = self._normal(epsilon) if self._given is None else self._given
            self._drawn = scenarios, Surrogate(self._errors, scenarios)
        return self._drawn

    def history_reach(self, epsilon: float) -> float:
        """How many deviations out the ε-quantile of the history's main components lies."""
        scores = self.scenarios(epsilon)[1].coordinates
        sizes = np.quantile(np.abs(scores), 1 - epsilon, axis=0) / scores.std(axis=0)
        return float(sizes.max(initial=0.0))

    def _normal(self, epsilon: float) -> Floats:
        wanted = 2 ** np.ceil(np.log2(_EXCEEDANCES / epsilon))
        count = int(min(wanted, _MOST_SCENARIOS, MOST_VALUES / len(self._errors.mean)))
        rng = np.random.default_rng([self._seed, 3])
        return self._errors.normal_draws(rng, max(count, self._fewest))
