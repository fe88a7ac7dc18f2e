"""Every unit that a file states must be the one in which it is read."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pandapower_cc.errors import InputError
from pandapower_cc.formats.error_file.cells import Column, Remark, Row, Sheet, Stored, Table
from pandapower_cc.formats.error_file.layout import is_units
from pandapower_cc.formats.error_file.unit_words import Unit, lone_unit, split_header, units_in

PER_MW = {"W": 1e6, "kW": 1e3, "MW": 1.0}

# Of an Excel number format: colours, locales and conditions; padding; and the digits.
_NOT_SHOWN = re.compile(r'("[^"]*")|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|General|[0#?@,]')
_IN_THOUSANDS = re.compile(r"[0#],+(?![0#?,])")


class _Statement(NamedTuple):
    """A unit and where it stands: a line or a place's name. `column` is None for all."""

    unit: Unit
    where: int | str
    column: Column | None = None


def check_units(sheet: Sheet, table: Table, unit: str | None, file_name: str) -> None:
    """Text beyond the sheet counts only if neither the caller nor the sheet gives the unit."""
    statements = list(_statements(sheet, table))
    otherwise = "delete that text"
    if unit is None and not statements:
        statements = list(_in_remarks([*sheet.hints, *_in_file_name(file_name)]))
        otherwise = "pass unit='MW'"
    for statement in statements:
        if cure := _cure(statement, unit or "MW"):
            raise _error(sheet, statement, f"{cure}. If it is not about the errors, {otherwise}")
    _check_reactive_title(sheet, table, statements)


def _statements(sheet: Sheet, table: Table) -> Iterator[_Statement]:
    """The units in the sheet's notes, headers, number formats and remarks."""
    by_position = {column.position: column for column in table.columns}
    for row in table.notes:
        yield from _in_note(row, by_position)
    line = table.header.line
    for position, cell in enumerate(table.header.cells):
        column = by_position.get(position)
        units = split_header(cell)[1] if column else units_in(cell)
        yield from (_Statement(unit, line, column) for unit in units)
    for column in table.columns:
        yield from _in_number_formats(column)
    yield from _in_remarks(list(sheet.remarks))


def _in_note(row: Row, columns: dict[int, Column]) -> Iterator[_Statement]:
    """In a row of units, each is about its column. `Unit;MW` and titles are about all."""
    lone = [lone_unit(cell) for cell in row.cells]
    count = sum(map(bool, lone))
    by_column = is_units(row) and (count >= min(2, len(columns)) or not row.cells[0])
    for position, (cell, unit) in enumerate(zip(row.cells, lone, strict=True)):
        column = columns.get(position) if by_column else None
        # Beside other units, even a word that is not known as one is one.
        is_unknown = column and cell.strip("-–—[]() ")
        units = [unit] if unit else units_in(cell) or [Unit(cell)] * bool(is_unknown)
        yield from (_Statement(each, row.line, column) for each in units)


def _in_number_formats(column: Column) -> Iterator[_Statement]:
    """The units that a workbook displays beside numbers, each at the first row of its format."""
    cells = zip(column.cells, column.lines, strict=True)
    numbers = [(cell.number_format, line) for cell, line in cells if isinstance(cell, Stored)]
    for number_format, line in dict(reversed(numbers)).items():
        shown = _NOT_SHOWN.sub(lambda part: part[1] or part[2] or part[3] or "", number_format)
        in_thousands = bool(_IN_THOUSANDS.search(number_format))
        for section in shown.split(";"):
            for unit in units_in("[" + section.replace('"', " ").strip(" .+-E()") + "]"):
                yield _Statement(unit._replace(is_multiple=in_thousands), line, column)


def _in_remarks(remarks: list[Remark]) -> Iterator[_Statement]:
    for place, text in remarks:
        for line in text.splitlines():
            yield from (_Statement(unit, place) for unit in units_in(line))


def _in_file_name(name: str) -> list[Remark]:
    """Names are terse and in any case, so only a unit in its standard spelling counts."""
    return [Remark("its name", name)] if re.search("kW|kvar|MWh", name) else []


def _is_reactive(column: Column) -> bool:
    return column.header.lower().endswith("q_mvar")


def _cure(statement: _Statement, given: str) -> str | None:
    """None if the statement agrees with the unit in which the file is read."""
    symbol, is_multiple = statement.unit
    column = statement.column
    active = symbol.replace("var", "W")
    if is_multiple:
        return "the numbers are a multiple of it; convert them to MW and Mvar"
    if symbol in ("%", "p.u."):
        return "multiply each error by the power that it is relative to, to get MW"
    if active.endswith("Wh"):
        return "that is energy; divide it by the length of a step in hours, to get power"
    if active not in PER_MW:
        return "convert the errors to MW and Mvar"
    if active != given:
        return f"it is being read in {given}; pass unit={active!r} if all columns are in that unit"
    if column and (symbol != active) != _is_reactive(column):
        return "var belongs under a label such as load.0.q_mvar, and W under the others"
    return None


def _check_reactive_title(sheet: Sheet, table: Table, statements: list[_Statement]) -> None:
    """A file that speaks only of Mvar, and has no column of Q, would have its Q read as P."""
    only_reactive = statements and all("var" in each.unit.symbol for each in statements)
    if only_reactive and not any(map(_is_reactive, table.columns)):
        raise _error(sheet, statements[0], "give errors of Q a label such as load.0.q_mvar")


def _error(sheet: Sheet, statement: _Statement, cure: str) -> InputError:
    unit, where, column = statement
    if isinstance(where, str):
        return InputError(f"{where} says {unit.symbol!r}; {cure}")
    if column:
        return sheet.error(where, f"not the unit expected here; {cure}", column.header, unit.symbol)
    return sheet.error(where, f"says {unit.symbol!r}; {cure}")
