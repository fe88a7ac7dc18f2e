"""The paper's bound, the real contraction factor, and the direct method."""

import numpy as np
import pandapower as pp
import pytest
from scipy import optimize, stats

import pandapower_cc as cc
from pandapower_cc.margins.gradients import MarginGradients
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.analysis.contraction import Contraction
from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.method.opf_step.tightened_opf import TightenedOpf
from pandapower_cc.method.rules import wanted_margins
from pandapower_cc.net.case import read_case
from pandapower_cc.solvers.interface import SolverOptions
from pandapower_cc.solvers.ipopt import IpoptSolver
from tests import nets
from tests.replay import assert_replays
from tests.solvers.test_derivatives import _net_with_every_term


# From an independent implementation, on the same files.
@pytest.mark.parametrize(
    ("name", "k_gamma"),
    [("case9", 4.45), ("case30", 15.72), ("case118", 32.74), ("case300", 111.55)],
)
def test_k_gamma(name, k_gamma):
    net = nets.matpower(name)
    result = cc.convergence_bound(net, **cc.paper_settings(net), k_x=0.005, norm=False)
    assert result.k_gamma == pytest.approx(k_gamma, abs=0.006)
    assert result.k1 == pytest.approx(1.281552)
    assert result.sigma_norm == pytest.approx(1 / len(net.bus))
    assert result.k_p == pytest.approx(result.sigma_norm * result.k_gamma**2 * result.n_active)
    assert result.bound == pytest.approx(2 * result.k1 * result.k_p * 0.005 * len(net.bus))
    assert "res_cc_risk" not in net


def _two_solves(net, **keywords):
    case = read_case(net, keywords)
    solver = IpoptSolver(case.problem.opf, SolverOptions(1e-10))
    tightened = TightenedOpf(case.problem.opf, solver, solver)
    first = Risk(case.problem, tightened.solve(np.zeros(len(case.problem.opf.limits)), None).point)

    def solve(margins):
        return Risk(case.problem, tightened.solve(margins, first).point, margins)

    return first, solve, case.settings


def test_constants_against_dense_algebra():
    net = nets.matpower("case9")
    settings = cc.paper_settings(net) | {"participation": "capacity"}
    result, (first, _, _) = cc.convergence_bound(net, **settings), _two_solves(net, **settings)
    gamma = first.linear.solve(np.eye(18))
    jacobian = np.linalg.inv(gamma)
    lengths = (np.linalg.norm(jacobian, axis=axis) for axis in (0, 1))
    lower = (
        (17 / 18) ** 8.5 * abs(np.linalg.det(jacobian)) * max(v.min() / v.prod() for v in lengths)
    )
    assert result.log10_k_gamma_determinant == pytest.approx(-np.log10(lower))
    assert np.linalg.norm(gamma, 2) <= min(result.k_gamma, 1 / lower)
    assert result.n_active == 2  # as in the paper's Table IV
    assert result.contraction <= result.contraction_norm < result.bound
    assert result.assumptions == {"A.1": True, "A.2": True, "A.3": True}


@pytest.mark.parametrize("opf_flow_lim", ["I", "S"])
def test_margin_gradients_match_finite_differences(opf_flow_lim):
    net = _net_with_every_term()
    net.line["max_i_ka"] = 0.2
    history = np.random.default_rng(0).normal([1, -0.5, 0.3], [4, 2, 3], (8, 3))
    errors = cc.Uncertainty.from_samples(history, ["load.0", "load.1", "load.0.q_mvar"])
    keywords = {"uncertainty": errors, "participation": "capacity", "opf_flow_lim": opf_flow_lim}
    problem = read_case(net, keywords).problem
    point = next(starts(problem.opf))
    risk = Risk(problem, point)
    gradients = MarginGradients(risk)
    assert gradients._turning.any()

    def margins(step):
        return Risk(problem, problem.opf.point(point.variables + step)).row_margins

    expected = np.array(
        [(margins(h) - margins(-h)) / 2e-6 for h in 1e-6 * np.eye(len(point.variables))]
    ).T
    np.testing.assert_allclose(
        gradients.of(np.arange(len(risk.limits))), expected, rtol=5e-3, atol=2e-4
    )


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("case9", {"std_percent": 20}),
        ("case30", {"std_percent": 2}),
        ("case39", {"std_percent": 5}),
    ],
)
def test_contraction_matches_real_re_solves(name, keywords):
    first, solve, settings = _two_solves(nets.matpower(name), participation="capacity", **keywords)
    margins = wanted_margins(first, settings)
    contraction, limits = Contraction(solve(margins), 1.0), first.limits
    assert len(contraction.active)
    columns = []
    for row in contraction.active:
        step = (
            1e-5 * (limits.limit_id == limits.limit_id[row]) * abs(limits.scale[row] / limits.scale)
        )
        up, down = (wanted_margins(solve(margins + sign * step), settings) for sign in (1, -1))
        columns.append((up - down) / 2e-5)
    expected = np.column_stack(columns)
    np.testing.assert_allclose(
        contraction.rows(np.arange(len(limits))),
        expected,
        rtol=0.01,
        atol=2e-3 * abs(expected).max(),
    )
    radius = abs(np.linalg.eigvals(expected[contraction.active])).max()
    assert contraction.spectral_radius() == pytest.approx(radius, rel=0.01)
    one_per_limit = np.unique(limits.limit_id, return_index=True)[1]
    assert contraction.norm() == pytest.approx(np.linalg.norm(expected[one_per_limit], 2), rel=0.01)


def test_contraction_is_the_rate_that_the_iteration_shows():
    net, settings = nets.weak_feeder(), {"tolerance": 1e-8, "acceleration": False}
    net.load["std_p_percent"] = 10.0
    result = cc.convergence_bound(net, **settings)
    pp.runcc_opf(net, **settings)
    changes = net.res_cc_iterations.change_vm_pu.to_numpy()
    assert result.contraction == pytest.approx(changes[4] / changes[3], rel=0.1)
    assert abs(result.expected_iterations - len(changes)) <= 1


def test_assumptions_that_fail_are_reported():
    twins = nets.congested_ring()
    nets.add_gen(twins, 1, 30.0)  # any split between the two is optimal
    assert not cc.convergence_bound(twins).assumptions["A.2"]
    doubled = nets.congested_ring()
    doubled.line.loc[2, ["length_km", "max_i_ka"]] = 40.0, 0.12
    nets.add_line(doubled, 0, 2, 40.0, max_i_ka=0.12)  # the same constraint twice
    assert not cc.convergence_bound(doubled).assumptions["A.1"]
    touching = nets.ring()
    pp.runcc_opf(touching, epsilon=0.5)
    touching.gen["max_q_mvar"] = touching.res_gen.q_mvar  # active, and worth nothing
    assert not cc.convergence_bound(touching, epsilon=0.5).assumptions["A.3"]


def test_rescaled_run_reports_the_real_risk():
    net = nets.congested_ring()
    bound = cc.convergence_bound(net).bound
    pp.runcc_opf(net)
    full = net.res_line_cc.std_loading_percent[2]
    pp.runcc_opf(net, rescale_threshold=2 * bound)
    assert net.res_cc_summary.sigma_scale[0] == 1
    with pytest.warns(cc.ShortfallWarning, match="rescale_threshold"):
        pp.runcc_opf(net, rescale_threshold=10)
    assert net.res_cc_summary.sigma_scale[0] == pytest.approx(1 / bound)
    assert net.res_line_cc.std_loading_percent[2] == pytest.approx(full, rel=0.05)
    line = net.res_cc_risk.query("et == 'line'").iloc[0]
    assert line.probability == pytest.approx(stats.norm.sf(1.644854 / bound), abs=5e-3)


def test_gamma_g_scales_the_margin_but_not_the_risk():
    net = nets.congested_ring()
    with pytest.warns(cc.ShortfallWarning, match="gamma_g"):
        pp.runcc_opf(net, gamma_g=0.5)
    assert net.res_cc_risk.probability[0] == pytest.approx(stats.norm.sf(1.644854 / 2), abs=2e-3)


# Table III's costs by the direct method.
@pytest.mark.parametrize(
    ("name", "cost"), [("case9", 5297.928), ("case30", 577.6592), ("case118", None)]
)
def test_direct_method_under_the_papers_settings(name, cost):
    net = nets.matpower(name)
    pp.runcc_opf(net, **cc.paper_settings(net) | {"tolerance": 1e-7})
    fixed_point = net.res_cost
    pp.runcc_opf(net, **cc.paper_settings(net), method="direct")
    assert net.res_cost <= fixed_point * (1 + 1e-8)
    assert net.res_cc_summary.kkt_residual[0] < 1e-6
    assert cost is None or net.res_cost == pytest.approx(cost, abs=1e-3)
    assert_replays(net)


@pytest.mark.slow
def test_direct_method_finds_the_optimum_that_the_fixed_point_misses():
    net = nets.congested_ring()
    net.load[["std_p_percent", "std_q_mvar"]] = 1.0, 8.0
    net.gen["max_q_mvar"] = 90.0
    pp.runcc_opf(net)
    fixed_point = net.res_cost
    pp.runcc_opf(net, method="direct")
    assert net.res_cost < fixed_point - 0.05
    assert net.res_cc_summary.guarantee_met[0]

    def cost_at(vm):
        """With the gen's voltage held, the line's limit alone decides the dispatch."""
        held = cc.tightened_net(net)
        for name in ("bus", "line", "gen", "ext_grid"):
            held[name] = net[name].copy()
        held.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = vm
        pp.runcc_opf(held, tolerance=1e-7)
        return held.res_cost

    found = net.res_bus.vm_pu[1]
    best = optimize.minimize_scalar(
        cost_at, bounds=(found - 0.005, found + 0.005), options={"xatol": 1e-5}
    )
    assert net.res_cost == pytest.approx(best.fun, abs=1e-3)


def test_direct_method_saves_a_twentieth_of_the_premium_on_three_buses():
    net, premiums = nets.pglib("case3_lmbd"), []
    for method in ("fixed_point", "direct"):
        pp.runcc_opf(net, std_percent=10, participation="capacity", method=method)
        premiums.append(net.res_cost - net.res_cc_summary.deterministic_cost[0])
    assert premiums[1] < 0.95 * premiums[0]
    assert cc.validate(net, 4000).limits.rate_low.max() < 0.05


def test_direct_method_in_a_shortfall_says_so():
    net = nets.bundled("case24_ieee_rts")
    with pytest.warns(cc.ShortfallWarning):
        pp.runcc_opf(net, std_percent=5, method="direct")
    assert net.res_cc_summary.kkt_residual[0] < 1e-5


@pytest.mark.parametrize(
    "keywords", [{"joint": True}, {"participation": "optimal"}, {"distribution": stats.t(5)}]
)
def test_margins_without_a_derivative_are_refused(keywords):
    with pytest.raises(cc.InputError, match=next(iter(keywords))):
        pp.runcc_opf(nets.ring(), method="direct", **keywords)
    with pytest.raises(cc.InputError, match=next(iter(keywords))):
        cc.convergence_bound(nets.ring(), **keywords)


def test_direct_method_is_not_for_powermodels(julia, caplog):
    net = nets.congested_ring()
    with pytest.raises(cc.InputError, match='backend="ipopt"'):
        pp.runcc_opf(net, method="direct", backend="pandamodels")
    pp.runcc_opf(net, method="direct")
    assert net.res_cc_summary.backend[0] == "ipopt"
    assert 'method="direct"' in caplog.text
