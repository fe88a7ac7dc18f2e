"""`Schedule`: the results of all time steps."""

import copy
import pickle
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.model.settings import is_whole
from pandapower_cc.net.profiles import Profiles, net_at
from pandapower_cc.results.writing import write_results

TIME_RISK = "time_risk"
"""The key of a step's energy and ramp limits, which are no result of its net."""


class StepResults:
    """What each step adds to the net, compressed: a year has tens of thousands of steps."""

    def __init__(self) -> None:
        self._steps: list[dict[str, bytes]] = []

    def append(self, results: Mapping[str, Any]) -> None:
        packed = {name: zlib.compress(pickle.dumps(each), 1) for name, each in results.items()}
        last = self._steps[-1] if self._steps else {}
        # Most tables are empty or never change, and are kept once.
        self._steps.append({k: last[k] if last.get(k) == v else v for k, v in packed.items()})

    def names(self) -> list[str]:
        return list(self._steps[0])

    def at(self, position: int, name: str) -> Any:
        return pickle.loads(zlib.decompress(self._steps[position][name]))

    def of(self, name: str) -> list[Any]:
        return [self.at(position, name) for position in range(len(self._steps))]

    def all_at(self, position: int) -> dict[str, Any]:
        return {name: self.at(position, name) for name in self._steps[position]}


class _Output(Mapping[str, pd.DataFrame]):
    """By names like `res_gen.p_mw`: a row per time step and a column per element."""

    def __init__(self, results: StepResults, times: pd.Index) -> None:
        self._results = results
        self._times = times
        tables = (name for name in results.names() if name.startswith("res_"))
        firsts = {name: results.at(0, name) for name in tables if not name.startswith("res_cc_")}
        self._keys = [
            f"{name}.{at}" for name, each in firsts.items() for at in getattr(each, "columns", ())
        ]

    def __getitem__(self, key: str) -> pd.DataFrame:
        if key not in self._keys:
            raise KeyError(f"{key!r} is no result column of an element, such as 'res_gen.p_mw'")
        name, column = key.split(".")
        rows = [table.reindex(columns=[column])[column] for table in self._results.of(name)]
        return pd.DataFrame(np.array(rows).reshape(len(rows), -1), self._times, rows[0].index)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """The result of `run_schedule`.

    Attributes
    ----------
    cost : float
        Of all steps: each one's cost per hour times its length.
    summary : DataFrame
        A row per time step, with the columns of `res_cc_summary`.
    risk : DataFrame
        The columns of `res_cc_risk` with `time_step`, riskiest first. It has energy and ramps too.
    output : Mapping
        For any result column of an element, such as `"res_storage_cc.soc_percent"`, a DataFrame
        with a row per time step and a column per element.
    guarantee_met : bool
        Whether it is at every step.
    step_hours : float
    time_correlation : float
    """

    summary: pd.DataFrame
    step_hours: float
    time_correlation: float
    _net: pandapowerNet
    _profiles: Profiles
    _results: StepResults

    @property
    def cost(self) -> float:
        return float(self.summary["cost"].sum() * self.step_hours)

    @property
    def guarantee_met(self) -> bool:
        return bool(self.summary["guarantee_met"].all())

    @cached_property
    def output(self) -> Mapping[str, pd.DataFrame]:
        return _Output(self._results, self.summary.index)

    @cached_property
    def risk(self) -> pd.DataFrame:
        tables = [self.table(name) for name in ("res_cc_risk", TIME_RISK)]
        risk = pd.concat([table for table in tables if len(table)] or tables[:1])
        return risk.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def table(self, name: str) -> pd.DataFrame:
        """A result table such as `res_cc_nminus1`, of all steps, with the column `time_step`."""
        if name not in self._results.names():
            raise InputError(f"the schedule has no table {name!r}")
        tables = self._results.of(name)
        whole = pd.concat([table for table in tables if len(table)] or tables[:1])
        whole.insert(0, "time_step", self.summary.index.repeat([len(each) for each in tables]))
        return whole.reset_index(
            drop=name.startswith("res_cc_") or name == TIME_RISK, names="element"
        )

    def net_at(self, step: Any) -> pandapowerNet:
        """A solved net of its own, with the profiles' values at that step.

        Parameters
        ----------
        step : label or int
            A label of the profiles' index. Where that holds no numbers, also a position.
        """
        return copy.deepcopy(solved_net(self, self._position(step)))

    def _position(self, step: Any) -> int:
        times = self.summary.index
        if is_whole(step, -len(times), len(times) - 1) and times.dtype.kind not in "iuf":
            return int(step) % len(times)
        try:
            found = np.atleast_1d(np.arange(len(times))[times.get_loc(step)])
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            found = np.zeros(0, int)
        if len(found) != 1:
            count = (
                "several such time steps: give a position" if len(found) else "no such time step"
            )
            raise InputError(f"step = {step!r}: the schedule has {count}")
        return int(found[0])

    def __repr__(self) -> str:
        steps = f"{len(self.summary)} steps of {self.step_hours:g} h"
        verdict = "met" if self.guarantee_met else "NOT met"
        return f"Schedule of {steps}: cost {self.cost:.8g}, guarantee {verdict}"


def solved_net(schedule: Schedule, position: int) -> pandapowerNet:
    """It shares its input tables with the schedule."""
    net = net_at(schedule._net, schedule._profiles, position)
    results = schedule._results.all_at(position)
    del results[TIME_RISK]
    write_results(net, results)
    return net
