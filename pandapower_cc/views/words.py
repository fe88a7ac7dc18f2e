"""Numbers, elements and limits in a reader's words."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.results.risk_table import element_names

_LONGEST_NAME = 24
_QUANTITIES = {
    "vm_pu": ("voltage", "p.u."),
    "va_degree": ("angle", "°"),
    "va_diff_degree": ("angle difference", "°"),
    "p_mw": ("P", "MW"),
    "q_mvar": ("Q", "Mvar"),
    "q_curve_mvar": ("Q on its capability curve", "Mvar"),
    "s_mva": ("apparent power", "MVA"),
    "q_from_mvar": ("Q at the from end", "Mvar"),
    "q_to_mvar": ("Q at the to end", "Mvar"),
    "loading_percent": ("loading", "%"),
    "e_mwh": ("energy", "MWh"),
    "ramp_mw_per_h": ("ramp", "MW/h"),
}


def number(value: Any, digits: int = 4) -> str:
    """At least so many significant digits, but no solver noise and no exponent."""
    if pd.isna(value):
        return "–"
    if abs(value) < 5e-7 or math.isinf(value):
        return f"{abs(value):.0f}"
    places = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 6)
    return f"{value:,.{places}f}".replace("-", "−")


def percent(share: Any) -> str:
    if pd.isna(share):
        return "–"
    if 0 < abs(share) < 1e-6:
        return "< 0.0001\u00a0%"
    # Three digits of the risk, so that 99.99 % is not 100 %.
    rounded = 1 - float(f"{1 - share:.3g}") if 0.99 < share < 1 else float(f"{share:.3g}")
    return f"{100 * rounded:.12g}\u00a0%"


def limit_words(limit: str) -> str:
    """Such as "highest voltage", for a limit's column."""
    side = {"min_": "lowest", "max_": "highest"}.get(limit[:4])
    return f"{side} {_QUANTITIES[limit[4:]][0]}" if side and limit[4:] in _QUANTITIES else limit


def unit_of(limit: str) -> str:
    return _QUANTITIES.get(limit[4:], ("", ""))[1]


def element(net: pandapowerNet, et: str, index: int) -> str:
    """Such as "line 3 (North)", on one line. A name that only repeats the index is left out."""
    (name,) = element_names(net, pd.DataFrame({"et": [et], "element": [index]}))
    name = " ".join(name.split())
    short = name[: _LONGEST_NAME - 1] + "…" if len(name) > _LONGEST_NAME else name
    return f"{et} {index}" + f" ({short})" * (name not in ("", str(index)))


def step_words(step: Any) -> str:
    if isinstance(step, pd.Timedelta):
        minutes = round(step.total_seconds() / 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}"
    return f"{step:%Y-%m-%d %H:%M}" if isinstance(step, pd.Timestamp) else f"step {step}"


def when(row: Mapping[str, Any], after: bool = False) -> str:
    """The time step of a schedule's row, to stand before or `after` other words."""
    if "time_step" not in row:
        return ""
    return (
        f" at {step_words(row['time_step'])}" if after else f"at {step_words(row['time_step'])}, "
    )
