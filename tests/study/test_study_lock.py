"""The lock on a study's file. Windows' `msvcrt` is a stand-in that follows its documentation."""

import errno
import os
import sys
from types import SimpleNamespace

import pytest

from pandapower_cc.errors import InputError
from pandapower_cc.study.batch import journal, lock


@pytest.fixture
def windows(monkeypatch):
    """The ranges that are locked, each with its file descriptor."""
    held = {}

    def locking(descriptor, mode, size):
        span = (os.lseek(descriptor, 0, os.SEEK_CUR), size)
        if held.get(span) != (None if mode == "lock" else descriptor):
            raise OSError(errno.EACCES, "Permission denied")
        if mode == "lock":
            held[span] = descriptor
        else:
            del held[span]

    msvcrt = SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock")
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(lock, "sys", SimpleNamespace(platform="win32"))
    return held


@pytest.mark.parametrize("platform", ["this", "windows"])
def test_one_writer_at_a_time(tmp_path, request, platform):
    if platform == "windows":
        request.getfixturevalue("windows")
    file = tmp_path / "study.jsonl"
    first, second, third, fourth = (file.open("a+b") for _ in range(4))
    lock.lock(first)
    first.write(b"a row\n")
    for refused in (second, third):  # One that gives up does not free the lock.
        with pytest.raises(InputError, match="another study is writing"):
            lock.lock(refused)
        lock.release(refused)
    lock.release(first)
    lock.lock(fourth)
    lock.release(fourth)
    assert file.read_bytes() == b"a row\n"


def test_windows_locks_no_byte_that_is_read(tmp_path, windows):
    with (tmp_path / "study.jsonl").open("a+b") as stream:
        lock.lock(stream)
    [(start, _)] = windows
    assert start > journal.MAX_STUDY_MB * 10**6
