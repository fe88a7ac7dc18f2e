"""A solved net, read back: whether its results still describe it."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.net.results import ELEMENT_TABLES
from pandapower_cc.net.stored import forecasts_stand, run_summary, stored_risk

_REMEDY = "since runcc_opf: run it again"


def current_summary(net: pandapowerNet) -> pd.Series:
    """The summary of a run whose limits, forecasts and dispatch are still the net's."""
    summary = run_summary(net)
    refuse_changed_limits(net)
    if not forecasts_stand(net):
        raise InputError(f"loads or sgens have changed {_REMEDY}")
    if not np.isclose(net.get("res_cost", summary["cost"]), summary["cost"], rtol=1e-9):
        raise InputError(f"another OPF has replaced the dispatch {_REMEDY}")
    risk = stored_risk(net)
    states = risk[risk["et"].isin(["bus", "gen", "ext_grid"])]
    for (name, limit), rows in states.groupby(["et", "limit"]):
        now = net[f"res_{name}"][limit[4:]].reindex(rows["element"]).to_numpy(float)
        if not np.allclose(now, rows["value"].to_numpy(float), rtol=1e-4, atol=1e-4):
            raise InputError(f"net.res_{name} has changed {_REMEDY}")
    return summary


def refuse_changed_limits(net: pandapowerNet) -> None:
    for name in ELEMENT_TABLES:
        if set(net[name].index) != set(net.get(f"res_{name}_cc", pd.DataFrame()).index):
            raise InputError(f"net.{name} has changed {_REMEDY}")
    for (name, column), rows in stored_risk(net).groupby(["et", "limit"]):
        given = net[name].get(column, pd.Series(np.nan, net[name].index)).loc[rows["element"]]
        now = given.to_numpy(float, na_value=100.0 if name == "switch" else np.nan)
        if not np.allclose(now, rows["bound"], rtol=1e-9, atol=1e-12):
            raise InputError(f"net.{name}.{column} has changed {_REMEDY}")
