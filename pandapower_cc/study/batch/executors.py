"""Running a study's cases on local processes, on Dask, or on any other executor."""

from collections import deque
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import replace
from typing import Any

import loky

from pandapower_cc.errors import Fault
from pandapower_cc.model.settings import is_whole
from pandapower_cc.study.batch.delivery import Job, Parcel, packed, work
from pandapower_cc.study.batch.local_pool import local_pool
from pandapower_cc.study.batch.scenario import failed

Cases = Mapping[int, Mapping[str, Any]]
Rows = Iterator[tuple[int, dict[str, Any]]]


def executor_faults(executor: Any, workers: Any) -> list[Fault]:
    if executor is not None and not hasattr(executor, "submit"):
        return [Fault("must be a concurrent.futures executor or a Dask client", column="executor")]
    if workers is not None and executor is not None:
        return [Fault("cannot be combined with executor, which has its own", column="workers")]
    if workers is not None and not is_whole(workers, 1):
        return [Fault("must be a whole number of at least 1", column="workers", value=workers)]
    return []


def completed(
    study: Job, cases: Cases, executor: Any, workers: int | None
) -> Generator[tuple[int, dict[str, Any]], None, None]:
    """Each case's number and row, as they come."""
    if not cases:
        return
    with packed(study) as parcel:
        if executor is None:
            yield from _on_local_processes(
                parcel, cases, min(workers or loky.cpu_count(), len(cases))
            )
        elif type(executor).__module__.startswith("distributed."):
            from pandapower_cc.study.batch.dask_cluster import delivered

            with delivered(executor, parcel) as (on_cluster, threads):
                yield from _on(on_cluster, parcel, cases, deque(cases), 2 * threads)
        else:
            size = getattr(executor, "_max_workers", None) or loky.cpu_count()
            yield from _on(executor, parcel, cases, deque(cases), 2 * size)


def _on(executor: Any, parcel: Parcel, cases: Cases, left: deque[int], window: int) -> Rows:
    """Takes from `left`, at most `window` at a time, and puts back what it does not finish."""
    light, running = replace(parcel, content=None), dict[Future[Any], int]()
    try:
        while left or running:
            while left and len(running) < window:
                running[executor.submit(work, light, cases[left[0]])] = left[0]
                left.popleft()
            done = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda each: each.exception() is not None):
                number, row = running[future], _row(future)
                if row is None:
                    running[executor.submit(work, parcel, cases[number])] = number
                del running[future]
                if row is not None:
                    yield number, row
    finally:
        left.extendleft(sorted(running.values(), reverse=True))
        # loky cannot kill its workers past a cancelled future, and has little queued anyway.
        if not isinstance(executor, loky.ProcessPoolExecutor):
            for future in running:
                future.cancel()


def _row(future: Future[Any]) -> dict[str, Any] | None:
    """Dask retries a case whose worker died, and in the end blames it with `KilledWorker`."""
    error = future.exception()
    return failed(error) if error and type(error).__name__ == "KilledWorker" else future.result()


def _on_local_processes(parcel: Parcel, cases: Cases, workers: int) -> Rows:
    """A dead worker breaks its pool. The cases that were under way then run alone, to find the cause."""
    left = deque(cases)
    while left:
        try:
            with local_pool(workers) as pool:
                yield from _on(pool, parcel, cases, left, 2 * workers)
        except BrokenExecutor:
            suspects = deque(left.popleft() for _ in range(min(2 * workers, len(left))))
            yield from _alone(parcel, cases, suspects)


def _alone(parcel: Parcel, cases: Cases, suspects: deque[int]) -> Rows:
    blamed = None
    while suspects:
        with local_pool(1) as pool:
            pool.submit(int).result()  # a worker that cannot even start is no case's fault
            try:
                yield from _on(pool, parcel, cases, suspects, 1)
            except BrokenExecutor:
                if blamed == suspects[0]:
                    yield suspects.popleft(), failed(RuntimeError("its worker died three times"))
                else:
                    blamed = suspects[0]
