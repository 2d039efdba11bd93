"""Tables and plots of each scan's mean value in a term's largest clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gfmr_cli.errors import InputError
from gfmr_cli.report.clusters import N_LISTED, ClusterTable, cluster_title
from gfmr_cli.report.figures.scatter import scatter
from gfmr_cli.report.figures.trajectories import trajectory_plot
from gfmr_cli.report.page.sections import Picture, Section
from gfmr_cli.results.names import table_name
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.results.subjects import ClusterMeans, ClusterRequest, ReadClusterMeans
from gfmr_cli.tables.writing import unescape


@dataclass(frozen=True)
class ClusterMeansReport:
    files: dict[str, bytes]
    plots: dict[str, Picture]  # by label
    failure: str  # why some means could not be computed, or ""


def report_cluster_means(
    stored: StoredResults, sections: Sequence[Section], measure: ReadClusterMeans
) -> ClusterMeansReport:
    """Tabulate and plot the cluster means, reading the scans only for tables that are missing.

    `read_file` gives only tables that are up to date.
    """
    record, indices = stored.record, np.flatnonzero(stored.inside)
    tables = {
        table_name(x.term.label, table.is_from_test, "subjects"): (x.term.label, table)
        for x in sections
        for table in x.listed
    }

    def read(name: str, content: bytes) -> ClusterMeans | None:
        shape = record.n_subjects, min(len(tables[name][1].rows), N_LISTED)
        return ClusterMeans.from_bytes(content, *shape, record.reference_levels)

    existing = {name: content for name in tables if (content := stored.read_file(name))}
    parsed = {name: read(name, content) for name, content in existing.items()}
    files, failure = {name: content for name, content in existing.items() if parsed[name]}, ""
    requests = {
        name: ClusterRequest(label, [indices[nodes] for nodes in table.members[:N_LISTED]])
        for name, (label, table) in tables.items()
        if name not in files
    }
    try:
        measured = measure(list(requests.values())) if requests else []
        ids, images = ([unescape(row[i]) for row in stored.design[1]] for i in (0, 1))
        files |= {name: x.to_bytes(ids, images) for name, x in zip(requests, measured, strict=True)}
    except InputError as error:
        failure = str(error).partition("\n")[0]
    plots, joint = {}, {term.label for term in record.f_tests}
    for name, (label, table) in tables.items():
        if label in plots or name not in files:
            continue
        if values := parsed.get(name) or read(name, files[name]):
            plots[label] = _plot(label, table, values, name, label in joint, record.row_noun)
    return ClusterMeansReport(files, plots, failure)


def _plot(
    label: str, table: ClusterTable, values: ClusterMeans, name: str, is_joint: bool, unit: str
) -> Picture:
    titles = list(map(cluster_title, table.rows[:N_LISTED]))
    which = "significant clusters" if table.is_from_test else "clusters of the tail"
    if values.trajectories:
        marks, canvas = trajectory_plot(values.trajectories, values.means, titles)
        what = (
            f"Thin lines join each subject's mean values in the largest {which}. Thick lines are "
            "the mixed model's fit to those means, averaged over its other terms."
        )
    else:
        marks, canvas = scatter(values, titles, is_joint)
        what = f"Each {unit}'s mean value in the largest {which}, not adjusted for other terms."
    caption = (
        f"{what} {marks}{' ' * bool(marks)}"
        "This is a description, not a test: the clusters were chosen on the same data, so the "
        f"effect tends to look stronger than it is. The values are in {name}."
    )
    return Picture.of(f"contrast-{label}_subjects", caption, canvas)
