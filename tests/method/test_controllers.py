"""`run_control=True`, against pandapower's own controllers."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.control.controller.DERController as der
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.shunt_control import DiscreteShuntController
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from scipy.optimize import brentq

import pandapower_cc as cc
from tests import nets, replay
from tests.controlled import (
    assert_at_rest,
    continuous,
    discrete,
    feeder,
    inverter,
    values,
    with_errors,
)

COSPHI_OF_P = {"p_points_pu": (0, 0.3, 1), "cosphi_points": (1, 1, -0.97)}
COSPHI_OF_V = {"vm_points_pu": (0.9, 1.03, 1.08), "cosphi_points": (1, 1, -0.95)}


def reactor(net, tol=0.006, q_mvar=0.5):
    pp.create_shunt(net, 2, q_mvar, step=0, max_step=8)
    DiscreteShuntController(net, 0, 1.03, tol=tol)
    return net


def three_windings():
    net = feeder()
    net.trafo["in_service"] = False
    low = nets.add_bus(net, 10.0)
    pp.create_transformer3w(net, 0, 1, low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100.0)
    pp.create_load(net, low, 10.0, 4.0, std_p_percent=20.0)
    return discrete(net, element="trafo3w", side="mv")


def cascade():
    """Behind the feeder's tap changer, a second one on the low side of its transformer."""
    net = discrete(feeder())
    low = nets.add_bus(net, 0.4, min_vm_pu=0.96, max_vm_pu=1.04)
    trafo = pp.create_transformer(net, 3, low, "0.63 MVA 20/0.4 kV")
    net.trafo.loc[trafo, ["tap_side", "tap_min", "tap_max"]] = "lv", -4, 4
    pp.create_load(net, low, 0.3, 0.1, std_p_percent=30.0)
    return continuous(net, trafo, 1.02)


def fixed_inverter(**keywords):
    """Beside the farm, a scaled PV plant that the OPF cannot curtail."""
    net = feeder(1.03)
    pv = pp.create_sgen(net, 2, 6.0, 0.5, sn_mva=6.5, scaling=0.5, std_p_percent=15.0)
    return inverter(net, pv, **keywords)


NETS = {
    "continuous": lambda: continuous(feeder()),
    "discrete": lambda: discrete(feeder()),
    "continuous, at its end": lambda: continuous(feeder(tap_range=1)),
    "discrete, near its end": lambda: discrete(feeder(1.05, tap_range=2)),
    "parallel": lambda: discrete(feeder(parallel=2), [0, 1]),
    "parallel, a controller each": lambda: continuous(continuous(feeder(parallel=2)), 1),
    "trafo3w": three_windings,
    "cascade": cascade,
    "reactor": lambda: reactor(feeder()),
    "Q(V)": lambda: inverter(feeder(1.05)),
    "Q(V) and a tap": lambda: inverter(discrete(feeder())),
    "constant Q": lambda: inverter(feeder(), q_model=der.QModelConstQ(-0.1)),
    "cos phi": lambda: inverter(feeder(), q_model=der.QModelCosphiPQ(-0.99)),
    "cos phi(P)": lambda: inverter(feeder(), q_model=der.QModelCosphiPCurve(COSPHI_OF_P)),
    "cos phi(V)": lambda: inverter(feeder(), q_model=der.QModelCosphiVCurve(COSPHI_OF_V)),
    "area": lambda: inverter(feeder(), q_model=der.QModelConstQ(-0.3), pqv_area=der.PQVArea4105(1)),
    "HV area": lambda: inverter(feeder(1.05), pqv_area=der.PQVArea4120V1()),
    "fixed, Q gives way": lambda: fixed_inverter(saturate_sn_mva=6.2, q_prio=False),
    "fixed, P gives way": lambda: fixed_inverter(
        q_model=der.QModelConstQ(-0.3), saturate_sn_mva=6.0
    ),
}
QUICK = ("discrete", "Q(V)")


def solved(name, *arguments, **keywords):
    net = NETS[name]()
    cc.runcc_opf(net, *arguments, run_control=True, **keywords)
    return net


def fresh_errors(net, count, seed=1):
    errors = net.res_cc_uncertainty
    scores = np.random.default_rng(seed).standard_normal((count, len(errors)))
    return pd.DataFrame(scores * errors["std"].to_numpy(), columns=errors.label)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in NETS]
)
def test_the_dispatch_is_at_rest_and_validate_steps_as_pandapower_does(name):
    net = solved(name)
    assert net.res_cc_summary.guarantee_met[0]
    assert_at_rest(net)
    assert cc.validate(net, 4000).limits.rate.max() < 0.062
    if name == "fixed, P gives way":
        return  # runpp starts from the P that was already cut
    errors = 2 * fresh_errors(net, 3)
    limits = cc.validate(net, errors).limits
    seen = np.array([values(each, limits) for each in with_errors(net, errors)])
    worst = np.where(limits["limit"].str.startswith("max"), seen.max(axis=0), seen.min(axis=0))
    # With an inverter too, pandapower's tap sees voltages that Q has not yet answered.
    if name != "Q(V) and a tap":
        np.testing.assert_allclose(limits.worst_value, worst, rtol=2e-3, atol=2e-4)


def safe_wind(vm_substation):
    """By runpp alone: the farm's output at which its bus reaches 1.05 p.u."""
    net = feeder()
    net.trafo["in_service"] = False
    net.ext_grid.loc[0, ["bus", "vm_pu"]] = 1, vm_substation

    def excess(p_mw):
        net.sgen["p_mw"] = p_mw
        replay.runpp(net)
        return net.res_bus.vm_pu[3] - 1.05

    return brentq(excess, 0.0, 20.0, xtol=1e-4)


@pytest.mark.parametrize(("name", "edge"), [("continuous", 1 / 0.999), ("discrete", 1.01)])
def test_the_margin_covers_the_band_and_no_more(name, edge):
    net = NETS[name]()
    net.load["std_p_percent"] = 0.0
    cc.runcc_opf(net, run_control=True)
    assert net.res_sgen.p_mw[0] == pytest.approx(safe_wind(edge) - 1.645, abs=0.03)


def test_without_errors_the_band_is_still_covered():
    net = solved("discrete", 0.5)
    assert net.res_sgen.p_mw[0] == pytest.approx(safe_wind(1.01), abs=0.03)


@pytest.mark.slow
def test_the_guarantee_holds_from_any_tap_position():
    """Here the tap comes to rest at the top of its band, where the margin is used up."""
    net = discrete(feeder(1.033))
    net.load["std_p_percent"] = 0.0
    cc.runcc_opf(net, run_control=True)
    errors = pd.DataFrame({"sgen.0": [1.645] * 5})
    replays = with_errors(net, errors, starts=[-2, 0, 1, 2, 4])
    highest = [each.res_bus.vm_pu[3] for each in replays]
    assert 1.045 < max(highest) <= 1.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["continuous, at its end", "Q(V)", "cos phi(P)", "cos phi(V)"])
def test_where_no_band_matters_the_risk_is_epsilon(name):
    assert cc.validate(solved(name), 20_000).limits.rate.max() == pytest.approx(0.05, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"curtailment": "cap"},
        {"joint": True},
        {"participation": "optimal"},
        {"enforce_q_lims": True},
        {"epsilon": 0.002},
    ],
    ids=str,
)
def test_other_keywords_combine(keywords):
    net = continuous(feeder(), tol=1e-4)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = np.nan
    net.bus.loc[2, "max_vm_pu"] = 1.02
    nets.add_gen(net, 2, 60.0, max_p_mw=3.0, min_q_mvar=-0.2, max_q_mvar=0.2, vm_pu=1.01)
    net.gen[["min_q_mvar", "max_q_mvar"]] *= 1 if "enforce_q_lims" in keywords else 20
    cc.runcc_opf(inverter(net), run_control=True, **keywords)
    assert net.res_cc_summary.guarantee_met[0]
    assert_at_rest(net)
    result = cc.validate(net, 20_000)
    rate = result.any_rate if "joint" in keywords else result.limits.rate.max()
    assert rate < 1.25 * keywords.get("epsilon", 0.05) + 0.0007


@pytest.mark.slow
def test_the_opf_chooses_a_shunt_beside_a_controlled_tap():
    net = discrete(feeder())
    pp.create_shunt(net, 3, 0.5, step=0, max_step=3, controllable=True)
    cc.runcc_opf(net, run_control=True)
    assert net.res_shunt_cc.step[0] == 3
    assert net.res_sgen.p_mw[0] > solved("discrete").res_sgen.p_mw[0] + 1
    assert_at_rest(net)


def test_the_net_and_its_controllers_are_left_as_they_were():
    net = NETS["Q(V) and a tap"]()
    states = [repr(vars(each)) for each in net.controller.object]
    before = {key: net[key].copy() for key in ("trafo", "sgen")}
    cc.runcc_opf(net, run_control=True)
    cc.validate(net, 10)
    assert states == [repr(vars(each)) for each in net.controller.object]
    replay.assert_same(before, {key: net[key] for key in before})


def test_validate_can_freeze_the_controllers_or_let_them_act():
    net = solved("Q(V)")
    assert cc.validate(net, 2000, run_control=False).limits.rate.max() > 0.1
    with pytest.warns(cc.InputWarning, match=r"controller 0 \(DERController\).*run_control=True"):
        cc.runcc_opf(net := inverter(feeder()))
    assert cc.validate(net, 2000, run_control=True).limits.rate.max() == 0


def test_a_changed_controller_makes_the_results_stale():
    net = solved("discrete")
    saved = pp.from_json_string(pp.to_json(net))
    assert cc.validate(saved, 10).limits.predicted.max() == pytest.approx(0.05, abs=0.002)
    net.controller.object[0].vm_upper_pu = 1.02
    with pytest.raises(cc.InputError, match=r"net\.controller has changed"):
        cc.dispatched_net(net)


def gen_at_substation():
    net = discrete(feeder())
    nets.add_gen(net, 1, 60.0)
    return net


def changed(net, table, **cells):
    net[table] = net[table].assign(**cells)
    return net


def foreign():
    net = feeder()
    control.CharacteristicControl(net, "trafo", "vk_percent", 0, "trafo", "tap_pos", 0, 0)
    return net


class OwnModel(der.QModelConstQ):
    pass


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (foreign, "controller 0: this CharacteristicControl is not modelled"),
        (lambda: inverter(feeder(), q_model=OwnModel(0.1)), "has a OwnModel"),
        (
            lambda: continuous(continuous(feeder(parallel=2)), 1, 1.03),
            "controller 0, 1: they fight",
        ),
        (lambda: pp.from_json_string(pp.to_json(inverter(feeder()))), "the text that pp.to_json"),
        (lambda: continuous(discrete(feeder())), "fights controller 0 over trafo 0"),
        (gen_at_substation, "fights the gen"),
        (lambda: discrete(feeder(), band=(1.01, 0.99)), "band of voltages is empty"),
        (lambda: changed(discrete(feeder()), "trafo", tap_changer_type=None), "or not at all"),
        (lambda: changed(discrete(feeder()), "trafo", tap_controllable=True), "the OPF cannot"),
        (lambda: inverter(discrete(feeder(), level=1)), "different levels"),
        (lambda: inverter(changed(feeder(), "sgen", sn_mva=np.nan)), "needs an sn_mva"),
        (lambda: continuous(feeder(), check_tap_bounds=False), "check_tap_bounds"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(make, cause):
    with pytest.raises(cc.InputError, match=cause):
        cc.runcc_opf(make(), run_control=True)


STEEP = {"vm_points_pu": (1.03, 1.045), "q_points_pu": (0.0, -0.5)}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: discrete(feeder(), band=(0.998, 1.002)), "Widen the band"),
        (lambda: reactor(feeder(), tol=1e-3), "Widen the band"),
        (lambda: inverter(feeder(), q_model=der.QModelQVCurve(STEEP)), "damping_coef"),
    ],
)
def test_controllers_that_never_settle_are_named(make, cause):
    with pytest.raises(cc.CCOPFNotConverged, match=f"controller 0 never settles.*{cause}"):
        cc.runcc_opf(make(), run_control=True)


def test_pandapower_does_not_settle_on_the_steep_curve_either():
    net = inverter(changed(feeder(), "sgen", p_mw=6.0), q_model=der.QModelQVCurve(STEEP))
    with pytest.raises(pp.auxiliary.ControllerNotConverged):
        replay.runpp(net, run_control=True)


def test_controllers_with_nothing_to_do_change_nothing():
    net, plain = discrete(feeder(parallel=2), 1), feeder()
    net.trafo.loc[1, "in_service"] = False
    control.ConstControl(net, "load", "p_mw", [0])
    cc.runcc_opf(plain)
    for run_control in (False, True):
        cc.runcc_opf(net, run_control=run_control)
        assert net.res_cost == pytest.approx(plain.res_cost)


@pytest.mark.slow
def test_time_series_and_studies_give_the_separate_runs():
    net = NETS["Q(V) and a tap"]()
    profile = pd.DataFrame({1: [0.5, 3.0]})
    wanted = []
    for p_mw in profile[1]:
        each = copy.deepcopy(net)
        each.load.loc[1, "p_mw"] = p_mw
        cc.runcc_opf(each, run_control=True)
        wanted.append(each.res_sgen.p_mw[0])
    record, profiles = [("res_sgen", "p_mw")], {("load", "p_mw"): profile}
    study = cc.run_study(net, profiles=profiles, record=record, workers=1, run_control=True)
    np.testing.assert_allclose(study["res_sgen.0.p_mw"], wanted, atol=0.01)
    control.ConstControl(net, "load", "p_mw", [1], [1], DFData(profile))
    writer = OutputWriter(net, log_variables=record)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        run_timeseries(net, range(2), run=pp.runcc_opf, run_control=True, verbose=False)
    np.testing.assert_allclose(writer.output["res_sgen.p_mw"][0], wanted, atol=0.01)
