"""What published cases hold beyond plain tables, against hand values."""

import warnings

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import pandapower_cc as cc
from pandapower_cc.formats.matpower import curves

# Bus 2 takes 40 MW over a lossless line.
TWO_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 40 10 0 0 1 1 0 110 1 1.1 0.9];
mpc.branch = [1 2 0 0.05 0 0 0 0 0 0 1 -360 360];
mpc.gen = [1 0 0 100 -100 1 100 1 100 0];
mpc.gencost = [2 0 0 2 10 0];
"""
SECOND_UNIT = "mpc.gen = [1 0 0 100 -100 1 100 1 100 0; 1 0 0 0 0 1 100 1 30 0];\n"


@pytest.fixture
def read(tmp_path):
    def read(code):
        (tmp_path / "two.m").write_text(TWO_BUSES + code)
        return cc.from_matpower(tmp_path / "two.m")

    return read


def cost(net):
    with warnings.catch_warnings(action="ignore", category=cc.InputWarning):
        pp.runcc_opf(net, epsilon=0.5, opf_flow_lim="S", std_percent=1)
    return net.res_cost


@pytest.mark.parametrize(
    "table",
    [
        "{'North' 'CT' 'Oil';\n'South' 'PV' 'Sun';}",
        "{\n1, 'North', -2.5e3\n2, 'South', 0\n}",
        "{'North', 'South'}",
        "{'North' 'South'; 'CT' 'PV'; 'Oil' 'Sun'}'",
    ],
)
def test_name_tables(read, table):
    net = read(f"{SECOND_UNIT}mpc.gencost = []; mpc.gen_name = {table};")
    assert [*net.ext_grid.name, *net.gen.name] == ["North", "South"]


def test_extension_fields_are_named_in_one_warning(read):
    fields = {
        "bus_sdata": " = [0 0 0; 1 40 4]",
        "bus_data": " = {1 'a'; 2 'b'}",
        "time_elapsed": " = 1",
        "study": ".year = 2030",
        "notes": "{2} = 'text'",
        "ne_branch": " = [1 2 0 0.1]",
        "switch": " = [1 2 0 0 0 90 1; 1 2 0 0 1 90 0]",
    }
    with pytest.warns(cc.InputWarning) as caught:
        net = read("".join(f"%column_names% μ\nmpc.{name}{v};\n" for name, v in fields.items()))
    [warning] = caught
    assert [fault.table.split("two.m: mpc.")[1] for fault in warning.message.faults] == [*fields]
    assert warning.filename == __file__
    assert cost(net) == pytest.approx(400)


def test_a_bus_without_a_type(read):
    with pytest.warns(cc.InputWarning, match="row 1, BUS_TYPE = 0"):
        assert read("mpc.bus(1, 2) = 0; mpc.gen(1, 6) = 1.04;").ext_grid.vm_pu[0] == 1.04


@pytest.mark.parametrize(
    ("load", "row", "served_mw", "q_mvar", "expected"),
    [
        ("-30 -10 0 -10", "2 0 0 2 5000 0 0 0 0 0", 30, 10, 700 - 150_000),
        ("0 0 12 0", "2 0 0 3 1 40 7 0 0 0", 15, -6, 550 + 225 - 600 + 7),
        ("-15 -5 0 -10", "1 0 0 3 -30 -690 -12 -600 0 0", 12, 4, 520 - 600),
    ],
)
def test_dispatchable_loads(read, load, row, served_mw, q_mvar, expected):
    net = read(
        f"mpc.gen = [2 {load} 1 100 1 0 -30; 1 0 0 100 -100 1 100 1 100 0];"
        f"mpc.gencost = [{row}; 2 0 0 2 10 0 0 0 0 0];"
    )
    pp.runpp(net, numba=False)
    assert_allclose(-net.res_load.loc[1], np.array(load.split()[:2], float))
    net = pp.from_json_string(pp.to_json(net))
    assert cost(net) == pytest.approx(expected, abs=1e-2)
    assert_allclose(net.res_load.loc[1], [served_mw, q_mvar], atol=1e-3)


def test_a_dispatchable_load_pays_for_q_and_ignores_a_stray_qg(read):
    with pytest.warns(cc.InputWarning, match="row 2, QG = -3"):
        net = read(
            "mpc.bus(2, [3 4]) = 0;"
            "mpc.gen = [1 0 0 100 -100 1 100 1 100 0; 2 -30 -3 0 -10 1 100 1 0 -30;"
            "2 -5 0 0 0 1 100 1 0 -5];"
            "mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0; 2 0 0 2 50 0;"
            "2 0 0 2 0 0; 2 0 0 2 -2 0; 2 0 0 2 0 0];"
        )
    assert net.gen.empty
    assert cost(net) == pytest.approx(350 - 35 * 50 + 20)


@pytest.mark.parametrize(
    ("limits", "losses", "row", "flow", "its_cost"),
    [
        ((0, 20), (0, 0), "2 0 0 2 -1 0", 20, -20),
        ((5, 20), (1, 0.02), "2 0 0 2 3 4", 5, 19),
        ((8, 8), (1, 0.02), "2 0 0 3 1 3 4", 8, 92),
        ((-8, -8), (1, 0.3), "1 0 0 2 0 5 10 -5", -10, 15),
        ((-15, 20), (0, 0), "2 0 0 3 1 12 5", -6, -31),
        ((-15, 20), (0, 0), "1 0 0 3 -10 9 4 2 10 20", 4, 2),
        ((-15, 20), (1, 0.125), "2 0 0 2 7 2", -16, -110),
        ((-15, 20), (2, 0.1), "2 0 0 3 1 -13 5", 6, -37),
        ((-15, 20), (2, 0.1), "1 0 0 3 -10 90 -3 6 10 58", -3, 6),
        ((-15, -6), (0, 0), "2 0 0 2 -9 1", -6, 55),
        (("-Inf", 9), (0, 0), "2 0 0 3 1 60 0", -30, -900),
        ((-1, 9), (2, 0), "2 0 0 2 3 0", 1, 3),
        ((-15, -6), (1, 0.5), "2 0 0 2 -9 0", -10, 90),
    ],
)
def test_dc_lines_and_their_costs(read, limits, losses, row, flow, its_cost):
    values = " ".join(map(str, [*limits, -10, 10, -10, 10, *losses]))
    net = read(f"mpc.dcline = [1 2 1 0 0 0 0 1 1 {values}]; mpc.dclinecost = [{row}];")
    lost = losses[0] + losses[1] * flow
    assert cost(net) == pytest.approx(10 * (40 + lost) + its_cost, abs=1e-2)
    assert net.res_line.p_from_mw[0] == pytest.approx(40 - flow + lost, abs=1e-2)


def test_an_island_that_only_a_dc_line_feeds(read):
    with pytest.warns(cc.InputWarning, match="BUS_I = 2: only DC lines"):
        net = read(
            "mpc.branch(1, 11) = 0; mpc.dcline = [1 2 1 0 0 0 0 1 1 0 90 -20 20 -20 20 2 0];"
        )
    assert cost(net) == pytest.approx(420)


def test_repeated_points(read):
    rows = "1 0 0 4 7 70 7 70 9 90 9 90; 1 0 0 4 0 5 0 5 0 5 0 5"
    assert cost(read(f"{SECOND_UNIT}mpc.gencost = [{rows}];")) == pytest.approx(105)


@pytest.mark.parametrize("powers", [[7, 1, 0, 0.01], [0, 9, -0.6, 0.02], [3, 0, 0, 0, 1e-3]])
def test_higher_polynomials_are_within_the_stated_bound(read, powers):
    row = " ".join(map(str, [*powers, 0][:5][::-1]))
    with pytest.warns(cc.InputWarning, match="row 2: the polynomial of degree") as caught:
        net = read(f"{SECOND_UNIT}mpc.gencost = [2 0 0 2 10 0 0 0 0; 2 0 0 5 {row}];")
    bound = float(str(caught[0].message).split("at most ")[1].split(". ")[0])
    power = np.linspace(0, 30, 300_001)
    best = (10 * (40 - power) + np.polynomial.polynomial.polyval(power, powers)).min()
    assert -1e-4 < cost(net) - best < bound + 1e-4
    assert bound < 0.01


def test_a_curve_that_is_not_convex_costs_what_matpower_charges(read):
    # Its lines are 20 p and 400 + 5 (p - 20). At 40 MW they give 800 and 500.
    with pytest.warns(cc.InputWarning, match="not convex.* up to 1200 above"):
        net = read("mpc.gencost = [1 0 0 3 0 0 20 400 60 600];")
    assert cost(net) == pytest.approx(800)


def test_any_curve_becomes_the_highest_of_its_lines():
    rng = np.random.default_rng(0)
    for _ in range(300):
        power = np.cumsum(rng.integers(1, 4, 7)) * 0.1
        slope = rng.integers(-2, 3, 6) * 0.7
        price = np.r_[0, np.cumsum(slope * np.diff(power))]
        points = curves.from_points(np.array([power, price]), np.array([-1.0, 4.0])).points
        at = np.linspace(-1, 4, 51)
        highest = (price[:-1] + slope * (at[:, None] - power[:-1])).max(axis=1)
        assert_allclose(curves.height(points, at), highest, atol=1e-8)
        slopes = np.diff(points[1]) / np.diff(points[0])
        assert (np.diff(points[0]) > 0).all()
        assert (np.diff(slopes) > -1e-6).all()


def test_a_concave_parabola(read):
    with pytest.warns(cc.InputWarning, match="not convex"):
        assert cost(read("mpc.gencost = [2 0 0 3 -0.01 10 0];")) == pytest.approx(384)
