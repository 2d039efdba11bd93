"""Pictures in which each pixel shows one node: 2-D images, slices, and views of a surface."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.figures import style
from gfmr_cli.report.figures.canvas import Canvas, Point, shortened
from gfmr_cli.report.figures.style import COLOUR_BAR, WIDTH, Layer, overlay, to_greys
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.layout import ReferenceImage, Voxels

TITLE, SPACING = 0.3, 0.12  # inches above a panel, and beside it
N_IN_HEADLINE = 3  # panels


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    nodes: NDArray  # each pixel's node, or −1; rows × columns, bottom row first
    grey: NDArray  # each pixel's background, from 0 to 1
    light: NDArray | None = None  # each pixel's shading, on a surface
    aspect: float = 1.0  # a pixel's height over its width

    @property
    def ratio(self) -> float:
        """The panel's width divided by its height."""
        return self.nodes.shape[1] / (self.nodes.shape[0] * self.aspect)

    def rgb(self, colours: NDArray) -> NDArray:
        """Return RGB bytes. `colours` has an RGBA row for each node, and a transparent last row."""
        return overlay(colours[self.nodes], self.grey, 1.0 if self.light is None else self.light)


def draw_panels(
    rows: Sequence[Sequence[Panel]],
    layer: Layer,
    max_height: float,
    marked: Sequence[int] = (),
    width: float = WIDTH,
) -> Canvas:
    """Draw rows of panels beside a colour bar.

    A cross is drawn on the first of the `marked` nodes, in the panel where it has the most pixels.
    """
    room = width - COLOUR_BAR
    ratios = [sum(panel.ratio for panel in row) for row in rows]
    widths = [room - SPACING * len(row) for row in rows]
    heights = np.minimum(max_height, np.divide(widths, ratios)).tolist()
    total = sum(heights) + TITLE * len(rows) + 0.05
    canvas = Canvas(width, max(total, style.HEADLINE_HEIGHT))
    top, colours = (canvas.height + total) / 2, layer.coloured(np.append(layer.values, 0))
    best: tuple[int, Point] = 0, (0, 0)
    for row, height, ratio in zip(rows, heights, ratios, strict=True):
        top -= TITLE + height
        space = (room - height * ratio) / len(row)
        left = space / 2
        for panel in row:
            size = height * panel.ratio, height
            canvas.pixels(panel.rgb(colours), (left, top), size, smooth=panel.light is not None)
            title = shortened(panel.title, size[0] + space - 0.04)
            canvas.text((left + size[0] / 2, top + height + 0.12), title)
            if marked and len(pixels := np.argwhere(panel.nodes == marked[0])) > best[0]:
                up, across = (pixels.mean(axis=0) + 0.5) / panel.nodes.shape
                best = len(pixels), (left + across * size[0], top + up * height)
            left += size[0] + space
    if best[0]:
        canvas.cross(best[1], 0.04, 0.11)
    layer.add_colour_bar(canvas)
    return canvas


def draw_headline(panels: Sequence[Panel], layer: Layer, point: int) -> Canvas:
    """Draw the few panels that show the `point` and the most of the map."""
    sizes = np.append(np.abs(layer.values), 0)
    ranks = [(-(x.nodes == point).any().astype(int), -sizes[x.nodes].mean()) for x in panels]
    best = sorted(sorted(range(len(panels)), key=ranks.__getitem__)[:N_IN_HEADLINE])
    height = style.HEADLINE_HEIGHT - TITLE - 0.05
    return draw_panels([[panels[i] for i in best]], layer, height, [point], style.HEADLINE_WIDTH)


@dataclass
class PanelView:
    panels: list[Panel]
    overview_caption: str
    close_up_caption = "The cross marks {}."

    def close_up(self, layer: Layer, points: Sequence[int]) -> Canvas:
        return draw_panels([self.panels], layer, 2.9, points)

    def overview(self, layer: Layer, points: Sequence[int]) -> Canvas:
        return self.close_up(layer, ())

    def headline(self, layer: Layer, point: int) -> Canvas:
        return draw_headline(self.panels, layer, point)


def node_numbers(inside: NDArray) -> NDArray:
    """Return each element's index among the nodes of the mask, or −1 outside the mask."""
    return np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)


def mask_greys(nodes: NDArray, in_image: NDArray) -> NDArray:
    """Return light grey in the mask, dark grey on the rest of the image, and white elsewhere."""
    return np.select([nodes >= 0, in_image], [0.86, 0.5], 1.0)


def is_plane(voxels: Voxels) -> bool:
    return sum(size > 1 for size in voxels.shape) <= 2


def plane(stored: StoredResults, voxels: Voxels, image: ReferenceImage | None) -> Panel:
    """Show a 2-D image as it is stored: first axis to the right, second axis upwards."""
    shape, background = voxels.shape, voxels.sample(image) if image else None
    if background is not None:
        background = np.broadcast_to(background.T, shape[::-1]).T
    nodes = np.atleast_2d(node_numbers(stored.inside).squeeze().T)
    values = np.atleast_2d((stored.mean if background is None else background).squeeze().T)
    # The mean of 2-D images often shows the outline of the effects, so it is drawn faintly.
    grey = to_greys(values, nodes >= 0)
    grey = np.where(nodes < 0, 1.0, grey if background is not None else 0.736 + grey / 5)
    sides = np.append(np.linalg.norm(voxels.affine[:3, :3], axis=0), 1)[: len(shape)]
    width, *height = sides[np.array(shape) > 1].tolist() or [1.0]
    aspect = height[0] / width if height else nodes.shape[1] / 8
    return Panel("", nodes, grey, aspect=aspect)
