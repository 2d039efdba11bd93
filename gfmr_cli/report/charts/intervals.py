"""A sorted interval plot: one named row for each region, with its estimate and its interval."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import Chart, ChartStyle, set_ticks, take_power
from gfmr_cli.report.figures.canvas import INK, MUTED, font_covers, shortened, text_length
from gfmr_cli.report.figures.style import BLUE, RED

MOST_ROWS = 450  # Of more regions, the lowest and the highest are drawn.
N_IN_HEADLINE = 7  # rows
# By the most rows that it serves: the panels, a row's height in inches, and its font in points.
_SIZES = {30: (1, 0.18, 9.0), 90: (1, 0.135, 7.5), 220: (2, 0.12, 7.0), MOST_ROWS: (3, 0.105, 6.0)}
_SMALLEST_FONT = 5  # points, as journals ask
_NARROWEST, _WITH_NOTES = 2.2, 5.0  # the least widths of a panel, and of one with notes, in inches


@dataclass(frozen=True, eq=False)
class RegionRows:
    """What is drawn for each region."""

    names: Sequence[str]
    values: NDArray
    title: str  # of the axis
    limits: NDArray | None = None  # 2 × regions; NaN where there is no interval
    marked: NDArray | None = None  # the significant regions
    notes: Sequence[str] = ()  # printed beside the rows, if there is room

    def take(self, rows: NDArray) -> RegionRows:
        return RegionRows(
            [self.names[i] for i in rows],
            self.values[rows],
            self.title,
            None if self.limits is None else self.limits[:, rows],
            None if self.marked is None else self.marked[rows],
            [self.notes[i] for i in rows] if self.notes else (),
        )


def interval_plot(rows: RegionRows, style: ChartStyle) -> Chart:
    """Draw the rows from the highest value down, in several panels on one scale if need be."""
    order = np.argsort(-rows.values, kind="stable")
    if len(order) > MOST_ROWS:
        order = np.concatenate([order[: MOST_ROWS // 2], order[-MOST_ROWS // 2 :]])
    n_panels, step, points = next(size for most, size in _SIZES.items() if len(order) <= most)
    font = max(points * style.scale, _SMALLEST_FONT)
    step, n_panels = step * font / points, min(n_panels, max(int(style.width / _NARROWEST), 1))
    n_rows, width = -(-len(order) // n_panels), style.width / n_panels
    notes = rows.notes if width >= _WITH_NOTES else ()
    rows = replace(rows, names=_fitted(rows.names, min(0.45 * width, 3.2), font), notes=notes)
    is_long = n_rows > 30
    beside = sum(max((text_length(x, font) for x in y), default=0) for y in (rows.names, notes))
    n_steps = int(np.clip((width - beside) / (0.7 * style.scale), 2, 6))
    with style.chart(n_rows * step + (0.55 + 0.2 * is_long) * style.scale) as chart:
        panels = chart.subplots(1, n_panels, sharex=True, squeeze=False)[0]
        for i, axes in enumerate(panels):
            _draw(axes, rows.take(order[i * n_rows : (i + 1) * n_rows]), style, font)
            axes.set_ylim(n_rows - 0.5, -0.5)
            axes.tick_params(top=is_long, labeltop=is_long)
            axes.spines["top"].set_visible(is_long)
            set_ticks(axes.xaxis, n_steps)
        title = style.wrapped(rows.title, width / 2, 2) + take_power([x.xaxis for x in panels])
        for axes in panels:
            axes.set_xlabel(title)
    return chart


def _draw(axes: Axes, rows: RegionRows, style: ChartStyle, font: float) -> None:
    """A significant region has a filled dot in the colour of its sign, and the rest open dots."""
    ys, across = np.arange(len(rows.values)), axes.get_yaxis_transform()
    axes.hlines(ys, 0, 1, "#e9edf1", linewidth=0.6, transform=across, zorder=0)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    for texts, x, side in (rows.names, -0.015, "right"), (rows.notes, 1.015, "left"):
        lengths = list(map(text_length, texts))
        longest = max(lengths, default=0)
        for y, (text, length) in enumerate(zip(texts, lengths, strict=True)):
            label = axes.text(x, y, text, transform=across, ha=side, va="center", fontsize=font)
            label.set_in_layout(length > 0.85 * longest)  # Only the longest set the margin.
    kinds = [(np.ones(len(ys), bool), style.colour(0, [INK]), "auto")]
    if (marked := rows.marked) is not None:
        signs = rows.values < 0, rows.values >= 0
        kinds = [(marked & x, style.colour(i, [BLUE, RED]), "auto") for i, x in enumerate(signs)]
        kinds.append((~marked, MUTED, "white"))
    for some, colour, face in kinds:
        if rows.limits is not None:
            lower, upper = rows.limits[:, some]
            axes.hlines(ys[some], lower, upper, colors=colour, linewidth=font / 8)
        axes.plot(rows.values[some], ys[some], "o", color=colour, mfc=face, ms=font / 2.1, mew=0.7)


def _fitted(names: Sequence[str], inches: float, font: float) -> list[str]:
    """Return labels of at most this length. Words that all names share are the first to go."""
    names = [x if font_covers(x) else ascii(x)[1:-1] for x in names]
    if len(names) > 1 and max(text_length(x, font) for x in names) > inches:
        parts = [re.split(r"(?<=[\W_])", name) for name in names]
        first, last = _n_shared(parts), _n_shared([x[::-1] for x in parts])
        cut = ("".join(x[first : len(x) - last]).rstrip("_-. ") for x in parts)
        names = [x or name for x, name in zip(cut, names, strict=True)]
    return [shortened(x, inches, font) for x in names]


def _n_shared(parts: Sequence[Sequence[str]]) -> int:
    """Return how many parts at the start are the same in all names."""
    return next((i for i, each in enumerate(zip(*parts, strict=False)) if len(set(each)) > 1), 0)
