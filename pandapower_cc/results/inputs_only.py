"""A net without what many runs of it need not carry."""

import copy

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.net.controllers import acting
from pandapower_cc.results.writing import clear_results

_NOT_INPUT = ("controller", "output_writer", "profiles", "loadcases", "_ppc")


def inputs_only(net: pandapowerNet, with_controllers: bool) -> pandapowerNet:
    """A shallow copy with no results."""
    lean = copy.copy(net)
    for key in _NOT_INPUT:
        if key in lean:
            lean[key] = lean[key].iloc[:0] if isinstance(lean[key], pd.DataFrame) else None
    if "controller" in net and with_controllers:
        lean["controller"] = net.controller.loc[acting(net).index]
    clear_results(lean)
    return lean
