"""Pictures of a run, a validation or a study. Each takes `ax` and returns it.

They need matplotlib: `pip install "pandapower_cc[plot]"`.
"""

from pandapower_cc.views.plots.grid_map import risk_map
from pandapower_cc.views.plots.margins import loadings, voltage_profile
from pandapower_cc.views.plots.outcomes import convergence, predicted_vs_sampled
from pandapower_cc.views.plots.reliability import cost_vs_reliability

__all__ = [
    "convergence",
    "cost_vs_reliability",
    "loadings",
    "predicted_vs_sampled",
    "risk_map",
    "voltage_profile",
]
