"""Laying out pictures of a map in rows, beside a colour bar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import Chart
from gfmr_cli.report.charts.images import add_colour_bar
from gfmr_cli.report.figures.canvas import INK
from gfmr_cli.report.plot.request import PlotRequest

BAR, LABEL = 0.85, 0.22  # inches, at a font of 9 points: beside the tiles, and above each row
TALLEST = 2.4  # inches, of a row


@dataclass(frozen=True)
class Tile:
    """One slice, or one view of a surface."""

    title: str
    ratio: float  # its width over its height. Tiles of one height are on one scale.
    draw: Callable[[Axes], None]


def in_rows(tiles: Sequence[Tile], request: PlotRequest, narrowest: float) -> list[list[Tile]]:
    """Split tiles into rows of about equal length, in which each gets `narrowest` inches."""
    most = max(int((request.style.width - BAR * request.style.scale) / narrowest), 1)
    length = -(-len(tiles) // -(-len(tiles) // most))
    return [list(tiles[i : i + length]) for i in range(0, len(tiles), length)]


def draw_tiles(groups: Sequence[list[list[Tile]]], request: PlotRequest) -> Chart:
    """Draw groups of rows. The rows of a group have one height."""
    style, heights = request.style, list[float]()
    room = style.width - BAR * style.scale
    for rows in groups:
        fitting = ((room - 0.08 * len(row)) / sum(x.ratio for x in row) for row in rows)
        heights += [min(*fitting, TALLEST)] * len(rows)
    rows = [row for group in groups for row in group]
    total = max(sum(heights) + LABEL * style.scale * len(rows) + 0.1, 1.3 * style.scale)
    with style.chart(total) as chart:
        grid = chart.add_gridspec(len(rows), 2, height_ratios=heights, width_ratios=[room, 0.08])
        for i, (row, height) in enumerate(zip(rows, heights, strict=True)):
            cells = grid[i, 0].subgridspec(1, len(row), width_ratios=[x.ratio for x in row])
            for j, tile in enumerate(row):
                tile.draw(axes := chart.add_subplot(cells[j]))
                width = max(height * tile.ratio, room / len(row) - 0.1)
                axes.set_title(style.wrapped(tile.title, width, 2), y=1, pad=3)
        (frame := chart.add_subplot(grid[:, 1])).set_axis_off()
        length = min(0.8, 1.9 * style.scale / total)
        bar = frame.inset_axes((0, (1 - length) / 2, 1, length))
        add_colour_bar(bar, request.layer, request.scale, 0.9 * total)
    return chart


def draw_outline(axes: Axes, inside: NDArray, extent: Sequence[float], colour: str = INK) -> None:
    """Draw the edges of the pixels that are `inside` (rows × columns, bottom row first)."""
    left, right, bottom, top = extent
    padded, segments = np.pad(inside, 1), []
    for axis, step in (0, [1, 0]), (1, [0, 1]):  # the edges that run across, and those that run up
        rows, columns = np.nonzero(np.diff(padded, axis=axis))
        starts = np.column_stack([columns, rows]) - step
        segments.append(np.stack([starts, starts + step], axis=1))
    size = np.array([right - left, top - bottom]) / inside.shape[::-1]
    # One path, with gaps, is far smaller in a file than a path for each edge.
    ends = np.concatenate(segments) * size + [left, bottom]
    x, y = np.insert(ends, 2, np.nan, axis=1).reshape(-1, 2).T
    axes.plot(
        x, y, color=colour, linewidth=0.4, solid_capstyle="projecting", scalex=False, scaley=False
    )
