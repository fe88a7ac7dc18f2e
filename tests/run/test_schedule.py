"""`run_schedule`, against reference costs, separate runs, closed forms and `runpp`."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, run_timeseries
from scipy.stats import norm

import pandapower_cc as cc
from pandapower_cc.net.step_length import step_length
from tests import controlled, nets, replay
from tests.days import add_battery, day
from tests.secure import after_outage

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

PLAIN = {"epsilon": 0.5, "std_percent": 0, "opf_flow_lim": "S"}
PRICE = ("poly_cost", "cp1_eur_per_mw")
SOC = "res_storage_cc.soc_percent"


def market(**battery):
    """One bus with no losses: a load of 20 ± 1 MW, an ext_grid, and a battery of 5 MW and 20 MWh."""
    net = nets.empty()
    bus = nets.add_bus(net, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, max_p_mw=100.0), "ext_grid", 10.0)
    pp.create_load(net, bus, 20.0, controllable=False, std_p_mw=1.0)
    return add_battery(net, bus, **{"mw": 5.0, "mwh": 20.0} | battery)


def prices(*values, index=None):
    return {PRICE: pd.DataFrame({0: np.array(values, float)}, index)}


@pytest.mark.parametrize(
    ("name", "battery", "ramps", "cost"),
    [
        ("case9", (4, 40, 160), False, 94177.210),
        pytest.param("case9", None, False, 94866.973, marks=pytest.mark.slow),
        pytest.param("case9", (4, 40, 160), True, 94177.210, marks=pytest.mark.slow),
        pytest.param("case118", None, False, 2341152.60, marks=pytest.mark.slow),
        pytest.param("case118", (58, 300, 1200), False, 2339901.17, marks=pytest.mark.slow),
        ("case118", (58, 300, 1200), True, 2340088.30),
    ],
)
def test_reference_costs(name, battery, ramps, cost):
    net = nets.matpower(name)
    if battery:
        add_battery(net, net.bus.index[battery[0]], *battery[1:])
    for et in ("gen", "ext_grid") if ramps else ():
        net[et]["max_ramp_mw_per_h"] = 0.04 * net[et].max_p_mw
    assert cc.run_schedule(net, day(net), **PLAIN).cost == pytest.approx(cost, rel=1e-6)


def test_steps_that_nothing_couples_are_separate_runs_and_the_net_stays():
    net = nets.congested_ring()
    profiles = {("load", "p_mw"): pd.DataFrame({0: [80.0, 60.0, 85.0]}, [7, 8, 9])}
    profiles["load", "std_p_percent"] = pd.DataFrame({0: [5.0, 1.0, 8.0]}, [7, 8, 9])
    before = copy.deepcopy(net)
    schedule = pickle.loads(pickle.dumps(cc.run_schedule(net, profiles, step_hours=0.25)))
    assert pp.toolbox.nets_equal(net, before)
    for step in (7, 8, 9):
        alone = schedule.net_at(step)
        replay.assert_replays(alone)
        assert alone.load.p_mw[0] == profiles["load", "p_mw"][0][step]
        pp.runcc_opf(alone)
        assert schedule.summary.cost[step] == pytest.approx(alone.res_cost, rel=2e-4)
        np.testing.assert_allclose(
            schedule.output["res_bus.lam_p"].loc[step], alone.res_bus.lam_p, 5e-3
        )
    assert schedule.cost == pytest.approx(schedule.summary.cost.sum() / 4)
    assert set(schedule.risk.time_step) == {7, 8, 9}
    with pytest.raises(cc.InputError, match="no such time step"):
        schedule.net_at(0)


def test_energy_follows_both_efficiencies_to_the_final_state():
    net = market(charge_efficiency_percent=80.0, discharge_efficiency_percent=90.0)
    net.storage[["final_soc_percent", "min_e_mwh"]] = 30.0, 2.0
    schedule = cc.run_schedule(net, prices(10, 50, 60, 20), step_hours=2.0)
    # It fills its 10 MWh at 8 MWh a step, and gives all above 2 MWh when that pays most.
    drawn = [10 / 2, -(18 - 2 - 10 / 0.9) * 0.9 / 2, -5.0, 4 / 0.8 / 2]
    np.testing.assert_allclose(schedule.output["res_storage.p_mw"][0], drawn, atol=1e-4)
    np.testing.assert_allclose(schedule.output[SOC][0].iloc[[0, 2, 3]], [90, 10, 30], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_no_storage_burns_energy_at_negative_prices(seed):
    values = np.random.default_rng(seed).uniform(-30, 5, 6)
    schedule = cc.run_schedule(market(mwh=5.0, efficiency=80.0), prices(*values))
    p = schedule.output["res_storage.p_mw"][0]
    energy = 2.5 + np.where(p > 0, 0.8 * p, p / 0.8).cumsum()
    np.testing.assert_allclose(schedule.output[SOC][0], 20 * energy, atol=1e-4)
    assert -1e-5 < energy.min() <= energy.max() < 5 + 1e-5
    assert schedule.cost < 20 * values.sum() - 10


def test_no_storage_burns_surplus_wind():
    net = market(mwh=5.0, efficiency=80.0, soc_percent=100.0)
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_sgen(net, 0, 20.5, controllable=False)
    with pytest.raises(cc.CCOPFNotConverged, match=r"time step \d: "):
        cc.run_schedule(net, prices(10, 10), epsilon=0.5)


@pytest.mark.parametrize("rho", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("horizon", [None, 2])
def test_energy_margin_grows_with_the_summed_errors(rho, horizon):
    net = market(efficiency=100.0, slack_weight=1.0)
    net.ext_grid["slack_weight"] = 0.0
    schedule = cc.run_schedule(net, prices(1, 2, 30, 40), 0.5, rho, horizon)
    rows = schedule.risk.query("limit == 'max_e_mwh'").sort_values("time_step")
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    stds = [0.5 * np.sqrt((rho ** lags[:count, :count]).sum()) for count in range(1, 5)]
    np.testing.assert_allclose(rows["std"], stds, rtol=1e-6)
    np.testing.assert_allclose(rows.margin, norm.isf(0.05) * np.array(stds), rtol=1e-3)


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_a_unit_that_balances_keeps_room_in_its_ramp(rho):
    net = market(efficiency=100.0)
    net.ext_grid["max_ramp_mw_per_h"] = 8.0
    schedule = cc.run_schedule(net, prices(10, 50), 0.5, rho)
    change = schedule.output["res_ext_grid.p_mw"][0].diff()[1]
    assert -change == pytest.approx(4 - norm.isf(0.05) * np.sqrt(2 - 2 * rho), abs=2e-3)
    row = cc.validate(schedule, 4000).limits.iloc[0]
    assert (row.time_step, row.limit) == (1, "max_ramp_mw_per_h")
    assert row.rate_low < 0.05 < row.rate_high


def test_drawn_days_keep_the_energy_in_runpp():
    net = add_battery(nets.ring(), 2, 15.0, 30.0, slack_weight=1.0)
    schedule = cc.run_schedule(
        net, {PRICE: pd.DataFrame({0: [5.0, 6.0, 25.0]})}, time_correlation=1
    )
    energy = np.full(2, 15.0)
    for step in (0, 1):  # fully correlated, a day at the quantile has it at every step
        for number, score in enumerate((-norm.isf(0.05), -norm.isf(0.1))):
            p = _storage_in_runpp(schedule.net_at(step), 4 * score)
            energy[number] += p * 0.95 if p > 0 else p / 0.95
    assert energy[0] == pytest.approx(30, abs=0.08)
    assert energy[1] < 29.5
    worst = cc.validate(schedule, 4000).limits.query("limit == 'max_e_mwh'").iloc[0]
    assert worst.rate_low < 0.05 < worst.rate_high


def _storage_in_runpp(net, error):
    """Its P once it has taken half of what the load's error and the losses change."""
    replayed = cc.dispatched_net(net)
    replayed.load[["p_mw", "q_mvar"]] += error, error / 4
    for _ in range(12):
        replay.runpp(replayed)
        taken = replayed.res_ext_grid.p_mw[0] - net.res_ext_grid.p_mw[0]
        replayed.storage["p_mw"] = (replayed.storage.p_mw + net.res_storage.p_mw - taken) / 2
    return replayed.storage.p_mw[0]


def test_horizon_carries_the_charge_and_the_ramp():
    net = market(efficiency=90.0, max_ramp_mw_per_h=4.0)
    profile = prices(10, 12, 40, 45, 9, 8, 50)
    whole, rolled = (cc.run_schedule(net, profile, horizon=each) for each in (None, 4))
    p = rolled.output["res_storage.p_mw"][0]
    energy = 10 + np.where(p > 0, 0.9 * p, p / 0.9).cumsum()
    np.testing.assert_allclose(rolled.output[SOC][0], 5 * energy, atol=1e-4)
    assert energy[-1] > 10 - 1e-5
    assert p.diff().abs().max() == pytest.approx(4, abs=1e-5)
    assert whole.cost - 1e-4 < rolled.cost < 20 * profile[PRICE][0].sum() - 100


WIND = dict.fromkeys([("sgen", "p_mw"), ("sgen", "max_p_mw")], pd.DataFrame([4.0, 12.0, 6.0]))


def _feeder(**columns):
    return add_battery(controlled.feeder(1.0), 3, 2.0, 4.0, **columns)


def _with_taps():
    net = _feeder()
    net.trafo["tap_controllable"] = True
    return net, WIND, {}


def _with_history():
    net = add_battery(nets.congested_ring(), 2, 10.0, 20.0, slack_weight=0.5)
    errors = pd.DataFrame({"load.0": np.random.default_rng(0).gamma(2.0, 2.0, 3000) - 4.0})
    return (
        net,
        day(net, 3),
        {"uncertainty": cc.Uncertainty.from_samples(errors), "distribution": "empirical"},
    )


def _with_outages():
    net = after_outage(add_battery(nets.ring(), 2, 10.0, 20.0), 100.0, 0.05)
    net.line.loc[0, "max_i_ka"] = 0.2
    return net, day(net, 3), {"nminus1_cases": "branches"}


@pytest.mark.filterwarnings("ignore::pandapower_cc.InputWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: (_feeder(slack_weight=0.2), WIND, {"curtailment": "cap"}),
        lambda: (
            nets.congested_ring(),
            day(nets.ring(), 3),
            {"enforce_q_lims": True, "joint": True},
        ),
        lambda: (controlled.discrete(_feeder()), WIND, {"run_control": True}),
        _with_taps,
        _with_history,
        _with_outages,
    ],
    ids=["caps", "saturation", "controllers", "taps", "history", "outages"],
)
@pytest.mark.slow
def test_it_combines(make):
    net, profiles, keywords = make()
    schedule = cc.run_schedule(net, profiles, time_correlation=0.6, **keywords)
    assert schedule.guarantee_met
    result = cc.validate(schedule, 2000)
    assert result.limits.rate.max() < 0.067
    if "nminus1_cases" in keywords:
        assert 0.035 < result.nminus1.rate.max() < 0.067
        assert len(schedule.table("res_cc_nminus1")) == 9
    replayed = cc.dispatched_net(schedule.net_at(1))
    replay.runpp(replayed, run_control="run_control" in keywords)
    np.testing.assert_allclose(
        replayed.res_bus.vm_pu, schedule.output["res_bus.vm_pu"].loc[1], atol=1e-6
    )


def test_shortfalls_and_conflicts_name_their_step():
    net = market(mwh=4.0, slack_weight=1.0)
    net.ext_grid["slack_weight"] = 0.0
    with pytest.warns(cc.ShortfallWarning, match=r"time step 2: storage 0, m.._e_mwh"):
        schedule = cc.run_schedule(net, prices(10, 10, 10))
    assert schedule.summary.guarantee_met.tolist() == [True, False, False]
    with pytest.raises(cc.CCOPFNotConverged, match="time step 1: ext_grid 0, max_p_mw") as caught:
        cc.run_schedule(market(), {("load", "p_mw"): pd.DataFrame([20.0, 110.0, 20.0])})
    assert set(caught.value.limits.time_step) == {1}


@pytest.mark.parametrize("start", ["2026-03-28 23:00", "2026-10-24 23:00"])
@pytest.mark.parametrize("naive", [False, True])
def test_time_index_gives_the_step_across_a_change_of_the_clocks(start, naive):
    index = pd.date_range(start, periods=24, freq="15min", tz="Europe/Berlin")
    faults = []
    assert step_length(index.tz_localize(None) if naive else index, None, faults) == 0.25
    assert not faults
    step_length(index.delete(5), None, faults)
    step_length(index, 1.0, faults)
    assert ["gap" in str(faults[0]), "contradicts" in str(faults[1])] == [True, True]


def test_time_labels_reach_the_results():
    index = pd.date_range("2026-06-01", periods=2, freq="30min")
    schedule = cc.run_schedule(market(), prices(10, 50, index=index))
    assert schedule.step_hours == 0.5
    assert schedule.output[SOC].index.equals(index)
    assert schedule.net_at(index[1]).res_cost == schedule.net_at(1).res_cost
    assert "2026-06-01 00:30" in cc.report(schedule, validation=cc.validate(schedule, 50))


def test_all_faults_come_in_one_error():
    net = market(soc_percent=120.0)
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: [1.0, np.nan, 3.0]}),
        ("load", "q_mvar"): pd.DataFrame({9: [1.0, 2.0, 3.0]}),
        PRICE: pd.DataFrame({0: [1.0, 2.0]}),
    }
    with pytest.raises(cc.InputError) as caught:
        cc.run_schedule(net, profiles, time_correlation=2, participation="optimal")
    for told in (
        "gap",
        "no index 9",
        "2 rows against 3",
        "soc_percent = 120",
        "time_correlation",
        "run_schedule",
    ):
        assert told in str(caught.value)
    with pytest.raises(cc.InputError, match=r"std_p_mw = -1.0: .*\(at time step 1\)"):
        cc.run_schedule(market(), {("load", "std_p_mw"): pd.DataFrame([1.0, -1.0, -1.0])})
    with pytest.raises(cc.InputError, match="horizon of at most 3000"):
        cc.run_schedule(market(), prices(*range(9000)))


def test_doubts_about_storages_and_profiles():
    net = market(controllable=False)
    nets.add_gen(net, 0, 0.0, pp.create_sgen, max_p_mw=1.0, std_p_mw=0.0)
    profiles = dict.fromkeys([("storage", "p_mw"), ("sgen", "p_mw")], pd.DataFrame([5.0] * 3))
    with pytest.warns(cc.InputWarning, match=r"(?s)max_p_mw.*beyond its energy limits") as caught:
        cc.run_schedule(net, profiles)
    assert len(caught) == 1


def test_efficiency_as_a_fraction_is_doubted():
    with pytest.warns(cc.InputWarning, match="Write 95 for 0.95"):
        cc.run_schedule(market(efficiency=0.95), prices(10, 20))


@pytest.mark.parametrize(("final", "soc"), [(np.nan, 100.0), (40.0, 40.0)])
@pytest.mark.parametrize("horizon", [None, 2])
def test_storage_that_shrinks_ends_within_its_last_size(final, soc, horizon):
    net = market(efficiency=100.0, final_soc_percent=final)
    sizes = {("storage", "max_e_mwh"): pd.DataFrame({0: [20.0, 8.0, 5.0]})}
    schedule = cc.run_schedule(net, prices(10, 10, 10) | sizes, horizon=horizon)
    assert schedule.output[SOC].iloc[-1, 0] == pytest.approx(soc, abs=1e-3)


def test_time_series_with_a_storage_names_run_schedule():
    net = market()
    ConstControl(
        net, "load", "p_mw", [0], profile_name=[0], data_source=DFData(pd.DataFrame([20.0]))
    )
    with pytest.warns(cc.InputWarning, match="run_schedule"):
        run_timeseries(net, range(1), run=pp.runcc_opf, verbose=False)
