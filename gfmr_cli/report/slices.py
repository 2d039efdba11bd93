"""Slices through volumes, by nilearn. No standard space is assumed."""

from __future__ import annotations

from collections.abc import Sequence

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from nilearn.image import reorder_img, resample_img
from nilearn.plotting.displays import OrthoSlicer, ZSlicer
from numpy.typing import NDArray

from gfmr_cli.report.style import ANATOMY, INK, KEY_WIDTH, WIDTH, Layer, greys
from gfmr_cli.results.stored import Stored
from gfmr_cli.spaces.base import spread
from gfmr_cli.spaces.layouts import Backdrop, Voxels

N_AXIAL = 6
FINEST = 120  # voxels a side, when an oblique image is resampled
_PLANES = {"x": [1, 2], "y": [0, 2], "z": [0, 1]}  # the axes across and up each kind of slice


class Slices:
    close_up_shows = "Slices through cluster 1, at the cross."
    overview_shows = "Axial slices, through the largest clusters."

    def __init__(self, stored: Stored, voxels: Voxels, background: Backdrop | None) -> None:
        self.inside, self.index = stored.inside, np.argwhere(stored.inside)
        low, high = self.index.min(axis=0)[:3], self.index.max(axis=0)[:3] + 1
        self.box = tuple(map(slice, low, high))
        to_mm = np.diag([voxels.millimetres] * 3 + [1.0])
        self.world = nib.affines.apply_affine(to_mm @ voxels.affine, self.index[:, :3])
        self.affine = to_mm @ voxels.affine @ nib.affines.from_matvec(np.eye(3), low)
        if background:
            values, affine = background.values, to_mm @ background.affine_in(voxels.millimetres)
            shown = values != 0
        else:
            values, shown = (
                x[self.box].reshape(*(high - low), -1) for x in (stored.mean, self.inside)
            )
            values, shown, affine = values.mean(axis=3), shown.any(axis=3), self.affine
        self.background = _upright((1 + greys(values, shown)) * shown, affine)
        self.bounds = _edges(self.background, np.asarray(self.background.dataobj) > 0)
        self.bounds[:, 0] = np.minimum(self.bounds[:, 0], self.world.min(axis=0))
        self.bounds[:, 1] = np.maximum(self.bounds[:, 1], self.world.max(axis=0))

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
        _overlay(display, self.background, threshold=0.5, cmap=ANATOMY, vmin=1, vmax=2)
        values = spread(layer.values, self.inside)[self.box]
        if values.ndim == 4:
            values = values[..., self.index[point, 3]]
            figure.text(0.995, 0.97, f"t = {self.index[point, 3]}", ha="right", va="top")
        if values.any():
            # Scaled to ±1, since nilearn takes very small values for none.
            image, scale = _upright(values / layer.limit, self.affine), {"vmin": -1, "vmax": 1}
            _overlay(display, image, threshold=1e-6, cmap=layer.colours, **scale)
        display.annotate(positions=False, size=8)
        for cut in display.axes.values():  # Room between the slices, and for their labels.
            (left, right), (bottom, top) = (self.bounds[axis] for axis in _PLANES[cut.direction])
            dx, dy = 0.04 * (right - left), 0.12 * max(top - bottom, (right - left) / 2)
            cut.ax.set(xlim=(left - dx, right + dx), ylim=(bottom - dy, top + dy))
            label = f"{cut.direction} = {round(cut.coord, 1):g}".replace("-", "−")
            cut.ax.text(0.5, 0, label, transform=cut.ax.transAxes, ha="center", size=8)
        layer.add_key(figure)
        return figure, display


def _overlay(display: OrthoSlicer, image: nib.Nifti1Image, **how: object) -> None:
    """nilearn ends an image at its outer voxels' centres. This stretches it to their edges."""
    before = [len(cut.ax.images) for cut in display.axes.values()]
    display.add_overlay(image, **how)
    edges = _edges(image, np.ones(image.shape, bool))
    for cut, n in zip(display.axes.values(), before, strict=True):
        for drawn in cut.ax.images[n:]:
            drawn.set_extent(edges[_PLANES[cut.direction]].ravel())


def _edges(image: nib.Nifti1Image, shown: NDArray) -> NDArray:
    """Where the shown voxels of an upright image begin and end, along x, y and z."""
    index = [np.flatnonzero(shown.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    ends = np.array([(along[0] - 0.5, along[-1] + 0.5) for along in index])
    return nib.affines.apply_affine(image.affine, ends.T).T


def _upright(values: NDArray, affine: NDArray) -> nib.Nifti1Image:
    """Oblique images take their nearest values, which keeps edges sharp and tails whole."""
    # The margin gives a single slice some thickness for nilearn.
    to_unpadded = nib.affines.from_matvec(np.eye(3), [-1, -1, -1])
    image = nib.Nifti1Image(np.pad(values.astype(np.float32), 1), affine @ to_unpadded)
    linear = np.abs(affine[:3, :3])
    if np.count_nonzero(linear > 1e-4 * linear.max()) > 3:
        sides = np.linalg.norm(linear, axis=0)
        side = max(sides.min() / 2, (sides * values.shape).max() / FINEST)
        image = resample_img(
            image, np.eye(3) * side, interpolation="nearest", force_resample=True, copy_header=True
        )
    return reorder_img(image, resample="nearest")
