"""Hosting capacity, against bisection in `runpp`."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.stats import norm

import pandapower_cc as cc
from pandapower_cc.__main__ import main
from pandapower_cc.formats.files import save_net
from tests import controlled, nets, replay

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

Z = norm.isf(0.05)


def feeder(**keywords):
    """With certain loads, so that the plant's error is the only one."""
    net = controlled.feeder(1.02, **keywords)
    net.sgen = net.sgen.iloc[:0]
    net.load["std_p_percent"] = 0.0
    return net


def largest_infeed(net, bus, **options):
    net = copy.deepcopy(net)
    plant = pp.create_sgen(net, bus, 0.0)

    def excess(p_mw):
        net.sgen.at[plant, "p_mw"] = p_mw
        replay.runpp(net, **options)
        loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
        return max(net.res_bus.vm_pu.max() - 1.05, loading / 1000 - 0.1)

    return brentq(excess, 0.0, 40.0, rtol=1e-3)


@pytest.mark.parametrize(("output", "std"), [(100, 0), (70, 10), (20, 30), (95, 10)])
def test_size_is_that_of_bisection(output, std):
    net = feeder()
    before = replay.snapshot(net)
    found = cc.hosting_capacity(net, [1, 3], output, std)
    replay.assert_same(before, replay.snapshot(net))
    quantile = min(output + Z * std, 100) / 100
    expected = [largest_infeed(net, bus) / quantile for bus in (1, 3)]
    np.testing.assert_allclose(found.installed_mw, expected, rtol=0.02)
    assert found[["et", "element", "limit"]].to_numpy().tolist() == [
        ["trafo", 0, "max_loading_percent"],
        ["bus", 3, "max_vm_pu"],
    ]


def test_plants_together_just_meet_the_guarantee():
    net = feeder()
    net.load["std_p_percent"] = 15.0
    found = cc.hosting_capacity(net, [1, 2], 60, 10, together=True, correlation=0.8)
    size = found.installed_mw.to_numpy()
    assert (
        size.sum() >= 0.999 * cc.hosting_capacity(net, 1, 60, 10, correlation=0.8).installed_mw[1]
    )
    pp.create_sgens(net, found.index, 0.6 * size, std_p_mw=0.1 * size, controllable=False)
    replay.runpp(net)
    worst = cc.validate(net, 5000, correlation=0.8).limits.iloc[0]
    assert 0.04 < worst.rate < 0.06


@pytest.mark.slow
def test_profiles_hold_at_the_worst_step():
    net = feeder()
    profiles = {("load", "p_mw"): pd.DataFrame([[6.0, 1.0], [1.0, 0.1], [6.0, 2.0]])}
    output = pd.Series([0.0, 70.0, 72.0])
    found = cc.hosting_capacity(net, 3, output, output / 10, profiles=profiles).iloc[0]
    net.load["p_mw"] = [1.0, 0.1]
    assert found.installed_mw == pytest.approx(largest_infeed(net, 3) / (0.7 + Z * 0.07), rel=0.02)
    assert found.time_step == 1


@pytest.mark.slow
def test_controllers_caps_and_outages_count():
    net = controlled.continuous(feeder(), vm_pu=0.98)
    found = cc.hosting_capacity(net, 3, run_control=True).installed_mw[3]
    assert found == pytest.approx(largest_infeed(net, 3, run_control=True), rel=0.02)

    farm = controlled.feeder(1.02)
    farm.load["std_p_percent"] = 0.0
    capped = cc.hosting_capacity(farm, 3, curtailment="cap").installed_mw[3]
    assert capped == pytest.approx(largest_infeed(feeder(), 3), rel=0.02)

    twin = feeder(parallel=2)
    secure = cc.hosting_capacity(twin, 1, nminus1_cases={"trafo": {"index": [0]}}).iloc[0]
    assert secure.installed_mw == pytest.approx(largest_infeed(feeder(), 1), rel=0.02)
    assert (secure.element, secure.outage_et, secure.outage_element) == (1, "trafo", 0)


def test_a_limit_that_is_already_broken_is_named_and_left_out():
    net = feeder()
    net.line.loc[0, "max_i_ka"] = 0.01
    with pytest.warns(cc.InputWarning, match="already broken.*line 0, max_loading_percent"):
        found = cc.hosting_capacity(net, [0, 3])
    assert found.installed_mw.tolist() == pytest.approx(
        [np.inf, largest_infeed(feeder(), 3)], rel=0.02
    )


def test_given_errors_stay_beside_the_plants():
    net = feeder()
    errors = cc.Uncertainty.from_covariance([[0.25]], ["load.1"])
    given = cc.hosting_capacity(net, 3, 70, 10, uncertainty=errors).installed_mw[3]
    net.load.loc[1, "std_p_percent"] = 50.0
    assert given == pytest.approx(cc.hosting_capacity(net, 3, 70, 10).installed_mw[3], rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "keywords", "told"),
    [
        ([[3, 9]], {}, "buses = 9: the net has no such bus"),
        ([[]], {}, "at least one bus"),
        ([3, 0], {}, "output_percent: must be above 0"),
        ([3, 80, -1], {}, "output_std_percent: must be a number from 0 to 100"),
        ([3], {"participation": "optimal"}, "cannot be combined with hosting_capacity"),
        ([3], {"step_hours": 1}, "step_hours: unknown keyword"),
    ],
)
def test_bad_input_is_refused(arguments, keywords, told):
    with pytest.raises(cc.InputError, match=told):
        cc.hosting_capacity(feeder(), *arguments, **keywords)


def test_executor_map_and_command_line(tmp_path, capsys):
    net = feeder()
    with ThreadPoolExecutor(1) as pool:
        found = cc.hosting_capacity(net, [2, 3], 70, 10, executor=pool)
    ax = cc.plotting.hosting_map(net, found, Figure().subplots())
    assert "bus 3, highest voltage: stops 2 of 2" in ax.artists[0].txt.get_text()
    save_net(net, grid := tmp_path / "net.json")
    flags = ["--hosting", "2,3", "--output-percent", "70", "--output-std-percent", "10"]
    out = tmp_path / "out.csv"
    assert main([str(grid), *flags, "--out", str(out)]) == 0
    assert "bus 3, highest voltage" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv(out).installed_mw, found.installed_mw, rtol=1e-6)


@pytest.mark.slow
def test_buses_run_in_other_processes():
    net = nets.bundled("case9")
    alone, parallel = (cc.hosting_capacity(net, range(9), 70, 10, workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(alone, parallel)


def test_range_of_the_balancing_unit_limits_the_error():
    net = nets.import_limit()
    net.ext_grid["min_p_mw"] = 0.0
    net.load[["p_mw", "std_p_percent"]] = 90.0, 0.0
    found = cc.hosting_capacity(net, 0, 70, 10).loc[0]
    assert found.installed_mw == pytest.approx(10.0 / (2 * Z * 0.1), rel=0.02)
    assert found.et == "ext_grid"


@pytest.mark.slow
def test_voltage_collapse_stops_a_plant_that_no_limit_does():
    net = nets.weak_feeder()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.1, 3.0
    net.sgen["max_p_mw"] = 0.0
    net.load[["p_mw", "q_mvar"]] = 0.0
    nose_mw = 20.0**2 / (2 * 30.0 * (0.5 - 0.3))  # V² / 2 (|Z| - R) at unity power factor
    found = cc.hosting_capacity(net, 1, 70, 10).loc[1]
    assert found.installed_mw == pytest.approx(nose_mw / (0.7 + 0.1 * Z), rel=0.02)
    assert found.limit == "no power flow"


def test_output_as_a_fraction_is_doubted():
    with pytest.warns(cc.InputWarning, match="Write 70 for 0.7"):
        cc.hosting_capacity(feeder(), 3, 0.7, 0.1)
