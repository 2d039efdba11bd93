"""Opening a user's file, and decoding it in whichever encoding it has."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.limits import MAX_TABLE_BYTES, format_bytes
from gfmr_cli.runtime.progress import SILENT, Monitor

BLOCK_SIZE = 1 << 18  # the bytes or characters that are read at once
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FETCH = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."


def first_bytes(path: Path, size: int) -> bytes:
    """Return the start of a file, or say whether it is missing, empty, unreadable or unfetched."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}.")
        with path.open("rb") as file:
            start = file.read(size)
    except FileNotFoundError:
        if not path.is_symlink():
            raise InputError(f"{path} does not exist.") from None
        target = os.readlink(path)
        if "annex" in target:
            raise InputError(f"{path} is a git-annex link with no content.\n{_FETCH}") from None
        raise InputError(f"{path} is a broken link: {target} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not start:
        raise InputError(f"{path} is empty (0 bytes).")
    if start.startswith((b"/annex/objects/", b"version https://git-lfs")):
        raise InputError(f"{path} is a git-annex or Git LFS pointer with no content.\n{_FETCH}")
    return start


@dataclass(frozen=True)
class TextFile:
    """A file that is known to be valid text, and is read a line at a time."""

    path: Path
    encoding: str
    n_lines: int

    def lines(self) -> Iterator[str]:
        """Yield the lines with their endings, without byte order marks or padding at the end."""
        with _open(self.path) as file, io.TextIOWrapper(file, self.encoding, newline="") as text:
            for line in text:
                yield line.rstrip("\x1a\0").replace("\ufeff", "")


def read_text(path: Path, encoding: str | None = None, monitor: Monitor = SILENT) -> str:
    return "".join(open_text(path, encoding, monitor).lines())


def open_text(path: Path, encoding: str | None = None, monitor: Monitor = SILENT) -> TextFile:
    """Check that a file is text, and count its lines, without holding it in memory.

    The encoding is that of its byte order mark, or else `encoding`, or else it is detected.
    """
    first_bytes(path, 64)
    _refuse_oversized(path, path.stat().st_size)
    start = _start(path, 4)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    chosen = marked or encoding or _detect_encoding(path, monitor)
    try:
        lacks_order = not marked and codecs.lookup(chosen).name in ("utf-16", "utf-32")
        chosen = codecs.lookup(chosen).name + "-le" if lacks_order else chosen
        return TextFile(path, chosen, _count_lines(path, chosen))
    except LookupError:
        raise InputError(f"'{chosen}' is not an encoding. Try utf-8, cp1252 or cp1250.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not valid {chosen}: {error}.") from None


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a file's bytes. Text that gzip has compressed is expanded, but an image is not."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            yield file
            return
        try:
            with gzip.open(file) as expanded:
                if b"\0" * 4 in expanded.peek(256):
                    raise _not_text(path)
                yield expanded
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}.") from None


def _start(path: Path, size: int) -> bytes:
    with _open(path) as file:
        return file.read(size)


def _blocks(path: Path) -> Iterator[bytes]:
    """Yield the file's bytes in blocks, each of which ends a line unless lines are very long."""
    with _open(path) as file:
        while block := file.read(BLOCK_SIZE) + file.readline(BLOCK_SIZE):
            _refuse_oversized(path, file.tell())
            yield block


def _count_lines(path: Path, encoding: str) -> int:
    """Return the number of lines. Refuse a NUL, unless it pads the end of the file."""
    n_lines, has_nul, is_open = 0, False, False
    with _open(path) as file, io.TextIOWrapper(file, encoding, newline="") as text:
        try:
            while block := text.read(BLOCK_SIZE) + text.readline(BLOCK_SIZE):
                _refuse_oversized(path, file.tell())
                content = block.rstrip("\x1a\0")
                if "\0" in content or (has_nul and content):
                    raise _not_text(path)
                has_nul |= "\0" in block
                n_lines += block.count("\n")
                n_lines += block.count("\r") - block.count("\r\n") if "\r" in block else 0
                is_open = not block.endswith(("\n", "\r"))
        except UnicodeError:  # Decoding from the start gives the fault's position in the file.
            _start(path, file.tell()).decode(encoding)
            raise
    return n_lines + is_open


def _refuse_oversized(path: Path, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise InputError(f"{path} is larger than the limit of {format_bytes(MAX_TABLE_BYTES)}.")


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is not a text file. Save it as CSV, TSV or xlsx.")


def _detect_encoding(path: Path, monitor: Monitor) -> str:
    start = _start(path, 4096).rstrip(b"\0")
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    with suppress(UnicodeDecodeError):
        for _ in codecs.iterdecode(_blocks(path), "utf-8"):
            pass
        return "utf-8"
    # Statistical detection is poor on short tables. Accents that stand alone are Western text.
    guess = "cp1252"
    if _search(path, rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]"):
        from charset_normalizer import from_bytes

        best = from_bytes(_start(path, 1_000_000)).best()
        guess = best.encoding if best else "latin-1"
    word = _search(path, rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
    monitor.notice(
        f"{path.name} is not UTF-8, and was read as {guess}. If "
        f"'{word.decode(guess, 'replace')[:40]}' looks wrong, name the right encoding with "
        "--encoding."
    )
    return guess


def _search(path: Path, pattern: bytes) -> bytes:
    """Return the first match of a pattern that needs a byte beyond ASCII, or b"" if none."""
    matches = (re.search(pattern, block) for block in _blocks(path) if not block.isascii())
    return next((match[0] for match in matches if match), b"")
