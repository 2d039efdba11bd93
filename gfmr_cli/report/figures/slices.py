"""The report's slices through a volume."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.figures.canvas import DPI, Canvas
from gfmr_cli.report.figures.panels import SPACING
from gfmr_cli.report.figures.style import (
    COLOUR_BAR,
    HEADLINE_HEIGHT,
    HEADLINE_WIDTH,
    WIDTH,
    Layer,
    overlay,
)
from gfmr_cli.report.figures.volumes import PLANES, Cut, Volume

N_AXIAL = 6  # slices
LABEL, FONT = 0.22, 8  # inches above and below a slice, and the size of its labels in points


@dataclass(frozen=True)
class SliceView:
    volume: Volume
    close_up_caption = "The slices pass through {}, which the cross marks."
    overview_caption = "The slices are axial, and pass through the largest clusters."

    def close_up(self, layer: Layer, points: Sequence[int]) -> Canvas:
        cuts = self.volume.orthogonal_cuts(points[:1])
        return self._draw(Canvas(WIDTH, 3.0), cuts, layer, points, has_cross=bool(points))

    def overview(self, layer: Layer, points: Sequence[int]) -> Canvas:
        cuts = self.volume.cuts(2, layer, points[:N_AXIAL], N_AXIAL)
        return self._draw(Canvas(WIDTH, 2.1), cuts, layer, points, has_cross=False)

    def headline(self, layer: Layer, point: int) -> Canvas:
        canvas = Canvas(HEADLINE_WIDTH, HEADLINE_HEIGHT + 0.15)
        cuts = self.volume.orthogonal_cuts([point])
        return self._draw(canvas, cuts, layer, [point], has_cross=True)

    def _draw(
        self, canvas: Canvas, cuts: list[Cut], layer: Layer, points: Sequence[int], has_cross: bool
    ) -> Canvas:
        """Draw a slice for each cut. A 4-D image is shown at the time of the first point."""
        time, bounds = self.volume.time_of(points), self.volume.bounds
        volume = self.volume.at_time(time)
        sizes = np.array([volume.size(axis) for axis, _ in cuts])
        room = canvas.width - COLOUR_BAR - SPACING * len(cuts)
        scale = min(room / sizes[:, 0].sum(), (canvas.height - 2 * LABEL) / sizes[:, 1].max())
        spacing = SPACING + (room - scale * sizes[:, 0].sum()) / len(cuts)
        left = spacing / 2
        for cut, size in zip(cuts, scale * sizes, strict=True):
            width, height = size
            bottom = (canvas.height - height) / 2
            numbers, levels = volume.sample(cut, volume.fewest_pixels(cut[0], DPI * size))
            canvas.pixels(_rgb(layer, numbers, levels), (left, bottom), (width, height))
            label = volume.label(cut) + f", t = {time}" * (time is not None)
            canvas.text((left + width / 2, bottom - 0.12), label, "mm", FONT)
            first, last = "LR" if cut[0] else "PA"
            canvas.text((left + 0.05, bottom + height + 0.1), first, "lm", FONT)
            canvas.text((left + width - 0.05, bottom + height + 0.1), last, "rm", FONT)
            if has_cross:
                x, y = (scale * (cuts[i][1] - bounds[i, 0]) for i in PLANES[cut[0]])
                canvas.cross((left + x, bottom + y), 0.05, 0.06 + canvas.height / 25)
            left += width + spacing
        layer.add_colour_bar(canvas)
        return canvas


def _rgb(layer: Layer, numbers: NDArray, levels: NDArray) -> NDArray:
    """Colour a slice. Colours are computed once for each run of identical rows and columns."""
    is_new = [
        np.append(True, (np.diff(numbers, axis=i) | np.diff(levels, axis=i)).any(axis=1 - i))
        for i in (0, 1)
    ]
    numbers, grey = (x[is_new[0]][:, is_new[1]] for x in (numbers, levels))
    over = layer.coloured(np.where(numbers < 0, 0, layer.values[numbers]))
    rgb = overlay(over, np.where(grey < 0, 1.0, grey / 255))
    rows, columns = (np.cumsum(x) - 1 for x in is_new)
    return rgb.take(columns, axis=1).take(rows, axis=0)
