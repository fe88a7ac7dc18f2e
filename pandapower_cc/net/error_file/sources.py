"""The rows of a delimited text file or of a workbook's sheet."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from pandapower_cc.errors import InputError
from pandapower_cc.net.decoding import decode, read_bytes
from pandapower_cc.net.error_file.cells import HEAD, Row, Sheet, Stored, count_numbers

MAX_FILE_MB = 100
MAX_UNPACKED_MB = 250
MAX_CELLS = 10_000_000
_DECIMAL_COMMA = re.compile(r"[-+−–]?\d+([.\s]\d{3})*(,\d+)?([eE][-+]?\d+)?")
_REMEDY = "save it as .xlsx or CSV, without a password"


def read_sheet(
    file: Path, sheet: str | int | None, decimal: str | None, encoding: str | None
) -> Sheet:
    data = read_bytes(file, MAX_FILE_MB)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, sheet)
    text = _decode(data, encoding).lstrip("\ufeff").rstrip("\x1a")
    if data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")) or re.search("[\0-\x08]", text[:4096]):
        raise InputError(f"a legacy .xls or another binary file; {_REMEDY}")
    if sheet is not None:
        raise InputError(f"a text file has no sheets; leave out sheet={sheet!r}")
    text = _plain_spaces(text).replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'(?i)"?sep=([^"\n]).*', text):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _find_delimiter(text, decimal)
    return Sheet(list(_filled(_split(text, delimiter))), delimiter=delimiter)


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        return decode(data) if encoding is None else data.decode(encoding)
    except (LookupError, TypeError, UnicodeError) as error:
        raise InputError(f"cannot be read with encoding={encoding!r}: {error}") from None


def _plain_spaces(text: str) -> str:
    return text.replace("\xa0", " ").replace("\u202f", " ").replace("\u200b", "")


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    count = 0
    for row in rows:
        count += len(row.cells) + 1
        if count > MAX_CELLS:
            raise InputError(f"more than the limit of {MAX_CELLS:,} cells")
        if any(row.cells):
            yield row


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
    try:
        return sum(
            len(cells) > 1
            and count_numbers(cells) > 0
            and not any(cell.endswith((",", ";", "|")) for cell in cells)
            for _, cells in _split(text, delimiter)
        )
    except InputError:  # The wrong delimiter can make a cell too long for csv.
        return 0


def _read_workbook(data: bytes, wanted: str | int | None) -> Sheet:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MB * 10**6:
                raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
        # openpyxl warns of styles and extensions that it skips.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            ) as book,
        ):
            sheet = _choose(book.worksheets, wanted)
            return Sheet(list(_filled(_sheet_rows(sheet))), name=sheet.title)
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib or the XML parser.
        raise InputError(f"damaged, or not an Excel workbook; {_REMEDY}") from error


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is not None:
        for position, sheet in enumerate(sheets):
            if wanted in (position, sheet.title):
                return sheet
        raise InputError(f"no sheet {wanted!r}; it has {[sheet.title for sheet in sheets]}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    ranks = [_rank(sheet) for sheet in visible]
    best = [sheet for sheet, rank in zip(visible, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1 and max(ranks):
        names = [sheet.title for sheet in best]
        raise InputError(f"the sheets {names} all hold numbers; choose one with sheet=")
    return best[0]


def _rank(sheet: Any) -> int:
    """2 for a table of numbers, 1 for a stray number as on a cover, 0 for none."""
    rows = islice(_filled(_sheet_rows(sheet)), HEAD)
    return min(2, sum(count_numbers(row.cells) > 0 for row in rows))


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers declare a smaller range than they fill.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield Row(line, [_as_text(value) for value in values])


def _as_text(value: object) -> str:
    if type(value) in (int, float):
        return Stored(str(value).removesuffix(".0"))
    return "" if value is None else _plain_spaces(str(value)).strip()
