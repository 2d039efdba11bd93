"""A map along a curve. A table with several series gets a panel for each."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import Chart, ChartStyle, set_ticks, take_power
from gfmr_cli.report.figures.canvas import INK, MUTED
from gfmr_cli.report.figures.style import RED, SKY
from gfmr_cli.spaces.layout import Line

MAX_PANELS = 160
_STRIP = 0.065  # the height of a strip, as a fraction of its panel's
_MARKS = RED, "#b04fb8"


@dataclass(frozen=True, eq=False)
class Profile:
    """A curve to draw. Each array has a value for each node of the mask."""

    values: NDArray
    title: str
    is_stepped: bool = True
    band: tuple[str, NDArray, NDArray] | None = None  # its name, and its two edges
    marks: Mapping[str, NDArray] = field(default_factory=dict)  # masks, by their names
    strip: NDArray | None = None  # an RGBA colour for each node
    levels: Sequence[float] = ()  # of dashed lines


@dataclass(frozen=True, eq=False)
class ProfileView:
    line: Line
    inside: NDArray
    position_name: str

    def series_of(self, nodes: Sequence[int] | NDArray) -> list[slice]:
        """Return the series that these nodes lie in, in the order in which they first come."""
        runs = self.line.runs
        points = np.flatnonzero(self.inside)[np.asarray(nodes, int)]
        numbers = np.searchsorted([run.stop for run in runs], points, "right")
        return [runs[i] for i in dict.fromkeys(numbers.tolist())]

    def draw(
        self, profile: Profile, style: ChartStyle, runs: Sequence[slice] = (), height: float = 0
    ) -> Chart:
        """Draw these series, or else all, on one scale. `height` is that of a row, in inches."""
        runs, series = (runs or self.line.runs)[:MAX_PANELS], self.line.series
        columns = len(runs) if len(runs) < 4 else 2 if len(runs) == 4 else 3 + (len(runs) > 9)
        columns = max(min(columns, int(style.width / (1.7 * style.scale))), 1)
        rows, width = -(-len(runs) // columns), (style.width - 0.8 * style.scale) / columns
        height = height or (1.4 if len(runs) > 3 else 2.0) * style.scale
        with style.chart(rows * height + 0.45 * style.scale) as chart:
            panels = [chart.add_subplot(rows, columns, i + 1) for i in range(len(runs))]
            for i, (axes, run) in enumerate(zip(panels, runs, strict=True)):
                self._draw_series(axes, profile, run, style)
                if series:
                    axes.set_title(style.wrapped(series[run.start], width - 0.1, 2), y=1, pad=3)
                set_ticks(axes.xaxis, int(np.clip(2.2 * width / style.scale, 4, 9)))
                set_ticks(axes.yaxis, 4 + (height > 1.5))
                axes.tick_params(labelleft=i % columns == 0)
                if i >= len(runs) - columns:
                    axes.set_xlabel(style.wrapped(self.position_name, width - 0.4, 1))
            self._share_scale(panels, runs, profile)
            power = take_power([axes.yaxis for axes in panels])
            chart.supylabel(style.wrapped(profile.title, rows * height) + power)
            _add_legend(chart, profile)
        return chart

    def _on_all_points(self, values: NDArray, outside: float = np.nan) -> NDArray:
        expanded = np.full((len(self.inside), *values.shape[1:]), outside)
        expanded[self.inside] = values
        return expanded

    def _draw_series(self, axes: Axes, profile: Profile, run: slice, style: ChartStyle) -> None:
        x = self.line.positions[run]
        if not self.inside[run].any():
            axes.text(0.5, 0.75, "not analysed", color=MUTED, ha="center", transform=axes.transAxes)
        if profile.band:
            lower, upper = (self._on_all_points(edge)[run] for edge in profile.band[1:])
            axes.fill_between(x, lower, upper, step="mid", lw=0, **_band_colour(style))
        axes.plot(
            x,
            self._on_all_points(profile.values)[run],
            color=style.colour(0, [INK]),
            linewidth=1.3 * style.scale,
            drawstyle="steps-mid" if profile.is_stepped else "default",
            marker="o" if len(x) == 1 else "",
        )
        for level in profile.levels:
            axes.axhline(level, color=MUTED, linewidth=0.7, linestyle="--")
        steps = np.diff(x) if len(x) > 1 else np.ones(1)
        edges = np.append(x - np.append(steps[0], steps)[: len(x)] / 2, x[-1] + steps[-1] / 2)
        for row, colours in enumerate(_strips(profile, style)):
            _draw_strip(axes, edges, self._on_all_points(colours, 0.0)[run], row)
        axes.set_xlim(edges[0], edges[-1])

    def _share_scale(self, panels: list[Axes], runs: Sequence[slice], profile: Profile) -> None:
        """Give the panels one scale, with zero if it is near, and with room for the strips."""
        points = np.concatenate([np.arange(run.start, run.stop) for run in runs])
        edges = profile.band[1:] if profile.band else ()
        values, *band = (self._on_all_points(x)[points] for x in (profile.values, *edges))
        shown = np.concatenate([values, *band, profile.levels])
        shown, values = map(_finite, (shown, values))
        low, high = np.min(shown), np.max(shown)
        is_constant = np.ptp(values) <= 1e-3 * (high - low)
        if has_zero := is_constant or min(abs(low), abs(high)) < 2 * (high - low):
            low, high = min(low, 0), max(high, 0)
        span, n_strips = high - low or 1.0, len(profile.marks) + (profile.strip is not None)
        for axes in panels:
            axes.set_ylim(low - span * (0.05 + 1.35 * _STRIP * n_strips), high + 0.05 * span)
            if has_zero:
                axes.axhline(0, color=MUTED, linewidth=0.6, zorder=0)


def _finite(values: NDArray) -> NDArray:
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _band_colour(style: ChartStyle) -> dict[str, Any]:
    return {"color": style.colour(0, [SKY]), "alpha": 0.25 if style.colours else 0.35}


def _mark_colour(number: int, style: ChartStyle) -> tuple[float, float, float, float]:
    return to_rgba(style.colour(number + 1, [INK, *_MARKS]))


def _strips(profile: Profile, style: ChartStyle) -> list[NDArray]:
    marks = [np.outer(x, _mark_colour(i, style)) for i, x in enumerate(profile.marks.values())]
    return marks if profile.strip is None else [*marks, profile.strip]


def _draw_strip(axes: Axes, edges: NDArray, colours: NDArray, row: int) -> None:
    """Draw a bar along the bottom for each run of points of one colour, unless it is clear."""
    changes = np.flatnonzero(np.diff(colours, axis=0).any(axis=1)) + 1
    runs = [x for x in itertools.pairwise([0, *changes, len(colours)]) if colours[x[0], 3]]
    if runs:
        axes.broken_barh(
            [(edges[start], edges[end] - edges[start]) for start, end in runs],
            ((row + 0.25) * _STRIP, 0.7 * _STRIP),
            color=[colours[start] for start, _ in runs],
            linewidth=0.3,  # so that a single point of a long curve shows
            transform=axes.get_xaxis_transform(),
        )


def _add_legend(chart: Chart, profile: Profile) -> None:
    style = chart.style
    keys = [Patch(label=profile.band[0], lw=0, **_band_colour(style))] if profile.band else []
    keys += [Patch(label=x, color=_mark_colour(i, style)) for i, x in enumerate(profile.marks)]
    if keys:
        columns = max(int(style.width / (2.4 * style.scale)), 1)
        chart.legend(handles=keys, ncols=columns, loc="outside lower center", handleheight=0.4)
