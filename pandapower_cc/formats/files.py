"""Nets by name or from files, and back to files."""

import inspect
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

import pandapower as pp
import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.formats.decoding import decode, naming, read_bytes
from pandapower_cc.formats.matpower import from_matpower

MAX_NET_MB = 256
REPORT_SUFFIXES = (".html", ".htm")
TABLE_SUFFIXES = (".csv", ".xlsx")
_CLOSE = 0.8  # difflib's ratio for one wrong letter in five
_WRITERS = {".json": pp.to_json, ".xlsx": pp.to_excel, ".p": pp.to_pickle}


def load_net(grid: str) -> pp.pandapowerNet:
    """A net of `pandapower.networks` by name, or a .json, .xlsx or .m file."""
    file = Path(grid).expanduser()
    suffix = file.suffix.lower()
    if grid.isidentifier():
        return _bundled(grid)
    if suffix == ".m":
        return from_matpower(file)
    with naming(file):
        return _read_net(file, suffix)


def _read_net(file: Path, suffix: str) -> pp.pandapowerNet:
    if suffix not in (".json", ".xlsx"):
        raise InputError("expected a name in pandapower.networks, or a .json, .xlsx or .m file")
    content = read_bytes(file, MAX_NET_MB)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = _from_json(content) if suffix == ".json" else pp.from_excel(str(file))
    except Exception as error:  # pandapower passes on whatever its parsers raise
        cause = f"it has no {error} where one belongs" if isinstance(error, KeyError) else error
        raise InputError(f"cannot be read as a pandapower net: {cause}") from error
    if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
        raise InputError("holds no pandapower net")
    return net


def check_target(file: Path, suffixes: tuple[str, ...] = tuple(_WRITERS)) -> None:
    """Refuse a file that could not be written, before the work and not after it."""
    if file.suffix.lower() not in suffixes:
        raise InputError(f"{file}: the name must end in {' or '.join(suffixes)}")
    if not file.parent.is_dir() or file.is_dir():
        raise InputError(f"{file}: must be a file in a folder that exists")


def save_net(net: pp.pandapowerNet, file: Path) -> None:
    check_target(file)
    with replacing(file) as draft, warnings.catch_warnings(action="ignore"):
        _WRITERS[draft.suffix](net, str(draft))
        if draft.suffix == ".xlsx":
            _formulas_to_text(str(draft))


def save_table(table: pd.DataFrame, file: Path) -> None:
    """For one that holds no text of the user's."""
    with replacing(file) as draft:
        (table.to_csv if draft.suffix == ".csv" else table.to_excel)(draft)


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """A draft to write. An older file is touched only once the new one is whole.

    The result is that of writing in place: a link is followed, and permissions are kept.
    """
    target = Path(os.path.realpath(file))
    is_beside = os.access(target.parent, os.W_OK)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent if is_beside else None) as folder:
            draft = Path(folder) / f"draft{file.suffix.lower()}"
            yield draft
            if is_beside and _can_stand_in(draft, target):
                _rename(draft, target)
            else:
                shutil.copyfile(draft, target)
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror or error}") from error


def _can_stand_in(draft: Path, target: Path) -> bool:
    """Renaming is atomic, but drops an owner and hard links, and on Windows the folder's ACL."""
    if os.name != "posix":
        return False
    if not os.path.lexists(target):
        return True
    old, new = target.stat(), draft.stat()
    same_owner = (old.st_uid, old.st_gid) == (new.st_uid, new.st_gid)
    return same_owner and old.st_nlink == 1 and target.is_file() and os.access(target, os.W_OK)


def _rename(draft: Path, target: Path) -> None:
    if target.exists():
        shutil.copystat(target, draft)  # the mode and any ACL, but also the old times
        draft.touch()
    draft.replace(target)


def _formulas_to_text(file: str) -> None:
    """pandapower's writer turns a name that begins with = into a formula."""
    import openpyxl

    book = openpyxl.load_workbook(file)
    cells = (cell for sheet in book for row in sheet.iter_rows() for cell in row)
    formulas = [cell for cell in cells if cell.data_type == "f"]
    for cell in formulas:
        cell.data_type = "s"
    if formulas:
        book.save(file)


def _from_json(content: bytes) -> pp.pandapowerNet:
    return pp.from_json_string(decode(content).strip(), convert=True)


def _bundled(name: str) -> pp.pandapowerNet:
    from pandapower import networks

    makers = {
        key: maker
        for key, maker in inspect.getmembers(networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks") and not key.startswith("_")
    }
    if name not in makers:
        close = get_close_matches(name.lower(), makers, 1, _CLOSE)
        hints = [f"; did you mean {key}?" for key in close]
        raise InputError("".join([f"pandapower.networks has no grid {name}", *hints]))
    try:
        with warnings.catch_warnings(action="ignore"):
            net = makers[name]()
    except TypeError:
        net = None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"pandapower.networks.{name} does not give a net without arguments")
    return net
