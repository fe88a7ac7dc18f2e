"""Inside pandapower's run_timeseries and run_control, and warm starts."""

import copy
import gc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pandapower_cc as cc
from pandapower_cc.run import warm_starts as memory
from tests import nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

LOGGED = [("res_cc_summary", "cost"), ("res_line_cc", "std_loading_percent"), ("res_gen", "p_mw")]


def _series(loads, **keywords):
    net = nets.congested_ring()
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame({0: loads})))
    writer = OutputWriter(net, log_variables=list(LOGGED))
    run_timeseries(net, range(len(loads)), verbose=False, run=pp.runcc_opf, **keywords)
    return writer.output


def _alone(load, **keywords):
    net = nets.congested_ring()
    net.load["p_mw"] = load
    pp.runcc_opf(net, **keywords)
    return net


def test_steps_are_logged_and_equal_separate_calls():
    loads = [80.0, 60.0, 90.0]
    output = _series(loads, epsilon=0.01)
    for step, load in enumerate(loads):
        net = _alone(load, epsilon=0.01)
        assert output["res_cc_summary.cost"].loc[step, 0] == pytest.approx(net.res_cost, rel=1e-4)
        assert output["res_line_cc.std_loading_percent"].loc[step].to_numpy() == pytest.approx(
            net.res_line_cc.std_loading_percent.to_numpy(), rel=1e-3
        )


def test_failed_step_ends_the_series_or_is_marked():
    with pytest.raises(pp.LoadflowNotConverged):  # as for any run function
        _series([80.0, 900.0, 70.0])
    output = _series([80.0, 900.0, 70.0], continue_on_divergence=True)
    assert list(output["Parameters"].powerflow_failed) == [False, True, False]
    assert output["res_cc_summary.cost"].loc[2, 0] == pytest.approx(_alone(70.0).res_cost, rel=1e-4)


def test_misspelt_keyword_is_refused_in_a_loop():
    with pytest.raises(cc.InputError, match="epsilonn"):
        _series([80.0], epsilonn=0.1)


def test_table_with_changing_rows_needs_an_index():
    net = nets.ring()
    with pytest.raises(cc.InputError, match="index="):
        OutputWriter(net, log_variables=[("res_cc_risk", "probability")]).init_all(net)
    writer = OutputWriter(net, log_variables=[])
    writer.log_variable("res_cc_risk", "probability", index=[0])
    run_timeseries(net, range(1), verbose=False, run=pp.runcc_opf)
    assert writer.output["res_cc_risk.probability"].iloc[0, 0] == net.res_cc_risk.probability[0]


def test_tap_controller_settles():
    net = nets.ring()
    low = nets.add_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0}
    nets.add_trafo(net, 2, low, **taps, tap_step_percent=1.5, tap_changer_type="Ratio")
    pp.create_load(net, low, 20.0, 10.0, std_p_percent=5.0)
    DiscreteTapControl(net, 0, 1.02, 1.05)
    run_control(net, run=pp.runcc_opf, epsilon=0.02)
    assert net.trafo.tap_pos[0] < 0
    assert 1.02 <= net.res_bus.vm_pu[low] <= 1.05
    assert net.res_cc_summary.epsilon[0] == 0.02


def _set(table, column, value, row=0):
    def change(net):
        net[table].loc[row, column] = value

    return change


@pytest.mark.parametrize(
    "change",
    [
        _set("line", "length_km", 35.0),
        _set("line", "max_i_ka", 0.22, row=2),
        _set("line", "in_service", False),
        _set("line", "to_bus", 2),
        _set("gen", "min_p_mw", 50.0),
        _set("gen", "bus", 2),
        _set("poly_cost", "cp1_eur_per_mw", 45.0),
        _set("poly_cost", "cp2_eur_per_mw2", 0.5),
        _set("load", "std_p_percent", 9.0),
        _set("load", "const_z_p_percent", 100.0),
        _set("ext_grid", "vm_pu", 1.0),
        lambda net: pp.create_shunt(net, 2, -10.0, 3.0),
        lambda net: nets.add_gen(net, 2, 20.0),
        lambda net: net.update(sn_mva=50.0),
    ],
)
def test_warm_start_notices_a_change(change):
    net = nets.congested_ring()
    net.load["p_mw"] = 75.0
    pp.runcc_opf(net, warm_start=True)
    before = net.res_cost
    change(net)
    cold = copy.deepcopy(net)
    pp.runcc_opf(net, warm_start=True, tolerance=1e-6)
    pp.runcc_opf(cold, tolerance=1e-6)
    assert net.res_cost == pytest.approx(cold.res_cost, rel=1e-6)
    assert net.res_cost != pytest.approx(before, rel=1e-4) or net.sn_mva == 50


def test_warm_start_saves_solver_iterations():
    net, counts = nets.bundled("case118"), []
    for scaling in (1.0, 1.005):
        net.load["scaling"] = scaling
        pp.runcc_opf(net, std_percent=2, warm_start=True)
        counts.append(np.sum(net.res_cc_iterations.solver_iterations))
    assert counts[1] < counts[0] / 2


def test_warm_net_can_be_saved_and_is_forgotten_with_it():
    net = nets.ring()
    pp.runcc_opf(net, warm_start=True)
    assert pp.from_json_string(pp.to_json(net)).res_cost == pytest.approx(net.res_cost)
    key = id(net)
    assert key in memory._caches
    del net
    gc.collect()
    assert key not in memory._caches


TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 0}
TAP |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


def test_controller_that_does_not_act_is_named():
    net = nets.ring()
    nets.add_trafo(net, 2, nets.add_bus(net, 20.0), **TAP)
    ConstControl(net, "load", "p_mw", [0])
    DiscreteTapControl(net, 0, 1.02, 1.05)
    with pytest.warns(cc.InputWarning, match=r"controller 1 \(DiscreteTapControl\) does not act"):
        pp.runcc_opf(net)
    net.controller.loc[1, "in_service"] = False
    pp.runcc_opf(net)
