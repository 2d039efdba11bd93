"""A scratch file that takes scans as they are read, and gives them back by blocks of nodes.

Only the nodes at which some scan so far has differed from the first image are written, so
background takes no room. The file is read and written, and not mapped, so memory does not grow with
it. It has no name, so not even a killed run leaves it behind.
"""

import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.limits import require_disk, slices

MOST_IN_MEMORY = 32_000_000  # bytes
READ_AT_ONCE = 96_000_000  # bytes


class ScanFile:
    def __init__(self, folder: Path, allowed: NDArray) -> None:
        """`allowed` is a mask of the nodes that may be asked for."""
        self.folder, self.allowed = folder, allowed
        self._file = tempfile.SpooledTemporaryFile(MOST_IN_MEMORY, dir=str(folder))  # noqa: SIM115
        self._lock, self._size = threading.Lock(), 0
        self._stored = self._layout(np.zeros(len(allowed), bool))
        # Each scan and where it begins, by the packed mask of its nodes and by the type of values.
        self._rows = defaultdict[tuple[bytes, np.dtype], list[tuple[int, int]]](list)

    def start(self, first: NDArray) -> None:
        """Set the image that the others are compared with."""
        self.first, self._has_nan = first.copy(), np.isnan(first).any()

    def add(self, scans: NDArray, images: NDArray) -> None:
        """Write some scans, one a row. Any thread may call this."""
        is_new = images != self.first
        if self._has_nan:
            is_new &= ~(np.isnan(images) & np.isnan(self.first))
        differs = self.allowed & is_new.any(axis=0)
        with self._lock:
            if (differs > self._stored[0]).any():
                self._stored = self._layout(differs | self._stored[0])
            _, nodes, mask = self._stored
        values = images.take(nodes, axis=1)
        with self._lock:
            if self._size + values.nbytes > MOST_IN_MEMORY:
                require_disk(self.folder, 2 * values.nbytes, "Holding more of the images")
            starts = self._size + values[0].nbytes * np.arange(len(scans))
            self._rows[mask, values.dtype] += zip(scans.tolist(), starts.tolist(), strict=True)
            self._size += self._file.write(values.ravel().view(np.uint8).data)

    @staticmethod
    def _layout(is_stored: NDArray) -> tuple[NDArray, NDArray, bytes]:
        return is_stored, np.flatnonzero(is_stored), np.packbits(is_stored).tobytes()

    def blocks(self, nodes: NDArray, size: int) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the places of at most `size` of these nodes at a time, and all scans' values there.

        The blocks depend only on the nodes and the size, and so are the same for every file.
        """
        n, dtype = (
            sum(map(len, self._rows.values())),
            np.result_type(self.first, *(x for _, x in self._rows)),
        )
        order, step = np.argsort(nodes), max(READ_AT_ONCE // (n * dtype.itemsize * size), 1) * size
        for some in slices(len(order), step):
            places = order[some]
            values = self._read(nodes[places], np.empty((n, len(places)), dtype))
            yield from ((places[x], values[:, x]) for x in slices(len(places), size))

    def _read(self, nodes: NDArray, values: NDArray) -> NDArray:
        """Fill in n×nodes values, for rising nodes."""
        for (mask, dtype), rows in self._rows.items():
            is_stored = np.unpackbits(np.frombuffer(mask, np.uint8), count=nodes[-1] + 1).view(bool)
            before, is_stored = np.count_nonzero(is_stored[: nodes[0]]), is_stored[nodes[0] :]
            stored = nodes[0] + np.flatnonzero(is_stored)
            is_read, row = is_stored[nodes - nodes[0]], np.empty(len(stored), dtype)
            columns = np.flatnonzero(np.isin(stored, nodes, kind="table"))
            for scan, start in rows:
                self._file.seek(start + int(before) * dtype.itemsize)
                self._file.readinto(row.view(np.uint8).data)
                if len(columns) == len(nodes):
                    values[scan] = row if len(row) == len(nodes) else row.take(columns)
                else:
                    values[scan] = self.first[nodes]
                    values[scan, is_read] = row.take(columns)
        return values

    def close(self) -> None:
        self._file.close()
