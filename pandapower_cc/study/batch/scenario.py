"""One case of a study: its net and keywords, and its row of results."""

import copy
import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from time import perf_counter
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import CCOPFNotConverged, Fault, InputError, ShortfallWarning
from pandapower_cc.net.case import read_case
from pandapower_cc.net.profiles import assign, net_at
from pandapower_cc.run import runcc_opf
from pandapower_cc.study.validation import validate

SCALES = ("load_scale", "sgen_scale", "error_scale")
CHANGES = ("time_step", "outage", *SCALES)
"""What a case can set besides the keywords of `runcc_opf`."""

_ELEMENT = re.compile(r"\s*(\w+)\s*\.\s*(\d{1,18})\s*")


@dataclass(frozen=True, eq=False)
class Study:
    """All that the cases share."""

    net: pandapowerNet
    profiles: dict[tuple[str, str], pd.DataFrame]
    settings: dict[str, Any]
    record: list[tuple[str, str]]
    samples: int

    def solve(self, case: Mapping[str, Any]) -> dict[str, Any]:
        return solve(self, case)


class UnknownResult(InputError):
    """`record` names no result. That holds for every case, so it ends the study."""


def solve(study: Study, case: Mapping[str, Any]) -> dict[str, Any]:
    """The case's row. Whatever stops the case is its `cause`."""
    started = perf_counter()
    with _notices() as notices:
        try:
            row = _solved(study, *scenario(study, case))
        except UnknownResult:
            raise
        except Exception as error:
            row = failed(error)
    shortfalls = [str(each) for each in notices if isinstance(each, ShortfallWarning)]
    others = dict.fromkeys(str(each) for each in notices if not isinstance(each, ShortfallWarning))
    rest = {"notes": "\n".join(others), "seconds": perf_counter() - started}
    return {"cause": "\n".join(shortfalls)} | row | rest


def failed(error: BaseException) -> dict[str, Any]:
    known = isinstance(error, InputError | CCOPFNotConverged)
    cause = str(error) if known else f"{type(error).__name__}: {error}"
    return {"status": "failed", "cause": cause}


def scenario(study: Study, case: Mapping[str, Any]) -> tuple[pandapowerNet, dict[str, Any]]:
    """A shallow copy of the net with the case's changes, and the keywords to solve it with."""
    net = copy.copy(study.net)
    if case.get("time_step") is not None:
        steps = next(iter(study.profiles.values())).index
        net = net_at(net, study.profiles, steps.get_loc(case["time_step"]))
    for name in ("load", "sgen"):
        if f"{name}_scale" in case:
            scaling = pd.to_numeric(net[name].reindex(columns=["scaling"])["scaling"]).fillna(1.0)
            net[name] = net[name].assign(scaling=scaling * case[f"{name}_scale"])
    for name, index in outages(net, case.get("outage"), []):
        assign(net, name, "closed" if name == "switch" else "in_service", pd.Series({index: False}))
    keywords = study.settings | {key: value for key, value in case.items() if key not in CHANGES}
    if case.get("error_scale", 1) != 1:
        errors = read_case(net, keywords).uncertainty.scaled(case["error_scale"])
        keywords |= {"uncertainty": errors, "std_percent": None, "correlation": 0}
    return net, keywords | {"progress": False}


def outages(net: pandapowerNet, outage: Any, faults: list[Fault]) -> list[tuple[str, int]]:
    labels = [] if outage is None else outage if isinstance(outage, list | tuple) else [outage]
    found = []
    for label in labels:
        match = _ELEMENT.fullmatch(str(label).lower())
        table = net.get(match[1]) if match else None
        switchable = isinstance(table, pd.DataFrame) and {"in_service", "closed"} & set(table)
        if match and switchable and int(match[2]) in net[match[1]].index:
            found.append((match[1], int(match[2])))
        else:
            problem = "must name an element of the net, like line.3"
            faults.append(Fault(problem, "cases", column="outage", value=str(label)))
    return found


def _solved(study: Study, net: pandapowerNet, keywords: dict[str, Any]) -> dict[str, Any]:
    runcc_opf(net, **keywords)
    summary = net.res_cc_summary.iloc[0]
    row = {
        "status": "solved" if summary["guarantee_met"] else "shortfall",
        **summary[["cost", "deterministic_cost", "iterations", "backend"]],
        "premium": summary["cost"] - summary["deterministic_cost"],
    }
    for riskiest in net.res_cc_risk.head(1).to_dict("records"):
        row |= {"max_probability": riskiest["probability"]}
        row |= {f"riskiest_{key}": riskiest[key] for key in ("et", "element", "limit")}
    if study.samples:
        result = validate(net, study.samples, keywords.get("seed", 0), progress=False)
        row |= {"max_rate": result.limits["rate"].max(), "any_rate": result.any_rate}
        if result.nminus1 is not None:
            row["max_rate_nminus1"] = result.nminus1["rate"].max()
    if "res_cc_nminus1" in net:
        row["insecure_outages"] = int((~net.res_cc_nminus1["secure"]).sum())
    return row | dict(_recorded(net, study.record))


def _recorded(net: pandapowerNet, record: list[tuple[str, str]]) -> Iterator[tuple[str, Any]]:
    for name, column in record:
        if not isinstance(net.get(name), pd.DataFrame) or column not in net[name]:
            raise UnknownResult(f"record: a solved net has no {name}.{column}")
        yield from ((f"{name}.{index}.{column}", cell) for index, cell in net[name][column].items())


@contextmanager
def _notices() -> Iterator[list[Warning | str]]:
    """Warnings and log messages, which nobody would see on a worker."""
    logger, handler = logging.getLogger("pandapower_cc"), BufferingHandler(1000)
    notices: list[Warning | str] = []
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            warnings.simplefilter("always", UserWarning)
            yield notices
        notices += [each.message for each in caught or ()]
        notices += [each.getMessage() for each in handler.buffer if each.levelno >= logging.WARNING]
    finally:
        logger.propagate = propagate
        logger.removeHandler(handler)
