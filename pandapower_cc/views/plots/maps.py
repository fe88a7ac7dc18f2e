"""Risk, outages and hosting capacity on the map of the grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import InputError
from pandapower_cc.results.nminus1 import stored_outages
from pandapower_cc.results.solved import current_summary
from pandapower_cc.results.stored import stored_risk
from pandapower_cc.views import words
from pandapower_cc.views.plots.canvas import Canvas, Element
from pandapower_cc.views.plots.style import BLUE, RED, legend, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 5
_INFEEDS = {"ext_grid": "s", "gen": "^", "sgen": "D"}
"""Their markers."""


def risk_map(net: pandapowerNet, ax: Axes | None = None) -> Axes:
    """Colour each bus and branch by the probability of its riskiest limit, and name the riskiest.

    A bus also stands for the units on it. Infeeds have markers whose area grows with their P.
    """
    current_summary(net)
    return draw_risk_map(net, ax)


def draw_risk_map(net: pandapowerNet, ax: Axes | None) -> Axes:
    """Of a net whose results are known to be current."""
    canvas = Canvas(net, ax)
    from matplotlib.colors import LogNorm

    risk = stored_risk(net)
    # A power of ten, at least a decade below the smallest ε.
    floor = 10.0 ** np.floor(np.log10(np.nanmin([0.01, risk["epsilon"].min()]) / 10))
    label = f"probability of breaking a limit (grey: below {percent(floor)})"
    bar = _colour_bar(canvas, "plasma_r", LogNorm(floor, 0.5), label)
    ticks = [*10.0 ** np.arange(-1, np.log10(floor) - 0.5, -1), 0.5]
    bar.set_ticks(ticks, labels=list(map(percent, ticks)))
    risky = risk[risk["probability"] >= floor].sort_values("probability", kind="stable")
    canvas.paint(_elements(risky), bar.mappable.to_rgba(risky["probability"].to_numpy()))
    _mark_infeeds(canvas, net)
    if len(short := canvas.places(_elements(risk[~risk["met"]]))):
        x, y = short.T
        canvas.ax.scatter(x, y, 170, "none", edgecolors="black", zorder=5, label="shortfall")
    worst = risky[::-1].drop_duplicates(["et", "element"]).head(_NAMED)
    canvas.name(_elements(worst), [_risk_line(net, row) for row in worst.itertuples()])
    legend(canvas.ax)
    return canvas.ax


def outage_map(net: pandapowerNet, ax: Axes | None = None) -> Axes:
    """The outages that bind or are not secure, each with an arrow to its riskiest limit."""
    current_summary(net)
    if "res_cc_nminus1" not in net:
        raise InputError("the net has no outages in its results: run it with nminus1_cases")
    return draw_outage_map(net, ax)


def draw_outage_map(net: pandapowerNet, ax: Axes | None) -> Axes:
    """Of a net whose results are known to be current."""
    canvas = Canvas(net, ax)
    table = stored_outages(net).sort_values("probability", ascending=False, kind="stable")
    failing = table[~table["secure"]]
    binding = table[table["secure"] & table["binding"]]
    for rows, colour, label in ((binding, BLUE, "binds"), (failing, RED, "not secure")):
        canvas.paint(_elements(rows), [colour] * len(rows), label)
        arrow = {"arrowstyle": "-|>", "color": colour, "connectionstyle": "arc3,rad=0.3"}
        for row in rows[rows["limit_et"] != ""].itertuples():
            tip = tuple(canvas.place(row.limit_et, row.limit_element))
            tail = tuple(canvas.place(row.et, row.element))
            canvas.ax.annotate("", tip, tail, arrowprops=arrow, zorder=6)
    named = pd.concat([failing, binding]).head(_NAMED)
    canvas.name(_elements(named), [_outage_line(net, row) for row in named.itertuples()])
    if len(named):
        legend(canvas.ax)
    else:
        canvas.ax.set_title("no outage binds or fails", size="small")
    return canvas.ax


def hosting_map(net: pandapowerNet, capacity: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Colour each bus by its `hosting_capacity`, and name the limits that stop most buses."""
    if not (isinstance(capacity, pd.DataFrame) and "installed_mw" in capacity):
        raise InputError("capacity: must be a table from hosting_capacity")
    if not capacity.index.isin(net.bus.index).all():
        raise InputError("capacity: it has buses that the net lacks")
    canvas = Canvas(net, ax)
    from matplotlib.colors import LogNorm, Normalize

    sizes = capacity["installed_mw"].dropna().sort_values(ascending=False)
    finite = sizes[np.isfinite(sizes)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    norm = LogNorm(low, high) if 0 < 20 * low < high < 1e4 * low else Normalize(0.0, high or 1.0)
    bar = _colour_bar(canvas, "viridis", norm, "largest new plant, MW")
    bar.ax.yaxis.set_major_formatter("{x:g}")
    canvas.paint(
        [("bus", bus) for bus in sizes.index], bar.mappable.to_rgba(sizes.clip(upper=high))
    )
    stops = capacity[capacity["et"] != ""].value_counts(["et", "element", "limit"]).head(_NAMED)
    lines = [
        f"{words.element(net, et, index)}, {words.limit_words(limit)}: stops {count} of {len(capacity)}"
        for (et, index, limit), count in stops.items()
    ]
    canvas.name([each[:2] for each in stops.index], lines)
    return canvas.ax


def _colour_bar(canvas: Canvas, colours: str, norm: Any, label: str) -> Any:
    from matplotlib.cm import ScalarMappable

    ax = canvas.ax
    return ax.figure.colorbar(ScalarMappable(norm, colours), ax=ax, label=label, shrink=0.8)


def _mark_infeeds(canvas: Canvas, net: pandapowerNet) -> None:
    powers = {et: net[f"res_{et}"]["p_mw"].abs().groupby(net[et]["bus"]).sum() for et in _INFEEDS}
    largest = max((each.max() for each in powers.values() if len(each)), default=0.0)
    for et, p in powers.items():
        if len(p := p[(p > 1e-3 * largest) | (et == "ext_grid")]):
            x, y = canvas.places([("bus", bus) for bus in p.index]).T
            area = 2.5 * canvas.dot + 150 * p.to_numpy(float) / (largest or 1.0)
            style: dict[str, Any] = {"edgecolors": "#2E7D5B", "linewidths": 0.7, "zorder": 2.5}
            canvas.ax.scatter(x, y, area, "none", marker=_INFEEDS[et], **style)
            canvas.ax.scatter([], [], 40, "none", marker=_INFEEDS[et], label=et, **style)


def _elements(rows: pd.DataFrame) -> list[Element]:
    return list(zip(rows["et"], rows["element"], strict=True))


def _risk_line(net: pandapowerNet, row: Any) -> str:
    chance = words.percent(row.probability)
    return f"{words.element(net, row.et, row.element)}, {words.limit_words(row.limit)}: {chance}"


def _outage_line(net: pandapowerNet, row: Any) -> str:
    lost = f"without {words.element(net, row.et, row.element)}"
    if not row.limit_et:
        return f"{lost}: {row.limit}"
    limit = row._replace(et=row.limit_et, element=row.limit_element)
    return f"{lost}: {_risk_line(net, limit)}"
