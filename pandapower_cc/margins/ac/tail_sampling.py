"""The AC residuals of curved limits in many scenarios, from power flows of few.

A scenario needs a power flow only if the surrogate cannot tell on which side of a margin it
lies. Of those, each limit gets as many as its accuracy takes. The others get the surrogate's
value, plus an error that it has made on scenarios like them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pandapower_cc.margins.ac.surrogate import Surrogate
from pandapower_cc.margins.response import Response
from pandapower_cc.margins.sampling import ac_deviations
from pandapower_cc.model.arrays import Floats, Ints, Mask

FIRST_DRAWS = 40
"""Enough for a quadratic in three or four large errors."""

_ACCURACY = 0.06
"""The standard error of a limit's probability, relative to it. 1.25 ε is four of these away."""

_LEAST_AT_MARGIN = 2
"""However well the surrogate fits elsewhere, so many power flows test it at each margin."""

_MOST_ROUNDS = 10
"""The most times that power flows are added and the surrogate is fitted again."""

_BORDER_DRAWS = 16
_BORDER_ROUNDS = 4
"""The draws per round, and the rounds, that trace where power flows cease to exist.

Each that diverges costs a dozen factorisations.
"""

_LEAST_KNOWN = 4
"""The fewest power flows that a surrogate is fitted to, or that its error is measured on."""


@dataclass(frozen=True, eq=False)
class Request:
    """Which rows to sample, how many scenarios may lie beyond each margin, and the effort."""

    rows: Ints
    allowed: Ints
    counted: Floats
    """Per row, the number of scenarios against which a misplaced one counts."""
    least: int
    most: int
    """The power flows to run, at least and at most."""
    hopeless: float
    """The share of scenarios with no power flow at which the least are enough."""


@dataclass(frozen=True, eq=False)
class _Band:
    """The scenarios around one row's margin."""

    inside: Mask
    lacking: int
    """How many more of them need a power flow."""
    uncertainty: float
    """The standard error of the margin, in p.u."""


class TailSampler:
    """Call `run` once. Arrays have a row per limit and a column per scenario."""

    def __init__(
        self, response: Response, scenarios: Floats, surrogate: Surrogate, request: Request
    ) -> None:
        self._response = response
        self._scenarios = scenarios
        self._surrogate = surrogate
        self._request = request
        self.linear = response.deviations(request.rows, scenarios)
        self._exact = np.zeros(self.linear.shape, np.float32)
        self._solved = np.zeros(len(scenarios), bool)
        self.diverged = np.zeros(len(scenarios), bool)
        # A history's neighbouring rows are alike. One order for all limits lets them share draws.
        self._order = np.random.default_rng(0).permutation(len(scenarios))

    @property
    def draws(self) -> int:
        """The power flows run so far."""
        return int(self._solved.sum())

    def run(self) -> Floats:
        """The residual of every row in every scenario; -inf where there is no power flow."""
        self._solve(self._first_draws())
        self._trace_divergence()
        for attempt in range(_MOST_ROUNDS + 1):
            known = np.flatnonzero(self._solved & ~self.diverged)
            if len(known) < _LEAST_KNOWN or not len(self.linear):
                self._solve(self._unsolved(self._request.least - self.draws))
                return np.where(self.diverged, -np.inf, self._exact)
            predicted, errors = self._surrogate.fit(self.linear, known, self._exact[:, known])
            predicted[:, known] = self._exact[:, known] - errors
            bands = [self._band(row, predicted, known, errors) for row in range(len(errors))]
            if attempt == _MOST_ROUNDS or not self._solve_more(bands):
                break
        return self._completed(predicted, known, errors, bands)

    def _first_draws(self) -> Ints:
        """Half at random, and half from the largest errors inwards, where the margins lie."""
        count = len(self._scenarios)
        request = self._request
        if count <= 3 * FIRST_DRAWS:
            return self._order
        by_size = np.argsort(-np.linalg.norm(self._surrogate.coordinates, axis=1))
        # The few beyond the first rank cannot move a margin, but would bend the fit.
        first = 1 + request.counted.min(initial=count) / 30
        ranks = np.geomspace(first, min(300 * first, count / 2), FIRST_DRAWS // 2).astype(int) - 1
        return np.union1d(by_size[ranks], self._order[: FIRST_DRAWS // 2])

    def _solve(self, chosen: Ints) -> bool:
        """Runs the power flows of `chosen`, as far as the request allows. False if it ran none."""
        chosen = chosen[~self._solved[chosen]][: max(self._request.most - self.draws, 0)]
        if len(chosen):
            rows = self._request.rows
            scenarios = self._scenarios[chosen]
            deviations, converged = ac_deviations(self._response, rows, scenarios)
            self._exact[:, chosen] = deviations - self.linear[:, chosen]
            self._solved[chosen] = True
            self.diverged[chosen] = ~converged
        return len(chosen) > 0

    def _unsolved(self, count: int, among: Mask | bool = True) -> Ints:
        """Up to `count` scenarios `among` these that are neither solved nor taken as diverged."""
        wanted = ~self._solved & ~self.diverged & among
        return self._order[wanted[self._order]][: max(count, 0)]

    def _solve_more(self, bands: list[_Band]) -> bool:
        """At most triples the draws in a round, since a better fit narrows the bands."""
        step = 2 * self.draws * (self.diverged.mean() < self._request.hopeless)
        wanted = np.zeros(len(self._solved), bool)
        for band in sorted(bands, key=lambda band: -band.lacking):
            more = min(band.lacking, step) - int(np.count_nonzero(wanted & band.inside))
            if more > 0:
                wanted[self._unsolved(more, band.inside & ~wanted)] = True
        chosen = self._order[wanted[self._order]]
        if not len(chosen):
            chosen = self._unsolved(self._request.least - self.draws)
        before = self.diverged.sum()
        solved = self._solve(chosen)
        if self.diverged.sum() > before:
            self._trace_divergence()
        return solved

    def _trace_divergence(self) -> None:
        """A scenario counts as diverged if the nearest one that was solved did."""
        coordinates = self._surrogate.coordinates
        for attempt in range(_BORDER_ROUNDS + 1):
            solved = np.flatnonzero(self._solved)
            if not self.diverged[solved].any() or len(solved) < 2:
                return
            nearest = solved[KDTree(coordinates[solved]).query(coordinates, 2)[1]]
            first, second = self.diverged[nearest].T
            self.diverged = np.where(self._solved, self.diverged, first)
            border = self._order[((first != second) & ~self._solved)[self._order]]
            if attempt == _BORDER_ROUNDS or not self._solve(border[:_BORDER_DRAWS]):
                return

    def _band(self, row: int, predicted: Floats, known: Ints, errors: Floats) -> _Band:
        """The scenarios around this row's margin, and how many more of them need a power flow.

        With a fit's error s, and a distance ℓ over which the risk changes by a factor e, n power
        flows at the margin leave the risk a relative error of s / (ℓ √n). The scenarios within
        2 s of the margin are 4 s / ℓ times as many as those beyond it, which measures s / ℓ.
        """
        values = np.where(self.diverged, -np.inf, self.linear[row] + predicted[row])
        last = len(values) - 1
        allowed = int(self._request.allowed[row])
        # The values that twice as many scenarios as allowed exceed, as many, and half as many.
        ranks = np.maximum([last - 2 * allowed - 2, last - allowed, last - allowed // 2], 0)
        low, margin, high = np.maximum(np.partition(values, ranks)[ranks], -1e30)
        distance = np.abs(values - margin)
        nearest = np.argsort(distance[known])[: max(len(known) // 3, _LEAST_KNOWN)]
        error = float(np.sqrt(np.mean(errors[row, nearest] ** 2)))
        doubtful = distance <= 2 * error
        inside = doubtful | ((values >= low) & (values <= high))
        ratio = np.count_nonzero(doubtful & ~self._solved) / (4 * self._request.counted[row])
        if error < self._response.noise[self._request.rows[row]]:
            ratio = 0.0  # tied scenarios, which no power flow would tell apart
        tested = int(np.count_nonzero(inside[known]))
        needed = max(round((ratio / _ACCURACY) ** 2), _LEAST_AT_MARGIN)
        lacking = min(needed - tested, np.count_nonzero(inside & ~self._solved))
        return _Band(inside, max(int(lacking), 0), error / np.sqrt(max(tested, 1)))

    def _completed(
        self, predicted: Floats, known: Ints, errors: Floats, bands: list[_Band]
    ) -> Floats:
        """The prediction with its errors put back, on the safe side where a margin lacks draws.

        `predicted` is changed in place.
        """
        for values, own, band in zip(predicted, errors.astype(np.float32), bands, strict=True):
            for part in (band.inside, ~band.inside):
                alike = own[part[known]]
                values[part] += np.resize(alike, part.sum()) if len(alike) else 0.0
        predicted[:, known] = self._exact[:, known]
        safety = [2 * band.uncertainty * (band.lacking > 0) for band in bands]
        predicted += np.array(safety, np.float32)[:, None]
        predicted[:, self.diverged] = -np.inf
        return predicted
