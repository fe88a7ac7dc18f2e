"""Cells to floats, with one decimal mark for the whole file."""

import re
from contextlib import suppress

import numpy as np

from pandapower_cc.formats.error_file.cells import GAP, Column, Sheet, Stored

_OTHER = {".": ",", ",": "."}
_SPELLING = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d*)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_PLAIN = str.maketrans("−–’\u2009", "--' ")


def to_numbers(sheet: Sheet, columns: list[Column], decimal: str | None) -> np.ndarray:
    """Shape (rows, columns), in the file's unit. Raises `InputError` at gaps and text."""
    mark = decimal or _find_mark(sheet, columns)
    return np.column_stack([_convert(sheet, column, mark) for column in columns])


def _find_mark(sheet: Sheet, columns: list[Column]) -> str:
    """The mark of the first cell that can be read in only one way."""
    doubt = None
    for header, cells, lines, _ in columns:
        for line, cell in zip(lines, cells, strict=True):
            if isinstance(cell, Stored) or not ("." in cell or "," in cell):
                continue
            marks = [mark for mark in _OTHER if _SPELLING[mark].fullmatch(cell.translate(_PLAIN))]
            if len(marks) == 1:
                return marks[0]
            if marks and not doubt and ("," in cell or sheet.delimiter != ","):
                doubt = line, header, cell
    if doubt:
        problem = "decimals or thousands? Pass decimal='.' or decimal=','"
        line, header, cell = doubt
        raise sheet.error(line, problem, header, cell)
    return "."


def _convert(sheet: Sheet, column: Column, mark: str) -> np.ndarray:
    text = "|".join(column.cells)
    # Most columns are plain, and are converted at once.
    if text.count("|") < len(column.cells) and not re.search(rf"[^-+0-9eE|{mark}]", text):
        with suppress(ValueError):
            values = np.array(text.replace(",", ".").split("|"), dtype=float)
            if np.isfinite(values).all():
                return values
    values = np.array([_to_float(cell, mark) for cell in column.cells])
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        cell = column.cells[bad[0]]
        more = f" ({bad.size} such cells in this column)" if bad.size > 1 else ""
        raise sheet.error(column.lines[bad[0]], _problem(cell, mark) + more, column.header, cell)
    return values


def _to_float(cell: str, mark: str) -> float:
    """NaN if the cell is no number with this decimal mark."""
    if isinstance(cell, Stored):
        return float(cell)
    plain = cell if cell.isascii() else cell.translate(_PLAIN)
    if not _SPELLING[mark].fullmatch(plain):
        return np.nan
    digits = plain.replace(_OTHER[mark], "").replace(" ", "").replace("'", "")
    return float(digits.replace(",", "."))


def _problem(cell: str, mark: str) -> str:
    if GAP.fullmatch(cell):
        return "a gap; fill it or delete the row"
    if np.isfinite(_to_float(cell, _OTHER[mark])):
        return (
            f"not a number with the decimal mark {mark!r}; use one mark, and name it with decimal="
        )
    return "not a number; delete notes, units and rows of totals"
