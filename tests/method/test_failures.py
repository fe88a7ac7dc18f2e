"""Shortfalls, conflicts, cycles and interrupts."""

import copy
import signal
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from pandapower_cc.method import search
from pandapower_cc.method.acceleration import Acceleration
from pandapower_cc.method.opf_step import tightened_opf
from pandapower_cc.net.case import read_case
from pandapower_cc.run import solving
from pandapower_cc.solvers import attempts
from pandapower_cc.solvers.elastic import ElasticProgram, Slacks
from pandapower_cc.solvers.interface import SolveFailed
from pandapower_cc.solvers.ipopt import IpoptSolver
from pandapower_cc.solvers.opf_program import OpfProgram
from tests import nets
from tests.replay import assert_replays, assert_same, snapshot
from tests.solvers.test_derivatives import assert_exact_derivatives

SHARED = {"participation": "capacity", "opf_flow_lim": "S"}


def _short_of_reserve():
    """The ext_grid must import 70 of its 75 MW, so it keeps 5 MW of the 6.6 that it needs."""
    net = nets.ring()
    net.line["r_ohm_per_km"] = 0.0
    net.ext_grid[["max_p_mw", "name"]] = 75.0, "North"
    net.gen["max_p_mw"] = 10.0
    return net


@pytest.mark.parametrize("backend", ["ipopt", "pandamodels"])
def test_shortfall_gives_up_the_least_margin(backend, julia):
    net = _short_of_reserve()
    with pytest.warns(
        cc.ShortfallWarning, match=r"(?s)ext_grid 0 \(North\), max_p_mw.*capacity"
    ) as caught:
        pp.runcc_opf(net, backend=backend)
    assert len(caught) == 1
    worst = net.res_cc_risk.iloc[0]
    assert net.res_cc_risk.met.tolist().count(False) == 1
    assert [worst.margin, worst.shortfall] == pytest.approx([5, 4 * 1.644854 - 5], abs=1e-3)
    assert worst.probability == pytest.approx(0.10565, abs=1e-4)
    assert net.res_cc_summary.loc[0, ["guarantee_met", "backend"]].tolist() == [False, backend]


def test_shortfall_can_raise_with_the_same_table():
    net = _short_of_reserve()
    with pytest.warns(cc.ShortfallWarning):
        pp.runcc_opf(net)
    risk = net.res_cc_risk
    with pytest.raises(cc.CCOPFNotConverged, match="miss their probability") as caught:
        pp.runcc_opf(net, on_shortfall="raise")
    assert caught.value.limits.equals(risk)
    assert "res_cc_risk" not in net


@pytest.mark.parametrize(("name", "percent"), [("case30", 5), ("case300", 5), ("case57", 10)])
def test_cases_that_defeat_the_plain_algorithm(name, percent):
    net = nets.matpower(name)
    with pytest.warns(cc.ShortfallWarning):
        pp.runcc_opf(net, std_percent=percent, **SHARED)
    risk = net.res_cc_risk
    assert (
        np.where(risk["limit"].str.startswith("max"), 1, -1) * (risk.value - risk.bound)
    ).max() < 1e-6
    assert risk.met.equals(risk.probability < 0.0511)
    assert_replays(net)
    tightened = cc.tightened_net(net)
    assert (tightened.gen.min_q_mvar <= net.res_gen.q_mvar + 1e-6).all()


@pytest.mark.parametrize("name", ["case14", "case39", "case118"])
def test_slacks_do_not_move_a_feasible_answer(name, monkeypatch):
    net = nets.bundled(name)
    pp.runcc_opf(net, std_percent=5)
    cost = net.res_cost
    monkeypatch.setattr(tightened_opf, "any_reset", lambda *_: True)
    pp.runcc_opf(net, std_percent=5)
    assert net.res_cost == pytest.approx(cost, rel=1e-7)


def test_elastic_derivatives():
    opf = read_case(nets.ring(), {}).problem.opf
    start, limited = next(tightened_opf.starts(opf)), np.unique(opf.limits.quantity)
    base = OpfProgram(opf, limited[limited >= opf.layout.n_variable], start)
    program = ElasticProgram(
        base, Slacks.of(opf.limits, opf.limits.random, np.ones(len(opf.limits)))
    )
    assert_exact_derivatives(program, program.iterate(start, opf.own_bounds).x)


def test_largest_uncertainty_that_the_grid_can_carry():
    net = _short_of_reserve()
    before = copy.deepcopy(net)
    factor = cc.max_uncertainty_factor(net)
    assert_same(dict(before), dict(net))
    assert factor == pytest.approx(5 / (4 * 1.644854), rel=0.01)
    net.load["std_p_percent"] *= factor
    pp.runcc_opf(net, on_shortfall="raise")
    assert cc.max_uncertainty_factor(net, epsilon=0.5) == np.inf
    net.load["p_mw"] = 90.0
    with pytest.raises(cc.CCOPFNotConverged):
        cc.max_uncertainty_factor(net)


def _conflict(net):
    with pytest.raises(cc.CCOPFNotConverged) as caught:
        pp.runcc_opf(net)
    return str(caught.value), caught.value.limits.set_index(["et", "element", "limit"])


def test_conflict_names_the_overloaded_line_and_the_amount():
    net = nets.ring()
    bus = nets.add_bus(net)
    nets.add_line(net, 0, bus, km=0.01, name="Quarry", max_i_ka=10 / (np.sqrt(3) * 110 * 1.02))
    pp.create_load(net, bus, 10.2)
    message, limits = _conflict(net)
    assert "line 3 (Quarry), max_loading_percent = 100: excess 2" in message
    assert limits.excess["line", 3, "max_loading_percent"] == pytest.approx(2, abs=1e-3)


def test_conflict_names_both_sides_of_a_lack_of_power():
    net = _short_of_reserve()
    net.load["p_mw"] = 90.0
    _, limits = _conflict(net)
    assert set(limits.index) == {("ext_grid", 0, "max_p_mw"), ("gen", 0, "max_p_mw")}
    assert limits.excess.sum() == pytest.approx(5, abs=1e-4)


def _feeder(km, **gen):
    net = nets.empty()
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    for start in (0, 1):
        pp.create_line(net, start, start + 1, km, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 2, 3, 0.8, std_p_percent=10.0)
    pp.create_gen(net, 1, 1.0, **gen)
    return net


@pytest.mark.parametrize("km", [0.05, 3])
def test_conflict_blames_the_q_limit_and_not_the_set_point(km):
    net = _feeder(km, min_q_mvar=0, max_q_mvar=0.4, controllable=False)
    _, limits = _conflict(net)
    pp.runpp(net, numba=False)
    assert limits.excess.to_dict() == {
        ("gen", 0, "max_q_mvar"): pytest.approx(net.res_gen.q_mvar[0] - 0.4, abs=1e-4)
    }


@pytest.mark.parametrize("max_q_mvar", [0.0, 0.02, 0.4])
def test_conflict_blames_the_low_bus_and_the_q_range(max_q_mvar):
    net = _feeder(30, min_p_mw=1.0, max_p_mw=1.0, min_q_mvar=0, max_q_mvar=max_q_mvar)
    net.bus["min_vm_pu"] = 0.96
    _, limits = _conflict(net)
    assert set(limits.index) == {("bus", 2, "min_vm_pu"), ("gen", 0, "max_q_mvar")}


def test_set_points_that_no_power_flow_has_are_blamed():
    net = _feeder(3, controllable=False)
    net.gen["p_mw"] = 5000.0
    assert ("gen", 0, "p_mw") in _conflict(net)[1].index


def test_cost_without_a_floor_is_named():
    net = nets.ring()
    net.ext_grid["max_p_mw"] = np.nan
    nets.add_gen(net, 0, 20.0, pp.create_sgen, min_p_mw=np.nan)
    with pytest.raises(cc.CCOPFNotConverged, match="cost has a floor"):
        pp.runcc_opf(net)


def test_a_start_that_fails_is_not_the_end(monkeypatch):
    net = nets.ring()
    pp.runcc_opf(net)
    cost, starts = net.res_cost, tightened_opf.starts

    def bad_first(opf):
        good = next(starts(opf))
        return iter([replace(good, vm=good.vm * np.nan), good])

    monkeypatch.setattr(tightened_opf, "starts", bad_first)
    pp.runcc_opf(net)
    assert net.res_cost == pytest.approx(cost)


@pytest.mark.slow
def test_cycle_is_damped(monkeypatch):
    net, costs, iteration = nets.matpower("case300"), [], search.Iteration
    with monkeypatch.context() as patch, pytest.raises(cc.CCOPFNotConverged, match="still move"):  # noqa: PT012
        patch.setattr(
            search,
            "Iteration",
            lambda *a: iteration(*a[:2], lambda step: costs.append(step.cost), *a[3:]),
        )
        pp.runcc_opf(net, std_percent=30, acceleration=False, max_iteration=14, nonlinear_samples=0)
    swings = np.diff(costs[-8:])
    assert (swings[1:] * swings[:-1] < 0).all()
    assert abs(swings).min() > 300
    with pytest.warns(cc.ShortfallWarning):
        pp.runcc_opf(net, std_percent=30, max_iteration=25, nonlinear_samples=0)
    assert net.res_cc_iterations["update"].iloc[-1] != "plain"


def _steps_to_settle(function):
    update, margins = Acceleration(True), np.zeros(1)
    for step in range(50):
        target = update.target(margins, function(margins))
        moving = abs(target - margins) > 1e-4
        if not moving.any():
            return step, margins[0], update.stage
        margins = update.step(margins, target, moving, np.ones(1))
    raise AssertionError("did not settle")


def test_crawl_is_accelerated():
    steps, margin, _ = _steps_to_settle(lambda margins: 1 + 0.9 * margins)
    assert steps < 10  # the plain iteration takes 88
    assert margin == pytest.approx(10, abs=1e-3)


def test_jump_without_a_fixed_point_ends_on_the_safe_side():
    _, margin, stage = _steps_to_settle(lambda margins: np.where(margins < 1.5, 2.0, 1.0))
    assert (stage, margin >= 1.5) == ("monotone", True)


def test_ctrl_c_stops_a_solve_and_leaves_the_net(monkeypatch, capfd):
    net = nets.bundled("case118")
    pp.runcc_opf(net, std_percent=1)
    before, inputs, beats = copy.deepcopy(net), snapshot(net), []

    def beat():
        beats.append(1)
        if len(beats) == 3:
            signal.raise_signal(signal.SIGINT)

    @contextmanager
    def bar(*_, **__):
        yield SimpleNamespace(update=beat)

    monkeypatch.setattr(solving, "progress_bar", bar)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        pp.runcc_opf(net, std_percent=5)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert len(beats) == 3
    assert capfd.readouterr() == ("", "")
    assert_same(inputs, snapshot(net))
    assert_same(dict(before), dict(net))


def test_a_solve_that_is_cut_off_names_errors_that_are_too_large(monkeypatch):
    def cut_off(*_, **__):
        raise SolveFailed("Maximum_WallTime_Exceeded", final=True)

    monkeypatch.setattr(IpoptSolver, "solve_elastic", cut_off)
    net = nets.ring()
    net.load["std_p_percent"] = 500.0
    with pytest.raises(cc.CCOPFNotConverged, match="errors are too large") as caught:
        pp.runcc_opf(net)
    assert caught.value.limits.margin.max() > 500


def test_a_start_tried_in_haste_is_tried_again_with_patience(monkeypatch):
    net = nets.matpower("case1354pegase")
    starts = tightened_opf.starts
    monkeypatch.setattr(tightened_opf, "starts", lambda opf: iter([next(starts(opf))]))
    monkeypatch.setattr(tightened_opf, "closest_power_flow", lambda *_: None)
    monkeypatch.setitem(attempts._LOQO, "max_iter", 2)
    monkeypatch.setitem(attempts.COMMON, "max_iter", 2)
    pp.runcc_opf(net, 0.5, std_percent=0, opf_flow_lim="S", backend="ipopt")
    assert net.res_cost == pytest.approx(74069.35, abs=0.01)  # MATPOWER's optimum
