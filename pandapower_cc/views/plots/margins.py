"""Voltages and loadings, with the margins that forecast errors need."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.special import ndtri

from pandapower_cc.errors import InputError
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.settings import is_whole
from pandapower_cc.results.solved import current_summary
from pandapower_cc.results.stored import run_summary, stored_risk
from pandapower_cc.views.plots.style import (
    BLUE,
    MOST_LABELLED,
    RED,
    SKY,
    axes,
    legend,
    nothing_to_show,
    number_places,
)
from pandapower_cc.views.words import element

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 15
_NAMED = 4

_BAND = 0.28
"""Of the height of a voltage profile: the panel of its band."""


def voltage_profile(net: pandapowerNet, ax: Axes | None = None) -> Axes:
    """Each bus's voltage, from low to high, between its limits.

    The band is the margin that errors need: the voltage leaves it on each side with probability ε.
    """
    current_summary(net)
    return draw_voltage_profile(net, ax)


def draw_voltage_profile(net: pandapowerNet, ax: Axes | None) -> Axes:
    """Of a net whose results are known to be current."""
    summary = run_summary(net)
    ax = axes(ax)
    vm = net.res_bus["vm_pu"].astype(float).dropna().sort_values()
    # Where a bus has no limit, and so no margin, the band is z standard deviations.
    normal = -ndtri(summary["epsilon_vm"]) * net.res_bus_cc["std_vm_pu"].astype(float)[vm.index]
    low = _needed(net, "min_vm_pu").reindex(vm.index).fillna(normal)
    high = _needed(net, "max_vm_pu").reindex(vm.index).fillna(normal)
    edges = np.arange(len(vm) + 1) - 0.5
    few = len(vm) <= MOST_LABELLED
    ax.plot(
        vm.to_numpy(),
        "o" if few else "-",
        color=BLUE,
        label="at the forecast",
        markersize=4,
        linewidth=0.8,
        zorder=3,
    )
    ax.stairs(vm + high, edges, baseline=vm - low, fill=True, color=SKY, label="uncertainty band")
    lower, upper = (_voltage_limit(net, f"{side}_vm_pu")[vm.index] for side in ("min", "max"))
    ax.hlines(lower, edges[:-1], edges[1:], color=RED, label="limits")
    ax.hlines(upper, edges[:-1], edges[1:], color=RED)
    if few:
        ax.set_xticks(range(len(vm)), map(str, vm.index), fontsize="small")
    # A few wide limits must not flatten the picture.
    shown = pd.Series([(vm - low).min(), (vm + high).max(), *lower.mode(), *upper.mode()])
    pad = 0.06 * (shown.max() - shown.min()) + 1e-4
    ax.set(xlim=(edges[0], edges[-1]), ylim=(shown.min() - pad, shown.max() + pad))
    ax.set(xlabel="bus" if few else "buses, by rising voltage", ylabel="voltage, p.u.")
    if not few:
        _band_alone(ax, edges, low, high)
    _name_worst(net, ax, vm, np.fmin(upper - vm - high, vm - low - lower), 0.0 if few else _BAND)
    legend(ax)
    return ax


def _name_worst(net: pandapowerNet, ax: Axes, vm: pd.Series, room: pd.Series, floor: float) -> None:
    """The buses with the highest risk, and then those whose band comes closest to a limit."""
    risk = stored_risk(net)
    chance = risk[risk["limit"].str.endswith("vm_pu")].groupby("element")["probability"].max()
    order = pd.DataFrame({"safe": -chance.reindex(vm.index).fillna(0.0).round(3), "room": room})
    worst = order.dropna().sort_values(["safe", "room"]).index[: min(_NAMED, len(vm) // 3 + 1)]
    places = np.column_stack([vm.index.get_indexer(worst), vm[worst]])
    number_places(
        ax, places, [element(net, "bus", bus) for bus in worst], "lower right", (0.99, floor + 0.1)
    )


def _band_alone(ax: Axes, edges: Floats, low: pd.Series, high: pd.Series) -> None:
    """On a scale of its own, below. Among many buses it would be thinner than the line.

    It takes the bottom of `ax`, since a figure's layout leaves no room for an inset outside.
    """
    bottom, top = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])
    ax.set_ylim(bottom - (top - bottom) * _BAND / (1 - _BAND), top)
    below = ax.inset_axes((0.0, 0.0, 1.0, _BAND), sharex=ax)
    below.stairs(high, edges, baseline=-low, fill=True, color=SKY, edgecolor=BLUE, linewidth=0.3)
    below.yaxis.tick_right()
    below.text(0.01, 0.94, "band, p.u.", va="top", size="small", transform=below.transAxes)
    ax.set_xticks([])


def _voltage_limit(net: pandapowerNet, column: str) -> pd.Series:
    values = net.bus.reindex(columns=[column])[column].to_numpy(float, na_value=np.nan)
    limit = pd.Series(values, net.bus.index)
    return limit.where((limit - 1).abs() < 0.5)  # pandapower's 0 and 2 mean none


def _rows_of(net: pandapowerNet, limit: str) -> pd.DataFrame:
    risk = stored_risk(net)
    return risk[risk["limit"] == limit]


def _needed(net: pandapowerNet, limit: str) -> pd.Series:
    """By element, the margin that this limit needs, whether or not it got it."""
    rows = _rows_of(net, limit).set_index("element")
    return rows["margin"] + rows["shortfall"]


def loadings(net: pandapowerNet, ax: Axes | None = None, *, top: int = MOST_BARS) -> Axes:
    """The `top` branches that come closest to their limit, each with its margin."""
    current_summary(net)
    if not is_whole(top, 1):
        raise InputError(f"top = {top!r}: must be a whole number of at least 1")
    return draw_loadings(net, ax, top)


def draw_loadings(net: pandapowerNet, ax: Axes | None, top: int = MOST_BARS) -> Axes:
    """Of a net whose results are known to be current."""
    ax = axes(ax)
    rows = _rows_of(net, "max_loading_percent")
    if rows.empty:
        return nothing_to_show(ax, "no branch has a loading limit")
    reach = ((rows["value"] + rows["margin"] + rows["shortfall"]) / rows["bound"]).round(3)
    rows = rows.loc[reach.sort_values(ascending=False, kind="stable").index[:top]]
    value, margin, lack, bound = rows[["value", "margin", "shortfall", "bound"]].to_numpy().T
    at = -np.arange(len(rows))
    ax.barh(at, value, color=BLUE, label="at the forecast")
    ax.barh(at, margin, left=value, color=SKY, label="margin")
    if lack.any():
        ax.barh(at, lack, left=value + margin, color=RED, alpha=0.45, label="lacking margin")
    ax.vlines(bound, at - 0.5, at + 0.5, color=RED, label="limit")
    ax.set_yticks(
        at,
        [element(net, *each) for each in rows[["et", "element"]].to_numpy()],
        fontsize="small",
        parse_math=False,
    )
    ax.set_xlim(0, 1.04 * np.max([bound, value + margin + lack]))
    ax.set_xlabel("loading, %")
    legend(ax)
    return ax
