"""One term's part of the report: its figures, with their captions, and its clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gfmr_cli.design.terms import Term
from gfmr_cli.report import charts
from gfmr_cli.report.clusters import ClusterFinder, ClusterTable
from gfmr_cli.report.style import WIDTH, Layer, effect_layer, png, tail_layer
from gfmr_cli.results.names import figure_name
from gfmr_cli.results.record import Record, TermTest
from gfmr_cli.results.stored import Maps, Stored
from gfmr_cli.spaces.layouts import Line


class View(Protocol):
    """Draws a layer on a volume, a plane or a surface. `points` are the clusters' nodes."""

    @property
    def close_up_shows(self) -> str: ...
    @property
    def overview_shows(self) -> str: ...
    def close_up(self, layer: Layer, points: Sequence[int]) -> Figure: ...
    def overview(self, layer: Layer, points: Sequence[int]) -> Figure: ...


@dataclass(frozen=True)
class Picture:
    file: str
    caption: str
    content: bytes
    width: float  # a share of the page's

    @classmethod
    def of(cls, name: str, caption: str, figure: Figure) -> Picture:
        return cls(figure_name(name), caption, png(figure), figure.get_figwidth() / WIDTH)


@dataclass(frozen=True, eq=False)
class Section:
    term: Term
    low: float
    high: float
    flat_value: float | None
    n_excluding_zero: int | None  # nodes whose interval does
    test: TermTest | None
    clusters: ClusterTable
    significant: ClusterTable | None
    pictures: list[Picture]


def make_section(
    stored: Stored, term: Term, finder: ClusterFinder, view: View | Line | None
) -> Section:
    """Without a `view`, it has no pictures."""
    record, maps = stored.record, stored.maps(term.label)
    clusters, significant, found, alpha = finder.table(maps), None, None, None
    if record.permutation and maps.logp is not None:
        alpha = record.permutation.alpha
        significant = maps.logp >= -np.log10(alpha) - 1e-6
        found = finder.table_within(significant, maps)
    excludes_zero = None
    if maps.lower is not None and maps.upper is not None and not np.isnan(maps.lower).all():
        excludes_zero = (maps.lower > 0) | (maps.upper < 0)
    # Islands of the mask keep levels of their own, so a few nodes may differ.
    middle = float(np.median(maps.effect))
    is_flat = not clusters.rows and np.mean(np.isclose(maps.effect, middle, 0.02, 0)) > 0.95

    def figures(view: View | Line) -> Iterator[tuple[str, str, Figure]]:
        if isinstance(view, Line):
            chart = charts.curve(stored, view, maps, significant)
            yield "effect", _curve_caption(record, maps), chart
            return
        points = clusters.points
        if not is_flat:
            caption = f"The coefficient, fading towards zero. {view.close_up_shows * bool(points)}"
            yield "effect", caption, view.close_up(effect_layer(maps.effect, points[:1]), points)
        if points and term.is_of_interest:
            caption = (
                "Where the coefficient is largest, from light to dark as the tail narrows: warm "
                f"for positive, cool for negative. {view.overview_shows}"
            )
            layer = tail_layer(maps.tails, record.settings.tails)
            yield "tails", caption, view.overview(layer, points)
        if excludes_zero is not None and excludes_zero.any() and term.is_of_interest:
            caption = (
                "The end of the interval that is nearer to zero, where it excludes zero. This is "
                "pointwise: scattered spots are expected by chance."
            )
            layer = effect_layer(_nearer_end(maps) * excludes_zero, [], "Interval's nearer end")
            yield "interval", caption, view.overview(layer, points)
        if significant is not None and found and found.points:
            caption = f"The coefficient, where the corrected p is {alpha} or less."
            layer = effect_layer(np.where(significant, maps.effect, 0), found.points)
            yield "significant", caption, view.overview(layer, found.points)

    pictures = [
        Picture.of(f"contrast-{maps.label}_{kind}", caption, figure)
        for kind, caption, figure in (figures(view) if view else ())
    ]
    return Section(
        term,
        maps.effect.min(),
        maps.effect.max(),
        middle if is_flat else None,
        None if excludes_zero is None else int(excludes_zero.sum()),
        record.tests.get(term.label),
        clusters,
        found,
        pictures,
    )


def _nearer_end(maps: Maps) -> NDArray:
    return np.nan_to_num(np.clip(0, maps.lower, maps.upper))


def _curve_caption(record: Record, maps: Maps) -> str:
    band = ""
    if record.bootstrap and maps.lower is not None:
        band = f", with its pointwise {100 * record.bootstrap.settings.level:g}% band"
    tails = ", ".join(f"{percent:g}%" for percent in record.settings.tails)
    return (
        f"The coefficient{band}. The strip marks the {tails} tails from light to dark, warm for "
        "positive and cool for negative; they are ranks, not tests."
    ) + " Black marks the points with a small corrected p." * (maps.logp is not None)
