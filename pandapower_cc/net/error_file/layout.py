"""Where the header is, and which columns hold errors."""

import re
from itertools import zip_longest

from pandapower_cc.errors import InputError
from pandapower_cc.net.error_file.cells import GAP, HEAD, NUMBER, Column, Row, Sheet, count_numbers

_LABEL = re.compile(r"(?i)[a-z_]+\.\d+(\.\w+)?")
_TIME_WORD = (
    "time|timestamp|stamp|date|datetime|year|month|day|hour|minute|step|timestep|period|interval"
    "|snapshot|index|sample|scenario|observation|utc|gmt|ces?t|mes?z|zeit|zeitstempel|zeitpunkt"
    "|zeitschritt|uhrzeit|datum|jahr|monat|tag|stunde|schritt|heure|fecha|hora"
)
_TIME_PART = f"(?:{_TIME_WORD}|start|end|from|to|von|bis|local|of|and|und|id)"
_TIME_HEADER = re.compile(
    rf"(?i)(t|#|(?=.*(?:{_TIME_WORD})){_TIME_PART}s?([\W_]{{0,3}}{_TIME_PART}){{0,3}})\s*([(\[].*)?"
)
_TIME = re.compile(r"(\d{1,4}([-/])\w{1,3}\2\d{2,4}|\d\d?\.\d\d?\.\d{4}|\d\d?:\d\d)([T\s:+Z].*)?")
_UNIT = r"[kmg]?(?:wh?|var|va)|%|p\.?u\.?"
_UNIT_CELL = re.compile(rf"(?i)(?:in )?[(\[]?({_UNIT})[)\]]?")
_HEADER_UNIT = re.compile(rf"(?i)(.+?)(?:[(\[](?:in )?| in |/ ?)({_UNIT})[)\]]?")
_OTHER_UNIT = re.compile(r"(?i)(?<!\d )(?<![^\W_])([kg](?:w|var)|p\.u\.|in (?:%|w|pu))(?![^\W_])")
_SUMMARY = re.compile(r"(?i)\b(total|sum|summe|gesamt|mean|average|mittelwert|std|min|max)\b")


def find_table(sheet: Sheet, unit: str) -> tuple[list[Column], list[str] | None]:
    """The columns of numbers, and the rows' labels if they form a square matrix."""
    at = _find_header(sheet)
    header = sheet.rows[at]
    body = [row for row in sheet.rows[at + 1 :] if not _is_comment(row)]
    units = body.pop(0) if body and _is_units(body[0]) else Row(header.line, [])
    if not body:
        raise sheet.error(header.line, "no rows below this header")
    columns = _columns(sheet, header, body, units, unit)
    if _is_matrix(columns):
        _check_headers(sheet, at, columns[1:], unit)
        return _in_order(columns), [column.header for column in columns[1:]]
    times: list[Column] = []
    errors: list[Column] = []
    for column in columns:
        (times if _is_time(column, column is columns[0]) else errors).append(column)
    _check_headers(sheet, at, errors, unit)
    _refuse_footer(sheet, times)
    return errors, None


def _find_header(sheet: Sheet) -> int:
    """The row above the numbers that names their columns best."""
    rows = sheet.rows[:HEAD]
    lower = rows[min(len(rows) // 2, 20) :]
    places = sorted(
        {j for row in lower for j, cell in enumerate(row.cells) if NUMBER.fullmatch(cell)}
    )
    if not places:
        raise InputError(
            "no table of numbers; cells must be split by commas, semicolons, tabs or pipes, "
            "and formulas must be saved with their values"
        )
    ranks = []
    for at, row in enumerate(rows):
        # A title fills only the first column, and a header may leave that one empty.
        cells = [row.cells[j] for j in places[1:] or places if j < len(row.cells) and row.cells[j]]
        if 2 * len(cells) < len(places[1:] or places) or _is_units(row):
            continue
        known = sum(bool(_LABEL.fullmatch(c) or _TIME_HEADER.fullmatch(c)) for c in row.cells)
        words = [c for c in cells if not (NUMBER.fullmatch(c) or _TIME.fullmatch(c))]
        first = row.cells[places[0]]
        if words or (all(map(str.isdigit, cells)) and (known or _is_name(first, places))):
            if not any(map(_is_measured, [first, *cells])):
                texts = len(words) + _is_name(first, places)
                ranks.append((known, not _is_comment(row), texts, at))
        elif count_numbers(cells) and not _is_comment(row):
            if not ranks and _names_are_numbers(row, rows[at + 1 :]):
                return at
            break
    if ranks:
        return max(ranks)[-1]
    raise sheet.error(row.line, "no header above the numbers; add a row of labels such as load.0")


def _is_name(cell: str, places: list[int]) -> bool:
    return len(places) > 1 and bool(cell) and not NUMBER.fullmatch(cell)


def _is_measured(cell: str) -> bool:
    return bool(cell and not cell.isdigit() and (NUMBER.fullmatch(cell) or GAP.fullmatch(cell)))


def _names_are_numbers(row: Row, below: list[Row]) -> bool:
    """Names such as 101 stand out only from values that have a sign or decimals."""
    names = [cell for cell in row.cells if cell]
    return all(map(str.isdigit, names)) and any(_is_measured(c) for r in below for c in r.cells)


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith(("#", "//")) and not GAP.fullmatch(first)


def _is_units(row: Row) -> bool:
    return any(map(_UNIT_CELL.fullmatch, row.cells)) and not count_numbers(row.cells)


def _columns(sheet: Sheet, header: Row, body: list[Row], units: Row, given: str) -> list[Column]:
    names = [header.cells[0].removeprefix("# "), *header.cells[1:]]
    while not names[-1]:
        names.pop()
    for line, cells in body:
        if any(cells[len(names) :]) or len(cells) < len(names) - HEAD:
            raise sheet.error(line, f"{len(cells)} cells, but the header has {len(names)}")
    lines = [row.line for row in body]
    columns = []
    rows = (row.cells[: len(names)] for row in [units, *body])
    for name, unit, *cells in zip_longest(names, *rows, fillvalue=""):
        if name or any(cells):
            if marked := _HEADER_UNIT.fullmatch(name):
                name = marked[1].strip()
                _check_unit(sheet, header.line, name, marked[2], given)
            if unit and not _TIME_HEADER.fullmatch(name) and count_numbers(cells[:1]):
                _check_unit(sheet, units.line, name, unit, given)
            columns.append(Column(re.sub(r"^Unnamed: \d+$", "", name), cells, lines))
    return columns


def _check_unit(sheet: Sheet, line: int, name: str, unit: str, given: str) -> None:
    expected = given.replace("W", "var") if name.lower().endswith("q_mvar") else given
    found = _UNIT_CELL.fullmatch(unit)
    if not found or found[1].lower() != expected.lower():
        remedy = "convert it" if "var" not in unit.lower() else "use Mvar, under load.0.q_mvar"
        raise sheet.error(line, f"the unit must be {expected}; {remedy}", name, unit)


def _is_matrix(columns: list[Column]) -> bool:
    return sorted(columns[0].cells) == sorted(column.header for column in columns[1:])


def _in_order(columns: list[Column]) -> list[Column]:
    """A matrix's columns, with its rows in the same order."""
    labels, *rest = columns
    order = [labels.cells.index(column.header) for column in rest]
    lines = [labels.lines[i] for i in order]
    return [Column(column.header, [column.cells[i] for i in order], lines) for column in rest]


def _is_time(column: Column, is_first: bool) -> bool:
    head = column.cells[:HEAD]
    if _TIME_HEADER.fullmatch(column.header):
        # Negative numbers are errors of an element that happens to have such a name.
        return not any(cell.startswith(("-", "−")) and NUMBER.fullmatch(cell) for cell in head)
    if is_first and not column.header:
        counts = [cell for cell in head if NUMBER.fullmatch(cell)]
        if counts and all(map(str.isdigit, counts)):
            return True
    times = sum(bool(_TIME.fullmatch(cell)) for cell in head)
    return 2 * times > len(head) and not _LABEL.fullmatch(column.header)


def _check_headers(sheet: Sheet, at: int, columns: list[Column], given: str) -> None:
    line = sheet.rows[at].line
    if not columns:
        raise sheet.error(line, "no column besides the time")
    for title in sheet.rows[:at]:
        unit = _OTHER_UNIT.search(" ".join(title.cells))
        if unit and unit[1].lower().removeprefix("in ").replace("var", "w") != given.lower():
            raise sheet.error(title.line, f"says {unit[1]!r}; convert the errors to MW and Mvar")
    seen = set()
    for header, cells, _ in columns:
        if not header:
            value = next(filter(None, cells), "")
            raise sheet.error(line, f"the column that starts with {value!r} has no header")
        if re.search(r"(?i)_k(w|var)$", header):
            raise sheet.error(line, "the unit must be MW or Mvar; convert it", header)
        key = header.lower() if _LABEL.fullmatch(header) else header
        if key in seen:
            raise sheet.error(line, "this header stands twice", header)
        seen.add(key)


def _refuse_footer(sheet: Sheet, times: list[Column]) -> None:
    """A total's caption usually stands in the time column, which is not read as numbers."""
    dated = None
    for i, cells in enumerate(zip(*(column.cells for column in times), strict=True)):
        text = " ".join(cells).strip()
        has_digit = bool(re.search(r"\d", text))
        dated = has_digit if dated is None else dated
        if _SUMMARY.search(text) or (dated and not has_digit):
            problem = "not a time; delete the row if it is a total or a mean"
            raise sheet.error(times[0].lines[i], problem, times[0].header, text)
