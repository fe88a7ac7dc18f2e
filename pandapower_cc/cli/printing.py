"""What the command line prints."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pandapower_cc.study.validation import Validation
from pandapower_cc.views import answers
from pandapower_cc.views.subject import Subject
from pandapower_cc.views.words import limit_words, number, percent, when


def summary_text(subject: Subject, top: int) -> str:
    lines = [f"{name:<20}{text}" for name, text in _figures(subject)]
    for heading, found in (
        ("limits to blame", answers.limits_to_blame(subject)),
        ("forecasts to blame", answers.forecasts_to_blame(subject)),
        ("what would help", answers.what_would_help(subject)),
    ):
        lines += ["", heading, *(f"  {_printable(line)}" for line in found)] * bool(found)
    riskiest = subject.risk.head(max(top, 0)).drop(columns="shortfall")
    if len(riskiest):
        lines += [
            "",
            "riskiest limits",
            riskiest.to_string(index=False, float_format="{:.5g}".format),
        ]
    return "\n".join(lines)


def validation_text(validation: Validation, top: int) -> str:
    low, high = validation.any_rate_interval
    lines = [
        "validation",
        f"  {validation.samples} draws, {validation.diverged} diverged. Some limit breaks in "
        f"{validation.any_rate:.2%} ({low:.2%} to {high:.2%}).",
    ]
    for row in _broken(validation.limits, top):
        lines.append(
            f"  {_rate(row, row['et'], row['element'])}; predicted {percent(row['predicted'])}"
        )
    for row in () if validation.nminus1 is None else _broken(validation.nminus1, top):
        found = (
            _rate(row, row["limit_et"], row["limit_element"])
            if row["limit_et"]
            else "no power flow"
        )
        lines.append(f"  without {row['et']} {row['element']}: {found}")
    return _printable("\n".join(lines), keep="\n")


def hosting_text(capacity: pd.DataFrame) -> str:
    lines = [f"{'bus':>8}{'largest plant, MW':>20}  stopped by"]
    for bus, row in zip(capacity.index, capacity.to_dict("records"), strict=True):
        stop = f"{row['et']} {row['element']}, {limit_words(row['limit'])}{when(row, after=True)}"
        if row.get("outage_et"):
            stop += f", without {row['outage_et']} {row['outage_element']}"
        lines.append(f"{bus:>8}{number(row['installed_mw']):>20}  {stop if row['et'] else '-'}")
    return _printable("\n".join(lines), keep="\n")


def _figures(subject: Subject) -> Iterator[tuple[str, str]]:
    summary = subject.summary
    base = abs(summary.deterministic_cost)
    drawn = int(summary.nonlinear_samples)
    yield "cost", f"{summary.cost:.8g}"
    yield "deterministic cost", f"{summary.deterministic_cost:.8g}"
    yield "premium", f"{subject.premium:.6g}" + (f" ({subject.premium / base:.4%})" if base else "")
    if summary.expected_curtailment_mw or summary.reserve_cost:
        yield "expected cost", f"{summary.expected_cost:.8g}"
    if summary.expected_curtailment_mw:
        yield "curtailment", f"{summary.expected_curtailment_mw:.6g} {subject.power_unit} expected"
    yield "guarantee", _guarantee(subject)
    yield "checked", f"in {drawn:,} AC power flows" if drawn else "no: linear margins only"
    yield "OPF solves", f"{summary.iterations} ({summary.backend}, {summary.seconds:.1f} s)"
    yield (
        "costs are in",
        subject.cost_unit + " of generation, as the net has none" * (not subject.has_costs),
    )
    yield "reserve", f"{summary.reserve_up_mw:.4g} MW up, {summary.reserve_down_mw:.4g} MW down"
    if len(outages := subject.outages):
        yield (
            "outages",
            f"{outages['secure'].sum()} of {len(outages)} secure, {outages['binding'].sum()} bind",
        )
    if schedule := subject.schedule:
        yield "time steps", f"{len(schedule.summary)} of {schedule.step_hours:g} h"


def _guarantee(subject: Subject) -> str:
    if not subject.summary.guarantee_met:
        return "NOT met"
    return (
        "met"
        if len(subject.risk)
        else "none: no limit to check (see --vm-limits and --max-loading)"
    )


def _broken(table: pd.DataFrame, top: int) -> list[dict[str, Any]]:
    return table[table["rate"] > 0].nlargest(max(top, 0), "rate").to_dict("records")


def _rate(row: dict[str, Any], et: str, index: int) -> str:
    interval = f"{percent(row['rate_low'])} to {percent(row['rate_high'])}"
    limit = f"{et} {index}, {limit_words(row['limit'])}{when(row, after=True)}"
    return f"{limit}: broke in {percent(row['rate'])} ({interval})"


def _printable(text: str, keep: str = "") -> str:
    """A name must not steer the terminal, and not every console has typographic signs."""
    plain = text.translate(str.maketrans({"\xa0": " ", "−": "-", "–": "-", "…": "..."}))
    return "".join(each if each.isprintable() or each in keep else "?" for each in plain)
