"""Correlated, biased and non-normal errors; joint constraints; optimal balancing."""

from types import MappingProxyType

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from pandapower_cc.margins import reformulation as reformulation
from pandapower_cc.method.policies import participation
from pandapower_cc.model.distribution import Distribution
from tests import nets
from tests.replay import assert_deviations, assert_replays
from tests.solvers.test_derivatives import assert_exact_derivatives

LABELS = ["load.0", "load.1", "sgen.0"]
STD = np.array([4.0, 2.0, 3.0])


def windy_ring():
    net = nets.ring()
    net.load["name"] = "Süd"
    pp.create_load(net, 1, 20.0, 10.0, std_p_mw=2.0, name="Mill")
    pp.create_sgen(net, 2, 15.0, 0.0, std_p_percent=20.0, name="Wind farm")
    return net


def lossless():
    """The ext_grid's power deviates by exactly the loads' errors less the sgen's."""
    net = windy_ring()
    net.line["r_ohm_per_km"] = 0.0
    return net


def columns_of(covariance):
    values, vectors = np.linalg.eigh(covariance)
    places = [("load", 0, 1 + 0.25j), ("load", 1, 1 + 0.5j), ("sgen", 0, 1)]
    for column in (vectors * np.sqrt(values.clip(0))).T:
        yield {(et, i): size * factor for (et, i, factor), size in zip(places, column, strict=True)}


def margins(net):
    return (
        net.res_cc_risk.query("et == 'ext_grid'")
        .set_index("limit")
        .margin[["min_p_mw", "max_p_mw"]]
    )


@pytest.mark.parametrize("rho", [-0.5, -0.2, 0.6, 1.0])
def test_one_correlation_between_all_errors(rho):
    net = windy_ring()
    pp.runcc_opf(net, correlation=rho, participation="capacity")
    assert_deviations(net, columns_of(np.outer(STD, STD) * (rho + (1 - rho) * np.eye(3))))


def test_labelled_correlation_may_be_partial_and_in_any_order():
    net = windy_ring()
    matrix = pd.DataFrame([[-0.7, 1], [1, -0.7]], ["load.0", "wind farm"], ["wind farm", "load.0"])
    pp.runcc_opf(net, correlation=matrix)
    assert_deviations(net, columns_of(np.outer(STD, STD) * [[1, 0, -0.7], [0, 1, 0], [-0.7, 0, 1]]))


def test_singular_covariance_in_place_of_the_columns():
    net, covariance = windy_ring(), np.outer([1.0, -2.0, 3.0], [1.0, -2.0, 3.0])
    pp.runcc_opf(net, uncertainty=cc.Uncertainty.from_covariance(covariance, LABELS))
    assert_deviations(net, columns_of(covariance))


@pytest.mark.parametrize("count", [8, 50, 5000])
def test_history_gives_its_covariance_and_its_bias(count):
    history = pd.DataFrame(
        np.random.default_rng(0).normal([2, 0, -1], STD, (count, 3)), columns=LABELS
    )
    net = lossless()
    pp.runcc_opf(net, uncertainty=cc.Uncertainty.from_samples(history))
    assert_deviations(net, columns_of(history.cov().to_numpy()))
    total = history @ [1, 1, -1]
    tolerance_factor = stats.nct.ppf(0.999, count - 1, stats.norm.isf(0.0625) * count**0.5)
    score = max(1.644854, tolerance_factor / count**0.5)
    expected = (score * total.std() + np.array([-1, 1]) * total.mean()).clip(0)
    assert margins(net).tolist() == pytest.approx(expected, rel=1e-5)


def test_q_label_stops_q_from_following_p():
    net = windy_ring()
    given = cc.Uncertainty.from_covariance(
        np.diag([9.0, 4.0]), ["SÜD", "Load.0.Q_mvar"], mean={"SÜD": 0}
    )
    pp.runcc_opf(net, uncertainty=given)
    assert net.res_cc_uncertainty.label.tolist() == ["load.0", "load.0.q_mvar"]
    assert_deviations(net, [{("load", 0): 3 + 0j}, {("load", 0): 2j}])


def test_file_with_names_reads_like_the_frame(tmp_path):
    history = pd.DataFrame(
        np.random.default_rng(0).normal(0, STD, (30, 3)).round(4), columns=LABELS
    )
    saved = history.set_axis(["Süd", "MILL", "Wind farm"], axis=1).set_axis(
        pd.date_range("2025", periods=30)
    )
    text = "Prognosefehler 2025\n\n" + saved.to_csv(sep=";", decimal=",", index_label="Zeit")
    (tmp_path / "errors.csv").write_text(text, "cp1252")
    history.cov().to_excel(tmp_path / "covariance.xlsx")
    stds = []
    for given in (
        cc.Uncertainty.from_samples(history),
        cc.Uncertainty.from_file(tmp_path / "errors.csv"),
        cc.Uncertainty.from_file(tmp_path / "covariance.xlsx"),
    ):
        net = lossless()
        pp.runcc_opf(net, uncertainty=given)
        stds.append(net.res_ext_grid_cc.std_p_mw[0])
    assert stds == pytest.approx([(history @ [1, 1, -1]).std()] * 3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: cc.Uncertainty.from_covariance([[1, 2], [2, 1]], LABELS[:2]), "eigenvalue is -1$"),
        (
            lambda: cc.Uncertainty.from_covariance([[1, 0], [0, -4]], LABELS[:2]),
            "eigenvalue is -4$",
        ),
        (lambda: cc.Uncertainty.from_covariance([[1, 0.5], [0, 1]], LABELS[:2]), "not symmetric"),
        (lambda: cc.Uncertainty.from_covariance(np.eye(2)), "labels="),
        (lambda: cc.Uncertainty.from_covariance(np.eye(2), LABELS), "one column per label"),
        (lambda: cc.Uncertainty.from_samples({"load.0": [1, None]}), "row 1, load.0"),
        (lambda: cc.Uncertainty.from_samples({"load.0": [1]}), "at least 2"),
    ],
)
def test_bad_uncertainty(make, cause):
    with pytest.raises(cc.InputError, match=cause):
        make()


def _of(*labels):
    return cc.Uncertainty.from_samples(np.eye(5)[:, : len(labels)], labels)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"uncertainty": _of("load.9")}, "'load.9': the net has no such element"),
        ({"uncertainty": _of("Wind frm")}, "did you mean 'wind farm'"),
        ({"uncertainty": _of("load.1", "mill")}, "stands for load.1"),
        ({"uncertainty": _of("load.1"), "correlation": 0.5}, "cannot be combined"),
        ({"uncertainty": _of("load.1"), "distribution": "empirical"}, "needs 19 observations"),
        ({"distribution": "empirical"}, "needs an Uncertainty from samples"),
        ({"distribution": stats.cauchy()}, "finite mean and variance"),
        ({"distribution": stats.gamma}, "must be frozen"),
        ({"correlation": -0.9}, "eigenvalue is -0.8"),
        ({"correlation": pd.DataFrame([[2.0]], ["load.0"], ["load.0"])}, "diagonal must be 1"),
        ({"joint": True, "epsilon": {"vm": 0.1}}, "must be one number"),
    ],
)
def test_uncertainty_that_does_not_fit(keywords, cause):
    with pytest.raises(cc.InputError, match=cause):
        pp.runcc_opf(windy_ring(), **keywords)


def test_name_that_two_elements_share_is_refused():
    net = windy_ring()
    net.sgen["name"] = "mill"
    with pytest.raises(cc.InputError, match=r"name of load\.1 and sgen\.0"):
        pp.runcc_opf(net, uncertainty=_of("Mill"))


@pytest.mark.parametrize(("name", "z"), [("unimodal", np.sqrt(71) / 3), ("any", np.sqrt(19))])
def test_distribution_free_margins(name, z):
    net = lossless()
    net.ext_grid["max_p_mw"] = 80.0
    pp.runcc_opf(net, distribution=name)
    assert margins(net).tolist() == pytest.approx([z * np.linalg.norm(STD)] * 2)
    assert net.res_cc_risk.probability[0] == pytest.approx(0.05, abs=1e-4)
    epsilon = np.array([0.01, 0.1, 0.3, 0.45])
    assert Distribution(name).tail(Distribution(name).score(epsilon)) == pytest.approx(epsilon)


@pytest.mark.parametrize("table", ["load", "sgen"])
def test_skewed_distribution_has_a_margin_for_each_side(table):
    net, skewed = lossless(), stats.lognorm(0.6, loc=3, scale=7)
    uncertainty = cc.Uncertainty.from_covariance([[4.0]], [f"{table}.0"])
    pp.runcc_opf(net, uncertainty=uncertainty, distribution=skewed)
    below, above = 2 * abs(skewed.ppf([0.05, 0.95]) - skewed.mean()) / skewed.std()
    assert margins(net).tolist() == pytest.approx(
        [below, above][:: 1 if table == "load" else -1], rel=1e-3
    )


def test_empirical_margins_are_the_historys_quantiles():
    history = pd.DataFrame(np.random.default_rng(1).exponential(STD, (199, 3)), columns=LABELS)
    net = lossless()
    net.ext_grid["max_p_mw"] = 80.0
    pp.runcc_opf(net, uncertainty=cc.Uncertainty.from_samples(history), distribution="empirical")
    total = np.sort(history @ [1, 1, -1])
    # The fifth largest of 199 is the last that a risk of 1.25 ε passes in under 1 % of histories.
    assert stats.binom.cdf(4, 199, 0.0625) < 0.01 < stats.binom.cdf(5, 199, 0.0625)
    assert margins(net).tolist() == pytest.approx([-total[4], total[-5]], rel=1e-5)
    assert net.res_cc_risk.probability[0] == pytest.approx(stats.beta.ppf(0.99, 5, 195) / 1.25)


def test_far_limits_of_a_large_problem_get_the_safe_bound(monkeypatch):
    costs = []
    for budget in (reformulation._SAMPLED_VALUES, 0):
        monkeypatch.setattr(reformulation, "_SAMPLED_VALUES", budget)
        net = nets.congested_ring()
        pp.runcc_opf(net, distribution=stats.t(5))
        costs.append(net.res_cost)
    assert costs[0] == pytest.approx(costs[1])
    assert margins(net).iloc[1] == pytest.approx(np.sqrt(19) * net.res_ext_grid_cc.std_p_mw[0])


@pytest.mark.parametrize(
    "keywords",
    [{}, {"correlation": 0.5, "participation": "capacity"}, {"distribution": stats.gamma(6)}],
)
@pytest.mark.slow
def test_joint_rate_on_case118(keywords):
    net = nets.bundled("case118")
    pp.runcc_opf(net, epsilon=0.1, joint=True, std_percent=5, **keywords)
    validation = cc.validate(net, 5000)
    assert 0.05 < validation.any_rate < 0.1
    assert net.res_cc_summary.joint_probability[0] == pytest.approx(validation.any_rate, abs=0.015)
    assert net.res_cc_risk.epsilon.min() > 5 * 0.1 / len(net.res_cc_risk)


def test_limits_that_break_together_are_paid_for_once():
    single, chain = nets.weak_feeder(), nets.weak_feeder()
    for _ in range(5):
        pp.create_switch(chain, 1, nets.add_bus(chain, 20.0, min_vm_pu=0.85, max_vm_pu=1.2), "b")
    for net in (single, chain):
        pp.runcc_opf(net, joint=True)
    assert chain.res_cost == pytest.approx(single.res_cost)


def test_joint_shortfall_is_reported():
    net = nets.bundled("case24_ieee_rts")
    with pytest.warns(cc.ShortfallWarning, match="joint"):
        pp.runcc_opf(net, joint=True, std_percent=5)
    assert net.res_cc_summary.joint_probability[0] > 0.3


def _cost_with_weights(net, weights):
    for name in ("gen", "ext_grid"):
        net[name]["slack_weight"] = weights(net[name], net[f"res_{name}"].p_mw).clip(lower=0)
    pp.runcc_opf(net, std_percent=3)
    return net.res_cc_summary.expected_cost[0]


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case39", "case118"])
def test_optimal_factors_beat_capacity_and_headroom(name):
    net = nets.matpower(name)
    pp.runcc_opf(net, std_percent=3, participation="optimal")
    cost = net.res_cc_summary.expected_cost[0]
    factors = pd.concat([net.res_gen_cc, net.res_ext_grid_cc]).participation
    assert factors.sum() == pytest.approx(1)
    assert factors.min() >= 0
    # runpp gives an ext_grid none of the reactive power at a bus that it shares.
    assert_replays(net, ignore=["res_gen.q_mvar", "res_ext_grid.q_mvar"])
    assert cc.validate(net, 3000).limits.rate.max() < 0.07
    for weights in (lambda t, p: t.max_p_mw - t.min_p_mw, lambda t, p: t.max_p_mw - p):
        pp.runcc_opf(net, epsilon=0.5, std_percent=3)
        assert cost < _cost_with_weights(net, weights)


@pytest.mark.slow
def test_optimal_factors_match_a_search_over_them():
    net, costs = nets.congested_ring(), []
    net.gen["max_p_mw"] = 40.0
    for share in np.linspace(0, 1, 21):
        net.gen["slack_weight"], net.ext_grid["slack_weight"] = share, 1 - share
        try:
            pp.runcc_opf(net, on_shortfall="raise", tolerance=1e-6)
        except cc.CCOPFNotConverged:
            continue
        costs.append(net.res_cost)
    pp.runcc_opf(net, participation="optimal", tolerance=1e-6)
    assert min(costs) - 3 < net.res_cost <= min(costs) + 1e-3
    assert max(costs) > min(costs) + 20
    assert_deviations(net)


def test_extended_derivatives(monkeypatch):
    checked = []

    def check(solver, wrap, bounds, start):
        program = wrap(solver._program(bounds, start)[0])
        assert_exact_derivatives(program, program.iterate(start).x + 0.05)
        checked.append(True)
        return program, program.iterate(start), 0

    monkeypatch.setattr(participation.IpoptSolver, "solve_wrapped", check)
    pp.runcc_opf(nets.congested_ring(), participation="optimal")
    assert checked


@pytest.mark.parametrize("mapping", [dict, MappingProxyType])
def test_joint_refuses_an_epsilon_by_kind(mapping):
    with pytest.raises(cc.InputError, match="one number"):
        pp.runcc_opf(nets.ring(), epsilon=mapping({"loading": 0.001}), joint=True)
