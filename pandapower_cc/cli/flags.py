"""The command line's flags."""

import argparse
import math
import re
from pathlib import Path
from typing import Any

from pandapower_cc.study.validation import MAX_SAMPLES
from pandapower_cc.version import __version__

_EPILOG = """exit codes: 0 solved, also with a shortfall; 1 no solution, or a shortfall under
--on-shortfall raise; 2 bad input; 3 the chosen backend cannot run; 130 interrupted"""


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        "pandapower-cc",
        description="Find the cheapest dispatch whose limits hold with probability 1 - epsilon.",
        epilog=_EPILOG,
        argument_default=argparse.SUPPRESS,
    )
    _add_inputs(flags.add_argument)
    _add_model(flags.add_argument_group("the model").add_argument)
    _add_jobs(flags.add_argument_group("over time, and hosting capacity").add_argument)
    _add_method(flags.add_argument_group("the method").add_argument)
    _add_outputs(flags.add_argument_group("outputs").add_argument)
    return flags


def _add_inputs(add: Any) -> None:
    add("grid", metavar="GRID", help="a name in pandapower.networks, or a .json, .xlsx or .m file")
    add("--epsilon", type=_by_kind, help="violation probability: 0.05, or by kind: vm=0.01,q=0.1")
    add("--std-percent", type=float, help="error of loads and sgens that have none of their own")
    add("--errors", type=Path, metavar="FILE", help="a CSV or Excel history of forecast errors")
    add("--sheet", help="of that file, if it has several: a name, or a position from 0")
    add("--unit", help="of that file's numbers: W, kW or MW (default)")
    add("--decimal", help="of that file, if it is unclear: . or ,")
    add("--encoding", help="of that file, if it is unclear")
    add(
        "--vm-limits", type=_band, default=None, metavar="MIN:MAX",
        help="voltage band in p.u., such as 0.95:1.05, where a bus has none",
    )  # fmt: skip
    add(
        "--max-loading", type=_percent, default=None, metavar="PERCENT",
        help="loading limit, such as 100, where a line or transformer has none",
    )  # fmt: skip


def _add_model(add: Any) -> None:
    add("--participation", help="who balances: slack_weight (default), capacity or optimal")
    add("--curtailment", help="set_point (default), or cap: choose caps on wind and PV")
    add("--enforce-q-lims", action="store_true", help="units stay at a Q limit, as in runpp")
    add("--run-control", action="store_true", help="the net's controllers act, as in runpp")
    add("--correlation", type=float, help="one coefficient between all errors")
    add("--distribution", help="normal (default), unimodal, any or empirical")
    add("--joint", action="store_true", help="all limits together hold with 1 - epsilon")
    add(
        "--nminus1", dest="nminus1_cases", type=_outages, nargs="?", const="branches", metavar="CASES",
        help="be secure after outages: branches (default), all, or a list like line.3,gen.0",
    )  # fmt: skip
    add("--epsilon-nminus1", type=_by_kind, help="like --epsilon, given an outage")


def _add_jobs(add: Any) -> None:
    add("--profiles", type=Path, metavar="FILE", help="CSV or Excel, with headers like load.0.p_mw")
    add("--profile-sheet", help="of that file, where --sheet is that of --errors")
    add("--step-hours", type=float, help="a step's length, if the file has no times (default 1)")
    add("--time-correlation", type=float, help="of errors from one step to the next (default 0)")
    add("--horizon", type=int, metavar="STEPS", help="solve so many at once, and roll on")
    add(
        "--hosting", type=_buses, nargs="?", const=[], metavar="BUSES",
        help="the largest new plant at each bus: all (default), or a list like 3,7",
    )  # fmt: skip
    add("--output-percent", type=float, help="its forecast, in percent of its size (default 100)")
    add("--output-std-percent", type=float, help="its error, in percent of its size (default 0)")
    add("--together", action="store_true", help="a plant at all those buses at once")


def _add_method(add: Any) -> None:
    add(
        "--nonlinear-samples", type=int, metavar="DRAWS",
        help="AC power flows that check the margins (default: as many as the check needs; "
        "0 is the linear method)",
    )  # fmt: skip
    add("--seed", type=int, help="of all random draws (default 0)")
    add("--opf-flow-lim", help="I limits current (default), S apparent power")
    add("--method", help="fixed_point (default) or direct")
    add("--backend", help="auto (default), ipopt or pandamodels")
    add("--on-shortfall", help="warn (default) or raise")
    add("--max-iteration", type=int, help="the most OPF solves (default 50)")
    add("--tolerance", type=_by_kind, help="the largest change of a margin at which to stop")
    add("--paper", action="store_true", default=False, help="start from the paper's settings")


def _add_outputs(add: Any) -> None:
    add("--top", type=int, default=10, help="how many limits to list (default 10)")
    add(
        "--out",
        type=Path,
        default=None,
        help="the solved net as .json, .xlsx or .p; a table as .csv or .xlsx",
    )
    add(
        "--validate", type=_draws, nargs="?", const=10_000, default=None, metavar="DRAWS",
        help="replay the dispatch in nonlinear power flows (default 10000)",
    )  # fmt: skip
    add("--report", type=Path, default=None, metavar="FILE", help="write a report as .html")
    add("--version", action="version", version=__version__)


def _by_kind(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        pairs = (pair.split("=") for pair in text.split(","))
        return {kind.strip(): float(value) for kind, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0.05 or vm=0.01,q=0.1") from None


def _outages(text: str) -> Any:
    if text in ("branches", "all"):
        return text
    cases: dict[str, dict[str, list[int]]] = {}
    for label in text.split(","):
        if not (found := re.fullmatch(r"\s*(\w+)\.(\d{1,18})\s*", label)):
            raise argparse.ArgumentTypeError(f"{text!r} is not branches, all, or like line.3,gen.0")
        cases.setdefault(found[1], {"index": []})["index"].append(int(found[2]))
    return cases


def _buses(text: str) -> list[int]:
    """An empty list stands for all."""
    try:
        return [] if text == "all" else list(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not all, or a list like 3,7") from None


def _band(text: str) -> tuple[float, float]:
    lowest, _, highest = map(_number, text.partition(":"))
    if not 0 < lowest < highest < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a band in p.u. like 0.95:1.05")
    return lowest, highest


def _percent(text: str) -> float:
    percent = _number(text.removesuffix("%"))
    if not 0 < percent < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage above 0, like 100")
    return percent


def _number(text: str) -> float:
    """NaN, which lies in no range, for other text."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _draws(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) <= MAX_SAMPLES):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number of draws from 1 to {MAX_SAMPLES}"
        )
    return int(text)
