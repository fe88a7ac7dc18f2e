"""pandapower's reactive capability curves, read as `runpp` reads them. Powers are in MW and Mvar."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats
from pandapower_cc.net.checks import names_a_curve
from pandapower_cc.net.tables import Tables

_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Edge:
    """The upper (`side` +1) or lower (-1) limit of Q: straight between points, and flat beyond."""

    side: int
    p: Floats
    q: Floats

    def at(self, p: Any) -> Floats:
        return np.interp(p, self.p, self.q)

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """P and `side * Q` of the largest convex region inside the edge, with corners at its P."""
        p, at = np.unique(self.p, return_inverse=True)
        height = np.full(len(p), np.inf)
        np.minimum.at(height, at, self.side * self.q)
        return p, _concave_below(p, height)

    @property
    def loss(self) -> float:
        """The most Q that `corners` gives up."""
        return float((self.side * self.q - np.interp(self.p, *self.corners)).max())

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """Slopes and intercepts: the region is `side * Q <= slope * P + intercept` for all."""
        p, height = self.corners
        slopes = np.diff(height) / np.diff(p)
        # Beyond an end that rises outwards, the flat continuation is the tighter one.
        slope = np.r_[0.0, slopes, 0.0]
        intercept = np.r_[height[0], height[:-1] - slopes * p[:-1], height[-1]]
        keep = np.ones(len(slope), bool)
        if len(slopes):
            keep[[0, -1]] = slopes[0] < 0, slopes[-1] > 0
        slope, intercept = slope[keep], intercept[keep]
        new = np.r_[True, np.abs(np.diff(slope)) > _SAME]
        return slope[new], intercept[new]


Curve = tuple[Edge, Edge]
"""The lower edge, then the upper."""


@dataclass(frozen=True, eq=False)
class Curves:
    """Those of the gens and controllable sgens in service, by table name and row."""

    of: dict[tuple[str, int], Curve] = field(default_factory=dict)
    tabled: dict[tuple[str, int], Curve] = field(default_factory=dict)
    """What `q_capability_curve_table` says now; the characteristics may be older."""
    faults: list[Fault] = field(default_factory=list)


def read_curves(net: pandapowerNet, tables: Tables) -> Curves:
    """From `q_capability_characteristic`, or else from `q_capability_curve_table`."""
    curves = Curves()
    for table in (tables["gen"], tables["sgen"]):
        flagged = table.in_service & table["reactive_capability_curve"]
        flagged &= table["controllable"] | (table.name == "gen")
        if not flagged.any():
            continue
        ids = table.source.filter(regex="^id_q_capability")
        for row in np.flatnonzero(flagged & names_a_curve(table)).tolist():
            label = ids.iloc[row].dropna().iloc[0]
            tabled = _from_table(net, label)
            curve = _from_characteristics(net, label) or tabled
            if problem := _problem(curve):
                curves.faults.extend(table.faults(np.array([row]), ids.columns[0], problem))
            elif curve:
                curves.of[table.name, row] = curve
                curves.tabled[table.name, row] = tabled or curve
    return curves


def points(curve: Curve) -> Floats:
    """All numbers of a curve, in a row."""
    return np.concatenate([part for edge in curve for part in (edge.p, edge.q)])


def _from_characteristics(net: pandapowerNet, label: Any) -> Curve | None:
    try:
        row = net["q_capability_characteristic"].loc[label]
        lower, upper = row["q_min_characteristic"], row["q_max_characteristic"]
        return _edge(-1, lower.x_vals, lower.y_vals), _edge(1, upper.x_vals, upper.y_vals)
    except (AttributeError, KeyError):
        return None


def _from_table(net: pandapowerNet, label: Any) -> Curve | None:
    columns = ["id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"]
    table = pd.DataFrame(net.get("q_capability_curve_table")).reindex(columns=columns)
    rows = table[table["id_q_capability_curve"].isin([label])]
    if not len(rows):
        return None
    return _edge(-1, rows["p_mw"], rows["q_min_mvar"]), _edge(1, rows["p_mw"], rows["q_max_mvar"])


def _edge(side: int, p: Any, q: Any) -> Edge:
    numbers = (pd.to_numeric(pd.Series(list(each)), errors="coerce") for each in (p, q))
    return Edge(side, *(each.to_numpy(float, na_value=np.nan) for each in numbers))


def _problem(curve: Curve | None) -> str | None:
    if curve is None:
        return "there is no such curve in net.q_capability_curve_table"
    lower, upper = curve
    if not np.isfinite(points(curve)).all():
        return "its capability curve must hold finite numbers"
    if any((np.diff(edge.p) < 0).any() for edge in curve):
        return "the p_mw of its capability curve must ascend"
    p = np.r_[lower.p, upper.p]
    if (lower.at(p) > upper.at(p) + _SAME).any():
        return "q_min_mvar of its capability curve lies above q_max_mvar"
    return None


def _concave_below(p: Floats, height: Floats) -> Floats:
    """The heights at `p` of the concave line that has the most area and never exceeds `height`."""
    to_slopes = np.diff(np.eye(len(p)), axis=0) / np.diff(p)[:, None]
    bends = np.diff(to_slopes, axis=0)
    if (bends @ height <= _SAME).all():
        return height
    from scipy.optimize import linprog

    widths = np.r_[np.diff(p), 0.0] + np.r_[0.0, np.diff(p)]
    bounds = [(None, top) for top in height]
    return linprog(-widths, bends, np.zeros(len(bends)), bounds=bounds).x
