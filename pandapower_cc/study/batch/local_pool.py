"""Local worker processes that leave Ctrl-C to the driver, and leave nothing behind."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import loky

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def local_pool(workers: int) -> Iterator[Any]:
    """loky's workers neither fork nor import the user's script, so that needs no main guard."""
    pool, finished = None, False
    try:
        with _interrupt_held():
            pool = loky.ProcessPoolExecutor(
                workers, initializer=_prepare_worker, initargs=(os.getpid(),), env=_ONE_THREAD
            )
            with _interrupt_blocked():
                pool.submit(int)  # starts all workers
        yield pool
        finished = True
    finally:
        if pool is not None:
            with _interrupt_held():
                pool.shutdown(kill_workers=not finished)


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Ctrl-C takes effect after the block, so that no pool is left half started or half ended."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """Processes inherit the mask, which shields their imports before `_prepare_worker` runs."""
    with ExitStack() as stack:
        if os.name == "posix":
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # Its start would clear the mask.
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _prepare_worker(driver: int) -> None:
    from tqdm import tqdm

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # tqdm's own lock is a semaphore, which a killed worker would leak.
    tqdm.set_lock(threading.RLock())
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(driver,), daemon=True).start()


def _end_with(driver: int) -> None:
    """A worker would outlive a driver that is killed."""
    while os.getppid() == driver:
        time.sleep(0.5)
    os._exit(1)
