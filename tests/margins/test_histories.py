"""A history is a sample: ε has to hold on fresh observations."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from pandapower_cc.model.distribution import Distribution, observations_needed
from tests import nets


def _history(values):
    return cc.Uncertainty.from_samples(pd.DataFrame({"load.0": values}))


def _room(net):
    return 10.0 - net.res_ext_grid.p_mw[0]


@pytest.mark.parametrize(("rows", "epsilon"), [(10, 0.001), (10, 0.05), (100, 0.01), (1000, 0.05)])
def test_a_fitted_normal_holds_on_the_true_one(rows, epsilon):
    draws = np.random.default_rng(rows).standard_normal((4000, rows))
    score = Distribution("normal", rows).score(np.array(epsilon))
    risks = stats.norm.sf(draws.mean(axis=1) + score * draws.std(axis=1, ddof=1))
    assert risks.mean() <= 1.01 * epsilon
    assert np.mean(risks > 1.25 * epsilon) == pytest.approx(0.001, abs=0.0008)


@pytest.mark.parametrize(("rows", "epsilon"), [(75, 0.05), (400, 0.05), (2000, 0.01)])
def test_an_empirical_margin_holds_on_fresh_observations(rows, epsilon):
    """Whatever the distribution, the risk beyond an observation is that of a uniform one."""
    draws = np.sort(np.random.default_rng(rows).random((2000, rows)), axis=1)
    risks = draws[:, Distribution("empirical", rows).allowed(np.array(epsilon), rows)]
    assert 0.25 * epsilon < risks.mean() <= epsilon
    assert np.mean(risks > 1.25 * epsilon) < 0.017


def test_a_run_widens_the_margin_of_a_short_history():
    net, values = nets.import_limit(), np.random.default_rng(0).standard_normal(10)
    pp.runcc_opf(net, 0.01, uncertainty=_history(values))
    factor = stats.nct.ppf(0.999, 9, stats.norm.isf(0.0125) * 10**0.5) / 10**0.5
    assert _room(net) == pytest.approx(values.mean() + factor * values.std(ddof=1), rel=2e-3)


def test_a_long_history_costs_nothing():
    net, values = nets.import_limit(), np.random.default_rng(0).standard_normal(5000)
    pp.runcc_opf(net, uncertainty=_history(values))
    assert _room(net) == pytest.approx(values.mean() + 1.6449 * values.std(ddof=1), rel=1e-3)
    pp.runcc_opf(net, uncertainty=_history(values), distribution="empirical")
    assert np.mean(values > _room(net) + 1e-6) == pytest.approx(0.05, abs=5e-4)


def test_too_short_a_history_says_how_many_rows_it_needs():
    net, values = nets.import_limit(), np.random.default_rng(0).standard_normal(200)
    with pytest.warns(cc.ShortfallWarning, match="history of 30 rows") as told:
        pp.runcc_opf(net, uncertainty=_history(values[:30]), distribution="empirical")
    needed = int(re.search(r"needs about (\d+) rows", str(told[0].message))[1])
    assert needed == observations_needed(0.05) == np.ceil(np.log(0.01) / np.log(1 - 0.0625))
    pp.runcc_opf(net, uncertainty=_history(values[:needed]), distribution="empirical")
    assert net.res_cc_summary.guarantee_met[0]


def test_a_shortfall_names_the_widening():
    net = nets.import_limit()
    net.sgen["max_p_mw"] = 12.0
    with pytest.warns(cc.ShortfallWarning, match="times as wide"):
        pp.runcc_opf(net, uncertainty=_history(stats.norm.ppf(np.linspace(0.05, 0.95, 8))))


def test_joint_risk_from_a_history_holds_on_fresh_rows():
    net, rng = nets.bundled("case118"), np.random.default_rng(0)

    def draw(rows):
        errors = rng.standard_normal((rows, len(net.load))) * 0.03 * net.load.p_mw.to_numpy()
        return pd.DataFrame(errors, columns=[f"load.{index}" for index in net.load.index])

    def run(rows):
        history = cc.Uncertainty.from_samples(draw(rows))
        pp.runcc_opf(net, joint=True, distribution="empirical", uncertainty=history)
        return net.res_cc_summary.joint_probability[0], cc.validate(net, draw(2000)).any_rate

    with pytest.warns(cc.ShortfallWarning, match="too short"):
        predicted, rate = run(100)
    assert 0.1 < rate <= predicted
    predicted, rate = run(2000)
    assert net.res_cc_summary.guarantee_met[0]
    assert 0.015 < rate < 0.0625


@pytest.mark.parametrize("rho", [-0.9, 0.5])
def test_deviations_are_those_of_the_copula(rho):
    net = nets.import_limit()
    net.load["p_mw"] = 10.0
    pp.create_load(net, 0, 10.0, controllable=False)
    pp.runcc_opf(net, std_percent=10, correlation=rho, distribution=stats.lognorm(1))
    lognormal = np.sqrt(2 * (1 + np.expm1(rho) / np.expm1(1)))
    assert net.res_ext_grid_cc.std_p_mw[0] == pytest.approx(lognormal, rel=5e-3)


def test_shortfall_names_the_widening_of_a_short_history():
    history = pd.DataFrame({"load.0": [-20.0, 5.0, 30.0]})
    with pytest.warns(cc.ShortfallWarning, match="history is so short"):
        pp.runcc_opf(nets.ring(), uncertainty=cc.Uncertainty.from_samples(history))
