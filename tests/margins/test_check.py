"""A run that says "met" holds in AC power flows."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import optimize, stats

import pandapower_cc as cc
from pandapower_cc.margins.expectation import Expectation
from tests import nets
from tests.replay import Replay

KEYS = ["et", "element", "limit"]


def _exact_feeder_risk(net, distribution=stats.norm):
    """The load's error at which `runpp` finds the voltage on its limit, as a probability."""
    replay, std = Replay(net), net.load.p_mw[0] * net.load.std_p_percent[0] / 100

    def headroom(score):
        solved = replay.run({("load", 0): score * std * (1 + 0.25j)})
        return solved.res_bus.vm_pu[1] - net.bus.min_vm_pu[1]

    score = optimize.newton(headroom, 1.0, x1=1.5, tol=1e-3)
    return distribution.sf(distribution.mean() + score * distribution.std())


def _worst_rate(net, draws, joint=False):
    result = cc.validate(net, draws, seed=99)
    return result.any_rate if joint else result.limits.rate.max()


@pytest.mark.parametrize(("epsilon", "linear_is_off_by"), [(0.05, 1.4), (0.01, 2.2), (0.001, 5.0)])
def test_weak_feeder_holds_in_runpp(epsilon, linear_is_off_by):
    net = nets.weak_feeder()
    pp.runcc_opf(net, epsilon, nonlinear_samples=0)
    assert _exact_feeder_risk(net) > linear_is_off_by * epsilon
    pp.runcc_opf(net, epsilon)
    assert net.res_cc_summary.guarantee_met[0]
    assert _exact_feeder_risk(net) == pytest.approx(epsilon, rel=0.1)
    assert net.res_cc_risk.probability[0] == pytest.approx(epsilon, rel=0.05)


@pytest.mark.parametrize(
    "keywords",
    [{"method": "direct"}, {"distribution": stats.gamma(4)}, {"nonlinear_samples": 500}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_other_keywords_are_checked_too(keywords):
    net = nets.weak_feeder()
    pp.runcc_opf(net, **keywords)
    assert net.res_cc_summary.guarantee_met[0]
    risk = _exact_feeder_risk(net, keywords.get("distribution", stats.norm))
    assert risk == pytest.approx(0.05, rel=0.1)


def test_joint_constraints_are_checked():
    net = nets.weak_feeder()
    pp.runcc_opf(net, joint=True)
    assert net.res_cc_summary.guarantee_met[0]
    assert 0.035 < _exact_feeder_risk(net) <= 0.05


def test_pandamodels_is_checked(julia):
    net = nets.weak_feeder()
    pp.runcc_opf(net, backend="pandamodels")
    assert _exact_feeder_risk(net) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("name", ["unimodal", "any"])
def test_bounds_cover_the_curved_response(name):
    """The worst case of both puts ε at the margin's own error, so that one must still be safe."""
    net = nets.weak_feeder()
    net.load["std_p_percent"] = 12.0
    pp.runcc_opf(net, distribution=name)
    score = {"unimodal": np.sqrt(4 / 9 / 0.05 - 1), "any": np.sqrt(19)}[name]
    solved = Replay(net).run({("load", 0): score * 0.72 * (1 + 0.25j)})
    assert solved.res_bus.vm_pu[1] == pytest.approx(0.85, abs=1e-3)


@pytest.mark.slow
def test_optimal_factors_cannot_hide_in_the_linearisation(monkeypatch):
    """They find a point where a unit's Q has no linear term, and rises with either sign of error."""
    # The cost of balancing energy would spread the factors, and lead away from that point.
    costs = Expectation._costs
    monkeypatch.setattr(Expectation, "_costs", lambda self, mean, _: costs(self, mean, 0.0))
    net = nets.windy_case39()
    pp.runcc_opf(net, participation="optimal", nonlinear_samples=0)
    assert net.res_cc_summary.guarantee_met[0]
    assert _worst_rate(net, 1000) > 0.3
    pp.runcc_opf(net, participation="optimal")
    assert net.res_cc_summary.guarantee_met[0]
    replay, errors = Replay(net), 45.0 * stats.norm.ppf((np.arange(40) + 0.5) / 40)
    broken = []
    for error in errors:
        replay.run({("sgen", 0): error + 0j})
        broken.append(replay.broken(net.res_cc_risk.head(12)))
    assert np.sum(broken, axis=0).max() == 2
    assert _worst_rate(net, 20_000) == pytest.approx(0.05, rel=0.15)


def test_a_straight_response_takes_a_few_dozen_draws():
    net = nets.congested_ring()
    pp.runcc_opf(net, nonlinear_samples=0)
    assert net.res_cc_summary.nonlinear_samples[0] == 0
    linear = net.res_cost
    pp.runcc_opf(net)
    assert 0 < net.res_cc_summary.nonlinear_samples[0] <= 48
    assert net.res_cost == pytest.approx(linear, rel=1e-3)


def test_a_given_number_of_draws_is_drawn():
    net = nets.weak_feeder()
    pp.runcc_opf(net, nonlinear_samples=700)
    assert net.res_cc_summary.nonlinear_samples[0] == 700


def test_the_same_call_gives_the_same_answer():
    first, second = nets.windy_case39(), nets.windy_case39()
    for net in (first, second):
        pp.runcc_opf(net, participation="capacity")
    pd.testing.assert_frame_equal(first.res_cc_risk, second.res_cc_risk, check_exact=True)


def test_a_limit_that_only_the_curvature_breaks_is_a_shortfall():
    net = nets.weak_feeder()
    pp.runcc_opf(net, nonlinear_samples=0)
    net.sgen["max_p_mw"] = 1.02 * net.res_sgen.p_mw
    with pytest.warns(cc.ShortfallWarning, match="bus 1"):
        pp.runcc_opf(net)
    assert not net.res_cc_summary.guarantee_met[0]
    assert net.res_cc_risk.probability[0] == pytest.approx(_exact_feeder_risk(net), rel=0.1)


def test_errors_with_no_power_flow_count_against_the_guarantee():
    net = nets.weak_feeder()
    net.bus["min_vm_pu"], net.sgen["max_p_mw"] = 0.3, 0.0
    with pytest.warns(cc.ShortfallWarning, match="no power flow"):
        pp.runcc_opf(net, 0.01)
    result = cc.validate(net, 600)
    assert net.res_cc_summary.diverged_probability[0] == pytest.approx(
        result.diverged / result.samples, rel=0.25
    )


def _predicted(net, *arguments, **keywords):
    limits = cc.validate(net, *arguments, **keywords).limits
    return net.res_cc_risk[KEYS].merge(limits, on=KEYS).predicted


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("keywords", [{}, {"nonlinear_samples": 300, "seed": 4}, {"joint": True}])
def test_validate_predicts_the_run_s_own_figure(keywords):
    net = nets.windy_case39()
    pp.runcc_opf(net, participation="capacity", **keywords)
    loaded, expected = pp.from_json_string(pp.to_json(net)), net.res_cc_risk.probability
    held_out = pd.DataFrame({"sgen.0": [1.0, -5.0]})
    np.testing.assert_array_equal(_predicted(net, 10, seed=8), expected)
    np.testing.assert_array_equal(_predicted(net, 10, participation="capacity"), expected)
    np.testing.assert_allclose(_predicted(loaded, held_out), expected, rtol=1e-9, atol=1e-14)


def test_validate_predicts_anew_under_other_assumptions():
    net = nets.weak_feeder()
    pp.runcc_opf(net)
    assert _predicted(net, 10, nonlinear_samples=0)[0] < 0.035
    net.load["std_p_percent"] = 20.0
    assert _predicted(net, 10, correlation=0)[0] == pytest.approx(_exact_feeder_risk(net), rel=0.1)
