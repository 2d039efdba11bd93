"""The report's view of a spline or a polynomial: where its curve varies, and the curve there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.marginal.curves import FittedCurve
from gfmr_cli.model.tails import tail_sizes
from gfmr_cli.report.charts.chart import Chart
from gfmr_cli.report.charts.scatter import N_PLOTTED, Covariate, cluster_panels, report_style
from gfmr_cli.report.clusters import DEFAULT_TAIL, ClusterFinder, ClusterTable, cluster_title
from gfmr_cli.report.figures import style
from gfmr_cli.report.figures.canvas import INK
from gfmr_cli.report.pictures import Picture
from gfmr_cli.report.sections import Section
from gfmr_cli.report.views import AnyView, draw_layer
from gfmr_cli.results.names import table_name
from gfmr_cli.results.stored import Maps, StoredResults
from gfmr_cli.runtime.limits import slices
from gfmr_cli.tables.writing import rows_bytes

RANGE = "Range of the curve"
FLAT = 0.01  # Ranges that differ by less than this fraction are those of flat maps.


@dataclass(frozen=True, eq=False)
class CurveSection:
    curve: FittedCurve
    basis: list[str]  # the labels of the terms whose coefficients make the curve
    f_tests: list[str]  # the labels of the F tests of those
    pictures: list[Picture]
    file: tuple[str, bytes]  # the table of what is plotted


def curve_section(
    stored: StoredResults,
    curve: FittedCurve,
    sections: list[Section],
    finder: ClusterFinder,
    view: AnyView | None,
) -> CurveSection:
    """Draw the curve in the clusters of its F test, or else of the places where it varies most."""
    terms = stored.record.terms
    basis = [terms[j].label for j in curve.columns]
    weights = np.array([curve.weights(branch) for branch in curve.branches])
    used = np.flatnonzero(weights.any(axis=(0, 1)))
    weights, maps = (
        weights[..., used],
        np.array([stored.read_map(terms[j].label, "effect") for j in used]),
    )
    seen = np.array([curve.within_data(branch) for branch in curve.branches])
    rows, ranges = [x[kept] for x, kept in zip(weights, seen, strict=True)], np.empty(maps.shape[1])
    for some in slices(len(ranges), 20_000):
        ranges[some] = np.max([np.ptp(x @ maps[:, some], axis=0) for x in rows], axis=0)
    tests = [x for x in sections if x.test and x.test.parts and set(x.test.parts) <= set(basis)]
    if found := next((x for x in tests if x.significant and x.significant.rows), None):
        assert found.significant
        table, where = found.significant, f"the largest significant clusters of {found.term.label}"
    else:
        table = _largest(ranges, finder, stored)
        where = f"the clusters of the {DEFAULT_TAIL:g}% of the mask where the curve varies most"
    places = dict(zip(map(cluster_title, table.rows[:N_PLOTTED]), table.members, strict=False))
    if not places:
        places, where = {"Whole mask": np.arange(len(ranges))}, "the whole mask"
    fitted = {
        title: np.where(seen, weights @ maps[:, nodes].mean(axis=1), np.nan)
        for title, nodes in places.items()
    }
    name = table_name(curve.label, False, "curve")
    note, chart = _plot(curve, fitted)
    note = " ".join(filter(None, [_centres(table), note]))
    what = "The change in the fitted mean" if curve.is_change else "The fitted mean"
    caption = (
        f"{what} along {curve.covariate}, averaged over the other covariates, in {where}. "
        f"{note}{' ' * bool(note)}The ends of the curve are estimated from few scans. The values "
        f"are in {name}."
    )
    pictures = [Picture.of(f"contrast-{curve.label}_curve", caption, chart)]
    if view is not None and np.ptp(ranges) > FLAT * ranges.max():
        caption = f"Where {curve.covariate} matters: the fitted curve's maximum minus its minimum."
        picture = draw_layer(view, style.effect_layer(ranges, [], RANGE, False), table.points)
        pictures.append(Picture.of(f"contrast-{curve.label}_range", caption, picture))
    labels = [x.term.label for x in tests]
    return CurveSection(curve, basis, labels, pictures, (name, _table(curve, fitted)))


def _largest(ranges: NDArray, finder: ClusterFinder, stored: StoredResults) -> ClusterTable:
    ranked = ranges / finder.units
    ranks, sizes = tail_sizes(ranked, [DEFAULT_TAIL], finder.ends.T, 1e-3 * ranked.max())
    inside = 1 * (ranks < sizes[0])
    return finder.table_of(
        inside, ranked, Maps("", ranges, inside, *[None] * 6), None, DEFAULT_TAIL
    )


def _centres(table: ClusterTable) -> str:
    """Return a sentence that locates the plotted clusters, or "" if their titles name them."""
    if not table.rows or "node" in table.coordinates:
        return ""
    points = (
        ", ".join(f"{row[x]:.4g}" for x in table.coordinates) for row in table.rows[:N_PLOTTED]
    )
    return (
        f"The clusters' centres ({', '.join(table.coordinates)}) are {'; '.join(points)}.".replace(
            "-", "−"
        )
    )


def _plot(curve: FittedCurve, fitted: dict[str, NDArray]) -> tuple[str, Chart]:
    levels, size = [branch.level for branch in curve.branches], report_style(len(fitted))
    by = Covariate(curve.by, np.arange(len(levels)), levels) if curve.by else None
    name = "Fitted change" if curve.is_change else "Fitted mean"
    with cluster_panels(list(fitted), name, by, size) as panels:
        for axes, branches in zip(panels.axes, fitted.values(), strict=True):
            for i, values in enumerate(branches):
                axes.plot(curve.values, values, color=size.colour(i) if by else INK, linewidth=2)
            panels.set_x(axes, Covariate(curve.covariate, np.array(curve.values), None))
    return panels.caption, panels.chart


def _table(curve: FittedCurve, fitted: dict[str, NDArray]) -> bytes:
    rows = [
        {"covariate": curve.covariate, "value": curve.values[i], "level": branch.level}
        | {title: branches[b, i].item() for title, branches in fitted.items()}
        for b, branch in enumerate(curve.branches)
        for i in np.flatnonzero(curve.within_data(branch)).tolist()
    ]
    return rows_bytes([name for name in rows[0] if curve.by or name != "level"], rows)
