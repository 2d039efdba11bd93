"""Tables and plots of each scan's mean value in a term's largest clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gfmr_cli.errors import InputError
from gfmr_cli.report.charts.chart import Chart, ChartStyle
from gfmr_cli.report.charts.scatter import N_PLOTTED, report_style, scatter
from gfmr_cli.report.charts.trajectories import trajectory_plot
from gfmr_cli.report.clusters import N_LISTED, ClusterTable, cluster_title
from gfmr_cli.report.findings.outcome import outcome_name
from gfmr_cli.report.pictures import Picture
from gfmr_cli.report.sections import Section
from gfmr_cli.results.names import table_name
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.results.subjects import ClusterMeans, ClusterRequest, ReadClusterMeans
from gfmr_cli.tables.writing import unescape

FEW_TERMS = 3


@dataclass(frozen=True)
class ScanMeans:
    """The tables of the scans' means in clusters, by file name."""

    files: dict[str, bytes]
    values: dict[str, ClusterMeans]
    failure: str  # why some means could not be computed, or ""


def subjects_table(section: Section, table: ClusterTable) -> str:
    return table_name(section.term.label, table.is_from_test, "subjects")


def scan_means(
    stored: StoredResults, wanted: Sequence[tuple[Section, ClusterTable]], measure: ReadClusterMeans
) -> ScanMeans:
    """Tabulate the cluster means, reading the scans only for tables that are missing.

    `read_file` gives only tables that are up to date.
    """
    record, indices = stored.record, np.flatnonzero(stored.inside)
    tables = {subjects_table(x, table): (x.term.label, table) for x, table in wanted}

    def parsed(files: dict[str, bytes]) -> dict[str, ClusterMeans]:
        sizes = {name: min(len(tables[name][1].rows), N_LISTED) for name in files}
        read = (
            ClusterMeans.from_bytes(x, record.n_subjects, sizes[name], record.reference_levels)
            for name, x in files.items()
        )
        return {name: x for name, x in zip(files, read, strict=True) if x}

    existing = {name: content for name in tables if (content := stored.read_file(name))}
    values = parsed(existing)
    files = {name: existing[name] for name in values}
    requests = {
        name: ClusterRequest(label, [indices[nodes] for nodes in table.members[:N_LISTED]])
        for name, (label, table) in tables.items()
        if name not in files
    }
    try:
        measured = measure(list(requests.values())) if requests else []
    except InputError as error:
        return ScanMeans(files, values, str(error).partition("\n")[0])
    ids, images = ([unescape(row[i]) for row in stored.design[1]] for i in (0, 1))
    new = {name: x.to_bytes(ids, images) for name, x in zip(requests, measured, strict=True)}
    return ScanMeans(files | new, values | parsed(new), "")


def subjects_pictures(
    stored: StoredResults, sections: Sequence[Section], means: ScanMeans
) -> Iterator[tuple[str, Picture]]:
    """Yield each term's label, and a plot of the largest clusters of its first listed table.

    Tails are only ranks, and every term has them. So of many terms, each gets one such panel.
    """
    plotted = [(x, x.listed[0]) for x in sections if x.listed]
    has_many_tails = sum(not table.is_from_test for _, table in plotted) > FEW_TERMS
    for section, table in plotted:
        if values := means.values.get(name := subjects_table(section, table)):
            most = 1 if has_many_tails and not table.is_from_test else N_PLOTTED
            numbers, label = range(min(len(table.rows), most)), section.term.label
            style = report_style(len(numbers))
            caption, chart = subjects_chart(stored, section, table, values, numbers, style)
            caption += f" The values are in {name}."
            yield label, Picture.of(f"contrast-{label}_subjects", caption, chart)


def subjects_chart(
    stored: StoredResults,
    section: Section,
    table: ClusterTable,
    values: ClusterMeans,
    numbers: Sequence[int],
    style: ChartStyle,
    y_title: str | None = None,
) -> tuple[str, Chart]:
    """Plot the clusters with these indices in the table. Return a caption, and the chart."""
    titles, means = [cluster_title(table.rows[i]) for i in numbers], values.means[:, numbers]
    which = (
        "significant clusters"
        if table.is_from_test
        else "the clusters with the largest coefficients"
    )
    name = outcome_name(stored.record) or "value"
    y_title = y_title or (name if name.lower().startswith("mean ") else f"Mean {name}")
    if paths := values.trajectories:
        paths = replace(paths, fitted=paths.fitted[:, numbers])
        marks, chart = trajectory_plot(paths, means, titles, y_title, style)
        what = (
            f"Thin lines join each subject's mean values in {which}. Thick lines are the mixed "
            "model's fit to those means, averaged over its other terms."
        )
    else:
        values = replace(values, means=means)
        marks, chart = scatter(values, titles, y_title, section.term.is_joint, style)
        noun = stored.record.row_noun
        what = f"Each {noun}'s mean value in {which}, not adjusted for other terms."
        what += " The plot is not weighted, though the model is." * stored.record.has_weights
    caution = (
        "This is a description, not a test: the clusters were chosen on the same data, so the "
        "effect tends to look stronger than it is."
    )
    return " ".join(filter(None, [what, marks, caution])), chart
