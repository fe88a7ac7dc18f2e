"""A schedule replayed under drawn days: step by step, with energy and ramps carried along."""

from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.sampling import Tally, drawn_quantities, power_flows
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.limits import Limits
from pandapower_cc.model.time_step import TimeStep
from pandapower_cc.net.case import Case
from pandapower_cc.net.time_steps import end_energies, ramp_labels, read_time_step, storage_table
from pandapower_cc.results.schedule import TIME_RISK, Schedule, solved_net
from pandapower_cc.results.time_rows import RAMP_LIMIT
from pandapower_cc.run.progress import each_notice_once, progress_bar
from pandapower_cc.study.validation.outages import outage_rates
from pandapower_cc.study.validation.prediction import predicted_risk
from pandapower_cc.study.validation.replay import (
    Draws,
    dispatch_of,
    rate_table,
    watched_rows,
    with_rates,
)

MOST_VALUES = 10**8
"""Days times errors and units, which are all held at once."""

_ROUNDING = 1e-5
"""In p.u.: by how much the power flows' own error may move an energy or a ramp."""

_KEYS = ["et", "element", "limit"]


class Days:
    """`replay` fills `limits` and `outages` with tables by step, and marks the days."""

    def __init__(self, schedule: Schedule, draws: Draws, settings: dict[str, Any]) -> None:
        self._schedule = schedule
        self._draws = draws
        self._settings = settings
        self._rng = np.random.default_rng(draws.seed)
        self._numbers: dict[str, int] = {}
        self._base: float | None = None
        self._normals = [np.zeros((len(draws), 0))] * 2
        """Of the errors themselves, and of their common factors."""
        self._energy: Floats | None = None
        self._power: Floats | float = np.nan
        self.limits: list[pd.DataFrame] = []
        self.outages: list[tuple[pd.DataFrame, ...]] = []
        self.broken = np.zeros(len(draws), bool)
        self.diverged = np.zeros(len(draws), bool)

    def replay(self) -> None:
        times = self._schedule.summary.index
        shown = self._settings.get("progress")
        with (
            each_notice_once(),
            progress_bar("validate", shown, total=len(times), unit=" steps") as bar,
        ):
            for position in range(len(times)):
                self._step(position)
                bar.update()

    def _step(self, position: int) -> None:
        settings = self._settings | {"progress": False}
        solved = solved_net(self._schedule, position)
        net, case, risk = dispatch_of(solved, self._draws.seed, settings, self._base)
        self._base = case.network.grid.base_mva
        step = read_time_step(case, self._numbers, [])
        if len(self._draws) * (len(self._numbers) + len(step.ramps.unit)) > MOST_VALUES:
            raise InputError(f"samples: days times errors and units may be {MOST_VALUES:g} at most")
        errors = self._errors(risk.problem.errors, step.sources)
        tally = Tally(risk.limits, risk.noise, watched_rows(case, risk))
        p, converged = self._powers(risk, errors, tally)
        predicted = predicted_risk(net, case, risk, overrides=settings.keys())
        tables = [rate_table(case, risk, tally, predicted, self._draws.confidence)]
        tables.append(self._time_rates(position, case, self._values(case, step, p), converged))
        self.limits += [self._dated(table, position) for table in tables]
        if case.outages:
            own = Draws(errors, self._draws.seed, self._draws.confidence)
            rates = outage_rates(net, case, case.outages, risk, own)
            self.outages.append(tuple(self._dated(table, position) for table in rates))

    def _errors(self, errors: ForecastErrors, sources: Ints) -> Floats:
        """The next step's, a row per day."""
        factors = (errors.copula or (None, errors.factors))[1]
        sizes = len(self._numbers), max(factors.shape[1], 1)
        self._normals = list(map(self._next_normals, self._normals, sizes))
        return errors.from_normals(self._normals[0][:, sources], self._normals[1])

    def _next_normals(self, last: Floats, size: int) -> Floats:
        known = last.shape[1]
        rho = self._schedule.time_correlation
        normals = self._rng.standard_normal((len(last), max(size, known)))
        normals[:, :known] = rho * last + np.sqrt(1 - rho**2) * normals[:, :known]
        return normals

    def _powers(self, risk: Risk, errors: Floats, tally: Tally) -> tuple[Floats, Mask]:
        """The units' P with their own errors, a column per day. It counts the grid's limits."""
        limits = risk.limits
        rows = tally.rows
        batches = []
        for quantities, found in drawn_quantities(risk, power_flows(risk), errors):
            beyond = limits.side[rows, None] * (
                quantities[limits.quantity[rows]] - limits.bound[rows, None]
            )
            p = np.where(found, quantities[risk.problem.opf.layout.p], risk.point.p[:, None])
            batches.append((p, found, tally.add(beyond, found)))
        p, converged, broken = map(np.hstack, zip(*batches, strict=True))
        self.broken |= broken
        self.diverged |= ~converged
        own = risk.problem.errors.of_units
        return p if own is None else p + (own @ risk.clipped(errors).T)[: len(p)], converged

    def _values(self, case: Case, step: TimeStep, p: Floats) -> Floats:
        """Each storage's energy, then each change of P per hour: a column per day, in p.u."""
        hours = self._schedule.step_hours
        stores = step.stores
        if self._energy is None:
            start = end_energies(storage_table(case.network.tables, []))[0]
            self._energy = start[:, None] / case.network.grid.base_mva
        given = np.where(stores.unit >= 0, p[stores.unit].T, stores.fixed)
        self._energy = self._energy + hours * stores.gain(given).T
        before, self._power = self._power, step.ramps.power(p)
        return np.vstack([self._energy, (self._power - before) / hours])

    def _time_rates(
        self, position: int, case: Case, values: Floats, converged: Mask
    ) -> pd.DataFrame:
        """Of the energy and ramp limits that the run lists. Each way of a ramp counts alone."""
        stored = self._schedule._results.at(position, TIME_RISK)
        stored = stored[stored["limit"] != "final_soc_percent"].reset_index(drop=True)
        is_ramp = stored["limit"] == RAMP_LIMIT
        stored["side"] = np.where(stored["limit"] == "min_e_mwh", -1, 1)
        stored = pd.concat([stored, stored[is_ramp].assign(side=-1)], ignore_index=True)
        limits = _limits(case, stored)
        tally = Tally(limits, np.full(len(limits), _ROUNDING), np.arange(len(limits)))
        beyond = limits.side[:, None] * (values[limits.quantity] - limits.bound[:, None])
        self.broken |= tally.add(beyond, converged)
        predicted = stored["probability"].to_numpy()
        table = with_rates(stored[[*_KEYS, "bound"]], tally, predicted, self._draws.confidence)
        return table.sort_values(["rate", "worst_value"], ascending=False).drop_duplicates(_KEYS)

    def _dated(self, table: pd.DataFrame, position: int) -> pd.DataFrame:
        table.insert(0, "time_step", self._schedule.summary.index[[position]].repeat(len(table)))
        return table


def _limits(case: Case, table: pd.DataFrame) -> Limits:
    """The rows of `table` as limits on `Days._values`."""
    storages = case.frames["storage"].index
    ramps = pd.MultiIndex.from_frame(ramp_labels(case.frames))
    is_ramp = (table["limit"] == RAMP_LIMIT).to_numpy()
    of_ramp = len(storages) + ramps.get_indexer(pd.MultiIndex.from_frame(table[_KEYS[:2]]))
    side = table["side"].to_numpy()
    scale = case.network.grid.base_mva * np.where(is_ramp, side, 1.0)
    return Limits(
        quantity=np.where(is_ramp, of_ramp, storages.get_indexer(table["element"])),
        side=side,
        bound=table["bound"].to_numpy() / scale,
        kind=np.zeros(len(table), np.int64),
        scale=scale,
        limit_id=np.arange(len(table)),
        epsilon=table["epsilon"].to_numpy(),
        random=np.ones(len(table), bool),
    )
