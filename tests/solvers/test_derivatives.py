"""The derivatives that IPOPT gets, against finite differences."""

import numpy as np
import pandapower as pp
import pytest
from scipy import sparse

from pandapower_cc.method.opf_step.start import starts
from pandapower_cc.net.case import read_case
from pandapower_cc.solvers.opf_program import OpfProgram
from tests import nets


def _net_with_every_term():
    net = nets.ring()
    low, fused = nets.add_bus(net, 20.0), nets.add_bus(net)
    nets.add_trafo(net, 2, low, shift_degree=150.0, max_va_diff_degree=170.0)
    pp.create_switch(net, 1, fused, "b")
    nets.add_line(net, 1, fused)
    pp.create_impedance(net, 0, 2, 0.01, 0.1, 100.0, 0.02, 0.12, max_loading_percent=80.0)
    pp.create_shunt(net, 2, -5.0, 1.0)
    pp.create_load(
        net, low, 10.0, 3.0, const_z_p_percent=30, const_i_p_percent=20, const_z_q_percent=60
    )
    sgen = nets.add_gen(net, low, 5.0, pp.create_sgen)
    net.poly_cost[["cp2_eur_per_mw2", "cq2_eur_per_mvar2"]] = 0.1, 0.02
    pp.create_pwl_cost(net, sgen, "sgen", [[0, 5, 1.0], [5, 50, 4.0]], check=False)
    pp.create_dcline(net, 0, 2, 5.0, 2.0, 0.1, 1.0, 1.0, max_p_mw=20.0)
    return net


def assert_exact_derivatives(program, x, seed=0):
    rng = np.random.default_rng(seed)
    multipliers, size = rng.normal(size=program.shape[0]), program.shape[1]

    def jacobian(x):
        return sparse.coo_array(
            (program.jacobian(x), program.jacobian_pattern), program.shape
        ).toarray()

    def differences(function):
        return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(size)]).T

    half = sparse.coo_array(
        (program.hessian(x, 0.7, multipliers), program.hessian_pattern), (size, size)
    ).toarray()
    hessian = half + half.T - np.diag(half.diagonal())
    for exact, function in (
        (program.gradient(x), program.objective),
        (jacobian(x), program.constraints),
        (hessian, lambda x: 0.7 * program.gradient(x) + multipliers @ jacobian(x)),
    ):
        np.testing.assert_allclose(exact, differences(function), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("opf_flow_lim", ["I", "S"])
def test_opf_derivatives(opf_flow_lim):
    opf = read_case(_net_with_every_term(), {"opf_flow_lim": opf_flow_lim}).problem.opf
    start, limited = next(starts(opf)), np.unique(opf.limits.quantity)
    program = OpfProgram(opf, limited[limited >= opf.layout.n_variable], start)
    x = program.iterate(start).x
    assert_exact_derivatives(program, x + np.random.default_rng(1).normal(0, 0.02, len(x)))
