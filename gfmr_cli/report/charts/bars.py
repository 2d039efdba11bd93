"""A bar chart of parcels, for when their locations are unknown."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.charts.chart import HEADLINE, REPORT, Chart
from gfmr_cli.report.charts.images import add_colour_bar, colour_scale
from gfmr_cli.report.charts.intervals import N_IN_HEADLINE, RegionRows, interval_plot
from gfmr_cli.report.figures.canvas import MUTED, shortened
from gfmr_cli.report.figures.style import Layer

MAX_LABELS, LABEL_FONT = 60, 6.5  # the font size is in points


class ParcelBars:
    close_up_caption = overview_caption = "One bar per parcel. Fit with --mesh for a surface map."

    def __init__(self, names: Sequence[str], inside: NDArray) -> None:
        self.names = list(itertools.compress(names, inside))

    def overview(self, layer: Layer, points: Sequence[int]) -> Chart:
        n, labelled = len(self.names), list[int]()
        for i in np.argsort(-np.abs(layer.values), kind="stable").tolist():
            if all(abs(i - other) >= n / MAX_LABELS for other in labelled):
                labelled.append(i)  # If not all names fit, the largest values get theirs first.
        with REPORT.chart(3.4) as chart:
            axes, bar = chart.subplots(1, 2, width_ratios=[50, 1])
            colours, width = layer.coloured(layer.values)[:, :3], np.clip(400 / n, 0.5, 10)
            axes.vlines(np.arange(n), 0, layer.values, colours, linewidth=width)
            axes.axhline(0, color=MUTED, linewidth=0.6)
            names = [shortened(self.names[i], 1.15, LABEL_FONT) for i in labelled]
            axes.set_xticks(labelled, names, rotation=90, fontsize=LABEL_FONT)
            axes.set_xlim(-1, n)
            axes.yaxis.set_visible(layer.kind != "codes")
            add_colour_bar(bar, layer, colour_scale(layer), 2)
        return chart

    close_up = overview

    def headline(self, layer: Layer, point: int) -> Chart:
        largest = np.argsort(-np.abs(layer.values), kind="stable")[:N_IN_HEADLINE]
        rows = RegionRows(self.names, layer.values, layer.title)
        return interval_plot(rows.take(largest[layer.values[largest] != 0]), HEADLINE)
