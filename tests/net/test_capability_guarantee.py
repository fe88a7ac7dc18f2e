"""Circles and curves: the optimum and the real rates, both found without our own code."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import pandapower_cc as cc
from tests.net.test_capability import Z, gen_at, give_curve, row_of, with_gen, with_sgen
from tests.replay import Replay, runpp

# pandapower's own loaders warn of their own deprecations.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

RATING = 80.0
CURVE = [0.0, 100.0, 300.0], [50.0, 35.0, 0.0]


def case9():
    """The curve of gen 0 and the circle of gen 1 bind. Only the gens' P is free."""
    net = pn.case9()
    net.line["max_loading_percent"] = np.nan
    net.load["q_mvar"] *= 1.5
    net.gen["max_s_mva"] = [np.nan, RATING]
    net.gen[["min_vm_pu", "max_vm_pu"]] = 1.0
    net.gen.loc[0, "min_p_mw"] = 50.0
    return give_curve(net, "gen", *CURVE)


def left(net):
    """To the curve in Mvar, and to the circle in MVA."""
    p, q = net.res_gen.p_mw, net.res_gen.q_mvar
    return np.array([np.interp(p[0], *CURVE) - q[0], RATING - np.hypot(p[1], q[1])])


def test_without_margins_the_optimum_is_that_of_a_search_over_runpp():
    net, searched = case9(), case9()
    costs = net.poly_cost[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy()
    solved = {}

    def state(p):
        if tuple(p) not in solved:
            searched.gen["p_mw"] = p
            runpp(searched, tolerance_mva=1e-11)
            powers = np.r_[searched.res_ext_grid.p_mw, p]
            solved[tuple(p)] = (costs * powers[:, None] ** [0, 1, 2]).sum(), left(searched)
        return solved[tuple(p)]

    kept = {"type": "ineq", "fun": lambda p: state(p)[1]}
    options = {"eps": 1e-4, "ftol": 1e-5}
    best = minimize(lambda p: state(p)[0], [120, 70], constraints=kept, options=options)
    pp.runcc_opf(net, epsilon=0.5, std_percent=5)
    assert best.success
    np.testing.assert_allclose(state(best.x)[1], 0, atol=1e-3)
    np.testing.assert_allclose(net.res_gen.p_mw, best.x, atol=0.0013 * RATING)
    assert best.fun - 1e-3 < net.res_cost < best.fun * 1.0002


@pytest.mark.slow
def test_both_limits_break_with_epsilon_in_runpp():
    net = case9()
    pp.runcc_opf(net, epsilon=0.2, std_percent=3, correlation=1.0, participation="capacity")
    replay = Replay(net)
    stds = 0.03 * (net.load.p_mw + 1j * net.load.q_mvar)
    scores = norm.ppf((np.arange(200) + 0.5) / 200)
    errors = ({("load", at): score * std for at, std in stds.items()} for score in scores)
    rates = np.mean([left(replay.run(each)) < 0 for each in errors], axis=0)
    assert ((rates > 0.17) & (rates <= 0.2)).all()


def test_a_history_keeps_the_circle_on_fresh_errors():
    rng = np.random.default_rng(0)
    history, fresh = (rng.laplace(0, [0.7, 2.0], (count, 2)) for count in (4000, 200_000))
    observed = pd.DataFrame(history, columns=["sgen.0", "sgen.0.q_mvar"])
    net = with_sgen((0.0, 0.0), max_s_mva=10.0)
    pp.runcc_opf(net, uncertainty=cc.Uncertainty.from_samples(observed), distribution="empirical")
    outside = np.hypot(net.res_sgen.p_mw[0] + fresh[:, 0], fresh[:, 1]) > 10
    assert outside.mean() == pytest.approx(0.05, abs=0.01)  # 3 standard errors of the history


def test_a_curve_holds_under_a_cap_and_joint():
    net = give_curve(with_sgen(std_p_mw=4.0), "sgen", [0.0, 50.0], [30.0, 5.0])
    net.sgen["max_p_mw"] = 30.0
    pp.create_poly_cost(net, 0, "sgen", 0, cq1_eur_per_mvar=-20)
    pp.runcc_opf(net, curtailment="cap", joint=True)
    available = 30 + 4 * norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    output = np.fmin(available, net.res_sgen_cc.cap_p_mw[0])
    left_mvar = 30 - output / 2 - net.res_sgen.q_mvar[0]
    assert (left_mvar < -1e-6).mean() <= 0.05
    assert (left_mvar < 0.1).mean() > 0.035


def test_a_chosen_shunt_step_relieves_the_circle():
    net = with_gen(max_s_mva=40.0)
    pp.create_shunt(net, 1, -5.0, step=0, max_step=2, controllable=True)
    pp.runcc_opf(net)
    assert net.res_shunt_cc.step[0] == 2
    net.shunt["step"] = 2
    assert abs(gen_at(net, Z)) == pytest.approx(40, abs=0.08)


def test_held_out_errors_count_on_an_sgen_that_the_run_took_for_certain():
    net = with_sgen(max_s_mva=10.0)
    pp.runcc_opf(net)
    checked = cc.validate(net, pd.DataFrame({"sgen.0": [-1.0, -0.5, -0.1, 0.1]}))
    assert row_of(checked.limits, "max_s_mva").rate == 0.25


def test_a_unit_balances_in_validate_as_it_did_in_the_run():
    net = with_sgen(max_s_mva=10.0, slack_weight=1.0)
    pp.runcc_opf(net)
    net.sgen["slack_weight"] = 0.0
    row = row_of(cc.validate(net, nonlinear_samples=0).limits, "max_s_mva")
    assert row.predicted == pytest.approx(0.05, abs=0.002)
    assert row.rate == pytest.approx(0.05, abs=0.007)
