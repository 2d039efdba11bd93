"""Plots of each scan's mean value in the largest clusters, against a term's covariate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from gfmr_cli.design.names import natural_key
from gfmr_cli.errors import listing
from gfmr_cli.report.charts.chart import COLOURS, REPORT, Chart, ChartStyle, set_ticks, take_power
from gfmr_cli.report.figures.canvas import INK, font_covers
from gfmr_cli.results.subjects import ClusterMeans

N_PLOTTED = 3  # clusters
FEW_LEVELS = 4  # A numeric covariate with no more values than this is drawn as groups.
MAX_BINS, MIN_PER_BIN = 10, 15
LEGEND, LABELS, NARROWEST = 1.3, 0.9, 1.9  # inches for a legend, a y axis, and a whole panel


@dataclass(frozen=True, eq=False)
class Covariate:
    name: str
    values: NDArray  # for a categorical covariate, the index of each scan's level
    levels: list[str] | None

    @classmethod
    def of(cls, name: str, cells: Sequence[str] | Sequence[float]) -> Covariate:
        distinct, numbers = np.unique(cells, return_inverse=True)
        if distinct.dtype.kind == "U":
            order = sorted(range(len(distinct)), key=lambda i: _level_key(str(distinct[i])))
            return cls(name, np.argsort(order)[numbers], distinct[order].tolist())
        if len(distinct) <= FEW_LEVELS:
            return cls(name, numbers, [f"{x:.7g}".replace("-", "−") for x in distinct])
        return cls(name, np.array(cells), None)

    def median_split(self) -> Covariate:
        values = np.unique(self.values)
        cut = min(np.median(self.values), values[-2])
        levels = [f"{sign} {cut:.3g}".replace("-", "−") for sign in "≤>"]
        return Covariate(self.name, (self.values > cut).astype(int), levels)

    def labels(self, inches: float, style: ChartStyle) -> tuple[list[str], str]:
        """Return labels for the levels, and a note for the caption.

        If a name cannot be drawn within `inches`, all levels are numbered and the note names them.
        """
        levels = self.levels or []
        labels = [style.wrapped(x, inches) for x in levels]
        if all(map(font_covers, levels)) and "…" not in "".join(labels):
            return labels, ""
        named = "; ".join(f"{i} is {level}" for i, level in enumerate(levels, 1))
        return [str(i + 1) for i in range(len(levels))], f"For {self.name}, {named}."

    def mean_square(self, y: NDArray) -> float:
        """Return the sum of squares of `y` that this explains, per degree of freedom."""
        x, y = self.values[np.isfinite(y)], y[np.isfinite(y)] - np.nanmean(y)
        if self.levels is None:
            return float((x @ y) ** 2 / (len(x) * x.var() or 1))
        between = np.bincount(x, y) ** 2 / np.maximum(np.bincount(x), 1)
        return float(between.sum() / max(len(self.levels) - 1, 1))


def _level_key(level: str) -> tuple[bool, object]:
    """Sort levels by name, but put the first visit first: "post" must not come before "pre"."""
    return level.lower() not in ("pre", "pretest", "before", "baseline"), natural_key(level)


@dataclass(frozen=True, eq=False)
class Panels:
    """A plot for each cluster, beside the legend of any groups."""

    chart: Chart
    axes: list[Axes]
    width: float  # of a plot, in inches
    notes: list[str] = field(default_factory=list)  # sentences for the caption
    level_labels: list[str] = field(default_factory=list)

    def set_x(self, axes: Axes, x: Covariate) -> None:
        """Label the x axis of a plot that has been filled."""
        style = self.chart.style
        power = take_power([axes.xaxis]) if x.levels is None else ""
        axes.set_xlabel(style.wrapped(x.name, self.width, 2) + power)
        if x.levels is not None:
            n = len(x.levels)
            labels, note = x.labels(self.width / (n + 0.2) - 0.04, style)
            step = 1 + int(n * 0.2 / self.width)
            axes.set_xticks(range(0, n, step), labels[::step])
            axes.set_xlim(-0.6, n - 0.4)
            self.notes.append(note)
            self.level_labels.extend(labels)

    @property
    def caption(self) -> str:
        return " ".join(filter(None, dict.fromkeys(self.notes)))


def report_style(n_clusters: int) -> ChartStyle:
    """Return the report's style for so many panels. A single one does not fill the page."""
    return REPORT if n_clusters > 1 else replace(REPORT, width=0.6 * REPORT.width)


@contextmanager
def cluster_panels(
    titles: Sequence[str], y_title: str, groups: Covariate | None, style: ChartStyle
) -> Iterator[Panels]:
    """Give an empty plot for each title, to be filled within the block."""
    room = style.width - LEGEND * style.scale * bool(groups)
    n_rows = -(-len(titles) // max(int(room / (NARROWEST * style.scale)), 1))
    n_columns, height = -(-len(titles) // n_rows), 2.5 * style.scale
    with style.chart(n_rows * height, is_laid_out=False) as chart:
        every = [chart.add_subplot(n_rows, n_columns, i + 1) for i in range(len(titles))]
        panels = Panels(chart, every, room / n_columns - LABELS * style.scale)
        for axes, title in zip(every, titles, strict=True):
            axes.set_title(style.wrapped(title, panels.width, 2), y=1)
            set_ticks(axes.xaxis, 4)
            set_ticks(axes.yaxis, 4)
        yield panels
        y_title = style.wrapped(y_title, 0.6 * height) + take_power([x.yaxis for x in every])
        for axes in every[::n_columns]:
            axes.set_ylabel(y_title)
        _set_margins(panels, n_rows, n_columns, room)
        if groups:
            labels, note = groups.labels((LEGEND - 0.35) * style.scale, style)
            lines = [Line2D([], [], color=style.colour(i), lw=2) for i in range(len(labels))]
            title = style.wrapped(groups.name, (LEGEND - 0.1) * style.scale)
            chart.legend(lines, labels, title=title, loc="outside right center", handlelength=1.2)
            panels.notes.append(note)


def _set_margins(panels: Panels, n_rows: int, n_columns: int, room: float) -> None:
    """Leave space for each line of the labels.

    matplotlib's own layout adds a third to the time of drawing, and each term has such a chart.
    """
    chart, every, line = panels.chart, panels.axes, panels.chart.style.font_size / 60

    def space(texts: Iterable[str]) -> float:
        return line * (0.7 + max((x.count("\n") + 1 for x in texts), default=1))

    ticks = 3.6 * line  # the width of a number such as −0.025
    left, top = ticks + space([every[0].get_ylabel()]), space(x.get_title() for x in every)
    bottom = space(x.get_xlabel() for x in every) + space(panels.level_labels)
    (width, height), right = chart.get_size_inches(), room - line
    chart.subplots_adjust(
        *(left / width, bottom / height, right / width, 1 - top / height),
        wspace=n_columns * (ticks + line) / (right - left - (n_columns - 1) * (ticks + line)),
        hspace=(top + bottom) / (height / n_rows - top - bottom),
    )


def scatter(
    values: ClusterMeans, titles: Sequence[str], y_title: str, is_joint: bool, style: ChartStyle
) -> tuple[str, Chart]:
    """Return sentences for the caption, and a figure with a panel for each cluster."""
    ungrouped = Covariate("", np.zeros(len(values.means), int), ["All subjects"])
    covariates = [Covariate.of(*column) for column in values.covariates] or [ungrouped]
    means, notes = values.means.T, list[str]()
    xs, groups = [covariates[0]] * len(means), ungrouped
    if len(covariates) > 1 and is_joint:
        xs = [max(covariates, key=partial(Covariate.mean_square, y=y)) for y in means]
        notes.append("Each cluster is plotted against the tested covariate that explains it best.")
    elif len(covariates) > 1:  # an interaction
        groups = covariates[1] if covariates[1].levels else covariates[1].median_split()
        groups = groups if len(groups.levels or ()) <= len(COLOURS) else ungrouped
        if left_out := [x.name for x in covariates[1 + (groups is not ungrouped) :]]:
            notes.append(f"The term also depends on {listing(left_out)}, which is not shown.")
    with cluster_panels(titles, y_title, None if groups is ungrouped else groups, style) as panels:
        panels.notes.extend(notes)
        for axes, x, y in zip(panels.axes, xs, means, strict=True):
            panels.notes.append(_draw(axes, x, y, groups, style))
            panels.set_x(axes, x)
    return panels.caption, panels.chart


def _draw(axes: Axes, x: Covariate, y: NDArray, groups: Covariate, style: ChartStyle) -> str:
    """Draw one panel, and return a sentence that explains its marks."""
    n_groups = len(groups.levels or ())
    has_bins = n_groups == 1 and len(y) >= 4 * MIN_PER_BIN
    for level in range(n_groups):
        rows, colour = np.isfinite(y) & (groups.values == level), style.colour(level)
        ink = INK if n_groups == 1 else colour
        line: dict[str, Any] = {"color": ink, "linewidth": 1.5 * style.scale}
        xs, ys = x.values[rows].astype(float), y[rows]
        if x.levels:
            lane = 0.7 / n_groups
            xs += lane * (level + 0.5) - 0.35
            for place in np.unique(xs):
                axes.plot(
                    [place - lane / 2, place + lane / 2], [ys[xs == place].mean()] * 2, **line
                )
            xs += 0.7 * lane * (np.arange(len(xs)) * 0.618034 % 1 - 0.5)  # even, and reproducible
        elif rows.any() and np.ptp(xs):
            _draw_trend(axes, xs, ys, line, has_bins)
        size, alpha = _dot_style(len(xs))
        (dots,) = axes.plot(xs, ys, "o", color=colour, ms=size * style.scale, alpha=alpha, mew=0)
        dots.set(zorder=1, rasterized=len(xs) > 5000)
    bins = ", and black dots are means of subjects with similar values of the covariate" * has_bins
    return (
        "Horizontal lines mark the means." if x.levels else f"Lines are least-squares fits{bins}."
    )


def _draw_trend(axes: Axes, x: NDArray, y: NDArray, line: dict[str, Any], has_bins: bool) -> None:
    ends, slope = np.array([x.min(), x.max()]), (x - x.mean()) @ y / np.sum((x - x.mean()) ** 2)
    axes.plot(ends, y.mean() + slope * (ends - x.mean()), **line)
    if has_bins:
        n_bins = np.clip(len(x) // MIN_PER_BIN, 1, MAX_BINS)
        cuts = np.quantile(x, np.linspace(0, 1, n_bins + 1)[1:-1])
        bins = np.unique(np.searchsorted(cuts, x), return_inverse=True)[1]
        means = [np.bincount(bins, z) / np.bincount(bins) for z in (x, y)]
        axes.plot(*means, "o", color=INK, mec="white", mew=0.6, ms=3.4 * line["linewidth"])


def _dot_style(n: int) -> tuple[float, float]:
    """Return the diameter in points, and the opacity, that suit `n` dots."""
    return (4, 0.6) if n < 150 else (3, 0.35) if n < 1500 else (1.5, max(500 / n, 0.04))
