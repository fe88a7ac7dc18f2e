"""Every column that is read from the net: its type, its default and what it may hold.

The checks and the table of columns in the docs both come from here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.net.versions import VOLTAGE_DEPENDENCE


@dataclass(frozen=True)
class Rule:
    holds: Callable[[Floats], Mask]
    wanted: str


FINITE = Rule(np.isfinite, "must be a finite number")
ANY = Rule(lambda values: np.ones(len(values), bool), "must be a number")
POSITIVE = Rule(lambda values: np.isfinite(values) & (values > 0), "must be above 0")
NOT_NEGATIVE = Rule(lambda values: np.isfinite(values) & (values >= 0), "must not be negative")
RATING = Rule(lambda values: values >= 0, "must not be negative")
PROBABILITY = Rule(lambda values: (values > 0) & (values <= 0.5), "must lie in (0, 0.5]")


@dataclass(frozen=True)
class Column:
    """A missing column or cell takes `default`. Without a default it is a fault."""

    dtype: Literal["number", "flag", "bus", "text"] = "number"
    default: Any = None
    rule: Rule = FINITE
    meaning: str | None = None
    """Set on the columns that this package adds to pandapower's."""


def _numbers(names: str, default: float | None = None, rule: Rule = FINITE) -> dict[str, Column]:
    return dict.fromkeys(names.split(), Column("number", default, rule))


def _limits(names: str) -> dict[str, Column]:
    return _numbers(names, np.nan, ANY)


def _flags(names: str, default: bool = False) -> dict[str, Column]:
    return dict.fromkeys(names.split(), Column("flag", default))


def _texts(names: str) -> dict[str, Column]:
    return dict.fromkeys(names.split(), Column("text"))


def _at(buses: str) -> dict[str, Column]:
    return {**_flags("in_service", True), **dict.fromkeys(buses.split(), Column("bus"))}


def _added(rule: Rule, **meanings: str) -> dict[str, Column]:
    return {name: Column("number", np.nan, rule, text) for name, text in meanings.items()}


_EPSILON = _added(PROBABILITY, epsilon="overrides the keyword for the limits in this row")
_ERRORS = _added(
    NOT_NEGATIVE,
    std_p_percent="standard deviation of P, in percent of `p_mw`",
    std_p_mw="standard deviation of P, in MW",
    std_q_mvar="standard deviation of an independent error of Q",
)
_INSTALLED = _added(
    NOT_NEGATIVE, installed_mw="its output stays between 0 and this, whatever the error"
)
_APPARENT = _added(
    Rule(lambda values: values > 0, "must be above 0"),
    max_s_mva="highest apparent power of a dispatched unit",
)
_ANGLES = _added(ANY, min_va_degree="lowest voltage angle", max_va_degree="highest voltage angle")
_ANGLE_DIFFERENCES = _added(
    ANY,
    min_va_diff_degree="lowest angle of the from or hv bus, less that of the to or lv bus",
    max_va_diff_degree="highest such difference",
)
_LOADING = {**_numbers("max_loading_percent", np.nan, RATING), **_EPSILON}
_RESERVE = _added(NOT_NEGATIVE, reserve_eur_per_mw="price of each MW held upwards or downwards")
_POWER_LIMITS = {**_limits("min_p_mw max_p_mw min_q_mvar max_q_mvar"), **_EPSILON, **_RESERVE}
_SCALING = _numbers("scaling", 1.0)
_INJECTION = {
    **_at("bus"),
    **_numbers("p_mw q_mvar"),
    **_SCALING,
    **_flags("controllable"),
    **_POWER_LIMITS,
    **_numbers("slack_weight", 0.0, NOT_NEGATIVE),
    "constant_power_factor": Column(
        "flag", False, meaning="if controllable, Q follows P in the ratio of `q_mvar` to `p_mw`"
    ),
}
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_PHASES = {
    **_at("bus"),
    **_numbers("p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"),
    **_SCALING,
    **_flags("controllable"),
}
_WARD = {**_at("bus"), **_numbers("ps_mw qs_mvar pz_mw qz_mvar")}
_PARALLEL = _numbers("df parallel", 1.0, POSITIVE)
_TAPS = {
    **_numbers("tap_pos tap_neutral tap_min tap_max tap_step_percent tap_step_degree", np.nan),
    **_texts("tap_side tap_changer_type"),
    "tap_controllable": Column(
        "flag",
        False,
        meaning="the OPF chooses `tap_pos`, in whole steps from `tap_min` to `tap_max`",
    ),
    **_flags("tap_dependency_table tap_dependent_impedance"),
    **_numbers("pfe_kw i0_percent", 0.0),
}
ZIP_COLUMNS = tuple(column for pair in VOLTAGE_DEPENDENCE for column in pair)
POLYNOMIAL_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}

SCHEMA: dict[str, dict[str, Column]] = {
    "bus": {
        **_flags("in_service", True),
        **_numbers("vn_kv", rule=POSITIVE),
        **_limits("min_vm_pu max_vm_pu"),
        **_ANGLES,
        **_EPSILON,
    },
    "load": {**_INJECTION, **_numbers(" ".join(ZIP_COLUMNS), 0.0), **_ERRORS},
    "sgen": {
        **_INJECTION,
        **_flags("reactive_capability_curve"),
        **_ERRORS,
        **_INSTALLED,
        **_APPARENT,
    },
    "storage": {**_INJECTION, **_APPARENT},
    **dict.fromkeys(ASYMMETRIC, _PHASES),
    "motor": {
        **_at("bus"),
        **_numbers("pn_mech_mw"),
        **_numbers("cos_phi", rule=POSITIVE),
        **_numbers("loading_percent", 100.0),
        **_numbers("efficiency_percent", 100.0, POSITIVE),
        **_SCALING,
    },
    "ext_grid": {
        **_at("bus"),
        **_numbers("vm_pu", rule=POSITIVE),
        **_numbers("va_degree", 0.0),
        **_numbers("slack_weight", 1.0, NOT_NEGATIVE),
        **_flags("controllable"),
        **_POWER_LIMITS,
    },
    "gen": {
        **_at("bus"),
        **_numbers("p_mw"),
        **_numbers("vm_pu", rule=POSITIVE),
        **_numbers("sn_mva", np.nan),
        **_numbers("slack_weight", 0.0, NOT_NEGATIVE),
        **_SCALING,
        **_flags("controllable", True),
        **_flags("slack reactive_capability_curve"),
        **_limits("min_vm_pu max_vm_pu"),
        **_POWER_LIMITS,
        **_APPARENT,
    },
    "dcline": {
        **_at("from_bus to_bus"),
        **_numbers("p_mw"),
        **_numbers("loss_percent loss_mw", 0.0),
        **_numbers("vm_from_pu vm_to_pu", rule=POSITIVE),
        **_flags("controllable", True),
        **_limits("min_p_mw max_p_mw"),
        **_limits("min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar"),
        **_EPSILON,
    },
    "shunt": {
        **_at("bus"),
        **_numbers("q_mvar"),
        **_numbers("p_mw", 0.0),
        **_numbers("step", 1.0),
        **_numbers("max_step", np.nan),
        **_numbers("vn_kv", np.nan, POSITIVE),
        **_flags("step_dependency_table controllable"),
    },
    "ward": _WARD,
    "xward": {
        **_WARD,
        **_numbers("r_ohm x_ohm"),
        **_numbers("vm_pu", rule=POSITIVE),
        **_numbers("slack_weight", 0.0),
    },
    "line": {
        **_at("from_bus to_bus"),
        **_numbers("length_km", rule=POSITIVE),
        **_numbers("r_ohm_per_km x_ohm_per_km"),
        **_numbers("c_nf_per_km g_us_per_km", 0.0),
        **_numbers("max_i_ka", np.nan, RATING),
        **_PARALLEL,
        **_LOADING,
        **_ANGLE_DIFFERENCES,
    },
    "trafo": {
        **_at("hv_bus lv_bus"),
        **_numbers("sn_mva vn_hv_kv vn_lv_kv", rule=POSITIVE),
        **_numbers("vk_percent vkr_percent"),
        **_numbers("shift_degree", 0.0),
        **_TAPS,
        **_PARALLEL,
        **_LOADING,
        **_ANGLE_DIFFERENCES,
    },
    "trafo3w": {
        **_at("hv_bus mv_bus lv_bus"),
        **_numbers("sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv", rule=POSITIVE),
        **_numbers("vk_hv_percent vk_mv_percent vk_lv_percent"),
        **_numbers("vkr_hv_percent vkr_mv_percent vkr_lv_percent"),
        **_numbers("shift_mv_degree shift_lv_degree", 0.0),
        **_TAPS,
        **_flags("tap_at_star_point"),
        **_LOADING,
    },
    "impedance": {
        **_at("from_bus to_bus"),
        **_numbers("rft_pu xft_pu rtf_pu xtf_pu"),
        **_numbers("gf_pu bf_pu gt_pu bt_pu", 0.0),
        **_numbers("sn_mva", rule=POSITIVE),
        **_added(RATING, max_loading_percent="highest flow, in percent of `sn_mva` or `in_ka`"),
        **_EPSILON,
        **_ANGLE_DIFFERENCES,
    },
    "switch": {
        "bus": Column("bus"),
        **_numbers("element"),
        **_texts("et"),
        **_flags("closed", True),
        **_numbers("z_ohm", 0.0),
        **_numbers("in_ka", np.nan, RATING),
        **_added(RATING, max_loading_percent="highest flow, in percent of `sn_mva` or `in_ka`"),
        **_EPSILON,
    },
    "poly_cost": {
        **_numbers("element"),
        **_texts("et"),
        **_numbers(" ".join(POLYNOMIAL_COLUMNS["p"] + POLYNOMIAL_COLUMNS["q"]), 0.0),
    },
    "pwl_cost": {**_numbers("element"), **_texts("et power_type points")},
}

AFTER_OUTAGE = {
    "max_loading_percent": "max_loading_nminus1_percent",
    **{f"{side}_vm_pu": f"{side}_vm_nminus1_pu" for side in ("min", "max")},
    **{f"{side}_p_mw": f"{side}_p_nminus1_mw" for side in ("min", "max")},
    **{f"{side}_q_mvar": f"{side}_q_nminus1_mvar" for side in ("min", "max")},
}
"""For each limit, the column that takes its place after an outage."""

OTHER_SPELLING = "max_loading_percent_nminus1"
"""`run_contingency` reads this one, and `get_element_limits` the one above."""


def _outage_columns(columns: dict[str, Column]) -> dict[str, Column]:
    """Those of a table that has these `columns`."""
    meaning = "the limit after an outage; without it the ordinary one"
    names = [name for ordinary, name in AFTER_OUTAGE.items() if ordinary in columns]
    names += [OTHER_SPELLING] * ("max_loading_percent" in columns)
    added = _added(ANY, **dict.fromkeys(names, meaning))
    if "min_p_mw" in columns:
        added |= _added(RATING, max_redispatch_mw="how far P may be moved after an outage")
    return added


SCHEMA = {name: columns | _outage_columns(columns) for name, columns in SCHEMA.items()}

_PERCENT = Rule(lambda values: (values >= 0) & (values <= 100), "must lie between 0 and 100")
_EFFICIENCY = Rule(
    lambda values: (values > 0) & (values <= 100), "must be above 0, and at most 100"
)
_RAMP = _added(RATING, max_ramp_mw_per_h="how fast P may change, upwards and downwards")
RAMPED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")

OVER_TIME = {
    **dict.fromkeys(RAMPED, _RAMP),
    "storage": {
        **_limits("soc_percent min_e_mwh max_e_mwh"),
        **_added(
            _EFFICIENCY,
            charge_efficiency_percent="the part of the charging power that is stored; 100 if absent",
            discharge_efficiency_percent="the part of the drawn energy that arrives; 100 if absent",
        ),
        **_added(_PERCENT, final_soc_percent="the least at the end; `soc_percent` if absent"),
        **_RAMP,
    },
}
"""The columns that only a schedule reads."""

UNSUPPORTED = {
    **dict.fromkeys(("svc", "ssc", "tcsc"), "FACTS devices"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar"), "converters"),
    **dict.fromkeys(("bus_dc", "line_dc", "load_dc", "source_dc"), "DC grids"),
}

SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
"""The table that each `et` of a switch points into."""

SELECTS_MODEL = (
    "tap_changer_type",
    "tap_dependency_table",
    "tap_dependent_impedance",
    "step_dependency_table",
)
"""By whether these exist, `runpp` tells a net of pandapower 2 from a newer one. Never add them."""
