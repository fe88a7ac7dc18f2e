"""A file's cells as text, with the place where each stands."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pandapower_cc.errors import Fault, InputError

MAX_CELLS = 10_000_000
HEAD = 200  # rows that decide the delimiter, the sheet and the header
NUMBER = re.compile(r"[-+−–]?\s?[.,]?\d(?:[\d.,'’]|\s(?=\d{3}))*(?:[eE][-+−]?\d+)?")
GAP = re.compile(r"(?i)|nan?|#?n[/.]?[av]\.?|null|none|<na>|[-–—?]+|#[a-z/0]+[!?]")
LABEL = re.compile(r"(?i)[a-z_]+\.\d+(\.\w+)?")
TIME = re.compile(r"(\d{1,4}([-/])\w{1,3}\2\d{2,4}|\d\d?\.\d\d?\.\d{4}|\d\d?:\d\d)([T\s:+Z].*)?")


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark applies to it."""

    __slots__ = ("number_format",)
    number_format: str


class Remark(NamedTuple):
    """Text that stands in no cell of the sheet, such as its name or a note on a cell."""

    place: str
    text: str


class Row(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    header: str
    cells: Sequence[str]
    lines: list[int]
    position: int


class Table(NamedTuple):
    """A sheet's parts. `labels` names the rows of a matrix; `notes` are the rows not read."""

    header: Row
    columns: list[Column]
    times: list[Column]
    labels: list[str] | None
    notes: list[Row]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, trimmed. A text file has a delimiter and no name."""

    rows: list[Row]
    name: str | None = None
    delimiter: str | None = None
    remarks: Sequence[Remark] = ()
    hints: Sequence[Remark] = ()
    """Remarks that need not be about this sheet, as on a workbook's cover."""

    def error(
        self, line: int, problem: str, header: str | None = None, value: str | None = None
    ) -> InputError:
        """An error at this line or row, and in the column with this `header`."""
        place = "line" if self.name is None else f"sheet {self.name!r}, row"
        column = None if header is None else f"column {header!r}"
        return InputError([Fault(problem, place, line, column, value or None)])


def count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def plain_spaces(text: str) -> str:
    return text.replace("\xa0", " ").replace("\u202f", " ").replace("\u200b", "")


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not empty. Raises `InputError` beyond `MAX_CELLS`."""
    count = 0
    for row in rows:
        count += len(row.cells) + 1
        if count > MAX_CELLS:
            raise InputError(f"more than the limit of {MAX_CELLS:,} cells")
        if any(row.cells):
            yield row
