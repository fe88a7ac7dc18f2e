"""curtailment="cap" and installed_mw, against searches over caps and against runpp."""

import re
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from pandapower_cc.__main__ import main
from tests import nets
from tests.replay import dispatched, runpp

NO_Q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def export_limit(limit, forecasts=(10.0,), stds=(2.5,), **columns):
    """Farms on one bus with no losses, whose sum may not exceed `limit`."""
    net = nets.empty()
    bus = nets.add_bus(net, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=-limit), "ext_grid", 10.0)
    for forecast, std in zip(forecasts, stds, strict=True):
        given = {"p_mw": forecast, "max_p_mw": forecast, "std_p_mw": std} | NO_Q | columns
        nets.add_gen(net, bus, 0.0, pp.create_sgen, **given)
    return net


def feeder():
    """Two farms along a 20 kV line, whose end would rise above its voltage limit."""
    net = nets.empty()
    for _ in range(3):
        nets.add_bus(net, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10.0)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus - 1, bus, 6.0, 0.3, 0.4, 10.0, 0.6)
        nets.add_gen(net, bus, 0.0, pp.create_sgen, p_mw=4.0, max_p_mw=4.0, std_p_mw=1.0, **NO_Q)
    return net


def available(net, count, rho=0.0, seed=5):
    rng = np.random.default_rng(seed)
    scores = np.sqrt(1 - rho) * rng.standard_normal((count, len(net.sgen)))
    scores += np.sqrt(rho) * rng.standard_normal((count, 1))
    return (net.sgen.max_p_mw.to_numpy() + scores * net.sgen.std_p_mw.to_numpy()).clip(0.0)


def caps_of(net):
    return net.res_sgen_cc.cap_p_mw.fillna(np.inf).to_numpy()


def least_curtailment(power, weights, limit, epsilon=0.05, points=17):
    """A grid over all caps but the last, which is then the largest that keeps ε."""
    axes = [
        np.r_[np.linspace(0, column.max(), 2 * points)[points // 2 :]] for column in power.T[:-1]
    ]
    best = np.inf
    for caps in product(*axes):
        others = np.minimum(power[:, :-1], caps)
        left = (limit - others @ weights[:-1]) / weights[-1]
        # The limit breaks where both the last farm's power and its cap exceed what is left.
        cap = np.quantile(np.where(power[:, -1] > left, left, 1e9), epsilon, method="lower")
        if cap >= 0:
            lost = power.sum(axis=1) - others.sum(axis=1) - np.minimum(power[:, -1], cap)
            best = min(best, lost.mean())
    return best


@pytest.mark.parametrize(("limit", "cap"), [(12.0, 12.0), (8.0, 8.0), (15.0, np.nan)])
def test_one_farm_is_capped_at_the_limit(limit, cap):
    net = export_limit(limit)
    pp.runcc_opf(net, curtailment="cap")
    result, summary = net.res_sgen_cc.iloc[0], net.res_cc_summary.iloc[0]
    z = (cap - 10) / 2.5
    lost = np.nan_to_num(2.5 * (stats.norm.pdf(z) - z * stats.norm.sf(z)))
    assert result.cap_p_mw == pytest.approx(cap, abs=0.01, nan_ok=True)
    assert not result.cap_p_mw >= limit
    assert net.res_sgen.p_mw[0] == pytest.approx(min(limit, 10.0), abs=0.01)
    assert result.expected_curtailment_mw == pytest.approx(lost, abs=0.005)
    assert result.expected_p_mw == pytest.approx(10 - lost, abs=0.005)
    assert summary.expected_cost == pytest.approx(-10 * (10 - lost), abs=0.05)
    assert summary.expected_curtailment_mw == result.expected_curtailment_mw
    assert summary.guarantee_met


@pytest.mark.parametrize(
    ("limit", "forecasts", "stds", "rho"),
    [
        (22.0, (10, 10), (2.5, 2.5), 0.0),
        (24.0, (10, 10), (2.5, 2.5), 0.0),
        (22.0, (14, 6), (4.0, 1.0), 0.0),
        (19.0, (14, 6), (2.0, 2.0), 0.6),
        (34.0, (10, 12, 8), (2.5, 3.0, 1.0), 0.0),
        (33.0, (10, 12, 8), (2.5, 3.0, 1.0), 0.5),
    ],
)
def test_curtailment_is_that_of_a_search_over_caps(limit, forecasts, stds, rho):
    net = export_limit(limit, forecasts, stds)
    pp.runcc_opf(net, curtailment="cap", correlation=rho)
    power = available(net, 100_000, rho)
    output = np.minimum(power, caps_of(net))
    lost = (power - output).sum(axis=1).mean()
    assert np.mean(output.sum(axis=1) > limit) < 0.054
    assert net.res_cc_summary.expected_curtailment_mw[0] == pytest.approx(lost, rel=0.03)
    searched = power[: 100_000 if len(stds) == 2 else 20_000]
    lost = (searched - np.minimum(searched, caps_of(net))).sum(axis=1).mean()
    assert lost < 1.05 * least_curtailment(searched, np.ones(len(stds)), limit)


def _voltages_in_runpp(net, outputs):
    new, found = dispatched(net), []
    for output in outputs:
        new.sgen["p_mw"] = output
        runpp(new, tolerance_mva=1e-10)
        found.append(new.res_bus.vm_pu.max())
    return np.array(found)


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_voltage_holds_in_runpp_with_the_clips_applied_here(rho):
    net = feeder()
    pp.runcc_opf(net, curtailment="cap", correlation=rho)
    assert net.res_cc_summary.guarantee_met[0]
    power = available(net, 20_000, rho)
    errors = pd.DataFrame(power - 4.0, columns=["sgen.0", "sgen.1"])
    output = np.minimum(power, caps_of(net))
    highest = _voltages_in_runpp(net, output[:25])
    worst = cc.validate(net, errors[:25]).limits.query("limit == 'max_vm_pu'").worst_value.max()
    assert worst == pytest.approx(highest.max(), abs=1e-9)
    rate = cc.validate(net, errors).limits.rate.max()
    assert rate < 0.055
    assert rate == pytest.approx(net.res_cc_risk.probability.max(), abs=0.006)
    capped = net.res_cc_summary.expected_curtailment_mw[0]
    with pytest.warns(cc.InputWarning, match='negative.*sgen 1.*curtailment="cap"'):
        pp.runcc_opf(net, correlation=rho, epsilon=0.01)
    assert capped < 0.5 * net.res_cc_summary.expected_curtailment_mw[0]


def test_expected_cost_of_quadratic_and_kinked_prices():
    net = export_limit(22.0, (10, 10), (2.5, 2.5))
    net.poly_cost.loc[0, "cp2_eur_per_mw2"] = 0.1
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 1.0
    pp.runcc_opf(net, curtailment="cap")
    output = np.minimum(available(net, 200_000), caps_of(net))
    taken = -output.sum(axis=1)
    cost = 10 * taken + 0.1 * taken**2 + output[:, 0]
    assert net.res_cc_summary.expected_cost[0] == pytest.approx(cost.mean(), abs=0.1)
    net = export_limit(50.0)
    net.poly_cost = net.poly_cost.iloc[1:]
    pp.create_pwl_cost(net, 0, "ext_grid", [[-50, -10, 2.0], [-10, 50, 10.0]])
    pp.runcc_opf(net)
    kink = 8 * 2.5 * stats.norm.pdf(0)
    assert net.res_cc_summary.expected_cost[0] - net.res_cost == pytest.approx(kink, rel=0.03)


@pytest.mark.parametrize("installed", [11.0, 12.02, 13.0])
def test_installed_power_ends_the_error_of_a_set_point(installed):
    net = export_limit(12.0, installed_mw=installed)
    pp.runcc_opf(net)
    wanted = 10.0 if installed < 12 else 12 - 1.644854 * 2.5
    assert net.res_sgen.p_mw[0] == pytest.approx(wanted, abs=0.02)
    assert len(net.res_cc_iterations) < 6
    assert cc.validate(net, 4000).limits.rate.max() == pytest.approx(
        0.05 * (installed > 12), abs=0.008
    )


def test_fixed_sgen_stays_between_0_and_its_installed_power():
    net = nets.import_limit()
    pp.create_sgen(net, 0, 4.0, scaling=0.5, std_p_mw=8.0, installed_mw=3.0, controllable=False)
    pp.runcc_opf(net)
    # It gives nothing in 31 % of cases, so all of its 2 MW must be covered, and no more.
    assert net.res_ext_grid.p_mw[0] == pytest.approx(8.0, abs=0.01)
    output = np.clip(2 + 4 * stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000), 0, 3)
    assert net.res_sgen_cc.expected_p_mw[1] == pytest.approx(output.mean(), abs=1e-3)
    assert net.res_ext_grid_cc.std_p_mw[0] == pytest.approx(output.std(), rel=2e-3)
    worst = cc.validate(net, 500).limits.iloc[0]
    assert worst.rate == 0
    assert worst.worst_value == pytest.approx(10.0, abs=0.01)


def test_larger_errors_are_clipped_too():
    net = nets.import_limit()
    net.sgen["max_p_mw"] = 10.5
    pp.create_sgen(net, 0, 2.0, std_p_mw=0.5, installed_mw=3.0, controllable=False)
    assert cc.max_uncertainty_factor(net) == np.inf
    net.sgen.loc[0, "max_p_mw"] = 9.0
    assert cc.max_uncertainty_factor(net) == pytest.approx(1 / (1.644854 * 0.5), rel=0.01)


def windy_ring():
    net = nets.ring()
    net.line.loc[0, "max_i_ka"] = 0.1
    net.gen[["min_q_mvar", "max_q_mvar"]] = -3.0, 3.0
    net.gen["min_p_mw"] = 5.0
    for forecast in (40.0, 25.0):
        given = {"p_mw": forecast, "max_p_mw": forecast, "std_p_mw": 0.2 * forecast} | NO_Q
        nets.add_gen(net, 1, 0.0, pp.create_sgen, **given)
    return net


def _history(net):
    scores = stats.gamma(4).rvs((3000, 2), random_state=0) / 2 - 2
    frame = pd.DataFrame(scores * net.sgen.std_p_mw.to_numpy(), columns=["sgen.0", "sgen.1"])
    return cc.Uncertainty.from_samples(frame)


CHOICES = {
    'curtailment="cap"': {"curtailment": "cap"},
    "enforce_q_lims=True": {"enforce_q_lims": True},
    "installed_mw": {},
    "joint=True": {"joint": True},
    'participation="optimal"': {"participation": "optimal"},
    'distribution="empirical"': {"distribution": "empirical"},
    'distribution="unimodal"': {"distribution": "unimodal"},
    'distribution="any"': {"distribution": "any"},
    'method="direct"': {"method": "direct"},
    "rescale_threshold=10": {"rescale_threshold": 10},
    'backend="pandamodels"': {"backend": "pandamodels"},
    "run_control=True": {"run_control": True},
    'nminus1_cases="branches"': {"nminus1_cases": "branches"},
}


def _refused_pairs():
    text = (nets.ROOT / "docs" / "response.md").read_text("utf-8").split("## What combines")[1]
    rows = [row.split("|")[1:3] for row in text.splitlines() if row.startswith("| `")]
    return [
        pair for row in rows for pair in product(*(re.findall("`(.*?)`", cell) for cell in row))
    ]


def _run(*choices):
    net, keywords = windy_ring(), {}
    for choice in choices:
        keywords |= CHOICES[choice]
    if "installed_mw" in choices:
        net.sgen["installed_mw"] = 1.25 * net.sgen.max_p_mw
    if keywords.get("distribution") == "empirical":
        keywords["uncertainty"] = _history(net)
    pp.runcc_opf(net, **keywords)
    return net


@pytest.mark.parametrize("pair", _refused_pairs(), ids=" ".join)
def test_pairs_that_the_docs_list_are_refused_by_name(pair):
    with pytest.raises(cc.InputError) as refused:
        _run(*pair)
    assert all(choice.split("=")[0] in str(refused.value) for choice in pair)


@pytest.mark.filterwarnings("ignore::pandapower_cc.InputWarning")
@pytest.mark.parametrize(
    "pair",
    [
        (first, second)
        for at, first in enumerate([*CHOICES][:3])
        for second in [*CHOICES][at + 1 : 6]
    ],
    ids=" ".join,
)
def test_other_pairs_hold(pair):
    net = pp.from_json_string(pp.to_json(_run(*pair, "enforce_q_lims=True")))
    assert net.res_cc_summary.guarantee_met[0]
    result = cc.validate(net, 4000, seed=3)
    assert (result.any_rate if "joint=True" in pair else result.limits.rate.max()) < 0.06


def test_study_report_and_command_line(tmp_path, capsys):
    net = export_limit(12.0)
    with ThreadPoolExecutor(1) as pool:
        cases = {"curtailment": ["set_point", "cap"]}
        table = cc.run_study(net, cases, record=[("res_sgen_cc", "cap_p_mw")], executor=pool)
    assert table["res_sgen_cc.0.cap_p_mw"].tolist() == pytest.approx(
        [np.nan, 12], 1e-3, nan_ok=True
    )
    pp.to_json(net, grid := str(tmp_path / "net.json"))
    page = tmp_path / "report.html"
    flags = ["--curtailment", "cap", "--enforce-q-lims", "--validate", "200", "--report", str(page)]
    assert main([grid, *flags]) == 0
    assert "curtailment         0.30" in capsys.readouterr().out
    assert re.search(r"Cap, MW.*<td>12\.00</td><td>0\.30", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("columns", "keywords", "told"),
    [
        ({"installed_mw": 9.0}, {}, "max_p_mw = 10.0: the forecast lies above installed_mw"),
        ({"installed_mw": 9.0, "controllable": False}, {}, "p_mw = 10.0: the forecast lies above"),
        ({"installed_mw": -1.0}, {}, "installed_mw = -1.0: must not be negative"),
        ({"max_p_mw": np.nan}, {"curtailment": "cap"}, 'sgen 0, max_p_mw.*curtailment="cap"'),
        ({"slack_weight": 1.0}, {"curtailment": "cap"}, "slack_weight.*cannot balance"),
    ],
)
def test_bad_farms_are_refused(columns, keywords, told):
    with pytest.raises(cc.InputError, match=told):
        pp.runcc_opf(export_limit(12.0, **columns), **keywords)


def test_fixed_exchange_is_a_shortfall_with_caps_too():
    net = nets.ring()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 20.0
    nets.add_gen(net, 2, 0.0, pp.create_sgen, p_mw=20.0, max_p_mw=20.0, std_p_mw=3.0, **NO_Q)
    with pytest.warns(cc.ShortfallWarning, match="ext_grid 0"):
        pp.runcc_opf(net, curtailment="cap")
    assert net.res_ext_grid.p_mw[0] == pytest.approx(20.0)
