"""Curves of coefficients. A table with several series gets a panel for each."""

import warnings
from dataclasses import dataclass, field
from functools import partial

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gfmr_cli.report.figures.canvas import DPI, INK, MUTED, Canvas
from gfmr_cli.report.figures.style import SKY, WIDTH, tail_layer
from gfmr_cli.results.names import FOUND_BY
from gfmr_cli.results.stored import Maps, StoredResults
from gfmr_cli.spaces.layout import Line

MAX_PANELS = 160
_STYLE = {
    "font.size": 9,
    "figure.dpi": DPI,
    "text.parse_math": False,  # A $ in a name is not mathematics.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], INK),
}


@dataclass(frozen=True, eq=False)
class _Profile:
    """A curve to draw. Each array covers every point, with NaN outside the mask."""

    values: NDArray
    title: str
    is_stepped: bool = True
    band: tuple[NDArray, NDArray] | None = None
    strips: dict[str, NDArray] = field(default_factory=dict)  # RGBA at each point, by name


def curve(stored: StoredResults, line: Line, maps: Maps, significant: NDArray | None) -> Canvas:
    """Plot a coefficient with its band, or an F, above strips for tails and significance."""
    settings, test = stored.record.settings, stored.record.tests.get(maps.label)
    is_f = bool(test and test.parts)
    values = maps.statistic if is_f and maps.statistic is not None else maps.effect
    expand = partial(_on_all_points, inside=stored.inside)
    layer = tail_layer(maps.tails, settings.tails)
    rows = {} if is_f else {"tails": layer.coloured(np.nan_to_num(expand(layer.values)))}
    marked = {} if significant is None else {"significant": significant}
    if maps.found_by is not None and test and test.statistic == "combined":
        codes = np.abs(maps.found_by).astype(int)
        marked = {f"by {name}": codes & code > 0 for name, code in FOUND_BY.items()}
    rows |= {name: np.outer(expand(x) == 1, (0.1, 0.15, 0.2, 1)) for name, x in marked.items()}
    rows, band = {name: colours for name, colours in rows.items() if colours[:, 3].any()}, None
    if maps.lower is not None and maps.upper is not None:
        band = expand(maps.lower), expand(maps.upper)
    title = "F" if is_f else "Coefficient"
    return _render(line, _Profile(expand(values), title, settings.order == 1, band, rows))


def plain(line: Line, values: NDArray, inside: NDArray, title: str) -> Canvas:
    return _render(line, _Profile(_on_all_points(values, inside), title))


def _on_all_points(values: NDArray, inside: NDArray) -> NDArray:
    expanded = np.full(len(inside), np.nan)
    expanded[inside] = values
    return expanded


def _render(line: Line, profile: _Profile) -> Canvas:
    """Draw in the report's style, whatever the user's matplotlib settings are."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
        drawn = FigureCanvasAgg(_figure(line, profile))
        drawn.draw()
    pixels = np.asarray(drawn.buffer_rgba())[::-1, :, :3]
    canvas = Canvas(pixels.shape[1] / DPI, len(pixels) / DPI)
    canvas.pixels(pixels, (0, 0))
    return canvas


def _figure(line: Line, profile: _Profile) -> Figure:
    runs, n_strips = line.runs[:MAX_PANELS], len(profile.strips)
    columns = len(runs) if len(runs) < 4 else 2 if len(runs) == 4 else 3 if len(runs) < 10 else 4
    rows, is_small = -(-len(runs) // columns), len(runs) > 3
    # In inches: a panel's title, curve, strips and ticks; and the margins for the axes' names.
    above, curve_height = 0.26 if line.series else 0.08, 0.95 if is_small else 1.75
    strip_height, below = (0.11 if is_small else 0.16) * n_strips, 0.3
    cell_height, left, right = above + curve_height + strip_height + below, 0.8, 0.12
    height, cell_width = rows * cell_height + 0.2, (WIDTH - left - right + 0.15) / columns
    figure, panels = Figure((WIDTH, height)), list[Axes]()
    for i, run in enumerate(runs):
        x = (left + i % columns * cell_width) / WIDTH
        y = height - (i // columns + 1) * cell_height + below
        width, is_first = (cell_width - 0.15) / WIDTH, i % columns == 0
        axes = figure.add_axes((x, (y + strip_height) / height, width, curve_height / height))
        edges = _draw(axes, line.positions, profile, run)
        if line.series:
            title = _shortened(line.series[run.start], int(15 * cell_width))
            axes.set_title(title, fontsize=8.5, pad=3)
        axes.tick_params(labelleft=is_first, labelsize=8 if is_small else 9)
        axes.set_ylabel(profile.title * is_first)
        panels.append(axes)
        if n_strips:
            axes.tick_params(bottom=False, labelbottom=False)
            axes = figure.add_axes((x, y / height, width, (strip_height - 0.03) / height))
            _draw_strips(axes, edges, profile, run, is_first, 6.5 if is_small else 8)
            axes.tick_params(axis="x", labelsize=8 if is_small else 9)
        axes.set_xlabel("Position" * (i >= len(runs) - columns))
    _share_scale(panels, profile)
    return figure


def _draw(axes: Axes, positions: NDArray, profile: _Profile, run: slice) -> NDArray:
    """Draw one series, and return the edges of the intervals that its points cover."""
    x, style = positions[run], "steps-mid" if profile.is_stepped else "default"
    if profile.band:
        lower, upper = (end[run] for end in profile.band)
        axes.fill_between(x, lower, upper, step="mid", color=SKY, alpha=0.35, linewidth=0)
    marker = "o" if len(x) == 1 else ""
    axes.plot(x, profile.values[run], color=INK, linewidth=1.3, drawstyle=style, marker=marker)
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    edges = np.append(x - np.append(steps[0], steps)[: len(x)] / 2, x[-1] + steps[-1] / 2)
    axes.set_xlim(edges[0], edges[-1])
    return edges


def _draw_strips(
    axes: Axes, edges: NDArray, profile: _Profile, run: slice, is_named: bool, size: float
) -> None:
    for i, colours in enumerate(profile.strips.values()):
        axes.pcolormesh(edges, [-i - 0.4, -i + 0.4], colours[None, run])
    axes.set(xlim=(edges.min(), edges.max()), ylim=(0.4 - len(profile.strips), 0.5))
    names = [name * is_named for name in profile.strips]
    axes.set_yticks(-np.arange(len(names)), names, fontsize=size)
    axes.tick_params(left=False)
    axes.spines["left"].set_visible(False)


def _share_scale(panels: list[Axes], profile: _Profile) -> None:
    shown = np.concatenate([profile.values, *(profile.band or ())])
    low, high = np.nanmin(shown), np.nanmax(shown)
    is_constant = np.nanmax(profile.values) - np.nanmin(profile.values) <= 1e-3 * (high - low)
    if has_zero := is_constant or min(abs(low), abs(high)) < 2 * (high - low):
        low, high = min(low, 0), max(high, 0)
    margin = 0.05 * (high - low) or 1.0
    for axes in panels:
        axes.set_ylim(low - margin, high + margin)
        if has_zero:
            axes.axhline(0, color=MUTED, linewidth=0.6, zorder=0)


def _shortened(name: str, most: int) -> str:
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"
