"""`convergence_bound`: whether Algorithm 1 will converge, told beforehand."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.analysis.bound import Bound, a_priori_bound
from pandapower_cc.method.analysis.contraction import Contraction
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.method.opf_step.tightened_opf import TightenedOpf
from pandapower_cc.method.rules import moving_rows, wanted_margins
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.case import read_case
from pandapower_cc.net.taps import has_free_taps
from pandapower_cc.results.messages import failure_error
from pandapower_cc.run.solving import solver_options
from pandapower_cc.solvers.ipopt import IpoptSolver


@dataclass(frozen=True)
class ConvergenceBound(Bound):
    """The result of `convergence_bound`. Norms are in p.u. of `net.sn_mva`, and rad.

    Attributes
    ----------
    k1, k_gamma, k_x, n_active, k_p : float
        The paper's Table I, at the deterministic solution. `k_gamma` is √(‖Γ‖₁‖Γ‖∞).
    log10_k_gamma_determinant : float
        The logarithm of the other bound on ‖Γ‖₂, (16).
    sigma_norm : float
        ‖Σ‖₂, where Σ² is the errors' covariance.
    bound : float
        The right side of (30). Below 1 it promises convergence; above, it says nothing.
    contraction, contraction_norm : float
        The spectral radius and 2-norm of ∂λ_M/∂λ. Each step of the plain iteration multiplies
        the margins' error by about `contraction`.
    expected_iterations : float
        The OPF solves that the plain iteration should take; inf if it does not contract.
    assumptions : dict
        Whether "A.1" (independent constraints), "A.2" (second order) and "A.3" (strict
        complementarity) hold. Where one fails, the derivative is one-sided or not unique.
    """

    contraction: float
    contraction_norm: float
    expected_iterations: float
    assumptions: dict[str, bool]


def convergence_bound(
    net: pandapowerNet, *, norm: bool = True, **settings: Any
) -> ConvergenceBound:
    """The paper's convergence analysis, and the real contraction factor. The net is not changed.

    The bound is taken after the first OPF solve. The contraction is taken after the second, whose
    active limits are nearly those of the fixed point. Both use the in-process solver.

    Parameters
    ----------
    net : pandapowerNet
    norm : bool
        False leaves `contraction_norm` NaN, which saves most of the time on a large grid.
    **settings
        Keywords of `runcc_opf`. `k_x` replaces the value from the KKT system.
    """
    case = read_case(net, settings)
    if faults := list(case.settings.derivative_faults("convergence_bound")):
        raise InputError(faults)
    if case.settings.nonlinear_samples:
        raise InputError("nonlinear_samples: convergence_bound analyses the linear method alone")
    if case.problem.farms:
        raise InputError(
            "installed_mw: convergence_bound needs smooth margins, which a clip does not give"
        )
    if has_free_taps(case.network.tables):
        raise InputError("convergence_bound takes no tap_controllable and no controllable shunt")
    if len(case.problem.opf.capability):
        raise InputError("convergence_bound takes no max_s_mva and no capability curve")
    problem, chosen = case.problem, case.settings
    solver = IpoptSolver(problem.opf, solver_options(chosen))
    tightened = TightenedOpf(problem.opf, solver, solver)
    try:
        first = Risk(problem, tightened.solve(np.zeros(len(problem.opf.limits)), None).point)
        margins = wanted_margins(first, chosen)
        second = Risk(problem, tightened.solve(margins, first).point, margins)
    except NoDispatch as failure:
        raise failure_error(case, failure) from None
    contraction = Contraction(second, chosen.gamma_g)
    radius, kkt = contraction.spectral_radius(), contraction.kkt
    return ConvergenceBound(
        **asdict(a_priori_bound(first, chosen.k_x)),
        contraction=radius,
        contraction_norm=contraction.norm() if norm else np.nan,
        expected_iterations=_expected_iterations(first, second, radius, chosen),
        assumptions={
            "A.1": kkt.independent,
            "A.2": kkt.second_order,
            "A.3": kkt.strictly_complementary,
        },
    )


def _expected_iterations(first: Risk, second: Risk, radius: float, settings: Settings) -> float:
    """Shrinks the second solve's change by `radius` until the stop rule holds."""
    margins = wanted_margins(first, settings)
    if not moving_rows(first, np.zeros(len(margins)), margins, settings).any():
        return 1.0
    change = wanted_margins(second, settings) - margins
    for solves in range(2, 10_000):
        if not moving_rows(second, margins, margins + change, settings).any():
            return float(solves)
        change = change * min(radius, 1.0)
    return np.inf
