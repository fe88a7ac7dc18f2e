"""What `run_timeseries` and `run_control` need of a run function."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from pandapower import pandapowerNet
from pandapower.timeseries import OutputWriter

from pandapower_cc.errors import InputError

_LOOP_KEYWORDS = (
    *("run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level"),
    *("output_writer", "progress_function", "start_step", "stop_step"),
)
"""pandapower's loops pass these on to the run function, though they are the loop's own."""


def without_loop_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Inside a loop, which always passes `recycle`, `warm_start` is on unless it is given."""
    own = {name: value for name, value in keywords.items() if name not in _LOOP_KEYWORDS}
    if "recycle" in keywords and own.get("warm_start") is None:
        own["warm_start"] = keywords["recycle"] is not False
    return own


def is_inside_loop(keywords: Mapping[str, Any]) -> bool:
    """Whether a loop has called, which then runs the controllers itself."""
    return any(name in keywords for name in _LOOP_KEYWORDS)


def teach_output_writer() -> None:
    """`OutputWriter` takes the rows of `res_x` from `net.x`, and there is no `net.bus_cc`."""
    original: Callable[..., None] | None = getattr(OutputWriter, "_init_log_variable", None)
    if original is None:  # a private method: without it, our tables are logged with index=
        return

    @wraps(original)
    def with_our_tables(
        self: OutputWriter, net: pandapowerNet, table: str, variable: str, index: Any = None,
        *more: Any, **keywords: Any,
    ) -> None:  # fmt: skip
        index = _rows(net, table) if index is None else index
        original(self, net, table, variable, index, *more, **keywords)

    OutputWriter._init_log_variable = with_our_tables


def _rows(net: pandapowerNet, table: str) -> Any:
    """None leaves the table to pandapower."""
    if table == "res_cc_summary":
        return [0]
    if table.startswith("res_cc_"):
        raise InputError(f"the rows of {table} change from step to step: log it with index=")
    element = table.removeprefix("res_").removesuffix("_cc")
    return net[element].index if table == f"res_{element}_cc" and element in net else None
