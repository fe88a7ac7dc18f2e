"""backend="pandamodels", through pandapower's real bridge."""

import copy
import json
import os
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from pandapower.opf import run_pandamodels

import pandapower_cc as cc
from tests import nets, standin
from tests.replay import assert_replays, assert_same, snapshot


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.julia)])
def any_julia(request):
    if request.param == "real":
        return pytest.importorskip("juliacall")
    return request.getfixturevalue("julia")


def _shunts(net):
    net.sn_mva = 100.0
    pp.create_shunt(net, 2, -15.0, 2.0)
    pp.create_ward(net, 1, 2.0, 1.0, 3.0, -2.0)


def _trafo(net, **columns):
    """A transformer that binds, since the unit behind it is dear."""
    net.sn_mva, net.load["p_mw"] = 100.0, 30.0
    low = nets.add_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.add_trafo(net, 2, low, max_loading_percent=50.0, **columns)
    pp.create_load(net, low, 30.0, 5.0, std_p_percent=5.0)
    nets.add_gen(net, low, 50.0, pp.create_sgen)


def _trafo3w(net):
    net.load["p_mw"] = 30.0
    buses = [nets.add_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (20.0, 10.0)]
    pp.create_transformer3w(
        net, 2, *buses, "63/25/38 MVA 110/20/10 kV", max_loading_percent=60.0, tap_pos=2
    )
    for bus in buses:
        pp.create_load(net, bus, 25.0, 3.0, std_p_percent=4.0)
        nets.add_gen(net, bus, 40.0 + bus, pp.create_sgen)


def _switched_off(net):
    pp.create_load(net, 1, 20.0, in_service=False)
    pp.create_sgen(net, 1, 15.0, in_service=False)
    pp.create_load(net, nets.add_bus(net, in_service=False), 20.0)
    pp.create_ext_grid(net, 2, in_service=False)
    nets.add_gen(net, 2, 1.0, in_service=False)


def _unrated(net):
    net.line.loc[0, "max_loading_percent"] = np.nan
    pp.create_xward(net, 2, 1.0, 1.0, 1.0, 1.0, 1.0, 50.0, 1.0)


def _antiparallel_and_loop(net):
    nets.add_line(net, 1, 0)
    fused = nets.add_bus(net)
    pp.create_switch(net, 1, fused, "b")
    nets.add_line(net, 1, fused)


def _bus_angle(net):
    net.ext_grid["va_degree"] = 30.0
    net.bus.loc[2, "min_va_degree"] = 28.7


def _islands(net):
    start, end = nets.add_bus(net), nets.add_bus(net)
    nets.add_line(net, start, end)
    pp.create_poly_cost(net, pp.create_ext_grid(net, start, va_degree=-20.0), "ext_grid", 20.0)
    pp.create_load(net, end, 10.0, std_p_percent=5.0)


def _piecewise(net):
    net.ext_grid["max_p_mw"] = np.nan
    net.poly_cost["cp0_eur"] = 100.0
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, -5.0], [10, 20, 2.0], [20, 60, 9.0]], check=False)


def _controllable_load(net):
    load = nets.add_gen(net, 1, -45.0, pp.create_load)
    net.poly_cost.loc[net.poly_cost.index[-1], "cp2_eur_per_mw2"] = 0.5
    net.load.loc[load, ["min_q_mvar", "max_q_mvar"]] = 0.0


CHANGES = {
    "plain": lambda net: None,
    "shunts": _shunts,
    "iron losses": lambda net: _trafo(net, pfe_kw=300.0, i0_percent=1.0),
    "leakage ratio": lambda net: _trafo(
        net, leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.2, i0_percent=2.0
    ),
    "phase shift": lambda net: _trafo(net, shift_degree=150.0),
    "rated voltages": lambda net: _trafo(net, vn_hv_kv=105.0, vn_lv_kv=20.5),
    "trafo3w": _trafo3w,
    "uneven shunts": lambda net: pp.create_impedance(
        net, 1, 2, 0.01, 0.1, 20.0, bf_pu=0.0, bt_pu=0.3, gt_pu=0.01
    ),
    "switched off": _switched_off,
    "unrated": _unrated,
    "antiparallel and loop": _antiparallel_and_loop,
    "bus angle": _bus_angle,
    "angle difference": lambda net: net.line.insert(0, "max_va_diff_degree", [9.0, 9.0, 1.3]),
    "islands": _islands,
    "second ext_grid": lambda net: pp.create_ext_grid(net, 2, 1.01, -1.0, min_p_mw=0.0),
    "piecewise": _piecewise,
    "controllable load": _controllable_load,
}


def _assert_backends_agree(net, **keywords):
    other, before = copy.deepcopy(net), snapshot(net)
    pp.runcc_opf(net, backend="pandamodels", **keywords)
    pp.runcc_opf(other, backend="ipopt", **keywords)
    assert net.res_cc_summary.backend[0] == "pandamodels"
    assert net.res_cost == pytest.approx(other.res_cost, rel=1e-5)
    assert net.res_cost > net.res_cc_summary.deterministic_cost[0]
    prices = ["lam_p", "lam_q"]
    np.testing.assert_allclose(net.res_bus[prices], other.res_bus[prices], rtol=1e-3, atol=1e-3)
    assert_same(before, snapshot(net))
    assert_replays(net)


@pytest.mark.parametrize("opf_flow_lim", ["I", "S"])
@pytest.mark.parametrize("change", CHANGES)
def test_backends_agree(any_julia, change, opf_flow_lim):
    net = nets.congested_ring()
    CHANGES[change](net)
    _assert_backends_agree(net, opf_flow_lim=opf_flow_lim)


@pytest.mark.parametrize("opf_flow_lim", ["I", "S"])
@pytest.mark.parametrize("name", ["case14", "case39", "case118"])
def test_backends_agree_on_bundled_cases(any_julia, name, opf_flow_lim):
    keywords = {"std_percent": 4, "participation": "capacity", "opf_flow_lim": opf_flow_lim}
    _assert_backends_agree(nets.bundled(name), **keywords)


def test_each_solve_starts_from_the_last_and_gets_the_options(julia, capfd):
    pp.runcc_opf(
        nets.congested_ring(), solver_tolerance=1e-9, solver_time_limit=60, solver_log_level=3
    )
    (_, _, first), (_, data, _) = julia.calls[:2]
    assert (data["pm_tol"], data["pm_time_limit"], data["pm_log_level"]) == (1e-9, 60.0, 3)
    assert "Number of Iterations" in capfd.readouterr().out
    for table, keys in (("bus", ("vm", "va")), ("gen", ("pg", "qg"))):
        for index, row in first["solution"][table].items():
            starts = [data[table][index][f"{key}_start"] for key in keys]
            assert starts == pytest.approx([row[key] for key in keys], abs=1e-7)


def test_announced_bridge_with_two_arguments_and_mixed_units(julia, monkeypatch):
    def call(buffer_file, julia_file):
        julia.Main.seval("using PandaModels")
        module = julia.Main.PandaModels
        result = json.loads(module.json_result(getattr(module, julia_file)(buffer_file)))
        solution = result["solution"]
        solution["per_unit"] = False
        for bus in solution["bus"].values():
            bus["va"] = np.degrees(bus["va"])
        for gen in solution["gen"].values():
            gen.update({key: value * solution["baseMVA"] for key, value in gen.items()})
        return result

    monkeypatch.setattr(run_pandamodels, "_call_pandamodels", call)
    _assert_backends_agree(nets.congested_ring())


def _assert_fails(net, cause, **keywords):
    before = snapshot(net)
    with pytest.raises(cc.CCOPFNotConverged, match=cause):
        pp.runcc_opf(net, backend="pandamodels", **keywords)
    assert_same(before, snapshot(net))
    assert "res_cost" not in net


def test_infeasible(julia):
    net = nets.ring()
    net.load["p_mw"] = 310.0
    _assert_fails(net, "LOCALLY_INFEASIBLE")


def test_time_limit(julia):
    _assert_fails(nets.ring(), "TIME_LIMIT", solver_time_limit=1e-9)
    assert len(julia.calls) == 1


@pytest.mark.parametrize(
    ("tamper", "cause"),
    [
        (lambda result: result.update(solution={}), "empty or incomplete"),
        (lambda result: result["solution"]["gen"]["1"].update(pg=np.nan), "empty or incomplete"),
        (lambda result: result.update(termination_status="ALMOST_LOCALLY_SOLVED"), "ALMOST"),
        (lambda result: result["solution"]["gen"]["1"].update(pg=0.1), "power balance"),
    ],
)
def test_bad_result_is_not_trusted(julia, tamper, cause):
    julia.tamper = tamper
    _assert_fails(nets.ring(), cause)
    net, other = nets.ring(), nets.ring()
    pp.runcc_opf(net)
    pp.runcc_opf(other, backend="ipopt")
    assert (net.res_cc_summary.backend[0], net.res_cost) == ("ipopt", other.res_cost)


def test_result_that_ignores_the_margins_is_not_trusted(julia):
    julia.tamper = lambda result: result.update(julia.calls[0][2])
    _assert_fails(nets.congested_ring(), "breaks a bound")


def _raise(result):
    raise standin.JuliaError("MethodError: no method matching")


def test_exception_from_julia(julia, caplog):
    julia.tamper, net = _raise, nets.ring()
    with pytest.raises(cc.BackendUnavailable, match=r'MethodError.*backend="ipopt"'):
        pp.runcc_opf(net, backend="pandamodels")
    pp.runcc_opf(net)
    assert net.res_cc_summary.backend[0] == "ipopt"
    assert "MethodError" in caplog.text


def test_interrupt_in_julia_leaves_no_file(julia):
    def interrupt(result):
        raise KeyboardInterrupt

    julia.tamper = interrupt
    with pytest.raises(KeyboardInterrupt):
        pp.runcc_opf(nets.ring())


@pytest.mark.usefixtures("juliacall_bridge")
def test_without_the_bridge(caplog):
    net = nets.ring()
    with pytest.raises(cc.BackendUnavailable, match=r"\[pandamodels\]"):
        pp.runcc_opf(net, backend="pandamodels")
    pp.runcc_opf(net)
    assert net.res_cc_summary.backend[0] == "ipopt"
    assert not caplog.text


@pytest.mark.usefixtures("juliacall_bridge")
def test_julia_that_does_not_start_is_tried_once(tmp_path, monkeypatch, caplog, capsys):
    (tmp_path / "juliacall.py").write_text("print('starting')\nraise OSError('no libjulia')")
    monkeypatch.delitem(sys.modules, "juliacall")
    monkeypatch.syspath_prepend(tmp_path)
    net = nets.ring()
    pp.runcc_opf(net)
    assert net.res_cc_summary.backend[0] == "ipopt"
    assert "Julia did not start" in caplog.text
    with pytest.raises(cc.BackendUnavailable, match="no libjulia"):
        pp.runcc_opf(net, backend="pandamodels")
    assert capsys.readouterr().out == "starting\n"


def test_import_does_not_start_julia(tmp_path):
    (tmp_path / "juliacall.py").write_text("import os\nos._exit(7)")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", "import pandapower_cc"], env=environment, check=False
    )
    assert done.returncode == 0


def _quadratic_beside_piecewise(net):
    _piecewise(net)
    net.poly_cost["cp2_eur_per_mw2"] = 0.1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_dcline(net, 0, 1, 5.0, 1.0, 0.1, 1.0, 1.0, max_p_mw=9.0), "dcline"),
        (lambda net: pp.create_impedance(net, 0, 2, 0.01, 0.1, 50.0, 0.02, 0.2), "impedance"),
        (lambda net: pp.create_load(net, 2, 1.0, const_z_p_percent=50), "voltage-dependent"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 1, 1]], "q", check=False), "reactive"),
        (_quadratic_beside_piecewise, "quadratic"),
    ],
)
def test_what_powermodels_cannot_express(julia, change, cause, caplog):
    net = nets.ring()
    change(net)
    with pytest.raises(cc.InputError, match=f'{cause}.*backend="ipopt"'):
        pp.runcc_opf(net, backend="pandamodels")
    pp.runcc_opf(net)
    assert net.res_cc_summary.backend[0] == "ipopt"
    assert cause in caplog.text
    assert not julia.calls
