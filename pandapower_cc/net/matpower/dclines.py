"""DC lines, as MATPOWER's toggle_dcline models them: PT = PF - LOSS0 - LOSS1 * PF."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.net.matpower.case import Case
from pandapower_cc.net.matpower.checks import flag, refuse
from pandapower_cc.net.matpower.columns import limit
from pandapower_cc.net.matpower.units import add_gens
from pandapower_cc.net.matpower.voltages import set_points

# The sign of p_mw sets a dcline's direction, and zero counts as backwards.
_IDLE_MW = 1e-9


def add_dclines(net: pandapowerNet, case: Case) -> None:
    if case.dcline.empty:
        return
    lines = _describe(case)
    fixed = lines.PMIN == lines.PMAX
    _check(lines[~fixed & lines.in_service])
    # A dcline has no lower limit, so it cannot hold a fixed transfer.
    add_gens(net, _terminals(lines[fixed]))
    two_way = lines[~fixed & (lines.PMIN < 0)]
    for line in pd.concat([lines[~fixed], _way_back(two_way)]).itertuples():
        _add_dcline(net, line)


def _describe(case: Case) -> pd.DataFrame:
    lines, vm = case.dcline, set_points(case)
    return lines.assign(
        from_bus=case.of_bus("index", lines.f),
        to_bus=case.of_bus("index", lines.t),
        VF=vm[lines.f],
        VT=vm[lines.t],
        **{column: limit(lines[column]) for column in ("QMINF", "QMAXF", "QMINT", "QMAXT")},
    )


def _check(lines: pd.DataFrame) -> None:
    excludes_zero = (lines.PMIN > 0) | (lines.PMAX < 0)
    lossy_back = ((lines.PMIN < 0) | (lines.PF < 0)) & (lines.LOSS1 != 0)
    stray = (lines.PF < 0) & (lines.PMIN == 0)
    refuse(
        flag("dcline", lines, "PMIN", excludes_zero, "a range without 0 MW is not supported"),
        flag("dcline", lines, "LOSS1", lossy_back, "is not supported with a reverse flow"),
        flag("dcline", lines, "PF", stray, "lies below PMIN"),
    )


def _terminals(lines: pd.DataFrame) -> pd.DataFrame:
    """Both ends of each line, as units with a fixed P."""
    ends = []
    for end, side, share, loss in (("from", "F", -1, 0), ("to", "T", 1 - lines.LOSS1, lines.LOSS0)):
        p_mw = share * lines.PMAX - loss
        ends.append(
            lines.assign(
                name=lines["name"] + f" {end}",
                bus=lines[f"{end}_bus"],
                vm_pu=lines[f"V{side}"],
                slack_weight=0.0,
                PG=share * lines.PF - loss,
                PMIN=p_mw,
                PMAX=p_mw,
                QMIN=lines[f"QMIN{side}"],
                QMAX=lines[f"QMAX{side}"],
            )
        )
    return pd.concat(ends)


def _way_back(lines: pd.DataFrame) -> pd.DataFrame:
    """A dcline carries power one way. The way back has no Q or losses of its own."""
    return lines.assign(
        name=lines["name"] + " reverse",
        from_bus=lines.to_bus,
        to_bus=lines.from_bus,
        VF=lines.VT,
        VT=lines.VF,
        PF=-lines.PF,
        PMAX=-lines.PMIN,
        **dict.fromkeys(("QMINF", "QMAXF", "QMINT", "QMAXT", "LOSS0", "LOSS1"), 0.0),
    )


def _add_dcline(net: pandapowerNet, line: pd.Series) -> None:
    pp.create_dcline(
        net,
        line.from_bus,
        line.to_bus,
        p_mw=max(line.PF, _IDLE_MW),
        loss_percent=100 * line.LOSS1,
        loss_mw=line.LOSS0,
        vm_from_pu=line.VF,
        vm_to_pu=line.VT,
        name=line.name,
        max_p_mw=line.PMAX if np.isfinite(line.PMAX) else np.nan,
        min_q_from_mvar=line.QMINF,
        max_q_from_mvar=line.QMAXF,
        min_q_to_mvar=line.QMINT,
        max_q_to_mvar=line.QMAXT,
        in_service=line.in_service,
        matpower_row=line.Index,
    )
