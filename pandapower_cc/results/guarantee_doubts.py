"""What empties a guarantee: limits that are not there, and plants that get no forecast error."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.net.case import Case
from pandapower_cc.net.tables import Table
from pandapower_cc.net.uncertainty.labels import UNCERTAIN
from pandapower_cc.net.units import Block
from pandapower_cc.results.renewables import is_wind_or_pv

Results = Mapping[str, Any]

_MOST_LISTED = 10
_USUAL_BAND = {"min": 0.9, "max": 1.1}
"""In p.u. It stands in for a side that no bus of the net has."""
_REACH = 2.0
"""Standard deviations: so far, errors take a voltage about as often as the default ε allows."""
_OFTEN = 1.645
"""Standard deviations: a normal error goes further in one draw of twenty."""
_IDLE = 1e-5
"""A power below this, in p.u., is the solver's distance from a bound of 0."""
_NEGLIGIBLE = 0.1
"""A `p_mw` below this share of the dispatch is a placeholder, not a forecast."""


def guarantee_doubts(case: Case, results: Results) -> Iterator[Fault]:
    """`results` is what the run adds to the net. Where it failed, that is empty."""
    limits = case.problem.opf.limits
    if not limits.random.any():
        yield Fault(
            "the net has no limit that forecast errors can move, so nothing is guaranteed: set "
            "min_vm_pu and max_vm_pu on the buses, and max_loading_percent on the branches"
        )
    yield from _open_voltages(case, results)
    if results and (limits.epsilon < 0.5).any():
        yield from _negative_outputs(case, results)
    if case.settings.uncertainty is None and (limits.epsilon < 0.5).any():
        for name in UNCERTAIN:
            yield from _vanished_errors(case, case.blocks[name], results)
        for name in ("sgen", "gen"):
            yield from _skipped_renewables(case, case.blocks[name], results)


def _open_voltages(case: Case, results: Results) -> Iterator[Fault]:
    """A few buses with no band are usual at joints and spurs. They matter once they stray."""
    opf, table = case.problem.opf, case.network.tables["bus"]
    bus = np.where(table.in_service, case.network.bus(table.index), -1)
    bounds = opf.limits.bounds(opf.layout.size)
    lower, upper = bounds.lower[opf.layout.vm][bus], bounds.upper[opf.layout.vm][bus]
    free = (bus >= 0) & (lower < upper)
    if np.isfinite([lower[free], upper[free]]).any():
        vm = _result(results, "res_bus", "vm_pu", table)
        reach = _REACH * _result(results, "res_bus_cc", "std_vm_pu", table)
        low = np.isinf(lower) & (vm - reach < _typical(lower[free], "min"))
        high = np.isinf(upper) & (vm + reach > _typical(upper[free], "max"))
        doubtful, effect = free & (low | high), "the voltage leaves the usual band"
    else:
        doubtful, effect = free, "the OPF accepts any voltage"
    if doubtful.any():
        yield Fault(
            f"min_vm_pu or max_vm_pu is missing, and {effect}: {_listed(table, doubtful)}. "
            "Give each bus a voltage band"
        )


def _typical(bounds: Floats, side: str) -> float:
    given = bounds[np.isfinite(bounds)]
    return float(np.median(given)) if len(given) else _USUAL_BAND[side]


def _vanished_errors(case: Case, block: Block, results: Results) -> Iterator[Fault]:
    """The OPF ignores a controllable unit's `p_mw` and `scaling`, but its error does not."""
    output = _output(case, block, results)
    forecast = np.abs(block["p_mw"] * block["scaling"])
    in_percent = (block["std_p_percent"] > 0) & (forecast < _NEGLIGIBLE * output)
    if in_percent.any():
        yield Fault(
            "std_p_percent is taken of p_mw × scaling, which is next to nothing beside the "
            f"dispatch, and so is the error: {_listed(block.table, block.rows[in_percent])}. "
            "Set p_mw to the forecast, or give std_p_mw"
        )
    scaled_away = (block["std_p_mw"] > 0) & (block["scaling"] == 0) & (output > 0)
    if scaled_away.any():
        yield Fault(
            "scaling is 0, which takes away the error std_p_mw but not the dispatch: "
            f"{_listed(block.table, block.rows[scaled_away])}. Set scaling to 1"
        )


def _negative_outputs(case: Case, results: Results) -> Iterator[Fault]:
    """Under the default model, a curtailed farm keeps its whole error."""
    table, error, errors = case.blocks["sgen"].table, case.sgen_errors, case.problem.errors
    unclipped = table["controllable"] & (error >= 0) & np.isnan(table["installed_mw"])
    rows = np.flatnonzero(unclipped & ~(table["min_p_mw"] < 0) & ~(table["slack_weight"] > 0))
    if case.settings.curtailment == "cap" or not len(rows):
        return
    output = _result(results, "res_sgen", "p_mw", table)[rows]
    lowest = output + errors.mean[error[rows]] - _OFTEN * errors.std[error[rows]]
    if (negative := rows[lowest < 0]).size:
        yield Fault(
            "the error adds to the set point, so the output would often be negative: "
            f'{_listed(table, negative)}. If it is curtailed by a cap, pass curtailment="cap"'
        )


def _skipped_renewables(case: Case, block: Block, results: Results) -> Iterator[Fault]:
    if not case.settings.std_percent:
        return
    skipped = _output(case, block, results) > 0
    cure = "Only sgens have errors: use pandapower's replace_gen_by_sgen, and give std_p_percent"
    if block.key == "sgen":
        skipped &= np.isnan(block["std_p_percent"]) & np.isnan(block["std_p_mw"])
        cure = "Give each its std_p_percent or std_p_mw, which may be 0"
    if skipped.any() and (skipped := skipped & is_wind_or_pv(case, block)).any():
        yield Fault(
            "std_percent covers only fixed loads and sgens, so what looks like wind or PV has no "
            f"forecast error: {_listed(block.table, block.rows[skipped])}. {cure}"
        )


def _output(case: Case, block: Block, results: Results) -> Floats:
    """Each unit's |P| in MW. With no dispatch, the most that it could have been."""
    if results:
        output = np.abs(_result(results, f"res_{block.key}", "p_mw", block.table)[block.rows])
    else:
        output = np.nan_to_num(np.fmax(block["max_p_mw"], -block["min_p_mw"]), nan=np.inf)
    return np.where(output > _IDLE * case.network.grid.base_mva, output, 0.0)


def _result(results: Results, name: str, column: str, table: Table) -> Floats:
    found = results.get(name, pd.DataFrame()).reindex(table.index, columns=[column])
    return found[column].to_numpy(float)


def _listed(table: Table, rows: Mask | Ints) -> str:
    index = table.index[rows]
    more = f" and {len(index) - _MOST_LISTED} more" if len(index) > _MOST_LISTED else ""
    return f"{table.name} {', '.join(map(str, index[:_MOST_LISTED]))}{more}"
