"""Every element, in the OPF and in Γ, against pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from pandapower_cc.net.versions import DCLINES_REVERSE
from tests import nets
from tests.replay import assert_deviations, assert_replays, assert_same, snapshot


def _feeder(net, **columns):
    low = nets.add_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.add_trafo(net, 2, low, **columns)
    pp.create_load(net, low, 10.0, 2.0, std_p_percent=10.0)
    return low


def _trafo3w(net, **columns):
    buses = [nets.add_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (20.0, 10.0)]
    pp.create_transformer3w(net, 2, *buses, "63/25/38 MVA 110/20/10 kV", **columns)
    for bus in buses:
        pp.create_load(net, bus, 8.0, 2.0, std_p_percent=5.0)
    return buses


def _spur(net, **bus_columns):
    bus = nets.add_bus(net, **bus_columns)
    pp.create_load(net, bus, 6.0, 1.0, std_p_mw=0.5)
    return bus


def _open_trafo(net):
    low = _feeder(net, shift_degree=150.0)
    pp.create_switch(net, low, nets.add_trafo(net, 1, low, shift_degree=150.0), "t", closed=False)


def _open_trafo3w(net):
    buses = _trafo3w(net)
    net.load = net.load.iloc[:-1].copy()
    pp.create_switch(net, buses[1], 0, "t3", closed=False)


def _cascade(net):
    middle, low = _feeder(net, shift_degree=150.0), nets.add_bus(net, 0.4, min_vm_pu=0.9)
    pp.create_transformer(net, middle, low, "0.63 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.2, std_p_percent=10.0)


def _slack_gen(net):
    net.ext_grid = net.ext_grid.iloc[:0]
    nets.add_gen(net, 0, 10.0, slack=True, min_q_mvar=-60.0)


def _island(net):
    bus = nets.add_bus(net)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, 0.99, 10.0), "ext_grid", 5.0)
    nets.add_line(net, bus, _spur(net))


def _dcline(net, p_mw):
    limits = {"max_p_mw": 30.0, "min_q_from_mvar": -5, "max_q_from_mvar": 5}
    limits |= {"min_q_to_mvar": -8, "max_q_to_mvar": 8}
    pp.create_dcline(net, 0, 1, 1.0, 1.0, 0.0, 1.0, 1.0, in_service=False)
    losses = (3.0, 0.2) if p_mw >= 0 or DCLINES_REVERSE else (0.0, 0.0)
    pp.create_dcline(net, *((0, 2) if p_mw >= 0 else (2, 0)), p_mw, *losses, 1.0, 1.0, **limits)
    # runpp gives an ext_grid none of the reactive power at a bus that it shares.
    net.dcline[["from_bus", "to_bus"]] = net.dcline[["from_bus", "to_bus"]].replace(0, 1)


def _everything_off(net):
    dead = nets.add_bus(net, in_service=False)
    nets.add_line(net, 2, dead)
    nets.add_line(net, 0, 1, in_service=False)
    pp.create_load(net, dead, 5.0, std_p_mw=1.0)
    pp.create_load(net, 1, 5.0, in_service=False, std_p_mw=1.0)
    nets.add_gen(net, dead, 1.0)
    nets.add_gen(net, 2, 1.0, in_service=False)
    nets.add_gen(net, 2, 1.0, pp.create_sgen, in_service=False)
    pp.create_ext_grid(net, 2, in_service=False)
    pp.create_xward(net, 2, 1, 1, 1, 1, 1, 10, 1.0, in_service=False)
    pp.create_shunt(net, 2, 9.0, in_service=False)
    pp.create_svc(net, 2, 1, -10, 1.0, 140, in_service=False)


# Two columns before pandapower 3.2, and four from then on.
_ZIP = dict(zip(nets.empty().load.filter(like="const_"), (40, 30, 70, 10), strict=False))


def _voltage_dependent(net):
    net.load[list(_ZIP)] = list(_ZIP.values())


def _voltage_dependent_with_company(net):
    _voltage_dependent(net)
    pp.create_load(net, 2, 5.0, 1.0)
    nets.add_gen(net, 2, 1.0, pp.create_sgen, max_p_mw=5.0, min_q_mvar=-1.0, max_q_mvar=1.0)


def _asymmetric(net):
    pp.create_asymmetric_load(net, 2, 4.0, 2.0, 1.0, 0.5, 0.0, -1.5, scaling=0.8, index=5)
    pp.create_asymmetric_load(net, 1, 9.0, in_service=False)
    pp.create_asymmetric_sgen(net, 1, 0.0, 3.0, 1.0, 1.0, type="delta")


ELEMENTS = {
    "asymmetric injections": _asymmetric,
    "phase shift": lambda net: _feeder(net, shift_degree=150.0),
    "two phase shifts": _cascade,
    "tap changer": lambda net: _feeder(
        net,
        tap_side="lv",
        tap_neutral=0,
        tap_pos=2,
        tap_step_percent=1.5,
        tap_step_degree=40.0,
        tap_changer_type="Ratio",
    ),
    "rated voltages": lambda net: _feeder(net, vn_hv_kv=115.0, vn_lv_kv=20.0, parallel=2, df=0.8),
    "trafo3w": lambda net: _trafo3w(net, tap_pos=-2, max_loading_percent=90.0),
    "impedance": lambda net: pp.create_impedance(
        net, 0, 2, 0.01, 0.05, 10.0, 0.02, 0.06, bf_pu=0.1
    ),
    "fused buses": lambda net: pp.create_switch(net, 2, _spur(net), "b"),
    "switch with impedance": lambda net: pp.create_switch(
        net, 2, _spur(net), "b", z_ohm=0.1, in_ka=1.0
    ),
    "open line switch": lambda net: pp.create_switch(net, 1, 0, "l", closed=False),
    "open trafo switch": _open_trafo,
    "open trafo3w switch": _open_trafo3w,
    "shunt": lambda net: pp.create_shunt(net, 2, -4.0, 0.5, vn_kv=115.0, step=2, max_step=3),
    "ward": lambda net: pp.create_ward(net, 2, 2.0, 1.0, 3.0, -2.0),
    "xward": lambda net: pp.create_xward(net, 2, 2.0, 1.0, 3.0, -2.0, 5.0, 40.0, 1.03),
    "motor": lambda net: pp.create_motor(net, 2, 4.0, 0.9, efficiency_percent=92, scaling=0.8),
    "storage": lambda net: pp.create_storage(net, 2, -3.0, 10.0, 1.0, scaling=0.5),
    "controllable storage": lambda net: nets.add_gen(
        net, 2, 5.0, pp.create_storage, max_e_mwh=9.0, min_p_mw=-4.0, max_p_mw=4.0
    ),
    "controllable load": lambda net: nets.add_gen(net, 2, -40.0, pp.create_load, max_p_mw=7.0),
    "uncertain controllable sgen": lambda net: nets.add_gen(
        net, 2, 0.0, pp.create_sgen, max_p_mw=10.0, std_p_mw=2.0
    ),
    "dcline": lambda net: _dcline(net, 10.0),
    "dcline backwards": lambda net: _dcline(net, -10.0),
    "voltage-dependent load": _voltage_dependent,
    "voltage-dependent load with company": _voltage_dependent_with_company,
    "units on one bus": lambda net: nets.add_gen(
        net, 1, 25.0, vm_pu=1.03, min_q_mvar=-5.0, max_q_mvar=20.0
    ),
    "slack gen": _slack_gen,
    "fixed gen": lambda net: nets.add_gen(
        net, 2, 90.0, controllable=False, vm_pu=1.01, scaling=0.5
    ),
    "island": _island,
    "everything off": _everything_off,
    "pi model": lambda net: (
        _feeder(net, i0_percent=3.0),
        pp.set_user_pf_options(net, trafo_model="pi"),
    ),
}


@pytest.mark.parametrize("element", ELEMENTS)
def test_dispatch_and_deviations_replay(element):
    net = nets.ring()
    ELEMENTS[element](net)
    before = snapshot(net)
    pp.runcc_opf(net)
    assert_same(before, snapshot(net))
    assert_replays(net, ignore=["res_svc.q_mvar"])
    assert_deviations(net)


def test_connected_ext_grids_hold_their_angles_and_share_by_weight():
    net = nets.ring()
    pp.create_poly_cost(
        net, pp.create_ext_grid(net, 2, 1.01, -1.0, slack_weight=3.0), "ext_grid", 50.0
    )
    with pytest.warns(cc.InputWarning, match="ext_grid 0, 1 are connected"):
        pp.runcc_opf(net)
    assert net.res_bus.va_degree[2] == pytest.approx(-1.0)
    assert net.res_ext_grid_cc.participation.tolist() == [0.25, 0.75]
    assert_replays(net)
    assert_deviations(net)


def test_unit_without_reactive_range_does_not_regulate():
    net, twin = nets.ring(), nets.ring()
    net.gen[["min_q_mvar", "max_q_mvar"]] = 3.0
    twin.gen["in_service"] = False
    nets.add_gen(twin, 1, 30.0, pp.create_sgen, min_q_mvar=3.0, max_q_mvar=3.0)
    for each in (net, twin):
        pp.runcc_opf(each)
    assert net.res_gen_cc.std_q_mvar[0] == 0
    assert net.res_bus_cc.std_vm_pu[1] == pytest.approx(twin.res_bus_cc.std_vm_pu[1])
    assert_deviations(twin)


def test_unsupplied_load_gets_a_warning():
    net = nets.ring()
    nets.add_gen(net, _spur(net), 1.0)
    with pytest.warns(cc.InputWarning, match="6 MW of load is unsupplied.*load 1"):
        pp.runcc_opf(net)
    assert np.isnan(net.res_bus_cc.std_vm_pu[3])
    assert_replays(net)


def test_asymmetric_loads_are_said_to_be_certain_or_unsupplied():
    net = nets.ring()
    _asymmetric(net)
    pp.create_asymmetric_load(net, nets.add_bus(net), 1.0, 2.0, index=9)
    with pytest.warns(cc.InputWarning) as caught:
        pp.runcc_opf(net, std_percent=5)
    unsupplied, load, sgen = map(str, caught[0].message.faults)
    assert unsupplied.startswith("3 MW")
    assert unsupplied.endswith("asymmetric_load 9")
    assert "no forecast error to asymmetric_load 5;" in load
    assert "no forecast error to asymmetric_sgen 0;" in sgen


def test_single_bus():
    net = nets.empty()
    pp.create_ext_grid(net, nets.add_bus(net), max_p_mw=10.0)
    nets.add_gen(net, 0, 30.0, pp.create_sgen)
    pp.create_load(net, 0, 20.0, std_p_mw=1.0)
    pp.runcc_opf(net)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(10 - 1.644854, abs=1e-5)


GRIDS = {
    "mv_oberrhein": lambda: nets.bundled("mv_oberrhein"),
    "mv_oberrhein generation": lambda: nets.bundled("mv_oberrhein", "generation"),
    "CIGRE MV": lambda: nets.bundled("create_cigre_network_mv", "pv_wind"),
    "Kerber rural": lambda: nets.bundled("create_kerber_landnetz_freileitung_1"),
    "Kerber village": lambda: nets.bundled("create_kerber_dorfnetz"),
    "Kerber suburb": lambda: nets.bundled("create_kerber_vorstadtnetz_kabel_1"),
    "multivoltage": lambda: nets.bundled("example_multivoltage"),
    "SimBench LV": lambda: nets.simbench_grid("1-LV-rural1--0-sw"),
    "SimBench MV": lambda: nets.simbench_grid("1-MV-rural--0-sw"),
    "SimBench HV": lambda: nets.simbench_grid("1-HV-mixed--0-sw"),
}


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::pandapower_cc.ShortfallWarning")
@pytest.mark.filterwarnings("ignore:std_percent covers only:pandapower_cc.InputWarning")
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.slow
def test_real_grid_solves_and_replays(grid):
    # The multivoltage example's own power flow has 0.84 p.u. and a line at 126 %.
    band, loading = (0.2, 150.0) if grid == "multivoltage" else (0.1, 100.0)
    net = nets.give_limits(GRIDS[grid](), band, loading)
    pp.runcc_opf(net, std_percent=5)
    assert_replays(net)
    assert net.res_line.loading_percent.max() <= loading + 1e-5
    assert net.res_bus.vm_pu.dropna().between(1 - band - 1e-7, 1 + band + 1e-7).all()


@pytest.mark.parametrize(
    ("create", "name"),
    [
        (lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 140), "svc 0: FACTS"),
        (lambda net: pp.create_ssc(net, 2, 0, 5), "ssc 0: FACTS"),
        (lambda net: pp.create_tcsc(net, 1, 2, 1, -10, 5, 140), "tcsc 0: FACTS"),
        (lambda net: pp.create_vsc(net, 2, pp.create_bus_dc(net, 110), 0.1, 5, 0.1), "vsc 0"),
        (lambda net: pp.create_bus_dc(net, 110), "bus_dc 0: DC grids"),
        (
            lambda net: pp.create_asymmetric_sgen(net, 2, 1.0, controllable=True),
            "asymmetric_sgen 0, controllable",
        ),
        (
            lambda net: pp.create_asymmetric_load(net, 2, 1.0, std_p_percent=5.0),
            "asymmetric_load 0, std_p_percent = 5.0: this column is read only in load, sgen",
        ),
        (
            lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 5, 9], [5, 9, 1]], check=False),
            "non-convex",
        ),
        (
            lambda net: nets.add_gen(
                net, 2, 1.0, reactive_capability_curve=True, id_q_capability_characteristic=0
            ),
            "no such curve",
        ),
        (lambda net: nets.add_gen(net, 2, 1.0, pp.create_load, **_ZIP), "voltage-dependent and"),
        (
            lambda net: pp.create_xward(net, 2, 1, 1, 1, 1, 1, 9, 1, slack_weight=1),
            "xward 0, slack_weight",
        ),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf"),
    ],
)
def test_refused_by_name(create, name):
    net = nets.ring()
    create(net)
    before = copy.deepcopy(net)
    with pytest.raises(cc.InputError, match=name):
        pp.runcc_opf(net)
    assert_same(dict(before), dict(net))


def test_capability_flag_without_a_curve_is_harmless():
    """It is what `runpp` leaves in a SimBench grid with a dcline."""
    plain, flagged = nets.ring(), nets.ring()
    for name in ("gen", "sgen"):
        flagged[name]["reactive_capability_curve"] = True
    pp.runcc_opf(plain)
    pp.runcc_opf(flagged)
    assert flagged.res_cost == plain.res_cost
    assert_replays(flagged)


def test_sgens_that_create_sgen_made_controllable_are_named():
    net = nets.ring()
    pp.create_sgen(net, 2, 5.0)
    net.sgen["controllable"] = net.sgen["reactive_capability_curve"] = True
    with pytest.warns(cc.InputWarning, match="sgen 0: controllable with no limits on P"):
        pp.runcc_opf(net, epsilon=0.5)
    net.sgen["controllable"] = False
    pp.runcc_opf(net)
    assert net.res_sgen.p_mw[0] == 5.0
