"""Pictures in which each pixel shows one node: 2-D images, and views of a surface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gfmr_cli.report.raster import INK
from gfmr_cli.report.style import ANATOMY, KEY_WIDTH, WIDTH, Layer, greys
from gfmr_cli.results.stored import Stored
from gfmr_cli.spaces.layouts import Voxels

TALLEST = 2.9  # inches


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    nodes: NDArray  # rows×columns, from the bottom up; −1 where there is none
    base: NDArray  # rows×columns×3: the colour under the layer
    light: NDArray | float = 1.0
    aspect: float = 1.0  # a pixel's height over its width
    is_grid: bool = False  # Its axes count voxels.

    @property
    def shape(self) -> float:
        """Its width over its height."""
        return self.nodes.shape[1] / (self.nodes.shape[0] * self.aspect)

    def paint(self, axes: Axes, colours: NDArray) -> None:
        """`colours` holds each node's, and last a transparent one."""
        over = colours[self.nodes]
        mixed = (over[..., :3] * over[..., 3:] + self.base * (1 - over[..., 3:])) * self.light
        smoothing = "nearest" if self.is_grid else "antialiased"
        axes.imshow(mixed.clip(0, 1), origin="lower", aspect=self.aspect, interpolation=smoothing)
        axes.set_title(self.title, fontsize=9)
        axes.axis("on" if self.is_grid else "off")


def node_colours(layer: Layer) -> NDArray:
    return np.vstack([layer.coloured(layer.values), np.zeros(4)])


def mark(figure: Figure, panels: Sequence[Panel], node: int) -> None:
    """In the view that faces it best."""
    found = [np.argwhere(panel.nodes == node) for panel in panels]
    axes, pixels = max(zip(figure.axes, found, strict=False), key=lambda x: len(x[1]))
    for colour, size, width in (("white", 12, 2.6), (INK, 10, 1)) if len(pixels) else ():
        axes.plot(*pixels.mean(axis=0)[::-1], "+", color=colour, ms=size, mew=width)


@dataclass(frozen=True)
class Panels:
    panels: list[Panel]
    overview_shows: str
    close_up_shows = "The cross marks cluster 1."

    def close_up(self, layer: Layer, points: Sequence[int]) -> Figure:
        figure = self.overview(layer, points)
        if points:
            mark(figure, self.panels, points[0])
        return figure

    def overview(self, layer: Layer, points: Sequence[int]) -> Figure:
        shapes = [panel.shape for panel in self.panels]
        width = min(WIDTH, TALLEST * sum(shapes) + KEY_WIDTH + 0.4)
        figure = Figure((width, max((width - KEY_WIDTH - 0.4) / sum(shapes), 1.7) / 0.8))
        frame = {"left": 0.4 / width, "right": 1 - KEY_WIDTH / width, "top": 0.9, "bottom": 0.1}
        grid = figure.add_gridspec(1, len(shapes), width_ratios=shapes, wspace=0.08, **frame)
        colours = node_colours(layer)
        for i, panel in enumerate(self.panels):
            panel.paint(figure.add_subplot(grid[i]), colours)
        layer.add_key(figure)
        return figure


def node_numbers(inside: NDArray) -> NDArray:
    return np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)


def is_plane(voxels: Voxels) -> bool:
    return sum(size > 1 for size in voxels.shape) <= 2


def plane(stored: Stored, voxels: Voxels, background: NDArray | None) -> Panels:
    """The image as it is stored: its first axis runs to the right, and its second upwards."""
    shape = voxels.shape
    if background is not None:
        background = np.broadcast_to(background.T, shape[::-1]).T
    nodes, values = (
        np.atleast_2d(x.squeeze().T)
        for x in (node_numbers(stored.inside), stored.mean if background is None else background)
    )
    # A plane's mean often has the outline of the effects, so it is kept faint.
    grey = (
        greys(values, nodes >= 0) if background is not None else 0.8 + greys(values, nodes >= 0) / 5
    )
    base = np.where((nodes >= 0)[..., None], ANATOMY(grey)[..., :3], 1.0)
    sides = np.append(np.linalg.norm(voxels.affine[:3, :3], axis=0), 1)[: len(shape)]
    width, *height = sides[np.array(shape) > 1].tolist() or [1.0]
    aspect = height[0] / width if height else nodes.shape[1] / 8
    panel = Panel("", nodes, base, aspect=aspect, is_grid=True)
    return Panels([panel], "The axes count pixels from 0.")
