"""Risk on the map of the grid."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.model.arrays import Floats
from pandapower_cc.results.solved import current_summary
from pandapower_cc.results.stored import stored_risk
from pandapower_cc.views.plots.layout import branches, bus_positions, coordinates
from pandapower_cc.views.plots.style import GREY, MOST_LABELLED, axes, legend, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def risk_map(net: pandapowerNet, ax: Axes | None = None) -> Axes:
    """Colour each bus and branch by the probability of its riskiest limit.

    A bus also stands for the units on it. Buses with no geodata are placed by the graph.
    """
    current_summary(net)
    return draw_risk_map(net, ax)


def draw_risk_map(net: pandapowerNet, ax: Axes | None) -> Axes:
    """Of a net whose results are known to be current."""
    ax = axes(ax, (7.0, 5.5))
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

    drawing, radius = _drawing(net)
    # A power of ten, at least a decade below the smallest ε.
    floor = 10.0 ** np.floor(np.log10(np.nanmin([0.01, stored_risk(net)["epsilon"].min()]) / 10))
    colours: dict[str, Any] = {"cmap": "plasma_r", "norm": LogNorm(floor, 0.5)}
    for collection in _collections(drawing, radius, floor, colours):
        if collection is not None:
            ax.add_collection(collection)
    _ring_shortfalls(ax, drawing)
    if len(net.bus) <= MOST_LABELLED:
        for bus, x, y in drawing.bus[["x", "y"]].itertuples():
            ax.annotate(str(bus), (x, y), (8, 6), textcoords="offset points", size="small")
    ax.autoscale_view()
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    label = f"probability of breaking a limit (grey: below {percent(floor)})"
    bar = ax.figure.colorbar(ScalarMappable(**colours), ax=ax, label=label, shrink=0.8)
    ticks = [*10.0 ** np.arange(-1, np.log10(floor) - 0.5, -1), 0.5]
    bar.set_ticks(ticks, labels=list(map(percent, ticks)))
    return ax


def _collections(
    drawing: pandapowerNet, radius: float, floor: float, colours: dict[str, Any]
) -> list[Any]:
    """The whole grid in grey, and on top of it what breaks with probability `floor` or more."""
    from pandapower.plotting import create_bus_collection, create_line_collection

    width = float(np.clip(25 / len(drawing.bus) ** 0.5, 0.4, 1.5))
    lines, buses = (_risky(drawing[name], floor) for name in ("line", "bus"))
    risky_radius = max(1.4 * radius, _extent(drawing) / 110)
    return [
        create_line_collection(drawing, color=GREY, linewidths=width, zorder=1),
        create_bus_collection(drawing, size=radius, color=GREY, zorder=2),
        create_line_collection(drawing, lines.index, z=lines, linewidths=3.5, zorder=3, **colours),
        create_bus_collection(drawing, buses.index, risky_radius, z=buses, zorder=4, **colours),
    ]


def _risky(table: pd.DataFrame, floor: float) -> pd.Series:
    """The riskiest last, so that they lie on top."""
    return table["probability"][table["probability"] >= floor].sort_values()


def _extent(drawing: pandapowerNet) -> float:
    """The longer side of the box around the buses; 1 if they all lie on one spot."""
    return float(np.ptp(drawing.bus[["x", "y"]].to_numpy(), axis=0).max()) or 1.0


def _drawing(net: pandapowerNet) -> tuple[pandapowerNet, float]:
    """A net for pandapower's collections, with every branch as a line; and a bus's radius."""
    line = branches(net)
    places, surveyed = bus_positions(net, line)
    bus = pd.DataFrame(places, net.bus.index, ["x", "y"])
    bus["geo"] = [_geojson("Point", place) for place in places]
    paths = np.stack([bus.loc[line[end], ["x", "y"]] for end in ("from_bus", "to_bus")], axis=1)
    line[["x", "y"]] = paths.mean(axis=1)
    routes = net.line.get("geo", {}) if surveyed else {}
    line["geo"] = [
        _geojson(
            "LineString", straight, coordinates(routes.get(element), 2) if et == "line" else None
        )
        for et, element, straight in zip(line["et"], line["element"], paths, strict=True)
    ]
    risk = stored_risk(net).assign(short=lambda rows: ~rows["met"])
    columns = ["probability", "short"]
    line = line.join(risk.groupby(["et", "element"])[columns].max(), on=["et", "element"])
    bus[columns] = risk.groupby(_buses_of(net, risk))[columns].max().reindex(bus.index)
    drawing = pandapowerNet({"bus": bus, "line": line})
    return drawing, _extent(drawing) * float(np.clip(0.08 / len(bus) ** 0.5, 0.001, 0.018))


def _geojson(kind: str, places: Floats, better: Floats | None = None) -> str:
    shown = places if better is None else better
    return json.dumps({"coordinates": shown.tolist(), "type": kind})


def _buses_of(net: pandapowerNet, risk: pd.DataFrame) -> pd.Series:
    """The bus of each limit that is not a branch's."""
    buses = risk["element"].where(risk["et"] == "bus")
    for name in ("gen", "ext_grid"):
        buses = buses.mask(risk["et"] == name, risk["element"].map(net[name]["bus"]))
    return buses


def _ring_shortfalls(ax: Axes, drawing: pandapowerNet) -> None:
    short = np.vstack(
        [table.loc[table["short"].eq(True), ["x", "y"]] for table in (drawing.bus, drawing.line)]
    )
    if len(short):
        ax.scatter(
            short[:, 0],
            short[:, 1],
            s=170,
            facecolors="none",
            edgecolors="black",
            zorder=5,
            label="shortfall",
        )
        legend(ax)
