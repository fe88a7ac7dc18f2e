"""The keywords of `runopp` and `runpp`, which users bring along."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pandapower_cc.errors import Fault, UnknownKeyword

MODEL_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}
"""The options of `runpp` that change the model, which `net.user_pf_options` may override."""

_WITHOUT_EFFECT = (
    *("algorithm", "check_connectivity", "init", "init_va_degree", "init_vm_pu", "lightsim2grid"),
    *("numba", "permc_spec", "suppress_warnings", "tolerance_mva", "use_umfpack", "v_debug"),
    "tdpf_update_r_theta",
)
"""They tell pandapower how to reach an answer, not which one."""

_ONLY = {
    "ac": (True, "there is no DC model: leave it out"),
    "delta": (1e-10, "fixed values are held exactly: to give them play, set min_ and max_ columns"),
    "delta_q": (0, "limits of Q are held exactly: widen min_q_mvar and max_q_mvar instead"),
    "distributed_slack": (
        True,
        "errors are always shared by slack_weight: leave it out, and give all the weight to one unit",
    ),
    "enforce_p_lims": (False, "dispatched units always keep their limits of P: leave it out"),
    "tdpf": (False, "is not modelled: use line temperatures with consider_line_temperature"),
    "tdpf_delay_s": (None, "is not modelled: use line temperatures with consider_line_temperature"),
}
"""The one value that says what a run does anyway, and what to do about any other."""

_TOLERANCES = ("OPF_VIOLATION", *(f"PDIPM_{each}TOL" for each in ("COST", "GRAD", "COMP", "FEAS")))
_OTHER_SOLVER = {
    **dict.fromkeys((*_TOLERANCES, "pm_tol"), "solver_tolerance"),
    **dict.fromkeys(("PDIPM_MAX_IT", "SCPDIPM_RED_IT", "pm_time_limits"), "solver_time_limit"),
    "pm_log_level": "solver_log_level",
}
_FLOW_LIMITS = {0: "S", 2: "I"}
_VERBOSE_LEVEL = 5

PANDAPOWER_KEYWORDS = (
    *(*MODEL_OPTIONS, *_WITHOUT_EFFECT, *_ONLY, *_OTHER_SOLVER),
    *("OPF_FLOW_LIM", "verbose"),
)


def translated(keywords: Mapping[str, Any], options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Our own keywords for the same request. Raises `UnknownKeyword` where there are none.

    `options` is the net's `user_pf_options`, or None if there is no net to compare with yet.
    """
    faults = [
        Fault(problem, column=name, value=value)
        for name, value in keywords.items()
        if (problem := _problem(name, keywords, options))
    ]
    if faults:
        raise UnknownKeyword(faults)
    own = {name: value for name, value in keywords.items() if name not in PANDAPOWER_KEYWORDS}
    if _same(own.get("max_iteration"), "auto"):  # runpp's default stands for ours
        del own["max_iteration"]
    if "OPF_FLOW_LIM" in keywords:
        own["opf_flow_lim"] = _FLOW_LIMITS[keywords["OPF_FLOW_LIM"]]
    if keywords.get("verbose") and _same(own.get("solver_log_level", 0), 0):
        own["solver_log_level"] = _VERBOSE_LEVEL
    return own


def _problem(
    name: str, keywords: Mapping[str, Any], options: Mapping[str, Any] | None
) -> str | None:
    value = keywords[name]
    if name in _ONLY and not _same(value, _ONLY[name][0]):
        return _ONLY[name][1]
    if name in _OTHER_SOLVER:
        return f"is an option of another solver: pass {_OTHER_SOLVER[name]} instead"
    if name == "OPF_FLOW_LIM":
        # "I" is the default of opf_flow_lim, so only "S" shows that it was given.
        allowed = [0] if _same(keywords.get("opf_flow_lim"), "S") else list(_FLOW_LIMITS)
        if not any(_same(value, each) for each in allowed):
            return 'pass only opf_flow_lim: "I" limits the current, and "S" the apparent power'
    if name not in MODEL_OPTIONS or options is None:
        return None
    if _same(value, options.get(name, MODEL_OPTIONS[name])):
        return None
    return (
        "changes the model, so it must stay with the net for runpp and validate: call "
        f"pp.set_user_pf_options(net, {name}={value!r})"
    )


def _same(value: Any, other: Any) -> bool:
    return value is other or (np.isscalar(value) and bool(value == other))
