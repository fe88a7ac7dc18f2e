"""The command line's jobs: one dispatch, a schedule, or the hosting capacity."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

import pandapower_cc as cc
from pandapower_cc.cli.printing import hosting_text, summary_text, validation_text
from pandapower_cc.formats.files import (
    REPORT_SUFFIXES,
    TABLE_SUFFIXES,
    check_target,
    load_net,
    save_net,
    save_table,
)
from pandapower_cc.formats.profile_file import read_profile_file
from pandapower_cc.net.missing_limits import fill_max_loading, fill_voltage_band
from pandapower_cc.net.profiles import by_column
from pandapower_cc.views.subject import Subject

_FILE_FLAGS = ("sheet", "unit", "decimal", "encoding")
_NEEDS = {
    **dict.fromkeys(("step_hours", "time_correlation", "horizon", "profile_sheet"), "profiles"),
    **dict.fromkeys(("output_percent", "output_std_percent", "together"), "hosting"),
}
_SAVED = {
    **dict.fromkeys(("ext_grid", "gen", "sgen", "storage", "load"), ("p_mw", "q_mvar")),
    **{"bus": ("vm_pu",), "dcline": ("p_from_mw",), "storage_cc": ("soc_percent",)},
    **{
        "sgen_cc": ("cap_p_mw",),
        "trafo_cc": ("tap_pos",),
        "trafo3w_cc": ("tap_pos",),
        "shunt_cc": ("step",),
    },
}
"""The columns of a schedule that `--out` holds."""


@dataclass(frozen=True)
class Outputs:
    out: Path | None
    report: Path | None
    validate: int | None
    top: int


def run(
    grid: str,
    paper: bool,
    vm_limits: tuple[float, float] | None,
    max_loading: float | None,
    **flags: Any,
) -> None:
    outputs = Outputs(*(flags.pop(name) for name in ("out", "report", "validate", "top")))
    _check(outputs, flags)
    net = _limited_net(grid, vm_limits, max_loading)
    keywords = (cc.paper_settings(net) if paper else {}) | _with_files(net, **flags)
    if "hosting" in keywords:
        _hosting(net, outputs, **keywords)
        return
    solved = (
        _schedule(net, outputs, **keywords)
        if "profiles" in keywords
        else _dispatch(net, outputs, keywords)
    )
    validation = None
    if outputs.validate:
        validation = cc.validate(solved, outputs.validate, keywords.get("seed", 0))
        print(f"\n{validation_text(validation, outputs.top)}")
    if outputs.report:
        cc.report(solved, outputs.report, validation=validation, title=Path(grid).name)


def _dispatch(net: pandapowerNet, outputs: Outputs, keywords: dict[str, Any]) -> pandapowerNet:
    cc.runcc_opf(net, **keywords)
    print(summary_text(Subject.of(net), outputs.top))
    if outputs.out:
        save_net(net, outputs.out)
    return net


def _schedule(net: pandapowerNet, outputs: Outputs, **keywords: Any) -> cc.Schedule:
    schedule = cc.run_schedule(net, **keywords)
    print(summary_text(Subject.of(schedule), outputs.top))
    if outputs.out:
        columns = {name: schedule.summary[name].to_numpy() for name in ("guarantee_met", "cost")}
        for et, column in [(name, each) for name, own in _SAVED.items() for each in own]:
            frame = schedule.output[f"res_{et}.{column}"].dropna(axis=1, how="all")
            columns |= {f"res_{et}.{at}.{column}": each.to_numpy() for at, each in frame.items()}
        save_table(pd.DataFrame(columns, schedule.summary.index.astype(str)), outputs.out)
    return schedule


def _hosting(net: pandapowerNet, outputs: Outputs, hosting: list[int], **keywords: Any) -> None:
    capacity = cc.hosting_capacity(net, hosting or _supplied_buses(net), **keywords)
    print(hosting_text(capacity))
    if outputs.out:
        save_table(
            capacity.astype({"time_step": str} if "time_step" in capacity else {}), outputs.out
        )


def _supplied_buses(net: pandapowerNet) -> list[int]:
    from pandapower.topology import unsupplied_buses

    return (
        net.bus.index[net.bus["in_service"].astype(bool)].difference(unsupplied_buses(net)).tolist()
    )


def _check(outputs: Outputs, flags: dict[str, Any]) -> None:
    """Before the work, and not after it."""
    for name, needed in _NEEDS.items():
        if name in flags and needed not in flags:
            raise cc.InputError(f"--{name.replace('_', '-')} needs --{needed}")
    if "hosting" in flags and (outputs.validate or outputs.report):
        raise cc.InputError("--hosting finds no single dispatch: leave out --validate and --report")
    if outputs.out:
        is_table = flags.keys() & {"profiles", "hosting"}
        check_target(outputs.out, *[TABLE_SUFFIXES] * bool(is_table))
    if outputs.report:
        check_target(outputs.report, REPORT_SUFFIXES)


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


def _with_files(
    net: pandapowerNet,
    errors: Path | None = None,
    profile_sheet: str | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    reading = {name: keywords.pop(name) for name in _FILE_FLAGS if name in keywords}
    if errors is not None:
        keywords["uncertainty"] = cc.Uncertainty.from_file(errors, **reading)
        reading.pop("sheet", None)
    elif reading and "profiles" not in keywords:
        raise cc.InputError(
            f"--{next(iter(reading))} describes the file of --errors or --profiles, which is missing"
        )
    if "profiles" in keywords:
        reading |= {} if profile_sheet is None else {"sheet": profile_sheet}
        keywords["profiles"] = by_column(net, read_profile_file(keywords["profiles"], **reading))
    return keywords
