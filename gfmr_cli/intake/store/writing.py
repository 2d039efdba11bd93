"""Writing scans into a store's parts, and finding the parts that an interrupted pack finished."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.intake.store import parts
from gfmr_cli.intake.store.manifest import (
    METADATA,
    PARTS,
    PartEntry,
    PartLayout,
    ScanEntry,
    crc_of_json,
    flush,
)
from gfmr_cli.runtime.limits import require_disk

MOST_SCANS, MOST_BYTES = 1024, 250_000_000  # in a part, which is held in memory as it is written
BYTES_PER_CRC = 16_384  # of `by_node`, about. No less can be read of it.
INTEGERS = "u1", "<i2", "<u2"


@dataclass(frozen=True, eq=False)
class SparseScan:
    """A scan without its background."""

    entry: ScanEntry
    bits: NDArray  # whether each node has a value here, in Fortran order
    values: NDArray

    @classmethod
    def of(cls, entry: Mapping[str, Any], values: NDArray, mask: NDArray | None) -> SparseScan:
        """`entry` has what is known of the file. The values and the mask are flat."""
        is_finite = np.isfinite(values)
        finite = values if is_finite.all() else values[is_finite]
        is_set, is_nan_outside = values != 0, False
        if len(finite) < len(values):
            is_number = ~np.isnan(values)
            is_nan_outside = bool(np.count_nonzero(is_number) < np.count_nonzero(is_set))
            is_set = is_number if is_nan_outside else is_set
        is_set = is_set if mask is None else is_set & mask
        with np.errstate(over="ignore"):
            total = float(np.nan_to_num(finite.sum(dtype=float)))
        found = {"dtype": values.dtype.name, "total": total, "n_finite": len(finite)}
        whole = ScanEntry(**entry, **found, is_nan_outside=is_nan_outside)  # type: ignore[arg-type]
        return cls(whole, np.packbits(is_set), values[is_set])

    def row(self, kept: NDArray) -> NDArray:
        """Return the values at the nodes of a flat mask, which has all of this scan's."""
        if len(self.values) == (size := np.count_nonzero(kept)):
            return self.values
        row = np.full(size, np.nan if self.entry.is_nan_outside else 0, self.values.dtype)
        row[np.unpackbits(self.bits, count=len(kept)).view(bool)[kept]] = self.values
        return row


@dataclass(frozen=True)
class PartWriter:
    folder: Path  # of the store
    shape: tuple[int, ...]
    key: int  # of all that decides the values, so that parts of another pack are never taken up

    def finished(self, number: int) -> Iterator[PartEntry]:
        """Yield the intact parts from this number on, which no manifest lists yet."""
        while True:
            try:
                group = self.folder / parts.part_name(number) / METADATA
                entries = json.loads(group.read_bytes())["attributes"]
                if entries["crc"] != crc_of_json({"key": self.key, **entries["part"]}):
                    return
                part = PartEntry.from_json(entries["part"])
                parts.Part(self.folder, self.shape, part.layout).check_values(list(part.scans))
            except (InputError, OSError, ValueError, KeyError, TypeError):
                return
            yield part
            number += 1

    def write(self, scans: Iterable[SparseScan], number: int) -> Iterator[PartEntry]:
        """Write the scans as parts with this number and the next ones, and yield each."""
        write_group(self.folder / PARTS)
        held, union, itemsize = list[SparseScan](), np.zeros(1, np.uint8), 0
        for scan in scans:
            held.append(scan)
            union, itemsize = union | scan.bits, max(itemsize, scan.values.itemsize)
            size = len(held) * itemsize * np.count_nonzero(np.unpackbits(union))
            if len(held) == MOST_SCANS or size >= MOST_BYTES:
                yield self._write_part(held, union, number)
                held, union, itemsize, number = [], np.zeros(1, np.uint8), 0, number + 1
        if held:
            yield self._write_part(held, union, number)

    def _write_part(self, scans: list[SparseScan], union: NDArray, number: int) -> PartEntry:
        """`scans` is emptied, to free its memory."""
        kept = np.unpackbits(union, count=int(np.prod(self.shape))).view(bool)
        kept[0] |= not kept.any()  # An array without values would have no chunk.
        by_scan, entries = _as_integers(scans, kept) or _as_floats(scans, kept)
        scans.clear()
        require_disk(self.folder, 2 * by_scan.nbytes, "Packing more of the images")
        folder, grid = self.folder / parts.part_name(number), kept.reshape(self.shape, order="F")
        entries = [
            x._replace(crc=y) for x, y in zip(entries, parts.crcs_of(by_scan, 1), strict=True)
        ]
        write_array(folder / parts.BY_SCAN, by_scan)
        columns = (np.cumsum(kept) - 1).reshape(self.shape, order="F")[grid]
        by_node = _transposed(by_scan, columns)
        del by_scan
        write_array(folder / parts.BY_NODE, by_node)
        size = max(BYTES_PER_CRC // by_node[0].nbytes, 1)
        layout = PartLayout(
            number,
            by_node.dtype.str,
            n_scans=len(entries),
            n_kept=len(by_node),
            nodes_per_crc=size,
            kept_crc=write_grid(folder / parts.KEPT, grid),
            crcs_crc=write_grid(folder / parts.CRCS, np.array(parts.crcs_of(by_node, size), "<u4")),
        )
        entry = (part := PartEntry(layout, entries)).to_json()
        write_group(folder, {"part": entry, "crc": crc_of_json({"key": self.key, **entry})})
        return part


def discard_parts(folder: Path, number: int) -> None:
    """Remove a store's parts from this number on."""
    for part in (folder / PARTS).glob("*"):
        if part.name.isdecimal() and int(part.name) >= number:
            shutil.rmtree(part)


def _as_integers(scans: list[SparseScan], kept: NDArray) -> tuple[NDArray, list[ScanEntry]] | None:
    """Return the scans as small integers, if the files' scaling gives their values back exactly."""
    rows = []
    for scan in scans:
        values, entry = scan.row(kept), scan.entry
        with np.errstate(invalid="ignore", over="ignore"):
            numbers = np.rint((values * entry.divisor - entry.intercept) / entry.slope)
        if not (dtype := _smallest_type(numbers.min(), numbers.max())):
            return None
        rows.append(numbers.astype(dtype))
        if not np.array_equal(parts.decoded(rows[-1], entry), values):
            return None
    dtype = _smallest_type(min(x.min() for x in rows), max(x.max() for x in rows))
    return (np.array(rows, dtype), [x.entry for x in scans]) if dtype else None


def _smallest_type(least: float, most: float) -> str:
    return next((x for x in INTEGERS if np.iinfo(x).min <= least and most <= np.iinfo(x).max), "")


def _as_floats(scans: list[SparseScan], kept: NDArray) -> tuple[NDArray, list[ScanEntry]]:
    """Return the scans in float32, unless that would round any of them."""
    with np.errstate(over="ignore"):
        wide = (x.values for x in scans if x.values.dtype != np.float32)
        fits = all(np.array_equal(x, x.astype(np.float32), equal_nan=True) for x in wide)
    rows = np.empty((len(scans), np.count_nonzero(kept)), "<f4" if fits else "<f8")
    for row, scan in zip(rows, scans, strict=True):
        row[:] = scan.row(kept)
    return rows, [x.entry._replace(slope=1.0, intercept=0.0, divisor=1.0) for x in scans]


def _transposed(rows: NDArray, columns: NDArray) -> NDArray:
    """Return these columns as rows. A few scans at a time stay in the processor's cache."""
    found = np.empty((len(columns), len(rows)), rows.dtype)
    for first in range(0, len(rows), 32):
        found[:, first : first + 32] = rows[first : first + 32].take(columns, axis=1).T
    return found


def write_group(folder: Path, attributes: dict[str, Any] | None = None) -> None:
    import zarr

    (folder / METADATA).unlink(missing_ok=True)
    zarr.create_group(str(folder), zarr_format=3, attributes=attributes)


def write_grid(folder: Path, values: NDArray) -> int:
    """Write a small array, and return its CRC-32."""
    write_array(folder, values := np.ascontiguousarray(values))
    return isal_zlib.crc32(values.tobytes())


def write_array(folder: Path, values: NDArray) -> None:
    """Write an array as one uncompressed chunk, also if it holds nothing but zeros."""
    import zarr

    zarr.create_array(
        str(folder),
        shape=values.shape,
        chunks=values.shape,
        dtype=values.dtype,
        compressors=None,
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
        overwrite=True,
        config={"write_empty_chunks": True},
    )[...] = values
    flush(folder.glob("c.*"))
