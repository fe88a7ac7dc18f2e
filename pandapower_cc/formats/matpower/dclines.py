"""DC lines, as MATPOWER's toggle_dcline models them: PT = PF - LOSS0 - LOSS1 * PF."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.formats.matpower.case import Case
from pandapower_cc.formats.matpower.checks import flag, refuse
from pandapower_cc.formats.matpower.columns import limit, placed
from pandapower_cc.formats.matpower.units import add_gens
from pandapower_cc.formats.matpower.voltages import set_points

# The sign of p_mw sets a dcline's direction, and zero counts as backwards.
_IDLE_MW = 1e-9
# Only a negative min_p_mw opens the way back, and infinity does not survive pandapower's JSON.
_UNLIMITED_MW = 1e6


def add_dclines(net: pandapowerNet, case: Case) -> pd.DataFrame:
    """Add the lines, and return their places, by row of mpc.dcline."""
    lines = _describe(case)
    # A dcline that is not controllable would also hold its voltages.
    is_fixed = lines.PMIN == lines.PMAX
    fixed = lines[is_fixed]
    free = lines[~is_fixed]
    _check(free[free.in_service])
    places = [placed(fixed, "gen", len(net.gen), scale=-1.0), placed(free, "dcline", 0)]
    if len(fixed):
        add_gens(net, _terminals(fixed))
    # A dcline's own losses on the way back are not MATPOWER's.
    is_split = (free.least < 0) & ((free.LOSS0 != 0) | (free.LOSS1 != 0))
    back = free[is_split]
    efficiency = 1 - back.LOSS1
    places.append(placed(back, "dcline", len(free), -1 / efficiency, back.LOSS0 / efficiency))
    forth = pd.concat([free[~is_split], _way_there(back)]).sort_index()
    for line in pd.concat([forth, _way_back(back)]).itertuples():
        _add_dcline(net, line)
    return pd.concat(places)


def _describe(case: Case) -> pd.DataFrame:
    lines = case.dcline
    vm = set_points(case)
    return lines.assign(
        from_bus=case.of_bus("index", lines.f),
        to_bus=case.of_bus("index", lines.t),
        PMIN=lines.PMIN.mask(lines.least >= 0, lines.least),
        PMAX=lines.PMAX.mask(lines.least >= 0, lines.most),
        VF=vm[lines.f],
        VT=vm[lines.t],
        **{column: limit(lines[column]) for column in ("QMINF", "QMAXF", "QMINT", "QMAXT")},
    )


def _check(lines: pd.DataFrame) -> None:
    two_way = lines.least < 0
    refuse(
        flag("dcline", lines, "PMIN", lines.PMIN > lines.PMAX, "lies above PMAX"),
        flag("dcline", lines, "LOSS1", lines.LOSS1 >= 1, "must be below 1"),
        flag("dcline", lines, "LOSS0", two_way & (lines.LOSS0 < 0), "must not be negative"),
        flag("dcline", lines, "PF", ~two_way & (lines.PF < 0), "lies below PMIN"),
    )


def _terminals(lines: pd.DataFrame) -> pd.DataFrame:
    """Both ends of each line, as units with a fixed P."""
    ends = []
    for end, side, share, loss in (("from", "F", -1, 0), ("to", "T", 1 - lines.LOSS1, lines.LOSS0)):
        p_mw = share * lines.most - loss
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


def _way_there(lines: pd.DataFrame) -> pd.DataFrame:
    """The forward half of a lossy line that can reverse. `_way_back` has its constant loss."""
    return lines.assign(
        PF=lines.PF.clip(lower=0.0),
        PMIN=0.0,
        PMAX=lines.most.clip(lower=0.0),
        LOSS0=0.0,
    )


def _way_back(lines: pd.DataFrame) -> pd.DataFrame:
    """A second dcline, with no Q, that takes in -PT.

    MATPOWER's formula holds for a negative PF too, so the way back gains what the way there
    loses. It carries the constant loss, which makes the file's PMIN its limit.
    """
    efficiency = 1 - lines.LOSS1
    return lines.assign(
        name=lines["name"] + " reverse",
        from_bus=lines.to_bus,
        to_bus=lines.from_bus,
        VF=lines.VT,
        VT=lines.VF,
        PF=lines.LOSS0 - efficiency * lines.PF.clip(upper=0.0),
        PMIN=lines.LOSS0 - efficiency * lines.most.clip(upper=0.0),
        PMAX=-lines.PMIN,
        LOSS0=lines.LOSS0 / efficiency,
        LOSS1=1 - 1 / efficiency,
        **dict.fromkeys(("QMINF", "QMAXF", "QMINT", "QMAXT"), 0.0),
    )


def _add_dcline(net: pandapowerNet, line: pd.Series) -> None:
    pp.create_dcline(
        net,
        line.from_bus,
        line.to_bus,
        p_mw=line.PF or _IDLE_MW,
        loss_percent=100 * line.LOSS1,
        loss_mw=line.LOSS0,
        vm_from_pu=line.VF,
        vm_to_pu=line.VT,
        name=line.name,
        min_p_mw=line.PMIN if -np.inf < line.PMIN else -_UNLIMITED_MW,
        max_p_mw=line.PMAX if np.isfinite(line.PMAX) else np.nan,
        min_q_from_mvar=line.QMINF,
        max_q_from_mvar=line.QMAXF,
        min_q_to_mvar=line.QMINT,
        max_q_to_mvar=line.QMAXT,
        in_service=line.in_service,
        matpower_row=line.Index,
    )
