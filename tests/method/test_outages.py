"""N-1 security, against reference costs, the problem with all states, and pandapower."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from scipy.stats import norm

import pandapower_cc as cc
from pandapower_cc.__main__ import main
from pandapower_cc.formats.files import load_net, save_net
from pandapower_cc.method.outages import screening, security
from tests import controlled, nets, replay
from tests.secure import after_outage, assert_outages_replay, connected, without

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

PLAIN = {"epsilon": 0.5, "std_percent": 0, "opf_flow_lim": "S"}
LINES = {"line": {"index": [0, 1, 2]}}


def ring():
    """Without line 2, the weak line 0 carries all that the cheap ext_grid gives."""
    net = nets.ring()
    net.line["max_i_ka"] = [0.3, 0.6, 0.6]
    net.bus["min_vm_nminus1_pu"] = 0.9
    return net


def solved(net, **keywords):
    pp.runcc_opf(net, **{"nminus1_cases": "branches"} | keywords)
    return net


@pytest.mark.parametrize(
    ("read", "name", "loading", "band", "count", "cost"),
    [
        (nets.matpower, "case9", 100, 0.0, 6, 5296.7217),
        (nets.matpower, "case39", 150, 0.06, 35, 41996.106),
        (nets.pglib, "case118_ieee", 150, 0.1, 177, 104486.764),
    ],
)
def test_reference_costs(read, name, loading, band, count, cost):
    net = after_outage(read(name), loading, band)
    solved(net, nminus1_cases=connected(net), **PLAIN)
    assert net.res_cost == pytest.approx(cost, rel=1e-5)
    assert net.res_cc_nminus1.secure.sum() == len(net.res_cc_nminus1) == count
    assert net.res_cc_summary.guarantee_met[0]


@pytest.mark.parametrize("epsilon", [0.5, 0.05])
def test_screening_finds_the_cost_of_the_problem_with_all_states(monkeypatch, epsilon):
    net = after_outage(nets.matpower("case9"), 75, 0.0)
    keywords = {"epsilon": epsilon, "std_percent": 3, "nminus1_cases": connected(net)}
    screened = solved(copy.deepcopy(net), **keywords)
    run = security.SecuritySearch.run
    monkeypatch.setattr(security.SecuritySearch, "run", lambda self, _: run(self, range(6)))
    assert screened.res_cost == pytest.approx(solved(net, **keywords).res_cost, rel=1e-5)
    assert screened.res_cc_nminus1.binding.any()


@pytest.mark.parametrize("column", ["max_loading_nminus1_percent", "max_loading_percent_nminus1"])
def test_run_contingency_finds_the_limit_reached_and_not_broken(column):
    net = ring()
    net.line[column] = 110.0
    replayed = cc.dispatched_net(solved(net, epsilon=0.5))
    run_contingency(replayed, LINES, contingency_evaluation_function=replay.runpp)
    assert replayed.res_line.max_loading_percent.max() == pytest.approx(110.0, abs=1e-3)
    assert net.res_cc_nminus1.binding.tolist() == [False, False, True]


@pytest.mark.parametrize("epsilon", [None, 0.2])
def test_limit_after_an_outage_breaks_at_the_quantile_in_runpp(epsilon):
    net = solved(ring(), epsilon_nminus1=epsilon)
    replayed = without(net, "line", 2).run({("load", 0): norm.isf(epsilon or 0.05) * (4 + 1j)})
    assert replayed.res_line.loading_percent[0] == pytest.approx(100, abs=0.3)
    row = net.res_cc_nminus1.iloc[2]
    assert (row.limit_et, row.limit_element, row.limit) == ("line", 0, "max_loading_percent")
    assert row.probability == pytest.approx(epsilon or 0.05, rel=0.05)
    sampled = cc.validate(net, 3000).nminus1.iloc[2]
    assert sampled.rate_low < row.probability < sampled.rate_high


@pytest.mark.slow
def test_estimates_miss_no_outage_that_a_check_of_its_own_would_fail(monkeypatch):
    net = solved(after_outage(nets.matpower("case39")), std_percent=3)
    monkeypatch.setattr(screening.Screen, "_plain_outages", lambda _: iter(()))
    exact = solved(after_outage(nets.matpower("case39")), std_percent=3)
    assert net.res_cost == pytest.approx(exact.res_cost, rel=1e-5)
    assert exact.res_cc_nminus1.secure.all()
    np.testing.assert_allclose(net.res_cc_nminus1.lost_load_mw, exact.res_cc_nminus1.lost_load_mw)
    np.testing.assert_allclose(
        net.res_cc_nminus1.probability, exact.res_cc_nminus1.probability, atol=0.004
    )


def every_kind():
    net = ring()
    spur, low, third = (nets.add_bus(net, kv, min_vm_pu=0.9) for kv in (110.0, 20.0, 10.0))
    pp.create_impedance(net, 1, spur, 0.01, 0.05, 100.0)
    nets.add_trafo(net, spur, low)
    pp.create_transformer3w(
        net, 2, low, third, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100
    )
    pp.create_load(net, low, 6.0, 1.0, std_p_percent=10.0)
    pp.create_load(net, third, 2.5, 0.5)
    pp.create_sgen(net, 2, 8.0, std_p_mw=1.0, controllable=False)
    nets.add_gen(net, spur, 20.0, pp.create_sgen, max_p_mw=5.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_dcline(net, 0, spur, 3.0, 2.0, 0.1, 1.02, 1.02, min_p_mw=0.0, max_p_mw=4.0)
    return net


@pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
def test_outages_of_every_kind_replay():
    net = solved(every_kind(), nminus1_cases="all")
    table = net.res_cc_nminus1
    assert set(table.et) == {"line", "trafo", "trafo3w", "impedance", "dcline", "gen", "sgen"}
    assert table.lost_load_mw.tolist() == np.where(table.et == "trafo3w", 2.5, 0.0).tolist()
    assert_outages_replay(net)
    rates = cc.validate(net, 1000).nminus1.rate
    np.testing.assert_allclose(rates, table.probability, atol=0.04)


def test_balancing_units_share_the_lost_power():
    net = after_outage(nets.bundled("case9"), 100, 0.0, free_units=False)
    solved(net, nminus1_cases={"gen": {"index": [0, 1]}}, participation="capacity", std_percent=3)
    assert net.res_cc_summary.guarantee_met[0]
    assert_outages_replay(net)


def test_redispatch_is_cheaper_within_its_limit_and_replays():
    preventive = solved(ring())
    net = ring()
    net.gen["max_redispatch_mw"] = 10.0
    solved(net)
    assert net.res_cost == pytest.approx(preventive.res_cost - 10 * 20, rel=0.01)
    action = net.res_cc_redispatch.query("outage_element == 2").iloc[0]
    assert (action.et, action.element, action.p_mw) == ("gen", 0, pytest.approx(10, abs=1e-3))
    assert preventive.res_cc_redispatch.empty
    assert_outages_replay(net)
    assert cc.validate(net, 2000).nminus1.rate.max() < 0.065


def test_hopeless_outage_is_marked_and_the_others_are_secured():
    net = ring()
    net.line["max_i_ka"] = [0.2, 0.38, 0.6]  # alone, line 1 cannot carry the load
    with pytest.warns(cc.ShortfallWarning, match="1 of 3 outages are not secure") as caught:
        solved(net)
    assert len(caught) == 1
    assert net.res_cc_nminus1.secure.tolist() == [True, True, False]
    assert not net.res_cc_summary.guarantee_met[0]
    assert net.res_cc_risk.met.all()
    assert_outages_replay(net)
    with pytest.raises(cc.CCOPFNotConverged, match="without line 2"):
        solved(net, on_shortfall="raise")


def test_outage_with_no_power_flow_is_an_ordinary_outcome():
    net = nets.weak_feeder()
    net.sgen["max_p_mw"] = 0.0
    net.load["std_p_percent"] = 1.0
    pp.create_line_from_parameters(net, 0, 1, 3.0, 0.3, 0.4, 0.0, 1.0)
    net.load["p_mw"] = 12.0
    with pytest.warns(cc.ShortfallWarning, match="without line 1: there is no power flow"):
        solved(net)
    assert net.res_cc_nminus1.secure.tolist() == [True, False]
    assert cc.validate(net, 50).nminus1.rate.tolist() == [0.0, 1.0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case14_ieee", "case24_ieee_rts"])
def test_grids_that_cannot_be_secured_end_with_what_can(name):
    net = nets.pglib(name)
    with pytest.warns(cc.ShortfallWarning):
        solved(net, std_percent=3, participation="capacity")
    secure, rates = net.res_cc_nminus1.secure, cc.validate(net, 2000).nminus1.rate
    assert rates[secure].max() < 0.07 < rates[~secure].min()


def _with_farm(net):
    nets.add_gen(net, 0, 0.0, pp.create_sgen, p_mw=70.0, max_p_mw=70.0, std_p_mw=8.0)
    return net


def _history():
    errors = np.random.default_rng(0).gamma(2.0, 2.0, 3000) - 4.0
    return cc.Uncertainty.from_samples(pd.DataFrame({"load.0": errors}))


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (lambda: _with_farm(ring()), {"curtailment": "cap", "participation": "capacity"}),
        (ring, {"enforce_q_lims": True}),
        (ring, {"participation": "optimal"}),
        (ring, {"joint": True}),
        (ring, {"uncertainty": _history(), "distribution": "empirical"}),
        (lambda: controlled.discrete(controlled.feeder(parallel=2), [0, 1]), {"run_control": True}),
    ],
    ids=["caps", "saturation", "optimal", "joint", "history", "controllers"],
)
def test_it_combines(make, keywords):
    net = pp.from_json_string(pp.to_json(solved(make(), **keywords)))
    assert net.res_cc_summary.guarantee_met[0]
    result = cc.validate(net, 2000)
    assert result.nminus1["any_rate" if "joint" in keywords else "rate"].max() < 0.066
    assert result.limits.rate.max() < 0.066


def test_joint_risk_after_an_outage_counts_limits_that_break_apart():
    net = ring()
    for _ in range(2):  # each spur has its own load, and a dear unit that relieves it
        bus = nets.add_bus(net, min_vm_pu=0.9)
        for _ in range(2):
            nets.add_line(net, 0, bus, max_i_ka=0.1)
        pp.create_load(net, bus, 20.0, std_p_percent=10.0)
        nets.add_gen(net, bus, 40.0, pp.create_sgen, min_q_mvar=0.0, max_q_mvar=0.0)
    net.line["max_loading_nminus1_percent"] = [100, 100, 100, 100, 100, 50, 50]
    solved(net, joint=True, nminus1_cases={"line": {"index": [3]}})
    assert net.res_cc_nminus1.secure.all()
    assert 0.03 < cc.validate(net, 4000).nminus1.any_rate.max() < 0.058


@pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
def test_joint_outage_that_loses_its_margin_is_not_secure():
    net = after_outage(nets.bundled("case6ww"), 120, 0.05)
    net.load["scaling"] = 0.8
    solved(net, epsilon=0.01, std_percent=6, joint=True)
    rates = cc.validate(net, 2000).nminus1.any_rate
    assert rates[net.res_cc_nminus1.secure].max() < 0.017


def test_loading_after_an_outage_is_that_of_the_fuller_end():
    net = after_outage(nets.bundled("case24_ieee_rts"))
    net.load["scaling"] = 0.8
    assert_outages_replay(solved(net, std_percent=1, nminus1_cases={"line": {"index": [5, 6]}}))


def test_saturated_units_replay_in_runpp():
    net = ring()
    net.gen["max_q_mvar"] = 12.0
    net.ext_grid["max_q_mvar"] = 100.0
    net.bus["min_vm_nminus1_pu"] = 0.88
    assert_outages_replay(solved(net, enforce_q_lims=True), enforce_q_lims=True)


def test_validate_judges_the_dispatch_of_runopp_and_held_out_errors():
    net = ring()
    replay.runopp(net)
    result = cc.validate(net, 200, nminus1_cases="branches")
    assert result.nminus1.rate[2] == 1
    assert result.limits_nminus1.query("outage_element == 2").max_violation.max() > 30
    held_out = pd.DataFrame({"load.0": [0.0, 5.0, 8.0, 9.0]})
    assert cc.validate(solved(net), held_out).nminus1.rate[2] == 0.5
    assert cc.validate(net, 10, nminus1_cases=None).nminus1 is None


@pytest.mark.parametrize(
    ("keywords", "told"),
    [
        ({"nminus1_cases": {"bus": {"index": [0]}}}, "'bus': has no outages"),
        ({"nminus1_cases": {"line": {"index": [7]}}}, "there is no line 7"),
        ({"nminus1_cases": {"line": [0]}}, "must be a dict like"),
        ({"nminus1_cases": "lines"}, "branches"),
        ({"nminus1_cases": None, "epsilon_nminus1": 0.1}, "needs nminus1_cases"),
        ({"method": "direct"}, "nminus1_cases: this value cannot be combined"),
        ({"backend": "pandamodels"}, "cannot serve nminus1_cases"),
    ],
)
def test_bad_cases_are_refused(keywords, told):
    net = ring()
    before = replay.snapshot(net)
    with pytest.raises(cc.InputError, match=told):
        solved(net, **keywords)
    replay.assert_same(before, replay.snapshot(net))


def test_bad_columns_are_refused():
    net = ring()
    net.line[["max_loading_nminus1_percent", "max_loading_percent_nminus1"]] = 110.0, 120.0
    net.load["max_redispatch_mw"] = 1.0
    with pytest.raises(cc.InputError, match=r"(?s)disagrees.*only a controllable"):
        solved(net)
    with pytest.raises(cc.InputError, match="nminus1_cases"):
        cc.tightened_net(solved(ring()))


@pytest.mark.slow
def test_time_series_and_studies_give_the_separate_runs():
    loads = pd.DataFrame({0: [80.0, 84.0, 76.0]})
    separate = []
    for p in loads[0]:
        net = ring()
        net.load["p_mw"] = p
        separate.append(solved(net).res_cost)
    with ThreadPoolExecutor(1) as pool:
        profiles = {("load", "p_mw"): loads}
        table = cc.run_study(
            net, profiles=profiles, executor=pool, nminus1_cases=LINES, samples=100
        )
    np.testing.assert_allclose(table.cost, separate, rtol=1e-6)
    assert table.insecure_outages.tolist() == [0, 0, 0]
    assert table.max_rate_nminus1.between(0.001, 0.15).all()
    ConstControl(net, "load", "p_mw", [0], profile_name=[0], data_source=DFData(loads))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_cc_summary", "cost")])
    run_timeseries(net, range(3), run=pp.runcc_opf, nminus1_cases=LINES, verbose=False)
    np.testing.assert_allclose(writer.output["res_cc_summary.cost"][0], separate, rtol=2e-4)


@pytest.mark.slow
def test_command_line_report_and_saved_net(tmp_path, capsys):
    grid, out, page = (tmp_path / name for name in ("net.json", "out.xlsx", "page.html"))
    save_net(ring(), grid)
    flags = ["--nminus1", "line.0,line.2", "--out", out, "--report", page, "--validate", "300"]
    assert main(list(map(str, [grid, *flags]))) == 0
    printed = capsys.readouterr().out
    assert "2 of 2 secure, 1 bind" in printed
    assert "without line 2: line 0, highest loading: broke in" in printed
    assert "All 2 outages are secure" in page.read_text("utf-8")
    assert len(cc.validate(load_net(str(out)), 10).nminus1) == 2
