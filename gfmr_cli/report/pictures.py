"""A term's figures in the report, with their captions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import HEADLINE, REPORT
from gfmr_cli.report.charts.intervals import MOST_ROWS, N_IN_HEADLINE, RegionRows, interval_plot
from gfmr_cli.report.charts.profiles import MAX_PANELS, Profile, ProfileView
from gfmr_cli.report.figures import style
from gfmr_cli.report.figures.style import WIDTH, Drawing, Layer, View
from gfmr_cli.report.regions import RegionView, with_marks
from gfmr_cli.report.sections import Section
from gfmr_cli.report.views import AnyView
from gfmr_cli.results.names import FOUND_BY, figure_name
from gfmr_cli.results.record import Record
from gfmr_cli.results.stored import Maps, StoredResults

Figures = Iterator[tuple[str, str, Drawing]]  # a suffix for the file name, a caption, the figure
_POINTWISE = (
    "The places where the confidence interval excludes zero. The colour shows the limit that is "
    "nearer to zero. Intervals are pointwise, so scattered spots are expected by chance."
)
_BAND = (
    "A lower bound on the size of the effect, at the places where the simultaneous band excludes "
    "zero. The colour shows the band's limit that is nearer to zero. The bound holds at all these "
    "places at once."
)


@dataclass(frozen=True)
class Picture:
    file: str
    caption: str
    content: bytes
    width: float  # as a fraction of the page's width

    @classmethod
    def of(cls, name: str, caption: str, drawing: Drawing) -> Picture:
        return cls(figure_name(name), caption, drawing.png(), drawing.width / WIDTH)


def term_pictures(
    section: Section, maps: Maps, stored: StoredResults, view: AnyView
) -> dict[str, Picture]:
    """Draw a term's figures. They are keyed by the last word of their files' names."""
    if isinstance(view, ProfileView):
        figures = _curve_figures(section, maps, stored.record, view)
    elif isinstance(view, RegionView):
        figures = _region_figures(section, maps, stored, view)
    else:
        figures = _image_figures(section, maps, stored.record, view)
    return {x: Picture.of(f"contrast-{maps.label}_{x}", text, drawn) for x, text, drawn in figures}


def headline_picture(section: Section, stored: StoredResults, view: AnyView) -> Picture | None:
    """Draw the small picture that stands beside a finding, unless there is nothing to show."""
    record, maps = stored.record, stored.maps(section.term.label)
    is_flat, is_found = section.flat_value is not None, section.strongest is not None
    if is_flat and maps.statistic is None:
        return None
    layer, points = style.effect_layer(maps.effect, section.points[:1]), section.points
    if maps.statistic is not None and (is_flat or not (is_found or isinstance(view, ProfileView))):
        layer = _statistic_layer(section, maps.statistic)
    drawing: Drawing
    if isinstance(view, ProfileView):
        profile = replace(curve_profile(section, maps, record), strip=None)
        if is_flat:
            profile = Profile(layer.values, layer.title, marks=profile.marks)
        runs = view.series_of(points[: 8 if section.test else 1] or [0])[:2]
        drawing = view.draw(profile, HEADLINE, runs, 1.35)
        caption = f"{_named(profile.title, record)}."
    elif isinstance(view, RegionView):
        rows, _ = _region_rows(section, maps, stored, view)
        sizes = rows.values if maps.statistic is None else maps.statistic
        drawing = interval_plot(rows.take(np.argsort(-np.abs(sizes))[:N_IN_HEADLINE]), HEADLINE)
        caption = (
            f"The regions with the {'largest' if maps.statistic is None else 'clearest'} effects."
        )
    else:
        layer = _significant_layer(section, maps, record) if is_found else layer
        drawing = view.headline(layer, (points or [0])[0])
        where = "where it is significant" if is_found else "not thresholded"
        caption = f"{_named(layer.title, record)}, {where}."
    return Picture.of(f"contrast-{maps.label}_finding", caption, drawing)


def _named(title: str, record: Record) -> str:
    """A finding's size is unpenalised, so a picture that shows less must say why."""
    if title != "Coefficient":
        return f"The {title} statistic"
    return "The smoothed coefficient" if record.lam else "The coefficient"


def significance_marks(section: Section, maps: Maps, record: Record) -> dict[str, NDArray]:
    """Return the mask of the significant nodes by its name in a legend, if there are any."""
    if section.strongest is None or not (section.significant and record.permutation):
        return {}
    is_significant = section.significant.label_map(len(maps.effect)) > 0
    return {f"FWE-corrected p ≤ {record.permutation.alpha}": is_significant}


def curve_profile(section: Section, maps: Maps, record: Record) -> Profile:
    """Return a coefficient with its band, or an F; and where it is significant, or its tails."""
    marks = significance_marks(section, maps, record)
    if section.term.is_joint:
        return Profile(maps.effect if maps.statistic is None else maps.statistic, "F", marks=marks)
    band = tails = None
    if record.bootstrap and maps.lower is not None and maps.upper is not None:
        band = record.bootstrap.settings.name.capitalize(), maps.lower, maps.upper
    if not section.test and maps.tails.any():
        tails = style.tail_layer(maps.tails, record.settings.tails).coloured(maps.tails)
    return Profile(maps.effect, "Coefficient", record.settings.order == 1, band, marks, tails)


def _curve_figures(section: Section, maps: Maps, record: Record, view: ProfileView) -> Figures:
    profile = curve_profile(section, maps, record)
    caption = f"The {record.kind_of_t} F." if section.term.is_joint else "The coefficient."
    if profile.band and record.bootstrap and record.bootstrap.settings.is_simultaneous:
        caption += " The band is centred on the unpenalised estimate."
    if profile.strip is not None:
        tails = ", ".join(f"{percent:g}%" for percent in record.settings.tails)
        caption += (
            f" The strip marks the {tails} of points with the largest coefficients (the tails), "
            "from light to dark. Warm colours are positive, and cool colours negative. Tails are "
            "ranks, not tests."
        )
    if maps.found_by is not None and section.test and section.test.statistic == "combined":
        codes = np.abs(maps.found_by).astype(int)
        marks = {f"Significant by {name}": codes & code > 0 for name, code in FOUND_BY.items()}
        profile = replace(profile, marks={name: x for name, x in marks.items() if x.any()})
    if len(view.line.runs) > MAX_PANELS:
        caption += f" Only the first {MAX_PANELS} series are drawn."
    yield "F" if section.term.is_joint else "effect", caption, view.draw(profile, REPORT)


def _region_rows(
    section: Section, maps: Maps, stored: StoredResults, view: RegionView
) -> tuple[RegionRows, str]:
    if section.term.is_joint and maps.statistic is not None:
        return with_marks(*view.values(maps.statistic, "F"), maps, stored)
    return with_marks(*view.coefficients(maps, stored), maps, stored)


def _region_figures(
    section: Section, maps: Maps, stored: StoredResults, view: RegionView
) -> Figures:
    if not section.term.is_joint or maps.statistic is not None:
        rows, caption = _region_rows(section, maps, stored, view)
        if len(view.names) > MOST_ROWS:
            half = MOST_ROWS // 2
            caption += f" Only the {half} highest and the {half} lowest are drawn."
        yield "F" if section.term.is_joint else "effect", caption, interval_plot(rows, REPORT)


def _image_figures(section: Section, maps: Maps, record: Record, view: View) -> Figures:
    """Draw the maps of a volume, a 2-D image or a surface, starting with what is significant."""
    points, is_found = section.points, section.strongest is not None
    if is_found:
        yield from _significance_figures(section, maps, record, view)
    if section.flat_value is None:
        place = (
            "the largest cluster of extreme values"
            if section.highest is None
            else "the largest statistic"
        )
        place = "the peak of the strongest cluster" if is_found else place
        caption = (
            "The coefficient, with colours that fade near zero. "
            f"{view.close_up_caption * bool(points)}"
        )
        layer = style.effect_layer(maps.effect, points[:1])
        yield "effect", caption.format(place), view.close_up(layer, points)
    if not section.term.is_of_interest:
        return
    if section.n_excluding_zero:
        assert maps.lower is not None and maps.upper is not None
        layer = style.interval_layer(maps.lower, maps.upper)
        if record.bootstrap and record.bootstrap.settings.is_simultaneous:
            layer = style.sparse_layer(
                layer.values, "Limit nearer to 0"
            )  # All of its few nodes count.
            yield "interval", _BAND, view.overview(layer, points)
        else:
            yield "interval", _POINTWISE, view.overview(layer, points)
    if section.clusters.points:
        caption = (
            "Where the coefficient is largest. Darker shades mark narrower tails, and so larger "
            "values. Warm colours are positive, and cool colours negative. "
            f"{view.overview_caption}"
        )
        layer = style.tail_layer(maps.tails, record.settings.tails)
        yield "tails", caption, view.overview(layer, section.clusters.points)


def _statistic_layer(section: Section, statistic: NDArray) -> Layer:
    assert section.test
    return style.effect_layer(statistic, [], section.test.letter, not section.term.is_joint)


def _significant_layer(section: Section, maps: Maps, record: Record) -> Layer:
    assert section.test and section.significant
    values, title = maps.effect, "Coefficient"
    if maps.statistic is not None and (
        record.shows_statistic(section.test) or section.flat_value is not None
    ):
        values, title = maps.statistic, section.test.letter
    values = np.where(section.significant.label_map(len(values)), values, 0)
    return style.sparse_layer(values, title, not section.term.is_joint)


def _significance_figures(section: Section, maps: Maps, record: Record, view: View) -> Figures:
    assert record.permutation
    layer, is_signed = _significant_layer(section, maps, record), not section.term.is_joint
    what = "coefficient" if layer.title == "Coefficient" else f"{record.kind_of_t} {layer.title}"
    caption = f"The {what}, where the FWE-corrected p is {record.permutation.alpha} or less."
    yield "significant", caption, view.overview(layer, section.points)
    if maps.found_by is not None and len(np.unique(np.abs(maps.found_by[layer.values != 0]))) > 1:
        signs = ". Warm colours mark positive effects, and cool colours negative ones" * is_signed
        caption = f"Which statistic is significant at each place{signs}."
        layer = style.found_by_layer(maps.found_by, is_signed)
        yield "foundby", caption, view.overview(layer, section.points)
