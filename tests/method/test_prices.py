"""Reserves, and the prices of limits and errors, against closed forms and finite differences."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from tests import nets
from tests.method.test_caps import feeder
from tests.method.test_outages import ring

Z = stats.norm.isf(0.05)


def pool(*prices, quadratic=0.0):
    """One bus with no losses, a load of 100 ± 4 MW, and gens that are far from their limits."""
    net = nets.empty()
    bus = nets.add_bus(net)
    pp.create_load(net, bus, 100.0, std_p_mw=4.0)
    for price in prices:
        limits = {"min_p_mw": -500.0, "max_p_mw": 500.0, "reserve_eur_per_mw": price}
        nets.add_gen(net, bus, 10.0, slack=net.gen.empty, **limits)
    net.poly_cost["cp2_eur_per_mw2"] = quadratic
    return net


def test_reserves_are_quantiles_and_have_their_price():
    net = pool(2.0, 5.0, quadratic=0.1)
    net.gen["slack_weight"] = [3.0, 1.0]
    net.gen.loc[1, ["min_p_mw", "max_p_mw"]] = np.nan
    pp.runcc_opf(net)
    held = Z * np.array([3.0, 1.0])
    np.testing.assert_allclose(
        net.res_gen_cc[["reserve_up_mw", "reserve_down_mw"]].T, [held] * 2, 1e-4
    )
    summary = net.res_cc_summary.iloc[0]
    assert summary.reserve_up_mw == pytest.approx(4 * Z, rel=1e-4)
    assert summary.reserve_cost == pytest.approx(2 * held @ [2, 5], rel=1e-4)
    assert summary.expected_cost - summary.cost == pytest.approx(
        summary.reserve_cost + 0.1 * (9 + 1)
    )


@pytest.mark.parametrize("limited", [False, True])
def test_reserves_follow_a_skewed_history(limited):
    errors = pd.DataFrame({"load.0": np.random.default_rng(0).gamma(2.0, 2.0, 20_000) - 4.0})
    net = pool(0.0)
    net.gen[["min_p_mw", "max_p_mw"]] *= 1.0 if limited else np.nan
    net.gen["max_q_mvar"] = 40.0
    pp.runcc_opf(net, uncertainty=cc.Uncertainty.from_samples(errors), distribution="empirical")
    found = net.res_cc_summary[["reserve_up_mw", "reserve_down_mw"]].iloc[0]
    np.testing.assert_allclose(found, errors["load.0"].quantile([0.95, 0.05]) * [1, -1], rtol=0.01)


@pytest.mark.parametrize(
    ("prices", "share"), [((0.0, 0.0), 0.75), ((0.1, 0.0), None), ((9.0, 0.0), 0.0)]
)
def test_optimal_factors_minimise_the_expected_cost(prices, share):
    net = pool(*prices, quadratic=[0.1, 0.3])
    pp.runcc_opf(net, participation="optimal")
    # 16 (0.1 a² + 0.3 (1 - a)²) + 8 z price a is least here.
    best = max((9.6 - 8 * Z * prices[0]) / 12.8, 0.0)
    assert share in (None, pytest.approx(best))
    assert net.res_gen_cc.participation[0] == pytest.approx(best, abs=0.01)


def _case39():
    net = nets.bundled("case39")
    net.load["std_p_percent"] = 3.0
    net.gen["reserve_eur_per_mw"] = np.linspace(0.1, 0.5, 9)
    return net


def _capped():
    net = feeder()
    net.sgen[["p_mw", "max_p_mw"]] = 5.0
    return net


def _objective(net, keywords):
    pp.runcc_opf(net, **keywords)
    summary = net.res_cc_summary.iloc[0]
    expected = keywords.get("participation") == "optimal" or "curtailment" in keywords
    return summary.expected_cost if expected else summary.cost + summary.reserve_cost


def _slope(net, keywords, et, index, column, value, step):
    ends = []
    for sign in (1, -1):
        moved = copy.deepcopy(net)
        if column == "std_p_mw":
            moved[et].loc[index, "std_p_percent"] = np.nan
        moved[et].loc[index, column] = value + sign * step
        ends.append(_objective(moved, keywords))
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (nets.congested_ring, {}),
        (nets.weak_feeder, {"nonlinear_samples": 0}),
        (_case39, {"participation": "capacity", "correlation": 0.4}),
        (_capped, {"curtailment": "cap"}),
        pytest.param(_case39, {"participation": "optimal"}, marks=pytest.mark.slow),
    ],
)
def test_prices_are_the_slopes_of_the_cost(make, keywords):
    net = make()
    _objective(net, keywords)
    errors, risk = net.res_cc_uncertainty, net.res_cc_risk
    assert errors.premium_share.sum() == pytest.approx(1)
    error = errors.loc[errors.premium_share.idxmax()]
    et, index = error.label.split(".")
    slope = _slope(net, keywords, et, int(index), "std_p_mw", error["std"], 0.05 * error["std"])
    assert error.price == pytest.approx(slope, rel=0.05)
    row = risk.loc[(risk.price * risk["std"]).idxmax()]
    slope = _slope(net, keywords, row.et, row.element, row.limit, row.bound, 0.05 * row["std"])
    assert row.price == pytest.approx(abs(slope), rel=0.05)
    assert not risk.price[(risk.bound - risk.value).abs() > risk.margin + 3 * risk["std"]].any()


def test_prices_after_outages():
    net, keywords = ring(), {"nminus1_cases": "branches"}
    _objective(net, keywords)
    slope = _slope(net, keywords, "load", 0, "std_p_mw", 4.0, 0.2)
    assert net.res_cc_uncertainty.price[0] == pytest.approx(slope, rel=0.05)
    row = net.res_cc_risk_nminus1.query("et == 'line' and element == 0").iloc[0]
    slope = _slope(net, keywords, "line", 0, "max_loading_nminus1_percent", 100.0, 0.5)
    assert row.price == pytest.approx(-slope, rel=0.05)


@pytest.mark.usefixtures("julia")
def test_prices_through_pandamodels():
    own, other = nets.congested_ring(), nets.congested_ring()
    pp.runcc_opf(own, backend="ipopt")
    pp.runcc_opf(other, backend="pandamodels")
    assert other.res_cc_uncertainty.price[0] == pytest.approx(
        own.res_cc_uncertainty.price[0], rel=0.01
    )
    assert other.res_cc_risk.price.max() == pytest.approx(own.res_cc_risk.price.max(), rel=0.01)
