"""Time steps tied together: storages' energy and units' ramps as variables of the coupling."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pandapower_cc.margins.drift import Drift
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, Ints, Mask, joined, taken
from pandapower_cc.model.coupling import Coupling, Term
from pandapower_cc.model.problem import Point, Problem
from pandapower_cc.model.time_step import TimeStep

ENERGY, FINAL, RAMP = range(3)
"""What a row limits: a storage's energy, the energy that it ends with, or a change of P."""

_RELUCTANCE = 1e-5
"""Of the top price. A lossy storage's throughput costs so much, so that it idles when in doubt."""


@dataclass(frozen=True, eq=False)
class Past:
    """How things stand before a step, by entry of `Stores` and of `Ramps`, in p.u."""

    energy: Floats
    power: Floats
    """NaN where no ramp limit applies."""
    drift: Drift


@dataclass(frozen=True, eq=False)
class TimeRows:
    """The limits that tie steps, a row each. They are the first of the coupling's."""

    step: Ints
    what: Ints
    entry: Ints
    side: Ints
    bound: Floats
    epsilon: Floats
    random: Mask


@dataclass(frozen=True, eq=False)
class Timeline:
    steps: Sequence[TimeStep]
    moving: Sequence[Mask]
    """For each step, the units whose P errors move."""
    past: Past
    target: Floats
    """The least energy of each storage after the last step."""
    directions: Ints
    """Shape (steps, storages): 1 where it may only discharge, -1 only charge, and else 0."""

    @property
    def hours(self) -> float:
        return self.past.drift.hours

    @cached_property
    def stored(self) -> Ints:
        """The storages that are dispatched at some step."""
        return np.flatnonzero(np.any([step.stores.unit >= 0 for step in self.steps], axis=0))

    @cached_property
    def rows(self) -> TimeRows:
        return joined([*self._energy_rows(), *self._ramp_rows()])

    def energies(self, points: Sequence[Point]) -> Floats:
        """After each step, by the storages' real losses: shape (steps, storages)."""
        pairs = zip(self.steps, points, strict=True)
        gains = [step.stores.gain(step.stores.power(point.p)) for step, point in pairs]
        return self.past.energy + self.hours * np.cumsum(gains, axis=0)

    def changes(self, points: Sequence[Point]) -> Floats:
        """Of P into each step: shape (steps, entries of `Ramps`)."""
        pairs = zip(self.steps, points, strict=True)
        return np.diff([self.past.power, *(step.ramps.power(at.p) for step, at in pairs)], axis=0)

    def drifts(self, risks: Sequence[Risk]) -> Iterator[Drift]:
        drift = self.past.drift
        for step, risk in zip(self.steps, risks, strict=False):
            drift = drift.after(step, risk)
            risk.lightened()
            yield drift

    def moments(self, risks: Sequence[Risk]) -> tuple[Floats, Floats]:
        """For each of `rows`: what its margin needs beyond z deviations, and that deviation."""
        rows = self.rows
        offset, std = np.zeros((2, len(rows.step)))
        for step, drift in enumerate(self.drifts(risks) if rows.random.any() else ()):
            for row in np.flatnonzero(rows.random & (rows.step == step)):
                of_entry = drift.ramp if rows.what[row] == RAMP else drift.energy
                deviation = of_entry(int(rows.entry[row]))
                offset[row] = deviation.offset(rows.side[row], rows.epsilon[row])
                std[row] = deviation.std
        return offset, std

    def couple(self, coupling: Coupling, problems: Sequence[Problem], at: Sequence[Point]) -> None:
        """Adds the variables, which start at the points `at`, their ties, and the `rows`."""
        p = [
            coupling.of(state, np.r_[problem.opf.layout.p])
            for state, problem in enumerate(problems)
        ]
        energy = np.full((len(p), len(self.target)), -1)
        start = self.energies(at)[:, self.stored]
        energy[:, self.stored] = coupling.add_variables(start.ravel()).reshape(start.shape)
        rows = self.rows
        is_ramp = rows.what == RAMP
        variables = np.zeros(len(is_ramp), np.int64)
        variables[~is_ramp] = energy[rows.step[~is_ramp], rows.entry[~is_ramp]]
        variables[is_ramp] = self._tie_ramps(coupling, p, at)[
            rows.step[is_ramp], rows.entry[is_ramp]
        ]
        base = problems[0].opf.grid.base_mva
        coupling.add_limits(variables, rows.side, rows.bound, base, rows.epsilon, rows.random)
        for state, (problem, point) in enumerate(zip(problems, at, strict=True)):
            stores = self.steps[state].stores
            terms: list[Term] = [
                (energy[state, self.stored], 1.0),
                (energy[state - 1, self.stored], -1.0 * bool(state)),
            ]
            terms += self._flows(coupling, state, problem, point, p[state])
            known = self.hours * stores.gain(stores.fixed) + self.past.energy * (state == 0)
            coupling.add_ties(*terms, value=known[self.stored])

    def _flows(
        self, coupling: Coupling, state: int, problem: Problem, point: Point, p: Ints
    ) -> list[Term]:
        """The energy that leaves each of `stored` in one step. Only losses need P split in two."""
        stores = taken(self.steps[state].stores, self.stored)
        split = (stores.unit >= 0) & stores.lossy
        units = stores.unit[split]
        bounds = problem.opf.own_bounds
        price = _RELUCTANCE * self.hours * problem.opf.costs.top_price(point.powers)
        out, into = p[stores.unit], p[stores.unit]
        for sign, flow, most in ((1, out, bounds.upper), (-1, into, -bounds.lower)):
            flow[split] = coupling.add_variables((sign * point.p[units]).clip(0.0), price)
            allowed = self.directions[state, self.stored][split] != -sign
            coupling.add_range(flow[split], most[problem.opf.layout.p][units].clip(0.0), allowed)
        coupling.add_ties((p[units], 1.0), (out[split], -1.0), (into[split], 1.0))
        hours = self.hours * (stores.unit >= 0)
        return [(out, hours / stores.discharging), (into, -hours * stores.charging * split)]

    def _tie_ramps(self, coupling: Coupling, p: list[Ints], at: Sequence[Point]) -> Ints:
        """A variable for each limited change: shape (steps, entries)."""
        changes = self.changes(at)
        variables = np.full(changes.shape, -1)
        for state, entries in enumerate(self._ramped):
            variables[state, entries] = coupling.add_variables(changes[state, entries])
            terms: list[Term] = [(p[state][self.steps[state].ramps.unit[entries]], 1.0)]
            if state:
                terms.append((p[state - 1][self.steps[state - 1].ramps.unit[entries]], -1.0))
            before = 0.0 if state else self.past.power[entries]
            coupling.add_ties(*terms, (variables[state, entries], -1.0), value=before)
        return variables

    @cached_property
    def _ramped(self) -> list[Ints]:
        """For each step, the limited entries that were dispatched in the one before too."""
        there = [~np.isnan(self.past.power), *(step.ramps.unit >= 0 for step in self.steps)]
        return [
            np.flatnonzero(there[state] & there[state + 1] & np.isfinite(step.ramps.most))
            for state, step in enumerate(self.steps)
        ]

    def _energy_rows(self) -> Iterator[TimeRows]:
        entries = self.stored
        drifted = np.isin(entries, list(self.past.drift.energies))
        for state, step in enumerate(self.steps):
            stores = taken(step.stores, entries)
            drifted = drifted | (stores.unit >= 0) & self.moving[state][stores.unit]
            for side, bound in ((-1, stores.lowest), (1, stores.highest)):
                yield _rows(state, ENERGY, entries, side, bound, stores.epsilon, drifted)
        yield _rows(state, FINAL, entries, -1, self.target[entries], stores.epsilon, False)

    def _ramp_rows(self) -> Iterator[TimeRows]:
        before = np.isin(np.arange(len(self.past.power)), list(self.past.drift.swings))
        for state, (step, entries) in enumerate(zip(self.steps, self._ramped, strict=True)):
            ramps = step.ramps
            now = (ramps.unit >= 0) & self.moving[state][ramps.unit]
            for side in (-1, 1):
                bound = side * self.hours * ramps.most[entries]
                random = (now | before)[entries]
                yield _rows(state, RAMP, entries, side, bound, ramps.epsilon[entries], random)
            before = now

    def with_directions(self, directions: Ints) -> "Timeline":
        return replace(self, directions=directions)


def _rows(step: int, what: int, entries: Ints, *columns: Floats | float) -> TimeRows:
    return TimeRows(*np.broadcast_arrays(step, what, entries, *columns))
