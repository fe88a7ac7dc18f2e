"""A study's results, as a table and as a file that grows by a line of JSON per case."""

import json
import math
import os
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pandapower_cc.errors import InputError
from pandapower_cc.formats.decoding import as_path, decode, naming, read_bytes
from pandapower_cc.net.uncertainty.distribution import distribution_name
from pandapower_cc.study.batch.lock import lock, release
from pandapower_cc.study.batch.plan import Plan

FORMAT, VERSION = "pandapower_cc study", 1
MAX_STUDY_MB = 2000

_NUMBERS = ("cost", "deterministic_cost", "premium", "max_probability")
_COLUMNS = (
    *("status", *_NUMBERS, "riskiest_et", "riskiest_element", "riskiest_limit"),
    *("iterations", "backend", "seconds", "cause", "notes"),
)


@dataclass
class Journal:
    head: dict[str, Any]
    rows: dict[int, dict[str, Any]] = field(default_factory=dict)
    file: BinaryIO | None = None

    @classmethod
    def of(cls, plan: Plan, inputs: dict[str, str] | None = None) -> "Journal":
        keys = dict.fromkeys(key for case in plan.cases for key in case)
        columns = {"case": list(plan.labels)} | {
            k: [case.get(k) for case in plan.cases] for k in keys
        }
        zones = {
            name: times[0].tz and str(times[0].tz)
            for name, cells in columns.items()
            if (times := [cell for cell in cells if isinstance(cell, pd.Timestamp)])
        }
        cases = {name: [_plain(cell) for cell in cells] for name, cells in columns.items()}
        return cls(
            {
                "format": FORMAT,
                "version": VERSION,
                "inputs": inputs,
                "time_zones": zones,
                "cases": cases,
            }
        )

    def add(self, number: int, row: dict[str, Any]) -> None:
        self.rows[number] = {name: _plain(cell) for name, cell in row.items()}
        self.write({"number": number, **self.rows[number]})

    def write(self, line: dict[str, Any]) -> None:
        if self.file is not None:
            self.file.write(json.dumps(line, allow_nan=False).encode() + b"\n")
            self.file.flush()
            os.fsync(self.file.fileno())

    def close(self) -> None:
        if self.file is not None:
            release(self.file)

    def table(self) -> pd.DataFrame:
        cases = pd.DataFrame(self.head["cases"])
        for name, zone in self.head["time_zones"].items():
            cases[name] = _times(cases[name], zone)
        rows = pd.DataFrame(
            [self.rows.get(number, {"status": "pending"}) for number in cases.index]
        )
        rows = rows.reindex(columns=list(dict.fromkeys([*_COLUMNS, *rows])))
        rows = rows.astype(
            dict.fromkeys((*_NUMBERS, "seconds"), float)
            | dict.fromkeys(("riskiest_element", "iterations"), "Int64")
        )
        rows[["cause", "notes"]] = rows[["cause", "notes"]].astype(object).where(rows.notna(), "")
        return cases.join(rows.drop(columns=cases.columns, errors="ignore")).set_index("case")


def read_study(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of the study in a file that `run_study` wrote, or is still writing.

    Cases that are not done have the `status` "pending".
    """
    file = as_path(path)
    with naming(file):
        return _checked_table(_parsed(decode(read_bytes(file, MAX_STUDY_MB)))[0])


def open_journal(path: Any, plan: Plan, inputs: dict[str, str]) -> Journal:
    """A new file, or one of the same inputs to go on with. Any other is left as it is."""
    file = as_path(path)
    with naming(file):
        try:
            stream = file.open("a+b")
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}") from None
        try:
            lock(stream)
            return _resumed(Journal.of(plan, inputs), read_bytes(file, MAX_STUDY_MB), stream)
        except BaseException:
            release(stream)
            raise


def _resumed(new: Journal, content: bytes, stream: BinaryIO) -> Journal:
    new.file = stream
    if json.dumps(new.head).encode().startswith(content):  # empty, or cut off in its first line
        stream.truncate(0)
        new.write(new.head)
        return new
    old, torn = _parsed(decode(content))
    _checked_table(old)
    before, now = old.head["inputs"], new.head["inputs"]
    if changed := [name for name in before | now if before.get(name) != now.get(name)]:
        raise InputError(
            f"holds a study with other {', '.join(changed)}: delete it, or name another file"
        )
    if b"\0" in content[:4]:
        raise InputError("was saved again in another encoding: save it as UTF-8 to resume it")
    if torn:
        stream.truncate(content.rstrip().rfind(b"\n") + 1)
    elif not content.endswith(b"\n"):
        stream.write(b"\n")
    new.rows = old.rows
    return new


def _parsed(text: str) -> tuple[Journal, bool]:
    """Also whether the last line was cut off, as when its writer is killed."""
    lines = [(at, line) for at, line in enumerate(text.splitlines(), 1) if line.strip()]
    journal = Journal(_head(_object(lines[0][1]) if lines else {}))
    for at, line in lines[1:]:
        row = _object(line)
        if not row and at == lines[-1][0] and not text.endswith("\n"):
            return journal, True
        number = row.pop("number", None)
        if (
            type(number) is not int
            or not 0 <= number < len(journal.head["cases"]["case"])
            or "status" not in row
        ):
            raise InputError(f"line {at} is damaged: delete it, and its case runs again")
        journal.rows[number] = row
    return journal, False


def _checked_table(journal: Journal) -> pd.DataFrame:
    try:
        return journal.table()
    except (ValueError, TypeError, LookupError) as error:
        raise InputError(f"has been edited: {str(error).splitlines()[0]}") from None


def _head(head: dict[str, Any]) -> dict[str, Any]:
    if head.get("format") == FORMAT and type(head.get("version")) is int:
        if head["version"] > VERSION:
            raise InputError("is from a later release of pandapower_cc: upgrade it")
        whole = all(isinstance(head.get(key), dict) for key in ("inputs", "time_zones", "cases"))
        if whole and isinstance(head["cases"].get("case"), list):
            return head
    raise InputError("is not a file that run_study wrote, or its first line was edited")


def _object(line: str) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _plain(value: Any) -> Any:
    """A cell as JSON holds it: text in place of any object."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    if isinstance(value, pd.DataFrame):
        return "matrix"
    if hasattr(value, "ppf"):
        return distribution_name(value)
    return value if isinstance(value, int | float) else str(value)


def _times(texts: pd.Series, zone: str | None) -> pd.Series:
    times = pd.to_datetime(texts, format="ISO8601", utc=zone is not None)
    try:
        return times if zone is None else times.dt.tz_convert(zone)
    except LookupError:  # a zone with no standard name: the instants are right in UTC too
        return times
