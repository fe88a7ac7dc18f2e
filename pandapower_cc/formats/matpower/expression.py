"""The little MATLAB arithmetic that case files use, worked out without executing anything."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Cells = tuple[NDArray[np.intp], ...]

_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\[[^\[\]]*\]|\.[*/^]|\S")
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
# In brackets "1 - 2" is one value and "1 -2" is two.
_SPACED_OPERATOR = re.compile(r" ?(\.?[*/^]) ?| ?([+-]) ")
_ROW = re.compile(r"[^;\n]+")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS |= {"true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


class Unreadable(Exception):
    """Code that is wrong, or beyond this reader. `offset` is where in it."""

    def __init__(self, problem: str, offset: int = 0) -> None:
        super().__init__(problem)
        self.offset = offset


def evaluate(code: str, variables: Mapping[str, Any]) -> Matrix:
    """The value of an expression, always with two dimensions."""
    if code.startswith("[") and code.find("]") == len(code) - 1:
        return _matrix(code, variables)
    parser = _Parser(code, variables)
    try:
        with np.errstate(all="ignore"):
            value = parser.sum()
    except RecursionError:
        raise Unreadable("it is nested too deeply") from None
    parser.expect("")
    return value


def locate(subscripts: str, matrix: Matrix, variables: Mapping[str, Any]) -> Cells:
    """The cells of `matrix` that subscripts such as "(:, [PD QD])" select."""
    parser = _Parser(subscripts, variables)
    cells = parser.cells(matrix)
    parser.expect("")
    return cells


def _matrix(code: str, variables: Mapping[str, Any]) -> Matrix:
    rows = code[1:-1].replace(",", " ").replace(";", "\n").split("\n")
    if not any(row.strip() for row in rows):
        return np.empty((0, 0))
    try:
        return np.loadtxt(rows, ndmin=2, comments=None)
    except ValueError:
        return _matrix_by_cell(code, variables)


def _matrix_by_cell(code: str, variables: Mapping[str, Any]) -> Matrix:
    """The slow way, for cells such as 50/3 and to find the row that is at fault."""
    matches = _ROW.finditer(code, 1, len(code) - 1)
    rows = {row.start(): values for row in matches if (values := _row(row, variables))}
    usual = Counter(map(len, rows.values())).most_common(1)[0][0]
    for number, (offset, row) in enumerate(rows.items(), 1):
        if len(row) != usual:
            raise Unreadable(f"row {number} has {len(row)} values, the others {usual}", offset)
    return np.array(list(rows.values()))


def _row(row: re.Match[str], variables: Mapping[str, Any]) -> list[float]:
    parts = (" ".join(part.split()) for part in row[0].split(","))
    cells = [cell for part in parts for cell in _SPACED_OPERATOR.sub(r"\1\2", part).split()]
    return [_cell(cell, variables, row.start()) for cell in cells]


def _cell(code: str, variables: Mapping[str, Any], offset: int) -> float:
    if _PLAIN_NUMBER.fullmatch(code):
        return float(code)
    try:
        return evaluate(code, variables).item()
    except (Unreadable, ValueError):
        shown = "a text in quotes" if "$" in code else repr(code[:40])
        raise Unreadable(f"{shown} is not a number", offset) from None


def _apply(operator: str, left: Matrix, right: Matrix) -> Matrix:
    """MATLAB's operator, where it works cell by cell. Matrix algebra is refused."""
    scalars = (left.size == 1, right.size == 1)
    by_cell = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
    if not by_cell or not (any(scalars) or left.shape == right.shape):
        raise Unreadable(f"{operator!r} is not a cell-by-cell operation here")
    return _OPERATORS[operator[-1]](left, right)


class _Parser:
    """Recursive descent with MATLAB's precedence: one method for each level."""

    def __init__(self, code: str, variables: Mapping[str, Any]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(code))]
        self._variables = variables

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in wanted else ""

    def expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise self._unexpected()
        self._tokens.pop()

    def _unexpected(self) -> Unreadable:
        token = self._tokens[-1]
        return Unreadable(f"{token[:40]!r} is not understood" if token else "it is incomplete")

    def sum(self) -> Matrix:
        value = self._product()
        while operator := self._take("+", "-"):
            value = _apply(operator, value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._sign() * self._power()
        while operator := self._take("*", "/", ".*", "./"):
            value = _apply(operator, value, self._sign() * self._power())
        return value

    def _sign(self) -> float:
        return -1.0 if self._take("+", "-") == "-" else 1.0

    def _power(self) -> Matrix:
        value = self._operand()
        while operator := self._take("^", ".^"):
            value = _apply(operator, value, self._sign() * self._operand())
        return value

    def _operand(self) -> Matrix:
        token = self._tokens[-1]
        if token == "(":
            return self._bracketed()
        if re.fullmatch(_NUMBER, token):
            return np.array([[float(self._take(token).lower().replace("d", "e"))]])
        if token.startswith("[") and token.endswith("]"):
            return _matrix(self._take(token), self._variables)
        if re.fullmatch(NAME, token):
            return self._named(self._take(token))
        raise self._unexpected()

    def _bracketed(self) -> Matrix:
        self.expect("(")
        value = self.sum()
        self.expect(")")
        return value

    def _named(self, name: str) -> Matrix:
        value = self._variables.get(name)
        if isinstance(value, np.ndarray):
            return value[self.cells(value)] if self._tokens[-1] == "(" else value
        if value is None and name in _FUNCTIONS:
            return _FUNCTIONS[name](self._bracketed())
        if value is None and name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        raise Unreadable(f"the value of {name!r} is not known")

    def cells(self, matrix: Matrix) -> Cells:
        self.expect("(")
        rows = self._subscript(matrix.shape[0])
        self.expect(",")
        columns = self._subscript(matrix.shape[1])
        self.expect(")")
        return np.ix_(rows, columns)

    def _subscript(self, size: int) -> NDArray[np.intp]:
        if self._take(":"):
            return np.arange(size)
        numbers = self.sum().ravel(order="F")
        if not np.isin(numbers, np.arange(1, size + 1)).all():
            raise Unreadable("a subscript lies outside the table")
        return numbers.astype(np.intp) - 1
