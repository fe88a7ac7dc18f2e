"""What all pictures share."""

from __future__ import annotations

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


def nothing_to_show(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def percent(share: float, _: object = None) -> str:
    """Also a tick formatter."""
    return f"{100 * share:.6g} %"
