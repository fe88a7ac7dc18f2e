"""enforce_q_lims=True, against pandapower's own power flow with that option."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.sampling import ac_deviations
from pandapower_cc.net.case import read_case
from pandapower_cc.results.dispatch import read_dispatch
from pandapower_cc.sensitivity import power_flow
from tests import nets
from tests.replay import runpp


def narrow_ring():
    """The gen holds the load's voltage up, with a Q range far narrower than its margins."""
    net = nets.ring()
    net.gen[["min_q_mvar", "max_q_mvar"]] = 9.0, 10.0
    net.load["std_q_mvar"] = 4.0
    net.bus.loc[2, "min_vm_pu"] = 1.004
    return net


def load_errors(net, count, percent, seed=0):
    scores = np.random.default_rng(seed).standard_normal((count, len(net.load)))
    labels = [f"load.{index}" for index in net.load.index]
    return pd.DataFrame(scores * percent / 100 * net.load.p_mw.to_numpy(), columns=labels)


def in_runpp(net, errors):
    """The bus voltages and line loadings for each row of errors."""
    new, states = cc.dispatched_net(net), []
    for row in errors.to_numpy():
        new.load["scaling"] = 1 + row / net.load.p_mw
        runpp(new, enforce_q_lims=True, tolerance_mva=1e-9)
        states.append(np.r_[new.res_bus.vm_pu, new.res_line.loading_percent])
    return np.array(states)


def _assert_same_extremes(net, errors):
    limits, states = cc.validate(net, errors).limits, in_runpp(net, errors)
    limits = limits[limits.et.isin(["bus", "line"])]
    columns = limits.element + np.where(limits.et == "line", len(net.bus), 0)
    upper = limits.limit.str.startswith("max")
    worst = np.where(upper, states.max(axis=0)[columns], states.min(axis=0)[columns])
    np.testing.assert_allclose(limits.worst_value, worst, rtol=0, atol=2e-6)
    return states


@pytest.mark.parametrize("chord_steps", [25, 0], ids=["chord", "Newton"])
def test_power_flows_saturate_as_runpp_does(chord_steps, monkeypatch):
    net = nets.bundled("case118")
    pp.runcc_opf(net, std_percent=5, enforce_q_lims=True, nonlinear_samples=0)
    monkeypatch.setattr(power_flow, "_CHORD_STEPS", chord_steps)
    states = _assert_same_extremes(net, load_errors(net, 8, 10))
    let_go = np.abs(states[:, net.gen.bus] - net.res_gen.vm_pu.to_numpy()) > 1e-5
    assert let_go.sum(axis=1).min() >= 3


def test_two_gens_on_a_bus_and_a_dcline():
    net = narrow_ring()
    net.load = net.load.drop(columns="std_q_mvar")
    nets.add_gen(net, 1, 35.0, min_q_mvar=-0.5, max_q_mvar=0.2)
    q = {
        "min_q_from_mvar": -0.3,
        "max_q_from_mvar": 0.3,
        "min_q_to_mvar": -0.3,
        "max_q_to_mvar": 0.3,
    }
    far = nets.add_bus(net)
    nets.add_line(net, 1, far)
    pp.create_dcline(net, far, 2, 5.0, 1.0, 0.0, 1.0, 1.0, max_p_mw=10.0, **q)
    pp.runcc_opf(net, enforce_q_lims=True)
    assert net.res_cc_summary.guarantee_met[0]
    _assert_same_extremes(net, load_errors(net, 8, 8))


def test_narrow_range_is_no_shortfall_and_the_voltage_holds():
    net = narrow_ring()
    with pytest.warns(cc.ShortfallWarning, match="enforce_q_lims=True"):
        pp.runcc_opf(net)
    net.load = net.load.drop(columns="std_q_mvar")
    pp.runcc_opf(net, enforce_q_lims=True)
    assert net.res_cc_summary.guarantee_met[0]
    assert net.res_cc_risk.query("et == 'gen' and limit.str.contains('q_')").empty
    # The voltage falls with the load, so its limit is reached at the error's quantile.
    quantile = pd.DataFrame({"load.0": [stats.norm.isf(0.05) * 4.0]})
    std = net.res_bus_cc.std_vm_pu[2]
    assert in_runpp(net, quantile)[0, 2] == pytest.approx(1.004, abs=0.04 * std)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"joint": True}, {"distribution": stats.gamma(3)}, {"participation": "optimal"}],
)
@pytest.mark.slow
def test_case118_holds_where_the_deterministic_dispatch_does_not(keywords):
    net = nets.bundled("case118")
    pp.runcc_opf(net, std_percent=5, enforce_q_lims=True, **keywords)
    assert net.res_cc_summary.guarantee_met[0]
    result = cc.validate(pp.from_json_string(pp.to_json(net)), 3000, seed=1)
    rate = result.any_rate if "joint" in keywords else result.limits.rate.max()
    assert 0.025 < rate < 0.0625
    predicted = result.limits.merge(net.res_cc_risk, on=["et", "element", "limit"])
    np.testing.assert_allclose(predicted.predicted, predicted.probability, atol=1e-12)


def test_linear_model_and_its_gradients_follow_the_power_flow():
    net, keywords = nets.bundled("case118"), {"std_percent": 1, "enforce_q_lims": True}
    pp.runcc_opf(net, **keywords)
    case = read_case(net, keywords)
    risk = Risk(case.problem, read_dispatch(net, case))
    rows = np.flatnonzero(risk.limits.random & (risk.limits.kind == 0))
    errors = risk.scenarios[:40].astype(float)
    model, exact = risk.deviations(rows, errors), ac_deviations(risk, rows, errors)[0]
    assert np.abs(model - exact).max() < 0.02 * exact.std(axis=1).max()
    draw = np.repeat(errors[:1], len(rows), axis=0)
    gradients = risk.model.gradients(rows, draw, risk.model.steps(errors[:1]).repeat(len(rows), 1))
    moved = np.hstack([risk.all_deviations(errors[:1] * each)[rows] for each in (1, 1.001)])
    np.testing.assert_allclose(gradients @ errors[0], np.diff(moved)[:, 0] / 0.001, atol=1e-7)


def test_sgen_whose_q_runpp_would_clip_is_refused():
    net = nets.ring()
    pp.create_sgen(net, 2, 5.0, 3.0, min_q_mvar=-1.0, max_q_mvar=1.0, controllable=False)
    with pytest.raises(cc.InputError, match=r"sgen 0, q_mvar.*enforce_q_lims"):
        pp.runcc_opf(net, enforce_q_lims=True)


def _fixed_gen(vm_pu):
    net = nets.ring()
    net.gen[["controllable", "vm_pu", "min_q_mvar", "max_q_mvar"]] = False, vm_pu, -5.0, 5.0
    return net


@pytest.mark.parametrize(("vm_pu", "q"), [(1.018, 5.0), (1.04, 5.0), (0.99, -5.0)])
def test_fixed_gen_is_saturated_at_the_forecast(vm_pu, q):
    net = _fixed_gen(vm_pu)
    with pytest.raises(cc.CCOPFNotConverged):
        pp.runcc_opf(net)
    pp.runcc_opf(net, enforce_q_lims=True)
    assert net.res_cc_summary.guarantee_met[0]
    assert net.res_gen.q_mvar[0] == pytest.approx(q)
    replayed = cc.dispatched_net(net)
    runpp(replayed)
    assert replayed.gen.vm_pu[0] == vm_pu
    np.testing.assert_allclose(replayed.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-7)
    states = _assert_same_extremes(net, pd.DataFrame({"load.0": [-40.0, -4.0, 4.0]}))
    assert net.res_bus_cc.std_vm_pu[1] == pytest.approx((states[1, 1] - states[2, 1]) / 2, rel=0.1)


def test_validate_takes_a_saturated_power_flow():
    net = _fixed_gen(1.018)
    net.gen["controllable"] = True
    runpp(net, enforce_q_lims=True)
    limits = cc.validate(net, pd.DataFrame({"load.0": [-40.0]}), enforce_q_lims=True).limits
    net.load["scaling"] = 0.5
    runpp(net, enforce_q_lims=True)
    voltages = limits.query("limit == 'max_vm_pu'").set_index("element").worst_value
    np.testing.assert_allclose(voltages[[1, 2]], net.res_bus.vm_pu[1:], atol=1e-7)


def test_reserve_of_q_where_a_narrow_band_cannot_take_the_saturation():
    net = nets.ring()
    net.load["std_q_mvar"] = 8.0
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 1.0199, 1.0201
    net.gen[["min_q_mvar", "max_q_mvar"]] = -12.0, 19.0
    net.ext_grid["controllable"] = True
    net.poly_cost.loc[0, "cq1_eur_per_mvar"] = 1.0  # so the gen is dispatched at its Q limit
    pp.runcc_opf(net)
    cost = net.res_cost
    pp.runcc_opf(net, enforce_q_lims=True)
    assert net.res_cc_summary.guarantee_met[0]
    assert net.res_cost == pytest.approx(cost, rel=1e-3)
    assert cc.validate(net, 4000).limits.rate.max() < 0.06
