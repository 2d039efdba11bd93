"""The table of each scan's covariates and mean values in a term's largest clusters."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.tables.writing import table_bytes, unescape

ID, IMAGE = "subject_id", "image"  # as in design.tsv

Column = tuple[str, list[str] | list[float]]


SUBJECT, TIME, CURVE = "subject_number", "time: ", "curve: "  # the columns of the trajectories
ALL = "one for all"  # in place of a covariate, if there is one fitted line


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What joins a mixed model's scans into lines, with a row for each scan."""

    subjects: list[int]
    time: Column
    curves: tuple[str, list[str]]  # the covariate whose levels have their own fitted lines, or ""
    fitted: NDArray  # scans × clusters: the fixed effects' fit, averaged over other covariates

    @property
    def columns(self) -> list[tuple[str, Sequence[object]]]:
        fitted = (["" if np.isnan(x) else float(f"{x:.7g}") for x in y] for y in self.fitted.T)
        return [
            (SUBJECT, self.subjects),
            (TIME + self.time[0], self.time[1]),
            (CURVE + (self.curves[0] or ALL), self.curves[1]),
            *((f"fitted_{i}", values) for i, values in enumerate(fitted, 1)),
        ]

    @classmethod
    def parse(
        cls, columns: Sequence[tuple[str, Sequence[str]]], references: Mapping[str, str]
    ) -> Trajectories:
        (_, subjects), (time, times), (curve, curves), *fitted = columns
        time = time.removeprefix(TIME)
        return cls(
            list(map(int, subjects)),
            (time, _parse_column(times, references.get(time))),
            (curve.removeprefix(CURVE) * any(curves), list(map(unescape, curves))),
            _parse_numbers(fitted),
        )


@dataclass(frozen=True, eq=False)
class ClusterMeans:
    covariates: list[Column]  # the one with the most distinct values first
    means: NDArray  # scans × clusters; NaN where a scan has no value in a cluster
    trajectories: Trajectories | None = None

    def to_bytes(self, ids: list[str], images: list[str]) -> bytes:
        """Return the TSV file. It has a column of images only if IDs are missing or repeated."""
        identifiers = [(ID, ids), (IMAGE, images)][: 1 + (len({*ids, ""}) <= len(ids))]
        of_model = self.trajectories.columns if self.trajectories else []
        names, columns = zip(*identifiers, *self.covariates, *of_model, strict=True)
        header = [*names, *_cluster_columns(self.means.shape[1])]
        first, *lines = table_bytes(header, zip(*columns, strict=True)).splitlines()
        form = b"\t%.7g" * self.means.shape[1]
        ends = ((form % tuple(row)).replace(b"nan", b"") for row in self.means.tolist())
        return b"\n".join([first, *(x + y for x, y in zip(lines, ends, strict=True)), b""])

    @classmethod
    def from_bytes(
        cls, content: bytes, n_scans: int, n_clusters: int, references: Mapping[str, str]
    ) -> ClusterMeans | None:
        """Parse a table that `to_bytes` wrote, or return None if it is not a table of this size.

        A numeric column is read as categorical if it contains its reference level.
        """
        try:
            header, *rows = csv.reader(io.StringIO(content.decode(), newline=""), delimiter="\t")
            columns = list(zip(header, zip(*rows, strict=True), strict=True))
            means, end, trajectories = _parse_numbers(columns[-n_clusters:]), -n_clusters, None
            if header[end - 1] == f"fitted_{n_clusters}" and SUBJECT in header:
                end = -2 * n_clusters - 3
                trajectories = Trajectories.parse(columns[end:-n_clusters], references)
        except (ValueError, IndexError, csv.Error):
            return None
        if len(rows) != n_scans or header[-n_clusters:] != _cluster_columns(n_clusters):
            return None
        covariates = [
            (unescape(name), _parse_column(cells, references.get(unescape(name))))
            for name, cells in columns[1 + (IMAGE in header[1:2]) : end]
        ]
        return cls(covariates, means, trajectories)


@dataclass(frozen=True, eq=False)
class ClusterRequest:
    label: str
    clusters: Sequence[NDArray]  # each cluster's flat (C-order) indices into the whole space


# Reads the scans to compute their cluster means. Raises InputError if it cannot.
ReadClusterMeans = Callable[[Sequence[ClusterRequest]], Sequence[ClusterMeans]]


def _cluster_columns(n_clusters: int) -> list[str]:
    return [f"cluster_{number + 1}" for number in range(n_clusters)]


def _parse_numbers(columns: Sequence[tuple[str, Sequence[str]]]) -> NDArray:
    return np.transpose([[float(x or "nan") for x in cells] for _, cells in columns])


def _parse_column(cells: Sequence[str], reference: str | None) -> list[str] | list[float]:
    texts = [unescape(x) for x in cells]
    with suppress(ValueError):
        if reference not in texts and np.isfinite(numbers := [float(x) for x in cells]).all():
            return numbers
    return texts
