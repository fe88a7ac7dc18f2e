"""Whether "met" is true: seeded cases, judged on fresh errors. Prints a table of docs/guarantee.md.

python -m benchmarks.guarantee [--seeds 0:300] [--no-runpp] [--verbose] [--curtailment]
    [--controllers]

It fails if a run that says "met" is significantly above 1.25 ε.
"""

import argparse
import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pandapower_cc as cc
from benchmarks import controllers, curtailment
from benchmarks.guarantee_cases import case
from tests.replay import Replay

EXCEEDANCES, FEWEST_DRAWS = 100, 10_000
RUNPP_EVERY, RUNPP_DRAWS = 3, 200
"""Of the cases with ε ≥ 0.05."""


def solved(each, **more) -> dict:
    started = time.process_time()
    try:
        cc.runcc_opf(each.net, backend="ipopt", **each.keywords, **more)
    except cc.CCOPFNotConverged as error:
        return {"met": False, "failed": str(error).splitlines()[0]}
    summary = each.net.res_cc_summary.iloc[0]
    return {
        "met": summary.guarantee_met,
        "seconds": time.process_time() - started,
        "premium": summary.cost - summary.deterministic_cost,
        "draws": summary.nonlinear_samples,
        "solves": summary.iterations,
    }


def judged(each, seed) -> dict:
    """The worst rate over ε, and whether it is above 1.25 ε at a significance of 1 %."""
    epsilon = each.keywords["epsilon"]
    count = max(int(EXCEEDANCES / epsilon), FEWEST_DRAWS)
    result = cc.validate(each.net, each.draw(count, 10_000 + seed))
    rate = result.any_rate if each.keywords["joint"] else result.limits.rate.max()
    chance = stats.binom.sf(round(rate * count) - 1, count, 1.25 * epsilon)
    return {"rate": rate / epsilon, "above": chance < 0.01}


def _clipped(each, errors: pd.DataFrame) -> pd.DataFrame:
    """The changes of output that the errors leave, under the installed powers and caps."""
    net, changes = each.net, errors.copy()
    for index, farm in net.sgen.dropna(
        subset=net.sgen.columns.intersection(["installed_mw"])
    ).iterrows():
        if "installed_mw" in farm:
            available = (farm.max_p_mw if farm.controllable else farm.p_mw) + errors[
                f"sgen.{index}"
            ]
            top = np.fmin(farm.installed_mw, net.res_sgen_cc.cap_p_mw[index])
            changes[f"sgen.{index}"] = available.clip(0.0, top) - net.res_sgen.p_mw[index]
    return changes


def in_runpp(each, seed) -> dict:
    """The worst rate in pandapower's own power flow, and the verdicts in which ours differs."""
    net, errors = each.net, each.draw(RUNPP_DRAWS, 20_000 + seed)
    limits, replay, broken = cc.validate(net, errors).limits, Replay(net), []
    saturating = each.keywords.get("enforce_q_lims", False)
    places = [(et, int(index)) for et, index in errors.columns.str.split(".")]
    factors = [1 + 1j * net[et].q_mvar[index] / net[et].p_mw[index] for et, index in places]
    for row in _clipped(each, errors).to_numpy() * factors:
        replay.run(dict(zip(places, row, strict=True)), enforce_q_lims=saturating)
        broken.append(replay.broken(limits))
    hits = np.sum(broken, axis=0)
    worst = np.any(broken, axis=1).sum() if each.keywords["joint"] else hits.max()
    return {
        "runpp_rate": worst / RUNPP_DRAWS / each.keywords["epsilon"],
        "runpp_differs": np.abs(hits - np.round(limits.rate * RUNPP_DRAWS)).sum(),
    }


def measured(seed, runpp) -> dict:
    each = case(seed)
    row = {"seed": seed, "family": each.family, "buses": len(each.net.bus), "errors": each.errors}
    row |= {key: each.keywords.get(key) for key in ("epsilon", "joint", "participation", "method")}
    for prefix, samples in (("linear_", 0), ("", None)):
        result = solved(each, nonlinear_samples=samples)
        result |= judged(each, seed) if result["met"] else {"above": False}
        row |= {prefix + key: value for key, value in result.items()}
    if runpp and row["met"] and row["epsilon"] >= 0.05 and seed % RUNPP_EVERY == 0:
        row |= in_runpp(each, seed)
    return row


def summary(rows: pd.DataFrame) -> dict:
    met, paid = rows[rows.met], rows[rows.met & (rows.premium > 1e-3)]
    both = paid[paid.linear_met & (paid.linear_premium > 1e-3)]
    return {
        "Cases": len(rows),
        "Linear: met": rows.linear_met.sum(),
        "Linear: above 1.25 ε": rows.linear_above.sum(),
        "Linear: worst rate": f"{rows.linear_rate.max():.1f} ε",
        "Met": len(met),
        "Still met": f"{rows.met[rows.linear_met].mean():.0%}",
        "Above 1.25 ε": rows.above.sum(),
        "Rate: 10 %, median, worst": ", ".join(
            f"{x:.2f}" for x in paid.rate.quantile([0.1, 0.5, 1])
        ),
        "Premium to linear": f"{(both.premium / both.linear_premium).median():.2f}",
        "Draws": f"{rows.draws.median():.0f}",
        "Time to linear": f"{(rows.seconds / rows.linear_seconds).median():.1f}",
    }


def report(rows: pd.DataFrame) -> None:
    history = rows.errors.isin(["history", "fitted"])
    groups = {name: rows[(rows.family == name) & ~history] for name in rows.family.unique()}
    groups |= {"from a history": rows[history], "joint": rows[rows.joint]}
    groups |= {"ε = 0.001": rows[rows.epsilon == 0.001], "all": rows}
    table = pd.DataFrame({name: summary(each) for name, each in groups.items() if len(each)})
    print("| |", " | ".join(table.columns), "|\n" + "|---" * (1 + table.shape[1]) + "|")
    for name, cells in table.iterrows():
        print(f"| {name} |", " | ".join(map(str, cells)), "|")
    wind = rows[rows.family == "wind"]
    print(f"\nall wind cases: {(wind.seconds / wind.linear_seconds).median():.1f} times as long")
    if "runpp_rate" in rows:
        print(
            f"{rows.runpp_rate.count()} cases in runpp, {RUNPP_DRAWS} draws each: "
            f"{rows.runpp_differs.sum():.0f} verdicts on a limit differ from validate's"
        )
    if "failed" in rows:
        print(rows[["seed", "failed"]].dropna().to_string(index=False))


def main(arguments=None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", default=["0:300"], help="numbers, or ranges like 0:9")
    parser.add_argument("--no-runpp", dest="runpp", action="store_false")
    parser.add_argument("--verbose", action="store_true", help="print each case as it is done")
    parser.add_argument("--curtailment", action="store_true", help="run benchmarks.curtailment")
    parser.add_argument("--controllers", action="store_true", help="run benchmarks.controllers")
    options, rows = parser.parse_args(arguments), []
    if options.controllers:
        return controllers.main()
    if options.curtailment:
        return curtailment.main(["--verbose"] if options.verbose else [])
    for text in options.seeds:
        first, _, stop = text.partition(":")
        for seed in range(int(first), int(stop or int(first) + 1)):
            rows.append(measured(seed, options.runpp))
            if options.verbose:
                cells = (f"{v:.3g}" if isinstance(v, float) else v for v in rows[-1].values())
                print(*(f"{k}={v}" for k, v in zip(rows[-1], cells, strict=True)), flush=True)
    report(table := pd.DataFrame(rows))
    return int(table.above.any())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    sys.exit(main())
