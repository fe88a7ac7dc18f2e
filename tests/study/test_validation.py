"""cc.validate, and margins corrected from it."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from pandapower_cc.sensitivity import power_flow
from tests import nets
from tests.net.test_elements import ELEMENTS
from tests.replay import Replay, assert_same, runopp, runpp

KEY = ["et", "element", "limit"]


def _assert_draws_agree(net, count, size):
    rng, replay = np.random.default_rng(0), Replay(net)
    load = net.load[net.load.in_service]
    for _ in range(count):
        errors = size * rng.standard_normal(len(load)) * load.p_mw
        limits = cc.validate(net, pd.DataFrame([errors.rename("load.{}".format)])).limits
        limits = limits[~limits.et.isin(["dcline", "switch"])]
        changes = errors * (1 + 1j * load.q_mvar / load.p_mw)
        replay.run({("load", index): change for index, change in changes.items()})
        np.testing.assert_allclose(limits.worst_value, replay.values(limits), rtol=0, atol=1e-6)
        assert (limits.rate == 1).tolist() == replay.broken(limits).tolist()


@pytest.mark.parametrize("participation", ["slack_weight", "capacity"])
def test_agrees_with_runpp_draw_by_draw(participation):
    net = nets.bundled("case39")
    pp.runcc_opf(net, std_percent=3, participation=participation)
    _assert_draws_agree(net, 3, 0.08)


@pytest.mark.parametrize(
    "element",
    [
        "two phase shifts",
        "open trafo3w switch",
        "xward",
        "dcline",
        "island",
        "voltage-dependent load with company",
    ],
)
@pytest.mark.parametrize("chord_steps", [25, 1])
def test_agrees_with_runpp_on_special_elements(element, chord_steps, monkeypatch):
    monkeypatch.setattr(power_flow, "_CHORD_STEPS", chord_steps)
    net = nets.ring()
    ELEMENTS[element](net)
    pp.runcc_opf(net)
    _assert_draws_agree(net, 1, 0.5)


@pytest.fixture
def solved():
    net = nets.congested_ring()
    pp.runcc_opf(net)
    return net


def test_rates_intervals_and_sizes(solved):
    before = copy.deepcopy(solved)
    result = cc.validate(solved, 20_000)
    assert_same(dict(before), dict(solved))
    line = result.limits.set_index(KEY).loc["line", 2, "max_loading_percent"]
    assert line.rate_low < 0.05 < line.rate_high
    interval = stats.binomtest(round(line.rate * 20_000), 20_000).proportion_ci()
    assert (line.rate_low, line.rate_high) == pytest.approx(interval)
    # The mean excess of a normal variable over its 95 % quantile is 0.418 deviations.
    assert line.mean_violation == pytest.approx(
        0.418 * solved.res_line_cc.std_loading_percent[2], rel=0.1
    )
    assert line.worst_value == pytest.approx(100 + line.max_violation)
    assert result.limits.rate.max() <= result.any_rate <= result.limits.rate.sum()
    both = result.limits.merge(solved.res_cc_risk, on=KEY)
    assert len(both) == len(solved.res_cc_risk)
    assert both.predicted.to_numpy() == pytest.approx(both.probability.to_numpy(), abs=1e-6)
    assert "20000 draws, 0 diverged" in repr(result)


def test_seed_fixes_the_draws_whatever_the_batch(solved, monkeypatch):
    first = cc.validate(solved, 500, seed=3)
    monkeypatch.setattr(power_flow, "_VALUES_AT_ONCE", 100)
    pd.testing.assert_frame_equal(first.limits, cc.validate(solved, 500, seed=3).limits)
    assert not first.limits.equals(cc.validate(solved, 500, seed=4).limits)


def test_takes_the_dispatch_of_runopp_or_runpp():
    net = nets.congested_ring()
    runopp(net)
    assert cc.validate(net, 2000).limits.rate[0] == pytest.approx(0.5, abs=0.04)
    net.gen["max_q_mvar"] = 60.0
    runpp(net)
    assert cc.validate(net, 200).any_rate == 1


def _worst(net, **keywords):
    return cc.validate(net, 300, **keywords).limits.set_index(KEY).worst_value.sort_index()


def test_uses_the_runs_uncertainty_unless_told_otherwise(solved):
    run = _worst(solved)
    solved.load["std_p_percent"], solved.gen["slack_weight"] = 15.0, 5.0
    assert _worst(solved).equals(run)
    assert not _worst(solved, std_percent=1).equals(run)
    assert ("gen", 0, "max_p_mw") in _worst(solved, participation="capacity")
    runopp(solved)
    assert cc.validate(solved, 300).limits.max_violation.max() < 25


def test_stale_results_are_refused(solved):
    with pytest.raises(cc.InputError, match="no result"):
        cc.validate(nets.ring())
    solved.load["p_mw"] = 70.0
    with pytest.raises(cc.InputError, match=r"load 0, p_mw = 70\.0: differs from the results"):
        cc.validate(solved)


def test_relabelled_net_does_not_get_another_elements_errors(solved):
    run = _worst(solved)
    solved.load.index = solved.res_load.index = [5]
    assert _worst(solved).equals(run)
    pp.runcc_opf(solved, uncertainty=cc.Uncertainty.from_covariance([[4.0]], ["load.5"]))
    solved.load.index = solved.res_load.index = [6]
    with pytest.raises(cc.InputError, match="pass uncertainty="):
        cc.validate(solved)


@pytest.mark.parametrize(
    "keywords",
    [{"samples": 0}, {"samples": 10**9}, {"samples": 1e3}, {"joint": True}, {"seed": -1}],
)
def test_bad_keywords(solved, keywords):
    with pytest.raises(cc.InputError, match=next(iter(keywords))):
        cc.validate(solved, **keywords)


def test_draws_that_diverge_count_as_failures():
    net = nets.weak_feeder()
    pp.runcc_opf(net)
    result = cc.validate(net, pd.DataFrame({"load.0": [0.0, 0.1, -0.1, 30.0]}))
    assert (result.diverged, result.any_rate) == (1, 0.25)
    assert (result.limits.rate == 0.25).all()
