"""Plots of each subject's trajectory in the largest clusters, with the model's fitted ones."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import Chart, ChartStyle
from gfmr_cli.report.charts.scatter import Covariate, cluster_panels
from gfmr_cli.report.figures.canvas import MUTED
from gfmr_cli.results.subjects import Trajectories

MOST_SUBJECTS = 200  # More lines would hide each other.
PALE = 0.3  # the opacity of a subject's line


def trajectory_plot(
    values: Trajectories, means: NDArray, titles: Sequence[str], y_title: str, style: ChartStyle
) -> tuple[str, Chart]:
    """Return sentences for the caption, and a figure with a panel for each cluster."""
    time, curves = Covariate.of(*values.time), Covariate.of(*values.curves)
    order = np.lexsort((time.values, np.array(values.subjects)))
    subjects = np.split(order, np.flatnonzero(np.diff(np.take(values.subjects, order))) + 1)
    shown = [x for x in subjects if len(x) > 1 or len(subjects) <= MOST_SUBJECTS]
    shown = shown[:: -(-len(shown) // MOST_SUBJECTS)]
    with cluster_panels(titles, y_title, curves if curves.name else None, style) as panels:
        if len(shown) < len(subjects):
            panels.notes.append(f"{len(shown):,} of the {len(subjects):,} subjects are drawn.")
        for axes, y, fitted in zip(panels.axes, means.T, values.fitted.T, strict=True):
            observed = [scans for x in shown if len(scans := x[np.isfinite(y[x])])]
            _draw_subjects(axes, observed, np.column_stack([time.values, y]), curves.values, style)
            _draw_fitted(axes, time.values, fitted, curves.values, style)
            panels.set_x(axes, time)
    return panels.caption, panels.chart


def _draw_subjects(
    axes: Axes, subjects: list[NDArray], points: NDArray, curves: NDArray, style: ChartStyle
) -> None:
    """A subject who belongs to several curves, as in a crossover trial, gets a grey line."""
    colours = [MUTED if np.ptp(curves[x]) else style.colour(curves[x[0]]) for x in subjects]
    lines = [points[x] for x in subjects]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.5, alpha=PALE, zorder=1))
    scans = np.concatenate([np.empty(0, int), *subjects])
    for curve in np.unique(curves[scans]):
        x, y = points[scans[curves[scans] == curve]].T
        axes.plot(x, y, "o", color=style.colour(curve), ms=2 * style.scale, mew=0, alpha=PALE)


def _draw_fitted(
    axes: Axes, time: NDArray, fitted: NDArray, curves: NDArray, style: ChartStyle
) -> None:
    halo = [withStroke(linewidth=4 * style.scale, foreground="white")]
    for curve in np.unique(curves[np.isfinite(fitted)]):
        rows = (curves == curve) & np.isfinite(fitted)
        times, first = np.unique(time[rows], return_index=True)
        line = {"color": style.colour(curve), "linewidth": 2.4 * style.scale, "path_effects": halo}
        axes.plot(times, fitted[rows][first], "o" if len(times) == 1 else "-", **line)
