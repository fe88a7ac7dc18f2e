"""The fields of `mpc` that are not read: which are harmless, and which would change the OPF."""

from typing import Any

import numpy as np

from pandapower_cc.errors import Fault
from pandapower_cc.formats.matpower.checks import refuse

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"}
_NAMES = {"bus_name", "gen_name", "branch_name", "dcline_name"}
_NO_BEARING = {"areas", "gentype", "genfuel", "bus_geo", "bus_coords"}
_RESULTS = {"f", "et", "success", "iterations"}
_NOT_CARRIED = {
    "user constraints": ("A", "l", "u", "user_constraints"),
    "user costs": ("N", "Cw", "H", "fparm"),
    "user variables": ("z0", "zl", "zu"),
    "callbacks": ("userfcn",),
    "reserves": ("reserves",),
    "interface limits": ("if",),
    "soft limits": ("softlims",),
    "storage units": ("storage",),
    "switches": ("switch",),
    "DC grids": ("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    "three-phase elements": ("bus3p", "gen3p", "line3p", "load3p", "xfmr3p", "buslink"),
}
_MEANING = {field: meaning for meaning, fields in _NOT_CARRIED.items() for field in fields}
# In PowerModels' tables: the columns of the buses, and those that are 0 in a row that is off.
_SWITCHED = {"storage": ([0], [16]), "switch": ([0, 1], [4, 6])}


def check_fields(fields: dict[str, Any], isolated: np.ndarray) -> list[Fault]:
    """Refuse those that belong to the OPF, and return a doubt for each other that holds data.

    `isolated` holds the numbers of the buses that are out of service.
    """
    unread = {
        name: value
        for name, value in fields.items()
        if name not in _READ | _NAMES | _NO_BEARING | _RESULTS and _holds_data(name, value)
    }
    live = {name.split(".")[0] for name, value in unread.items() if _is_on(name, value, isolated)}
    refuse(
        Fault(f"{meaning} are not supported; remove it to solve the case without it", f"mpc.{name}")
        for name, meaning in _MEANING.items()
        if name in live
    )
    problem = "is not read, as it is no part of MATPOWER's OPF"
    roots = dict.fromkeys(name.split(".")[0] for name in unread)
    return [Fault(problem, f"mpc.{name}") for name in roots]


def _holds_data(name: str, value: Any) -> bool:
    """Plain text is a remark. A value that could not be read may be anything."""
    if isinstance(value, np.ndarray):
        return bool(value.size)
    if isinstance(value, str | list):
        has_numbers = isinstance(value, list) and any(None in row for row in value)
        return has_numbers or (name.split(".")[0] in _MEANING and bool(value))
    return True


def _is_on(name: str, value: Any, isolated: np.ndarray) -> bool:
    if name not in _SWITCHED or not isinstance(value, np.ndarray):
        return True
    buses, flags = _SWITCHED[name]
    if value.shape[1] <= max(flags):
        return True
    connected = ~np.isin(value[:, buses], isolated).any(axis=1)
    return bool((value[:, flags].all(axis=1) & connected).any())
