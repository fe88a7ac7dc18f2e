"""What caps save: four dispatches, judged on held-out errors. Prints a table of docs/response.md.

python -m benchmarks.curtailment [--verbose]

It fails if a chance-constrained run does not say "met".
"""

import argparse
import copy
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandapower as pp
import pandas as pd
import simbench

import pandapower_cc as cc
from tests import nets
from tests.replay import runpp

EPSILON = 0.05
DAY = "2016-08-12"
"""Of SimBench's year, the day with the second largest export from the rural MV grid."""
NEAR_HOURS = 2
"""PV errors depend on the time of day, so an hour takes those of the hours this close to it."""
RTS_FARMS = {154: "WP3", 155: "WP4", 156: "WP7", 157: "WP10"}
"""The rows of RTS-GMLC's four wind farms, and the SimBench profile that each one gets."""
CURTAILED_MW = 1e-4
"""A farm dispatched further than this below `max_p_mw` is curtailed."""


@dataclass
class Hour:
    """The errors are in MW, with a column for each farm's index in `net.sgen`."""

    time: pd.Timestamp
    net: pp.pandapowerNet
    history: pd.DataFrame
    held_out: pd.DataFrame
    keywords: dict = field(default_factory=dict)


def hourly(profiles: pd.DataFrame) -> pd.DataFrame:
    """Every fourth quarter hour, so that errors do not overlap. The clock is winter time."""
    values = profiles.drop(columns="time").iloc[::4]
    return values.set_axis(pd.date_range("2016-01-01", periods=len(values), freq="h"))


def hour_of(net, at: pd.Timestamp, forecast: pd.Series, errors: pd.DataFrame, **keywords) -> Hour:
    """Even weeks are the history, and odd weeks are held out."""
    net = copy.deepcopy(net)
    net.sgen["p_mw"] = net.sgen["max_p_mw"] = forecast
    even = (errors.index.isocalendar().week % 2 == 0).to_numpy(bool)
    return Hour(at, net, errors[even], errors[~even], keywords)


def output_mw(net, profiles: pd.DataFrame) -> pd.DataFrame:
    shares = profiles[net.sgen.profile].set_axis(net.sgen.index, axis=1)
    return shares.clip(0, 1) * net.sgen.installed_mw


def rural_day() -> Iterator[Hour]:
    """Biomass and hydro are fixed, and so is PV in the dark. None of these has an error."""
    net = nets.give_limits(nets.simbench_grid("1-MV-rural--0-sw"), band=0.04)
    profiles = net.pop("profiles")
    net.sgen["installed_mw"] = net.sgen.p_mw
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    output, loads = output_mw(net, hourly(profiles["renewables"])), hourly(profiles["load"])
    errors, peak = output.diff().dropna(), net.load[["p_mw", "q_mvar"]].copy()
    wind_or_pv = ~net.sgen.profile.str.startswith(("BM", "Hydro"))
    for at in output.loc[DAY].index:
        for column, suffix in (("p_mw", "_pload"), ("q_mvar", "_qload")):
            net.load[column] = peak[column] * loads.loc[at, net.load.profile + suffix].to_numpy()
        net.sgen["controllable"] = farms = wind_or_pv & (output.loc[at] > 0)
        near = abs((errors.index.hour - at.hour + 12) % 24 - 12) <= NEAR_HOURS
        yield hour_of(net, at, output.loc[at], errors.loc[near, farms])


def rts_hours() -> Iterator[Hour]:
    """The file's wind farms are gens that are switched off. Here they are sgens with no cost."""
    net = nets.matpower("case_RTS_GMLC")
    farms = net.gen.set_index("matpower_row").loc[list(RTS_FARMS)]
    pp.create_sgens(net, farms.bus.to_numpy(), 0.0, controllable=True)
    net.sgen[["min_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0
    net.sgen["installed_mw"] = farms.max_p_mw.to_numpy()
    net.sgen["profile"] = list(RTS_FARMS.values())
    output = output_mw(net, hourly(simbench.get_all_simbench_profiles(0)["renewables"]))
    for at in output.loc[DAY].index[::2]:
        yield hour_of(net, at, output.loc[at], output.diff().dropna(), participation="capacity")


def labelled(errors: pd.DataFrame) -> pd.DataFrame:
    return errors.add_prefix("sgen.")


def with_errors(hour: Hour, planned: pd.Series, errors: pd.DataFrame) -> pd.DataFrame:
    """In MW: each farm's planned power plus its errors, between 0 and its installed power."""
    installed = hour.net.sgen.installed_mw[errors.columns]
    return (errors + planned[errors.columns]).clip(lower=0).clip(upper=installed, axis=1)


def under_caps(hour: Hour, caps: pd.Series) -> pd.DataFrame:
    """The farms' outputs under the held-out errors. A cap of NaN is none."""
    available = with_errors(hour, hour.net.sgen.max_p_mw, hour.held_out)
    return available.clip(upper=caps[available.columns].fillna(np.inf), axis=1)


def judged(hour: Hour, solved, output: pd.DataFrame) -> dict:
    """The mean curtailment in MW and the worst limit's rate, if the farms give `output`.

    `grid_rate` counts only voltages and loadings. `validate` only solves the power flows: it gets
    fixed sgens, so it neither caps nor clips.
    """
    net = cc.dispatched_net(solved)
    net.sgen["controllable"] = False
    net.sgen = net.sgen.drop(columns=["installed_mw", "min_p_mw", "max_p_mw"])
    runpp(net, tolerance_mva=1e-9)
    changes = labelled(output - net.sgen.p_mw[output.columns])
    limits = cc.validate(net, changes, nonlinear_samples=0, **hour.keywords).limits
    lost = with_errors(hour, hour.net.sgen.max_p_mw, hour.held_out) - output
    worst = limits.iloc[0]
    return {
        "curtailed": lost.sum(axis=1).mean(),
        "rate": worst.rate,
        "grid_rate": limits.rate[limits.limit.str.contains("vm_pu|loading")]
        .to_numpy()
        .max(initial=0),
        "limit": f"{worst.et}.{worst.element}.{worst.limit}",
    }


def ordinary(hour: Hour, most: pd.Series | None = None):
    """The net after a deterministic OPF, in which farms may give `most` MW, or their forecast."""
    net = copy.deepcopy(hour.net)
    if most is not None:
        net.sgen.loc[most.index, "max_p_mw"] = most
    cc.runcc_opf(net, epsilon=0.5, backend="ipopt", **hour.keywords)
    return net


def chance_constrained(hour: Hour, curtailment: str) -> tuple[pp.pandapowerNet, dict]:
    net, started = copy.deepcopy(hour.net), time.process_time()
    cc.runcc_opf(
        net,
        epsilon=EPSILON,
        uncertainty=cc.Uncertainty.from_samples(labelled(hour.history)),
        distribution="empirical",
        curtailment=curtailment,
        backend="ipopt",
        **hour.keywords,
    )
    seconds = time.process_time() - started
    return net, {"seconds": seconds, "met": bool(net.res_cc_summary.guarantee_met.iloc[0])}


def where_curtailed(net) -> pd.Series:
    """Caps at the outputs of the curtailed farms. The others run free."""
    return net.res_sgen.p_mw.where(net.res_sgen.p_mw < net.sgen.max_p_mw - CURTAILED_MW)


def dispatches(hour: Hour) -> Iterator[tuple[str, dict]]:
    net = ordinary(hour)
    yield "Ordinary OPF", judged(hour, net, under_caps(hour, where_curtailed(net)))

    net, run = chance_constrained(hour, "set_point")
    yield "Set points", run | judged(hour, net, with_errors(hour, net.res_sgen.p_mw, hour.held_out))
    yield "Set points, sent as caps", judged(hour, net, under_caps(hour, where_curtailed(net)))

    net, run = chance_constrained(hour, "cap")
    yield "Caps", run | judged(hour, net, under_caps(hour, net.res_sgen_cc.cap_p_mw))

    net = ordinary(hour, with_errors(hour, hour.net.sgen.max_p_mw, hour.history).quantile(0.95))
    yield "Rule of thumb", judged(hour, net, under_caps(hour, net.res_sgen.p_mw))


def mean_and_worst(rates: pd.Series) -> str:
    return f"{100 * rates.mean():.1f} %, {100 * rates.max():.1f} %"


def report(grid: str, rows: pd.DataFrame) -> None:
    print(f"\n{grid}, {rows.time.nunique()} hours\n")
    print("| Dispatch | Curtailed MWh | Rate: mean, worst hour | Voltages and loadings only |")
    print("|---" * 4 + "|")
    for name, each in rows.groupby("dispatch", sort=False):
        rates = f"{mean_and_worst(each.rate)} | {mean_and_worst(each.grid_rate)}"
        print(f"| {name} | {each.curtailed.sum():.1f} | {rates} |")
    seconds = rows.pivot(index="time", columns="dispatch", values="seconds")
    ratio = seconds["Caps"] / seconds["Set points"]
    print(f"\nTime of caps to set points: median {ratio.median():.1f}, worst {ratio.max():.1f}")
    print(f"Met: {rows.met.sum()} of {rows.met.count()} runs")


def main(arguments=None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="print each hour as it is done")
    options, met = parser.parse_args(arguments), True
    for grid, hours in (("SimBench MV rural", rural_day), ("RTS-GMLC", rts_hours)):
        rows = []
        for hour in hours():
            for name, result in dispatches(hour):
                rows.append({"time": hour.time, "dispatch": name} | result)
                if options.verbose:
                    cells = (f"{v:.4g}" if isinstance(v, float) else v for v in rows[-1].values())
                    print(*cells, sep=", ", flush=True)
        report(grid, table := pd.DataFrame(rows))
        met &= table.met.dropna().all()
    return int(not met)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    sys.exit(main())
