"""The rows of a delimited text file or of a workbook's sheet."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, takewhile
from pathlib import Path

from pandapower_cc.errors import InputError
from pandapower_cc.formats.decoding import decode, read_bytes
from pandapower_cc.formats.error_file.cells import (
    HEAD,
    Row,
    Sheet,
    count_numbers,
    filled,
    plain_spaces,
)
from pandapower_cc.formats.error_file.workbook import REMEDY, read_workbook

MAX_FILE_MB = 100
_DECIMAL_COMMA = re.compile(r"[-+−–]?\d+([.\s]\d{3})*(,\d+)?([eE][-+]?\d+)?")


def read_sheet(
    file: Path, sheet: str | int | None, decimal: str | None, encoding: str | None
) -> Sheet:
    """A file's first bytes, and not its name, decide whether it is a workbook."""
    data = read_bytes(file, MAX_FILE_MB)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet)
    text = _decode(data, encoding).lstrip("\ufeff").rstrip("\x1a")
    if data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")) or re.search("[\0-\x08]", text[:4096]):
        raise InputError(f"a legacy .xls or another binary file; {REMEDY}")
    if sheet is not None:
        raise InputError(f"a text file has no sheets; leave out sheet={sheet!r}")
    text = plain_spaces(text).replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'(?i)"?sep=([^"\n]).*', text):
        text = text[declared.end() :]
        delimiter = declared[1]
    else:
        delimiter = _find_delimiter(text, decimal)
    return Sheet(list(filled(_split(text, delimiter))), delimiter=delimiter)


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        return decode(data) if encoding is None else data.decode(encoding)
    except (LookupError, TypeError, UnicodeError) as error:
        raise InputError(f"cannot be read with encoding={encoding!r}: {error}") from None


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, list(map(str.strip, cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split; is a quote left open? ({error})") from None


def _find_delimiter(text: str, decimal: str | None) -> str:
    """The comma comes last, because it also splits decimals and titles."""
    head = "\n".join(islice(filter(str.strip, text[:500_000].split("\n")), HEAD))
    votes = {mark: _count_split_rows(head, mark) for mark in "\t;|,"}
    best = next((mark for mark in votes if 2 * votes[mark] > max(votes.values())), ",")
    return ";" if best == "," and _is_lone_column(head, decimal) else best


def _is_lone_column(text: str, decimal: str | None) -> bool:
    """One column with decimal commas differs from two of integers only in its header."""
    lines = [line.strip() for line in text.split("\n") if not line.startswith("#")]
    title = list(takewhile(lambda line: not _DECIMAL_COMMA.fullmatch(line), lines))
    body = lines[len(title) :]
    if not (title and body and all(map(_DECIMAL_COMMA.fullmatch, body))):
        return False
    header = next(_split(title[-1], ",")).cells
    return not count_numbers(header) and (len(header) == 1 or decimal == ",")


def _count_split_rows(text: str, delimiter: str) -> int:
    """The rows that this delimiter splits cleanly into cells with a number among them."""
    try:
        return sum(
            len(cells) > 1
            and count_numbers(cells) > 0
            and not any(cell.endswith((",", ";", "|")) for cell in cells)
            for _, cells in _split(text, delimiter)
        )
    except InputError:  # The wrong delimiter can make a cell too long for csv.
        return 0
