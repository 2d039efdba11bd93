"""Reading a results folder back, without its inputs."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray

from gfmr_cli.options import Options, from_json
from gfmr_cli.results.folder import Record
from gfmr_cli.spaces.base import Space
from gfmr_cli.spaces.curves import POSITION, Axis, read_columns
from gfmr_cli.spaces.imagefile import Opener
from gfmr_cli.spaces.surfaces import MESH_FILE, Surface, read_mesh
from gfmr_cli.spaces.volumes import Volume
from gfmr_cli.tables.text import read_text


@dataclass(frozen=True, eq=False)
class Maps:
    """One term's maps, on the nodes of the mask. Those not computed, or deleted, are None."""

    label: str
    effect: NDArray
    tails: NDArray
    lower: NDArray | None
    upper: NDArray | None
    logp: NDArray | None


class Stored:
    def __init__(self, folder: Path, record: Record) -> None:
        self.folder, self.record = folder, record
        self.options: Options = from_json(record["options"])
        self.space = space = _space(folder, record["space"])
        self.inside = space.decode(folder / f"mask{space.suffix}").reshape(space.shape) != 0
        self.mean = space.decode(folder / f"mean{space.suffix}").reshape(space.shape)

    def maps(self, label: str) -> Maps:
        def read(stat: str) -> NDArray:
            whole = self.space.read_map(self.folder, label, stat).reshape(self.space.shape)
            return whole[self.inside].astype(float)

        def kept(stat: str) -> bool:
            return (self.folder / self.space.map_name(label, stat)).exists()

        has_interval = "bootstrap" in self.record and kept("cilower") and kept("ciupper")
        lower, upper = (read("cilower"), read("ciupper")) if has_interval else (None, None)
        tested = label in self.record.get("permutation", {}).get("tests", {})
        logp = read("logpfwe") if tested and kept("logpfwe") else None
        return Maps(label, read("effect"), read("tails").astype(int), lower, upper, logp)

    def design(self) -> tuple[list[str], list[list[str]]]:
        """The header and rows of design.tsv."""
        lines = read_text(self.folder / "design.tsv").splitlines(keepends=True)
        header, *rows = csv.reader(lines, delimiter="\t")
        return header, rows


def _space(folder: Path, entry: Record) -> Space:
    mask = folder / f"mask{entry['suffix']}"
    if entry["kind"] == Axis.kind:
        return Axis(read_columns(mask)[POSITION])
    if entry["kind"] == Surface.kind:
        return Surface(read_mesh(folder / MESH_FILE), entry["suffix"])
    return Volume(Opener()(mask), tuple(entry["shape"]))
