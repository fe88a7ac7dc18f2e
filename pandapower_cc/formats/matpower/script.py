"""Follow a case file's statements to the fields of `mpc`, or refuse at the line that cannot be."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pandapower_cc.errors import InputError
from pandapower_cc.formats.matpower.expression import NAME, Unreadable, evaluate, locate
from pandapower_cc.formats.matpower.text import Statement, split_statements

VERSION_1 = "a version 1 case; convert it in MATPOWER with savecase('new.m', loadcase('old.m'))"

_FUNCTION = re.compile(r"function\b\s*(?:\[?([\w\s,]*)\]?\s*=)?")
_ASSIGNMENT = re.compile(rf"({NAME})\s*([({{][^=]*)?=(?!=)\s*")
_INDEX_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?")
_HARMLESS = re.compile(r"(?:clc|disp|format|fprintf|warning)\b(?!\s*=)")
_RUNS_CODE = re.compile(r"\b(?:eval|evalc|evalin|assignin)\b")
_TEXTS = re.compile(
    r"\{[\s,;]*+(?:[-+$.\d][-+.\w]*+[\s,;]*+)*+\}'?|\[[\s,;]*+(?:\$\d+[\s,;]*+)++\]"
)
_BLOCK_START = re.compile(r"(?:if|for|parfor|while|switch|try)\b")
_BLOCK_END = re.compile(r"end(?:if|for|while|switch|function|_try_catch)?")
# The column numbers that MATPOWER's idx_* functions return, in the order they return them.
_INDEX_VALUES = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}


def read_fields(text: str) -> dict[str, Any]:
    """Each field of the case: a matrix, a string, rows of strings, or an `InputError`.

    The error of a field that cannot be read is kept, not raised, as the field may not be needed.
    """
    if "baseMVA" not in text and ".bus" not in text:
        raise InputError("not a MATPOWER case: it defines no mpc.bus")
    return _Script(split_statements(text)).run()


class _Script:
    def __init__(self, statements: Iterator[Statement]) -> None:
        self._statements = statements
        self._case = "mpc"
        self._variables: dict[str, Any] = {}
        self._open_ifs = 0

    def run(self) -> dict[str, Any]:
        for number, statement in enumerate(self._statements):
            header = _FUNCTION.match(statement.code)
            if header and number == 0:
                self._name_case(header[1] or "")
            elif header or statement.code == "return":
                break
            else:
                self._follow(statement)
        prefix = f"{self._case}."
        fields = (item for item in self._variables.items() if item[0].startswith(prefix))
        return {name.removeprefix(prefix): value for name, value in fields}

    def _name_case(self, outputs: str) -> None:
        names = outputs.replace(",", " ").split()
        if len(names) >= 4:
            raise InputError(VERSION_1)
        self._case = names[0] if names else self._case

    def _follow(self, statement: Statement) -> None:
        try:
            self._dispatch(statement)
        except Unreadable as cause:
            raise _not_followed(statement, cause) from None

    def _dispatch(self, statement: Statement) -> None:
        code = statement.code
        if re.match(r"if\b", code):
            self._enter_if(code[2:].strip())
        elif code == "else" and self._open_ifs:
            self._skip_branch()
        elif _BLOCK_END.fullmatch(code):
            self._open_ifs = max(self._open_ifs - 1, 0)
        elif code == "define_constants":
            self._define_constants()
        elif names := _INDEX_NAMES.fullmatch(code):
            self._name_columns(names[1].replace(",", " ").split(), names[2])
        elif assignment := _ASSIGNMENT.match(code):
            self._assign(statement, assignment)
        elif not _HARMLESS.match(code):
            raise Unreadable("only assignments of numbers, texts and arithmetic are read")

    def _enter_if(self, condition: str) -> None:
        value = evaluate(condition, self._variables)
        self._open_ifs += 1
        if not (value.size and value.all()):
            self._skip_branch()

    def _skip_branch(self) -> None:
        """Pass over the statements up to this block's `else` or `end`."""
        depth = 0
        for statement in self._statements:
            if depth == 0 and statement.code == "else":
                return
            if depth == 0 and re.match(r"else(?:if)?\b", statement.code):
                raise statement.error("only a plain if, else and end, each on its line, is read")
            depth += bool(_BLOCK_START.match(statement.code))
            depth -= bool(_BLOCK_END.fullmatch(statement.code))
            if depth < 0:
                self._open_ifs -= 1
                return
        raise Unreadable("its end is missing")

    def _define_constants(self) -> None:
        from matpowercaseframes.constants import BUS_TYPES, COLUMNS, COST_MODELS

        numbers = BUS_TYPES | COST_MODELS | {"COST": 5}
        for table in ("bus", "gen", "branch", "gencost"):
            numbers |= {name: number for number, name in enumerate(COLUMNS[table], 1)}
        self._variables |= {name: np.array([[float(n)]]) for name, n in numbers.items()}

    def _name_columns(self, names: list[str], function: str) -> None:
        if function not in _INDEX_VALUES:
            raise Unreadable(f"{function} is not known")
        for name, number in zip(names, _INDEX_VALUES[function], strict=False):
            self._variables[name] = np.array([[float(number)]])

    def _assign(self, statement: Statement, assignment: re.Match[str]) -> None:
        name, subscripts = assignment.groups()
        code = statement.code[assignment.end() :]
        if "eval" in code and _RUNS_CODE.search(code):
            raise Unreadable("it runs text as code")
        if name == self._case:
            if self._variables or subscripts or code not in ("[]", "struct", "struct()"):
                raise Unreadable(f"it replaces {name} as a whole")
        elif subscripts:
            try:
                self._assign_cells(name, subscripts, code)
            except Unreadable as cause:
                self._variables[name] = _not_followed(statement, cause)
        else:
            self._variables[name] = self._value(statement, name, assignment.end())

    def _value(self, statement: Statement, name: str, start: int) -> Any:
        """A string, rows of strings, a matrix, or the `InputError` of what cannot be read."""
        code = statement.code[start:]
        if re.fullmatch(r"\$\d+", code):
            return statement.strings[int(code[1:])]
        if _TEXTS.fullmatch(code):
            return _rows_of_texts(code, statement.strings)
        try:
            return evaluate(code, self._variables)
        except Unreadable as cause:
            return statement.error(f"cannot read {name}: {cause}", start + cause.offset)

    def _assign_cells(self, name: str, subscripts: str, code: str) -> None:
        if isinstance(self._variables.get(name), InputError):
            return
        # A copy, as MATLAB's `a = b` does not share cells.
        matrix = evaluate(name, self._variables).copy()
        cells = locate(subscripts, matrix, self._variables)
        value = evaluate(code, self._variables)
        shape = matrix[cells].shape
        if value.size != 1 and value.squeeze().shape != matrix[cells].squeeze().shape:
            raise Unreadable("its two sides differ in size")
        matrix[cells] = value if value.size == 1 else value.reshape(shape)
        self._variables[name] = matrix


def _not_followed(statement: Statement, cause: Unreadable) -> InputError:
    return statement.error(
        f"cannot follow `{statement.excerpt()}`, which may change the case: {cause}. "
        "Let MATPOWER write plain tables: savecase('new.m', loadcase('old.m'))"
    )


def _rows_of_texts(code: str, strings: list[str]) -> list[list[str | None]]:
    """A cell array's rows, with None for each number."""
    rows = [
        [strings[int(cell[1:])] if re.fullmatch(r"\$\d+", cell) else None for cell in cells]
        for line in re.split(r"[;\n]", code)
        if (cells := re.findall(r"[-+$.\w]+", line))
    ]
    return [list(row) for row in zip(*rows, strict=False)] if code.endswith("'") else rows
