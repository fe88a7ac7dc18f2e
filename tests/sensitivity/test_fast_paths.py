"""The fast ways give the results of the plain ones."""

import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest

from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.net.case import read_case
from pandapower_cc.sensitivity import independent, selected_inversion, variances
from pandapower_cc.sensitivity.jacobian import Linearisation
from pandapower_cc.solvers import ipopt
from tests import nets
from tests.net.test_elements import ELEMENTS
from tests.net.test_invariance import random_net


def _linearised(net, **keywords):
    problem = read_case(net, keywords).problem
    return Linearisation(problem.opf, next(starts(problem.opf))), problem.errors.own_columns


def _assert_same_moments(linear, columns):
    fast, plain = (
        independent.independent_moments(linear, columns),
        variances.moments_by_columns(linear, columns),
    )
    np.testing.assert_allclose(fast, plain, rtol=1e-7, atol=1e-10 * plain.max())
    assert fast[: linear.outputs.shape[0]].min() >= 0


def _with_every_hazard():
    net = nets.ring()
    for name in ("island", "two phase shifts", "tap changer", "xward", "open line switch"):
        ELEMENTS[name](net)
    middle, idle = nets.add_bus(net), nets.add_bus(net)
    nets.add_line(net, 0, middle)
    pp.create_line_from_parameters(net, middle, 2, 1.0, 0.0, -3.0, 0.0, 0.6)  # a series capacitor
    nets.add_line(net, 1, idle)  # behind a regulated bus, so its voltage has no variance
    net.load["std_q_mvar"] = [0.3] + [np.nan] * (len(net.load) - 1)
    return net


@pytest.mark.parametrize("participation", ["slack_weight", "capacity"])
@pytest.mark.parametrize(
    "make",
    [_with_every_hazard, lambda: nets.matpower("case300"), lambda: nets.matpower("case89pegase")]
    + [lambda seed=seed: random_net(seed) for seed in range(4)],
)
def test_selected_inversion_matches_plain_solves(make, participation):
    _assert_same_moments(*_linearised(make(), std_percent=3, participation=participation))


def test_flow_through_a_very_short_branch_is_not_lost_to_cancellation():
    net = nets.ring()
    far = nets.add_bus(net)
    nets.add_line(net, 2, far, km=1e-5, max_i_ka=0.01)
    pp.create_load(net, far, 0.5, std_p_percent=1.0)
    linear, columns = _linearised(net)
    flow = linear.opf.layout.flow.start + 3
    plain = variances.moments_by_columns(linear, columns)[flow]
    assert independent.independent_moments(linear, columns)[flow] == pytest.approx(plain, rel=1e-5)


def _cancelling_pivot():
    """A gen bus whose inductive and capacitive branches cancel, so that its ∂P/∂va is zero."""
    net = nets.empty()
    for _ in range(4):
        nets.add_bus(net)
    for start, end, x in ((0, 1, 4.0), (1, 2, 4.0), (0, 2, 4.0), (3, 1, 8.0), (3, 2, -8.0)):
        pp.create_line_from_parameters(net, start, end, 1.0, 0.0, x, 0.0, 0.6)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2, 3):
        nets.add_gen(net, bus, 30.0, p_mw=0.0, max_p_mw=0.0)
    pp.create_load(net, 3, 0.0, std_p_mw=1.0)
    return net


def test_bad_pivot_falls_back_to_plain_solves(monkeypatch):
    linear, columns = _linearised(_cancelling_pivot())
    with pytest.raises(selected_inversion.BadPivot):
        independent.independent_moments(linear, columns)
    monkeypatch.setattr(variances, "_MOST_PLAIN_SOLVES", 0)
    assert (
        variances._own_moments(linear, columns).tolist()
        == variances.moments_by_columns(linear, columns).tolist()
    )


def test_wrong_inverse_is_caught_by_the_check(monkeypatch):
    invert = selected_inversion.Elimination.invert
    monkeypatch.setattr(
        selected_inversion.Elimination, "invert", lambda *a: invert(*a) * (1 + 1e-5)
    )
    with pytest.raises(selected_inversion.BadPivot):
        independent.independent_moments(*_linearised(nets.bundled("case39"), std_percent=3))


@pytest.mark.parametrize("near", [0.6, 1e-4])
def test_leaving_out_far_flows_changes_nothing(near, monkeypatch):
    net, keywords = nets.pglib("case39_epri__api"), {"std_percent": 1, "participation": "capacity"}
    pp.runcc_opf(net, **keywords)
    cost = net.res_cost
    monkeypatch.setattr(ipopt, "_LEAVE_OUT_FROM_BUSES", 0)
    monkeypatch.setattr(ipopt, "_NEAR", near)
    pp.runcc_opf(net, **keywords)
    assert net.res_cost == pytest.approx(cost, rel=1e-7)


def test_import_is_light_and_a_small_run_compiles_nothing():
    code = """
import sys, pandapower as pp, pandapower.networks as pn, pandapower_cc
assert not {"casadi", "pandapower_cc.run.pipeline", "matpowercaseframes"} & set(sys.modules)
pp.runcc_opf(pn.case9(), backend="ipopt")
assert not getattr(pp.auxiliary.set_elements_oos, "signatures", ())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
