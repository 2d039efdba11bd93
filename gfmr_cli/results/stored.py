"""Reading a results folder back, without its inputs."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray

from gfmr_cli.options import pick
from gfmr_cli.results.names import DESIGN
from gfmr_cli.results.record import Record
from gfmr_cli.spaces.base import MASK, MEAN
from gfmr_cli.spaces.kinds import kind_named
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
        kind = pick(kind_named(record.space.kind), record.options)
        self.space = space = kind.restore(folder, record.space.shape, record.space.suffix)
        self.inside = space.decode(folder / (MASK + space.suffix)).reshape(space.shape) != 0
        self.mean = space.decode(folder / (MEAN + space.suffix)).reshape(space.shape)

    def maps(self, label: str) -> Maps:
        def read(stat: str) -> NDArray:
            whole = self.space.read_map(self.folder, label, stat).reshape(self.space.shape)
            return whole[self.inside].astype(float)

        def kept(stat: str) -> bool:
            return (self.folder / self.space.map_name(label, stat)).exists()

        has_interval = self.record.bootstrap and kept("cilower") and kept("ciupper")
        lower, upper = (read("cilower"), read("ciupper")) if has_interval else (None, None)
        logp = read("logpfwe") if label in self.record.tests and kept("logpfwe") else None
        return Maps(label, read("effect"), read("tails").astype(int), lower, upper, logp)

    def design(self) -> tuple[list[str], list[list[str]]]:
        """The header and rows of design.tsv."""
        lines = io.StringIO(read_text(self.folder / DESIGN), newline="")
        header, *rows = csv.reader(lines, delimiter="\t")
        return header, rows
