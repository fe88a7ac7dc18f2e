"""Getting the study, with its net, to each worker once."""

import hashlib
import pickle
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import cloudpickle


class Job(Protocol):
    """All that the cases of a study share."""

    def solve(self, case: Mapping[str, Any]) -> dict[str, Any]: ...


_MOST_KEPT = 4

_kept: dict[str, Job] = {}
_one_at_a_time = threading.Lock()
"""Neither IPOPT's linear solver nor Python's warning filters are safe in threads."""


@dataclass(frozen=True)
class Parcel:
    """Names a study. A worker reads `file` if it can, and else needs the `content`."""

    digest: str
    file: str
    content: bytes | None = None


@contextmanager
def packed(study: Job) -> Iterator[Parcel]:
    content = cloudpickle.dumps(study)
    digest = hashlib.sha256(content).hexdigest()
    with tempfile.TemporaryDirectory(prefix="pandapower_cc_") as folder:
        file = Path(folder) / "study"
        file.write_bytes(content)
        try:
            yield Parcel(digest, str(file), content)
        finally:
            forget(digest)


def forget(digest: str) -> None:
    _kept.pop(digest, None)


def unpack(parcel: Parcel) -> Job | None:
    """None if this worker has not got the study, and cannot get it from the parcel."""
    if parcel.digest not in _kept:
        content = parcel.content or b""
        with suppress(OSError):
            content = content or Path(parcel.file).read_bytes()
        if hashlib.sha256(content).hexdigest() != parcel.digest:
            return None
        for digest in list(_kept)[: 1 - _MOST_KEPT]:
            del _kept[digest]
        _kept[parcel.digest] = pickle.loads(content)
    return _kept[parcel.digest]


def work(parcel: Parcel, case: Mapping[str, Any]) -> dict[str, Any] | None:
    """What a worker runs: the case's row, or None to ask for the parcel's content."""
    with _one_at_a_time:
        study = unpack(parcel)
        return None if study is None else study.solve(case)
