"""Time steps inside run_timeseries against separate calls, and a study on one and two workers.

python -m benchmarks.timeseries [steps] [study]
"""

import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd
import simbench
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pandapower_cc as cc
from tests import nets

STEPS = 24
SETTINGS = {
    "1 % errors": {"std_percent": 1},
    "2 % errors, by capacity (shortfall)": {"std_percent": 2, "participation": "capacity"},
}


def quarter_hours(net) -> pd.DataFrame:
    """A morning ramp of 10 % in six hours, and 0.5 % of noise on each load."""
    level = np.linspace(0.9, 1.0, STEPS)[:, None]
    noise = np.random.default_rng(0).normal(1.0, 0.005, (STEPS, len(net.load)))
    return pd.DataFrame(level * noise, columns=net.load.index)


def steps() -> None:
    print("| case1354pegase | Separate s | In run_timeseries s | Ratio | Largest cost difference |")
    print("|---" * 5 + "|")
    for label, settings in SETTINGS.items():
        net, costs = nets.matpower("case1354pegase"), []
        profile, started = quarter_hours(net), time.perf_counter()
        for step in range(STEPS):
            net.load["scaling"] = profile.loc[step]
            cc.runcc_opf(net, backend="ipopt", **settings)
            costs.append(net.res_cost)
        separate = (time.perf_counter() - started) / STEPS
        ConstControl(net, "load", "scaling", net.load.index, net.load.index, DFData(profile))
        writer, started = (
            OutputWriter(net, log_variables=[("res_cc_summary", "cost")]),
            time.perf_counter(),
        )
        run_timeseries(
            net, range(STEPS), verbose=False, run=cc.runcc_opf, backend="ipopt", **settings
        )
        looped = (time.perf_counter() - started) / STEPS
        gap = np.abs(writer.output["res_cc_summary.cost"][0] / costs - 1).max()
        print(f"| {label} | {separate:.2f} | {looped:.2f} | {separate / looped:.1f} | {gap:.0e} |")


def simbench_week():
    """SimBench's rural MV grid in the first week of July, by quarter hours."""
    net = nets.give_limits(simbench.get_simbench_net("1-MV-rural--0-sw"), band=0.04)
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    week = slice(182 * 96, 189 * 96)
    profiles = {("load", column): year["load", column][week] for column in ("p_mw", "q_mvar")}
    profiles |= {("sgen", column): year["sgen", "p_mw"][week] for column in ("p_mw", "max_p_mw")}
    del net["profiles"]
    net.sgen["std_p_percent"] = 10.0
    return net, profiles


def study() -> None:
    net, profiles = simbench_week()
    print("\n| Workers | Cases | Seconds | Speed-up | Outcomes |\n" + "|---" * 5 + "|")
    seconds = []
    for workers in (1, 2):
        started = time.perf_counter()
        table = cc.run_study(
            net, profiles=profiles, workers=workers, std_percent=5, correlation=0.5, backend="ipopt"
        )
        seconds.append(time.perf_counter() - started)
        outcomes = ", ".join(
            f"{count} {name}" for name, count in table.status.value_counts().items()
        )
        print(
            f"| {workers} | {len(table)} | {seconds[-1]:.0f} | {seconds[0] / seconds[-1]:.2f} | {outcomes} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for part in (steps, study):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
