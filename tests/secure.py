"""Nets with limits after an outage, and their outages in pandapower's own power flow."""

import networkx as nx
import numpy as np
import pandapower as pp

from tests import replay


def after_outage(net, loading=150.0, band=0.06, free_units=True):
    """`loading` is in percent of the ordinary limit, and `band` comes on top of the ordinary one."""
    for et in ("line", "trafo", "impedance"):
        if "max_loading_percent" in net[et]:
            net[et]["max_loading_nminus1_percent"] = net[et].max_loading_percent * loading / 100
    net.bus["min_vm_nminus1_pu"] = net.bus.min_vm_pu - band
    net.bus["max_vm_nminus1_pu"] = net.bus.max_vm_pu + band
    for et in ("gen", "ext_grid", "sgen") if free_units else ():
        for column in ("p_nminus1_mw", "q_nminus1_mvar"):
            net[et][[f"min_{column}", f"max_{column}"]] = -np.inf, np.inf
    return net


def connected(net):
    """The branch outages that leave the grid in one piece."""
    graph = pp.topology.create_nxgraph(net)
    bridges = set(map(frozenset, nx.bridges(graph)))
    cases = {}
    for start, end, (et, index) in graph.edges(keys=True):
        if frozenset((start, end)) not in bridges:
            cases.setdefault(et, {"index": []})["index"].append(int(index))
    return cases


def without(net, et, element):
    """A `Replay` of the dispatch after one outage, with its redispatch."""
    replayed = replay.Replay(net)
    replayed.net[et].at[element, "in_service"] = False
    actions = net.res_cc_redispatch.query("outage_et == @et and outage_element == @element")
    for action in actions.itertuples():
        if action.et in replayed.forecast:
            replayed.forecast[action.et].at[action.element, "p_mw"] += action.p_mw
        elif action.et != "ext_grid":
            replayed.net[action.et].at[action.element, "p_mw"] += action.p_mw
    return replayed


def assert_outages_replay(net, **options):
    """Each value in `res_cc_risk_nminus1` is that of `runpp`."""
    assert len(net.res_cc_risk_nminus1)
    for (et, element), rows in net.res_cc_risk_nminus1.groupby(["outage_et", "outage_element"]):
        replayed = without(net, et, element)
        replayed.run({}, **options)
        np.testing.assert_allclose(
            replayed.values(rows), rows.value, 1e-4, 1e-3, err_msg=f"{et} {element}"
        )
