"""The crossing into Julia, through pandapower's own bridge."""

import inspect
import json
import sys
import tempfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pandapower_cc.errors import BackendUnavailable
from pandapower_cc.solvers.bridge import bridge_obstacle, load_own_ipopt

_REMEDY = 'or pass backend="ipopt", which needs no Julia'

_failed_starts: dict[str | None, str] = {}
"""Why each installation of the bridge did not import. A second attempt could take minutes."""


def run_powermodels_opf(data: Mapping[str, Any]) -> dict[str, Any]:
    """PandaModels' result for `data`, as plain dicts. Raises `BackendUnavailable`."""
    if obstacle := bridge_obstacle():
        raise BackendUnavailable(f"{obstacle}, {_REMEDY}")
    load_own_ipopt()
    origin = _origin()
    if origin in _failed_starts:
        raise BackendUnavailable(_failed_starts[origin])
    with tempfile.TemporaryDirectory(prefix="pandapower_cc_") as folder:
        file = Path(folder) / "opf.json"
        file.write_text(json.dumps(data, allow_nan=False), "utf-8")
        try:
            return _plain(_call(str(file)))
        except Exception as error:  # Julia's errors have no common Python class
            started = "juliacall" in sys.modules
            message = (
                f"{'PandaModels failed' if started else 'Julia did not start'}: {error!r}. "
                f"Check that pandapower.runpm_ac_opf works, {_REMEDY}"
            )
            if origin and not started:
                _failed_starts[origin] = message
            raise BackendUnavailable(message) from error


def _origin() -> str | None:
    """The file that juliacall would be imported from; None if it is absent or already loaded."""
    spec = None if "juliacall" in sys.modules else find_spec("juliacall")
    return spec.origin if spec else None


def _call(file: str) -> Any:
    from pandapower.opf import run_pandamodels

    call = run_pandamodels._call_pandamodels
    arguments = (file, "run_powermodels_opf")
    try:
        inspect.signature(call).bind(*arguments, False)
    except TypeError:  # pandapower 3.6 drops the argument dev_mode
        return call(*arguments)
    return call(*arguments, False)


def _plain(value: Any) -> Any:
    """Nothing that keeps Julia's objects alive: statuses, which are enums there, become text."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    return value if value is None or isinstance(value, int | float) else str(value)
