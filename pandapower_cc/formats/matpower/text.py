"""From a file's bytes to MATLAB statements without comments."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.formats.decoding import decode, read_bytes

MAX_FILE_MB = 64

# Stands for a continued line: white space to the parser, but still a line to count.
_CONTINUED = "\v"
_BLANKS = ("\v", "\f", "\x1a", "\xa0", "\u202f", "\u200b", "\ufeff")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
# A quote straight after a value is a transpose, not the start of a string.
_NOT_CODE = re.compile(
    r"""'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+"|%.*|#.*|\.\.\..*\n"""
)
_BRACKET = re.compile(r"[\[\](){}]")
_BRACKET_OR_END = re.compile(r"[\[\](){};,\n]")


@dataclass(frozen=True)
class Statement:
    """One statement. Each string in `code` is replaced by `$n`, its place in `strings`."""

    code: str
    line: int
    strings: list[str]

    def error(self, problem: str, offset: int = 0) -> InputError:
        """An error that names the line of the character at `offset`."""
        line = self.line + _count_lines(self.code, 0, offset)
        return InputError([Fault(problem, "line", line)])

    def excerpt(self) -> str:
        start = " ".join(self.code[:200].split())
        shown = re.sub(r"\$(\d+)", lambda match: repr(self.strings[int(match[1])]), start)
        return shown if len(shown) <= 70 else f"{shown[:67]}..."


def read_text(file: Path) -> str:
    """The file's text, with plain line ends and blanks."""
    text = decode(read_bytes(file, MAX_FILE_MB))
    if "\0" in text or text.startswith("MATLAB "):
        raise InputError("not a text file; MATPOWER's savecase writes a .mat case as a .m file")
    for blank in _BLANKS:
        text = text.replace(blank, " ")
    return text.replace("\r\n", "\n").replace("\r", "\n") + "\n"


def split_statements(text: str) -> Iterator[Statement]:
    code, strings = _strip(_blank_block_comments(text))
    start = 0
    line = 1
    while start < len(code):
        end = _find_end(code, start, line)
        if statement := code[start:end].strip():
            yield Statement(statement, line, strings)
        line += _count_lines(code, start, end + 1)
        start = end + 1


def _blank_block_comments(text: str) -> str:
    """Block comments, which may be nested, become empty lines, so that line numbers stay."""
    if "%{" not in text and "#{" not in text:
        return text
    kept = []
    depth = 0
    start = 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth > 0:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        line = text.count("\n", 0, start) + 1
        raise InputError([Fault("this block comment is never closed", "line", line)])
    return "".join([*kept, text[start:]])


def _strip(text: str) -> tuple[str, list[str]]:
    """Drop comments, join continued lines and set strings aside."""
    strings: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        first = match[0][0]
        if first in "'\"":
            strings.append(match[0][1:-1].replace(first * 2, first))
            return f"${len(strings) - 1}"
        return _CONTINUED if first == "." else ""

    # The file's own dollar signs must not pass for stand-ins; a NUL cannot occur in it.
    code = _NOT_CODE.sub(stand_in, text.replace("$", "\0"))
    return code.replace("\0", "?"), [string.replace("\0", "$") for string in strings]


def _find_end(code: str, position: int, line: int) -> int:
    """The position of the first semicolon, comma or line end outside brackets."""
    depth = 0
    while mark := (_BRACKET if depth > 0 else _BRACKET_OR_END).search(code, position):
        if mark[0] in ";,\n":
            return mark.start()
        depth += 1 if mark[0] in "[({" else -1
        position = mark.end()
    if depth > 0:
        raise InputError([Fault("a bracket is never closed; is the file cut short?", "line", line)])
    return len(code)


def _count_lines(code: str, start: int, end: int) -> int:
    return code.count("\n", start, end) + code.count(_CONTINUED, start, end)
