"""N-1 security against a run without it, and screening against `run_contingency`.

python -m benchmarks.nminus1 [CASE ...]

Each case runs in a process of its own, for its peak memory.
"""

import argparse
import logging
import time
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
from pandapower.contingency import run_contingency

import pandapower_cc as cc
from benchmarks.speed import SHARED, header, in_new_process, median, peak_mb, row
from pandapower_cc.method.outages.screening import Screen
from tests import nets, replay
from tests.secure import after_outage

CASES = ("case118_ieee", "case1354_pegase")
COMPARED = 60
"""The line outages that `run_contingency` is timed on, and checked in."""


def secured(net) -> tuple[float, float]:
    """The seconds of the run, and of its last screening."""
    screenings, screen = [], Screen.all

    def timed(*arguments):
        started = time.perf_counter()
        found = screen(*arguments)
        screenings.append(time.perf_counter() - started)
        return found

    with patch.object(Screen, "all", timed):
        seconds = median(partial(cc.runcc_opf, net, **SHARED, nminus1_cases="branches"), 1)
    return seconds, screenings[-1]


def in_pandapower(net) -> tuple[float, int]:
    """Seconds per outage, and how many that are called secure overload a line at the forecast."""
    table = net.res_cc_nminus1.query("et == 'line' and secure")
    chosen = np.r_[table.element[table.binding], table.element.sample(COMPARED, random_state=0)]
    replayed, overloaded = replay.Replay(net).net, []

    def power_flow(each, **_):
        replay.runpp(each, distributed_slack=True)
        ends = each.res_line
        mva = np.maximum(
            np.hypot(ends.p_from_mw, ends.q_from_mvar), np.hypot(ends.p_to_mw, ends.q_to_mvar)
        )
        rating = np.sqrt(3) * each.line.max_i_ka * each.bus.vn_kv[each.line.from_bus].to_numpy()
        overloaded.append((100 * mva / rating > each.line.max_loading_nminus1_percent + 1e-3).any())

    cases = {"line": {"index": np.unique(chosen)}}
    seconds = median(
        lambda: run_contingency(replayed, cases, contingency_evaluation_function=power_flow), 1
    )
    return seconds / len(overloaded), sum(overloaded)


def measured(name) -> list:
    net = after_outage(nets.pglib(name), 150, 0.1)
    plain = median(partial(cc.runcc_opf, net, **SHARED))
    seconds, screening = secured(net)
    table, memory = net.res_cc_nminus1, peak_mb()
    theirs, missed = in_pandapower(net)
    counts = f"{len(table)}, {table.binding.sum()}, {(~table.secure).sum()}"
    faster = round(theirs * len(table) / screening)
    return [name, counts, plain, seconds, seconds / plain, memory, faster, missed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="PGLib's names")
    header(
        "Case",
        "Outages: all, binding, not secure",
        "Without s",
        "With s",
        "Ratio",
        "Peak MB",
        "Screening, times faster",
        "Missed",
    )
    for name in parser.parse_args().cases:
        row(*in_new_process(measured, name))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    main()
