"""Whole steps for taps and shunts: relax them, round them, and judge each choice by a whole run."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.outcome import Outcome, is_better, total_rank
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.taps import Taps

Outcomes = list[Outcome]
"""One for each time step. The taps of all steps stand side by side."""

_FEW = 4
"""With up to so many taps, the neighbours of the rounded positions are tried too."""

_CLOSE = 1e-3
"""A choice whose cost is within this part of the relaxation's is good enough."""

_ROUNDS = 2
"""Of holding the taps that are nearest to a whole step, and relaxing the others again."""


class StepSearch:
    """`run` solves at whole positions. `relax` solves with the taps continuous, in their ranges."""

    def __init__(
        self, taps: Taps, run: Callable[[Floats], Outcomes], relax: Callable[[Taps], Outcomes]
    ) -> None:
        self._taps = taps
        self._run = run
        self._relax = relax
        self._tried: set[tuple[float, ...]] = set()
        self._best: tuple[Floats, Outcomes] | None = None
        self._failure: NoDispatch | None = None

    def best(self) -> tuple[Floats, Outcomes]:
        """Never worse than the given positions. Raises `NoDispatch` if none has a dispatch."""
        self._try(self._taps.position)
        try:
            relaxed = self._relax(self._taps)
        except NoDispatch:
            if self._best is None:
                raise
        else:
            self._round(relaxed)
        if self._best is None:
            assert self._failure is not None
            raise self._failure
        return self._best

    def _round(self, relaxed: Outcomes) -> None:
        positions = np.clip(_positions(relaxed), self._taps.lowest, self._taps.highest)
        self._try(positions.round())
        if np.count_nonzero(self._taps.highest > self._taps.lowest) <= _FEW:
            self._search_around(positions, relaxed)
        else:
            self._round_in_stages(positions, relaxed)

    def _round_in_stages(self, positions: Floats, relaxed: Outcomes) -> None:
        """Each stage holds the half of the free taps that is nearest to whole steps."""
        held = np.where(self._taps.highest > self._taps.lowest, np.nan, positions)
        with suppress(NoDispatch):
            for _ in range(_ROUNDS):
                if self._is_close(relaxed):
                    break
                distance = np.abs(positions - positions.round())
                nearest = distance <= np.median(distance[np.isnan(held)]) + 1e-6
                held = np.where(nearest, positions.round(), held)
                if nearest.all():
                    break
                positions = _positions(self._relax(self._taps.holding(held)))
                self._try(positions.round())

    def _search_around(self, positions: Floats, relaxed: Outcomes) -> None:
        """The corners of the cell that holds them, and then single steps while those gain."""
        inner = positions.round(3)
        for corner in product(*zip(np.floor(inner), np.ceil(inner), strict=True)):
            if not self._is_close(relaxed):
                self._try(np.array(corner))
        while self._best and not self._is_close(relaxed):
            before = self._best
            for neighbour in self._neighbours(before[0]):
                self._try(neighbour)
            if self._best is before:
                break

    def _neighbours(self, positions: Floats) -> Iterator[Floats]:
        """Each tap alone, and all together, as parallel transformers must move."""
        for step in (*np.eye(len(positions)), np.ones(len(positions))):
            yield from (positions + step, positions - step)

    def _is_close(self, relaxed: Outcomes) -> bool:
        """Whether the best choice so far is as safe and cheap as `relaxed`, within `_CLOSE`."""
        if self._best is None:
            return False
        risk, cost = total_rank(self._best[1])
        least_risk, least = total_rank(relaxed)
        return risk <= least_risk * (1 + _CLOSE) and cost <= least + _CLOSE * abs(least)

    def _try(self, positions: Floats) -> None:
        """Runs at `positions` unless it has before, and keeps the outcome if it is the best."""
        positions = np.clip(positions, self._taps.lowest, self._taps.highest) + 0.0
        if tuple(positions) in self._tried:
            return
        self._tried.add(tuple(positions))
        try:
            outcome = self._run(positions)
        except NoDispatch as failure:
            self._failure = failure
            return
        if self._best is None or is_better(outcome, self._best[1]):
            self._best = positions, outcome


def _positions(relaxed: Outcomes) -> Floats:
    by_step = (outcome.risk.point.positions for outcome in relaxed)
    return np.concatenate([each for each in by_step if each is not None])
