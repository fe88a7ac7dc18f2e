"""One run: check, convert, iterate, write."""

import warnings
from collections.abc import Mapping
from time import perf_counter
from typing import Any

from pandapower import pandapowerNet

from pandapower_cc.errors import CCOPFNotConverged, Fault, InputWarning, ShortfallWarning
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.net.controllers import controller_doubts
from pandapower_cc.net.network_doubts import network_doubts
from pandapower_cc.net.time_steps import storage_doubts
from pandapower_cc.results.checksums import checksum_table
from pandapower_cc.results.guarantee_doubts import guarantee_doubts
from pandapower_cc.results.messages import shortfall_message
from pandapower_cc.results.nminus1 import insecure_message
from pandapower_cc.results.writing import clear_results, results, write_results
from pandapower_cc.run.loop_inverters import rest_inverters
from pandapower_cc.run.solving import solve_case
from pandapower_cc.run.warm_starts import cache_of


def run(
    net: pandapowerNet,
    keywords: Mapping[str, Any],
    inside_loop: bool = False,
    in_time_series: bool = False,
) -> None:
    """With `inside_loop`, there is no warning of controllers that do not act."""
    started = perf_counter()
    if inside_loop and keywords.get("run_control"):
        rest_inverters(net)
    case = read_case(net, keywords)
    ignored = [] if inside_loop or case.settings.run_control else list(controller_doubts(net))
    ignored += storage_doubts(case.network.tables) if in_time_series else ()
    new: dict[str, Any] = {}
    try:
        cache = cache_of(net) if case.settings.warm_start else None
        case, outcome, backend = solve_case(case, cache)
        new = results(case, outcome, backend)
        shortfall = _shortfall(case, outcome, new)
    except CCOPFNotConverged:
        clear_results(net)
        _tell_doubts(case, new, ignored)
        raise
    new["res_cc_checksums"] = checksum_table(case.network, new)
    new["res_cc_summary"]["seconds"] = perf_counter() - started
    write_results(net, new)
    _tell_doubts(case, new, ignored)
    if shortfall:
        warnings.warn(shortfall, ShortfallWarning, stacklevel=3)


def _tell_doubts(case: Case, new: Mapping[str, Any], more: list[Fault]) -> None:
    if doubts := [*more, *network_doubts(case), *guarantee_doubts(case, new)]:
        warnings.warn(InputWarning(doubts), stacklevel=4)


def _shortfall(case: Case, outcome: Outcome, new: Mapping[str, Any]) -> str | None:
    """The warning for limits that miss their ε, if any. `on_shortfall="raise"` raises it."""
    table = new["res_cc_risk"]
    messages = [None if table["met"].all() else shortfall_message(case, outcome.risk, table)]
    if outcome.security:
        messages.append(insecure_message(new["res_cc_nminus1"]))
        table = new["res_cc_risk_nminus1"] if messages[0] is None else table
    message = "\n".join(filter(None, messages))
    if message and case.settings.on_shortfall == "raise":
        raise CCOPFNotConverged(message, table)
    return message
