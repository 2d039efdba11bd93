"""One term's part of the report: its figures, with their captions, and its clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gfmr_cli.design.matrix import Term
from gfmr_cli.report import charts
from gfmr_cli.report.clusters import ClusterFinder, ClusterTable
from gfmr_cli.report.style import WIDTH, Layer, effect_layer, png, tail_layer
from gfmr_cli.results.folder import Record
from gfmr_cli.results.stored import Maps, Stored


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
        return cls(f"figures/{name}.png", caption, png(figure), figure.get_figwidth() / WIDTH)


@dataclass(frozen=True, eq=False)
class Section:
    term: Record
    low: float
    high: float
    flat_value: float | None
    n_excluding_zero: int | None  # nodes whose interval does
    test: Record | None
    clusters: ClusterTable
    significant: ClusterTable | None
    pictures: list[Picture]


def is_of_interest(term: Record) -> bool:
    return Term(term["name"], term["label"], term["role"]).is_of_interest


def make_section(
    stored: Stored, term: Record, finder: ClusterFinder, view: View | None, draw: bool
) -> Section:
    """Curves have no `view`."""
    maps = stored.maps(term["label"])
    clusters, entry = finder.table(maps), stored.record.get("permutation", {})
    test = entry.get("tests", {}).get(maps.label)
    significant = None if maps.logp is None else maps.logp >= -np.log10(entry["alpha"]) - 1e-6
    found = None if significant is None else finder.table_within(significant, maps)
    excludes_zero = None
    if maps.lower is not None and maps.upper is not None and not np.isnan(maps.lower).all():
        excludes_zero = (maps.lower > 0) | (maps.upper < 0)
    # Islands of the mask keep levels of their own, so a few nodes may differ.
    middle = float(np.median(maps.effect))
    is_flat = not clusters.rows and np.mean(np.isclose(maps.effect, middle, 0.02, 0)) > 0.95

    def figures() -> Iterator[tuple[str, str, Figure]]:
        if view is None:
            yield "effect", _curve_caption(stored, maps), charts.curve(stored, maps, significant)
            return
        points = clusters.points
        if not is_flat:
            caption = f"The coefficient, fading towards zero. {view.close_up_shows * bool(points)}"
            yield "effect", caption, view.close_up(effect_layer(maps.effect, points[:1]), points)
        if points and is_of_interest(term):
            caption = (
                "Where the coefficient is largest, from light to dark as the tail narrows: warm "
                f"for positive, cool for negative. {view.overview_shows}"
            )
            layer = tail_layer(maps.tails, stored.options.tails)
            yield "tails", caption, view.overview(layer, points)
        if excludes_zero is not None and excludes_zero.any() and is_of_interest(term):
            caption = (
                "The end of the interval that is nearer to zero, where it excludes zero. This is "
                "pointwise: scattered spots are expected by chance."
            )
            layer = effect_layer(_nearer_end(maps) * excludes_zero, [], "Interval's nearer end")
            yield "interval", caption, view.overview(layer, points)
        if significant is not None and found and found.points:
            caption = f"The coefficient, where the corrected p is {entry['alpha']} or less."
            layer = effect_layer(np.where(significant, maps.effect, 0), found.points)
            yield "significant", caption, view.overview(layer, found.points)

    pictures = [
        Picture.of(f"contrast-{maps.label}_{kind}", caption, figure)
        for kind, caption, figure in (figures() if draw else ())
    ]
    return Section(
        term,
        maps.effect.min(),
        maps.effect.max(),
        middle if is_flat else None,
        None if excludes_zero is None else int(excludes_zero.sum()),
        test,
        clusters,
        found,
        pictures,
    )


def _nearer_end(maps: Maps) -> NDArray:
    return np.nan_to_num(np.clip(0, maps.lower, maps.upper))


def _curve_caption(stored: Stored, maps: Maps) -> str:
    band = ""
    if maps.lower is not None:
        band = (
            f", with its pointwise {100 * stored.record['bootstrap']['options']['level']:g}% band"
        )
    tails = ", ".join(f"{percent:g}%" for percent in stored.options.tails)
    return (
        f"The coefficient{band}. The strip marks the {tails} tails from light to dark, warm for "
        "positive and cool for negative; they are ranks, not tests."
    ) + " Black marks the points with a small corrected p." * (maps.logp is not None)
