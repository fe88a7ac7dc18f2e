"""The grid in grey, for the maps to draw on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.model.arrays import Floats
from pandapower_cc.views.plots.layout import branches, bus_positions, coordinates
from pandapower_cc.views.plots.style import GREY, MOST_LABELLED, axes, number_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Element = tuple[str, int]


class Canvas:
    """Buses with no geodata are placed by the graph."""

    def __init__(self, net: pandapowerNet, ax: Axes | None) -> None:
        self.ax = axes(ax, (7.0, 6.5))
        self._net = net
        self._branches = branches(net)
        places, surveyed = bus_positions(net, self._branches)
        self._buses = pd.DataFrame(places, net.bus.index)
        self._paths = self._routes(surveyed)
        self.dot = float(np.clip(900 / len(places), 2.0, 40.0))
        """The area of a bus, in points²."""
        self._draw_grid()

    def place(self, et: str, element: int) -> Floats:
        """The middle of a branch, or else the element's bus."""
        if (et, element) in self._paths:
            path = self._paths[et, element][0]
            return path[(len(path) - 1) // 2 : len(path) // 2 + 1].mean(axis=0)
        bus = element if et == "bus" else self._net[et].filter(regex="bus$").loc[element].iloc[0]
        return self._buses.loc[bus].to_numpy()

    def places(self, elements: list[Element]) -> Floats:
        return np.array([self.place(*each) for each in elements]).reshape(-1, 2)

    def paint(self, elements: list[Element], colours: Any, label: str | None = None) -> None:
        """Branches as thick lines and all else as dots, the last on top. A colour for each."""
        from matplotlib.collections import LineCollection

        pairs = list(zip(elements, colours, strict=True))
        lines = [(path, colour) for each, colour in pairs for path in self._paths.get(each, ())]
        if lines:
            paths, shades = zip(*lines, strict=True)
            thick = LineCollection(paths, colors=shades, linewidths=3.5, zorder=3, capstyle="round")
            self.ax.add_collection(thick)
        # A transformer's two buses often lie on one spot.
        dots = [
            (each, colour)
            for each, colour in pairs
            if each[0] not in ("line", "impedance", "dcline")
        ]
        x, y = self.places([each for each, _ in dots]).T
        size = max(1.8 * self.dot, 28.0)
        self.ax.scatter(x, y, size, [colour for _, colour in dots] or None, zorder=4, linewidths=0)
        if label and pairs:
            self.ax.plot([], [], color=pairs[0][1], linewidth=3.5, label=label)

    def name(self, elements: list[Element], texts: list[str]) -> None:
        """Numbers them, and lists the texts below the map."""
        number_places(self.ax, self.places(elements), texts, "upper left", (0.0, 0.0))

    def _routes(self, surveyed: bool) -> dict[Element, list[Floats]]:
        """A three-winding transformer has two."""
        table = self._branches
        ends = np.stack([self._buses.loc[table[end]] for end in ("from_bus", "to_bus")], axis=1)
        routes = self._net.line.get("geo", {}) if surveyed else {}
        paths: dict[Element, list[Floats]] = {}
        for et, element, straight in zip(table["et"], table["element"], ends, strict=True):
            route = coordinates(routes.get(element), 2) if et == "line" else None
            paths.setdefault((et, element), []).append(straight if route is None else route)
        return paths

    def _draw_grid(self) -> None:
        from matplotlib.collections import LineCollection

        ax = self.ax
        width = float(np.clip(25 / len(self._buses) ** 0.5, 0.4, 1.5))
        paths = [path for each in self._paths.values() for path in each]
        ax.add_collection(LineCollection(paths, colors=GREY, linewidths=width, zorder=1))
        ax.scatter(self._buses[0], self._buses[1], self.dot, GREY, zorder=2, linewidths=0)
        for bus, x, y in self._buses.itertuples() if len(self._buses) <= MOST_LABELLED else ():
            ax.annotate(str(bus), (x, y), (8, 6), textcoords="offset points", size="small")
        ax.margins(0.07)
        ax.autoscale_view()
        ax.set_aspect("equal", "datalim")
        ax.set(xticks=[], yticks=[], frame_on=False)
