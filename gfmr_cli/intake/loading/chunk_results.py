"""What is kept of a chunk of scans: their sums, their screening and their checksums."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.intake.loading.scan_file import ScanFile
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.partial_sums import PartialSums
from gfmr_cli.qc.misalignment import Misalignment, misalignments_along
from gfmr_cli.qc.screening import ScanScreen
from gfmr_cli.qc.zeros import ZeroScreen
from gfmr_cli.spaces.base import Loader, Space
from gfmr_cli.spaces.layout import Line, Voxels

BATCH_VALUES = 3_000_000
MOST_IN_BATCH = 64

Image = tuple[NDArray, str] | InputError  # a scan's values and their checksum, or its fault


@dataclass(frozen=True, eq=False)
class ChunkResult:
    scans: NDArray
    partial_sums: PartialSums
    screen: ScanScreen
    zeros: ZeroScreen
    n_nonzero: NDArray  # at each node, the scans whose value is finite and not 0; empty if unwanted
    checksums: dict[int, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)  # of the files that could not be read

    def merge(self, other: ChunkResult) -> None:
        """Add a chunk's result to this one, which must be that of all scans."""
        self.faults.update(other.faults)
        if not self.faults:
            self.partial_sums.merge(other.partial_sums)
            self.screen.merge(other.screen, other.scans)
            self.zeros.merge(other.zeros, other.scans)
            self.n_nonzero[:] += other.n_nonzero
            self.checksums.update(other.checksums)


@dataclass(frozen=True, eq=False)
class ChunkSummariser:
    """Makes a `ChunkResult` of any chunk. It holds no data but the study's first image."""

    accumulator: Accumulator
    screen: ScanScreen
    zeros: ZeroScreen
    scan_files: Sequence[ScanFile]  # If there are any, each layer is written to its own.
    counts_nonzero: bool = False

    @classmethod
    def of(
        cls,
        accumulator: Accumulator,
        first: NDArray,
        space: Space,
        scan_files: Sequence[ScanFile] = (),
    ) -> ChunkSummariser:
        n, allowed = len(accumulator.folds), accumulator.allowed
        for scan_file, layer in zip(scan_files, layers := np.atleast_2d(first), strict=False):
            scan_file.start(layer)
        accumulator.start(first := layers[0])
        screen = ScanScreen(n, allowed, first, misalignments_in(space))
        return cls(accumulator.empty_copy(), screen, ZeroScreen(n, allowed), scan_files)

    def empty(self, scans: NDArray, sums: PartialSums) -> ChunkResult:
        n, counts = len(scans), np.zeros(len(self.accumulator.allowed) * self.counts_nonzero, "i4")
        return ChunkResult(scans, sums, self.screen.empty_copy(n), self.zeros.empty_copy(n), counts)

    def summarise(self, scans: NDArray, images: Iterable[Image]) -> ChunkResult:
        accumulator = self.accumulator.empty_copy()
        result, each = self.empty(scans, accumulator.partial_sums), iter(images)
        length = max(1, min(MOST_IN_BATCH, BATCH_VALUES // len(accumulator.allowed)))
        for rows in np.split(np.arange(len(scans)), range(length, len(scans), length)):
            some, values = scans[rows], []
            for scan, image in zip(some.tolist(), itertools.islice(each, length), strict=True):
                if isinstance(image, InputError):  # Read on, to report every bad file at once.
                    result.faults[scan] = str(image)
                else:
                    values.append(np.atleast_2d(image[0]))
                    result.checksums[scan] = image[1]
            if not result.faults:
                batch, *others = map(np.array, zip(*values, strict=True))
                result.screen.add(rows, some, batch)
                result.zeros.add(rows, some, batch)
                accumulator.add(some, batch)
                if self.counts_nonzero:
                    result.n_nonzero[:] += np.sum((batch != 0) & np.isfinite(batch), 0, "i4")
                for scan_file, layer in zip(self.scan_files, (batch, *others), strict=False):
                    scan_file.add(some, layer)
        return result


def misalignments_in(space: Space) -> list[Misalignment]:
    return misalignments_along(movable_axes(space), is_coarse=space.values_per_node > 1)


def movable_axes(space: Space) -> tuple[int, ...]:
    """Return the lengths of the leading axes, along which a scan may be flipped or shifted."""
    if isinstance(space.layout, Line):
        lengths = {run.stop - run.start for run in space.layout.runs}
        return tuple(lengths) if len(lengths) == 1 else ()
    return space.shape[:3] if isinstance(space.layout, Voxels) else ()


def load(loader: Loader) -> Image:
    """A scan with layers has a row of values for each, and checksums that are joined by blanks.

    Once it is called, a loader may have `checksums` for its rows. A store's are those of the files,
    which it could not give again: it keeps no background.
    """
    try:
        values = np.ascontiguousarray(loader())
    except InputError as error:
        return error
    known = getattr(loader, "checksums", ())
    rows = itertools.zip_longest(np.atleast_2d(values), known)
    return values, " ".join(checksum or f"{isal_zlib.crc32(x.data):08x}" for x, checksum in rows)
