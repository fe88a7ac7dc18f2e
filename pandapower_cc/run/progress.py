"""Progress bars that stay silent in scripts, and for work that is soon done."""

import sys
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


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython()
