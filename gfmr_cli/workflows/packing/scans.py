"""Reading the listed files into new parts of a store, beginning with any that are there already."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.intake.loading.chunk_results import load
from gfmr_cli.intake.loading.chunks import MOST_THREADS, refuse_faults
from gfmr_cli.intake.store.manifest import (
    Manifest,
    ScanEntry,
    crc_of_json,
    fingerprint_of,
    stamp_of,
)
from gfmr_cli.intake.store.writing import PartWriter, SparseScan, discard_parts
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import ordered_map
from gfmr_cli.spaces.base import Loader, Source
from gfmr_cli.workflows.packing.listing import Listing


@dataclass(frozen=True, eq=False)
class ScanPacker:
    """Scans are numbered as the source has them."""

    folder: Path
    manifest: Manifest
    given: Listing
    source: Source
    mask: NDArray | None
    threads: int
    monitor: Monitor

    def name(self, i: int) -> str:
        return f"{self.given.name(0)}[{i}]" if self.manifest.stack else self.given.name(i)

    def _files(self, i: int) -> dict[str, str]:
        """Return the fields of a `ScanEntry` that identify its files."""
        file = 0 if self.manifest.stack else i
        stamp = stamp_of(self.given.name(file), partner := self.given.partner(file))
        return {"name": self.name(i), "partner": partner, "stamp": stamp}

    def pack(
        self, wanted: Sequence[int], resumes: bool, unlisted: Sequence[ScanEntry] = ()
    ) -> Manifest:
        """Return the manifest with these scans too. None may be a copy of an `unlisted` one."""
        manifest, parts = self.manifest, list(self.manifest.parts)
        settings = {x: getattr(manifest, x) for x in ("options", "geometry")}
        writer = PartWriter(self.folder, tuple(manifest.shape), crc_of_json(settings))
        left = {tuple(self._files(i).values()): i for i in wanted}
        for part in writer.finished(len(parts)) if resumes else ():
            files = [(scan.name, scan.partner, scan.stamp) for scan in part.scans]
            if not all(x in left for x in files):
                self.monitor.notice(
                    "An interrupted run of gfmr pack had written scans that have since changed, or "
                    "that are not listed now, such as "
                    f"{next(x for x in files if x not in left)[0]}. Only the files that are listed "
                    "now are packed."
                )
                break
            parts.append(part)
            for file in files:
                del left[file]
        if done := len(wanted) - len(left):
            self.monitor.status(
                f"Resuming after the {done:,} scans that an interrupted run had already packed."
            )
        discard_parts(self.folder, len(parts))
        scans = self._without_copies(self.read(list(left.values()), "Packing"), unlisted)
        return replace(manifest, parts=[*parts, *writer.write(scans, len(parts))])

    def read(self, wanted: Sequence[int], stage: str) -> Iterator[SparseScan]:
        """Yield the scans up to any that cannot be read. All such files are refused together."""
        mask, faults = None if self.mask is None else self.mask.ravel("F"), []

        def read_one(task: tuple[int, Loader]) -> SparseScan | InputError:
            files = self._files(task[0])  # first, so that a change during the reading shows
            fingerprint = fingerprint_of(files["name"])
            if isinstance(image := load(task[1]), InputError):
                return image
            slope, intercept = self.source.scalings.get(task[0], (1.0, 0.0))
            divisor = float(self.source.space.values_per_node)  # A block's sum may be an integer.
            scaling = {"slope": slope, "intercept": intercept, "divisor": divisor}
            known = {**files, "fingerprint": fingerprint, "checksum": image[1], **scaling}
            return SparseScan.of(known, image[0], mask)

        tasks = zip(wanted, self.source.loaders(wanted), strict=True) if wanted else ()
        for done, scan in enumerate(ordered_map(read_one, tasks, min(self.threads, MOST_THREADS))):
            self.monitor.update(stage, done + 1, len(wanted))
            if isinstance(scan, InputError):
                faults.append(str(scan))
            elif not faults:
                yield scan
        refuse_faults(faults)

    def _without_copies(
        self, scans: Iterator[SparseScan], unlisted: Sequence[ScanEntry]
    ) -> Iterator[SparseScan]:
        """Refuse a file that was packed under another path, since its row would fit both."""
        packed = {(os.path.basename(x.name), x.checksum): x.name for x in unlisted}
        for scan in scans:
            if same := packed.get((os.path.basename(scan.entry.name), scan.entry.checksum)):
                raise InputError(
                    f"{scan.entry.name} seems to be in {self.folder} already, as {same}: the two "
                    "have the same file name and the same values.\n"
                    "Give only the new files. If the two are different scans, list both."
                )
            yield scan
