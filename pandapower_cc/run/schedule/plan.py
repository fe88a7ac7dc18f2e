"""A schedule's arguments, checked."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError, UnknownKeyword
from pandapower_cc.model.settings import is_number, is_whole
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.net.controllers import controller_doubts
from pandapower_cc.net.profiles import Profiles, checked_profiles, gap_faults, net_at
from pandapower_cc.net.step_length import step_length
from pandapower_cc.net.tables import read_tables
from pandapower_cc.net.time_steps import (
    efficiency_doubts,
    profile_doubts,
    storage_faults,
    storage_table,
)
from pandapower_cc.results.inputs_only import inputs_only

MOST_BUS_STEPS = 250_000
"""Buses times steps in one problem, which then takes about 6 GB."""

MOST_STEPS_AT_ONCE = 3000
MOST_STEPS = 10**6

_REFUSED = {"method": "direct", "participation": "optimal", "backend": "pandamodels"}


@dataclass(frozen=True, eq=False)
class Plan:
    net: pandapowerNet
    profiles: Profiles
    keywords: dict[str, Any]
    hours: float
    correlation: float
    horizon: int
    first: Case
    doubts: list[Fault]

    @property
    def times(self) -> pd.Index:
        return next(iter(self.profiles.values())).index

    def case(self, position: int) -> Case:
        """Raises `InputError`."""
        net = net_at(self.net, self.profiles, position)
        first = self.first.problem.opf.grid
        case = read_case(net, self.keywords, base_mva=first.base_mva)
        if np.array_equal(case.problem.opf.grid.near, first.near):
            # Every step would else order the buses anew.
            vars(case.problem.opf.grid)["symbolic"] = first.symbolic
        return case


def plan_schedule(
    net: pandapowerNet,
    given: Any,
    hours: Any,
    correlation: Any,
    horizon: Any,
    keywords: Mapping[str, Any],
) -> Plan:
    """Raises one `InputError` for all that shows before the later steps are read."""
    read_tables(net, [])
    faults = [*_argument_faults(correlation, horizon, keywords)]
    profiles = checked_profiles(net, given, faults)
    faults += gap_faults(given)
    times = next(iter(profiles.values()), pd.DataFrame()).index
    if not 0 < len(times) <= MOST_STEPS and not faults:
        faults.append(Fault(f"must have from 1 to {MOST_STEPS:,} time steps", "profiles"))
    hours = step_length(times, hours, faults)
    horizon = min(horizon, len(times)) if is_whole(horizon, 1) else len(times)
    faults += _size_faults(len(net.bus), horizon)
    whole = {
        key: frame for key, frame in profiles.items() if len(frame) and frame.iloc[0].notna().all()
    }
    lean = inputs_only(net, bool(keywords.get("run_control")))
    start = net_at(lean, whole, 0)
    storages = storage_table(read_tables(start, []), faults)
    faults += storage_faults(storages, profiles)
    keywords = (
        {**keywords, "backend": "ipopt"}
        if keywords.get("backend", "auto") == "auto"
        else {**keywords}
    )
    try:
        first = read_case(start, keywords)
    except UnknownKeyword:
        raise
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(faults)
    doubts = [*profile_doubts(first.network.tables, profiles), *efficiency_doubts(storages)]
    doubts += () if first.settings.run_control else controller_doubts(net)
    own = copy.deepcopy((lean, profiles))
    return Plan(*own, keywords, hours, float(correlation), horizon, first, doubts)


def at_step(fault: Fault, time: Any) -> Fault:
    return replace(fault, problem=f"{fault.problem} (at time step {time})")


def _argument_faults(
    correlation: Any, horizon: Any, keywords: Mapping[str, Any]
) -> Iterator[Fault]:
    if not (is_number(correlation) and 0 <= correlation <= 1):
        yield Fault("must be a number from 0 to 1", column="time_correlation", value=correlation)
    if horizon is not None and not is_whole(horizon, 1):
        yield Fault("must be a whole number of steps, at least 1", column="horizon", value=horizon)
    yield from refused_keywords(keywords, "run_schedule")


def refused_keywords(keywords: Mapping[str, Any], user: str) -> list[Fault]:
    """Those that work on one fixed OPF alone."""
    refused = [name for name, value in _REFUSED.items() if str(keywords.get(name)) == value]
    refused += [name for name in ("rescale_threshold", "warm_start") if keywords.get(name)]
    problem = f"cannot be combined with {user}"
    return [Fault(problem, column=name, value=keywords[name]) for name in refused]


def _size_faults(buses: int, steps: int) -> Iterator[Fault]:
    most = min(MOST_BUS_STEPS // max(buses, 1), MOST_STEPS_AT_ONCE)
    if steps > max(most, 1):
        yield Fault(
            f"{steps:,} steps of {buses:,} buses are too many for one problem, which takes "
            f"{MOST_BUS_STEPS:,} buses times steps and {MOST_STEPS_AT_ONCE:,} steps: pass a "
            f"horizon of at most {max(most, 1)}"
        )
