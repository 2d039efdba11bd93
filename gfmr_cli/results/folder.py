"""The results folder. Files are written aside and moved in together, with fit.json last.

fit.json lists the files that are gfmr's own; nothing else in the folder is ever touched.
"""

from __future__ import annotations

import errno
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gfmr_cli.errors import InputError, listing

FORMAT = 1
RECORD = "fit.json"
CHECKPOINTS = "checkpoints"
_STAGING, _READY, _STALE, _LOCK = ".gfmr-staging", ".gfmr-ready", "stale.json", ".gfmr-lock"
_ONLY_OURS = ("contrast-*_stat-*_statmap.*", "contrast-*_clusters.tsv", "coefficients*.csv")
_NEEDED = ("lam", "terms", "contrasts", "space", "options", "inputs", "subjects", "files")

Record = dict[str, Any]


class Results:
    """A results folder that this process has to itself. Get one from `claim`."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def record(self) -> Record | None:
        """The folder's fit.json, or None if it has none."""
        file = self.path / RECORD
        if not file.exists():
            return None
        try:
            record = json.loads(file.read_text(encoding="utf-8"))
            newer = record["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file} is damaged, or was not written by gfmr.") from None
        if newer:
            raise InputError(f"{file} has format {record['format']}, from a newer gfmr. Upgrade.")
        return record

    def whole_record(self) -> Record | None:
        """The same, for those who build on it."""
        record = self.record()
        if record is not None and (lost := [key for key in _NEEDED if key not in record]):
            raise InputError(f"{self.path / RECORD} is damaged: it lacks {listing(lost)}.")
        return record

    def own_files(self) -> list[str]:
        """Those that fit.json lists or, without one, those whose names only gfmr gives."""
        with suppress(InputError):
            if record := self.record():
                listed = map(Path, record.get("files", []))
                return [x.as_posix() for x in listed if not x.is_absolute() and ".." not in x.parts]
        maps = [file.name for pattern in _ONLY_OURS for file in self.path.glob(pattern)]
        return maps + (self._shared_names() if maps or (self.path / RECORD).exists() else [])

    def _shared_names(self) -> list[str]:
        kinds = ("nii.gz", "csv", "gii", "*.gii", "mgh", "mgz", "curv")
        patterns = [f"{stem}.{kind}" for stem in ("mask", "mean") for kind in kinds]
        patterns += ["design.tsv", "report.html", "mesh.surf.gii"]
        return [file.name for pattern in patterns for file in self.path.glob(pattern)]

    def require_room(self, force: bool, names: Iterable[str] = ()) -> None:
        """Refuse to replace results without `force`, and other files of these `names` at all."""
        own = self.own_files()
        if not force and (own or (self.path / RECORD).exists()):
            raise InputError(
                f"{self.path} already holds results.\n"
                "Give --force to replace them, or choose another --out."
            )
        foreign = [name for name in names if name not in own and (self.path / name).exists()]
        if foreign:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which gfmr did not write and would replace."
                "\nChoose another --out."
            )

    def replace(self, files: Iterable[tuple[str, bytes]], record: Record) -> None:
        """Put a new fit in place of everything of gfmr's."""
        checkpoints = [f"{CHECKPOINTS}/{x.name}" for x in self.path.glob(f"{CHECKPOINTS}/*.ckpt")]
        self._commit(files, record, [], self.own_files() + checkpoints)

    def add(self, files: Iterable[tuple[str, bytes]], record: Record, drop: Iterable[str]) -> None:
        """Add files to the fit that is there, and remove those of its files named in `drop`."""
        own, dropped = self.own_files(), set(drop)
        kept = [name for name in own if name not in dropped]
        self._commit(files, record, kept, [name for name in own if name in dropped])

    def _commit(
        self, files: Iterable[tuple[str, bytes]], record: Record, kept: list[str], stale: list[str]
    ) -> None:
        staging, names = self.path / _STAGING, []
        try:
            staging.mkdir()
            for name, content in files:
                (staging / name).parent.mkdir(exist_ok=True)
                (staging / name).write_bytes(content)
                names.append(name)
            self.require_room(True, names)
            record["files"] = sorted({*kept, *names})
            text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False)
            (staging / RECORD).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
            (staging / _STALE).write_text(json.dumps(sorted(set(stale) - set(names))))
            # From here on the new results are complete, and any later run finishes the move.
            staging.rename(self.path / _READY)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        self.recover()

    def recover(self) -> None:
        """Finish a move that was cut short, and clear away what a killed run left."""
        shutil.rmtree(self.path / _STAGING, ignore_errors=True)
        ready = self.path / _READY
        if (ready / RECORD).exists():
            (self.path / RECORD).unlink(missing_ok=True)  # No record stands over mixed files.
            for name in json.loads((ready / _STALE).read_text()):
                (self.path / name).unlink(missing_ok=True)
                if "/" in name:
                    with suppress(OSError):
                        (self.path / name).parent.rmdir()
            for file in [file for file in ready.rglob("*") if file.is_file()]:
                name = file.relative_to(ready).as_posix()
                if name not in (RECORD, _STALE):
                    (self.path / name).parent.mkdir(exist_ok=True)
                    file.replace(self.path / name)
            (ready / RECORD).replace(self.path / RECORD)
        shutil.rmtree(ready, ignore_errors=True)


@contextmanager
def claim(path: Path) -> Iterator[Results]:
    """Lock the folder, making it if need be. A folder made here and left empty is removed."""
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = _lock(path / _LOCK)
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"Cannot write results to {path}: {cause}.") from None
    try:
        results = Results(path)
        results.recover()
        yield results
    finally:
        with suppress(OSError):
            (path / _LOCK).unlink()
        os.close(lock)
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def _lock(file: Path) -> int:
    """A lock that the system releases when the process dies, however it dies."""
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
