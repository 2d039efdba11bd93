"""Reading a results folder back, without its inputs."""

import csv
import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.graph import Graph
from gfmr_cli.options import pick
from gfmr_cli.results import earlier_report
from gfmr_cli.results.names import (
    DESIGN,
    FOUND_BY_STAT,
    LOGP_FDR,
    LOGP_FWE,
    TESTED,
    UNPENALISED,
    is_in_report,
)
from gfmr_cli.results.record import Record
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.spaces.base import COUNT, EDGES, MASK, MEAN
from gfmr_cli.spaces.edges import read_edges
from gfmr_cli.spaces.kinds import kind_named
from gfmr_cli.tables.text import read_text


@dataclass(frozen=True, eq=False)
class Maps:
    """One term's maps, with a value for each node of the mask.

    A map that was not computed, or was deleted, is None. An F test has no coefficient, so its
    `effect` and `tails` are 0.
    """

    label: str
    effect: NDArray
    tails: NDArray
    lower: NDArray | None
    upper: NDArray | None
    logp: NDArray | None  # −log₁₀ of the FWE-corrected p
    logp_fdr: NDArray | None
    statistic: NDArray | None  # the ordinary t or F
    found_by: NDArray | None  # signed sums of the FOUND_BY codes
    tested: NDArray | None = None  # the signed statistic that the FWE-corrected p belongs to
    unpenalised: NDArray | None = None  # the effect's estimate in the model that was tested


class StoredResults:
    def __init__(self, folder: Path, record: Record) -> None:
        self.folder, self.record = folder, record
        self._has_earlier_report = bool(earlier_report.notice(record))
        kind = pick(kind_named(record.space.kind), record.options)
        self.space = space = kind.restore(folder, record.space.shape, record.space.suffix)
        self.inside = space.read(folder, MASK + space.suffix) != 0
        self.mean = space.read(folder, MEAN + space.suffix)

    def counts(self) -> NDArray | None:
        """Return the number of scans observed at each node, if the fit allowed missing values."""
        name = COUNT + self.space.suffix
        if not all(map(self._has, self.space.file_names(name))):
            return None
        return self.space.read(self.folder, name)[self.inside].astype(int)

    def adjacency(self) -> Graph:
        """Return the graph that defines which nodes of the mask are connected in a cluster."""
        if not self._has(EDGES):
            return self.space.cluster_graph(self.inside)
        graph = read_edges(self.folder / EDGES, self.inside.size, None, SILENT)
        return graph.subgraph(self.inside.ravel())

    def read_file(self, name: str) -> bytes | None:
        """Return the content of a file that gfmr wrote, or None if it is gone or out of date."""
        if self._has_earlier_report and is_in_report(name):
            return None
        file = self.folder / name
        return file.read_bytes() if name in self.record.files and file.is_file() else None

    def _has(self, name: str) -> bool:
        return name in self.record.files and (self.folder / name).exists()

    def read_map(self, label: str, stat: str) -> NDArray:
        whole = self.space.read_map(self.folder, label, stat).reshape(self.space.shape)
        return whole[self.inside].astype(float)

    def fit_map(self, label: str, stat: str) -> NDArray | None:
        """Return a map that only some fits have, such as a mixed model's "variance"; or None."""
        is_there = all(map(self._has, self.space.names_of_maps(label, [stat])))
        return self.read_map(label, stat) if is_there else None

    def added_map(self, label: str, stat: str) -> NDArray | None:
        """Return a map of the bootstrap or of a test, or None if it was not made or is gone."""
        files = (self.folder / x for x in self.space.names_of_maps(label, [stat]))
        is_there = stat in self.record.added_stats(label) and all(x.exists() for x in files)
        return self.read_map(label, stat) if is_there else None

    def maps(self, label: str) -> Maps:
        test = self.record.tests.get(label)
        stats = LOGP_FWE, LOGP_FDR, test.letter if test else "", FOUND_BY_STAT, TESTED, UNPENALISED
        test_maps = (self.added_map(label, stat) for stat in stats)
        if test and test.parts:
            zero = np.zeros(self.record.n_nodes, int)
            return Maps(label, zero, zero, None, None, *test_maps)
        lower, upper = self.added_map(label, "cilower"), self.added_map(label, "ciupper")
        lower, upper = (None, None) if lower is None or upper is None else (lower, upper)
        effect, tails = self.read_map(label, "effect"), self.read_map(label, "tails").astype(int)
        return Maps(label, effect, tails, lower, upper, *test_maps)

    @cached_property
    def design(self) -> tuple[list[str], list[list[str]]]:
        """The header and rows of design.tsv."""
        lines = io.StringIO(read_text(self.folder / DESIGN), newline="")
        header, *rows = csv.reader(lines, delimiter="\t")
        return header, rows
