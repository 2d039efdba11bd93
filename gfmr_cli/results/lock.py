"""A lock that allows one run at a time in a folder.

The operating system releases it however the process ends.
"""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import SILENT, Monitor

MAX_TRIES = 100


def acquire(file: Path, monitor: Monitor = SILENT) -> int:
    """Lock the file and return its descriptor. Raises InputError if another run holds it.

    Where the file system gives no lock, the run goes on with a notice.
    """
    if file.is_symlink():  # Opening it would make a file wherever it points.
        file.unlink()
    cause = "its lock file keeps changing"
    for _ in range(MAX_TRIES):
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"Another gfmr command is writing to {file.parent}.\n"
                    "Wait until it ends, or use another --out."
                ) from None
            cause = error.strerror or str(error)
            break
        with suppress(FileNotFoundError):  # The last holder may have removed the file meanwhile.
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)
    monitor.notice(
        f"This run has no lock on its results folder ({cause}), so a second run there would not be "
        "refused, and could mix their files. Run one command at a time in that folder."
    )
    return os.open(file, os.O_RDWR | os.O_CREAT, 0o666)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def release(file: Path, descriptor: int) -> None:
    """Close the file and remove it, in the order that is safe on this system.

    On POSIX it is removed while still locked, since otherwise it could be removed after the next
    run has locked it. Windows cannot remove an open file, so there it is closed first.
    """
    removed = sys.platform != "win32" and _remove(file)
    os.close(descriptor)
    if not removed:
        _remove(file)


def _remove(file: Path) -> bool:
    with suppress(OSError):
        file.unlink(missing_ok=True)
        return True
    return False
