"""Forecast errors from a CSV file or an Excel workbook."""

import os

import numpy as np
import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.net.decoding import as_path, naming
from pandapower_cc.net.error_file.cells import Column, Sheet
from pandapower_cc.net.error_file.layout import find_table
from pandapower_cc.net.error_file.numbers import to_numbers
from pandapower_cc.net.error_file.sources import read_sheet

PER_MW = {"W": 1e6, "kW": 1e3, "MW": 1.0}


def read_error_file(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    unit: str | None = None,
) -> pd.DataFrame:
    """One column per element and one row per observation in MW, or a square matrix in MW²."""
    file = as_path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    unit = "MW" if unit is None else unit
    if not isinstance(unit, str) or unit not in PER_MW:
        raise InputError(f"unit must be 'W', 'kW' or 'MW', not {unit!r}")
    with naming(file):
        source = read_sheet(file, sheet, decimal, encoding)
        columns, index = find_table(source, unit)
        values = to_numbers(source, columns, decimal)
        if index is None:
            _refuse_unlabelled_total(source, columns[0], values)
    values /= PER_MW[unit] ** (1 if index is None else 2)
    return pd.DataFrame(values, index=index, columns=[column.header for column in columns])


def _refuse_unlabelled_total(sheet: Sheet, column: Column, values: np.ndarray) -> None:
    above, last = values[:-1], values[-1]
    # A few round numbers can add up by chance.
    if len(above) < 3 or above.size < 8 or not last.any() or (above == last).all():
        return
    for name, summary in (("sum", np.sum), ("mean", np.mean)):
        with np.errstate(all="ignore"):
            if np.allclose(last, summary(above, axis=0), rtol=1e-6, atol=0):
                raise sheet.error(column.lines[-1], f"the {name} of the rows above; delete it")
