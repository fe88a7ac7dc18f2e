"""Distribution grids with tap controllers, and Q(V) on all inverters. Prints a table of docs/controllers.md.

python -m benchmarks.guarantee --controllers

It fails if a run that says "met" is significantly above 1.25 ε, in `validate` or in `runpp`.
"""

import statistics
import time
from contextlib import suppress

import numpy as np
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged
from scipy import stats

import pandapower_cc as cc
from tests import controlled, nets

EPSILON = 0.05
DRAWS, RUNPP_DRAWS = 10_000, 40
GRIDS = {
    "mv_oberrhein": (lambda: nets.bundled("mv_oberrhein", "generation"), 2.0),
    "SimBench MV rural": (lambda: nets.simbench_grid("1-MV-rural--0-sw"), 2.0),
    "SimBench LV rural": (lambda: nets.simbench_grid("1-LV-rural3--2-sw"), 2.0),
}
"""How to make each, and the factor on its infeed that brings it to its limits."""


def grid(name, tap_control):
    make, factor = GRIDS[name]
    net = make()
    net.load["std_p_percent"] = 10.0
    net.load["scaling"] = 0.2
    net.storage["in_service"] = False
    net.sgen["p_mw"] *= factor * net.sgen.scaling
    net.sgen["sn_mva"] = 1.2 * net.sgen.p_mw
    net.sgen[["scaling", "std_p_percent"]] = 1.0, 10.0
    net = nets.give_limits(net, band=0.04)
    net.ext_grid["vm_pu"] = 1.01
    net.trafo["tap_changer_type"] = "Ratio"
    for index, step in net.trafo.tap_step_percent.items():
        if tap_control == "continuous":
            controlled.continuous(net, index, 1.01)
        else:
            controlled.discrete(net, index, (1.01 - 0.006 * step, 1.01 + 0.006 * step))
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    return controlled.inverter(net, list(net.sgen.index))


def seconds(net, **keywords) -> float:
    times = []
    for _ in range(3):
        started = time.process_time()
        cc.runcc_opf(net, EPSILON, correlation=0.5, backend="ipopt", **keywords)
        times.append(time.process_time() - started)
    return statistics.median(times)


def fresh_errors(net, count, rng) -> pd.DataFrame:
    """With the run's correlation of 0.5."""
    errors = net.res_cc_uncertainty
    scores = rng.standard_normal((count, len(errors))) + rng.standard_normal((count, 1))
    return pd.DataFrame(scores * errors["std"].to_numpy() / np.sqrt(2), columns=errors.label)


def in_runpp(net, rng) -> tuple[int, int]:
    """How often the worst limit breaks, and how many draws settle.

    The taps start anywhere within two steps of the dispatch.
    """
    limits = net.res_cc_risk.head(50)
    side = np.where(limits["limit"].str.startswith("max"), 1, -1)
    starts = net.res_trafo_cc.tap_pos.to_numpy() + rng.integers(-2, 3, (RUNPP_DRAWS, 1))
    starts = starts.clip(net.trafo.tap_min.to_numpy(), net.trafo.tap_max.to_numpy())
    errors, broken = fresh_errors(net, RUNPP_DRAWS, rng), []
    for draw in range(RUNPP_DRAWS):
        with suppress(ControllerNotConverged):
            (replayed,) = controlled.with_errors(net, errors.iloc[[draw]], starts[[draw]])
            broken.append(side * (controlled.values(replayed, limits) - limits.bound) > 0)
    return int(np.sum(broken, axis=0).max()), len(broken)


def main() -> int:
    rng, failed = np.random.default_rng(1), False
    print("| Grid | Tap control | Infeed MW: without, with | Met | Rate | In `runpp` | Time |")
    print("|---" * 7 + "|")
    for name in GRIDS:
        for tap_control in ("continuous", "discrete"):
            net = grid(name, tap_control)
            plain = seconds(net)
            before = net.res_sgen.p_mw.sum()
            ratio = seconds(net, run_control=True) / plain
            controlled.assert_at_rest(net)
            rate = cc.validate(net, fresh_errors(net, DRAWS, rng)).limits.rate.max()
            hits, settled = in_runpp(net, rng)
            met = net.res_cc_summary.guarantee_met[0]
            for count, draws in ((round(rate * DRAWS), DRAWS), (hits, settled)):
                failed |= met and stats.binom.sf(count - 1, draws, 1.25 * EPSILON) < 0.01
            print(
                f"| {name} | {tap_control} | {before:.3g}, {net.res_sgen.p_mw.sum():.3g} | "
                f"{'yes' if met else 'no'} | {rate:.1%} | {hits} of {settled} | {ratio:.1f} |",
                flush=True,
            )
    return int(failed)
