"""The report's pictures, as data that the page embeds."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from pandapower_cc.results.stored import stored_risk
from pandapower_cc.study.validation import Validation
from pandapower_cc.views.plots.maps import draw_outage_map, draw_risk_map
from pandapower_cc.views.plots.margins import MOST_BARS, draw_loadings, draw_voltage_profile
from pandapower_cc.views.plots.outcomes import predicted_vs_sampled
from pandapower_cc.views.plots.over_time import schedule_panels
from pandapower_cc.views.subject import Subject


def pictures(subject: Subject, validation: Validation | None) -> dict[str, str]:
    """Of a net whose results are known to be current. Empty without matplotlib."""
    if find_spec("matplotlib") is None:
        return {}
    net = subject.net
    drawn = {"map": _png(draw_risk_map, net, 5.8), "voltages": _png(draw_voltage_profile, net, 4.0)}
    if (flows := (stored_risk(net)["limit"] == "max_loading_percent").sum()) > 0:
        drawn["loadings"] = _png(draw_loadings, net, 1.3 + 0.18 * min(flows, MOST_BARS))
    if len(subject.outages):
        drawn["outages"] = _png(draw_outage_map, net, 5.8)
    if subject.schedule:
        drawn["schedule"] = _png(schedule_panels, subject.schedule, 6.5)
    if validation is not None:
        drawn["rates"] = _png(predicted_vs_sampled, validation, 4.2)
    return drawn


def _png(plot: Callable[..., Any], subject: Any, height: float) -> str:
    """Without pyplot, so that no window opens and a notebook shows no stray figure."""
    from matplotlib.figure import Figure

    figure, image = Figure((9.0, height), layout="constrained"), io.BytesIO()
    plot(subject, figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the tables have the names
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
