"""Forecast errors from a CSV file or an Excel workbook."""

import os

import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.formats.decoding import as_path, naming
from pandapower_cc.formats.error_file.layout import find_table
from pandapower_cc.formats.error_file.numbers import to_numbers
from pandapower_cc.formats.error_file.observations import check_captions, check_values
from pandapower_cc.formats.error_file.sources import read_sheet
from pandapower_cc.formats.error_file.units import PER_MW, check_units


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
    check_reading(decimal, unit)
    with naming(file):
        source = read_sheet(file, sheet, decimal, encoding)
        table = find_table(source)
        check_units(source, table, unit, file.stem)
        check_captions(source, table)
        values = to_numbers(source, table.columns, decimal)
        check_values(source, table, values)
    is_covariance = table.labels is not None
    values /= PER_MW[unit or "MW"] ** (2 if is_covariance else 1)
    headers = [column.header for column in table.columns]
    return pd.DataFrame(values, index=table.labels, columns=headers)


def check_reading(decimal: str | None, unit: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    if unit is not None and not (isinstance(unit, str) and unit in PER_MW):
        raise InputError(f"unit must be 'W', 'kW' or 'MW', not {unit!r}")
