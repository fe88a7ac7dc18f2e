"""`run_schedule`: many time steps as one chance-constrained problem."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import CCOPFNotConverged, InputWarning, ShortfallWarning
from pandapower_cc.results.messages import schedule_message
from pandapower_cc.results.schedule import Schedule
from pandapower_cc.run.progress import each_notice_once
from pandapower_cc.run.schedule.plan import plan_schedule
from pandapower_cc.run.schedule.rolling import Rolling


def run_schedule(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    step_hours: float | None = None,
    time_correlation: float = 0,
    horizon: int | None = None,
    **keywords: Any,
) -> Schedule:
    """Find the cheapest dispatch over time, with storages and ramps. The net is not changed.

    Each limit holds at each step with probability 1 - `epsilon`, those of energy and ramps too.

    Parameters
    ----------
    net : pandapowerNet
        Its controllable storages need `soc_percent` and `max_e_mwh`.
    profiles : dict
        `{("load", "p_mw"): frame}` for any input columns, with a row per time step and a column
        per element index.
    step_hours : float, optional
        The length of a step. By default that of the profiles' time index, or else 1.
    time_correlation : float
        Of each forecast error from one step to the next, from 0 to 1.
    horizon : int, optional
        Solve so many steps at once, keep the first half of them, and roll on.
    **keywords
        Those of `runcc_opf`.

    Returns
    -------
    Schedule

    Raises
    ------
    InputError
        With every fault of the profiles, the net and the keywords.
    CCOPFNotConverged
        If there is no dispatch. It names the limits and their time steps.

    Warns
    -----
    ShortfallWarning
        If some limit holds with less than its probability, or some outage is not secure.
    """
    with each_notice_once():
        plan = plan_schedule(net, profiles, step_hours, time_correlation, horizon, keywords)
        rolling = Rolling(plan)
        try:
            schedule = rolling.run()
        finally:
            if rolling.doubts:
                warnings.warn(InputWarning(rolling.doubts.values()), stacklevel=2)
    if not schedule.guarantee_met:
        outages = schedule.table("res_cc_nminus1") if plan.first.outages else None
        message = schedule_message(plan.first, schedule.risk, outages)
        if plan.first.settings.on_shortfall == "raise":
            raise CCOPFNotConverged(message, schedule.risk)
        warnings.warn(message, ShortfallWarning, stacklevel=2)
    return schedule
