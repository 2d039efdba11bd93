"""Reading one part of a store, by scan or by node. Whatever is read is checked against a CRC-32.

Each array is one uncompressed chunk, so any run of its rows is one read of a file. That is done
here and not through zarr, which would read whole chunks, would take a missing one for zeros, and
takes longer to import than a small study takes to read.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import IO

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.intake.store.manifest import PARTS, UNSCALED, PartLayout, ScanEntry, damaged

BY_SCAN, BY_NODE, KEPT, CRCS = "by_scan", "by_node", "kept", "by_node_crc"
COUNTED = 512  # nodes of the grid, for each running count of the kept ones


def part_name(number: int) -> str:
    return f"{PARTS}/{number}"


def read_checked(folder: Path, name: str, crc: int) -> bytes:
    with _opened(folder, name) as file:
        content = file.read()
    if isal_zlib.crc32(content) != crc:
        raise damaged(folder, f"{name} is truncated or altered")
    return content


@contextmanager
def _opened(folder: Path, name: str) -> Iterator[IO[bytes]]:
    try:
        with open(f"{folder}/{name}", "rb") as file:
            yield file
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise damaged(folder, f"{name} is missing") from None


@dataclass(frozen=True)
class Part:
    folder: Path  # of the store
    shape: tuple[int, ...]  # of a scan
    layout: PartLayout
    is_on_worker: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return _on_worker, (self.folder, self.shape, self.layout)

    def chunk(self, array: str) -> str:
        axes = {KEPT: len(self.shape), CRCS: 1}.get(array, 2)
        return f"{part_name(self.layout.number)}/{array}/c" + ".0" * axes

    def check_sizes(self) -> None:
        """Refuse a missing or truncated chunk, without reading any."""
        layout = self.layout
        values = layout.n_scans * layout.n_kept * np.dtype(layout.dtype).itemsize
        crcs = 4 * math.ceil(layout.n_kept / layout.nodes_per_crc)
        sizes = {BY_SCAN: values, BY_NODE: values, KEPT: math.prod(self.shape), CRCS: crcs}
        for array, expected in sizes.items():
            if not (file := self.folder / (name := self.chunk(array))).is_file():
                raise damaged(self.folder, f"{name} is missing")
            if (size := file.stat().st_size) != expected:
                raise damaged(
                    self.folder, f"{name} has {size:,} bytes, but should have {expected:,}"
                )

    def check_values(self, scans: list[ScanEntry]) -> None:
        """Read all of it, and refuse any damage."""
        self.check_sizes()
        for row, scan in enumerate(scans):
            self._row(row, scan)
        self._kept()
        self._by_node(0, len(self._crcs))

    def scan(self, row: int, scan: ScanEntry) -> NDArray:
        """Return one scan's values on the whole grid, flattened in Fortran order."""
        values = decoded(self._row(row, scan), scan)
        if len(values) == (size := math.prod(self.shape)):
            return values
        whole = np.full(size, np.nan if scan.is_nan_outside else 0, values.dtype)
        whole[_kept_in_fortran_order(self)] = values
        return whole

    def _row(self, row: int, scan: ScanEntry) -> NDArray:
        values = np.empty(self.layout.n_kept, self.layout.dtype)
        self._fill(values, BY_SCAN, row * values.nbytes)
        if isal_zlib.crc32(values.data) != scan.crc:
            raise damaged(self.folder, f"{self.chunk(BY_SCAN)} is truncated or altered")
        return values

    def at_nodes(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """Return which of these rising nodes, in C order, are kept; and their rows of `by_node`."""
        if self.is_on_worker and not self.folder.is_dir():
            raise InputError(
                f"A Dask worker does not see the store {self.folder}.\nPut it on a file system "
                "that the workers share, at the same path, or leave out --scheduler."
            )
        bits, counts = self._index
        first, size = nodes[0] // COUNTED, self.layout.nodes_per_crc
        near = np.unpackbits(bits[first * COUNTED // 8 : nodes[-1] // 8 + 1]).view(bool)
        is_kept = near[places := nodes - first * COUNTED]
        rows = counts[first] + np.searchsorted(np.flatnonzero(near), places[is_kept])
        if not len(rows):
            return is_kept, np.empty((0, self.layout.n_scans), self.layout.dtype)
        found = []
        for run in np.split(rows, 1 + np.flatnonzero(np.diff(rows // size) > 1)):
            start, stop = int(run[0]) // size, int(run[-1]) // size + 1
            values, run = self._by_node(start, stop), run - start * size
            is_whole = run[-1] - run[0] == len(run) - 1
            found.append(values[run[0] : run[-1] + 1] if is_whole else values[run])
        return is_kept, found[0] if len(found) == 1 else np.concatenate(found)

    def _by_node(self, start: int, stop: int) -> NDArray:
        """Return the rows that have the checksums `start` to `stop`."""
        layout, size = self.layout, self.layout.nodes_per_crc
        n_rows = min(stop * size, layout.n_kept) - start * size
        values = np.empty((n_rows, layout.n_scans), layout.dtype)
        step = size * layout.n_scans * values.itemsize
        self._fill(values, BY_NODE, start * step)
        if crcs_of(values, size) != self._crcs[start:stop].tolist():
            raise damaged(self.folder, f"{self.chunk(BY_NODE)} is truncated or altered")
        return values

    def _fill(self, values: NDArray, array: str, offset: int) -> None:
        with _opened(self.folder, name := self.chunk(array)) as file:
            file.seek(offset)
            if file.readinto(values.data) != values.nbytes:  # type: ignore[attr-defined]
                raise damaged(self.folder, f"{name} is truncated")

    def _kept(self) -> NDArray:
        content = read_checked(self.folder, self.chunk(KEPT), self.layout.kept_crc)
        return np.frombuffer(content, bool).reshape(self.shape)

    @cached_property
    def _index(self) -> tuple[NDArray, NDArray]:
        """The kept nodes as bits, and how many lie before every `COUNTED`th node."""
        kept = self._kept().ravel()
        counts = np.add.reduceat(kept, np.arange(0, len(kept), COUNTED), dtype=int)
        return np.packbits(kept), np.cumsum(counts) - counts

    @cached_property
    def _crcs(self) -> NDArray:
        content = read_checked(self.folder, self.chunk(CRCS), self.layout.crcs_crc)
        return np.frombuffer(content, "<u4")


@lru_cache(1024)
def _on_worker(folder: Path, shape: tuple[int, ...], layout: PartLayout) -> Part:
    """Return a worker's copy of a part, which keeps its index from one task to the next."""
    return Part(folder, shape, layout, is_on_worker=True)


@lru_cache(8)
def _kept_in_fortran_order(part: Part) -> NDArray:
    return part._kept().ravel("F")


def crcs_of(rows: NDArray, size: int) -> list[int]:
    """Return the CRC-32 of each run of `size` rows."""
    content, step = rows.data.cast("B"), size * rows.shape[1] * rows.itemsize
    return [isal_zlib.crc32(content[x : x + step]) for x in range(0, len(content), step)]


def decoded(stored: NDArray, scan: ScanEntry) -> NDArray:
    values = stored if scan.scaling == UNSCALED else scaled(stored, np.array(scan.scaling))
    return values.astype(scan.dtype, copy=False)


def scaled(stored: NDArray, scaling: NDArray) -> NDArray:
    """Apply a slope, an intercept and a divisor in float64, or one of each to each column."""
    values = np.multiply(stored, scaling[0], dtype=float)
    values += scaling[1]
    return np.divide(values, scaling[2], out=values) if (scaling[2] != 1).any() else values
