"""Powers that are tied to each other: constant power factors, and the two ends of a dcline."""

from functools import partial

import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.replay import assert_deviations, assert_replays


def _sheddable(q_mvar, **columns):
    """A 30 MW load worth 5000 a MW, beside an infeed of at most 20 MW at 10 a MW."""
    net = nets.empty()
    pp.create_ext_grid(net, nets.add_bus(net), max_p_mw=20.0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    given = {"p_mw": 30.0, "q_mvar": q_mvar, "max_p_mw": 30.0, "constant_power_factor": True}
    given |= {"min_q_mvar": min(q_mvar, 0.0), "max_q_mvar": max(q_mvar, 0.0)}
    nets.add_gen(net, 0, -5000.0, pp.create_load, **given | columns)
    return net


@pytest.mark.parametrize(
    ("q_mvar", "columns", "served"),
    [
        (9.0, {}, 20.0),
        (-9.0, {}, 20.0),
        (0.0, {}, 20.0),
        (9.0, {"max_q_mvar": 3.0}, 10.0),
        (-9.0, {"min_q_mvar": -3.0}, 10.0),
        (9.0, {"min_p_mw": 5.0, "max_p_mw": 5.0, "min_q_mvar": 1.5, "max_q_mvar": 1.5}, 5.0),
    ],
)
def test_load_is_shed_at_its_power_factor(q_mvar, columns, served):
    net = _sheddable(q_mvar, **columns)
    pp.runcc_opf(net, epsilon=0.5)
    assert net.res_load.loc[0].tolist() == pytest.approx([served, served * q_mvar / 30], abs=1e-5)
    assert net.res_cost == pytest.approx(served * (10 - 5000), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "create"),
    [("sgen", pp.create_sgen), ("storage", partial(pp.create_storage, max_e_mwh=9.0))],
)
def test_constant_power_factor_replays_under_errors(name, create):
    net = nets.ring()
    limits = {"min_p_mw": -4.0, "max_p_mw": 8.0, "min_q_mvar": -9.0, "max_q_mvar": 9.0}
    create(net, 2, 10.0, q_mvar=-2.5, controllable=True, constant_power_factor=True, **limits)
    pp.runcc_opf(net)
    p_mw, q_mvar = net[f"res_{name}"].loc[0, ["p_mw", "q_mvar"]]
    assert p_mw == pytest.approx(8.0 if name == "sgen" else -4.0, abs=1e-5)
    assert q_mvar == pytest.approx(-0.25 * p_mw)
    assert_replays(net)
    assert_deviations(net)


def test_power_factor_needs_an_active_power():
    with pytest.raises(cc.InputError, match=r"load 0, p_mw = 0.0: .*constant_power_factor"):
        pp.runcc_opf(_sheddable(9.0, p_mw=0.0))
