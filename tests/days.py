"""Profiles and storages for schedules."""

import numpy as np
import pandapower as pp
import pandas as pd


def day(net, steps=24):
    """All loads between 0.6 and 1 of their own, hour by hour."""
    factors = 0.8 - 0.2 * np.cos(2 * np.pi * np.arange(steps) / 24)
    return {
        ("load", column): pd.DataFrame(np.outer(factors, net.load[column]), columns=net.load.index)
        for column in ("p_mw", "q_mvar")
    }


def add_battery(net, bus, mw, mwh, efficiency=95.0, **columns):
    given = {"soc_percent": 50.0, "controllable": True, "min_p_mw": -mw, "max_p_mw": mw}
    given |= {"min_q_mvar": 0.0, "max_q_mvar": 0.0}
    given |= dict.fromkeys(
        ("charge_efficiency_percent", "discharge_efficiency_percent"), efficiency
    )
    pp.create_storage(net, bus, 0.0, mwh, **given | columns)
    return net
