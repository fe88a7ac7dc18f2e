"""`run_study`: many cases in, one table out."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.run.progress import progress_bar
from pandapower_cc.study.batch.executors import completed, executor_faults
from pandapower_cc.study.batch.fingerprint import fingerprints
from pandapower_cc.study.batch.journal import Journal, open_journal, read_study
from pandapower_cc.study.batch.plan import plan_study

__all__ = ["read_study", "run_study"]

logger = logging.getLogger(__name__)


def run_study(
    net: pandapowerNet,
    cases: Any = None,
    *,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    record: Sequence[tuple[str, str]] = (),
    samples: int = 0,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Solve many cases of one net in parallel. The net is not changed.

    Parameters
    ----------
    net : pandapowerNet
    cases : dict of lists, list of dicts, or DataFrame
        A dict stands for all combinations of its lists. A case may set any keyword of
        `runcc_opf`, and `time_step`, `load_scale`, `sgen_scale`, `error_scale`, and `outage`,
        which is a label like `line.3`, a list of them, or None.
    profiles : dict, optional
        `{("load", "p_mw"): frame}`, with a row per time step and a column per element index.
        Unless the cases name their `time_step`, each is solved at every step.
    record : list of (table, column)
        Results to keep, such as `("res_gen", "p_mw")`, which gives the columns `res_gen.0.p_mw`, ...
    samples : int
        If above 0, `validate` each dispatch with so many draws.
    out : str or os.PathLike, optional
        A file that gets each result as it comes. The same call resumes it; `read_study` reads it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default, local processes.
    workers : int, optional
        The number of those; by default, one per core.
    progress : bool, optional
    **settings
        Keywords of `runcc_opf` for all cases.

    Returns
    -------
    DataFrame
        A row per case: what it sets, its `status` ("solved", "shortfall" or "failed") and
        `cause`, costs, and the riskiest limit.

    Raises
    ------
    InputError
        Before any work, also if `out` holds a study of other inputs.
    """
    faults = executor_faults(executor, workers)
    study, plan = plan_study(net, cases, profiles, record, samples, settings, faults)
    if _in_service(net) > _in_service(study.net):
        logger.warning(
            "a study does not run net.controller as it is: give time series as profiles=, and "
            "pass run_control=True for tap, shunt and DER controllers"
        )
    journal = (
        Journal.of(plan) if out is None else open_journal(out, plan, fingerprints(study, plan))
    )
    left = {number: case for number, case in enumerate(plan.cases) if number not in journal.rows}
    with (
        closing(journal),
        closing(completed(study, left, executor, workers)) as results,
        progress_bar(
            "run_study", progress, total=len(plan.cases), initial=len(journal.rows), unit=" cases"
        ) as bar,
    ):
        for number, row in results:
            journal.add(number, row)
            bar.update()
    table = journal.table()
    if unsolved := int((table["status"] != "solved").sum()):
        logger.warning(
            "%d of %d cases failed or fell short: see status and cause", unsolved, len(table)
        )
    return table


def _in_service(net: pandapowerNet) -> int:
    """The number of controllers."""
    controllers = net.get("controller", ())
    return int(controllers["in_service"].sum()) if len(controllers) else 0
