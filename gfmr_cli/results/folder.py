"""Writing to a results folder, so that an interrupted run leaves the old results or the new.

Files are written to a staging folder and moved in together, with fit.json last. fit.json lists the
files that gfmr wrote. No other file is ever touched, inside the folder or outside it, whatever the
folder's own files and links say.
"""

import dataclasses
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gfmr_cli.errors import InputError, listing
from gfmr_cli.results import earlier_report, lock
from gfmr_cli.results.bounds import remove_tree, require_inside, stays_inside, writable_path
from gfmr_cli.results.earlier_report import SET_ASIDE, is_in_any_report, is_set_aside
from gfmr_cli.results.fit_json import listed_files, read_record, write_record
from gfmr_cli.results.identity import is_same_fit
from gfmr_cli.results.names import RECORD, checkpoint_name
from gfmr_cli.results.recognition import recognised_files
from gfmr_cli.results.record import Record
from gfmr_cli.runtime.progress import SILENT, Monitor

_STAGING, _READY, _STALE, _LOCK = ".gfmr-staging", ".gfmr-ready", "stale.json", ".gfmr-lock"

Files = Iterable[tuple[str, bytes]]  # names and contents


class ResultsFolder:
    """A results folder that this process has locked. Get one from `claim`.

    New results remove the earlier report, unless `report_follows`. It is then kept until
    `add_report`, as `earlier_report` describes.
    """

    def __init__(self, path: Path, report_follows: bool = False) -> None:
        self.path, self.report_follows = path, report_follows

    def record(self) -> Record | None:
        """Read fit.json, or return None if the folder has none."""
        file = self.path / RECORD
        return read_record(file) if file.exists() else None

    def own_files(self) -> list[str]:
        """Return the names of the files that gfmr wrote.

        They are listed in fit.json. If that is missing or unreadable, they are recognised by name.
        """
        with suppress(InputError, FileNotFoundError, NotADirectoryError):
            if listed := listed_files(self.path / RECORD):
                return [Path(x).as_posix() for x in listed if stays_inside(self.path, x)]
        return [name for name in recognised_files(self.path) if stays_inside(self.path, name)]

    def check_overwrite(self, force: bool, names: Iterable[str] = ()) -> None:
        """Raise an InputError if writing would overwrite something that it should not.

        Earlier results may be replaced only with `force`. A file among `names` that gfmr did not
        write may never be replaced.
        """
        own = self.own_files()
        if not force and (own or (self.path / RECORD).exists()):
            raise InputError(
                f"{self.path} already holds results.\n"
                "Add --force to replace them, or choose another --out."
            )
        if foreign := [name for name in names if name not in own and (self.path / name).exists()]:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which gfmr did not write, and which the "
                "results would overwrite.\nChoose another --out."
            )

    def replace(self, files: Files, record: Record) -> Record:
        """Replace all of gfmr's files by those of a new fit. Returns the record as stored."""
        own, found = self.own_files(), self.path.glob(checkpoint_name("*"))
        checkpoints = [file.relative_to(self.path).as_posix() for file in found]
        kept = self._report_to_keep(own)
        moved = [x for x in kept if not is_set_aside(x)]
        moved = [] if moved and self._holds(record) else moved
        kept = [name for name in kept if name not in moved]
        record = earlier_report.with_notice(record, kept + [f"{SET_ASIDE}/{x}" for x in moved])
        return self._commit(files, record, kept, own + checkpoints, moved)

    def add(self, files: Files, record: Record, outdated: Collection[str] = ()) -> Record:
        """Add files to the fit that is there, and remove the `outdated` ones."""
        own = self.own_files()
        kept = [name for name in own if not is_in_any_report(name) and name not in outdated]
        kept += self._report_to_keep(own)
        return self._commit(files, earlier_report.with_notice(record, kept), kept, own)

    def update(self, record: Record) -> Record:
        """Store a record whose changes leave every file, and the report, as valid as it was."""
        own = self.own_files()
        return self._commit([], record, own, own)

    def add_report(self, files: Files, record: Record) -> Record:
        """Add a report, in place of any earlier one."""
        own = self.own_files()
        kept = [name for name in own if not is_in_any_report(name)]
        return self._commit(files, earlier_report.with_notice(record, kept), kept, own)

    def _report_to_keep(self, own: list[str]) -> list[str]:
        names = filter(is_in_any_report, own if self.report_follows else ())
        return [x for x in names if (self.path / x).is_file() and not (self.path / x).is_symlink()]

    def _holds(self, record: Record) -> bool:
        with suppress(InputError):
            return (earlier := self.record()) is not None and is_same_fit(earlier, record)
        return False

    def _commit(
        self,
        files: Files,
        record: Record,
        kept: list[str],
        own: list[str],
        aside: Iterable[str] = (),
    ) -> Record:
        """Write `files`, set some of the `own` files `aside`, and remove those not `kept`."""
        staging, names = self.path / _STAGING, []
        try:
            staging.mkdir()
            for name, content in files:
                require_inside(self.path, name)
                writable_path(staging, name).write_bytes(content)
                names.append(name)
            for name in aside:
                require_inside(self.path, new_name := f"{SET_ASIDE}/{name}")
                _link_or_copy(self.path / name, writable_path(staging, new_name))
                names.append(new_name)
            self.check_overwrite(True, names)
            record = dataclasses.replace(record, files=tuple(sorted({*kept, *names})))
            write_record(staging / RECORD, record)
            (staging / _STALE).write_text(json.dumps(sorted(set(own) - set(record.files))))
            for name in names:  # A new subfolder takes space, which the move must not need.
                writable_path(self.path, name)
            # From here on the new results are complete, and any later run finishes the move.
            staging.rename(self.path / _READY)
        finally:
            remove_tree(staging)
        self.recover()
        return record

    def recover(self) -> None:
        """Finish an interrupted move, and remove the temporary files of a killed run."""
        remove_tree(self.path / _STAGING)
        ready = self.path / _READY
        if not ready.is_symlink() and (ready / RECORD).is_file():
            moving = [x.relative_to(ready).as_posix() for x in ready.rglob("*") if x.is_file()]
            for name in moving:
                require_inside(self.path, name)
            (self.path / RECORD).unlink(missing_ok=True)  # It must not describe mixed files.
            for name in _stale_names(ready / _STALE):
                self._remove(name)
            for name in [*(x for x in moving if x not in (RECORD, _STALE)), RECORD]:
                (ready / name).replace(writable_path(self.path, name))
        remove_tree(ready)

    def _remove(self, name: str) -> None:
        file = self.path / name
        if stays_inside(self.path, name) and not file.is_dir():
            file.unlink(missing_ok=True)
            with suppress(OSError):
                for folder in Path(name).parents[:-1]:
                    (self.path / folder).rmdir()


def _link_or_copy(file: Path, target: Path) -> None:
    """A hard link takes no space, but not every file system has them."""
    try:
        os.link(file, target)
    except OSError:
        shutil.copyfile(file, target)


def _stale_names(file: Path) -> list[str]:
    """Read the list of files to delete. A damaged list counts as empty."""
    with suppress(ValueError, RecursionError):
        if file.is_file() and isinstance(names := json.loads(file.read_bytes()), list):
            return [name for name in names if isinstance(name, str)]
    return []


@contextmanager
def claim(
    path: Path, monitor: Monitor = SILENT, report_follows: bool = False
) -> Iterator[ResultsFolder]:
    """Lock the folder, making it if need be. A folder made here and left empty is removed."""
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        descriptor = lock.acquire(path / _LOCK, monitor)
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"Cannot write results to {path}: {cause}.") from None
    try:
        results = ResultsFolder(path, report_follows)
        results.recover()
        yield results
    finally:
        lock.release(path / _LOCK, descriptor)
        with suppress(OSError):
            for folder in created:
                folder.rmdir()
