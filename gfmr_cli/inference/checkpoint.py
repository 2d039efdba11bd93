"""Replicates on disk, in a file that only grows and so survives a kill at any moment.

The file is one line of JSON, the key, and then a record for each replicate in turn: its values as
little-endian float32, and their CRC-32. The key is explicit data: the settings, the digests of the
inputs, and under "algorithm" the revision and constants of each part that computes a replicate.
"""

import json
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gfmr_cli.inference.checkpoint_migration import from_format_1

FORMAT = 2
LONGEST_HEADER = 2_000_000
_VALUE = np.dtype("<f4")


def as_stored(key: Mapping[str, Any]) -> dict[str, Any]:
    """Return a key as `read_key` will give it back."""
    return json.loads(json.dumps({**key, "format": FORMAT}))


def read_key(file: IO[bytes]) -> dict[str, Any] | None:
    """Return the key, in today's format unless it is newer; or None if its line is not whole."""
    file.seek(0)
    line = file.readline(LONGEST_HEADER)
    try:
        header = json.loads(line)
    except ValueError:
        return None
    if not (line.endswith(b"\n") and isinstance(header, dict)):
        return None
    return from_format_1(header) if header.get("format") == 1 else header


def size_on_disk(n_replicates: int, width: int) -> int:
    return n_replicates * (width + 1) * _VALUE.itemsize


class Checkpoint:
    """Replicates 0, 1, 2… of `width` values each.

    It keeps what the file holds if that has the same `key`, up to the first damaged record.
    Otherwise it starts afresh, so that different replicates are never mixed. A caller that must not
    lose any compares the keys first.
    """

    def __init__(self, file: IO[bytes], width: int, key: Mapping[str, Any]) -> None:
        self.file, self.width, self.count = file, width, 0
        header = as_stored({**key, "width": width})
        if read_key(file) != header:
            file.seek(0)
            file.truncate()
            file.write(json.dumps(header).encode() + b"\n")
        self._start = file.tell()
        while (record := file.read(size_on_disk(1, width))) and self._is_whole(record):
            self.count += 1
        file.seek(self._start + size_on_disk(self.count, width))
        file.truncate()

    def append(self, values: NDArray) -> None:
        content = values.astype(_VALUE).tobytes()
        self.file.seek(self._start + size_on_disk(self.count, self.width))
        self.file.write(content + _checksum(content))
        self.file.flush()
        self.count += 1

    def read(self, count: int, first: int, last: int) -> NDArray:
        """Return values `first` up to `last` of the first `count` replicates, a row for each."""
        values = np.empty((count, last - first), _VALUE)
        for r, row in enumerate(values):
            self.file.seek(self._start + size_on_disk(r, self.width) + first * _VALUE.itemsize)
            row[:] = np.frombuffer(self.file.read(row.nbytes), _VALUE)
        return values

    def replicate(self, number: int) -> NDArray:
        self.file.seek(self._start + size_on_disk(number, self.width))
        return np.frombuffer(self.file.read(self.width * _VALUE.itemsize), _VALUE)

    def _is_whole(self, record: bytes) -> bool:
        return len(record) == size_on_disk(1, self.width) and record[-4:] == _checksum(record[:-4])


def _checksum(content: bytes) -> bytes:
    return isal_zlib.crc32(content).to_bytes(4, "little")
