"""What all pictures share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Blue and vermilion, which colour-blind readers can tell apart.
BLUE, SKY, RED, GREY = "#0072B2", "#9CCFEE", "#D55E00", "#B4B4B4"
MOST_LABELLED = 30
"""Beyond so many buses, their indices would overlap."""


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.2)) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plots need matplotlib: pip install "pandapower_cc[plot]"') from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def legend(ax: Axes, columns: int = 4) -> None:
    """Above the axes, where it hides no data. Users' text in it is not read as TeX."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
    for text in ax.legend(**place, ncols=columns, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def number_places(
    ax: Axes, places: Any, names: list[str], corner: str, anchor: tuple[float, float]
) -> None:
    """Numbers some points, shape (points, 2), and lists their `names` as plain text."""
    from matplotlib.offsetbox import AnchoredText

    ring = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.6}
    lead = {"arrowstyle": "-", "linewidth": 0.6, "shrinkB": 2}
    for number, place in enumerate(places, 1):
        # Neighbours get different directions, all towards the middle of the picture.
        inwards = 0.5 - ax.transLimits.transform(place)
        angle = math.atan2(inwards[1], inwards[0]) + 0.55 * (number // 2) * (-1) ** number
        offset = 28 * math.cos(angle), 28 * math.sin(angle)
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": "x-small", "zorder": 9}
        ax.annotate(
            str(number),
            place,
            offset,
            textcoords="offset points",
            bbox=ring,
            arrowprops=lead,
            **style,
        )
    if names:
        text = "\n".join(f"{number}  {name}" for number, name in enumerate(names, 1))
        font = {"size": "small", "parse_math": False}
        box = AnchoredText(
            text, corner, prop=font, bbox_to_anchor=anchor, bbox_transform=ax.transAxes
        )
        box.patch.set(alpha=0.8, linewidth=0)
        ax.add_artist(box)


def nothing_to_show(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def percent(share: float, _: object = None) -> str:
    """Also a tick formatter."""
    return f"{100 * share:.6g} %"
