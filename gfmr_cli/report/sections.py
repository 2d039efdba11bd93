"""What one term's maps hold: its clusters, its peaks, and its tests of ROIs and regions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gfmr_cli.design.terms import Term
from gfmr_cli.report.clusters import ClusterFinder, ClusterTable, Row, where_significant
from gfmr_cli.report.families import region_rows, roi_rows
from gfmr_cli.report.peaks import PeakTable
from gfmr_cli.results.record import TermTest
from gfmr_cli.results.stored import Maps


@dataclass(frozen=True, eq=False)
class Section:
    term: Term
    low: float
    high: float
    flat_value: float | None
    n_excluding_zero: int | None  # the number of nodes whose interval excludes zero
    test: TermTest | None
    clusters: ClusterTable
    significant: ClusterTable | None
    peaks: PeakTable | None
    rois: list[Row]
    regions: list[Row]  # of an atlas, strongest first
    highest: int | None  # the node with the largest |t| or F

    @property
    def tables(self) -> list[ClusterTable]:
        """The clusters of the tail, which an F test lacks, and then those of any test."""
        from_tail = [] if self.term.is_joint else [self.clusters]
        return from_tail + ([self.significant] if self.significant else [])

    @property
    def listed(self) -> list[ClusterTable]:
        """The tables that the page shows, with the test's first."""
        tables = (x for x in self.tables[::-1] if x.rows)
        return [x for x in tables if x.is_from_test or self.term.is_of_interest]

    @property
    def strongest(self) -> int | None:
        """The index of the significant cluster with the smallest p; the largest, if several tie."""
        rows = self.significant.rows if self.significant else []
        return min(range(len(rows)), key=lambda i: rows[i]["p_fwe"], default=None)

    @property
    def peak(self) -> Row | None:
        """The highest peak of the strongest cluster, if the test has a map of t or F."""
        if self.strongest is None or not self.peaks:
            return None
        return next(row for row in self.peaks.rows if row["cluster"] == self.strongest + 1)

    @property
    def points(self) -> list[int]:
        """The nodes that pictures go through, starting with the peak of the strongest cluster.

        If nothing is significant, that is the largest statistic; and without a test, the tail's.
        """
        if self.strongest is None or not self.significant:
            return self.clusters.points if self.highest is None else [self.highest]
        points = list(self.significant.points)
        first = points.pop(self.strongest)
        return [self.peak["index"] if self.peak else first, *points]


def make_section(term: Term, maps: Maps, finder: ClusterFinder) -> Section:
    stored, record = finder.stored, finder.stored.record
    clusters, test = finder.tail_table(maps), record.tests.get(term.label)
    test_clusters = peaks = None
    rois, regions = [], region_rows(stored, term.label) if test and test.regions else []
    if record.permutation and test and maps.logp is not None:
        significant = where_significant(maps.logp, record.permutation.alpha)
        test_clusters = finder.test_table(significant, maps, test)
        if maps.statistic is not None:
            peaks = PeakTable(finder, test_clusters, maps, test)
            rois = roi_rows(stored, maps, test, peaks)
    n_excluding_zero = None
    if maps.lower is not None and maps.upper is not None and not np.isnan(maps.lower).all():
        n_excluding_zero = int(np.sum((maps.lower > 0) | (maps.upper < 0)))
    # Each connected component of the mask has its own constant, so a few nodes may differ.
    median = float(np.median(maps.effect))
    is_flat = not clusters.rows and np.mean(np.isclose(maps.effect, median, 0.02, 0)) > 0.95
    flat = median if is_flat and (record.lam or record.n_edges) else None
    highest = None if maps.statistic is None else int(np.abs(maps.statistic).argmax())
    found = clusters, test_clusters, peaks, rois, regions, highest
    return Section(term, maps.effect.min(), maps.effect.max(), flat, n_excluding_zero, test, *found)
