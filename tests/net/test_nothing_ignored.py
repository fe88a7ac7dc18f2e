"""Every column and option that runpp reads is modelled, refused by name, or warned of."""

import copy
import inspect
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import auxiliary
from pandapower.control.util.characteristic import Characteristic
from pandapower.toolbox import replace_ext_grid_by_gen

import pandapower_cc as cc
from pandapower_cc.net.schema import SCHEMA
from tests import nets
from tests.replay import assert_deviations, assert_replays, assert_same_results, runpp

_TAP = {"tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


def _every_element():
    """A power flow net: nothing is controllable, so the dispatch must be runpp's answer."""
    net = nets.empty()
    pp.create_buses(
        net, 7, [110.0, 110.0, 110.0, 20.0, 20.0, 10.0, 20.0], min_vm_pu=0.8, max_vm_pu=1.2
    )
    pp.create_ext_grid(net, 0, 1.02, 5.0)
    for start, end in ((0, 1), (1, 2), (0, 2)):
        nets.add_line(net, start, end, max_loading_percent=np.nan)
    pp.create_switch(net, 1, 1, "l", closed=False)
    pp.create_switch(net, 3, 6, "b", z_ohm=0.3)
    pp.create_impedance(net, 0, 2, 0.001, 0.005, 10.0)
    given = {"i0_percent": 2.0, "shift_degree": 30.0, "max_loading_percent": np.nan}
    nets.add_trafo(net, 1, 3, vn_hv_kv=115.0, tap_side="hv", **given | _TAP)
    pp.create_transformer3w(net, 2, 4, 5, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_gen(net, 1, 10.0, 1.01, controllable=False)
    pp.create_loads(net, [4, 5, 6], 8.0, 2.0, std_p_percent=5.0)
    pp.create_sgen(net, 4, 2.0, 0.5)
    pp.create_storage(net, 5, 1.0, 9.0, 0.2)
    pp.create_shunt(net, 3, -1.0, 0.1, step=2, max_step=3)
    pp.create_motor(net, 5, 1.0, 0.9)
    pp.create_ward(net, 2, 1.0, 0.5, 1.0, 0.5)
    pp.create_xward(net, 4, 1.0, 0.5, 1.0, 0.5, 1.0, 10.0, 1.0)
    pp.create_asymmetric_load(net, 3, 0.3, 0.2, 0.1, 0.1, 0.1, 0.1)
    pp.create_asymmetric_sgen(net, 3, 0.1, 0.2, 0.1, 0.1, 0.1, 0.1)
    return net


def _assert_is_the_power_flow(net):
    flow = copy.deepcopy(net)
    runpp(flow)
    pp.runcc_opf(net, epsilon=0.5)
    assert_same_results(net, flow)


@pytest.mark.parametrize("seed", range(2))
def test_every_number_of_this_pandapower_counts(seed):
    """The columns are pandapower's own, so one that a new version adds is tried too."""
    net, rng = _every_element(), np.random.default_rng(seed)
    for name in sorted(set(SCHEMA) - {"bus"}):
        for column in sorted(net[name].select_dtypes(float).columns):
            cells = net[name][column]
            if column != "slack_weight" and cells.notna().any():
                moved = cells * rng.uniform(0.99, 1.0, len(cells))
                net[name][column] = moved.mask(cells == 0, 0.01 * rng.uniform())
    _assert_is_the_power_flow(net)


def _impedance_curve(net, name, column):
    """The columns as `from_json` leaves them for a file of pandapower 2."""
    new = ["tap_dependency_table", "id_characteristic_table"]
    net[name] = net[name].drop(columns=new, errors="ignore")
    curve = Characteristic(net, [-9, 0, 9], net[name].at[0, column] * np.array([1.5, 1.0, 0.8]))
    net[name]["tap_dependent_impedance"], net[name][f"{column}_characteristic"] = True, curve.index


def _tap_table(net, name):
    steps = np.arange(-3, 4)
    table = {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + steps / 200}
    impedances = net[name].filter(regex="^vkr?_").loc[0]
    table |= {column: value * (1 + steps / 30) for column, value in impedances.items()}
    net["trafo_characteristic_table"] = pd.DataFrame(table | {"angle_deg": steps / 2})
    net[name]["tap_dependency_table"], net[name]["id_characteristic_table"] = True, 0


def _step_table(net):
    table = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1.0, -4.0], "p_mw": [0.1, 0.3]}
    net["shunt_characteristic_table"] = pd.DataFrame(table)
    net.shunt["step_dependency_table"], net.shunt["id_characteristic_table"] = True, 0


def _set(name, **columns):
    def change(net):
        net[name] = net[name].assign(**columns)

    return change


OPTIONAL_COLUMNS = {
    "trafo curve of version 2": lambda net: _impedance_curve(net, "trafo", "vk_percent"),
    "trafo3w curve of version 2": lambda net: _impedance_curve(net, "trafo3w", "vk_hv_percent"),
    "trafo table": lambda net: _tap_table(net, "trafo"),
    "trafo3w table": lambda net: _tap_table(net, "trafo3w"),
    "shunt table": _step_table,
    "ideal phase shifter": _set("trafo", tap_changer_type="Ideal"),
    "symmetrical tap": _set("trafo", tap_changer_type="Symmetrical", tap_step_degree=90.0),
    "second tap": _set(
        "trafo",
        tap2_side="lv",
        tap2_step_degree=0.0,
        **{name.replace("tap", "tap2"): value for name, value in _TAP.items()},
    ),
    "leakage": _set("trafo", leakage_resistance_ratio_hv=0.1, leakage_reactance_ratio_hv=0.1),
    "tap at the star point": _set("trafo3w", tap_at_star_point=True, tap_step_degree=0.0),
    "loss side": _set("trafo3w", loss_side="lv"),
}


@pytest.fixture(scope="module")
def unchanged():
    net = _every_element()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    net.load.loc[1, net.load.filter(like="const_").columns] = 30.0
    runpp(net)
    return net


@pytest.fixture
def net(unchanged):
    return copy.deepcopy(unchanged)


def _differ(first, second):
    results = (("res_bus", "vm_pu"), ("res_bus", "va_degree"), ("res_trafo", "loading_percent"))
    return max((first[key][name] - second[key][name]).abs().max() for key, name in results) > 1e-5


@pytest.mark.parametrize("feature", OPTIONAL_COLUMNS)
def test_optional_column_is_modelled(net, unchanged, feature):
    OPTIONAL_COLUMNS[feature](net)
    _assert_is_the_power_flow(net)
    assert _differ(net, unchanged)


@pytest.mark.parametrize(
    ("feature", "column", "value"),
    [
        ("trafo table", "tap_pos", 7),
        ("trafo3w table", "id_characteristic_table", pd.NA),
        ("shunt table", "step", 3),
    ],
)
def test_step_that_its_table_lacks_is_refused(net, feature, column, value):
    OPTIONAL_COLUMNS[feature](net)
    name = feature.split()[0]
    net[name][column] = value
    with pytest.raises(cc.InputError, match=f"^{name} 0, .*_table has no such step"):
        pp.runcc_opf(net)


def test_unconverted_phase_shifter_is_refused(net):
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=True)
    with pytest.raises(cc.InputError, match="trafo, tap_phase_shifter: is from pandapower 2"):
        pp.runcc_opf(net)


MODELLED = {
    "calculate_voltage_angles": False,
    "consider_line_temperature": True,
    "neglect_open_switch_branches": True,
    "switch_rx_ratio": 0.5,
    "trafo3w_losses": "star",
    "trafo_loading": "power",
    "trafo_model": "pi",
    "voltage_depend_loads": False,
}
WARNED_OF = {"ac": False, "distributed_slack": True, "enforce_p_lims": True, "enforce_q_lims": True}
REFUSED = {"tdpf": True, "mode": "sc", "trafo_model": "T", "trafo_loading": "kA"}
ONLY_WITH_ANOTHER = {"delta", "delta_q", "tdpf_delay_s", "tdpf_update_r_theta"}
NUMERICAL = {
    *("algorithm", "check_connectivity", "init", "init_results", "init_va_degree", "init_vm_pu"),
    *("lightsim2grid", "max_iteration", "numba", "only_v_results", "permc_spec", "recycle"),
    *("tolerance_mva", "use_umfpack", "v_debug"),
}
NOT_READ_FROM_THE_NET = {"copy_constraints_to_ppc", "p_lim_default", "q_lim_default", "run_control"}


def test_every_option_of_this_pandapower_is_accounted_for(net):
    runpp(net)
    read = re.findall(r'kwargs\.get\("(\w+)"', inspect.getsource(auxiliary._init_runpp_options))
    options = {*net._options, *read, *inspect.signature(pp.runpp).parameters} - {"net", "kwargs"}
    known = {*MODELLED, *WARNED_OF, *REFUSED} | ONLY_WITH_ANOTHER | NUMERICAL
    assert not options - known - NOT_READ_FROM_THE_NET


@pytest.mark.parametrize("option", MODELLED)
def test_option_is_modelled(net, unchanged, option):
    pp.set_user_pf_options(net, **{option: MODELLED[option]})
    _assert_is_the_power_flow(net)
    assert _differ(net, unchanged)
    if option == "voltage_depend_loads":
        assert_deviations(net)


@pytest.mark.parametrize("option", WARNED_OF)
def test_option_is_warned_of_where_it_would_act(net, option):
    pp.set_user_pf_options(net, **{option: WARNED_OF[option]})
    if option != "ac":
        pp.runcc_opf(net)
    net.gen = net.gen.assign(max_p_mw=5.0, max_q_mvar=900.0, slack_weight=1.0)
    with pytest.warns(cc.InputWarning, match=f"user_pf_options, {option} = "):
        pp.runcc_opf(net)


@pytest.mark.parametrize("option", REFUSED)
def test_option_is_refused(net, option):
    pp.set_user_pf_options(net, **{option: REFUSED[option]})
    with pytest.raises(cc.InputError, match=f"user_pf_options, {option} = "):
        pp.runcc_opf(net)


def test_columns_of_another_pandapower_are_warned_of(net):
    other = "const_z_percent" if "const_z_p_percent" in net.load else "const_z_p_percent"
    net.load[other] = 50.0
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, tap_dependency_table=False)
    with pytest.warns(cc.InputWarning) as caught:
        pp.runcc_opf(net)
    assert [fault.column for fault in caught[0].message.faults] == [
        other,
        "tap_dependent_impedance",
    ]
    assert_replays(net)


def _two_infeeds(price, bus=2):
    net = nets.ring()
    limits = {"min_p_mw": 0.0, "max_p_mw": 200.0, "min_q_mvar": -60.0, "max_q_mvar": 60.0}
    pp.create_ext_grid(net, bus, 1.02, -1.0 if bus else 0.0, **limits)
    pp.create_pwl_cost(net, 1, "ext_grid", [[0, 200, price]])
    return net


@pytest.mark.filterwarnings("ignore::FutureWarning")  # from pandapower's toolbox
def test_connected_ext_grids_with_different_prices_get_a_cure_that_works():
    net = _two_infeeds(5.0)
    with pytest.warns(cc.InputWarning, match="ext_grid 0, 1 .*replace_ext_grid_by_gen"):
        pp.runcc_opf(net, epsilon=0.5)
    assert net.res_ext_grid.p_mw[0] > 20
    replace_ext_grid_by_gen(net, [1])
    pp.runcc_opf(net, epsilon=0.5)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("infeed", [(10.0, 2), (5.0, 0)], ids=["same price", "same bus"])
def test_ext_grids_that_lose_nothing_by_their_angles_get_no_warning(infeed):
    net = _two_infeeds(*infeed)
    pp.runcc_opf(net, epsilon=0.5)
    assert net.OPF_converged


def test_placeholder_is_no_rating():
    net = nets.ring()
    low = nets.add_bus(net, 20.0, min_vm_pu=0.8)
    nets.add_trafo(net, 0, low, sn_mva=99.999, vk_percent=5.0)
    pp.create_load(net, low, 105.0, std_p_percent=1.0)
    with pytest.warns(cc.InputWarning, match="trafo 0: sn_mva = 99.999"):
        pp.runcc_opf(net)
    assert net.res_trafo.loading_percent[0] > 100
    assert "trafo" not in set(net.res_cc_risk.et)
    assert_replays(net)
    net.trafo["sn_mva"] = 100.0
    with pytest.raises(cc.CCOPFNotConverged, match="trafo 0"):
        pp.runcc_opf(net)


def test_bundled_pegase_case_solves():
    net = nets.bundled("case89pegase")
    with pytest.warns(cc.InputWarning, match="99.999"):
        pp.runcc_opf(net, epsilon=0.5)
    assert_replays(net)
