"""Profiles: values of the net's input columns over time."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.net.schema import OVER_TIME, SCHEMA
from pandapower_cc.net.tables import read_tables
from pandapower_cc.net.uncertainty.labels import resolve

Profiles = dict[tuple[str, str], pd.DataFrame]
"""By table and column: a row per time step and a column per element."""

_HEADER = re.compile(r"([a-z_][a-z_0-9]*)\.(\d{1,18})(?:\.(\w+))?")
_MOST_LISTED = 5


def checked_profiles(net: pandapowerNet, profiles: Any, faults: list[Fault]) -> Profiles:
    """Those that can be applied to the net. The others go to `faults`."""
    if not isinstance(profiles, Mapping) or not all(map(is_pair, profiles)):
        raise InputError("profiles: must be a dict like {('load', 'p_mw'): DataFrame}")
    # SimBench gives a frame without columns for a table without rows.
    used = {
        key: frame for key, frame in profiles.items() if getattr(frame, "shape", ())[1:] != (0,)
    }
    first = next(iter(used.values()), None)
    problems = {key: _problem(net, key, frame, first) for key, frame in used.items()}
    faults.extend(Fault(problem, "profiles", key) for key, problem in problems.items() if problem)
    return {key: frame for key, frame in used.items() if not problems[key]}


def by_column(net: pandapowerNet, frame: pd.DataFrame) -> Profiles:
    """From headers like `load.3.q_mvar`. `load.3`, or a load's or sgen's name, is its `p_mw`."""
    faults: list[Fault] = []
    found = {header: _HEADER.fullmatch(header.lower().replace(" ", "")) for header in frame.columns}
    named = [header for header, match in found.items() if not match]
    labels = resolve(read_tables(net, []), named, "profiles", faults).labels
    found |= dict(zip(named, map(_HEADER.fullmatch, labels), strict=True))
    if faults:
        raise InputError(faults)
    groups: dict[tuple[str, str], list[pd.Series]] = {}
    for header, match in found.items():
        assert match is not None
        own = groups.setdefault((match[1], match[3] or "p_mw"), [])
        own.append(frame[header].rename(int(match[2])))
    return {key: pd.concat(columns, axis=1) for key, columns in groups.items()}


def gap_faults(profiles: Mapping[Any, Any]) -> list[Fault]:
    """A blank would silently mean no limit, no error or no price."""
    faults = []
    for key, frame in profiles.items():
        if isinstance(frame, pd.DataFrame) and (blank := frame.isna().to_numpy()).any():
            step, element = (each[0] for each in blank.nonzero())
            more = f", and {blank.sum() - 1} more" if blank.sum() > 1 else ""
            where = f"element {frame.columns[element]} at time step {frame.index[step]}"
            faults.append(Fault(f"has a gap (NaN): {where}{more}", "profiles", key))
    return faults


def net_at(net: pandapowerNet, profiles: Profiles, position: int) -> pandapowerNet:
    """A shallow copy with the profiles' values in their row at `position`."""
    net = copy.copy(net)
    for (name, column), frame in profiles.items():
        assign(net, name, column, frame.iloc[position])
    return net


def assign(net: pandapowerNet, name: str, column: str, values: pd.Series) -> None:
    """Replaces the table, which another net may share."""
    cells = net[name].reindex(columns=[column])[column].to_numpy(object, copy=True)
    cells[net[name].index.get_indexer(values.index)] = values.to_numpy(object)
    net[name] = net[name].assign(**{column: pd.Series(cells, net[name].index).infer_objects()})


def is_pair(key: Any) -> bool:
    return isinstance(key, tuple | list) and [type(part) for part in key] == [str, str]


def _problem(net: pandapowerNet, key: tuple[str, str], frame: Any, first: Any) -> str | None:
    name, column = key
    table = net.get(name)
    if not isinstance(frame, pd.DataFrame):
        return "must be a DataFrame with a row per time step and a column per element"
    known = {*SCHEMA.get(name, ()), *OVER_TIME.get(name, ())}
    if (
        not isinstance(table, pd.DataFrame)
        or column not in {*table, *known}
        or name.startswith("res_")
    ):
        return "the net has no such input column"
    if frame.columns.has_duplicates:
        return "an element occurs more than once"
    if unknown := [label for label in frame.columns if label not in table.index]:
        return f"net.{name} has no index {', '.join(map(repr, unknown[:_MOST_LISTED]))}"
    if isinstance(first, pd.DataFrame) and not frame.index.equals(first.index):
        lengths = f": {len(frame)} rows against {len(first)}" * (len(frame) != len(first))
        return f"its time steps differ from those of the first profile{lengths}"
    return None
