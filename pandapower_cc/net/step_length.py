"""The length of a time step, from the profiles' index."""

from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.settings import is_number

_HOUR = pd.Timedelta(hours=1)
_CLOCK_CHANGES = {3: 1, 4: 0, 9: 1, 10: 0, 11: -1}
"""The months in which clocks go forward (1), back (-1), or either way by hemisphere (0)."""


def step_length(index: pd.Index, given: Any, faults: list[Fault]) -> float:
    """In hours: that of a time index, or else the `given` one, or else 1."""
    if given is not None and not (is_number(given) and given > 0):
        faults.append(Fault("must be a number above 0", column="step_hours", value=given))
        return 1.0
    found = _of_index(index, faults)
    if found and given and not np.isclose(found, given, rtol=1e-3):
        problem = f"contradicts the profiles' time index, whose steps are {found:g} hours"
        faults.append(Fault(problem, column="step_hours", value=given))
    return float(found or given or 1.0)


def _of_index(index: pd.Index, faults: list[Fault]) -> float | None:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "datetime":  # several offsets from UTC
        index = pd.to_datetime(index, utc=True)
    is_time = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not is_time and index.has_duplicates:
        faults.append(Fault("a time step occurs more than once", "profiles"))
    if not is_time or len(index) < 2:
        return None
    lengths = np.asarray((index[1:] - index[:-1]) / _HOUR)
    usual = float(pd.Series(lengths).mode().min()) if np.isfinite(lengths).any() else np.nan
    odd = np.flatnonzero(~np.isclose(lengths, usual) | (not usual > 0))
    for at in [at for at in odd if not _is_clock_change(index[at + 1], lengths[at] - usual)][:1]:
        problem = (
            f"the time index has a gap, or is out of order: {index[at + 1]} follows {index[at]}"
        )
        faults.append(Fault(problem, "profiles"))
    return usual if usual > 0 else None


def _is_clock_change(time: Any, jump: float) -> bool:
    """Local times with no zone skip or repeat an hour in the night to a Sunday."""
    if not isinstance(time, pd.Timestamp) or time.tz is not None or not np.isclose(abs(jump), 1):
        return False
    return (
        time.dayofweek == 6
        and time.hour <= 4
        and _CLOCK_CHANGES.get(time.month, 2) in (0, round(jump))
    )
