"""Plots of each subject's trajectory in the largest clusters, with the model's fitted ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import ImageColor

from gfmr_cli.report.figures.canvas import MUTED, Canvas
from gfmr_cli.report.figures.plot import Plot, PlotAxis
from gfmr_cli.report.figures.scatter import COLOURS, N_PLOTTED, Covariate, Panels
from gfmr_cli.results.subjects import Trajectories

MOST_SUBJECTS = 200  # More lines would hide each other.
PALE = 0.35  # of its curve's colour, for a subject's line


def trajectory_plot(
    values: Trajectories, means: NDArray, titles: Sequence[str]
) -> tuple[str, Canvas]:
    """Return sentences for the caption, and a figure with a panel for each cluster."""
    time, curves = Covariate.of(*values.time), Covariate.of(*values.curves)
    order = np.lexsort((time.values, np.array(values.subjects)))
    subjects = np.split(order, np.flatnonzero(np.diff(np.take(values.subjects, order))) + 1)
    shown = [x for x in subjects if len(x) > 1 or len(subjects) <= MOST_SUBJECTS]
    shown = shown[:: -(-len(shown) // MOST_SUBJECTS)]
    panels = Panels.of(min(means.shape[1], N_PLOTTED), curves if curves.name else None)
    notes = [f"{len(shown):,} of the {len(subjects):,} subjects are drawn."] * (
        len(shown) < len(subjects)
    )
    for i, (title, y, fitted) in enumerate(
        zip(titles[:N_PLOTTED], means.T, values.fitted.T, strict=False)
    ):
        x_axis, note = time.axis(panels.width)
        drawn = np.concatenate([y[np.concatenate(shown)], fitted, [np.nanmean(y)]])
        plot = panels.plot(i, title, x_axis, PlotAxis.over(drawn, "Mean value" * (i == 0), 6))
        for scans in (x[np.isfinite(y[x])] for x in shown):
            if len(scans):
                _draw_subject(plot, time.values[scans], y[scans], curves.values[scans])
        _draw_fitted(plot, time.values, fitted, curves.values)
        notes.append(note)
    return " ".join(filter(None, dict.fromkeys([*notes, panels.note]))), panels.canvas


def _draw_subject(plot: Plot, time: NDArray, values: NDArray, curves: NDArray) -> None:
    """A subject who belongs to several curves, as in a crossover trial, gets a grey line."""
    plot.line(time, values, _paler(MUTED if np.ptp(curves) else COLOURS[curves[0]]), 1)
    for curve in np.unique(curves):
        plot.dots(time[curves == curve], values[curves == curve], _paler(COLOURS[curve]), 2)


def _draw_fitted(plot: Plot, time: NDArray, fitted: NDArray, curves: NDArray) -> None:
    for curve, colour in enumerate(COLOURS):
        if (rows := (curves == curve) & np.isfinite(fitted)).any():
            times, first = np.unique(time[rows], return_index=True)
            some = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], 25)))
            times, heights = times[some], fitted[rows][first[some]]  # Short pieces look ragged.
            if len(times) == 1:
                plot.dots(times, heights, colour, 6)
            plot.line(times, heights, "white", 8)
            plot.line(times, heights, colour, 5)


def _paler(colour: str) -> str:
    mixed = (round(PALE * x + (1 - PALE) * 255) for x in ImageColor.getrgb(colour))
    return "#{:02x}{:02x}{:02x}".format(*mixed)
