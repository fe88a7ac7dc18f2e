"""`net.user_pf_options`: what `runpp` takes from them, a run takes too, or says that it does not."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault
from pandapower_cc.model.pandapower_keywords import MODEL_OPTIONS
from pandapower_cc.model.settings import is_number
from pandapower_cc.net.tables import Tables

_SOLVER_OPTIONS = {
    "algorithm": "nr",
    "check_connectivity": True,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "init": "flat",
    "lightsim2grid": False,
    "max_iteration": 0,
    "numba": False,
    "tolerance_mva": 1e-8,
}
_CHOICES = {
    "mode": ("pf",),
    "trafo_loading": ("current", "power"),
    "trafo_model": ("t", "pi"),
}


def user_options(net: pandapowerNet) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def converter_options(chosen: dict[str, Any]) -> dict[str, Any]:
    model = {name: chosen.get(name, default) for name, default in MODEL_OPTIONS.items()}
    return model | _SOLVER_OPTIONS


def option_faults(net: pandapowerNet) -> Iterator[Fault]:
    chosen = user_options(net)
    if chosen.get("tdpf"):
        yield _fault(chosen, "tdpf", "temperature-dependent power flow is not supported")
    for name, choices in _CHOICES.items():
        if chosen.get(name, choices[0]) not in choices:
            yield _fault(chosen, name, f"must be {' or '.join(map(repr, choices))}")
    if not is_number(chosen.get("switch_rx_ratio", 0)):
        yield _fault(chosen, "switch_rx_ratio", "must be a number")


def option_doubts(chosen: dict[str, Any], tables: Tables, enforce_q_lims: bool) -> Iterator[Fault]:
    """Options that change `runpp`'s answer on this net, and not ours."""
    if not chosen.get("ac", True):
        yield _fault(chosen, "ac", "runpp then gives a DC power flow, but this is an AC dispatch")
    if chosen.get("enforce_q_lims") and not enforce_q_lims and _has_q_limits(tables):
        problem = "is not read from here: pass enforce_q_lims=True, or the limits of Q get margins"
        yield _fault(chosen, "enforce_q_lims", problem)
    if chosen.get("enforce_p_lims") and _has_fixed_units_with_p_limits(tables):
        problem = "is not modelled: a fixed gen or sgen is not clipped to min_p_mw and max_p_mw"
        yield _fault(chosen, "enforce_p_lims", problem)
    if chosen.get("distributed_slack") and _shares_with_an_ext_grid(tables):
        problem = (
            "runpp then shares out all of an ext_grid's power, and will not reproduce the "
            "dispatch: here slack_weight shares the forecast errors alone"
        )
        yield _fault(chosen, "distributed_slack", problem)


def _fault(chosen: dict[str, Any], name: str, problem: str) -> Fault:
    return Fault(problem, "user_pf_options", column=name, value=chosen[name])


def _has_q_limits(tables: Tables) -> bool:
    return any(
        np.isfinite(table[column][table.in_service]).any()
        for table in (tables["gen"], tables["sgen"], tables["dcline"])
        for column in table.columns
        if column.startswith(("min_q", "max_q"))
    )


def _has_fixed_units_with_p_limits(tables: Tables) -> bool:
    return any(
        np.isfinite(table[column][table.in_service & ~table["controllable"]]).any()
        for table in (tables["gen"], tables["sgen"])
        for column in ("min_p_mw", "max_p_mw")
    )


def _shares_with_an_ext_grid(tables: Tables) -> bool:
    ext_grid, gen = tables["ext_grid"], tables["gen"]
    sharing = ext_grid.in_service.sum() + (gen.in_service & (gen["slack_weight"] > 0)).sum()
    return bool(ext_grid.in_service.any() and sharing > 1)
