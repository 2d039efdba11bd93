"""Slices through volumes, by nilearn. No standard space is assumed."""

from __future__ import annotations

from collections.abc import Sequence

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from nilearn.image import reorder_img
from nilearn.plotting.displays import OrthoSlicer, ZSlicer
from numpy.typing import NDArray

from gfmr_cli.io.space import spread
from gfmr_cli.io.stored import Stored
from gfmr_cli.io.volumes import Volume
from gfmr_cli.report.style import ANATOMY, INK, KEY_WIDTH, WIDTH, Layer, greys

N_AXIAL = 6


class Slices:
    close_up_shows = "Slices through cluster 1, at the cross."
    overview_shows = "Axial slices, through the largest clusters."

    def __init__(self, stored: Stored, background: tuple[NDArray, NDArray] | None) -> None:
        assert isinstance(stored.space, Volume)
        self.inside, self.index = stored.inside, np.argwhere(stored.inside)
        low, high = self.index.min(axis=0)[:3], self.index.max(axis=0)[:3] + 1
        self.box = tuple(map(slice, low, high))
        to_mm = np.diag([stored.space.millimetres] * 3 + [1.0])
        self.world = nib.affines.apply_affine(to_mm @ stored.space.affine, self.index[:, :3])
        self.affine = to_mm @ stored.space.affine @ nib.affines.from_matvec(np.eye(3), low)
        if background:
            values, affine = background[0], to_mm @ background[1]
            shown = values != 0
        else:
            values, shown = (
                x[self.box].reshape(*(high - low), -1) for x in (stored.mean, self.inside)
            )
            values, shown, affine = values.mean(axis=3), shown.any(axis=3), self.affine
        self.background = _upright((1 + greys(values, shown)) * shown, affine)

    def close_up(self, layer: Layer, points: Sequence[int]) -> Figure:
        centre = ((self.world - self.world.mean(axis=0)) ** 2).sum(axis=1).argmin()
        point = points[0] if points else int(centre)
        figure, display = self._draw(OrthoSlicer, self.world[point], layer, point, 3.0)
        if points:
            display.draw_cross(color=INK, linewidth=0.5, alpha=0.7)
        return figure

    def overview(self, layer: Layer, points: Sequence[int]) -> Figure:
        """The clusters' heights come first. The other slices fill gaps, where there is colour."""
        z = self.world[:, 2]
        levels = np.unique(np.quantile(z, np.linspace(0.02, 0.98, 49), method="nearest"))
        colour = np.bincount(
            np.searchsorted((levels[1:] + levels[:-1]) / 2, z), np.abs(layer.values), len(levels)
        )
        appeal, cuts = 0.1 + np.sqrt(colour / (colour.max() or 1)), list[float]()
        for height in z[list(points[:N_AXIAL])]:
            if all(abs(height - cut) > np.ptp(z) / 12 for cut in cuts):
                cuts.append(height)
        for _ in range(N_AXIAL - len(cuts)):
            gaps = np.abs(levels[:, None] - [*cuts, z.min() - 1, z.max() + 1]).min(axis=1)
            cuts.append(levels[(gaps * appeal).argmax()])
        return self._draw(ZSlicer, sorted(set(cuts)), layer, points[0] if points else 0, 2.1)[0]

    def _draw(
        self, slicer: type, cuts: Sequence[float], layer: Layer, point: int, height: float
    ) -> tuple[Figure, OrthoSlicer]:
        figure = Figure((WIDTH, height))
        axes = figure.add_axes((0.005, 0.02, 0.99 - KEY_WIDTH / WIDTH, 0.96))
        axes.axis("off")
        display = slicer([float(cut) for cut in cuts], axes)
        display.add_overlay(self.background, threshold=0.5, cmap=ANATOMY, vmin=1, vmax=2)
        values = spread(layer.values, self.inside)[self.box]
        if values.ndim == 4:
            values = values[..., self.index[point, 3]]
            figure.text(0.995, 0.97, f"t = {self.index[point, 3]}", ha="right", va="top")
        if values.any():
            # Scaled to ±1, since nilearn takes very small values for none.
            image, scale = _upright(values / layer.limit, self.affine), {"vmin": -1, "vmax": 1}
            display.add_overlay(image, threshold=1e-6, cmap=layer.colours, **scale)
        for cut in display.axes.values():  # Room between the slices, and for their labels.
            (left, right), (bottom, top) = cut.ax.get_xlim(), cut.ax.get_ylim()
            dx, dy = 0.04 * (right - left), 0.1 * (top - bottom)
            cut.ax.set(xlim=(left - dx, right + dx), ylim=(bottom - dy, top + dy))
        display.annotate(size=8, decimals=int(np.ptp(self.world, axis=0).max() < 30))
        layer.add_key(figure)
        return figure, display


def _upright(values: NDArray, affine: NDArray) -> nib.Nifti1Image:
    """Oblique images take their nearest values, which keeps edges sharp and tails whole."""
    return reorder_img(nib.Nifti1Image(values.astype(np.float32), affine), resample="nearest")
