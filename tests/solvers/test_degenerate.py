"""Problems with no unique optimum, or with branches of next to no length."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.auxiliary import OPFNotConverged

import pandapower_cc as cc
from tests import nets
from tests.default_nets import default_net
from tests.replay import assert_replays, dispatched, runopp, runpp

pytestmark = pytest.mark.filterwarnings(
    "ignore::pandapower_cc.ShortfallWarning", "ignore::pandapower_cc.InputWarning"
)

# By default runopp leaves balances and limits unmet, which saves it up to 4e-5 of the cost.
TIGHT = {f"PDIPM_{name}TOL": 1e-9 for name in ("COST", "COMP", "FEAS")} | {"PDIPM_GRADTOL": 1e-8}


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 80), marks=pytest.mark.slow)])
def test_whatever_runopp_solves_is_solved_at_no_higher_cost(seeds, capfd):
    compared = 0
    for seed in seeds:
        net = default_net(seed)
        ordinary = copy.deepcopy(net)
        pp.runcc_opf(net, std_percent=2, nonlinear_samples=0)
        assert capfd.readouterr() == ("", "")
        for name in ("gen", "sgen", "load", "storage", "ext_grid"):
            assert (net[f"res_{name}"][["p_mw", "q_mvar"]].abs() < 300).all(axis=None), seed
        try:
            runopp(ordinary, **TIGHT)
        except OPFNotConverged:
            continue
        compared += 1
        assert net.res_cc_summary.deterministic_cost[0] < ordinary.res_cost * (1 + 1e-6), seed
    assert compared >= len(seeds) / 4


@pytest.mark.parametrize("bus", [3, 6, 14])
def test_two_gens_without_q_limits(bus):
    net = nets.bundled("case30")
    for price in (10, 20):
        nets.add_gen(net, bus, price, max_p_mw=20.0, min_q_mvar=np.nan, max_q_mvar=np.nan)
    boxed = copy.deepcopy(net)
    boxed.gen = boxed.gen.fillna({"min_q_mvar": -300.0, "max_q_mvar": 300.0})
    for each in (net, boxed):
        pp.runcc_opf(each, std_percent=1, nonlinear_samples=0)
    assert net.res_cost == pytest.approx(boxed.res_cost, rel=1e-7)
    assert_replays(net)


def _with_short_lines(*kms, ka=0.24):
    """The congested ring, with parallel short lines in place of the limit on line 2."""
    net = nets.ring()
    net.line.loc[2, "to_bus"] = bus = nets.add_bus(net)
    for km in kms:
        nets.add_line(net, bus, 2, km, max_i_ka=ka)
    return net


@pytest.mark.parametrize(
    "keywords", [{}, {"method": "direct"}, {"opf_flow_lim": "S"}, {"std_percent": 40}]
)
def test_binding_limit_on_a_very_short_line(keywords, caplog):
    def solved(km):
        net = _with_short_lines(km)
        net.load["std_p_percent"] = keywords.get("std_percent", 5.0)
        pp.runcc_opf(net, nonlinear_samples=0, **keywords)
        return net

    metre = solved(1e-3)
    for net in map(solved, (1e-4, 1e-5, 1e-8)):
        assert net.res_cost == pytest.approx(metre.res_cost, rel=1e-4)
        assert net.res_line.i_ka[3] == pytest.approx(metre.res_line.i_ka[3], rel=1e-4)
    assert not caplog.text


def test_parallel_short_lines_share_by_length():
    net = _with_short_lines(1e-5, 3e-5, ka=0.18)
    pp.runcc_opf(net, nonlinear_samples=0)
    assert net.res_line.i_ka[3] == pytest.approx(3 * net.res_line.i_ka[4], rel=1e-6)
    assert net.res_cc_risk.probability[0] == pytest.approx(0.05, abs=1e-3)
    assert cc.validate(net, 200).limits.rate.max() < 0.1


def test_lengthened_line_replays():
    net = _with_short_lines(1e-4)
    pp.runcc_opf(net, nonlinear_samples=0)
    replayed = dispatched(net)
    runpp(replayed, tolerance_mva=1e-6)
    np.testing.assert_allclose(net.res_bus.vm_pu, replayed.res_bus.vm_pu, rtol=0, atol=1e-6)
    np.testing.assert_allclose(net.res_line.i_ka, replayed.res_line.i_ka, rtol=1e-5)


def test_no_solver_prints_about_an_overconstrained_net(capfd):
    net = nets.ring()
    net.gen["controllable"] = False
    net.gen[["min_q_mvar", "max_q_mvar"]] = net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    with pytest.raises(cc.CCOPFNotConverged):
        pp.runcc_opf(net)
    assert capfd.readouterr() == ("", "")
