"""The price of reliability, from a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.views.plots.style import axes, legend, nothing_to_show, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cost_vs_reliability(
    study: pd.DataFrame, ax: Axes | None = None, *, by: str | None = None
) -> Axes:
    """The premium over the deterministic OPF against 1 - ε, from a table of `run_study`.

    There is a line for each value of the column `by`. Over whatever else varies, such as time
    steps, it shows the mean of the cases that have a dispatch at every ε. A cross marks where
    some of them have a shortfall, and so do not deliver that reliability.
    """
    _check(study, by)
    ax = axes(ax)
    study = study.reset_index(drop=True)
    groups = [(None, study)] if by is None else study.groupby(by, sort=False, dropna=False)
    curves = {value: _curve(rows) for value, rows in groups}
    if not any(map(len, curves.values())):
        return nothing_to_show(ax, "no case has a dispatch")
    for value, curve in curves.items():
        label = None if by is None else f"{by} = {'none' if pd.isna(value) else value}"
        ax.plot(1 - curve.index, curve["premium"], "o-", label=label)
    points = pd.concat(curve for curve in curves.values() if len(curve))
    if len(short := points[points["short"]]):
        ax.plot(1 - short.index, short["premium"], "kx", markersize=11, label="shortfall")
    levels = sorted(set(1 - points.index))
    ax.set_xscale("logit")
    ticks = levels[:: 1 + len(levels) // 10]
    ax.set_xticks(ticks, map(percent, ticks))
    ax.minorticks_off()
    mean = "mean " * (len(study) > len(points))
    ax.set(xlabel="reliability, 1 − ε", ylabel=f"{mean}premium over the deterministic OPF")
    if by is not None or len(short):
        legend(ax, 3)
    return ax


def _check(study: Any, by: str | None) -> None:
    if not isinstance(study, pd.DataFrame) or not {"status", "premium"} <= set(study):
        raise InputError("study: must be a table from run_study or read_study")
    if "epsilon" not in study or pd.to_numeric(study["epsilon"], errors="coerce").isna().any():
        raise InputError("study: every case must set epsilon to a number")
    if by is not None and by not in study:
        raise InputError(f"by = {by!r}: the study has no such column")


def _curve(rows: pd.DataFrame) -> pd.DataFrame:
    """By ε, the mean premium and whether any case has a shortfall.

    Only cases solved at every ε count: a mean over other cases at each would compare unlike things.
    """
    others = [name for name in rows.columns[: rows.columns.get_loc("status")] if name != "epsilon"]
    keys = [rows[name].astype(str) for name in others] or [pd.Series(0, rows.index)]
    solved = rows[rows["premium"].notna()]
    at_every = solved["epsilon"].groupby(keys).transform("nunique") == solved["epsilon"].nunique()
    kept = solved[at_every].assign(short=lambda table: table["status"] == "shortfall")
    return kept.groupby("epsilon").agg(premium=("premium", "mean"), short=("short", "any"))
