"""Limits and costs mean what pandapower's documentation says, also where runopp errs."""

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.replay import assert_replays, dispatched, runopp, runpp


def solved(net, **keywords):
    pp.runcc_opf(net, **{"epsilon": 0.5} | keywords)
    return net


@pytest.fixture(scope="module")
def plain_cost():
    return solved(nets.ring()).res_cost


def test_earlier_runs_leave_no_stale_lookups(plain_cost):
    net = nets.ring()
    nets.add_gen(net, 2, 1.0, pp.create_sgen, p_mw=0.0)
    runopp(net)
    net.sgen["controllable"] = False
    assert solved(net).res_cost == pytest.approx(plain_cost)
    net.gen["in_service"] = False
    assert_replays(solved(net))


@pytest.mark.parametrize("controllable", [False, np.nan, None])
def test_ext_grid_holds_its_voltage_unless_controllable(controllable):
    net = nets.ring()
    net.ext_grid["controllable"], net.ext_grid["vm_pu"] = controllable, 1.06
    assert solved(net).res_bus.vm_pu[0] == pytest.approx(1.06)
    net.ext_grid["controllable"] = True
    assert solved(net).res_bus.vm_pu[0] == pytest.approx(1.05)


def test_ext_grid_set_points_follow_labels_not_positions():
    net = nets.ring()
    pp.create_ext_grid(net, nets.add_bus(net), 0.97)
    net.ext_grid.index = [5, 0]
    net.poly_cost.loc[0, "element"] = 5
    assert solved(net).res_bus.vm_pu[[0, 3]].tolist() == pytest.approx([1.02, 0.97])


def test_fixed_gen_is_scaled_and_a_blank_flag_is_controllable():
    net = nets.ring()
    net.gen[["p_mw", "scaling", "vm_pu", "controllable"]] = 20.0, 0.5, 1.01, False
    assert solved(net).res_gen.loc[0, ["p_mw", "vm_pu"]].tolist() == pytest.approx([10, 1.01])
    net.gen["controllable"] = None
    assert solved(net).res_gen.p_mw[0] == pytest.approx(0, abs=1e-6)


def test_fixed_slack_gen_holds_its_voltage_and_still_balances():
    net = nets.ring()
    net.ext_grid["in_service"] = False
    nets.add_gen(net, 0, 10.0, slack=True, controllable=False, vm_pu=1.01)
    assert solved(net, epsilon=0.05).res_bus.vm_pu[0] == pytest.approx(1.01)
    assert net.res_gen_cc.participation.tolist() == [0, 1]


@pytest.mark.parametrize(("own", "expected"), [(np.nan, 1.01), (1.2, 1.01), (1.005, 1.005)])
def test_gen_voltage_limits_only_narrow_the_band(own, expected):
    net = nets.ring()
    net.bus.loc[1, "max_vm_pu"] = 1.01
    net.gen["min_vm_pu"], net.gen["max_vm_pu"] = 0.5, own
    assert solved(net).res_bus.vm_pu[1] == pytest.approx(expected)


def test_missing_limit_columns_are_no_limits(plain_cost):
    net = nets.ring()
    net.gen = net.gen.drop(
        columns=["max_p_mw", "min_q_mvar", "max_q_mvar", "slack_weight", "scaling"]
    )
    net.ext_grid = net.ext_grid.drop(
        columns=["min_p_mw", "max_p_mw", "controllable"], errors="ignore"
    )
    net.line = net.line.drop(columns=["max_loading_percent", "g_us_per_km"])
    assert solved(net, epsilon=0.05).res_cost == pytest.approx(plain_cost)


def test_fixed_sgen_is_not_clipped_and_controllable_limits_are_not_scaled():
    net = nets.ring()
    pp.create_sgen(net, 2, 10.0, max_p_mw=4.0)
    nets.add_gen(net, 2, 0.0, pp.create_sgen, max_p_mw=6.0, scaling=0.5)
    assert solved(net).res_sgen.p_mw.tolist() == pytest.approx([10, 6])


def test_without_costs_generation_is_minimised():
    net = nets.ring()
    net.poly_cost = net.poly_cost.iloc[:0]
    assert solved(net).res_cost == pytest.approx(80 + net.res_line.pl_mw.sum())
    ours = net.res_cost
    runopp(net)
    replayed = dispatched(net)  # runopp's own cost is 2 kW short of a power flow
    runpp(replayed)
    assert ours <= 80 + replayed.res_line.pl_mw.sum() <= ours * (1 + 1e-5)


def _only_cost(net):
    net.poly_cost[["cp1_eur_per_mw"]] = 0.0
    return net


@pytest.mark.parametrize("create", [pp.create_load, pp.create_sgen, pp.create_storage])
def test_polynomial_cost_is_in_the_elements_own_sign(create):
    net = _only_cost(nets.ring())
    more = {"max_e_mwh": 1.0} if create is pp.create_storage else {}
    nets.add_gen(net, 2, 10.0, create, min_p_mw=2.0, min_q_mvar=3.0, **more)
    columns = ["cp0_eur", "cp2_eur_per_mw2", "cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]
    net.poly_cost.loc[2, columns] = 100.0, 1.0, 100.0, 10.0, 1.0
    assert solved(net).res_cost == pytest.approx(124 + 139)


def test_costs_of_dead_or_fixed_elements_do_not_count(plain_cost):
    net = nets.ring()
    nets.add_gen(net, 2, 1.0, in_service=False)
    nets.add_gen(net, 2, 1.0, pp.create_sgen, controllable=False, p_mw=0.0)
    net.poly_cost.loc[2:, "cp0_eur"] = 500.0
    assert solved(net).res_cost == pytest.approx(plain_cost)


def test_piecewise_cost_on_a_load_beside_polynomial_ones():
    net = _only_cost(nets.ring())
    net.poly_cost.loc[1, ["cp0_eur", "cp2_eur_per_mw2", "cq0_eur"]] = 7.0, 1.0, 2.0
    load = pp.create_load(
        net, 2, 0.0, controllable=True, min_p_mw=4.0, max_p_mw=9.0, min_q_mvar=0, max_q_mvar=0
    )
    pp.create_pwl_cost(net, load, "load", [[0, 2, 10], [2, 9, 20]])
    assert solved(net).res_cost == pytest.approx(60 + 9, abs=1e-5)


def test_piecewise_cost_stops_at_its_corner_and_prices_reactive_power():
    net = nets.ring()
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "gen", [[0, 25, 5], [25, 100, 40]])
    pp.create_pwl_cost(net, 0, "gen", [[-40, 4, -3], [4, 40, 3]], "q")
    assert solved(net).res_gen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx(
        [25, 4], abs=1e-5
    )
    assert net.res_cost == pytest.approx(10 * net.res_ext_grid.p_mw[0] + 125 - 12)


@pytest.mark.parametrize("p_mw", [0.0, 5.0])
def test_dcline_has_the_losses_of_runpp_and_its_own_cost(p_mw):
    net = nets.ring()
    net.line["max_i_ka"] = 0.15
    pp.create_dcline(net, 0, 2, p_mw, 10.0, 1.0, 1.0, 1.0, max_p_mw=30.0, index=7)
    pp.create_poly_cost(net, 7, "dcline", 2.0, cp0_eur=50.0)
    result = solved(net).res_dcline.loc[7]
    assert [result.p_from_mw, result.p_to_mw] == pytest.approx([30, -26])
    rest = 10 * net.res_ext_grid.p_mw[0] + 30 * net.res_gen.p_mw[0]
    assert net.res_cost == pytest.approx(rest + 50 + 60)


def _behind(net, bus):
    pp.create_load(net, bus, 30.0, 3.0)
    nets.add_gen(net, bus, 90.0, pp.create_sgen)
    return net


def test_line_rating_counts_df_and_parallel():
    net = nets.ring()
    bus = nets.add_bus(net)
    nets.add_line(net, 0, bus, max_i_ka=0.1, df=0.8, parallel=2, max_loading_percent=70.0)
    assert solved(_behind(net, bus)).res_line.loading_percent[3] == pytest.approx(70)


@pytest.mark.parametrize("km", [0.01, 0.001])
def test_limit_on_a_very_short_line(km):
    net = nets.ring()
    bus = nets.add_bus(net)
    nets.add_line(net, 0, bus, km, max_i_ka=0.05)
    _behind(net, bus).load["std_p_percent"] = 2.0
    solved(net, epsilon=0.05)
    risk = net.res_cc_risk.set_index(["et", "element", "limit"]).loc[
        "line", 3, "max_loading_percent"
    ]
    assert risk.probability == pytest.approx(0.05, abs=5e-4)


def test_trafo_limit_is_its_loading_percent_whatever_its_rated_voltages():
    net = nets.ring()
    bus = nets.add_bus(net, 20.0)
    nets.add_trafo(net, 0, bus, vn_hv_kv=115.0, vn_lv_kv=21.0, df=0.9, max_loading_percent=50.0)
    assert solved(_behind(net, bus)).res_trafo.loading_percent[0] == pytest.approx(50)


def test_trafo3w_is_limited_per_winding_and_its_star_point_is_free():
    net = nets.ring()
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 1.02
    middle, low = (nets.add_bus(net, kv, min_vm_pu=0.9) for kv in (20.0, 10.0))
    pp.create_transformer3w(
        net, 0, middle, low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=60
    )
    assert solved(_behind(net, middle)).res_trafo3w.loading_percent[0] == pytest.approx(60)


def test_impedance_is_limited_only_by_max_loading_percent():
    net = nets.ring()
    bus = nets.add_bus(net)
    pp.create_impedance(net, 0, bus, 0.001, 0.01, 10.0)
    assert solved(_behind(net, bus)).res_impedance.p_from_mw[0] > 30
    net.impedance["max_loading_percent"] = 150.0
    flow = solved(net, opf_flow_lim="S").res_impedance.loc[0]
    assert np.hypot(flow.p_from_mw, flow.q_from_mvar) == pytest.approx(15)


@pytest.mark.parametrize("et", ["b", "l", "t"])
def test_switch_rating_is_a_limit(et):
    net = nets.ring()
    bus = nets.add_bus(net, 20.0 if et == "t" else 110.0)
    element = {"b": lambda *_: bus, "l": nets.add_line, "t": nets.add_trafo}[et](net, 0, bus)
    pp.create_switch(net, 0, element, et, z_ohm=0.1 * (et == "b"), in_ka=0.1)
    assert solved(_behind(net, bus)).res_switch.loading_percent[0] == pytest.approx(100)


@pytest.mark.parametrize("limit", [0.0, np.nan, np.inf])
def test_zero_or_blank_loading_limit_is_none(limit, plain_cost):
    net = nets.congested_ring()
    net.line["max_loading_percent"] = limit
    assert solved(net).res_cost == pytest.approx(plain_cost)


def test_fused_buses_keep_the_intersection_of_their_bands():
    net = nets.ring()
    net.poly_cost.loc[1, "cq1_eur_per_mvar"] = 1.0
    pp.create_switch(net, 2, nets.add_bus(net, min_vm_pu=1.0), "b")
    assert solved(net).res_bus.vm_pu[2] == pytest.approx(1.0)


def test_open_line_end_has_no_voltage_limit():
    net = nets.ring()
    net.bus["max_vm_pu"], net.ext_grid["vm_pu"] = 1.2, 1.15
    pp.create_switch(net, 1, 0, "l", closed=False)
    assert solved(net).res_line.vm_to_pu[0] > 1.15


def _fixed_exchange(p_mw, width=0.0, slack_gen=False):
    """A battery follows the load, so that the infeed keeps to its schedule."""
    net = nets.empty()
    for _ in range(2):
        nets.add_bus(net, 20.0)
    limits = {"min_p_mw": p_mw, "max_p_mw": p_mw + width}
    if slack_gen:
        pp.create_gen(net, 0, p_mw, slack=True, min_vm_pu=1.0, max_vm_pu=1.0, **limits)
    else:
        pp.create_ext_grid(net, 0, **limits)
    nets.add_line(net, 0, 1, 3.0)
    pp.create_load(net, 1, 3.0, 0.8, std_p_percent=10.0)
    battery = {"min_p_mw": -5.0, "max_p_mw": 5.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_storage(net, 1, 0.0, 10.0, controllable=True, **battery)
    return net


@pytest.mark.parametrize(
    ("exchange", "keywords"),
    [
        ((1.0,), {}),
        ((0.0,), {}),
        ((-1.0, 1e-10), {}),
        ((1.0, 0.0, True), {}),
        ((0.0,), {"participation": "capacity"}),
        ((1.0,), {"participation": "optimal"}),
        ((0.0,), {"method": "direct"}),
        ((0.0,), {"joint": True}),
        ((0.0,), {"nonlinear_samples": 500}),
    ],
)
def test_fixed_exchange_is_a_dispatch_with_a_shortfall(exchange, keywords):
    net = _fixed_exchange(*exchange)
    with pytest.warns(cc.ShortfallWarning, match="max_p_mw"):
        pp.runcc_opf(net, **keywords)
    assert net.res_bus.p_mw[0] == pytest.approx(-exchange[0], abs=1e-6)
    assert_replays(net)
    # Every error moves the infeed off its schedule, half of them to either side.
    short = net.res_cc_risk[~net.res_cc_risk.met]
    assert sorted(short["limit"]) == ["max_p_mw", "min_p_mw"]
    assert short.probability.tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    assert cc.validate(net, 200).any_rate == 1


def test_fixed_exchange_leaves_the_balancing_to_a_unit_with_room():
    net = _fixed_exchange(1.0)
    nets.add_gen(net, 1, 30.0, slack_weight=1.0)
    pp.runcc_opf(net)
    assert net.res_gen_cc.participation[0] == 1
    assert net.res_cc_summary.guarantee_met[0]
