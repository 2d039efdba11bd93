"""Drawing a report: the page, its figures and its cluster tables."""

from collections.abc import Iterator
from dataclasses import asdict

from gfmr_cli.options import as_paths
from gfmr_cli.report.clusters import ClusterFinder
from gfmr_cli.report.extras import ReportImages
from gfmr_cli.report.figures import charts, panels, projection
from gfmr_cli.report.figures.bars import ParcelBars
from gfmr_cli.report.figures.montage import MontageView
from gfmr_cli.report.figures.slices import SliceView
from gfmr_cli.report.figures.style import View, sparse_layer
from gfmr_cli.report.fitted_curves import curve_section
from gfmr_cli.report.page.render import PageContent, render_page
from gfmr_cli.report.page.sections import Picture, Section, make_section
from gfmr_cli.report.subjects import report_cluster_means
from gfmr_cli.report.viewer.content import ViewerContent
from gfmr_cli.results.names import CLUSTERS, REPORT, SIGNIFICANT, table_name
from gfmr_cli.results.record import Record
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.results.subjects import ReadClusterMeans
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.composite import CompositeLayout, Parcels
from gfmr_cli.spaces.layout import Line, Mesh, NamedRegions, ReferenceImage, Voxels
from gfmr_cli.tables.writing import rows_bytes

MAX_UNPENALISED = 12  # unpenalised terms that are drawn; a study may have hundreds of sites


def draw_report(
    stored: StoredResults, extras: ReportImages, measure: ReadClusterMeans, monitor: Monitor
) -> dict[str, bytes]:
    """Return the content of each file of the report, by file name."""
    record = stored.record
    terms, finder = (*record.mapped_terms, *record.f_tests), ClusterFinder(stored, extras.atlas)
    undrawn = [term for term in terms if not record.is_featured(term)][MAX_UNPENALISED:]
    view, sections = _view(stored, extras.background), list[Section]()
    viewer = ViewerContent(stored, view)
    for term in terms:
        monitor.update("Drawing", len(sections), len(terms))
        maps = stored.maps(term.label)
        sections.append(make_section(stored, term, maps, finder, None if term in undrawn else view))
        if term not in undrawn and isinstance(layout := stored.space.layout, NamedRegions):
            from gfmr_cli.report.regions import with_interval_plot

            sections[-1] = with_interval_plot(sections[-1], maps, stored, layout)
        if term not in undrawn:
            viewer.add(sections[-1], maps)
    curves = [curve_section(stored, x, sections, finder, view) for x in record.fitted_curves or ()]
    checks = dict(_checks(record)) | dict(_coverage(stored, view))
    monitor.update("Drawing", len(terms), len(terms))
    means = report_cluster_means(stored, sections, measure)
    sources = {
        name: " and ".join(path.name for path in as_paths(paths))
        for name, paths in asdict(extras.sources).items()
        if paths
    }
    pictures = [*checks.values(), *means.plots.values()]
    pictures += (picture for section in sections for picture in section.pictures)
    pictures += (picture for curve in curves for picture in curve.pictures)
    return {
        REPORT: render_page(stored, sections, PageContent(viewer, means, checks, sources, curves)),
        **{picture.file: picture.content for picture in pictures},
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


def _view(stored: StoredResults, background: ReferenceImage | None) -> View | Line | None:
    match layout := stored.space.layout:
        case Line():
            return layout
        case Mesh():
            return projection.surface(layout, stored.inside)
        case (CompositeLayout() as geometry) | Parcels(geometry=CompositeLayout() as geometry):
            return MontageView(geometry, stored.inside)
        case Parcels(names):
            return ParcelBars(names, stored.inside)
        case Voxels() if panels.is_plane(layout):
            return panels.plane(stored, layout, layout.sample(background) if background else None)
        case Voxels():
            return SliceView(stored, layout, background)
    return None


def _checks(record: Record) -> Iterator[tuple[str, Picture]]:
    if record.cross_validation:
        caption = "The error in predicting held-out subjects, for each λ. Lower is better."
        figure = charts.cross_validation(record.cross_validation, record.lam)
        yield "validation", Picture.of("cross-validation", caption, figure)
    caption = (
        f"The size of each {record.row_noun}'s least-squares residual, relative to the median."
    )
    caption += " Outliers are red." * any(x.unusual for x in record.subjects)
    yield "residuals", Picture.of("residuals", caption, charts.residuals(record.subjects))


def _coverage(stored: StoredResults, view: View | Line | None) -> Iterator[tuple[str, Picture]]:
    counts, n = stored.counts(), stored.record.n_subjects
    if counts is None or counts.min() == n:
        return
    if isinstance(layout := stored.space.layout, NamedRegions):
        from gfmr_cli.report.regions import missing_plot

        figure, what = missing_plot(counts, stored, layout), "lack"
    elif view is None:
        return
    elif isinstance(view, Line):
        from gfmr_cli.report.figures import profiles

        figure, what = profiles.plain(view, counts, stored.inside, "Subjects"), "have"
    else:
        layer = sparse_layer(n - counts, "Subjects missing", False)
        figure, what = view.overview(layer, []), "lack"
    caption = f"How many of the {n:,} {stored.record.row_noun}s {what} a value."
    caption += f" The smallest sample at any place is {counts.min():,}."
    yield "coverage", Picture.of("coverage", caption, figure)
