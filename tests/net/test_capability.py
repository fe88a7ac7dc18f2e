"""`max_s_mva` and capability curves, against hand values and `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import norm

import pandapower_cc as cc
from pandapower_cc.margins.response import Response
from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.net.case import read_case
from pandapower_cc.sensitivity import variances
from pandapower_cc.sensitivity.derivatives import MomentGradients
from tests.replay import Replay, assert_replays, assert_same, runpp, snapshot

Z = norm.isf(0.05)
POLYGON = 1 - np.cos(np.pi / 64)


def feeder(std_p_percent=5.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_line(net, 0, 1, 30, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, 1, 60, 20, std_p_percent=std_p_percent)
    return net


def with_sgen(q=(6.0, 6.0), **columns):
    net = feeder()
    limits = {"min_p_mw": 0, "max_p_mw": 50, "min_q_mvar": q[0], "max_q_mvar": q[1]}
    pp.create_sgen(net, 1, 10, controllable=True, **limits, **columns)
    return net


def with_gen(**columns):
    """It is cheap, holds its voltage and balances half of the errors."""
    net = feeder()
    limits = {"min_p_mw": 0, "max_p_mw": 50, "min_vm_pu": 0.99, "max_vm_pu": 0.991}
    pp.create_gen(net, 1, 25, **{"controllable": True, "slack_weight": 1.0} | limits | columns)
    return net


def give_curve(net, name, p, q_max, style="straightLineYValues"):
    tools = pytest.importorskip("pandapower.control.util.auxiliary")
    if not hasattr(tools, "create_q_capability_characteristics_object"):
        pytest.skip("this pandapower has no capability curves")
    q_max = np.array(q_max, float)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": p, "q_min_mvar": -q_max, "q_max_mvar": q_max}
    )
    net[name].loc[0, ["id_q_capability_characteristic", "curve_style"]] = 0, style
    tools.create_q_capability_characteristics_object(net)
    return net


def row_of(table, limit):
    rows = table[table["limit"] == limit]
    assert len(rows) == 1
    return rows.iloc[0]


def gen_at(net, stds):
    """The gen's P + jQ in runpp, with the load so many standard deviations above its forecast."""
    result = Replay(net).run({("load", 0): stds * 0.05 * (60 + 20j)}).res_gen
    return result.p_mw[0] + 1j * result.q_mvar[0]


@pytest.mark.parametrize(("q", "p"), [(6.0, 8.0), (0.0, 10.0), (-8.0, 6.0)])
def test_a_certain_sgen_runs_on_its_circle(q, p):
    net = with_sgen((q, q), max_s_mva=10.0)
    pp.runcc_opf(net)
    assert p - 100 * POLYGON / p - 1e-3 < net.res_sgen.p_mw[0] < p + 1e-6
    assert_replays(net)


def test_a_charging_storage_stays_in_its_circle():
    net = feeder()
    limits = {"min_p_mw": -20, "max_p_mw": 20, "min_q_mvar": 3, "max_q_mvar": 3}
    pp.create_storage(net, 1, 0, 50, controllable=True, max_s_mva=5.0, **limits)
    pp.create_poly_cost(net, 0, "storage", -100)
    pp.runcc_opf(net)
    assert 3.99 < net.res_storage.p_mw[0] <= 4


@pytest.mark.parametrize("keywords", [{}, {"nonlinear_samples": 0}, {"enforce_q_lims": True}])
def test_an_sgens_own_error_counts(keywords):
    net = with_sgen(max_s_mva=10.0, std_p_mw=1.0)
    pp.runcc_opf(net, **keywords)
    assert net.res_sgen.p_mw[0] == pytest.approx(8 - Z, abs=0.04)
    row = row_of(net.res_cc_risk, "max_s_mva")
    assert row.bound == pytest.approx(10)
    assert row.value == pytest.approx(np.hypot(net.res_sgen.p_mw[0], 6), rel=POLYGON * 1.01)
    assert row.value + row.margin == pytest.approx(10, abs=1e-3)
    assert net.res_sgen_cc.max_s_mva[0] == pytest.approx(row.value, abs=1e-3)
    assert row.probability == pytest.approx(0.05, abs=0.002)
    assert row_of(cc.validate(net).limits, "max_s_mva").rate == pytest.approx(0.05, abs=0.007)


def test_held_out_errors_move_the_sgen():
    net = with_sgen(max_s_mva=10.0, std_p_mw=1.0)
    pp.runcc_opf(net)
    label = net.res_cc_uncertainty.label.iloc[-1]
    checked = cc.validate(net, pd.DataFrame({label: [-1.0, 0.0, 1.5, 1.8]}))
    assert row_of(checked.limits, "max_s_mva").rate == 0.25


def test_the_sides_of_a_circle_share_epsilon():
    """Q errs at right angles to the power, so it leaves the circle on both sides."""
    net = with_sgen((0.0, 0.0), max_s_mva=10.0, std_q_mvar=2.0)
    pp.runcc_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(np.sqrt(100 - (2 * 1.96) ** 2), abs=0.03)
    assert row_of(net.res_cc_risk, "max_s_mva").probability == pytest.approx(0.05, abs=0.002)


def test_errors_in_both_directions_leave_the_circle_with_epsilon():
    net = with_sgen((0.0, 0.0), max_s_mva=10.0, std_p_mw=1.0, std_q_mvar=3.0)
    pp.runcc_opf(net)
    p, q = np.random.default_rng(1).standard_normal((2, 400_000))
    outside = np.hypot(net.res_sgen.p_mw[0] + p, 3 * q) > 10
    assert 0.046 < outside.mean() < 0.051


def test_a_balancing_gen_reaches_its_circle_at_the_quantile_in_runpp():
    net = with_gen(max_s_mva=40.0)
    pp.runcc_opf(net)
    assert_replays(net)
    assert abs(gen_at(net, Z)) == pytest.approx(40, abs=0.08)
    assert cc.dispatched_net(net).gen.p_mw[0] == net.res_gen.p_mw[0]


def test_selected_inversion_gives_the_same_margins(monkeypatch):
    plain, selected = with_gen(max_s_mva=40.0), with_gen(max_s_mva=40.0)
    pp.runcc_opf(plain)
    monkeypatch.setattr(variances, "_MOST_PLAIN_SOLVES", 0)
    pp.runcc_opf(selected)
    assert selected.res_cost == pytest.approx(plain.res_cost, rel=1e-7)


def test_gens_on_one_bus_split_q_as_runpp_does():
    net = with_gen(max_s_mva=32.0, min_q_mvar=-40, max_q_mvar=40)
    pp.create_gen(net, 1, 5, min_p_mw=5, max_p_mw=5, min_q_mvar=-20, max_q_mvar=20)
    net.gen["controllable"] = True
    pp.runcc_opf(net)
    assert_replays(net)
    assert abs(gen_at(net, Z)) == pytest.approx(32, abs=0.07)


def test_a_saturating_gen_keeps_its_circle():
    net = with_gen(max_s_mva=40.0, min_q_mvar=-40, max_q_mvar=40)
    pp.runcc_opf(net, enforce_q_lims=True)
    assert abs(gen_at(net, Z)) == pytest.approx(40, abs=0.1)


def test_a_cap_lies_on_the_circle():
    net = with_sgen(max_s_mva=10.0, std_p_mw=1.0)
    net.sgen["max_p_mw"] = 7.5
    pp.runcc_opf(net, curtailment="cap")
    assert net.res_sgen_cc.cap_p_mw[0] == pytest.approx(8, abs=0.05)
    assert row_of(cc.validate(net).limits, "max_s_mva").rate <= 0.05


def test_joint_counts_the_circle():
    net = with_sgen(max_s_mva=10.0, std_p_mw=1.0)
    pp.runcc_opf(net, joint=True)
    assert 0.035 < norm.sf(8 - net.res_sgen.p_mw[0]) < 0.052


def test_a_gen_reaches_its_curve_at_the_quantile_in_runpp():
    p, q_max = [0.0, 20.0, 50.0], [40.0, 35.0, 5.0]
    net = give_curve(with_gen(min_q_mvar=0.0, max_q_mvar=0.0), "gen", p, q_max)
    before = snapshot(net)
    pp.runcc_opf(net)
    assert_same(before, snapshot(net))
    power = gen_at(net, Z)
    assert power.imag == pytest.approx(np.interp(power.real, p, q_max), abs=0.03)
    row = row_of(net.res_cc_risk, "max_q_curve_mvar")
    assert row.value == pytest.approx(net.res_gen.q_mvar[0])
    assert row.bound == pytest.approx(np.interp(net.res_gen.p_mw[0], p, q_max))
    checked = row_of(cc.validate(net).limits, "max_q_curve_mvar")
    assert checked.bound == pytest.approx(row.bound)
    assert checked.rate == pytest.approx(0.05, abs=0.007)


def test_a_curve_replaces_the_q_limits_of_an_sgen():
    net = give_curve(with_sgen(std_p_mw=1.0), "sgen", [0.0, 50.0], [30.0, 5.0])
    pp.create_poly_cost(net, 0, "sgen", 0, cq1_eur_per_mvar=-20)
    pp.runcc_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(50)
    assert net.res_sgen.q_mvar[0] == pytest.approx(5 - 0.5 * Z, abs=0.01)


@pytest.mark.parametrize(("q_max", "enforce"), [(30.0, False), (30.0, True), (10.0, True)])
def test_a_fixed_gen_has_the_curves_value_as_in_runpp(q_max, enforce):
    net = feeder()
    pp.create_gen(net, 1, 25, controllable=False, vm_pu=0.98)
    give_curve(net, "gen", [0.0, 25.0, 50.0], [60.0, q_max, q_max])
    pp.runcc_opf(net, enforce_q_lims=enforce)
    q = net.res_gen.q_mvar[0]
    runpp(net, enforce_q_lims=True)
    assert q == pytest.approx(net.res_gen.q_mvar[0], abs=1e-4)
    assert (q == pytest.approx(q_max)) == (q_max == 10)


def test_a_curve_that_is_not_convex_is_kept_and_named():
    p, q_max = [0.0, 20.0, 50.0], [40.0, 15.0, 10.0]
    net = give_curve(with_sgen(), "sgen", p, q_max)
    net.sgen["max_p_mw"] = 20.0
    pp.create_poly_cost(net, 0, "sgen", 0, cq1_eur_per_mvar=-20)
    with pytest.warns(cc.InputWarning, match="sgen 0.*not convex"):
        pp.runcc_opf(net)
    assert net.res_sgen.q_mvar[0] == pytest.approx(15, abs=1e-4)


def test_doubts_about_a_curve():
    net = give_curve(with_gen(max_p_mw=60), "gen", [0.0, 50.0], [40.0, 20.0], "constantYValue")
    net.q_capability_curve_table.loc[0, "q_max_mvar"] = 41.0
    with pytest.warns(cc.InputWarning, match="(?s)differs.*curve_style.*may leave the curve"):
        pp.runcc_opf(net)


def test_changes_are_noticed_but_saving_is_none():
    net = give_curve(with_gen(max_s_mva=45.0), "gen", [0.0, 50.0], [40.0, 20.0])
    pp.runcc_opf(net)
    stored = pp.from_json_string(pp.to_json(net))
    cc.dispatched_net(stored)
    with pytest.raises(cc.InputError, match="no limit column"):
        cc.tightened_net(net)
    with pytest.raises(cc.InputError, match="stale: the capability curve of a gen"):
        cc.dispatched_net(give_curve(stored, "gen", [0.0, 50.0], [40.0, 21.0]))
    net.gen["max_s_mva"] = 46.0
    with pytest.raises(cc.InputError, match=r"stale: net\.gen\.max_s_mva"):
        cc.dispatched_net(net)


def test_the_report_words_both_limits(tmp_path):
    net = give_curve(with_gen(max_s_mva=40.0), "gen", [0.0, 50.0], [50.0, 20.0])
    pp.runcc_opf(net)
    cc.report(net, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "apparent power, MVA" in text
    assert "capability curve, Mvar" in text


def test_a_circle_that_cannot_be_kept_is_named():
    with pytest.raises(cc.CCOPFNotConverged, match="max_s_mva"):
        pp.runcc_opf(with_sgen(max_s_mva=5.0))
    net = with_sgen(max_s_mva=6.5, std_p_mw=2.0)
    net.sgen["min_p_mw"] = -50.0
    with pytest.warns(cc.ShortfallWarning, match="max_s_mva"):
        pp.runcc_opf(net)
    true = 2 * norm.sf(2.5 / 2)
    assert row_of(net.res_cc_risk, "max_s_mva").probability == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"method": "direct"}, "method.*max_s_mva"),
        ({"participation": "optimal"}, "participation.*max_s_mva"),
        ({"rescale_threshold": 1.0}, "rescale_threshold.*max_s_mva"),
        ({"backend": "pandamodels"}, "PowerModels cannot express max_s_mva"),
        ({"enforce_q_lims": True}, "gen 0.*enforce_q_lims"),
    ],
)
def test_refused_keywords(keywords, name):
    net = give_curve(with_gen(), "gen", [0.0, 50.0], [40.0, 20.0])
    with pytest.raises(cc.InputError, match=name):
        pp.runcc_opf(net, **keywords)


@pytest.mark.parametrize(
    ("p", "q_max", "name"),
    [([50.0, 0.0], [9, 9], "ascend"), ([0.0, 50.0], [9, np.nan], "finite"), ([0.0], [-1], "above")],
)
def test_faulty_curves(p, q_max, name):
    with pytest.raises(cc.InputError, match=f"gen 0.*{name}"):
        pp.runcc_opf(give_curve(with_gen(), "gen", p, q_max))


def test_tightened_net_and_convergence_bound_refuse_a_circle_that_no_error_moves():
    net = with_sgen(max_s_mva=10.0)
    pp.runcc_opf(net)
    for refuses in (cc.tightened_net, cc.convergence_bound):
        with pytest.raises(cc.InputError, match="max_s_mva"):
            refuses(net)


def test_a_fixed_sgen_beyond_its_circle_is_named():
    net = feeder()
    pp.create_sgens(net, [1, 1], 8.0, q_mvar=[5.0, 7.0], max_s_mva=10.0, controllable=False)
    with pytest.warns(cc.InputWarning, match="sgen 1.*max_s_mva.*exceeded") as caught:
        pp.runcc_opf(net)
    assert "sgen 0" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_net_from_excel_keeps_both_limits(tmp_path):
    net = give_curve(with_gen(max_s_mva=40.0), "gen", [0.0, 50.0], [50.0, 20.0])
    pp.runcc_opf(net)
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    stored = pp.from_excel(str(tmp_path / "net.xlsx"))
    cc.dispatched_net(stored)
    pd.testing.assert_frame_equal(cc.validate(stored, 500).limits, cc.validate(net, 500).limits)


def test_auto_solves_a_circle_in_the_process(julia):
    net = with_sgen(max_s_mva=10.0)
    pp.runcc_opf(net)
    assert net.res_cc_summary.backend[0] == "ipopt"
    assert not julia.calls


def test_the_gradient_of_a_sides_variance_counts_the_units_own_error():
    problem = read_case(with_sgen(max_s_mva=10.0, std_p_mw=3.0, slack_weight=1.0), {}).problem
    point = next(starts(problem.opf))
    sides = np.r_[problem.opf.layout.capability]

    def variance(step):
        return Response(problem, problem.opf.point(point.variables + step)).spread.variance[sides]

    expected = [(variance(h) - variance(-h)) / 2e-5 for h in 1e-5 * np.eye(len(point.variables))]
    gradients = MomentGradients(Response(problem, point).linear, problem.errors)
    np.testing.assert_allclose(gradients.variance(sides), expected, rtol=1e-4, atol=1e-9)
