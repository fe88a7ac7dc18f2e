"""The probabilities that `validate` sets its rates against."""

from collections.abc import Set

import numpy as np
from pandapower import pandapowerNet

from pandapower_cc.margins.ac.check import NonlinearCheck
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, max_by
from pandapower_cc.net.case import Case
from pandapower_cc.net.uncertainty.distribution import distribution_name
from pandapower_cc.results.solved import run_stands
from pandapower_cc.results.stored import run_summary, stored_errors, stored_risk

_KEYS = ["et", "element", "limit"]
_BESIDE_RISK = {"epsilon", "nminus1_cases", "epsilon_nminus1", "progress"}
"""The keywords of `validate` that change no probability."""

_SAME_WITHIN = 1e-3
"""Of a standard deviation. The point is read back from result tables, which files round."""


def predicted_risk(net: pandapowerNet, case: Case, risk: Risk, overrides: Set[str]) -> Floats:
    """For each `limit_id`, the chance that it breaks.

    Under the run's own assumptions that is `res_cc_risk.probability`, unless the keywords that
    `validate` was given, `overrides`, ask for another check.
    """
    if "nonlinear_samples" not in overrides and run_stands(net, case.network):
        stored = case.limit_labels[_KEYS].join(stored_risk(net).set_index(_KEYS), on=_KEYS)
        unchanged = overrides <= _BESIDE_RISK or _same_response(stored["std"].to_numpy(), risk)
        if unchanged and _same_errors(net, case):
            # The table has no row for a limit that errors do not move.
            unmoved = stored["probability"].isna()
            broken = max_by(risk.limits.limit_id, risk.headroom < -risk.noise, risk.limits.n_limit)
            return np.where(unmoved, broken, stored["probability"])
    settings = case.settings
    return _by_limit(NonlinearCheck(settings.nonlinear_samples, settings.seed)(risk))


def _by_limit(risk: Risk) -> Floats:
    return max_by(risk.limits.limit_id, risk.probability, risk.limits.n_limit)


def _same_errors(net: pandapowerNet, case: Case) -> bool:
    """Whether `case` has the errors, curtailment and Q limits of the stored run."""
    stored = stored_errors(net)
    given = case.uncertainty
    summary = run_summary(net)
    settings = case.settings
    return bool(
        summary["distribution"] == distribution_name(settings.distribution)
        and summary["curtailment"] == settings.curtailment
        and summary["enforce_q_lims"] == settings.enforce_q_lims
        and summary["run_control"] == settings.run_control
        and tuple(stored["label"]) == tuple(given.labels)
        and np.allclose(stored["mean"], given.mean, rtol=1e-6)
        and np.allclose(stored["std"], case.problem.errors.std, rtol=1e-6)
    )


def _same_response(stored_std: Floats, risk: Risk) -> bool:
    """Other correlations, balancing factors or flow limits all show in the limits' deviations."""
    limits = risk.limits
    unit = np.abs(limits.scale)
    stored = stored_std[limits.limit_id]
    # A branch has a row for each end, and the table shows one of them.
    gap = np.abs(stored - risk.std * unit) - _SAME_WITHIN * stored - risk.noise * unit
    nearest = -max_by(limits.limit_id, -np.nan_to_num(gap, nan=np.inf), limits.n_limit)
    return bool((nearest[limits.limit_id] <= 0)[limits.random].all())
