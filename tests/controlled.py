"""Nets with pandapower's controllers, and their dispatch in `runpp(run_control=True)`."""

import numpy as np
import pandapower as pp
from pandapower import control
from pandapower.control.controller.DERController import DERController, QModelQVCurve

import pandapower_cc as cc
from tests import nets, replay

Q_OF_V = {"vm_points_pu": (0.93, 0.97, 1.02, 1.06), "q_points_pu": (0.33, 0.0, 0.0, -0.33)}


def feeder(vm_pu=1.04, parallel=1, tap_range=9):
    """A 110/20 kV substation, and 12 km away a farm that the voltage limit of 1.05 curtails."""
    net = nets.empty()
    nets.add_bus(net)
    for _ in range(3):
        nets.add_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu), "ext_grid", 50.0)
    for _ in range(parallel):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    net.trafo[["tap_min", "tap_max"]] = -tap_range, tap_range
    for bus in (1, 2):
        pp.create_line_from_parameters(
            net, bus, bus + 1, 6.0, 0.2, 0.25, 10.0, 0.6, max_loading_percent=100.0
        )
    pp.create_load(net, 1, 6.0, 2.0, std_p_percent=15.0)
    pp.create_load(net, 2, 1.0, 0.3, std_p_percent=15.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 12.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 3, 12.0, sn_mva=14.0, controllable=True, std_p_mw=1.0, **limits)
    return net


def continuous(net, trafo=0, vm_pu=1.0, **keywords):
    control.ContinuousTapControl(net, trafo, vm_pu, **keywords)
    return net


def discrete(net, trafo=0, band=(0.99, 1.01), **keywords):
    control.DiscreteTapControl(net, trafo, *band, **keywords)
    return net


def inverter(net, sgen=0, q_model=None, **keywords):
    DERController(net, sgen, q_model=q_model or QModelQVCurve(Q_OF_V), **keywords)
    return net


def assert_at_rest(net):
    """pandapower's controllers leave the dispatch as it is."""
    replayed = cc.dispatched_net(net)
    replay.runpp(replayed, run_control=True, tolerance_mva=1e-9)
    replay.assert_same_results(net, replayed)


def with_errors(net, errors, starts=None):
    """For each row of `errors`, the net after `runpp(run_control=True)`.

    `starts` has a row of tap positions for each; by default they start from the dispatch.
    """
    work = cc.dispatched_net(net)
    columns = {"load": ["p_mw", "q_mvar"], "sgen": ["p_mw", "q_mvar"], "shunt": ["step"]}
    columns |= {"trafo": ["tap_pos"], "trafo3w": ["tap_pos"]}
    forecast = {name: work[name][each].copy() for name, each in columns.items()}
    for number, row in enumerate(errors.to_dict("records")):
        for name, values in forecast.items():
            work[name][values.columns] = values
        if starts is not None:
            work.trafo["tap_pos"] = starts[number]
        for label, error in row.items():
            name, index = label.split(".")
            _add_error(work[name], net, name, int(index), error)
        # Each step of a tap sets damped inverters going again, which can take over 30 rounds.
        replay.runpp(work, run_control=True, max_iter=200)
        yield work


def _add_error(table, solved, name, index, error):
    if name == "load":
        table.loc[index, ["p_mw", "q_mvar"]] *= 1 + error / solved.res_load.p_mw[index]
    elif solved.res_cc_summary.curtailment[0] == "cap":
        top = np.fmin(np.inf, solved.res_sgen_cc.cap_p_mw[index])
        table.loc[index, "p_mw"] = np.clip(table.max_p_mw[index] + error, 0.0, top)
    else:
        table.loc[index, "p_mw"] += error / table.scaling[index]


def values(work, limits):
    """The quantity behind each row of a table of limits."""
    rows = zip(limits.et, limits.element, limits["limit"].str[4:], strict=True)
    return np.array([work[f"res_{et}"].at[index, stem] for et, index, stem in rows])
