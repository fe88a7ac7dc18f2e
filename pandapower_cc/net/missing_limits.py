"""Limits for a net that came without them. Those that it has stay."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet


def fill_voltage_band(net: pandapowerNet, lowest: float, highest: float) -> None:
    """In p.u. pandapower's 0 and 2 count as missing."""
    _fill(net.bus, "min_vm_pu", lowest, placeholder=0.0)
    _fill(net.bus, "max_vm_pu", highest, placeholder=2.0)


def fill_max_loading(net: pandapowerNet, percent: float) -> None:
    """On rated lines and transformers. A limit of 0 is none, as in `runopp`."""
    rated = pd.to_numeric(_column(net.line, "max_i_ka"), errors="coerce") > 0
    _fill(net.line, "max_loading_percent", percent, placeholder=0.0, where=rated)
    for name in ("trafo", "trafo3w"):
        _fill(net[name], "max_loading_percent", percent, placeholder=0.0)


def _fill(
    table: pd.DataFrame,
    column: str,
    value: float,
    placeholder: float,
    where: pd.Series | bool = True,
) -> None:
    """A cell that is no number stays, for the run to refuse."""
    cells = _column(table, column)
    missing = cells.isna() | (pd.to_numeric(cells, errors="coerce") == placeholder)
    table[column] = cells.mask(missing & where, value).infer_objects()


def _column(table: pd.DataFrame, column: str) -> pd.Series:
    cells = table.get(column, pd.Series(np.nan, table.index))
    return pd.Series(cells.to_numpy(object, na_value=np.nan), table.index)
