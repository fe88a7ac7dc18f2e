"""Caps, and what sgens are expected to give and to lose."""

import numpy as np

from pandapower_cc.margins.expectation import Expectation
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats
from pandapower_cc.net.case import Case


def sgen_columns(case: Case, risk: Risk) -> dict[str, Floats]:
    """The columns of `res_sgen_cc`, in MW. Only an sgen with a forecast error counts as curtailed."""
    block = case.blocks["sgen"]
    base = case.network.grid.base_mva
    table = block.table
    error = case.sgen_errors
    expectation = Expectation(risk)
    mean = expectation.mean[: len(risk.point.p)]
    live = case.network.bus_of(table) >= 0
    fixed = table["p_mw"] * table["scaling"] + np.append(risk.errors.mean, 0.0)[error]
    lost = block.by_row(expectation.curtailment() * base)
    expected = np.where(table["controllable"], block.by_row(mean * base), fixed * live)
    return {
        "cap_p_mw": block.by_row(_caps(risk) * base, np.nan),
        "expected_p_mw": expected + case.blocks["inverter"].by_row(mean * base),
        "expected_curtailment_mw": np.where((error >= 0) & np.isfinite(lost), lost, 0.0),
    }


def _caps(risk: Risk) -> Floats:
    """By unit, in p.u.; NaN where there is none."""
    point = risk.point
    farms = risk.problem.farms
    caps = np.full(len(point.p), np.nan)
    if farms:
        caps[farms.unit[farms.capped]] = farms.caps(point.p, point.caps)[farms.capped]
    return np.where(np.isfinite(caps), caps, np.nan)
