"""One InputError names every fault, and the net stays as it was."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.replay import assert_same


def refused(net, **keywords):
    before = copy.deepcopy(net)
    with pytest.raises(cc.InputError) as caught:
        pp.runcc_opf(net, **keywords)
    assert_same(dict(before), dict(net))
    return caught.value


def test_all_faults_come_at_once_and_old_results_stay():
    net = nets.ring()
    pp.runcc_opf(net)
    pp.create_load(net, 1, np.nan, index=7)
    pp.create_sgen(net, 1, 1.0, std_p_mw=-2.0, std_p_MW=1.0)
    net.load.loc[0, "std_p_mw"] = 1.0
    net.gen.loc[0, "min_p_mw"] = 120.0
    net.line.loc[1, "epsilon"] = 0.95
    net.ext_grid["slack_weight"] = 0.0
    error = refused(net, epsilon=0, participation="best")
    assert {(f.table, f.index, f.column, str(f.value)) for f in error.faults} == {
        (None, None, "epsilon", "0"),
        (None, None, "participation", "best"),
        ("load", 7, "p_mw", "nan"),
        ("load", 0, "std_p_mw", "1.0"),
        ("sgen", 0, "std_p_mw", "-2.0"),
        ("sgen", 0, "std_p_MW", "1.0"),
        ("gen", 0, "min_p_mw", "120.0"),
        ("line", 1, "epsilon", "0.95"),
        ("bus", 0, None, "None"),
    }
    assert "gen 0, min_p_mw = 120.0: lies above max_p_mw = 100" in str(error)
    assert "no unit in this bus's island is able to balance" in str(error)


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("ext_grid", "in_service", False, "no reference bus"),
        ("ext_grid", "slack_weight", 0.0, "able to balance"),
        ("ext_grid", "slack_weight", -1.0, "must not be negative"),
        ("load", "bus", 99, "load 0, bus = 99: there is no such bus"),
        ("load", "p_mw", "80 MW", "p_mw = '80 MW': must be a finite number"),
        ("load", "q_mvar", np.inf, "q_mvar = inf"),
        ("load", "in_service", "maybe", "must be True or False"),
        ("load", "std_p_percen", 3.0, "did you mean std_p_percent"),
        ("load", "std_q_percent", 3.0, "unknown column"),
        ("load", "std_percent", 3.0, "unknown column"),
        ("load", "sigma_p", 3.0, "unknown column"),
        ("line", "Max_Loading_Percent", 50.0, "did you mean max_loading_percent"),
        ("line", "Epsilon", 0.1, "did you mean epsilon"),
        ("line", "x_ohm_per_km", np.nan, "line 2, x_ohm_per_km = nan"),
        ("line", "length_km", 0.0, "must be above 0"),
        ("line", "max_i_ka", 0.0, "max_loading_percent is set"),
        ("gen", "std_p_mw", 1.0, "read only in load, sgen"),
        ("gen", "min_vm_pu", 1.08, "contradicts bus 1, max_vm_pu = 1.05"),
        ("poly_cost", "et", "generator", "must be one of"),
    ],
)
def test_bad_cell(table, column, value, cause):
    net = nets.ring()
    net[table][column] = value
    assert cause in str(refused(net))


@pytest.mark.parametrize(
    "keywords",
    [
        {"epsilon": 0.6},
        {"epsilon": np.nan},
        {"epsilon": "0.05"},
        {"epsilon": {"voltage": 0.1}},
        {"std_percent": -1},
        {"opf_flow_lim": "P"},
        {"max_iteration": 2.5},
        {"tolerance": 0},
        {"on_shortfall": None},
        {"uncertainty": 5},
    ],
)
def test_bad_keyword(keywords):
    assert [fault.column for fault in refused(nets.ring(), **keywords).faults] == list(keywords)


def test_faults_of_structure():
    net = nets.ring()
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]] = 0.0
    assert "line 1: its impedance is zero" in str(refused(net))
    net.line.index = [0, 0, 1]
    assert "line 0: the index occurs more than once" in str(refused(net))
    assert "no reference bus" in str(refused(nets.empty()))
    with pytest.raises(cc.InputError, match="expected a pandapower net"):
        pp.runcc_opf("case9")


def test_cell_is_blamed_once():
    net = nets.ring()
    net.load["bus"] = np.nan
    assert [(fault.table, fault.column) for fault in refused(net).faults] == [("load", "bus")]


def test_set_points_that_contradict_each_other():
    net = nets.ring()
    nets.add_gen(net, 0, 1.0, controllable=False, vm_pu=1.04)
    assert "gen 1, vm_pu = 1.04: contradicts ext_grid 0, vm_pu = 1.02" in str(refused(net))


def test_dcline_that_may_carry_nothing():
    net = nets.ring()
    pp.create_dcline(net, 1, 2, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=-5.0)
    assert "max_p_mw = -5" in str(refused(net))


def test_loading_limit_on_a_dcline_is_harmless_only_at_100_percent():
    net = nets.ring()
    pp.create_dcline(net, 1, 2, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=5.0, max_loading_percent=100.0)
    pp.runcc_opf(net)
    assert net.OPF_converged
    net.dcline["max_loading_percent"] = 80.0
    assert "max_loading_percent = 80.0: a dcline is limited by max_p_mw" in str(refused(net))


def test_junk_in_rows_that_are_out_of_service_does_no_harm():
    net = nets.ring()
    pp.create_load(net, 1, np.nan, in_service=False, std_p_mw=-1.0)
    nets.add_line(net, 0, 1, km=np.nan, in_service=False)
    pp.runcc_opf(net)
    assert net.res_bus.notna().all(axis=None)


@pytest.mark.parametrize(
    ("correlation", "cause"),
    [(-1e-5, "may be negative for at most 10,000 errors, not 10,004"), (-1e-3, "too negative")],
)
def test_negative_correlation_of_many_errors(correlation, cause):
    net = nets.bundled("case9")
    pp.create_loads(net, [4] * 10_001, 0.001, controllable=False)
    with pytest.raises(cc.InputError, match=cause):
        pp.runcc_opf(net, std_percent=1, correlation=correlation)
