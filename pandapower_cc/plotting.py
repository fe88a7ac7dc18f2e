"""Pictures of a run, a schedule, a validation or a study. Each takes `ax` and returns it.

They need matplotlib: `pip install "pandapower_cc[plot]"`.
"""

from pandapower_cc.views.plots.maps import hosting_map, outage_map, risk_map
from pandapower_cc.views.plots.margins import loadings, voltage_profile
from pandapower_cc.views.plots.outcomes import convergence, predicted_vs_sampled
from pandapower_cc.views.plots.over_time import schedule_panels
from pandapower_cc.views.plots.reliability import cost_vs_reliability

__all__ = [
    "convergence",
    "cost_vs_reliability",
    "hosting_map",
    "loadings",
    "outage_map",
    "predicted_vs_sampled",
    "risk_map",
    "schedule_panels",
    "voltage_profile",
]
