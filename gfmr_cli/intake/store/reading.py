"""Opening a store as a source of scans, which then serves as the files would."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.store.geometry import StoreGeometry
from gfmr_cli.intake.store.manifest import (
    Manifest,
    ScanEntry,
    is_store,
    read_manifest,
    stamp_of,
)
from gfmr_cli.intake.store.parts import BY_SCAN, Part, part_name
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Loader, OutcomeKind, ReadTask, Source
from gfmr_cli.spaces.selectors import split_volume, with_volume


@dataclass(frozen=True, slots=True)
class PackedScan:
    """The loader of one scan. It knows what was found of the scan's files as they were packed."""

    part: Part
    row: int
    entry: ScanEntry

    def __call__(self) -> NDArray:
        return self.part.scan(self.row, self.entry)

    @property
    def checksums(self) -> list[str]:
        return [self.entry.checksum]


@dataclass(frozen=True, eq=False)
class Store:
    """A finished store. Its scans are in the order in which their files were listed."""

    folder: Path
    manifest: Manifest
    numbers: Sequence[int]  # of those scans, in the order of packing

    @classmethod
    def among(cls, paths: Sequence[Path], option: str) -> Store | None:
        """Open the store that an option's paths name, if they name one."""
        if not (stores := [x for x in paths if ".zarr" in x.name or len(paths) == 1]):
            return None
        if not (stores := list(filter(is_store, stores))):
            return None
        if len(paths) > 1:
            raise InputError(
                f"{option} lists the store {stores[0]} among other paths.\n"
                "A store must be the only path. Use gfmr pack to add the other images to it."
            )
        return cls.open(stores[0])

    @classmethod
    def open(cls, path: Path) -> Store:
        """The path may end in [:N], for the first N scans that were packed."""
        folder, selector = split_volume(path)
        if selector and not folder.exists():
            raise InputError(
                f"There is no store {folder}.\nIf it was moved, repeat the fit's options with "
                f"--images 'NEW.zarr[{selector}]', where NEW.zarr is its new path. The brackets "
                "select the scans that the fit used."
            )
        if not (manifest := read_manifest(folder)).parts:
            raise InputError(
                f"The store {folder} is unfinished: its packing was interrupted, or is still "
                "running.\n"
                "Run the same gfmr pack command again, and it will continue from where it stopped."
            )
        n = len(manifest.scans)
        if selector is not None:
            if not (
                selector[:1] == ":" and selector[1:].isdecimal() and 0 < int(selector[1:]) <= n
            ):
                raise InputError(
                    f"In {path}, the brackets must select the first scans that were packed, as in "
                    f"[:{n}]. The store has {count(n, 'scan')}."
                )
            n = int(selector[1:])
        store = cls(folder, manifest, [x for x in manifest.order if x < n])
        for part in store.parts:
            part.check_sizes()
        return store

    @property
    def path(self) -> Path:
        """The path that names these very scans, also once the store has gained others."""
        path = with_volume(self.folder, f":{len(self.numbers)}")
        return path if split_volume(path)[1] else self.folder

    @cached_property
    def geometry(self) -> StoreGeometry:
        return StoreGeometry(self.folder, self.manifest)

    @cached_property
    def parts(self) -> list[Part]:
        folder, shape = self.folder.absolute(), tuple(self.manifest.shape)
        return [Part(folder, shape, part.layout) for part in self.manifest.parts]

    @cached_property
    def scans(self) -> list[PackedScan]:
        pairs = zip(self.parts, self.manifest.parts, strict=True)
        packed = [PackedScan(x, *scan) for x, part in pairs for scan in enumerate(part.scans)]
        return [packed[number] for number in self.numbers]

    @cached_property
    def files(self) -> list[Path]:
        return [Path(scan.entry.name) for scan in self.scans]

    @property
    def partners(self) -> dict[Path, Path]:
        """Each file's other hemisphere."""
        return {Path(x.entry.name): Path(x.entry.partner) for x in self.scans if x.entry.partner}

    def moved_files(self) -> list[Path]:
        return [Path(self.manifest.moved(scan.entry.name, self.folder)) for scan in self.scans]

    def require_copy(self, i: int, file: Path) -> None:
        """Refuse to take a file elsewhere for scan i's, unless it is a copy of that or is gone."""
        scan = self.scans[i].entry
        if os.path.realpath(file) != os.path.realpath(scan.name) and scan.is_other_file(str(file)):
            raise InputError(
                f"The table names {file}, but the store {self.folder} was packed from {scan.name}, "
                "which is a different file.\nUse the store that was packed from this table's "
                "images. If they are the same scans, run gfmr pack on them again, which compares "
                "their values with the store's."
            )

    def check_values(self) -> None:
        """Read every chunk, and refuse any damage."""
        for part, entry in zip(self.parts, self.manifest.parts, strict=True):
            part.check_values(list(entry.scans))

    def require_order(self) -> None:
        """Refuse pairing by order, unless one pack listed all of these scans."""
        if self.manifest.has_other_order:
            raise InputError(
                f"gfmr pack was given the scans of the store {self.folder} in two different "
                "orders, so they cannot be paired with the rows by order.\n"
                "Add a column of IDs or paths to the table. Or run gfmr pack again, with the files "
                "in their original order, or with --force and the files in the order of the rows."
            )
        if len(self.numbers) > self.manifest.n_ordered:
            raise InputError(
                f"Scans were added to the store {self.folder} after it was first packed, so its "
                "scans cannot be paired with the rows by order.\nAdd a column of IDs or paths to "
                "the table, or run gfmr pack on all the files in the order of the rows."
            )

    def source(
        self,
        kinds: Sequence[OutcomeKind],
        options: dict[str, Any],
        errors: InputErrors,
        monitor: Monitor,
    ) -> Source:
        """Return the scans. `options` are those of the `READING_OPTIONS` that must agree."""
        self.geometry.require_options(options)
        space, scans = self.geometry.space(self.geometry.kind(kinds), errors), self.scans
        for text in self.manifest.notices:
            monitor.notice(text)
        self._notice_changes(monitor)

        def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
            return (scans[i] for i in wanted)

        def read_task(i: int) -> ReadTask:
            part = scans[i].part
            return ReadTask((part.folder / part.chunk(BY_SCAN),), scans[i])

        names, titles = [scan.entry.name for scan in scans], self.manifest.titles
        mask = self.geometry.mask(space)
        return Source(
            space, names, loaders, titles=titles, read_task=read_task, is_packed=True, mask=mask
        )

    def _notice_changes(self, monitor: Monitor) -> None:
        manifest, changed = self.manifest, []
        for scan in (x.entry for x in self.scans[: 1 if manifest.stack else None]):
            name = manifest.stack or scan.name
            if (moved := manifest.moved(name, self.folder)) != name and scan.is_other_file(moved):
                changed.append(moved)
            elif stamp_of(name, scan.partner) not in ("", scan.stamp):
                changed.append(name)
        if changed:
            monitor.notice(
                f"{count(len(changed), 'file has', 'files have')} been modified since "
                f"{self.folder.name} was packed: {listing(changed, 3)}. gfmr uses the packed "
                "values. Run gfmr pack again to compare the files with the store."
            )
        if (self.folder / part_name(len(manifest.parts))).exists():
            monitor.notice(
                f"An addition to {self.folder.name} was interrupted, or is still running. Only the "
                f"{count(len(manifest.scans), 'scan')} packed before it can be used."
            )
