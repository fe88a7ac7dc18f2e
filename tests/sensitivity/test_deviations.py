"""Standard deviations and violation rates against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pytest
from scipy import stats

from pandapower_cc.margins.rating_circle import RatingCircle
from tests import nets
from tests.replay import Replay, assert_deviations, column_errors


@pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
@pytest.mark.parametrize("participation", ["slack_weight", "capacity"])
@pytest.mark.parametrize("name", ["case9", "case14", "case24_ieee_rts"])
def test_deviations_match_finite_differences(name, participation):
    net = nets.bundled(name)
    net.load["std_p_percent"] = 3.0
    net.load.loc[0, ["std_p_percent", "std_p_mw", "scaling"]] = np.nan, 2.0, 0.9
    net.load.loc[1, "std_q_mvar"] = 1.5
    pp.create_sgen(net, 4, 6.0, 1.0, std_p_percent=20.0)
    pp.runcc_opf(net, participation=participation)
    assert_deviations(net)


def test_apparent_power_deviation_matches_finite_differences():
    net = nets.congested_ring()
    pp.runcc_opf(net, opf_flow_lim="S")
    replay, (error,) = Replay(net), column_errors(net)

    def loading(step):
        flows = replay.run({place: step * size for place, size in error.items()}).res_line
        ends = [np.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"]) for end in ("from", "to")]
        return np.maximum(*ends) / (np.sqrt(3) * 110 * net.line.max_i_ka) * 100

    np.testing.assert_allclose(
        net.res_line_cc.std_loading_percent, abs(loading(1e-3) - loading(-1e-3)) / 2e-3, rtol=1e-4
    )
    assert loading(1.644854)[2] == pytest.approx(100, abs=0.02)


def _stressed_case9():
    net = nets.bundled("case9")
    net.load["std_p_percent"] = 4.0
    net.line.loc[6, "max_loading_percent"] = 48.0
    net.gen.loc[0, "max_q_mvar"] = 2.0
    net.bus.loc[5, "max_vm_pu"] = 1.06
    net.gen["slack_weight"] = 0.5
    net.ext_grid["max_p_mw"] = 95.0
    return net


def _rates(net, limits, draws):
    replay, errors = Replay(net), list(column_errors(net))
    broken = np.zeros(len(limits))
    for weights in np.random.default_rng(0).standard_normal((draws, len(errors))):
        replay.run(
            {k: w * v for w, error in zip(weights, errors, strict=True) for k, v in error.items()}
        )
        broken += replay.broken(limits)
    return broken / draws


def _within_binomial_interval(rates, epsilon, draws):
    lower, upper = stats.binom.interval(0.999, draws, epsilon)
    return (lower <= rates * draws) & (rates * draws <= upper)


@pytest.mark.slow
def test_binding_limits_break_at_rate_epsilon_and_the_deterministic_ones_do_not():
    net = _stressed_case9()
    pp.runcc_opf(net, epsilon=0.1)
    binding = net.res_cc_risk[net.res_cc_risk.probability > 0.099]
    assert {"max_loading_percent", "max_q_mvar", "max_p_mw", "max_vm_pu"} <= set(binding["limit"])
    assert _within_binomial_interval(_rates(net, binding, 600), 0.1, 600).all()
    pp.runcc_opf(net, epsilon=0.5)
    assert not _within_binomial_interval(_rates(net, binding, 100), 0.1, 100).all()


def test_margin_holds_where_the_flow_can_turn():
    net = nets.empty()
    for _ in range(2):
        nets.add_bus(net)
    nets.add_line(net, 0, 1, km=1.0, max_i_ka=18 / (np.sqrt(3) * 110))
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    nets.add_gen(net, 1, 30.0, pp.create_sgen, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_load(net, 1, 30.0, std_p_mw=10.0)
    pp.runcc_opf(net, epsilon=0.1)
    flow = net.res_line.p_from_mw[0]
    # One linearisation would allow 18 - 1.28 * 10 = 5.2 MW, and break in 11 % of cases.
    both_ways = stats.norm.sf(18, flow, 10) + stats.norm.cdf(-18, flow, 10)
    assert both_ways == pytest.approx(0.1, abs=5e-4)
    assert net.res_cc_risk.probability[0] == pytest.approx(both_ways, abs=5e-4)


@pytest.mark.parametrize("seed", range(6))
def test_disc_probability_matches_sampling(seed):
    rng = np.random.default_rng(seed)
    mixing = rng.uniform(-0.25, 0.25, (2, 1 + seed % 2))
    covariance, bias = mixing @ mixing.T, np.array([0.05 - 0.03j])
    circle = RatingCircle.of(np.ones(1), bias, *covariance[[0, 1, 0], [0, 1, 1], None])
    flow = circle.largest_flow(stats.norm.isf([0.05]))
    deviation = np.array([1, 1j]) @ mixing @ rng.standard_normal((mixing.shape[1], 400_000))
    assert np.mean(abs(flow + bias + deviation) > 1) == pytest.approx(0.05, abs=1.5e-3)
