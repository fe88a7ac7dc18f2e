"""A run's assumptions, kept in the net as plain tables so that they survive every file format."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.forecast import SCORES
from pandapower_cc.model.limits import KINDS
from pandapower_cc.model.settings import is_number
from pandapower_cc.net.case import Case
from pandapower_cc.net.tables import Tables, read_tables
from pandapower_cc.net.uncertainty import Uncertainty
from pandapower_cc.net.uncertainty.distribution import Shape, distribution_name
from pandapower_cc.net.uncertainty.labels import UNCERTAIN

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Of the `res_cc_*` and `res_*_cc` tables. It stands in the summary of every solved net."""

_SINCE_FORMAT_2 = {
    "curtailment": "set_point",
    "enforce_q_lims": False,
    "run_control": False,
    "diverged_probability": 0.0,
    **dict.fromkeys(("expected_cost", "reserve_cost", "reserve_up_mw", "reserve_down_mw"), np.nan),
    "expected_curtailment_mw": np.nan,
}
"""What an older summary stands for in the columns that it lacks."""

_AS_GIVEN = (
    *("joint", "participation", "opf_flow_lim", "method", "on_shortfall", "max_iteration"),
    *("acceleration", "seed", "gamma_g", "curtailment", "enforce_q_lims", "run_control"),
)
"""The settings that the summary holds unchanged."""


def settings_row(case: Case) -> dict[str, Any]:
    settings = case.settings
    epsilon = settings.epsilon_by_kind
    tolerance = settings.tolerance_by_kind
    return {
        "epsilon": epsilon[0] if len(set(epsilon)) == 1 else np.nan,
        **{f"epsilon_{kind}": value for kind, value in zip(KINDS, epsilon, strict=True)},
        **_outage_settings(case),
        "std_percent": np.nan if settings.std_percent is None else float(settings.std_percent),
        "correlation": float(settings.correlation) if is_number(settings.correlation) else np.nan,
        "uncertainty": "columns" if settings.uncertainty is None else "given",
        "distribution": distribution_name(settings.distribution),
        **{name: getattr(settings, name) for name in _AS_GIVEN},
        **{f"tolerance_{kind}": value for kind, value in zip(KINDS, tolerance, strict=True)},
        "format_version": FORMAT_VERSION,
    }


def _outage_settings(case: Case) -> dict[str, float]:
    if case.outages is None:
        return {}
    epsilon = zip(KINDS, case.settings.after_outage.epsilon_by_kind, strict=True)
    return {f"epsilon_nminus1_{kind}": value for kind, value in epsilon}


def uncertainty_tables(case: Case) -> dict[str, pd.DataFrame]:
    given = case.uncertainty
    errors = case.problem.errors
    columns = {
        "label": np.array(given.labels, object),
        "forecast_mw": _forecasts(case.network.tables, given.labels),
    }
    columns |= {"mean": given.mean, "std": errors.std, "own_std": given.own_std}
    tables = {"res_cc_uncertainty": pd.DataFrame(columns)}
    if given.history is not None:
        tables["res_cc_history"] = pd.DataFrame(
            given.history, columns=list(given.labels), copy=True
        )
    elif given.factors.size:
        tables["res_cc_factors"] = pd.DataFrame(
            given.factors.T, columns=list(given.labels), copy=True
        )
    if errors.shape is not None:
        tables["res_cc_shape"] = pd.DataFrame({"score": SCORES, "quantile": errors.shape})
    return tables


def run_summary(net: pandapowerNet) -> pd.Series:
    """Raises `InputError` if there is none that this release can read."""
    summary = net.get("res_cc_summary", ())
    if len(summary) != 1:
        raise InputError("the net has no chance-constrained result: call runcc_opf first")
    if summary["format_version"].iloc[0] > FORMAT_VERSION:
        raise InputError("the net's results are from a later release of pandapower_cc: upgrade it")
    return pd.Series(_SINCE_FORMAT_2 | summary.iloc[0].to_dict(), dtype=object)


def stored_risk(net: pandapowerNet) -> pd.DataFrame:
    numbers = ("bound", "value", "std", "margin", "epsilon", "probability", "shortfall")
    labels = {"et": object, "element": int, "limit": object, "met": bool}
    return or_empty(net, "res_cc_risk", labels | dict.fromkeys(numbers, float))


def stored_errors(net: pandapowerNet) -> pd.DataFrame:
    numbers = dict.fromkeys(("forecast_mw", "mean", "std", "own_std"), float)
    return or_empty(net, "res_cc_uncertainty", {"label": object, **numbers})


def or_empty(net: pandapowerNet, name: str, dtypes: dict[str, Any]) -> pd.DataFrame:
    """`pp.to_excel` leaves out a table that has no rows."""
    return net.get(name, pd.DataFrame(columns=list(dtypes))).astype(dtypes)


def run_keywords(net: pandapowerNet, overrides: dict[str, Any]) -> dict[str, Any]:
    """The keywords that describe the last run's risk, but for `overrides`."""
    if not len(net.get("res_cc_summary", ())):
        return {"nonlinear_samples": 0} | overrides
    summary = run_summary(net)
    keywords: dict[str, Any] = {
        "epsilon": {kind: float(summary[f"epsilon_{kind}"]) for kind in KINDS}
    }
    keywords |= {name: summary[name] for name in ("opf_flow_lim", "participation", "distribution")}
    keywords["seed"] = int(summary["seed"])
    keywords["curtailment"] = summary["curtailment"]
    keywords |= {name: bool(summary[name]) for name in ("enforce_q_lims", "run_control")}
    keywords["nonlinear_samples"] = None if summary["nonlinear_samples"] else 0
    if "res_cc_shape" in net:
        quantiles = net.res_cc_shape["quantile"].to_numpy(float)
        keywords["distribution"] = Shape(summary["distribution"], quantiles)
    if "uncertainty" not in overrides:
        keywords |= _error_keywords(net, summary, overrides)
    return keywords | overrides


def outage_keywords(net: pandapowerNet, overrides: dict[str, Any]) -> dict[str, Any]:
    """The last run's outages and their ε, unless `overrides` has others."""
    outages = net.get("res_cc_nminus1", ())
    if not len(outages) or overrides.get("nminus1_cases", "") is None:
        return {}
    summary = run_summary(net)
    cases = {et: {"index": list(rows["element"])} for et, rows in outages.groupby("et", sort=False)}
    epsilon = {kind: float(summary[f"epsilon_nminus1_{kind}"]) for kind in KINDS}
    same = all(epsilon[kind] == summary[f"epsilon_{kind}"] for kind in KINDS)
    own = {"nminus1_cases": cases, "epsilon_nminus1": None if same else epsilon}
    return {name: overrides.get(name, value) for name, value in own.items()}


def _error_keywords(
    net: pandapowerNet, summary: pd.Series, overrides: dict[str, Any]
) -> dict[str, Any]:
    """The stored errors if they still apply, or else the keywords that they came from."""
    if not overrides.keys() & {"std_percent", "correlation"}:
        if forecasts_stand(net):
            return {"uncertainty": _stored_uncertainty(net)}
        logger.warning(
            "loads or sgens have changed since runcc_opf: taking the errors from their columns"
        )
    if summary["uncertainty"] == "given" and "std_percent" not in overrides:
        raise InputError(
            "the last run's uncertainty does not fit this net or these keywords: pass uncertainty="
        )
    if pd.isna(summary["correlation"]) and "correlation" not in overrides:
        raise InputError("the last run had a correlation matrix: pass correlation= again")
    percent = None if pd.isna(summary["std_percent"]) else float(summary["std_percent"])
    return {"std_percent": percent, "correlation": float(np.nan_to_num(summary["correlation"]))}


def _stored_uncertainty(net: pandapowerNet) -> Uncertainty:
    stored = stored_errors(net)
    labels = list(stored["label"])
    if "res_cc_history" in net:
        return Uncertainty.from_samples(net.res_cc_history[labels])
    factors = np.zeros((len(labels), 0))
    if "res_cc_factors" in net:
        factors = net.res_cc_factors[labels].to_numpy(float).T
    mean = stored["mean"].to_numpy(float)
    own_std = stored["own_std"].to_numpy(float)
    return Uncertainty(tuple(labels), mean, own_std, factors)


def forecasts_stand(net: pandapowerNet) -> bool:
    """Whether the uncertain elements still have the P that they had in the run."""
    stored = stored_errors(net)
    now = _forecasts(read_tables(net, []), list(stored["label"]))
    return np.allclose(now, stored["forecast_mw"], rtol=1e-9, atol=1e-12)


def _forecasts(tables: Tables, labels: Any) -> Floats:
    """Each labelled element's P, by which a changed or relabelled net is noticed."""
    known: dict[str, float] = {}
    for name in UNCERTAIN:
        table = tables[name]
        powers = table["p_mw"] * table["scaling"]
        known |= {
            f"{name}.{index}": power
            for index, power in zip(table.index.tolist(), powers.tolist(), strict=True)
        }
    return np.array([known.get(label.removesuffix(".q_mvar"), -1.0) for label in labels])
