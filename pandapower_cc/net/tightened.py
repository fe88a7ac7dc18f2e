"""A solved net's tightened limits as ordinary input."""

import copy

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.net.results import ELEMENT_TABLES, clear_results
from pandapower_cc.net.stored import run_summary


def tightened_net(net: pandapowerNet) -> pandapowerNet:
    """A copy of a solved net whose limit columns hold the tightened bounds.

    An ordinary OPF of the copy, such as `runopp`, finds the chance-constrained dispatch.
    The copy has no results.

    Raises
    ------
    InputError
        If `runcc_opf` has not solved the net, or its limits or indices have changed since.
    """
    run_summary(net)
    _refuse_changed_limits(net)
    tightened = copy.deepcopy(net)
    for name in ELEMENT_TABLES:
        result = net.get(f"res_{name}_cc", pd.DataFrame())
        for column in result.filter(regex="^m(in|ax)_") if len(result) else ():
            tightened[name][column] = result[column].astype(float)
    clear_results(tightened)
    return tightened


def _refuse_changed_limits(net: pandapowerNet) -> None:
    for name in ELEMENT_TABLES:
        if set(net[name].index) != set(net.get(f"res_{name}_cc", pd.DataFrame()).index):
            raise InputError(f"net.{name} has changed since runcc_opf: run it again")
    for (name, column), rows in net.res_cc_risk.groupby(["et", "limit"]):
        given = net[name].get(column, pd.Series(np.nan, net[name].index)).loc[rows["element"]]
        now = given.to_numpy(float, na_value=100.0 if name == "switch" else np.nan)
        if not np.allclose(now, rows["bound"], rtol=1e-9, atol=1e-12):
            raise InputError(f"net.{name}.{column} has changed since runcc_opf: run it again")
