"""What a call of runcc_opf leaves in the net."""

import inspect
import logging
import warnings
from dataclasses import fields

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from pandapower_cc.model.settings import Settings
from tests import nets
from tests.replay import assert_replays, assert_same, runopp, snapshot


def test_import_attaches_the_function():
    assert pp.runcc_opf is cc.runcc_opf


def test_signature_and_settings_have_the_same_defaults():
    parameters = inspect.signature(cc.runcc_opf).parameters
    assert {f.name: f.default for f in fields(Settings)} == {
        name: each.default for name, each in parameters.items() if name not in ("net", "unknown")
    }


@pytest.mark.parametrize("name", ["case9", "case14", "case24_ieee_rts", "case39", "case118"])
def test_bundled_case_fills_every_table(name, caplog, capfd):
    net = nets.bundled(name)
    before = snapshot(net)
    with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.WARNING):
        warnings.simplefilter("always")
        assert pp.runcc_opf(net) is None
    assert "std_percent=5" in caplog.text
    assert capfd.readouterr() == ("", "")
    assert_same(before, snapshot(net))
    assert_replays(net)
    summary, risk = net.res_cc_summary.iloc[0], net.res_cc_risk
    # case24's smallest units have less reactive range than their two margins.
    assert summary.guarantee_met == (name != "case24_ieee_rts") == risk.met.all()
    assert [w.category for w in caught] == [cc.ShortfallWarning] * (not summary.guarantee_met)
    assert net.OPF_converged
    assert summary.converged
    assert net.res_cost == summary.cost == net.res_cc_iterations.cost.iloc[-1]
    assert summary.cost >= summary.deterministic_cost
    assert summary.iterations == len(net.res_cc_iterations)
    assert net.res_bus[["lam_p", "lam_q"]].notna().all(axis=None)
    assert risk.probability.is_monotonic_decreasing
    assert risk.probability[risk.met].max() <= 0.0511
    assert not risk.duplicated(["et", "element", "limit"]).any()
    for table in ("bus", "gen", "ext_grid", "line", "trafo"):
        assert net[f"res_{table}_cc"].index.equals(net[table].index)
        assert net[f"res_{table}_cc"].filter(like="std_").notna().all(axis=None)


def test_case118_reference_cost():
    net = nets.bundled("case118")
    net.load["std_p_percent"] = 5.0
    for table in (net.gen, net.ext_grid):
        table["slack_weight"] = table.max_p_mw
    pp.runcc_opf(net)
    assert net.res_cc_summary.deterministic_cost[0] == pytest.approx(129704.74, abs=0.01)
    assert net.res_cost == pytest.approx(129719.59, abs=0.02)


def test_margin_is_z_times_the_deviation():
    net = nets.ring()
    net.bus["epsilon"] = [np.nan, np.nan, 0.01]
    pp.runcc_opf(net, epsilon={"p": 0.1})
    risk = net.res_cc_risk.set_index(["et", "element", "limit"])
    z = risk.margin / risk["std"]
    assert z["bus", 2, "min_vm_pu"] == pytest.approx(2.326348)
    assert z["ext_grid", 0, "max_p_mw"] == pytest.approx(1.281552)
    assert z["gen", 0, "max_q_mvar"] == pytest.approx(1.644854)
    assert net.res_bus_cc.min_vm_pu[2] == pytest.approx(0.95 + risk.margin["bus", 2, "min_vm_pu"])
    assert net.res_bus_cc.min_vm_pu[1] == 0.95
    assert ("gen", 0, "max_p_mw") not in risk.index


@pytest.mark.parametrize(
    ("table", "row", "column", "bound"),
    [("bus", 2, "min_va_degree", -1.6), ("line", 2, "max_va_diff_degree", 1.6)],
)
def test_angle_limits_get_a_margin(table, row, column, bound):
    net = nets.ring()
    net[table].loc[row, column] = bound
    pp.runcc_opf(net)
    margin = 1.644854 * net.res_bus_cc.std_va_degree[2]
    assert net.res_bus.va_degree[2] == pytest.approx(-1.6 + margin, abs=5e-4)
    assert net.res_cc_risk.set_index("limit").probability[column] == pytest.approx(0.05, abs=3e-4)


def test_prices_are_the_cost_of_more_demand():
    net = nets.congested_ring()
    pp.runcc_opf(net, epsilon=0.5)
    cost, prices = net.res_cost, net.res_bus.loc[2].copy()
    for column, price in (("p_mw", prices.lam_p), ("q_mvar", prices.lam_q)):
        more = nets.congested_ring()
        more.load[column] += 1e-3
        pp.runcc_opf(more, epsilon=0.5)
        assert (more.res_cost - cost) / 1e-3 == pytest.approx(price, rel=2e-3)


def test_no_uncertainty_is_one_deterministic_solve():
    net = nets.congested_ring()
    net.load["std_p_percent"] = 0.0
    pp.runcc_opf(net)
    assert net.res_cc_summary.iterations[0] == 1
    assert (net.res_cc_risk.probability == 0).all()


def test_std_percent_fills_only_fixed_rows_without_a_value():
    net = nets.ring()
    pp.create_load(net, 0, 30.0, scaling=0.5)
    nets.add_gen(net, 0, 50.0, pp.create_sgen)
    pp.runcc_opf(net, std_percent=20)
    alone = nets.ring()
    pp.runcc_opf(alone)
    expected = np.hypot(alone.res_ext_grid_cc.std_p_mw[0], 0.2 * 15.0)
    assert net.res_ext_grid_cc.std_p_mw[0] == pytest.approx(expected, rel=1e-4)


def test_capacity_shares_by_range_and_leaves_out_fixed_units():
    net = nets.ring()
    nets.add_gen(net, 1, 30.0, min_p_mw=5.0, max_p_mw=5.0)
    nets.add_gen(net, 2, 30.0, controllable=False, vm_pu=1.01)
    pp.runcc_opf(net, participation="capacity")
    assert net.res_ext_grid_cc.participation.tolist() == pytest.approx([2 / 3])
    assert net.res_gen_cc.participation.tolist() == pytest.approx([1 / 3, 0, 0])


def test_crossed_bounds_are_a_shortfall_with_equal_risk_on_both_sides():
    net = nets.ring()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 50.0, 56.0
    with pytest.warns(cc.ShortfallWarning, match="ext_grid 0, m.._p_mw"):
        pp.runcc_opf(net)
    short = net.res_cc_risk[~net.res_cc_risk.met]
    assert sorted(short["limit"]) == ["max_p_mw", "min_p_mw"]
    assert net.res_ext_grid.p_mw[0] == pytest.approx(53.0, abs=1e-3)
    assert short.probability.tolist() == pytest.approx([0.231, 0.231], abs=2e-3)
    assert not net.res_cc_summary.guarantee_met[0]


def test_given_tolerance_is_the_papers_stop_rule():
    net = nets.bundled("case39")
    pp.runcc_opf(net, std_percent=5, tolerance=1e-4)
    changes = net.res_cc_iterations.filter(like="change_").max(axis=1)
    assert changes.iloc[-1] <= 1e-4 < changes.iloc[:-1].min()


def test_failure_leaves_the_inputs_and_no_result():
    net = nets.congested_ring()
    pp.runcc_opf(net)
    before = snapshot(net)
    with pytest.raises(pp.OPFNotConverged, match="max_iteration=1") as caught:
        pp.runcc_opf(net, max_iteration=1)
    assert caught.value.limits.et[0] == "line"
    assert_same(before, snapshot(net))
    assert not net.OPF_converged
    assert not [key for key in net if key.startswith("res_") and np.size(net[key])]


def test_tightened_net_gives_the_same_dispatch_in_runopp():
    net = nets.congested_ring()
    pp.runcc_opf(net)
    tightened = cc.tightened_net(net)
    assert tightened.line.max_loading_percent[2] < 95
    assert net.line.max_loading_percent[2] == 100
    runopp(tightened)
    assert tightened.res_cost == pytest.approx(net.res_cost, rel=1e-4)


def test_tightened_net_refuses_a_missing_or_stale_result():
    net = nets.ring()
    with pytest.raises(cc.InputError, match="call runcc_opf first"):
        cc.tightened_net(net)
    pp.runcc_opf(net)
    net.line.loc[0, "max_loading_percent"] = 80.0
    with pytest.raises(cc.InputError, match="max_loading_percent has changed"):
        cc.tightened_net(net)


def test_misspelt_keyword_is_an_error():
    with pytest.raises(cc.InputError, match="did you mean epsilon"):
        pp.runcc_opf(nets.ring(), epsilom=0.1)


def test_output_appears_when_asked_for(capfd):
    pp.runcc_opf(nets.ring(), progress=True, solver_log_level=5)
    printed = capfd.readouterr()
    assert "EXIT: Optimal Solution Found" in printed.out
    assert "runcc_opf" in printed.err
