"""A schedule solved window by window. Without a horizon there is one window."""

from collections.abc import Iterable
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.margins.drift import Drift
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.intact import coupling_risk
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.timeline import Past
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.time_step import TimeStep
from pandapower_cc.net.case import Case
from pandapower_cc.net.network_doubts import network_doubts
from pandapower_cc.results.checksums import checksum_table
from pandapower_cc.results.guarantee_doubts import guarantee_doubts
from pandapower_cc.results.schedule import TIME_RISK, Schedule, StepResults
from pandapower_cc.results.time_rows import schedule_error, time_labels, time_risk
from pandapower_cc.results.writing import results
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.run.schedule.plan import Plan
from pandapower_cc.run.schedule.window import Window
from pandapower_cc.run.solving import solve_steps
from pandapower_cc.run.warm_starts import WarmStartCache
from pandapower_cc.solvers.ipopt import IpoptSolver

_OUTSIDE = 1e-6
"""Of its size: by how much a storage that follows a profile may pass its energy limits."""


class Rolling:
    """Call `run` once. `doubts` then has those of all steps, one of each kind."""

    def __init__(self, plan: Plan) -> None:
        self.doubts: dict[str, Fault] = {}
        self._note(plan.doubts)
        self._plan = plan
        self._window = Window(plan)
        self._results = StepResults()
        self._summary: list[dict[str, Any]] = []

    def run(self) -> Schedule:
        plan = self._plan
        count = len(plan.times)
        shown = plan.first.settings.progress if plan.horizon < count else False
        with progress_bar("run_schedule", shown, total=count, unit=" steps") as bar:
            while (done := len(self._summary)) < count:
                stop = min(done + plan.horizon, count)
                kept = stop - done if stop == count else (plan.horizon + 1) // 2
                self._solve(range(done, stop), kept)
                bar.update(kept)
        summary = pd.DataFrame(self._summary, plan.times).rename_axis("time_step")
        return Schedule(
            summary, plan.hours, plan.correlation, plan.net, plan.profiles, self._results
        )

    def _solve(self, positions: range, kept: int) -> None:
        """Keeps the first steps of one window."""
        started = perf_counter()
        self._window.extend(positions.stop)
        cases = self._window.cases
        timeline = self._window.timeline()
        labels = time_labels(timeline, cases[0].frames, cases[0].network.grid.base_mva)
        try:
            solved = solve_steps(cases, timeline, WarmStartCache())
        except NoDispatch as failure:
            self._note(fault for case in cases for fault in network_doubts(case))
            raise schedule_error(cases, labels, self._plan.times[positions], failure) from None
        risks = [outcome.risk for _, outcome in solved]
        points = [outcome.shown.point for _, outcome in solved]
        rows = time_risk(
            timeline, labels, coupling_risk(risks, points, timeline), solved[0][1].tie_prices
        )
        energies = timeline.energies(points)
        seconds = (perf_counter() - started) / kept
        for step, drift in zip(range(kept), timeline.drifts(risks), strict=False):
            own = rows[rows["step"] == step].drop(columns="step")
            charge = self._charge(timeline.steps[step], energies[step], drift)
            self._keep(*solved[step], own, charge, seconds)
        power = timeline.steps[kept - 1].ramps.power(points[kept - 1].p)
        self._window.advance(kept, Past(energies[kept - 1], power, drift))

    def _charge(self, step: TimeStep, energy: Floats, drift: Drift) -> dict[str, Floats]:
        """The columns of `res_storage_cc`, at the end of the step."""
        stores = step.stores
        beyond = np.maximum(stores.lowest - energy, energy - stores.highest)
        if (wrong := (stores.fixed != 0) & (beyond > _OUTSIDE * stores.highest)).any():
            listed = self._plan.first.network.tables["storage"].listed(wrong)
            problem = (
                f"p_mw takes a storage beyond its energy limits: {listed}. Make it controllable"
            )
            self._note([Fault(problem)])
        size = np.where(stores.highest > 0, stores.highest, np.nan) / 100
        std = np.array([drift.energy(entry).std for entry in range(len(energy))])
        return {"soc_percent": energy / size, "std_soc_percent": std / size}

    def _keep(
        self,
        case: Case,
        outcome: Outcome,
        rows: pd.DataFrame,
        charge: dict[str, Floats],
        seconds: float,
    ) -> None:
        new = results(case, outcome, IpoptSolver.name)
        new["res_storage_cc"] = new["res_storage_cc"].assign(**charge)
        new["res_cc_checksums"] = checksum_table(case.network, new)
        new["res_cc_summary"]["seconds"] = seconds
        outcome.risk.lightened()
        self._results.append(new | {TIME_RISK: rows})
        summary = new["res_cc_summary"].iloc[0].to_dict()
        self._summary.append(summary | {"guarantee_met": bool(outcome.met and rows["met"].all())})
        self._note([*network_doubts(case), *guarantee_doubts(case, new)])

    def _note(self, doubts: Iterable[Fault]) -> None:
        for doubt in doubts:
            kind = f"{doubt.table} {doubt.column} {doubt.problem.partition(':')[0]}"
            self.doubts.setdefault("".join(filter(str.isalpha, kind)), doubt)
