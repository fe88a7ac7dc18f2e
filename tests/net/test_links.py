"""Powers that are tied to each other: constant power factors, and the two ends of a dcline."""

from functools import partial

import pandapower as pp
import pytest

import pandapower_cc as cc
from pandapower_cc.net.versions import DCLINES_REVERSE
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


def _two_areas(prices, p_mw=5.0, loss_percent=0.0, loss_mw=0.0, **limits):
    """Two islands with 30 MW of load each, and a dcline that carries up to 20 MW either way."""
    net = nets.empty()
    for price in prices:
        bus = nets.add_bus(net)
        infeed = pp.create_ext_grid(net, bus, min_p_mw=0.0, max_p_mw=100.0)
        pp.create_poly_cost(net, infeed, "ext_grid", price)
        pp.create_load(net, bus, 30.0, std_p_percent=5.0)
    limits = {"min_p_mw": -20.0, "max_p_mw": 20.0} | limits
    pp.create_dcline(net, 0, 1, p_mw, loss_percent, loss_mw, 1.0, 1.0, **limits)
    return net


def _assert_takes_in(net, expected):
    pp.runcc_opf(net)
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx(
        expected, abs=1e-4
    )
    assert_replays(net)
    assert "dcline" not in set(cc.validate(net, 20).limits.et)


@pytest.mark.parametrize(
    ("prices", "columns", "sent"),
    [
        ((50, 10), {}, -20),
        ((10, 50), {"p_mw": -5.0}, 20),
        ((50, 10), {"min_p_mw": -8.0, "max_p_mw": float("nan")}, -8),
        ((50, 10), {"max_p_mw": -4.0}, -20),
        ((10, 50), {"max_p_mw": -4.0}, -4),
        ((10, 50), {"max_p_mw": 0.0}, 0),
        ((50, 10), {"controllable": False}, 5),
    ],
)
def test_dcline_with_a_negative_minimum_flows_both_ways(prices, columns, sent):
    net = _two_areas(prices, **columns)
    _assert_takes_in(net, [sent, -sent])
    assert net.res_cost == pytest.approx(prices[0] * (30 + sent) + prices[1] * (30 - sent))


reverses = pytest.mark.skipif(not DCLINES_REVERSE, reason="runpp has no losses backwards")


@reverses
@pytest.mark.parametrize(("prices", "taken"), [((50, 10), [-19, 20]), ((10, 50), [20, -19])])
def test_constant_loss_falls_at_the_receiving_end(prices, taken):
    _assert_takes_in(_two_areas(prices, loss_mw=1.0), taken)


@pytest.mark.parametrize(
    ("columns", "cell"), [({}, "min_p_mw"), ({"min_p_mw": 0.0, "p_mw": -5.0}, "p_mw")]
)
def test_losses_backwards_are_refused_where_runpp_lacks_them(columns, cell, monkeypatch):
    monkeypatch.setattr("pandapower_cc.net.dclines.DCLINES_REVERSE", False)
    with pytest.raises(cc.InputError, match=f"dcline 0, {cell} = .*before pandapower 3.2"):
        pp.runcc_opf(_two_areas((50, 10), loss_percent=2.0, **columns))
