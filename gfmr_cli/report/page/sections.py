"""One term's part of the report: its figures, with their captions, and its clusters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gfmr_cli.design.terms import Term
from gfmr_cli.report.clusters import ClusterFinder, ClusterTable, Row, where_significant
from gfmr_cli.report.families import region_rows, roi_rows
from gfmr_cli.report.figures import style
from gfmr_cli.report.figures.canvas import Canvas
from gfmr_cli.report.figures.style import WIDTH, View
from gfmr_cli.report.peaks import PeakTable
from gfmr_cli.results.names import figure_name
from gfmr_cli.results.record import Record, TermTest
from gfmr_cli.results.stored import Maps, StoredResults
from gfmr_cli.spaces.layout import Line

Figures = Iterator[tuple[str, str, Canvas]]  # a suffix for the file name, a caption, the figure
_POINTWISE = (
    "Where the interval excludes zero: its limit that is nearer to zero. Intervals are pointwise, "
    "so scattered spots are expected by chance."
)
_BAND = (
    "How large the effect is at least: the simultaneous band's limit that is nearer to zero, where "
    "it excludes zero. That holds at all these places at once."
)


@dataclass(frozen=True)
class Picture:
    file: str
    caption: str
    content: bytes
    width: float  # as a fraction of the page's width

    @classmethod
    def of(cls, name: str, caption: str, canvas: Canvas) -> Picture:
        return cls(figure_name(name), caption, canvas.png(), canvas.width / WIDTH)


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
    pictures: list[Picture]
    peaks: PeakTable | None
    rois: list[Row]
    regions: list[Row]  # of an atlas, strongest first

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


def make_section(
    stored: StoredResults, term: Term, maps: Maps, finder: ClusterFinder, view: View | Line | None
) -> Section:
    """Find a term's clusters and draw its figures. Without a `view`, nothing is drawn."""
    record = stored.record
    clusters, test = finder.tail_table(maps), record.tests.get(term.label)
    significant = test_clusters = peaks = None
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

    def figures(view: View | Line) -> Figures:
        if isinstance(view, Line):
            from gfmr_cli.report.figures import profiles

            chart = profiles.curve(stored, view, maps, significant)
            caption = _curve_caption(record, maps, term, bool(test_clusters and test_clusters.rows))
            if len(view.runs) > profiles.MAX_PANELS:
                caption += f" Only the first {profiles.MAX_PANELS} series are drawn."
            yield "F" if term.is_joint else "effect", caption, chart
            return
        points = clusters.points
        if not is_flat:
            caption = f"The coefficient, fading near zero. {view.close_up_caption * bool(points)}"
            layer = style.effect_layer(maps.effect, points[:1])
            yield "effect", caption, view.close_up(layer, points)
        if points and term.is_of_interest:
            caption = (
                "Where the coefficient is largest, from light to dark as the tail narrows: warm "
                f"for positive, cool for negative. {view.overview_caption}"
            )
            layer = style.tail_layer(maps.tails, record.settings.tails)
            yield "tails", caption, view.overview(layer, points)
        if n_excluding_zero and term.is_of_interest:
            assert maps.lower is not None and maps.upper is not None
            is_band = record.bootstrap and record.bootstrap.settings.is_simultaneous
            caption = _BAND if is_band else _POINTWISE
            layer = style.interval_layer(maps.lower, maps.upper)
            if is_band:  # Few nodes may be left, and all of them count.
                layer = style.sparse_layer(layer.values, "Least effect")
            yield "interval", caption, view.overview(layer, points)
        if test_clusters and test_clusters.rows:
            yield from _significance_figures(view, maps, record, test_clusters)

    pictures = [
        Picture.of(f"contrast-{maps.label}_{kind}", caption, figure)
        for kind, caption, figure in (figures(view) if view else ())
    ]
    low, high, flat = maps.effect.min(), maps.effect.max(), median if is_flat else None
    shown = clusters, test_clusters, pictures, peaks, rois, regions
    return Section(term, low, high, flat, n_excluding_zero, test, *shown)


def _significance_figures(view: View, maps: Maps, record: Record, table: ClusterTable) -> Figures:
    """Draw the significant nodes of a volume, a 2-D image or a surface."""
    assert maps.logp is not None and record.permutation
    test, alpha = record.tests[maps.label], record.permutation.alpha
    significant = where_significant(maps.logp, alpha)
    values, what, title = maps.effect, "The coefficient", "Coefficient"
    if maps.statistic is not None and record.shows_statistic(test):
        values, what, title = maps.statistic, f"The {record.kind_of_t} {test.letter}", test.letter
    layer = style.sparse_layer(np.where(significant, values, 0), title, not test.parts)
    caption = f"{what}, where the FWE-corrected p is {alpha} or less."
    yield "significant", caption, view.overview(layer, table.points)
    if maps.found_by is not None and len(np.unique(np.abs(maps.found_by[significant]))) > 1:
        signs = "" if test.parts else ": warm for a positive effect, cool for a negative one"
        caption = f"Which statistic is significant at each place{signs}."
        layer = style.found_by_layer(maps.found_by, not test.parts)
        yield "foundby", caption, view.overview(layer, table.points)


def _curve_caption(record: Record, maps: Maps, term: Term, any_significant: bool) -> str:
    marks = " Black marks the significant points (FWE-corrected)." * any_significant
    if term.is_joint:
        return f"The {record.kind_of_t} F.{marks}"
    band = ""
    if record.bootstrap and maps.lower is not None:
        settings = record.bootstrap.settings
        band = f", with its pointwise {100 * settings.level:g}% band"
        if settings.is_simultaneous:
            band = f", with the simultaneous {100 * settings.level:g}% band of the unpenalised fit"
    tails = ", ".join(f"{percent:g}%" for percent in record.settings.tails)
    strip = (
        f" The strip marks the {tails} tails from light to dark, warm for positive and cool for "
        "negative; they are ranks, not tests."
    )
    return f"The coefficient{band}.{strip * bool(maps.tails.any())}{marks}"
