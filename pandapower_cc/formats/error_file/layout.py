"""Where the header is, and which columns hold errors."""

import re
from itertools import zip_longest

from pandapower_cc.errors import InputError
from pandapower_cc.formats.error_file.cells import (
    GAP,
    HEAD,
    LABEL,
    NUMBER,
    TIME,
    Column,
    Row,
    Sheet,
    Table,
    count_numbers,
)
from pandapower_cc.formats.error_file.unit_words import is_surely_unit, lone_unit, split_header

_TIME_WORD = (
    "time|timestamp|stamp|date|datetime|year|month|day|hour|minute|step|timestep|period|interval"
    "|snapshot|index|sample|scenario|observation|utc|gmt|ces?t|mes?z|zeit|zeitstempel|zeitpunkt"
    "|zeitschritt|uhrzeit|datum|jahr|monat|tag|stunde|schritt|heure|fecha|hora"
)
_TIME_PART = f"(?:{_TIME_WORD}|start|end|from|to|von|bis|local|of|and|und|id)"
_TIME_HEADER = re.compile(
    rf"(?i)(t|#|(?=.*(?:{_TIME_WORD})){_TIME_PART}s?([\W_]{{0,3}}{_TIME_PART}){{0,3}})\s*([(\[].*)?"
)


def find_table(sheet: Sheet) -> Table:
    """The sheet's header, notes, times and errors. Raises `InputError`."""
    at = _find_header(sheet)
    header = sheet.rows[at]
    notes = sheet.rows[:at]
    body = list[Row]()
    for row in sheet.rows[at + 1 :]:
        is_note = _is_comment(row) or (not body and is_units(row))
        (notes if is_note else body).append(row)
    if not body:
        raise sheet.error(header.line, "no rows below this header")
    columns = _columns(sheet, header, body)
    if _is_matrix(columns):
        _check_headers(sheet, header.line, columns[1:])
        labels = [column.header for column in columns[1:]]
        return Table(header, _in_order(columns), [], labels, notes)
    times: list[Column] = []
    errors: list[Column] = []
    for column in columns:
        (times if _is_time(column, column is columns[0]) else errors).append(column)
    _check_headers(sheet, header.line, errors)
    return Table(header, errors, times, None, notes)


def _find_header(sheet: Sheet) -> int:
    """The position of the row above the numbers that names their columns best.

    Rows rank by their labels and names of times, then by being no comment, then by their texts.
    Of equals, the lowest wins.
    """
    rows = sheet.rows[:HEAD]
    places = _places_of_numbers(rows)
    ranks = []
    for at, row in enumerate(rows):
        # A title fills only the first column, and a header may leave that one empty.
        cells = [row.cells[j] for j in places[1:] or places if j < len(row.cells) and row.cells[j]]
        if 2 * len(cells) < len(places[1:] or places) or is_units(row):
            continue
        known = sum(bool(LABEL.fullmatch(c) or _TIME_HEADER.fullmatch(c)) for c in row.cells)
        words = [c for c in cells if not (NUMBER.fullmatch(c) or TIME.fullmatch(c))]
        first = row.cells[places[0]]
        if words or (all(map(str.isdigit, cells)) and (known or _is_name(first, places))):
            if not any(map(_is_measured, [first, *cells])):
                texts = len(words) + _is_name(first, places)
                ranks.append((known, not _is_comment(row), texts, at))
        elif count_numbers(cells) and not _is_comment(row):
            if not ranks and _is_about_columns(row, rows[at + 1 :]):
                continue
            if not ranks and _names_are_numbers(row, rows[at + 1 :]):
                return at
            break
    if ranks:
        return max(ranks)[-1]
    raise sheet.error(row.line, "no header above the numbers; add a row of labels such as load.0")


def _places_of_numbers(rows: list[Row]) -> list[int]:
    """The positions of the columns with numbers, far enough down to be past any title."""
    lower = rows[min(len(rows) // 2, 20) :]
    places = {j for row in lower for j, cell in enumerate(row.cells) if NUMBER.fullmatch(cell)}
    if not places:
        raise InputError(
            "no table of numbers; cells must be split by commas, semicolons, tabs or pipes, "
            "hold no unit such as % or kW, and formulas must be saved with their values"
        )
    return sorted(places)


def _is_about_columns(row: Row, below: list[Row]) -> bool:
    """Such as the installed power, with a caption and above a header that is beyond doubt."""
    has_caption = re.fullmatch(r"\D+", row.cells[0]) and not GAP.fullmatch(row.cells[0])
    headers = (cell for each in below if not count_numbers(each.cells) for cell in each.cells)
    return bool(has_caption) and any(
        LABEL.fullmatch(c) or _TIME_HEADER.fullmatch(c) for c in headers
    )


def _is_name(cell: str, places: list[int]) -> bool:
    return len(places) > 1 and bool(cell) and not NUMBER.fullmatch(cell)


def _is_measured(cell: str) -> bool:
    """Whether the cell holds a gap, or a number that is more than digits and so is no name."""
    return bool(cell and not cell.isdigit() and (NUMBER.fullmatch(cell) or GAP.fullmatch(cell)))


def _names_are_numbers(row: Row, below: list[Row]) -> bool:
    """Names such as 101 stand out only from values that have a sign or decimals."""
    names = [cell for cell in row.cells if cell]
    return all(map(str.isdigit, names)) and any(_is_measured(c) for r in below for c in r.cells)


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith(("#", "//")) and not GAP.fullmatch(first)


def is_units(row: Row) -> bool:
    """Whether this is a row of units. One element may be called W, but none is called kW."""
    cells = [cell for cell in row.cells[1:HEAD] if not GAP.fullmatch(cell)] or row.cells[:1]
    if count_numbers(row.cells):
        return False
    units = list(filter(lone_unit, cells))
    return any(map(is_surely_unit, units)) or 2 * len(units) > len(cells)


def _columns(sheet: Sheet, header: Row, body: list[Row]) -> list[Column]:
    """The columns that have a header or any cell, their headers without units."""
    names = [header.cells[0].removeprefix("# "), *header.cells[1:]]
    while not names[-1]:
        names.pop()
    for line, cells in body:
        if any(cells[len(names) :]) or len(cells) < len(names) - HEAD:
            raise sheet.error(line, f"{len(cells)} cells, but the header has {len(names)}")
    lines = [row.line for row in body]
    rows = (row.cells[: len(names)] for row in body)
    return [
        Column(re.sub(r"^Unnamed: \d+$", "", split_header(name)[0]), cells, lines, position)
        for position, (name, *cells) in enumerate(zip_longest(names, *rows, fillvalue=""))
        if name or any(cells)
    ]


def _is_matrix(columns: list[Column]) -> bool:
    """Whether the first column repeats the other columns' headers, in any order."""
    labels, *rest = columns
    if len(labels.cells) != len(rest):
        return False
    return sorted(map(_key, labels.cells)) == sorted(_key(column.header) for column in rest)


def _key(label: str) -> str:
    return " ".join(split_header(label)[0].casefold().split())


def _in_order(columns: list[Column]) -> list[Column]:
    """A matrix's columns, with its rows in the same order."""
    labels, *rest = columns
    row_of = {_key(label): row for row, label in enumerate(labels.cells)}
    order = [row_of[_key(column.header)] for column in rest]
    lines = [labels.lines[i] for i in order]
    return [c._replace(cells=[c.cells[i] for i in order], lines=lines) for c in rest]


def _is_time(column: Column, is_first: bool) -> bool:
    """Whether the column holds times or a running number, and so no errors."""
    head = column.cells[:HEAD]
    if _TIME_HEADER.fullmatch(column.header):
        # Negative numbers are errors of an element that happens to have such a name.
        return not any(cell.startswith(("-", "−")) and NUMBER.fullmatch(cell) for cell in head)
    if is_first and not column.header:
        counts = [cell for cell in head if NUMBER.fullmatch(cell)]
        if counts and all(map(str.isdigit, counts)):
            return True
    times = sum(bool(TIME.fullmatch(cell)) for cell in head)
    return 2 * times > len(head) and not LABEL.fullmatch(column.header)


def _check_headers(sheet: Sheet, line: int, columns: list[Column]) -> None:
    if not columns:
        raise sheet.error(line, "no column besides the time")
    seen = set()
    for header, cells, *_ in columns:
        if not header:
            value = next(filter(None, cells), "")
            problem = f"the column that starts with {value!r} has no header"
            raise sheet.error(line, f"{problem}; a covariance's rows repeat its headers")
        if _key(header) in seen:
            raise sheet.error(line, "this header stands twice", header)
        seen.add(_key(header))
