"""A store's manifest: the attributes of its root group, which say all that the store holds.

Parts are never changed once they are written, and the manifest is replaced in one step. So a store
is always what its last finished pack left.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from isal import isal_zlib

from gfmr_cli.errors import InputError
from gfmr_cli.spaces.base import BLANK
from gfmr_cli.spaces.selectors import split_volume

FORMAT = 1
METADATA, STAGED, LOCK = "zarr.json", ".zarr.json.new", ".lock"
GEOMETRY, PARTS = "geometry", "parts"
UNSCALED = 1.0, 0.0, 1.0
N_STRETCHES, STRETCH = 7, 8192  # in a fingerprint, and the bytes of each
READING_OPTIONS = "volume", "downsample", "zero_is_missing"  # They change the values that are read.


class ScanEntry(NamedTuple):
    name: str  # the absolute path of its file, with any selector
    partner: str  # that of its other hemisphere, or ""
    stamp: str  # of those files; see `stamp_of`
    fingerprint: str  # of the first; see `fingerprint_of`
    checksum: str  # of the values that the files give, as fit.json has it
    dtype: str  # of those values
    total: float  # of the finite ones, on the whole grid
    n_finite: int
    is_nan_outside: bool  # Its background is NaN, and not 0.
    slope: float = 1.0  # A value is (the stored number × slope + intercept) / divisor.
    intercept: float = 0.0
    divisor: float = 1.0
    crc: int = 0  # of its row of `by_scan`

    @property
    def scaling(self) -> tuple[float, float, float]:
        return self.slope, self.intercept, self.divisor

    def is_other_file(self, name: str) -> bool:
        """Return whether there is a file by this name, and it is no copy of the packed one."""
        if stamp_of(name) in ("", self.stamp.partition(" ")[0]):
            return False
        return fingerprint_of(name) != self.fingerprint


@dataclass(frozen=True)
class PartLayout:
    """The arrays of some scans that were packed together."""

    number: int
    dtype: str
    n_scans: int
    n_kept: int  # nodes
    nodes_per_crc: int  # rows of `by_node` that have one checksum
    kept_crc: int
    crcs_crc: int


@dataclass(frozen=True)
class PartEntry:
    layout: PartLayout
    scans: Sequence[ScanEntry]

    def to_json(self) -> dict[str, Any]:
        columns = map(list, zip(*self.scans, strict=True))
        return {**vars(self.layout), "scans": dict(zip(ScanEntry._fields, columns, strict=True))}

    @classmethod
    def from_json(cls, entry: Mapping[str, Any]) -> PartEntry:
        layout = PartLayout(**{name: x for name, x in entry.items() if name != "scans"})
        return cls(layout, list(map(ScanEntry, *(entry["scans"][x] for x in ScanEntry._fields))))


@dataclass(frozen=True)
class Manifest:
    """It has no parts until the first pack has finished."""

    version: str = ""  # of the gfmr that wrote it last
    kind: str = ""
    shape: Sequence[int] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # the `READING_OPTIONS`
    geometry: Mapping[str, int] = field(default_factory=dict)  # the CRC-32 of each file there
    has_given_meshes: bool = False  # Any meshes came by --mesh, and not within the scans' files.
    stack: str = ""  # the file, if the scans are the maps of one
    titles: Sequence[str] = ()  # of those maps
    location: str = ""  # the store's absolute path when it was last packed
    notices: Sequence[str] = ()  # about the files' headers
    order: Sequence[int] = ()  # the scans' numbers, as their files were listed
    n_ordered: int = 0  # One pack listed so many. Any others came later, and follow them.
    has_other_order: bool = False  # The last pack to list them all had them in another order.
    parts: Sequence[PartEntry] = ()

    @cached_property
    def scans(self) -> list[ScanEntry]:
        """In the order in which they were packed, which numbers them."""
        return [scan for part in self.parts for scan in part.scans]

    def with_scans(self, scans: Sequence[ScanEntry]) -> Manifest:
        each = iter(scans)
        return replace(
            self, parts=[replace(x, scans=[next(each) for _ in x.scans]) for x in self.parts]
        )

    def moved(self, name: str, folder: Path) -> str:
        """Return where a file would be, had it been moved or copied along with the store."""
        if (now := os.path.abspath(folder)) != self.location:
            with suppress(ValueError):  # Another drive has no relative path.
                return os.path.normpath(os.path.join(now, os.path.relpath(name, self.location)))
        return name


def is_store(path: Path) -> bool:
    """Return whether a value of --images is meant as a store, whatever state that is in."""
    folder = split_volume(path)[0]
    if folder.suffix == ".zarr" and not folder.is_file():
        return True
    return folder.is_dir() and (folder / METADATA).exists()


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(
        f"The store {folder} is damaged: {cause}.\n"
        "Copy it again, or make it afresh with gfmr pack --force."
    )


def read_manifest(folder: Path) -> Manifest:
    """Return the manifest. That of an empty folder is empty, and anything else is refused."""
    if not (folder / METADATA).exists():
        if not folder.is_dir():
            raise InputError(f"There is no store {folder}.\nMake it with gfmr pack.")
        if not (names := set(os.listdir(folder)) - {STAGED, LOCK}):
            return Manifest()
        if has_only_own_entries(folder) and PARTS in names:
            raise damaged(folder, f"it lacks its {METADATA}")
        raise _foreign(folder)
    try:
        entries = json.loads((folder / METADATA).read_bytes())["attributes"].get("gfmr")
        if entries is None:
            raise _foreign(folder)
        if entries["format"] > FORMAT:
            raise InputError(
                f"The store {folder} has format {entries['format']}, from a newer gfmr. This "
                f"version of gfmr reads format {FORMAT}.\n"
                "Upgrade gfmr."
            )
        if entries.pop("crc") != crc_of_json(entries):
            raise damaged(folder, f"its {METADATA} has been altered")
        del entries["format"]
        return Manifest(**{**entries, "parts": list(map(PartEntry.from_json, entries["parts"]))})
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        if not has_only_own_entries(folder):
            raise _foreign(folder) from None
        raise damaged(folder, f"its {METADATA} cannot be read") from None


def has_only_own_entries(folder: Path) -> bool:
    """Return whether the folder looks like a store, by the names in it."""
    names = set(os.listdir(folder))
    has_blank = any((folder / GEOMETRY).glob(f"*{BLANK}.*"))
    return has_blank and names <= {METADATA, STAGED, LOCK, GEOMETRY, PARTS}


def _foreign(folder: Path) -> InputError:
    return InputError(f"{folder} is not a store that gfmr pack made.\nChoose another folder.")


def write_manifest(folder: Path, manifest: Manifest) -> None:
    entries = {name: x for name, x in vars(replace(manifest)).items() if name != "parts"}
    entries = {"format": FORMAT, **entries, "parts": [x.to_json() for x in manifest.parts]}
    attributes = {"gfmr": {**entries, "crc": crc_of_json(entries)}}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (folder / STAGED).write_text(json.dumps(group), "ascii")
    flush([folder / STAGED])
    os.replace(folder / STAGED, folder / METADATA)


def flush(files: Iterable[Path]) -> None:
    """Wait until the files are on the disk, so that no manifest can outlive what it lists."""
    for file in files:
        with file.open("r+b") as stream:
            os.fsync(stream.fileno())


def crc_of_json(entries: Mapping[str, Any]) -> int:
    return isal_zlib.crc32(json.dumps(entries, sort_keys=True).encode())


def fingerprint_of(name: str) -> str:
    """Return the CRC-32 of a few stretches of a file, or "" if it is gone.

    It tells a copy, which has another time of change, from another scan's file. The last stretch
    of a gzipped file has the checksum of its whole content.
    """
    try:
        with open(split_volume(Path(name))[0], "rb") as file:
            crc, last = 0, max(os.fstat(file.fileno()).st_size - STRETCH, 0)
            for i in range(N_STRETCHES):
                file.seek(last * i // (N_STRETCHES - 1))
                crc = isal_zlib.crc32(file.read(STRETCH), crc)
    except OSError:
        return ""
    return f"{crc:08x}"


def stamp_of(*names: str) -> str:
    """Return the sizes and times of change of a scan's files, or "" if one of them is gone."""
    try:
        files = (split_volume(Path(x))[0] if x.endswith("]") else x for x in names if x)
        return " ".join(f"{x.st_size}@{x.st_mtime_ns}" for x in map(os.stat, files))
    except OSError:
        return ""
