"""Results are stale after every change that matters, and after no other."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pandapower_cc as cc
from pandapower_cc.net.schema import ZIP_COLUMNS
from pandapower_cc.results import solved
from pandapower_cc.results.solved import current_summary, run_stands
from tests import nets
from tests.replay import dispatched, runopp, runpp

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@cache
def _once():
    net = nets.congested_ring()
    low = nets.add_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 1.5}
    nets.add_trafo(net, 2, low, vn_lv_kv=21.0, tap_changer_type="Ratio", i0_percent=1.0, **taps)
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1, 2], "voltage_ratio": [1.0, 1.015, 1.03]}
    ).assign(angle_deg=0.0, vk_percent=12.0, vkr_percent=0.3)
    pp.create_load(net, low, 10 / 3, 1e-5 / 7, std_p_mw=0.3, **{ZIP_COLUMNS[0]: 30.0})
    pp.create_switch(net, 0, 0, "l")
    pp.create_shunt(net, 2, -1.0)
    pp.create_storage(net, 2, 1.0, 5.0)
    pp.create_motor(net, 2, 1.0, 0.9)
    nets.add_line(net, 0, 1, in_service=False)
    pp.create_sgen(net, 1, 1.0, controllable=True, min_p_mw=0.0, max_p_mw=2.0)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 1 / 3], [1, 2, 2.0]])
    net.ext_grid["max_p_mw"] = np.inf
    pp.runcc_opf(net, nonlinear_samples=0)
    return net


@pytest.fixture
def net():
    return copy.deepcopy(_once())


def _cell(table, column, value, row=0):
    def change(net):
        net[table].at[row, column] = value

    return change


def _option(**option):
    return lambda net: pp.set_user_pf_options(net, **option)


def _swap_lengths(net):
    net.line.loc[[0, 1], "length_km"] = 19.0, 21.0


GRID_CHANGES = {
    "line.length_km": _cell("line", "length_km", 20.001),
    "net.line.length_km": _swap_lengths,
    "line.to_bus": _cell("line", "to_bus", 2),
    "net.line": _cell("line", "in_service", True, 3),
    "tap_pos": _cell("trafo", "tap_pos", 2),
    "switch.closed": _cell("switch", "closed", False),
    "shunt.step": _cell("shunt", "step", 0),
    "q_mvar": _cell("load", "q_mvar", 21.0),
    "p_mw": _cell("storage", "p_mw", 2.0),
    "net.motor": lambda net: net.motor.drop(0, inplace=True),
    "net.ward": lambda net: pp.create_ward(net, 2, 1.0, 0.0, 0.0, 0.0),
    "ext_grid.vm_pu": _cell("ext_grid", "vm_pu", 1.01),
    "admittance of a trafo": _cell("trafo_characteristic_table", "vk_percent", 13.0, 1),
    "the admittance of a trafo": _option(trafo_model="pi"),
    "admittance of a line": lambda net: net.update(f_hz=60.0),
    "voltage dependence": _option(voltage_depend_loads=False),
    "load 1, p_mw|dependence of the demand": _cell("load", ZIP_COLUMNS[0], 31.0, 1),
    "svc 0": lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 140),
}
TASK_CHANGES = {
    "cp1_eur_per_mw": _cell("poly_cost", "cp1_eur_per_mw", 11.0),
    "points": _cell("pwl_cost", "points", [[0, 1, 1 / 3], [1, 2, 50.0]]),
    "max_i_ka": _cell("line", "max_i_ka", 0.3),
    "sgen.max_p_mw": _cell("sgen", "max_p_mw", 3.0),
    "ext_grid.max_p_mw": _cell("ext_grid", "max_p_mw", 50.0),
    "bus.epsilon": _cell("bus", "epsilon", 0.01),
    "rating of a trafo": _option(trafo_loading="power"),
}


@pytest.mark.parametrize("cause", GRID_CHANGES)
def test_changed_grid_is_refused_by_all(net, cause):
    GRID_CHANGES[cause](net)
    assert not run_stands(net)
    for use in (cc.report, cc.tightened_net, cc.validate):
        with pytest.raises(cc.InputError, match=cause):
            use(net)


@pytest.mark.parametrize("cause", TASK_CHANGES)
def test_changed_limit_or_cost_is_stale_but_can_be_validated(net, cause, caplog):
    TASK_CHANGES[cause](net)
    with pytest.raises(cc.InputError, match=cause):
        cc.report(net)
    assert cc.validate(net, 5).diverged == 0
    assert "the dispatch is stale" in caplog.text
    assert cause in caplog.text


def test_changed_error_column_is_stale_but_validate_keeps_the_runs(net):
    before = cc.validate(net, 50).limits
    net.load.loc[0, "std_p_percent"] = 9.0
    assert run_stands(net)
    pd.testing.assert_frame_equal(cc.validate(net, 50).limits, before)
    for plot in (cc.plotting.risk_map, cc.plotting.voltage_profile, cc.plotting.loadings):
        with pytest.raises(cc.InputError, match="std_p_percent"):
            plot(net, Figure().subplots())


@pytest.mark.parametrize("solve", [runpp, runopp])
def test_fresh_dispatch_of_the_changed_net_is_validated(solve):
    net = nets.congested_ring()
    pp.runcc_opf(net)
    net.line["length_km"] *= 1.2
    solve(net)
    assert cc.validate(net, 20).diverged == 0
    assert not run_stands(net)


def _shuffle(net):
    for name in ("bus", "line", "load", "poly_cost"):
        net[name] = net[name].iloc[::-1, ::-1]
    net.poly_cost = net.poly_cost.reset_index(drop=True)


def _retype(net):
    net.line, net.load = net.line.astype(object), net.load.convert_dtypes()


def _replay(net):
    net.update(dispatched(net))
    runpp(net)


HARMLESS = {
    "name": _cell("line", "name", "Nord"),
    "geodata": _cell("bus", "geo", '{"coordinates": [1, 2], "type": "Point"}'),
    "own column": _cell("line", "owner", 7),
    "a default written out": lambda net: net.load.insert(0, "slack_weight", 0.0),
    "line out of service": _cell("line", "length_km", 3.0, 3),
    "limit of a fixed load": _cell("load", "max_p_mw", 3.0),
    "per-unit base": lambda net: net.update(sn_mva=100.0),
    "solver option": _option(tolerance_mva=1e-6),
    "order": _shuffle,
    "types": _retype,
    "the dispatch as set points, in runpp": _replay,
}


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_change(net, change, caplog):
    HARMLESS[change](net)
    assert current_summary(net)["cost"] == _once().res_cost
    assert run_stands(net)
    assert cc.validate(net, 5).diverged == 0
    assert "stale" not in caplog.text


@pytest.mark.parametrize("form", ["json", "excel", "pickle"])
def test_round_trip_is_no_change_and_keeps_the_record(net, form, tmp_path):
    file = str(tmp_path / {"json": "n.json", "excel": "n.xlsx", "pickle": "n.p"}[form])
    getattr(pp, f"to_{form}")(net, file)
    loaded = getattr(pp, f"from_{form}")(file)
    current_summary(loaded)
    loaded.line.loc[0, "length_km"] = 21.0
    with pytest.raises(cc.InputError, match="length_km"):
        cc.validate(loaded)


def test_power_flow_of_other_set_points_shows_in_the_loadings():
    net = nets.congested_ring()
    for table in (net.bus, net.gen, net.ext_grid):
        table[table.filter(regex="^m(in|ax)_").columns] = np.nan
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    pp.runcc_opf(net)
    runpp(net)
    with pytest.raises(cc.InputError, match="res_line"):
        cc.report(net)


def test_report_converts_the_net_once(net, monkeypatch):
    calls, convert = [], solved.Network
    monkeypatch.setattr(solved, "Network", lambda *given: calls.append(1) or convert(*given))
    assert cc.report(net).count("<img") == 3
    assert len(calls) == 1
