"""The pictures show the numbers of the result tables."""

import io
import subprocess
import sys
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.stats import norm

import pandapower_cc as cc
from pandapower_cc import plotting
from pandapower_cc.views.plots.layout import branches, bus_positions
from tests import nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

OF_A_NET = (plotting.risk_map, plotting.voltage_profile, plotting.loadings, plotting.convergence)


def draw(plot, subject, **keywords):
    ax = Figure().subplots()
    with warnings.catch_warnings(action="error"):
        assert plot(subject, ax, **keywords) is ax
        ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


@pytest.fixture
def net():
    net = nets.congested_ring()
    pp.runcc_opf(net)
    return net


def test_map_colours_the_limits_at_risk_where_they_lie(net):
    net.bus["geo"] = [
        f'{{"coordinates": [{x}, {y}], "type": "Point"}}' for x, y in ((0, 0), (4, 0), (0, 3))
    ]
    ax = draw(plotting.risk_map, net)
    lines, buses = (each for each in ax.collections if each.zorder in (3, 4))
    assert [label.get_text() for label in ax.texts[:3]] == ["0", "1", "2"]
    assert [path.tolist() for path in lines.get_segments()] == [[[0, 0], [0, 3]]]
    assert buses.get_offsets().tolist() == [[4, 0]]  # the gen's Q limit
    colour = colormaps["plasma_r"](LogNorm(1e-3, 0.5)(0.05))
    np.testing.assert_allclose(
        [*lines.get_colors(), *buses.get_facecolors()], [colour] * 2, atol=0.02
    )
    named = ax.artists[0].txt.get_text()
    assert ("line 2, highest loading: 5" in named, "gen 0, highest Q: " in named) == (True, True)
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {"ext_grid", "gen"}


def test_many_buses_get_their_band_alone_and_the_worst_are_named():
    net = nets.bundled("case39")
    pp.runcc_opf(net, std_percent=3)
    ax = draw(plotting.voltage_profile, net)
    band = ax.child_axes[0].patches[0].get_data()
    assert band.values.max() == pytest.approx(
        norm.ppf(0.95) * net.res_bus_cc.std_vm_pu.max(), rel=0.2
    )
    worst = net.res_cc_risk.query("et == 'bus'").element.iloc[0]
    assert f"bus {worst} " in ax.artists[0].txt.get_text()


def test_buses_without_geodata_are_placed():
    net = nets.bundled("case9")
    net.bus.loc[4, "geo"] = "not GeoJSON"
    places, surveyed = bus_positions(net, branches(net))
    assert surveyed
    assert places[4] == pytest.approx(places[[3, 5]].mean(axis=0), abs=1e-4)
    net.bus["geo"] = None
    places, surveyed = bus_positions(net, branches(net))
    lengths = np.linalg.norm(places[net.line.from_bus] - places[net.line.to_bus], axis=1)
    assert not surveyed
    assert lengths.max() < 1.5 * lengths.min()


def test_band_is_the_quantile_of_the_voltage(net):
    band = draw(plotting.voltage_profile, net).patches[0].get_data()
    order = net.res_bus.vm_pu.sort_values().index
    width = 2 * norm.ppf(0.95) * net.res_bus_cc.std_vm_pu[order]
    assert band.values - band.baseline == pytest.approx(width.to_numpy())


def test_binding_line_comes_first_and_its_name_is_no_tex(net):
    net.line.loc[2, "name"] = r"$\nonsense{$"
    ax = draw(plotting.loadings, net, top=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        r"line 2 ($\nonsense{$)",
        "line 1",
    ]
    loading, margin = (bars[0].get_width() for bars in ax.containers)
    assert loading == pytest.approx(net.res_line.loading_percent[2])
    assert loading + margin == pytest.approx(100, abs=0.02)


def test_rates_and_convergence(net):
    result = cc.validate(net, 500)
    bars = draw(plotting.predicted_vs_sampled, result).containers
    assert sorted(bar[0].get_ydata()[0] for bar in bars) == sorted(result.limits.rate[:2])
    changes = draw(plotting.convergence, net).lines[-1].get_ydata()
    assert list(changes) == list(net.res_cc_iterations.change_loading_percent)


def test_cost_curve_compares_like_with_like():
    study = pd.DataFrame(
        {
            "time_step": [0, 1, 2] * 2,
            "epsilon": [0.1] * 3 + [0.01] * 3,
            "status": ["solved"] * 4 + ["shortfall", "failed"],
            "premium": [1.0, 3.0, 50.0, 2.0, 6.0, np.nan],
        }
    )
    curve, short = draw(plotting.cost_vs_reliability, study).lines
    assert curve.get_xydata().tolist() == [[0.99, 4.0], [0.9, 2.0]]
    assert short.get_xydata().tolist() == [[0.99, 4.0]]
    assert len(draw(plotting.cost_vs_reliability, study, by="time_step").lines) == 4
    with pytest.raises(cc.InputError, match="epsilon"):
        plotting.cost_vs_reliability(study.drop(columns="epsilon"))


def _one_bus():
    net = nets.empty()
    pp.create_poly_cost(net, pp.create_ext_grid(net, pp.create_bus(net, 20.0)), "ext_grid", 1.0)
    pp.create_load(net, 0, 1.0)
    return net


def _every_branch_kind():
    return nets.give_limits(nets.bundled("example_multivoltage"), band=0.2, loading=150.0)


def _with_dead_parts():
    net = nets.congested_ring()
    nets.add_line(net, 0, nets.add_bus(net, in_service=False))
    nets.add_bus(net, index=40)
    return net


@pytest.mark.filterwarnings(
    "ignore::pandapower_cc.ShortfallWarning", "ignore::pandapower_cc.InputWarning"
)
@pytest.mark.parametrize("make", [_one_bus, _every_branch_kind, _with_dead_parts])
@pytest.mark.slow
def test_odd_nets_are_drawn_and_reported(make):
    net = make()
    pp.runcc_opf(net, std_percent=1)
    for plot in OF_A_NET:
        ax = draw(plot, net)
        assert ax.has_data() or ax.texts
    assert "nan" not in cc.report(net, validation=cc.validate(net, 50)).split("<body>")[1].split()


@pytest.mark.parametrize("plot", OF_A_NET)
def test_unsolved_net_is_refused(plot):
    with pytest.raises(cc.InputError, match="call runcc_opf first"):
        plot(nets.ring())


@pytest.mark.slow
def test_without_matplotlib():
    script = """
import sys
sys.modules["matplotlib"] = None
from pandapower_cc import *
from tests import nets
runcc_opf(net := nets.ring())
assert "no pictures" in report(net)
plotting.risk_map(net)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=nets.ROOT
    )
    assert 'pip install "pandapower_cc[plot]"' in done.stderr.splitlines()[-1]
