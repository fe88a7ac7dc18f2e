"""A schedule over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pandapower_cc.errors import InputError
from pandapower_cc.model.arrays import Floats
from pandapower_cc.results.schedule import TIME_RISK, Schedule, solved_net
from pandapower_cc.views.plots.style import RED, axes, legend
from pandapower_cc.views.words import element, step_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STORAGES = 4
_TICKS = 8


def schedule_panels(schedule: Schedule, ax: Axes | None = None) -> Axes:
    """Dispatch with its reserves, curtailment, and the state of charge with its margins.

    The three panels are drawn in the place of `ax`, as its `child_axes`.
    """
    if not isinstance(schedule, Schedule):
        raise InputError(
            f"schedule: must be the result of run_schedule, not {type(schedule).__name__}"
        )
    ax = axes(ax, (8.0, 7.0))
    ax.set_axis_off()
    edges = np.arange(len(schedule.summary) + 1)
    places = {_dispatch: (0.64, 0.36), _curtailment: (0.38, 0.18), _charge: (0.0, 0.3)}
    for draw, (bottom, height) in places.items():
        panel = ax.inset_axes((0.0, bottom, 1.0, height))
        draw(panel, schedule, edges)
        panel.set(xlim=edges[[0, -1]], xticks=edges[: -1 : -(-(len(edges) - 1) // _TICKS)])
        panel.tick_params(labelbottom=not bottom)
    times = schedule.summary.index[panel.get_xticks()]
    labels = [step_words(time).removeprefix("step ").replace(" ", "\n") for time in times]
    panel.set_xticklabels(labels, size="small", parse_math=False)
    panel.set_xlabel("time step")
    return ax


def _dispatch(ax: Axes, schedule: Schedule, edges: Floats) -> None:
    """The sum of each table, with generation positive."""
    for colour, et in enumerate(("ext_grid", "gen", "sgen", "storage")):
        p = _total(schedule, f"res_{et}.p_mw") * (-1 if et == "storage" else 1)
        if len(schedule.output[f"res_{et}.p_mw"].columns):
            up, down = (_total(schedule, f"res_{et}_cc.reserve_{way}_mw") for way in ("up", "down"))
            ax.stairs(p + up, edges, baseline=p - down, fill=True, color=f"C{colour}", alpha=0.25)
            ax.stairs(p, edges, baseline=None, color=f"C{colour}", label=et, linewidth=1.3)
    load = _total(schedule, "res_load.p_mw")
    ax.stairs(load, edges, baseline=None, color="black", label="load", linestyle=":")
    ax.set_ylabel("P and reserve, MW")
    ax.use_sticky_edges = False
    legend(ax, 5)


def _curtailment(ax: Axes, schedule: Schedule, edges: Floats) -> None:
    lost = schedule.summary["expected_curtailment_mw"].to_numpy(float)
    ax.stairs(lost, edges, fill=True, color=RED, alpha=0.6)
    ax.set(ylabel="expected\ncurtailment, MW", ylim=(0, 1.1 * lost.max() or 1.0))


def _charge(ax: Axes, schedule: Schedule, edges: Floats) -> None:
    """The largest storages, and all together if there are more."""
    net = solved_net(schedule, 0)
    soc = schedule.output["res_storage_cc.soc_percent"].dropna(axis=1)
    ax.set(ylabel="state of charge, %", ylim=(-3, 103))
    if soc.empty:
        ax.text(0.5, 0.5, "no storage", ha="center", va="center", transform=ax.transAxes)
        return
    size = net.storage["max_e_mwh"][soc.columns].astype(float)
    start = net.storage["soc_percent"][soc.columns].astype(float)
    reach = _reach(schedule)[soc.columns]
    shown = {
        element(net, "storage", at): size.index == at for at in size.nlargest(_MOST_STORAGES).index
    }
    if len(size) > _MOST_STORAGES:
        shown = {f"all {len(size)}": size / size.sum(), **dict(list(shown.items())[:2])}
    for label, weights in shown.items():
        share = np.asarray(weights, float)
        level, band = np.r_[start @ share, soc @ share], np.r_[0.0, reach @ share]
        (line,) = ax.plot(edges, level, label=label, linewidth=1.3)
        ax.fill_between(
            edges, level - band, level + band, color=line.get_color(), alpha=0.25, linewidth=0
        )
    legend(ax)


def _reach(schedule: Schedule) -> pd.DataFrame:
    """z standard deviations of each state of charge."""
    rows = schedule._results.at(0, TIME_RISK)
    epsilon = rows["epsilon"].min() if len(rows) else 0.5
    return -ndtri(epsilon) * schedule.output["res_storage_cc.std_soc_percent"]


def _total(schedule: Schedule, key: str) -> Floats:
    return schedule.output[key].sum(axis=1).to_numpy(float)
