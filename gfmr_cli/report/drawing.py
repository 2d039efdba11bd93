"""All the files of a report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from gfmr_cli.report import charts, panels, projection
from gfmr_cli.report.clusters import ClusterFinder, ClusterTable
from gfmr_cli.report.page import render_page
from gfmr_cli.report.style import house_style
from gfmr_cli.report.terms import Picture, Section, View, is_of_interest, make_section
from gfmr_cli.results.stored import Stored
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.atlas import read_atlas, read_picture, resampled
from gfmr_cli.spaces.surfaces import Surface
from gfmr_cli.spaces.volumes import Volume
from gfmr_cli.tables.writing import table_bytes

MOST_ADJUSTED = 12  # unpenalised terms that are drawn; a study may have hundreds of sites


@dataclass(frozen=True)
class Extras:
    """What a report may take from outside the results folder."""

    background: Path | None
    atlas: Path | None
    atlas_labels: Path | None


def draw_report(stored: Stored, extras: Extras, monitor: Monitor) -> dict[str, bytes]:
    """The content of each file, by name."""
    record, atlas = stored.record, None
    if extras.atlas:
        atlas = read_atlas(extras.atlas, extras.atlas_labels, stored.space)
        covered = (atlas.numbers.T > 0) & stored.inside.T
        if (share := covered.sum() / record["n_nodes"]) < 0.25:
            monitor.notice(f"The atlas names {share:.0%} of the mask. Is it in the same space?")
    terms, finder = record["terms"] + record["contrasts"], ClusterFinder(stored, atlas)
    undrawn = [term for term in terms if not is_of_interest(term)][MOST_ADJUSTED:]
    with house_style():
        view, sections = _view(stored, extras.background), list[Section]()
        for term in terms:
            monitor.update("Drawing", len(sections), len(terms))
            sections.append(make_section(stored, term, finder, view, term not in undrawn))
        checks = dict(_checks(stored))
    monitor.update("Drawing", len(terms), len(terms))
    sources = {x.name: path.name for x in fields(extras) if (path := getattr(extras, x.name))}
    pictures = [*checks.values(), *(x for section in sections for x in section.pictures)]
    return {
        "report.html": render_page(stored, sections, checks, sources),
        **{picture.file: picture.content for picture in pictures},
        **{
            f"contrast-{x.term['label']}{kind}_clusters.tsv": _tsv(table)
            for x in sections
            for kind, table in (("", x.clusters), ("_desc-significant", x.significant))
            if table
        },
    }


def _view(stored: Stored, background: Path | None) -> View | None:
    if isinstance(stored.space, Surface):
        return projection.surface(stored)
    if not isinstance(stored.space, Volume):
        return None
    picture = read_picture(background, "--background") if background else None
    if panels.is_plane(stored):
        return panels.plane(stored, resampled(*picture, stored.space) if picture else None)
    from gfmr_cli.report.slices import Slices  # Only volumes pay for importing nilearn.

    return Slices(stored, picture)


def _checks(stored: Stored) -> Iterator[tuple[str, Picture]]:
    record = stored.record
    if entry := record["cross_validation"]:
        caption = (
            "How well the maps predict subjects who were left out of the fit. Lower is better."
        )
        figure = charts.cross_validation(entry, record["lam"])
        yield "validation", Picture.of("cross-validation", caption, figure)
    caption = "The size of each subject's least-squares residual, beside the median subject's."
    yield "residuals", Picture.of("residuals", caption, charts.residuals(record["subjects"]))


def _tsv(table: ClusterTable) -> bytes:
    def cell(value: Any) -> object:
        if not isinstance(value, float):
            return value
        return int(value) if value.is_integer() else float(f"{value:.7g}")

    return table_bytes(table.columns, ([cell(x) for x in row.values()] for row in table.rows))
