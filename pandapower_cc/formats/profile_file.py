"""Profiles from a CSV file or an Excel workbook, laid out like a history of errors."""

import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.formats.decoding import as_path, naming
from pandapower_cc.formats.error_file import check_reading
from pandapower_cc.formats.error_file.cells import LABEL, NUMBER, Column, Row, Table
from pandapower_cc.formats.error_file.layout import find_table, is_units
from pandapower_cc.formats.error_file.numbers import to_numbers
from pandapower_cc.formats.error_file.observations import check_captions, check_values
from pandapower_cc.formats.error_file.sources import read_sheet
from pandapower_cc.formats.error_file.units import PER_MW, check_units

logger = logging.getLogger(__name__)

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")
_POWER = re.compile(r"(?i)(?<!_per)_(mw|mvar)$")
_WITH_COLUMN = re.compile(r"(?i)\w+\.\d+\.\w+_(mw|mvar|mva|mwh|percent|pu|h)\b")
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")
"""A date as Excel counts it, in days."""

_OFFSET = re.compile(r":\d\d\s*(Z|UTC|[-+]\d\d(:?\d\d)?)$")


def read_profile_file(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    unit: str | None = None,
) -> pd.DataFrame:
    """A column per header and a row per time step, with powers in MW. Times become the index."""
    file = as_path(path)
    check_reading(decimal, unit)
    with naming(file):
        source = read_sheet(file, sheet, decimal, encoding)
        table = find_table(source)
        if table.labels is not None:
            raise InputError("a matrix, where profiles need a row per time step")
        table = table._replace(columns=[_whole(column, table.header) for column in table.columns])
        is_power = np.array([_is_power(column) for column in table.columns])
        if is_power.any():
            check_units(source, _of_powers(table), unit, file.stem)
        check_captions(source, table)
        values = to_numbers(source, table.columns, decimal)
        if not table.times:  # a total would else pass for a step
            check_values(source, table, values)
        index = _index(table.times, len(values))
    values[:, is_power] /= PER_MW[unit or "MW"]
    return pd.DataFrame(values, index, [column.header for column in table.columns])


def _whole(column: Column, header: Row) -> Column:
    """The `_mw` that ends a column's name is part of it, and no unit beside it."""
    label = _WITH_COLUMN.match(header.cells[column.position])
    return column._replace(header=label[0]) if label else column


def _is_power(column: Column) -> bool:
    """A label that names no column stands for `p_mw`."""
    label = LABEL.fullmatch(column.header.replace(" ", ""))
    return not (label and label[1]) or bool(_POWER.search(column.header))


def _of_powers(table: Table) -> Table:
    """Without the other columns, whose units are those in their names."""
    others = {column.position for column in table.columns if not _is_power(column)}

    def blanked(row: Row) -> Row:
        return Row(row.line, ["" if at in others else cell for at, cell in enumerate(row.cells)])

    notes = [blanked(row) if is_units(row) else row for row in table.notes]
    powers = list(filter(_is_power, table.columns))
    return table._replace(header=blanked(table.header), columns=powers, notes=notes)


def _index(times: list[Column], count: int) -> pd.Index:
    """Of several readings of the times, the most regular. Without any, the steps' numbers."""
    readings = [
        each for each in _readings(times) if not each.hasnans and each.nunique() > count / 2
    ]
    if readings:
        ranks = [(len(set(np.diff(each))), np.ptp(each.asi8)) for each in readings]
        if ranks.count(min(ranks)) > 1 and not readings[0].equals(readings[1]):
            logger.warning("reading %s with the day first", times[0].cells[0])
        return readings[ranks.index(min(ranks))]
    if len(times) == 1 and all(map(str.isdigit, times[0].cells)):
        return _numbers(times[0])
    if times:
        logger.warning("the profiles' times cannot be read: --step-hours gives a step's length")
    return pd.RangeIndex(count)


def _numbers(column: Column) -> pd.Index:
    """Running numbers. Those that start again, as hours of a day do, give way to positions."""
    numbers = np.array(column.cells, np.int64)
    steps = np.diff(numbers)
    if (steps <= 0).any():
        return pd.RangeIndex(len(numbers))
    for at in np.flatnonzero(steps != steps.min(initial=numbers.max()))[:1]:
        raise InputError(
            f"line {column.lines[at + 1]}: a gap in the time steps after {numbers[at]}"
        )
    return pd.Index(numbers)


def _readings(times: list[Column]) -> Iterator[pd.Index]:
    clocks = [column.cells for column in times if _CLOCK.fullmatch(column.cells[0])]
    others = (column.cells for column in times if not _CLOCK.fullmatch(column.cells[0]))
    dates = [cells for cells in others if _is_date(cells[0])]
    if not dates:
        yield from map(_running_clock, clocks[:1])
        return
    for parsed in _dates(list(dates[0])):
        yield (
            parsed + _clock(clocks[0])
            if clocks and (parsed == parsed.normalize()).all()
            else parsed
        )


def _is_date(cell: str) -> bool:
    return bool(_SERIAL.fullmatch(cell)) or not NUMBER.fullmatch(cell)


def _dates(cells: list[str]) -> Iterator[pd.DatetimeIndex]:
    """With the day first, and with the month first where dates have slashes."""
    if _SERIAL.fullmatch(cells[0]):
        serials = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce")
        yield pd.to_datetime(serials, unit="D", origin="1899-12-30").round("min")
        return
    is_iso = bool(re.match(r"\d{4}", cells[0]))
    has_offset = bool(_OFFSET.search(cells[0]))
    texts = [re.sub(r"(?<=[ T])24:00", "00:00", cell) for cell in cells]
    days = pd.to_timedelta(
        [int(text != cell) for text, cell in zip(texts, cells, strict=True)], "D"
    )
    for dayfirst in [False] if is_iso else [True] + [False] * ("/" in cells[0]):
        with warnings.catch_warnings(action="ignore"):
            parsed = pd.to_datetime(
                texts, errors="coerce", dayfirst=dayfirst, utc=has_offset, format="mixed"
            )
        yield parsed + days


def _clock(cells: Sequence[str]) -> pd.TimedeltaIndex:
    found = (_CLOCK.fullmatch(cell) for cell in cells)
    seconds = [
        np.dot([3600, 60, 1], np.array(each.groups("0"), int)) if each else np.nan for each in found
    ]
    return pd.to_timedelta(seconds, "s")


def _running_clock(cells: Sequence[str]) -> pd.TimedeltaIndex:
    """It counts on past midnight."""
    clock = _clock(cells)
    days = np.r_[0, np.cumsum(np.diff(clock) < -np.timedelta64(2, "h"))]
    return clock + pd.to_timedelta(days, "D")
