"""A solved net's tightened limits as ordinary input."""

import copy

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.net.capability import has_capability
from pandapower_cc.results.dispatched import set_inverters, set_positions
from pandapower_cc.results.solved import refuse_changed_inputs
from pandapower_cc.results.writing import ELEMENT_TABLES, clear_results


def tightened_net(net: pandapowerNet) -> pandapowerNet:
    """A copy of a solved net whose limit columns hold the tightened bounds.

    An ordinary OPF of the copy, such as `runopp`, finds the chance-constrained dispatch.
    The copy has the taps and steps that the run chose, and no results.

    Raises
    ------
    InputError
        If `runcc_opf` has not solved the net, or the net has changed since. Also if a unit has
        `max_s_mva` or a capability curve, or the run had `nminus1_cases`: no limit column of
        `runopp` can hold those.
    """
    refuse_changed_inputs(net)
    if has_capability(net):
        raise InputError(
            "no limit column of runopp can hold max_s_mva or a capability curve; "
            "dispatched_net gives the dispatch"
        )
    if "res_cc_nminus1" in net:
        raise InputError(
            "no limit column of runopp can hold nminus1_cases; dispatched_net gives the dispatch"
        )
    tightened = copy.deepcopy(net)
    for name in ELEMENT_TABLES:
        result = net.get(f"res_{name}_cc", pd.DataFrame())
        for column in result.filter(regex="^m(in|ax)_") if len(result) else ():
            tightened[name][column] = result[column].astype(float)
    set_positions(tightened, net)
    set_inverters(tightened, net)
    clear_results(tightened)
    return tightened
