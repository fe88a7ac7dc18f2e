"""Controllable sgens, loads and storages balance errors by their slack_weight."""

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.replay import dispatched, runpp

LIMITS = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "slack_weight": 1.0}


def scheduled_exchange(et="storage", **columns):
    """The ring imports exactly 50 MW. The unit is cheaper than the gen, so it sits at a limit."""
    net = nets.ring()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 50.0
    lowest, price = {"storage": (-20.0, -20.0), "load": (0.0, -20.0), "sgen": (0.0, 20.0)}[et]
    given = {"p_mw": 10.0, "min_p_mw": lowest, "max_p_mw": 20.0} | LIMITS | columns
    more = {"max_e_mwh": 50.0} if et == "storage" else {}
    index = getattr(pp, f"create_{et}")(net, 1, **given, **more)
    pp.create_poly_cost(net, index, et, price)
    return net, index


def held_in_runpp(net, et, index, error, q_per_p=0.0):
    """The power flow in which the unit makes up for an error of load 0, found by iteration."""
    new, sign = dispatched(net), 1 if et == "sgen" else -1
    new.load.loc[0, ["p_mw", "q_mvar"]] *= 1 + error / new.load.p_mw[0]
    for _ in range(7):
        runpp(new, tolerance_mva=1e-10)
        change = sign * (new.res_ext_grid.p_mw[0] - 50.0)
        new[et].loc[index, ["p_mw", "q_mvar"]] += np.array([1.0, q_per_p]) * change
    return new


@pytest.mark.parametrize("et", ["storage", "sgen", "load"])
def test_unit_holds_the_exchange_and_keeps_a_margin(et):
    net, index = scheduled_exchange(et)
    pp.runcc_opf(net)
    assert net.res_cc_summary.guarantee_met[0]
    assert net[f"res_{et}_cc"].participation[index] == 1
    assert net.res_ext_grid_cc.std_p_mw[0] == 0
    limit = "max_p_mw" if et == "sgen" else "min_p_mw"
    at_quantile = held_in_runpp(net, et, index, 1.644854 * 4.0)
    assert at_quantile[et].p_mw[index] == pytest.approx(net[et][limit][index], abs=0.03)
    assert net[f"res_{et}_cc"][limit][index] == pytest.approx(
        net[f"res_{et}"].p_mw[index], abs=0.02
    )
    loaded = pp.from_json_string(pp.to_json(net))
    worst = cc.validate(loaded, 4000).limits.iloc[0]
    assert (worst.et, worst.limit) == (et, limit)
    assert worst.rate_low < 0.05 < worst.rate_high
    assert "The guarantee is met" in cc.report(loaded)


def test_constant_power_factor_and_voltage_dependence():
    power_factor = {"q_mvar": 4.0, "min_q_mvar": -9.0, "max_q_mvar": 7.0}
    net, index = scheduled_exchange("sgen", constant_power_factor=True, **power_factor)
    net.sgen["bus"] = 2
    net.load[net.load.filter(like="const_z").columns] = 60.0
    pp.runcc_opf(net, nonlinear_samples=0)
    up, down = (held_in_runpp(net, "sgen", index, error, 0.4) for error in (0.04, -0.04))
    assert net.res_bus_cc.std_vm_pu[2] == pytest.approx(
        50 * abs(up.res_bus.vm_pu[2] - down.res_bus.vm_pu[2]), rel=1e-3
    )
    row = net.res_cc_risk.query("et == 'sgen' and limit == 'max_q_mvar'").iloc[0]
    assert row["std"] == pytest.approx(50 * (up.sgen.q_mvar[0] - down.sgen.q_mvar[0]), rel=1e-3)
    assert row.probability == pytest.approx(0.05, abs=2e-3)


@pytest.mark.parametrize("rule", ["capacity", "optimal"])
def test_other_rules_take_only_weighted_units(rule):
    net, index = scheduled_exchange()
    other = pp.create_storage(net, 2, 0.0, 9.0, min_p_mw=-9.0, max_p_mw=9.0, **LIMITS)
    net.storage.loc[other, "slack_weight"] = 0.0
    net.gen["max_p_mw"] = 10.0
    pp.runcc_opf(net, participation=rule, std_percent=0, epsilon=0.2)
    factors = net.res_storage_cc.participation
    assert factors[other] == 0
    assert factors[index] + net.res_gen_cc.participation[0] == pytest.approx(1)
    assert factors[index] == pytest.approx(0.8) if rule == "capacity" else factors[index] > 0


def test_weight_on_a_fixed_unit_is_refused():
    net, _ = scheduled_exchange(controllable=False)
    with pytest.raises(cc.InputError, match=r"storage 0, slack_weight.*controllable"):
        pp.runcc_opf(net)
