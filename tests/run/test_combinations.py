"""Seeded mixes of elements, caps, saturation, balancing and taps: each replays, and "met" is true."""

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.method.test_taps import NO_Q, RATIO
from tests.net.test_elements import ELEMENTS
from tests.replay import runpp

pytestmark = pytest.mark.filterwarnings(
    "ignore::pandapower_cc.InputWarning", "ignore::pandapower_cc.ShortfallWarning"
)


def _mix(seed):
    rng, net = np.random.default_rng(seed), nets.congested_ring()
    ELEMENTS[rng.choice(list(ELEMENTS))](net)
    net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]] = -rng.uniform(0, 3), rng.uniform(0, 8)
    for bus in rng.integers(1, 3, 2):
        forecast = rng.uniform(10, 70)
        farm = {"max_p_mw": forecast, "std_p_mw": 0.15 * forecast, "installed_mw": 1.2 * forecast}
        nets.add_gen(net, bus, 0.0, pp.create_sgen, **farm, **NO_Q)
    if rng.random() < 0.4:
        battery = {"min_p_mw": -20.0, "max_p_mw": 20.0, "slack_weight": 0.5} | NO_Q
        pp.create_storage(net, 1, 0.0, 10.0, controllable=True, **battery)
    if rng.random() < 0.3:
        low = nets.add_bus(net, 20.0)
        nets.add_trafo(net, 2, low, **RATIO)
        net.trafo["tap_controllable"] = net.trafo.lv_bus == low
        pp.create_load(net, low, 15.0, 8.0, std_p_percent=5.0, controllable=False)
    return net, {
        "curtailment": str(rng.choice(["cap", "set_point"])),
        "enforce_q_lims": bool(rng.random() < 0.7),
        "joint": bool(rng.random() < 0.25),
        "correlation": float(rng.choice([0.0, 0.5])),
    }


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))]
)
def test_mix_replays_and_keeps_its_word(seed):
    net, keywords = _mix(seed)
    pp.runcc_opf(net, **keywords)
    replayed = cc.dispatched_net(net)
    runpp(replayed, tolerance_mva=1e-9)
    np.testing.assert_allclose(replayed.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-7)
    result = cc.validate(net, 4000, seed=1)
    rate = result.any_rate if keywords["joint"] else result.limits.rate.max()
    assert (rate < 0.0625) if net.res_cc_summary.guarantee_met[0] else (rate > 0.04)
