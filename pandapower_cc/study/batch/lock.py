"""One writer for a study's file. Readers are never kept out."""

import sys
from contextlib import suppress
from typing import BinaryIO

from pandapower_cc.errors import InputError

# Windows keeps readers out of a locked range, so it lies past the largest study that is read.
_LOCKED_BYTE = 2**31 - 2


def lock(stream: BinaryIO) -> None:
    """Held until `release`, or until the process ends."""
    try:
        _set_lock(stream, held=True)
    except (BlockingIOError, PermissionError):
        raise InputError("another study is writing to it") from None
    except OSError:
        pass  # some network file systems have no locks


def release(stream: BinaryIO) -> None:
    """Unlock and close. Windows may free the lock of a closed file only later."""
    with stream, suppress(OSError):
        _set_lock(stream, held=False)


def _set_lock(stream: BinaryIO, held: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        stream.seek(_LOCKED_BYTE)  # Writes still go to the end, as the file is open to append.
        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)
