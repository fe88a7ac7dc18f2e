"""A user's file as bytes or text, however it was saved."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pandapower_cc.errors import Fault, InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(path).__name__}")
    return Path(os.path.expanduser(path))


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name in front of every fault."""
    try:
        yield
    except InputError as error:
        raise InputError(in_file(file, error.faults)) from error.__cause__


def in_file(file: Path, faults: Iterable[Fault]) -> Iterator[Fault]:
    """The faults, each with the file's name in front of its place."""
    for fault in faults:
        yield replace(fault, table=f"{file}: {fault.table}" if fault.table else str(file))


def read_bytes(file: Path, max_mb: int) -> bytes:
    try:
        if not file.is_file():
            raise InputError("not a file" if file.exists() else "no such file")
        if file.stat().st_size > max_mb * 10**6:
            raise InputError(f"larger than the limit of {max_mb} MB")
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def decode(data: bytes) -> str:
    """Unicode of any kind, else Windows-1252. A wrong code page can garble only names."""
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    # UTF-16 without a mark: its first character, if it is ASCII, has one zero byte.
    if data[:2].count(0) == 1:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
