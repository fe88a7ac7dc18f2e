"""Costs that others computed."""

import pandapower as pp
import pytest

import pandapower_cc as cc
from benchmarks.pglib import baselines, deterministic_cost
from tests import nets
from tests.replay import assert_replays, runopp


@pytest.mark.parametrize(
    "name",
    ["case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case33bw", "case39", "case118"],
)
def test_epsilon_one_half_is_runopp(name):
    ours, theirs = nets.bundled(name), nets.bundled(name)
    pp.runcc_opf(ours, epsilon=0.5, std_percent=5)
    runopp(theirs)
    assert ours.res_cost == pytest.approx(theirs.res_cost, rel=1e-5)
    assert ours.res_bus.lam_p.to_numpy() == pytest.approx(theirs.res_bus.lam_p.to_numpy(), rel=5e-3)
    assert ours.res_cc_summary.guarantee_met[0]


@pytest.mark.parametrize(
    "name",
    [
        *("case3_lmbd", "case5_pjm", "case14_ieee__sad", "case24_ieee_rts__api", "case30_ieee"),
        *("case89_pegase", "case118_ieee__sad", "case240_pserc", "case300_ieee"),
    ],
)
def test_pglib_baseline(name):
    file, _, cost = next(case for case in baselines() if case[0].stem == f"pglib_opf_{name}")
    assert deterministic_cost(file) == pytest.approx(cost, rel=1e-4)


# The rises come from an independent implementation of the model, on the same files.
@pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
@pytest.mark.parametrize(
    ("name", "deterministic", "rise", "within"),
    [
        ("case9", 5296.6862, 1.243, 0.02),
        ("case30", 576.8923, 0.767, 0.02),
        ("case118", 129660.694, 2.38, 0.02),
        ("case1354pegase", 74069.3545, 0.091, 0.1),
    ],
)
def test_rise_under_the_papers_settings(name, deterministic, rise, within):
    net = nets.matpower(name)
    pp.runcc_opf(net, **cc.paper_settings(net))
    summary = net.res_cc_summary.iloc[0]
    assert summary.deterministic_cost == pytest.approx(deterministic, rel=1e-7)
    assert summary.cost - summary.deterministic_cost == pytest.approx(rise, rel=within)


def test_case9_has_the_cost_in_table_iii():
    net = nets.matpower("case9")
    pp.runcc_opf(net, **cc.paper_settings(net))
    assert net.res_cost == pytest.approx(5297.928, abs=1e-3)
    assert_replays(net)
