"""A bar for each parcel, where nothing says where the parcels lie."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gfmr_cli.report.panels import node_colours
from gfmr_cli.report.style import KEY_WIDTH, MUTED, WIDTH, Layer

MOST_NAMED = 60


class Bars:
    close_up_shows = overview_shows = (
        "One bar a parcel. With --mesh, a fit draws them on the brain."
    )

    def __init__(self, names: Sequence[str], inside: NDArray) -> None:
        self.names = list(itertools.compress(names, inside))

    def overview(self, layer: Layer, points: Sequence[int]) -> Figure:
        figure, n = Figure((WIDTH, 3.4)), len(self.names)
        axes = figure.add_axes((0.075, 0.36, 0.915 - KEY_WIDTH / WIDTH, 0.61))
        colours = node_colours(layer)[:-1, :3].tolist()
        width = min(10, 0.75 * 72 * (WIDTH - KEY_WIDTH - 1) / n)
        axes.vlines(np.arange(n), 0, layer.values, colours, linewidth=width)
        axes.axhline(0, color=MUTED, linewidth=0.6)
        named = list[int]()  # Where there is no room for all, the largest go first.
        for i in np.argsort(-np.abs(layer.values), kind="stable").tolist():
            if all(abs(i - other) >= n / MOST_NAMED for other in named):
                named.append(i)
        axes.set_xticks(named, [self.names[i][-24:] for i in named], rotation=90, fontsize=6.5)
        axes.set_xlim(-1, n)
        axes.tick_params(left=not layer.ticks, labelleft=not layer.ticks)
        layer.add_key(figure)
        return figure

    close_up = overview
