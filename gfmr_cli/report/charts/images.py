"""Panels and colour bars on matplotlib's axes, and the report's view of a 2-D image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import HEADLINE, REPORT, Chart, ChartStyle
from gfmr_cli.report.figures.canvas import INK
from gfmr_cli.report.figures.panels import Panel
from gfmr_cli.report.figures.style import HEADLINE_HEIGHT, Layer


def colour_scale(layer: Layer) -> ScalarMappable:
    """Return a layer's colours as matplotlib takes them."""
    edges = np.linspace(layer.lowest, layer.limit, 513)
    colours = ListedColormap(layer.coloured((edges[1:] + edges[:-1]) / 2))
    return ScalarMappable(Normalize(layer.lowest, layer.limit), colours)


def add_colour_bar(axes: Axes, layer: Layer, scale: ScalarMappable, inches: float) -> None:
    """Draw a colour bar in `axes`, which are about so many `inches` high."""
    chart, (low, high) = axes.figure, scale.get_clim()
    assert isinstance(chart, Chart)
    bar, ticks = chart.colorbar(scale, axes), layer.ticks(low, high)
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.set_label(chart.style.wrapped(layer.title, inches), rotation=90 * (len(layer.title) > 1))
    bar.outline.set_linewidth(0.5)


def show_panel(axes: Axes, panel: Panel, colours: NDArray) -> None:
    """Draw a panel, on axes that count its pixels. `colours` are those that `Panel.rgb` takes."""
    smoothing = "none" if panel.light is None else "antialiased"
    axes.imshow(panel.rgb(colours), origin="lower", aspect=panel.aspect, interpolation=smoothing)


@dataclass(frozen=True)
class PlaneView:
    panel: Panel
    close_up_caption = "The cross marks {}."
    overview_caption = "The image is shown as stored. The axes count pixels from 0."

    def close_up(self, layer: Layer, points: Sequence[int]) -> Chart:
        return self._draw(layer, points, REPORT, 3.2)

    def overview(self, layer: Layer, points: Sequence[int]) -> Chart:
        return self._draw(layer, (), REPORT, 3.2)

    def headline(self, layer: Layer, point: int) -> Chart:
        return self._draw(layer, [point], HEADLINE, HEADLINE_HEIGHT)

    def _draw(self, layer: Layer, points: Sequence[int], style: ChartStyle, height: float) -> Chart:
        with style.chart(height) as chart:
            axes, bar = chart.subplots(1, 2, width_ratios=[style.width, 0.17])
            show_panel(axes, self.panel, layer.coloured(np.append(layer.values, 0)))
            axes.locator_params(integer=True, nbins=5)
            for y, x in np.argwhere(self.panel.nodes == points[0]) if points else ():
                halo = [withStroke(linewidth=3, foreground="white")]
                axes.plot(x, y, "+", color=INK, markersize=10, path_effects=halo)
            add_colour_bar(bar, layer, colour_scale(layer), height - 0.3)
        return chart
