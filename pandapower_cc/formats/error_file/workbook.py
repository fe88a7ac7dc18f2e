"""The rows of a workbook's sheet, and the text around them that can state a unit."""

import html
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from pandapower_cc.errors import InputError
from pandapower_cc.formats.error_file.cells import (
    HEAD,
    Remark,
    Row,
    Sheet,
    Stored,
    count_numbers,
    filled,
    plain_spaces,
)

MAX_UNPACKED_MB = 250
REMEDY = "save it as .xlsx or CSV, without a password"
_ATTACHED = {
    "comments": "a note on a cell",
    "threadedComment": "a comment",
    "drawing": "a text box",
}


def read_workbook(data: bytes, wanted: str | int | None) -> Sheet:
    import openpyxl

    try:
        # openpyxl warns of styles and extensions that it skips.
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MB * 10**6:
                raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                sheet = _choose(book.worksheets, wanted)
                return Sheet(
                    list(filled(_sheet_rows(sheet))),
                    name=sheet.title,
                    remarks=list(_remarks(archive, sheet)),
                    hints=list(_cover_texts(book.worksheets, sheet)),
                )
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib or the XML parser.
        raise InputError(f"damaged, or not an Excel workbook; {REMEDY}") from error


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    """The wanted sheet, or else the only visible one that holds a table of numbers."""
    if wanted is not None:
        return _look_up(sheets, wanted)
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    ranks = [_rank(sheet) for sheet in visible]
    best = [sheet for sheet, rank in zip(visible, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1 and max(ranks):
        names = [sheet.title for sheet in best]
        raise InputError(f"the sheets {names} all hold numbers; choose one with sheet=")
    return best[0]


def _look_up(sheets: list[Any], wanted: str | int) -> Any:
    """By name, or else by position, which a command line can give only as text."""
    for sheet in sheets:
        if wanted == sheet.title:
            return sheet
    for position, sheet in enumerate(sheets):
        if wanted in (position, str(position)):
            return sheet
    raise InputError(f"no sheet {wanted!r}; it has {[sheet.title for sheet in sheets]}")


def _rank(sheet: Any) -> int:
    """2 for a table of numbers, 1 for a stray number as on a cover, 0 for none."""
    return min(2, sum(count_numbers(row.cells) > 0 for row in _head(sheet)))


def _head(sheet: Any) -> list[Row]:
    return list(islice(filled(_sheet_rows(sheet)), HEAD))


def _remarks(archive: zipfile.ZipFile, sheet: Any) -> Iterator[Remark]:
    """openpyxl's fast mode reads neither notes nor text boxes, so they come from the archive."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path

    yield Remark(f"the name of sheet {sheet.title!r}", sheet.title)
    parts = set(archive.namelist())
    links = get_rels_path(sheet._worksheet_path)
    for link in get_dependents(archive, links) if links in parts else ():
        kind = _ATTACHED.get(link.Type.rsplit("/", 1)[-1])
        if kind and link.target in parts:
            xml = archive.read(link.target).decode(errors="replace")
            for paragraph in re.split(r"</(?:text|a:p)>", xml.split("</authors>")[-1]):
                runs = re.findall(r"<(?:a:t|t|text)(?: [^<>]*)?>([^<]*)", paragraph)
                yield Remark(f"sheet {sheet.title!r}, {kind}", html.unescape("".join(runs)))


def _cover_texts(sheets: list[Any], chosen: Any) -> Iterator[Remark]:
    """The rows of the sheets that describe the workbook. Other tables have units of their own."""
    for sheet in sheets:
        rows = _head(sheet) if sheet is not chosen and sheet.sheet_state == "visible" else []
        if 2 * sum(count_numbers(row.cells) > 0 for row in rows) <= len(rows):
            for row in rows:
                yield Remark(f"sheet {sheet.title!r}, row {row.line}", ", ".join(row.cells))


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers declare a smaller range than they fill.
    for line, cells in enumerate(sheet.iter_rows(), 1):
        yield Row(line, [_as_text(cell) for cell in cells])


def _as_text(cell: Any) -> str:
    value = cell.value
    if type(value) not in (int, float):
        return "" if value is None else plain_spaces(str(value)).strip()
    number = Stored(str(value).removesuffix(".0"))
    number.number_format = cell.number_format or ""
    return number
