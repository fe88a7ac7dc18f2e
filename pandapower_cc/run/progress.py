"""Progress bars that stay silent in scripts, and for work that is soon done; and notices."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

_DELAY_SECONDS = 2.0


def progress_bar(description: str, wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar. Unless `wanted` says otherwise, only terminals and notebooks get one."""
    notebook = "ipykernel" in sys.modules and hasattr(_shell(), "kernel")
    if notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    terminal = sys.stderr is not None and sys.stderr.isatty()
    shown = (notebook or terminal) if wanted is None else wanted
    delay = _DELAY_SECONDS if wanted is None else 0.0
    return tqdm(desc=description, disable=not shown, delay=delay, leave=False, **options)


@contextmanager
def each_notice_once(silent: bool = False) -> Iterator[None]:
    """Reading a net logs what it assumes, and a schedule reads one for every step."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not (known or silent)

    names = [name for name in logging.root.manager.loggerDict if name.startswith("pandapower_cc.")]
    for name in names:
        logging.getLogger(name).addFilter(is_new)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(is_new)


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython()
