"""One run at a time in a folder, by a lock that the system releases however the process dies."""

from __future__ import annotations

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

from gfmr_cli.errors import InputError


def acquire(file: Path) -> int:
    """The open file's descriptor."""
    if file.is_symlink():  # Opening it would make a file wherever it points.
        file.unlink()
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Other errors come from file systems without locks, where the run goes on unguarded.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise InputError(
                    f"Another gfmr is working in {file.parent}.\nWait for it, or use another --out."
                ) from None
        with suppress(FileNotFoundError):  # The last holder may have removed the file meanwhile.
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)


def release(file: Path, descriptor: int) -> None:
    """Close the file and remove it, in the order that is safe on this system.

    POSIX would let a closed file be removed under its next holder, so there it goes while it is
    locked. Windows removes no file that anyone has open, so there it is closed first.
    """
    removed = sys.platform != "win32" and _remove(file)
    os.close(descriptor)
    if not removed:
        _remove(file)


def _remove(file: Path) -> bool:
    try:
        file.unlink(missing_ok=True)
    except OSError:
        return False
    return True
