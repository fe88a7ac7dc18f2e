"""Batched power flows near voltage collapse, against `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import norm

import pandapower_cc as cc
from pandapower_cc.sensitivity.power_flow import PowerFlows
from tests import nets, replay


def feeder():
    """With no unit at its end, and a band that never binds before the grid collapses."""
    net = nets.weak_feeder()
    net.sgen[["p_mw", "max_p_mw"]] = 0.0
    net.bus["min_vm_pu"] = 0.3
    return net


def nose_mw(net):
    """The largest load at its power factor, from the closed form for one line."""
    impedance = 30.0 * (0.3 + 0.4j)
    angle = np.arctan2(net.load.q_mvar[0], net.load.p_mw[0])
    return (
        20.0**2 * np.cos(angle) / (2 * abs(impedance) * (1 + np.cos(np.angle(impedance) - angle)))
    )


@pytest.mark.parametrize("part", [0.9, 0.99, 0.999])
def test_draw_near_the_nose_needs_no_newton_and_stays_on_the_upper_branch(monkeypatch, part):
    net = feeder()
    net.load["std_p_percent"] = 1.0
    pp.runcc_opf(net)
    error = part * nose_mw(net) - 6.0
    expected = replay.Replay(net).run({("load", 0): error * (1 + 0.25j)}).res_bus.vm_pu[1]
    monkeypatch.setattr(PowerFlows, "_alone", lambda *_: pytest.fail("Newton's method was needed"))
    net.bus.loc[1, "min_vm_pu"] = 0.8
    replay.runpp(net)
    limits = cc.validate(net, pd.DataFrame({"load.0": [error]})).limits
    assert limits.query("limit == 'min_vm_pu'").worst_value.min() == pytest.approx(expected, 1e-5)


def test_collapse_that_no_margin_prevents_is_a_shortfall_with_its_probability():
    net = feeder()
    net.load["std_p_percent"] = 70.0
    with pytest.warns(cc.ShortfallWarning, match="no power flow"):
        pp.runcc_opf(net)
    summary = net.res_cc_summary.iloc[0]
    assert summary.diverged_probability == pytest.approx(norm.sf(nose_mw(net), 6, 4.2), rel=0.1)
    assert summary.iterations <= 5
