"""A file's cells as text, with the place where each stands."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pandapower_cc.errors import Fault, InputError

HEAD = 200  # rows that decide the delimiter, the sheet and the header
NUMBER = re.compile(r"[-+−–]?\s?[.,]?\d(?:[\d.,'’]|\s(?=\d{3}))*(?:[eE][-+−]?\d+)?")
GAP = re.compile(r"(?i)|nan?|#?n[/.]?[av]\.?|null|none|<na>|[-–—?]+|#[a-z/0]+[!?]")


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark applies to it."""

    __slots__ = ()


class Row(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    header: str
    cells: Sequence[str]
    lines: list[int]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, trimmed. A text file has a delimiter and no name."""

    rows: list[Row]
    name: str | None = None
    delimiter: str | None = None

    def error(
        self, line: int, problem: str, header: str | None = None, value: str | None = None
    ) -> InputError:
        place = "line" if self.name is None else f"sheet {self.name!r}, row"
        column = None if header is None else f"column {header!r}"
        return InputError([Fault(problem, place, line, column, value or None)])


def count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
