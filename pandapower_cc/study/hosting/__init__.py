"""`hosting_capacity`: how large a new plant the grid can take."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.errors import Fault, InputWarning, ShortfallWarning
from pandapower_cc.model.settings import is_number
from pandapower_cc.net.tables import read_tables
from pandapower_cc.run.progress import each_notice_once, progress_bar
from pandapower_cc.study.batch.executors import completed, executor_faults
from pandapower_cc.study.hosting.question import Question
from pandapower_cc.study.hosting.sizing import Sizing

_FEW = 4
"""For so few runs of one step, starting other processes takes longer than it saves."""

_COLUMNS = {"installed_mw": float, "et": object, "element": int, "limit": object}


def hosting_capacity(
    net: pandapowerNet,
    buses: Any,
    output_percent: Any = 100.0,
    output_std_percent: Any = 0.0,
    together: bool = False,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """The largest new plant with which the guarantee is still met. The net is not changed.

    The plant feeds in at unity power factor and is never curtailed. Whatever is controllable in
    the net makes room for it.

    Parameters
    ----------
    net : pandapowerNet
    buses : int or sequence of int
    output_percent, output_std_percent : float or Series
        Its forecast and the standard deviation of its error, in percent of its size. With
        `profiles`, each may have a value per time step.
    together : bool
        Whether there is a plant at each of the buses at once, of the largest total size.
    profiles : dict, optional
        As in `run_schedule`. The size then holds at every step.
    executor, workers, progress
        As in `run_study`.
    **keywords
        Those of `runcc_opf`, and with `profiles` `step_hours` and `time_correlation`.

    Returns
    -------
    DataFrame
        By bus: `installed_mw`, and the limit that stops it as `et`, `element` and `limit`. With
        `profiles` also its `time_step`, and with outages `outage_et` and `outage_element`.

    Warns
    -----
    InputWarning
        If a limit is broken without the plant. That limit is left out.
    ShortfallWarning
        If some bus has no answer. Its `installed_mw` is NaN.
    """
    chosen = list(buses) if pd.api.types.is_list_like(buses) else [buses]
    faults = [*executor_faults(executor, workers), *_bus_faults(net, chosen)]
    if together not in (True, False):
        faults.append(Fault("must be True or False", column="together", value=together))
    with each_notice_once():
        question = Question.checked(
            net, output_percent, output_std_percent, profiles, keywords, faults
        )
        chosen = list(dict.fromkeys(map(int, chosen)))
        sizing, doubts = Sizing.without_broken_limits(question, chosen)
        if doubts:
            warnings.warn(InputWarning(doubts), stacklevel=2)
        groups = [chosen] if together else [[bus] for bus in chosen]
        cases = {number: {"buses": group} for number, group in enumerate(groups)}
        rows = dict(_answers(sizing, cases, executor, workers, progress))
    return _table(rows, cases)


def _bus_faults(net: pandapowerNet, buses: list[Any]) -> Iterator[Fault]:
    index = read_tables(net, [])["bus"].source.index
    if not buses:
        yield Fault("must name at least one bus", column="buses")
    for bus in buses:
        if not (is_number(bus) and bus in index):
            yield Fault("the net has no such bus", column="buses", value=bus)


def _answers(
    sizing: Sizing, cases: dict[int, Any], executor: Any, workers: int | None, progress: bool | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    few = len(cases) <= (1 if sizing.question.profiles else _FEW)
    here = executor is None and (workers == 1 or (workers is None and few))
    solved = ((number, sizing.solve(case)) for number, case in cases.items())
    with (
        closing(solved if here else completed(sizing, cases, executor, workers)) as answers,
        progress_bar("hosting_capacity", progress, total=len(cases), unit=" runs") as bar,
    ):
        for answer in answers:
            yield answer
            bar.update()


def _table(rows: dict[int, dict[str, Any]], cases: dict[int, Any]) -> pd.DataFrame:
    plants: dict[int, dict[str, Any]] = {}
    causes = []
    for number, case in cases.items():
        found = rows[number].get("plants", [{}] * len(case["buses"]))
        plants |= dict(zip(case["buses"], found, strict=True))
        if "cause" in rows[number]:
            causes.append(f"  bus {', '.join(map(str, case['buses']))}: {rows[number]['cause']}")
    if causes:
        message = "\n".join([f"{len(causes)} of {len(cases)} runs have no answer:", *causes[:5]])
        warnings.warn(message, ShortfallWarning, stacklevel=3)
    table = pd.DataFrame(list(plants.values()), pd.Index(plants, name="bus"))
    table = table.reindex(columns=list(dict.fromkeys([*_COLUMNS, *table])))
    table = table.astype({"et": object, "limit": object})
    blank = {"et": "", "element": -1, "limit": "", "outage_et": "", "outage_element": -1}
    for name in table.columns.intersection(list(blank)):
        table[name] = table[name].where(table[name].notna(), blank[name])
    return table.astype(
        _COLUMNS | dict.fromkeys(table.columns.intersection(["outage_element"]), int)
    )
