"""A net with new plants in it, read as the cases that size them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.linalg import block_diag

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.method.timeline import Timeline
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.plants import Plants
from pandapower_cc.model.settings import BOUNDS, Settings
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.net.controllers import controller_doubts
from pandapower_cc.net.network import base_mva
from pandapower_cc.net.profiles import Profiles, checked_profiles
from pandapower_cc.net.tables import read_tables
from pandapower_cc.net.uncertainty import Uncertainty
from pandapower_cc.results.inputs_only import inputs_only
from pandapower_cc.run.schedule.plan import plan_schedule, refused_keywords
from pandapower_cc.run.schedule.window import Window

_LEAST_OUTPUT = 1e-3
"""Of its size. A plant's output is what shows its size, so even at night it has some."""

_WITHIN_REACH = 2.5
"""Standard deviations. An output that stays so far from 0 and the plant's size needs no clip."""

_WORTH = 1000.0
"""In top prices: the value of a plant's output. The net's own costs only break ties."""

_IDLE_PLANT = {
    **dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"), 0.0),
    "std_p_mw": np.nan,
    "scaling": 1.0,
    "in_service": True,
}

LARGEST = 1e4
"""In nominal sizes: it stands for no limit."""


@dataclass(frozen=True, eq=False)
class Question:
    """Arrays have an entry per time step, as a part of the plant's size."""

    net: pandapowerNet
    output: Floats
    std: Floats
    profiles: Profiles
    keywords: dict[str, Any]
    over_time: tuple[Any, Any]
    """`step_hours` and `time_correlation`."""
    nominal_mw: float
    doubts: list[Fault]

    @classmethod
    def checked(
        cls,
        net: pandapowerNet,
        output: Any,
        std: Any,
        given: Any,
        keywords: Mapping[str, Any],
        faults: list[Fault],
    ) -> "Question":
        """Raises one `InputError`, with `faults` too."""
        own = {**keywords, "progress": False}
        over_time = (None, 0)
        if given is not None:
            over_time = own.pop("step_hours", None), own.pop("time_correlation", 0)
            if own.pop("horizon", None) is not None:
                faults.append(Fault("cannot be combined with hosting_capacity", column="horizon"))
        settings = Settings.checked(own, faults)
        faults.extend(refused_keywords(own, "hosting_capacity"))
        profiles = checked_profiles(net, {} if given is None else given, faults)
        times = next(iter(profiles.values()), pd.DataFrame(index=[0])).index
        output = _shares(output, "output_percent", times, faults)
        std = _shares(std, "output_std_percent", times, faults)
        if not output.any():
            faults.append(Fault("must be above 0", column="output_percent"))
        if faults:
            raise InputError(faults)
        doubts = [] if settings.run_control else list(controller_doubts(net))
        if output.max() <= 0.01:
            doubts.append(Fault("is never above 1 %. Write 70 for 0.7", column="output_percent"))
        return cls(
            net=inputs_only(net, settings.run_control),
            output=np.maximum(output, _LEAST_OUTPUT),
            std=std,
            profiles=profiles,
            keywords=own | {"backend": "ipopt"},
            over_time=over_time,
            nominal_mw=base_mva(read_tables(net, [])),
            doubts=doubts,
        )

    @property
    def times(self) -> pd.Index:
        return next(iter(self.profiles.values())).index

    def cases(
        self, buses: list[int], least: Floats, most: Floats
    ) -> tuple[list[Case], Timeline | None]:
        """With a plant at each of the buses, of between `least` and `most` nominal sizes."""
        first = int(self.net.sgen.index.max()) + 1 if len(self.net.sgen) else 0
        fixed, units = np.split(first + np.arange(2 * len(buses)), 2)
        net = self._with_plants(buses, fixed, units)
        columns = self._columns(fixed, units, least, most)
        keywords = self.keywords | self._uncertainty(fixed)
        if self.profiles:
            profiles = _merged(self.profiles, columns, self.times)
            window = Window(plan_schedule(net, profiles, *self.over_time, None, keywords))
            window.extend(len(self.times))
            cases, timeline = window.cases, window.timeline()
        else:
            for column, values in columns.items():
                net.sgen.loc[values.columns, column] = values.iloc[0]
            cases, timeline = [read_case(net, keywords, base_mva=self.nominal_mw)], None
        return [self._sized(case, step, fixed, units) for step, case in enumerate(cases)], timeline

    def _with_plants(self, buses: list[int], fixed: Floats, units: Floats) -> pandapowerNet:
        net = copy.copy(self.net)
        rows = pd.DataFrame({"bus": buses * 2, **_IDLE_PLANT}, np.r_[fixed, units])
        rows["controllable"] = np.isin(rows.index, units)
        if self._needs_clip():
            rows["installed_mw"] = np.where(rows["controllable"], np.nan, self.nominal_mw)
        if len(net.sgen):
            rows = pd.concat([net.sgen.astype(object), rows.astype(object)])
        else:
            rows = rows.reindex(columns=net.sgen.columns.union(rows.columns))
        net["sgen"] = rows.infer_objects()
        return net

    def _needs_clip(self) -> bool:
        """Whether an error can take a plant's output below 0 or above its size."""
        to_either_end = np.minimum(self.output, 1 - self.output)
        is_bound = str(self.keywords.get("distribution")) in BOUNDS
        return bool((_WITHIN_REACH * self.std > to_either_end).any()) and not is_bound

    def _columns(
        self, fixed: Floats, units: Floats, least: Floats, most: Floats
    ) -> dict[str, pd.DataFrame]:
        """The plants' cells, a row per step. They start at no size."""
        output = np.outer(self.output * self.nominal_mw, np.ones(len(fixed)))
        std = np.outer(self.std * self.nominal_mw, np.ones(len(fixed)))
        return {
            "p_mw": pd.DataFrame(np.hstack([output, -output]), columns=np.r_[fixed, units]),
            "std_p_mw": pd.DataFrame(std, columns=fixed),
            "min_p_mw": pd.DataFrame(output * (least - 1), columns=units),
            "max_p_mw": pd.DataFrame(output * (most - 1), columns=units),
        }

    def _uncertainty(self, fixed: Floats) -> dict[str, Any]:
        """Beside a given `Uncertainty`, the plants' errors are normal and independent."""
        given = self.keywords.get("uncertainty")
        if not isinstance(given, Uncertainty):
            return {}
        if np.ptp(self.std):
            raise InputError(
                "output_std_percent: beside uncertainty, it must be the same at all steps"
            )
        std = np.full(len(fixed), self.std[0] * self.nominal_mw)
        labels = (*given.labels, *(f"sgen.{index}" for index in fixed))
        history = given.history
        if history is not None:
            drawn = np.random.default_rng(0).normal(size=(len(history), len(std)))
            history = np.hstack([history, (drawn - drawn.mean(axis=0)) / drawn.std(axis=0) * std])
        factors = block_diag(given.factors, np.zeros((len(std), 0)))
        moments = np.r_[given.mean, 0 * std], np.r_[given.own_std, std], factors
        return {"uncertainty": Uncertainty(labels, *moments, history)}

    def _sized(self, case: Case, step: int, fixed: Floats, units: Floats) -> Case:
        """The case whose OPF makes the plants as large as it can. Its outages spare them."""
        block = case.blocks["sgen"]
        problem = case.problem
        opf = problem.opf
        unit = block.by_row(np.arange(len(opf.units)), -1)[block.table.positions(units)]
        if (unit < 0).any():
            dead = block.table["bus"][block.table.positions(units)][unit < 0]
            raise InputError(
                Fault("is not supplied", column="buses", value=int(bus)) for bus in dead
            )
        error = np.array([case.uncertainty.labels.index(f"sgen.{index}") for index in fixed])
        linear = opf.costs.linear.copy()
        worth = _WORTH * opf.costs.top_price(np.ones(len(linear)))
        linear[unit] = -worth * self.output.max() / self.output[step]
        score = max(float(problem.distribution.score(opf.limits.epsilon).max()), 0.0)
        output = self.output[step] * self.nominal_mw / opf.grid.base_mva
        margin = score * self.std[self.output.argmax()] / self.output.max()
        opf = replace(opf, costs=replace(opf.costs, linear=linear))
        problem = replace(problem, opf=opf, plants=Plants(unit, error, output, margin))
        spared = {("sgen", index) for index in np.r_[fixed, units]}
        return replace(case, problem=problem, outages=case.outages and case.outages.without(spared))


def _shares(given: Any, name: str, times: pd.Index, faults: list[Fault]) -> Floats:
    """Percentages as a part of 1 for each step."""
    if isinstance(given, pd.Series) and not given.index.equals(times):
        faults.append(Fault("a Series must have the index of the profiles", column=name))
        return np.ones(len(times))
    try:
        values = np.broadcast_to(np.asarray(given, float), len(times))
    except (TypeError, ValueError):
        values = np.full(len(times), np.nan)
    if not ((values >= 0) & (values <= 100)).all():
        faults.append(
            Fault("must be a number from 0 to 100, or one for each time step", column=name)
        )
    return values / 100


def _merged(profiles: Profiles, columns: dict[str, pd.DataFrame], times: pd.Index) -> Profiles:
    merged = dict(profiles)
    for column, own in columns.items():
        given = profiles.get(("sgen", column), pd.DataFrame(index=times)).reset_index(drop=True)
        merged["sgen", column] = pd.concat([given, own], axis=1).set_axis(times)
    return merged
