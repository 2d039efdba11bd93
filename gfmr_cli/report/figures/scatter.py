"""Plots of each scan's mean value in the largest clusters, against a term's covariate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import natural_key
from gfmr_cli.errors import listing
from gfmr_cli.report.figures.canvas import INK, MUTED, Canvas, font_covers, shortened, text_length
from gfmr_cli.report.figures.plot import SMALL_FONT, Plot, PlotAxis, legend
from gfmr_cli.report.figures.style import BLUE, RED, WIDTH
from gfmr_cli.results.subjects import ClusterMeans

N_PLOTTED = 3  # clusters
FEW_LEVELS = 4  # A numeric covariate with no more values than this is drawn as groups.
MAX_BINS, MIN_PER_BIN = 10, 15
COLOURS = BLUE, "#e8850c", "#2a9d6f", "#b04fb8", RED, MUTED
LEGEND, LEFT = 1.2, 0.8  # inches


@dataclass(frozen=True, eq=False)
class Covariate:
    name: str
    values: NDArray  # for a categorical covariate, the index of each scan's level
    levels: list[str] | None

    @classmethod
    def of(cls, name: str, cells: Sequence[str] | Sequence[float]) -> Covariate:
        distinct, numbers = np.unique(cells, return_inverse=True)
        if distinct.dtype.kind == "U":
            order = sorted(range(len(distinct)), key=lambda i: natural_key(str(distinct[i])))
            return cls(name, np.argsort(order)[numbers], distinct[order].tolist())
        if len(distinct) <= FEW_LEVELS:
            return cls(name, numbers, [f"{x:.7g}".replace("-", "−") for x in distinct])
        return cls(name, np.array(cells), None)

    def median_split(self) -> Covariate:
        values = np.unique(self.values)
        cut = min(np.median(self.values), values[-2])
        levels = [f"{sign} {cut:.3g}".replace("-", "−") for sign in "≤>"]
        return Covariate(self.name, (self.values > cut).astype(int), levels)

    def labels(self, inches: float) -> tuple[list[str], str]:
        """Return labels for the levels, and a note for the caption.

        If a name cannot be drawn within `inches`, all levels are numbered and the note names them.
        """
        levels = self.levels or []
        if all(font_covers(x) and text_length(x, SMALL_FONT) <= inches for x in levels):
            return levels, ""
        named = "; ".join(f"{i} is {level}" for i, level in enumerate(levels, 1))
        return [str(i + 1) for i in range(len(levels))], f"For {self.name}, {named}."

    def axis(self, inches: float) -> tuple[PlotAxis, str]:
        if self.levels is None:
            return PlotAxis.over(self.values, self.name), ""
        n = len(self.levels)
        labels, note = self.labels(inches / (n + 0.2) - 0.04)
        ticks = {float(i): labels[i] for i in range(0, n, 1 + int(n * 0.2 / inches))}
        return PlotAxis(-0.6, n - 0.4, ticks, self.name), note

    def mean_square(self, y: NDArray) -> float:
        """Return the sum of squares of `y` that this explains, per degree of freedom."""
        x, y = self.values[np.isfinite(y)], y[np.isfinite(y)] - np.nanmean(y)
        if self.levels is None:
            return float((x @ y) ** 2 / (len(x) * x.var() or 1))
        between = np.bincount(x, y) ** 2 / np.maximum(np.bincount(x), 1)
        return float(between.sum() / max(len(self.levels) - 1, 1))


@dataclass(frozen=True, eq=False)
class Panels:
    """A row of plots, one for each cluster, beside the legend of any groups."""

    canvas: Canvas
    cell: float  # inches for a plot and its labels
    note: str  # for the caption, if the legend numbers the groups

    @classmethod
    def of(cls, count: int, groups: Covariate | None) -> Panels:
        legend_width, note = LEGEND * bool(groups), ""
        cell = (WIDTH - legend_width) / max(count, 2)
        canvas = Canvas(cell * count + legend_width, 2.5)
        if groups:
            left, (labels, note) = canvas.width - LEGEND + 0.05, groups.labels(LEGEND - 0.3)
            canvas.text((left, 2.1), shortened(groups.name, LEGEND - 0.1), "lm")
            legend(canvas, (left, 1.9), dict(zip(labels, COLOURS, strict=False)))
        return cls(canvas, cell, note)

    @property
    def width(self) -> float:
        return self.cell - LEFT - 0.15

    def plot(self, number: int, title: str, x: PlotAxis, y: PlotAxis) -> Plot:
        corner = number * self.cell + LEFT, 0.46
        return Plot(self.canvas, corner, (self.width, 1.75), x, y).frame(title)


def scatter(values: ClusterMeans, titles: Sequence[str], is_joint: bool) -> tuple[str, Canvas]:
    """Return sentences for the caption, and a figure with a panel for each cluster."""
    ungrouped = Covariate("", np.zeros(len(values.means), int), ["All subjects"])
    covariates = [Covariate.of(*column) for column in values.covariates] or [ungrouped]
    means, notes = values.means.T[:N_PLOTTED], list[str]()
    xs, groups = [covariates[0]] * len(means), ungrouped
    if len(covariates) > 1 and is_joint:
        xs = [max(covariates, key=partial(Covariate.mean_square, y=y)) for y in means]
        notes.append("Each cluster is plotted against the tested covariate that explains it best.")
    elif len(covariates) > 1:  # an interaction
        groups = covariates[1] if covariates[1].levels else covariates[1].median_split()
        groups = groups if len(groups.levels or ()) <= len(COLOURS) else ungrouped
        if left_out := [x.name for x in covariates[1 + (groups is not ungrouped) :]]:
            notes.append(f"The term also depends on {listing(left_out)}, which is not shown.")
    panels = Panels.of(len(means), None if groups is ungrouped else groups)
    for i, (title, x, y) in enumerate(zip(titles, xs, means, strict=False)):
        (x_axis, note), y_axis = x.axis(panels.width), PlotAxis.over(y, "Mean value" * (i == 0), 6)
        notes += _draw(panels.plot(i, title, x_axis, y_axis), x, y, groups), note
    return " ".join(filter(None, dict.fromkeys([*notes, panels.note]))), panels.canvas


def _draw(plot: Plot, x: Covariate, y: NDArray, groups: Covariate) -> str:
    """Draw one panel, and return a sentence that explains its marks."""
    n_groups = len(groups.levels or ())
    has_bins = n_groups == 1 and len(y) >= 4 * MIN_PER_BIN
    for level, colour in enumerate(COLOURS[:n_groups]):
        rows, ink = np.isfinite(y) & (groups.values == level), INK if n_groups == 1 else colour
        if rows.any() and x.levels:
            lane = 0.7 / n_groups
            centres = x.values[rows] - 0.35 + lane * (level + 0.5)
            _strip_plot(plot, centres, y[rows], lane, colour, ink)
        elif rows.any():
            _scatter_plot(plot, x.values[rows], y[rows], colour, ink, has_bins)
    bins = ", and black dots are means of subjects with similar values" * has_bins
    return "Bars are the means." if x.levels else f"Lines are least-squares fits{bins}."


def _strip_plot(plot: Plot, x: NDArray, y: NDArray, lane: float, colour: str, ink: str) -> None:
    jitter = np.arange(len(x)) * 0.618034 % 1 - 0.5  # golden ratio: even, and reproducible
    plot.dots(x + 0.7 * lane * jitter, y, colour, *_dot_style(len(x)))
    for place in np.unique(x):
        plot.line(place + lane * np.array([-0.5, 0.5]), [y[x == place].mean()] * 2, ink, 3)


def _scatter_plot(plot: Plot, x: NDArray, y: NDArray, colour: str, ink: str, binned: bool) -> None:
    plot.dots(x, y, colour, *_dot_style(len(x)))
    if np.ptp(x) == 0:
        return
    ends = np.array([x.min(), x.max()]) - x.mean()
    rise = (x - x.mean()) @ y / np.sum((x - x.mean()) ** 2) * ends
    room = np.where(rise > 0, plot.y.high, plot.y.low) - y.mean()
    shown = room / np.where(np.abs(rise) > np.abs(room), rise, room)  # clipped to the axes
    plot.line(x.mean() + shown * ends, y.mean() + shown * rise, ink, 3)
    if binned:
        n_bins = np.clip(len(x) // MIN_PER_BIN, 1, MAX_BINS)
        cuts = np.quantile(x, np.linspace(0, 1, n_bins + 1)[1:-1])
        bins = np.unique(np.searchsorted(cuts, x), return_inverse=True)[1]
        means = [np.bincount(bins, z) / np.bincount(bins) for z in (x, y)]
        plot.dots(means[0], means[1], "white", 6)
        plot.dots(means[0], means[1], INK, 4.5)


def _dot_style(n: int) -> tuple[float, float]:
    """Return the radius and opacity that suit `n` dots."""
    return (4, 0.6) if n < 150 else (3, 0.35) if n < 1500 else (1.5, max(500 / n, 0.04))
