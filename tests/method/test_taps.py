"""Taps and shunts as decisions, against runs at every position and against runpp."""

import copy
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pandapower_cc as cc
from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.net.case import read_case
from pandapower_cc.net.taps import read_taps
from pandapower_cc.solvers.tap_program import TapProgram
from tests import nets
from tests.replay import assert_same, assert_same_results, runpp, snapshot
from tests.solvers.test_derivatives import assert_exact_derivatives

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_pos": 0}
RATIO = TAP | {"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "tap_controllable": True}
NO_Q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def substation(count=1, **tap):
    """A farm at the end of a 20 kV line is curtailed unless the substation lowers its voltage."""
    net = nets.empty()
    for kv in (110.0, 20.0, 20.0):
        nets.add_bus(net, kv)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02), "ext_grid", 10.0)
    for _ in range(count):
        nets.add_trafo(net, 0, 1, **RATIO | tap)
    pp.create_line_from_parameters(net, 1, 2, 12.0, 0.3, 0.4, 10.0, 0.6)
    pp.create_load(net, 1, 10.0, 3.0, std_p_percent=10.0)
    nets.add_gen(net, 2, 0.0, pp.create_sgen, max_p_mw=9.0, std_p_mw=0.4, **NO_Q)
    return net


def tap_table():
    net = substation(tap_dependency_table=True, id_characteristic_table=0)
    steps = np.arange(-3, 4)
    columns = {"voltage_ratio": 1 + 0.012 * steps + 0.001 * steps**2, "angle_deg": 0.0}
    columns |= {"vk_percent": 12.0 + 0.3 * steps, "vkr_percent": 0.3}
    table = pd.DataFrame({"id_characteristic": 0, "step": steps} | columns)
    net["trafo_characteristic_table"] = table
    return net


def phase_shifter():
    net = nets.congested_ring()
    net.line.loc[1, "from_bus"] = bus = nets.add_bus(net)
    shifter = TAP | {"tap_step_degree": 1.0, "tap_changer_type": "Ideal", "tap_controllable": True}
    nets.add_trafo(net, 1, bus, sn_mva=200.0, vn_lv_kv=110.0, **shifter)
    return net


def three_windings():
    net = substation(0)
    pp.create_transformer3w(net, 0, 1, nets.add_bus(net, 10.0), "63/25/38 MVA 110/20/10 kV")
    net.trafo3w = net.trafo3w.assign(**RATIO)
    return net


def two_shunts():
    net = substation(tap_controllable=False)
    pp.create_shunt(net, 2, 0.5, step=0, max_step=4, controllable=True, p_mw=0.01)
    pp.create_shunt(net, 2, -1.2, step=1, max_step=1, controllable=True)
    return net


def _free(net):
    for et in ("trafo", "trafo3w"):
        for index in net[et].index[net[et].get("tap_controllable", False) == np.ones(len(net[et]))]:
            yield et, index, "tap_pos", range(-3, 4)
    for index in net.shunt.index:
        yield "shunt", index, "step", range(int(net.shunt.max_step[index]) + 1)


def _best_cost(net):
    """Of the runs with fixed steps that meet the guarantee. Parallel taps differ by at most one."""
    free, costs = list(_free(net)), []
    fixed = copy.deepcopy(net)
    fixed.trafo["tap_controllable"] = fixed.trafo3w["tap_controllable"] = False
    fixed.shunt["controllable"] = False
    for steps in product(*(each[3] for each in free)):
        if len(net.trafo) == 2 and steps[1] - steps[0] not in (0, 1):
            continue
        for (et, index, column, _), step in zip(free, steps, strict=True):
            fixed[et].loc[index, column] = step
        try:
            with warnings.catch_warnings(action="ignore"):
                pp.runcc_opf(fixed, on_shortfall="raise")
        except cc.CCOPFNotConverged:
            continue
        costs.append(fixed.res_cost)
    assert max(costs) > min(costs) + 0.01 * abs(min(costs))
    return min(costs)


NETS = {
    "ratio": substation,
    "parallel": lambda: substation(2),
    "low side, with an angle": lambda: substation(tap_side="lv", tap_step_degree=30.0),
    "table": tap_table,
    "phase shifter": phase_shifter,
    "three windings": three_windings,
    "shunts": two_shunts,
}


@pytest.mark.parametrize("name", NETS)
def test_cost_is_that_of_the_best_position_and_runpp_agrees(name):
    net = NETS[name]()
    before, best = snapshot(net), _best_cost(net)
    pp.runcc_opf(net)
    assert_same(before, snapshot(net))
    assert net.res_cc_summary.guarantee_met[0]
    assert net.res_cost == pytest.approx(best, rel=0.005)
    replayed = cc.dispatched_net(net)
    for et, index, column, steps in _free(net):
        assert replayed[et][column][index] == net[f"res_{et}_cc"][column][index] in steps
    runpp(replayed, tolerance_mva=1e-9)
    assert_same_results(net, replayed)


@pytest.mark.parametrize("flow", ["I", "S"])
def test_derivatives(flow):
    net = substation(2, tap_step_degree=20.0)
    pp.create_shunt(net, 2, 0.5, p_mw=0.1, step=1, max_step=4, controllable=True)
    case = read_case(net, {"opf_flow_lim": flow})
    opf = replace(case.problem.opf, taps=read_taps(case.network))
    start, limited = next(starts(opf)), np.unique(opf.limits.quantity)
    program = TapProgram(opf, limited[limited >= opf.layout.n_variable], start)
    assert_exact_derivatives(program, program.iterate(start).x + np.r_[np.zeros(10), 1.2, -0.7, 1])


def test_saved_net_validates_at_the_chosen_taps():
    net = substation()
    net.sgen["max_p_mw"] = 14.0
    pp.runcc_opf(net, curtailment="cap", epsilon=0.1)
    loaded = pp.from_json_string(pp.to_json(net))
    step = loaded.res_trafo_cc.tap_pos[0]
    assert step > 0 == loaded.trafo.tap_pos[0]
    result = cc.validate(loaded, 4000)
    assert result.limits.rate.max() == pytest.approx(net.res_cc_risk.probability.max(), abs=0.012)
    assert f"<td>0</td><td>{step:g}</td>" in cc.report(loaded, validation=result)
    assert cc.tightened_net(loaded).trafo.tap_pos[0] == step
    loaded.trafo["tap_pos"] = step
    assert "The guarantee is met" in cc.report(loaded)
    loaded.trafo["tap_step_percent"] = 2.0
    with pytest.raises(cc.InputError, match="stale"):
        cc.report(loaded)


def test_taps_find_a_dispatch_where_the_given_ones_have_none():
    net = substation(tap_pos=-3)
    pp.runcc_opf(net)
    assert net.res_trafo_cc.tap_pos[0] > 0


def test_many_taps_are_no_worse_than_the_given_ones():
    net = nets.bundled("case118")
    pp.runcc_opf(net, std_percent=2)
    given, tapped = net.res_cost, net.trafo.tap_step_percent.notna()
    net.trafo["tap_pos"] *= 2 * net.trafo.tap_step_percent
    net.trafo.loc[tapped, ["tap_step_percent", "tap_min", "tap_max"]] = 0.5, -20, 20
    net.trafo["tap_controllable"] = tapped
    pp.runcc_opf(net, std_percent=2)
    assert net.res_cc_summary.guarantee_met[0]
    assert net.res_cost < given - 1
    assert (net.res_trafo_cc.tap_pos[tapped] % 1 == 0).all()


@pytest.mark.parametrize(
    ("columns", "keywords", "told"),
    [
        ({"tap_max": np.nan}, {}, "trafo 0, tap_controllable.*needs tap_min and tap_max"),
        ({"tap_step_percent": 0.0}, {}, "trafo 0, tap_controllable.*changes nothing"),
        ({}, {"backend": "pandamodels"}, "backend.*tap_controllable"),
    ],
)
def test_refusals(columns, keywords, told):
    with pytest.raises(cc.InputError, match=told):
        pp.runcc_opf(substation(**columns), **keywords)
