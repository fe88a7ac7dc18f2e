"""How a run converged, and how its prediction fared."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_cc.results.stored import run_summary
from pandapower_cc.study.validation import Validation, require_validation
from pandapower_cc.views.plots.style import GREY, axes, legend, nothing_to_show, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHANGES = {
    "change_vm_pu": "voltage, p.u.",
    "change_va_degree": "angle, °",
    "change_p_mw": "P, MW",
    "change_q_mvar": "Q, Mvar",
    "change_loading_percent": "loading, %",
}
_KINDS = {
    "vm_pu": "voltage",
    "degree": "angle",
    "p_mw": "P",
    "mvar": "Q",
    "s_mva": "apparent power",
    "percent": "loading",
    "e_mwh": "energy",
    "mw_per_h": "ramp",
}


def convergence(net: pandapowerNet, ax: Axes | None = None) -> Axes:
    """The largest change of a margin after each OPF solve, by kind."""
    run_summary(net)
    ax = axes(ax)
    changes = net.res_cc_iterations[list(_CHANGES)].astype(float)
    if not (changes > 0).any(axis=None):
        return nothing_to_show(ax, "no limit needed a margin")
    solves = np.arange(1, len(changes) + 1)
    for colour, (column, label) in enumerate(_CHANGES.items()):
        if (moved := changes[column] > 0).any():
            ax.semilogy(solves, changes[column].where(moved), "o-", color=f"C{colour}", label=label)
    ax.set_xticks(solves[:: 1 + len(solves) // 15])
    ax.set(xlabel="OPF solve", ylabel="largest change of a margin")
    legend(ax, 5)
    return ax


def predicted_vs_sampled(validation: Validation, ax: Axes | None = None) -> Axes:
    """Each limit's rate in `validate`, with its interval, against the predicted probability."""
    require_validation(validation)
    ax = axes(ax, (5.5, 5.0))
    rows = validation.limits
    one_draw = 1 / validation.samples
    rows = rows[(rows["rate"] > 0) | (rows["predicted"] > one_draw / 10)]
    if rows.empty:
        return nothing_to_show(ax, "no limit is at risk, and none broke")
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    for colour, (unit, label) in enumerate(_KINDS.items()):
        if len(kind := rows[rows["limit"].str.endswith(unit)]):
            columns = ["predicted", "rate", "rate_low", "rate_high"]
            predicted, rate, low, high = kind[columns].to_numpy().T
            style: dict[str, Any] = {
                "color": f"C{colour}",
                "label": label,
                "markersize": 4,
                "elinewidth": 0.7,
            }
            ax.errorbar(predicted, rate, np.array([rate - low, high - rate]), fmt="o", **style)
    # Logarithmic down to the rate of a single draw, and linear from there, so that 0 has a place.
    linear = 10.0 ** min(np.ceil(np.log10(one_draw)), -1)
    ax.set_xscale("symlog", linthresh=linear, linscale=0.5)
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    span = (-0.3 * linear, min(2 * rows[["rate_high", "predicted"]].max(axis=None), 1.3))
    ax.set(xlim=span, ylim=span, xlabel="predicted probability")
    ax.set_ylabel(f"rate in {validation.samples:,} power flows")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(percent)
    legend(ax, 5)
    return ax
