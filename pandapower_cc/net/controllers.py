"""The net's controllers, which do not act in a run."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl

from pandapower_cc.errors import Fault

_MOST_LISTED = 10


def controller_doubts(net: pandapowerNet) -> Iterator[Fault]:
    """A `ConstControl` only feeds data. Any other would move the grid, also after an error."""
    table = net.get("controller", pd.DataFrame())
    if not len(table) or "object" not in table:
        return
    in_service = table.get("in_service", pd.Series(True, table.index))
    by_class = defaultdict(list)
    for index, controller in table["object"][in_service.to_numpy(bool, na_value=True)].items():
        if not isinstance(controller, ConstControl):
            by_class[type(controller).__name__].append(str(index))
    for name, indices in by_class.items():
        listed = ", ".join(indices[:_MOST_LISTED]) + ", ..." * (len(indices) > _MOST_LISTED)
        yield Fault(
            f"controller {listed} ({name}) does not act in this run, so the dispatch and its "
            "guarantee are those of a grid without it. Take it out of service to accept that, or "
            "call run_control(net, run=pp.runcc_opf), in which it acts at the forecast alone"
        )
