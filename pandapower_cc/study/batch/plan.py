"""A study's arguments, checked and spelt out case by case."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.model.settings import Settings, is_number, is_whole, refuse_unknown
from pandapower_cc.net.case import read_case
from pandapower_cc.net.profiles import checked_profiles, is_pair
from pandapower_cc.net.tables import read_tables
from pandapower_cc.results.inputs_only import inputs_only
from pandapower_cc.study.batch.scenario import CHANGES, SCALES, Study, outages, scenario
from pandapower_cc.study.validation import MAX_SAMPLES

MAX_CASES = 10**6


@dataclass(frozen=True, eq=False)
class Plan:
    cases: list[dict[str, Any]]
    labels: pd.Index


def plan_study(
    net: pandapowerNet, cases: Any, profiles: Any, record: Any, samples: Any,
    settings: dict[str, Any], faults: list[Fault],
) -> tuple[Study, Plan]:  # fmt: skip
    """Raises one `InputError` for all that would spoil cases whatever their solution."""
    read_tables(net, [])
    bad: list[Fault] = []
    profiles = checked_profiles(net, {} if profiles is None else profiles, bad)
    bad += [
        Fault("a time step occurs more than once", "profiles", key)
        for key, frame in profiles.items()
        if frame.index.has_duplicates
    ]
    if bad:
        raise InputError(bad)
    plan = _over_time(_listed(cases), profiles)
    keys = {key for case in plan.cases for key in case}
    refuse_unknown(sorted(map(str, keys)), [*CHANGES, *Settings.__dataclass_fields__])
    Settings.checked(settings, faults)
    faults.extend(_case_faults(net, plan, profiles, settings))
    faults.extend(_output_faults(record, samples))
    if faults:
        raise InputError(dict.fromkeys(map(_hashable, faults)))
    controlled = any((settings | case).get("run_control") for case in plan.cases)
    study = Study(
        inputs_only(net, controlled), profiles, settings, [(t, c) for t, c in record], int(samples)
    )
    _refuse_unusable_net(study, plan.cases[0])
    return study, plan


def _listed(cases: Any) -> Plan:
    if cases is None:
        return Plan([{}], pd.RangeIndex(1))
    if isinstance(cases, Mapping):
        lists = [list(values) if _is_list(values) else [values] for values in _sized(cases)]
        cases = [dict(zip(cases, each, strict=True)) for each in itertools.product(*lists)]
    if not isinstance(cases, pd.DataFrame | list | tuple):
        raise InputError("cases: must be a dict of lists, a list of dicts, or a DataFrame")
    _refuse_count(len(cases))
    if isinstance(cases, pd.DataFrame):
        rows = [
            {key: value for key, value in row.items() if not _blank(value)}
            for row in cases.to_dict("records")
        ]
        return Plan(rows or [{}] * len(cases), cases.index.to_flat_index())
    if not all(isinstance(case, Mapping) for case in cases):
        raise InputError("cases: each entry of the list must be a dict")
    return Plan([dict(case) for case in cases], pd.RangeIndex(len(cases)))


def _sized(cases: Mapping[str, Any]) -> list[Any]:
    _refuse_count(math.prod(len(values) for values in cases.values() if _is_list(values)))
    return list(cases.values())


def _is_list(values: Any) -> bool:
    return isinstance(values, list | tuple | range | np.ndarray | pd.Index | pd.Series)


def _blank(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def _refuse_count(count: int) -> None:
    if not 0 < count <= MAX_CASES:
        raise InputError(f"cases: a study has from 1 to {MAX_CASES} cases, not {count}")


def _over_time(plan: Plan, profiles: Mapping[Any, pd.DataFrame]) -> Plan:
    if not profiles or any("time_step" in case for case in plan.cases):
        return plan
    steps = next(iter(profiles.values())).index
    _refuse_count(len(steps) * len(plan.cases))
    cases = [{"time_step": step} | case for case in plan.cases for step in steps]
    named = not isinstance(plan.labels, pd.RangeIndex)
    return Plan(cases, plan.labels.repeat(len(steps)) if named else pd.RangeIndex(len(cases)))


def _case_faults(
    net: pandapowerNet, plan: Plan, profiles: Mapping[Any, pd.DataFrame], settings: dict[str, Any]
) -> Iterator[Fault]:
    steps, seen = next(iter(profiles.values())).index if profiles else (), set()
    for case in plan.cases:
        step, rest = case.get("time_step"), {k: v for k, v in case.items() if k != "time_step"}
        if step is not None and not (pd.api.types.is_hashable(step) and step in steps):
            problem = "the profiles have no such row" if profiles else "needs profiles="
            yield Fault(problem, "cases", column="time_step", value=step if profiles else None)
        if (kind := tuple((key, id(value)) for key, value in rest.items())) not in seen:
            seen.add(kind)
            yield from _setting_faults(net, rest, settings)


def _setting_faults(
    net: pandapowerNet, case: dict[str, Any], settings: dict[str, Any]
) -> list[Fault]:
    faults: list[Fault] = []
    Settings.checked(settings | {k: v for k, v in case.items() if k not in CHANGES}, faults)
    for name in SCALES:
        if not (is_number(value := case.get(name, 1.0)) and value >= 0):
            faults.append(Fault("must be a number >= 0", "cases", column=name, value=str(value)))
    outages(net, case.get("outage"), faults)
    return faults


def _output_faults(record: Any, samples: Any) -> Iterator[Fault]:
    if not isinstance(record, Sequence) or not all(map(is_pair, record)):
        yield Fault("must be a list like [('res_gen', 'p_mw')]", column="record")
    if not is_whole(samples, 0, MAX_SAMPLES):
        yield Fault(f"must be a whole number from 0 to {MAX_SAMPLES:g}", column="samples")


def _hashable(fault: Fault) -> Fault:
    value = fault.value if pd.api.types.is_hashable(fault.value) else str(fault.value)
    return Fault(fault.problem, fault.table, fault.index, fault.column, value)


def _refuse_unusable_net(study: Study, first: dict[str, Any]) -> None:
    """A net that is faulty both as it stands and in the first case would fail in all."""
    try:
        read_case(*scenario(study, {key: first[key] for key in first if key not in CHANGES}))
    except InputError:
        read_case(*scenario(study, first))
