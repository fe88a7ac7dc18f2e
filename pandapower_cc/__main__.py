"""The command line: `python -m pandapower_cc GRID`, or `pandapower-cc GRID`."""

import argparse
import logging
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pandapower import pandapowerNet

import pandapower_cc as cc
from pandapower_cc.formats.files import REPORT_SUFFIXES, check_target, load_net, save_net
from pandapower_cc.net.missing_limits import fill_max_loading, fill_voltage_band
from pandapower_cc.study.validation import MAX_SAMPLES

NO_SOLUTION, BAD_INPUT, NO_BACKEND, INTERRUPTED = 1, 2, 3, 130
_FILE_FLAGS = ("sheet", "unit", "decimal", "encoding")

_EPILOG = """exit codes: 0 solved, also with a shortfall; 1 no solution, or a shortfall under
--on-shortfall raise; 2 bad input; 3 the chosen backend cannot run; 130 interrupted"""


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    logging.basicConfig(format="note: %(message)s")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cc.ShortfallWarning)
            warnings.simplefilter("always", cc.InputWarning)
            warnings.showwarning = _show_warning
            _run(**options)
    except cc.InputError as error:
        return _fail(error, BAD_INPUT)
    except cc.CCOPFNotConverged as error:
        return _fail(error, NO_SOLUTION)
    except cc.BackendUnavailable as error:
        return _fail(error, NO_BACKEND)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    return 0


def _run(
    grid: str, out: Path | None, report: Path | None, validate: int | None, top: int, paper: bool,
    vm_limits: tuple[float, float] | None, max_loading: float | None, **keywords: Any,
) -> None:  # fmt: skip
    if out is not None:
        check_target(out)
    if report is not None:
        check_target(report, REPORT_SUFFIXES)
    net = _limited_net(grid, vm_limits, max_loading)
    keywords = _with_error_file(**keywords)
    cc.runcc_opf(net, **(cc.paper_settings(net) if paper else {}) | keywords)
    print(_summary(net, top))
    if out is not None:
        save_net(net, out)
    validation = cc.validate(net, validate, keywords.get("seed", 0)) if validate else None
    if validation is not None:
        print(f"\nvalidation\n{validation}")
    if report is not None:
        cc.report(net, report, validation=validation, title=Path(grid).name)


def _limited_net(
    grid: str, vm_limits: tuple[float, float] | None, max_loading: float | None
) -> pandapowerNet:
    net = load_net(grid)
    if vm_limits is not None:
        fill_voltage_band(net, *vm_limits)
    if max_loading is not None and Path(grid).suffix.lower() == ".m":
        # An unrated transformer's sn_mva is only the base of its impedance.
        logging.warning("--max-loading adds nothing: each rated MATPOWER branch has its limit")
    elif max_loading is not None:
        fill_max_loading(net, max_loading)
    return net


def _with_error_file(errors: Path | None = None, **keywords: Any) -> dict[str, Any]:
    reading = {name: keywords.pop(name) for name in _FILE_FLAGS if name in keywords}
    if errors is not None:
        keywords["uncertainty"] = cc.Uncertainty.from_file(errors, **reading)
    elif reading:
        raise cc.InputError(
            f"--{next(iter(reading))} describes the file of --errors, which is missing"
        )
    return keywords


def _guarantee(net: pandapowerNet) -> str:
    if net.res_cc_risk.empty:
        return "none: no limit to check (see --vm-limits and --max-loading)"
    return "met" if net.res_cc_summary["guarantee_met"].iloc[0] else "NOT met"


def _summary(net: pandapowerNet, top: int) -> str:
    summary = net.res_cc_summary.iloc[0]
    premium = summary.cost - summary.deterministic_cost
    share = (
        f" ({premium / abs(summary.deterministic_cost):.4%})" if summary.deterministic_cost else ""
    )
    drawn = int(summary.nonlinear_samples)
    lines = [
        f"cost                {summary.cost:.8g}",
        f"deterministic cost  {summary.deterministic_cost:.8g}",
        f"premium             {premium:.6g}{share}",
        f"guarantee           {_guarantee(net)}",
        f"checked             {f'in {drawn:,} AC power flows' if drawn else 'no: linear margins only'}",
        f"OPF solves          {summary.iterations} ({summary.backend}, {summary.seconds:.1f} s)",
    ]
    if summary.expected_curtailment_mw:
        lines.insert(3, f"curtailment         {summary.expected_curtailment_mw:.6g} MW expected")
        lines.insert(3, f"expected cost       {summary.expected_cost:.8g}")
    riskiest = net.res_cc_risk.head(max(top, 0)).drop(columns="shortfall")
    if len(riskiest):
        lines += [
            "",
            "riskiest limits",
            riskiest.to_string(index=False, float_format="{:.5g}".format),
        ]
    return "\n".join(lines)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pandapower-cc",
        description="Find the cheapest dispatch whose limits hold with probability 1 - epsilon.",
        epilog=_EPILOG,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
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
    add("--participation", help="who balances: slack_weight (default), capacity or optimal")
    add("--curtailment", help="set_point (default), or cap: choose caps on wind and PV")
    add("--enforce-q-lims", action="store_true", help="units stay at a Q limit, as in runpp")
    add("--run-control", action="store_true", help="the net's controllers act, as in runpp")
    add("--correlation", type=float, help="one coefficient between all errors")
    add("--distribution", help="normal (default), unimodal, any or empirical")
    add("--joint", action="store_true", help="all limits together hold with 1 - epsilon")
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
    add("--top", type=int, default=10, help="how many limits to list (default 10)")
    add("--out", type=Path, default=None, help="save the solved net as .json, .xlsx or .p")
    add(
        "--validate", type=_draws, nargs="?", const=10_000, default=None, metavar="DRAWS",
        help="replay the dispatch in nonlinear power flows (default 10000)",
    )  # fmt: skip
    add("--report", type=Path, default=None, metavar="FILE", help="write a report as .html")
    add("--version", action="version", version=cc.__version__)
    return parser


def _by_kind(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        pairs = (pair.split("=") for pair in text.split(","))
        return {kind.strip(): float(value) for kind, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0.05 or vm=0.01,q=0.1") from None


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


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(error: object, code: int) -> int:
    print(f"error: {error}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(main())
