"""Drawing a report: the page, its figures and its cluster tables."""

from collections.abc import Iterator

from gfmr_cli.report.charts import diagnostics
from gfmr_cli.report.clusters import ClusterFinder
from gfmr_cli.report.extras import ReportImages
from gfmr_cli.report.figures.style import sparse_layer
from gfmr_cli.report.findings.sentences import findings_of
from gfmr_cli.report.fitted_curves import curve_section
from gfmr_cli.report.page.render import PageContent, render_page
from gfmr_cli.report.pictures import Picture, headline_picture, term_pictures
from gfmr_cli.report.sections import Section, make_section
from gfmr_cli.report.subjects import scan_means, subjects_pictures
from gfmr_cli.report.viewer.content import ViewerContent
from gfmr_cli.report.views import AnyView, draw_layer, view_of
from gfmr_cli.results.names import (
    CLUSTERS,
    ICC,
    REPORT,
    SIGNIFICANT,
    TAU2,
    VARIANCE_COMPONENT,
    table_name,
)
from gfmr_cli.results.record import Record
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.results.subjects import ReadClusterMeans
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.writing import rows_bytes

MAX_UNPENALISED = 12  # unpenalised terms that are drawn; a study may have hundreds of sites
MOST_HEADLINES, MOST_UNTESTED = 12, 3  # findings that get a picture, with tests and without


def draw_report(
    stored: StoredResults, extras: ReportImages, measure: ReadClusterMeans, monitor: Monitor
) -> dict[str, bytes]:
    """Return the content of each file of the report, by file name."""
    record = stored.record
    terms, finder = (*record.mapped_terms, *record.f_tests), ClusterFinder(stored, extras.atlas)
    undrawn = [term for term in terms if not record.is_featured(term)][MAX_UNPENALISED:]
    view, sections = view_of(stored, extras.background), list[Section]()
    viewer, pictures = ViewerContent(finder, view), {x.label: dict[str, Picture]() for x in terms}
    for term in terms:
        monitor.update("Drawing", len(sections), len(terms))
        maps = stored.maps(term.label)
        sections.append(section := make_section(term, maps, finder))
        if view and term not in undrawn:
            pictures[term.label] = term_pictures(section, maps, stored, view)
            viewer.add(section, maps)
    findings = findings_of(sections, finder)
    shown = [x for x in findings if x.is_significant][:MOST_HEADLINES]
    for finding in shown or findings[: 1 if record.tests else MOST_UNTESTED]:
        if view and (picture := headline_picture(finding.section, stored, view)):
            pictures[finding.section.term.label]["finding"] = picture
    curves = [curve_section(stored, x, sections, finder, view) for x in record.fitted_curves or ()]
    checks = dict(_checks(record))
    if view:
        checks |= dict([*_coverage(stored, view), *_components(stored, view)])
    monitor.update("Drawing", len(terms), len(terms))
    means = scan_means(stored, [(x, table) for x in sections for table in x.listed], measure)
    for label, picture in subjects_pictures(stored, sections, means):
        pictures[label]["subjects"] = picture
    content = PageContent(findings, pictures, viewer, means.failure, checks, curves)
    drawn = [*checks.values(), *(x for of_term in pictures.values() for x in of_term.values())]
    drawn += (picture for curve in curves for picture in curve.pictures)
    return {
        REPORT: render_page(stored, sections, content),
        **{picture.file: picture.content for picture in drawn},
        **dict(_cluster_files(stored, sections)),
        **means.files,
        **dict(curve.file for curve in curves),
    }


def _cluster_files(stored: StoredResults, sections: list[Section]) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each cluster table, of its label map and of its peaks."""
    for label, peaks in ((x.term.label, x.peaks) for x in sections if x.peaks):
        yield table_name(label, False, "peaks"), rows_bytes(peaks.columns, peaks.rows)
    for from_test in False, True:
        label_maps = {}
        for section in sections:
            for table in (x for x in section.tables if x.is_from_test == from_test):
                name = table_name(section.term.label, from_test, "clusters")
                yield name, rows_bytes(table.columns, table.rows)
                label_maps[section.term.label] = table.label_map(stored.record.n_nodes)
        if label_maps:
            desc = SIGNIFICANT * from_test
            yield from stored.space.map_files(stored.inside, label_maps, CLUSTERS, desc)


def _checks(record: Record) -> Iterator[tuple[str, Picture]]:
    if record.cross_validation:
        caption = "The error in predicting held-out subjects, for each λ. Lower is better."
        figure = diagnostics.cross_validation(record.cross_validation, record.lam)
        yield "validation", Picture.of("cross-validation", caption, figure)
    caption = (
        f"The size of each {record.row_noun}'s least-squares residual, relative to the median."
    )
    caption += " Outliers are red." * any(x.unusual for x in record.subjects)
    yield "residuals", Picture.of("residuals", caption, diagnostics.residuals(record.subjects))


def _coverage(stored: StoredResults, view: AnyView) -> Iterator[tuple[str, Picture]]:
    counts, n, noun = stored.counts(), stored.record.n_subjects, stored.record.row_noun
    if counts is not None and counts.min() < n:
        layer = sparse_layer(n - counts, f"{noun.title()}s missing", False)
        caption = f"How many of the {n:,} {noun}s lack a value at each place."
        caption += f" The smallest sample at any place is {counts.min():,}."
        yield "coverage", Picture.of("coverage", caption, draw_layer(view, layer))


def _components(stored: StoredResults, view: AnyView) -> Iterator[tuple[str, Picture]]:
    """Draw a mixed model's ICC, for the innermost factor; and τ, if there are variance maps."""
    parts = stored.record.components
    for part in [x for x in parts if x.stat == ICC][-1:]:
        if (values := stored.fit_map(part.label, ICC)) is not None:
            figure = draw_layer(view, sparse_layer(values, "ICC", False))
            yield ICC, Picture.of(ICC, f"This map shows {part.meaning}.", figure)
    has_variances = stored.record.weighted and stored.record.weighted.has_variances
    if has_variances and (values := stored.fit_map(TAU2, VARIANCE_COMPONENT)) is not None:
        figure = draw_layer(view, sparse_layer(values**0.5, "τ", False))
        caption = (
            "τ is the SD of the true effect between scans: the variation that their first-level "
            "variances do not explain."
        )
        yield TAU2, Picture.of(TAU2, caption, figure)
