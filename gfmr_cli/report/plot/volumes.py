"""Slices and glass brains, which nilearn cuts and projects."""

from dataclasses import dataclass
from functools import cached_property, partial

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from nilearn.image import reorder_img
from nilearn.plotting.displays import CutAxes, GlassBrainAxes
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.report.figures.canvas import INK, MUTED
from gfmr_cli.report.figures.volumes import PLANES, Cut, Volume, VolumeImage
from gfmr_cli.report.findings.wording import number
from gfmr_cli.report.plot.options import SLICE_VIEWS
from gfmr_cli.report.plot.request import CLEAR, PlotRequest
from gfmr_cli.report.plot.tiles import Tile, draw_outline

MNI_BOX = np.array([[-78, 78], [-114, 80], [-78, 88]])  # around the brain in MNI space, in mm
_GREYS = colormaps["gray"].with_extremes(bad=CLEAR)
_PROJECTIONS = "Sagittal", "Coronal", "Axial"


@dataclass(frozen=True, eq=False)
class _Aligned:
    """An image of integers whose axes run along the world's, with −1 for an empty voxel."""

    values: NDArray
    affine: NDArray

    @classmethod
    def of(cls, image: VolumeImage) -> "_Aligned":
        from_one = nib.Nifti1Image(image.values.astype(np.int32) + 1, image.affine)
        aligned = reorder_img(from_one, resample="nearest", copy_header=True)
        return cls(np.asarray(aligned.dataobj, np.int32) - 1, aligned.affine)

    @property
    def bounds(self) -> NDArray:
        """Its outer edges. nilearn's own bounds run through the centres of the outer voxels."""
        corners = [[-0.5] * 3, np.subtract(self.values.shape, 0.5)]
        return nib.affines.apply_affine(self.affine, corners).T

    def extent(self, axis: int) -> list[float]:
        return self.bounds[list(PLANES[axis])].ravel().tolist()

    def holds(self, cut: Cut) -> bool:
        low, high = self.bounds[cut[0]]
        return bool(low < cut[1] < high)


@dataclass(frozen=True, eq=False)
class VolumeTiles:
    volume: Volume  # without a time axis
    request: PlotRequest

    @classmethod
    def of(cls, volume: Volume, request: PlotRequest) -> "VolumeTiles":
        time, shape = request.options.time, volume.nodes.values.shape
        if time is not None and (len(shape) < 4 or time >= shape[3]):
            have = f"volumes 0 to {shape[3] - 1}" if len(shape) > 3 else "no time axis"
            raise InputError(f"--time is {time}, but the images have {have}.")
        return cls(volume.at_time(request.time_in(volume)), request)

    @cached_property
    def _nodes(self) -> _Aligned:
        return _Aligned.of(self.volume.nodes)

    @cached_property
    def _background(self) -> _Aligned:
        return _Aligned.of(self.volume.background)

    def slices(self, view: str, n_slices: int) -> list[Tile]:
        """Return the slices of --cuts; or else those through the clusters, for this view."""
        cuts = self._given_cuts(view)
        if view == "ortho":
            cuts = cuts or self.volume.orthogonal_cuts(self.request.points)
        elif not cuts:
            layer, points = self.request.layer, self.request.points
            cuts = self.volume.cuts(SLICE_VIEWS[view], layer, points, n_slices)
        sizes = [self.volume.size(axis) for axis, _ in cuts]
        height, cross = max(size[1] for size in sizes), dict(cuts) if view == "ortho" else {}
        return [
            Tile(self.volume.label(cut), size[0] / height, partial(self._slice, cut, height, cross))
            for cut, size in zip(cuts, sizes, strict=True)
        ]

    def _given_cuts(self, view: str) -> list[Cut]:
        words, cuts = [x.rpartition("=") for x in self.request.options.cuts], []
        for i, (name, _, text) in enumerate(words):
            axis = "xyz".index(name) if name else i % 3 if view == "ortho" else SLICE_VIEWS[view]
            cuts.append((axis, float(text)))
        if view == "ortho" and cuts and sorted(axis for axis, _ in cuts) != [0, 1, 2]:
            raise InputError("For --view ortho, --cuts is one point, such as -36,2,6.")
        if view not in ("ortho", "slices") and any(x != SLICE_VIEWS[view] for x, _ in cuts):
            raise InputError(
                f"--cuts names an axis that --view {view} does not cut. Leave out --view."
            )
        for axis, position in cuts:
            low, high = self.volume.bounds[axis]
            if not low - 0.01 <= position <= high + 0.01:
                raise InputError(
                    f"The cut at {self.volume.label((axis, position))} misses the image, where "
                    f"{'xyz'[axis]} runs from {number(low)} to {number(high)} mm."
                )
        return cuts

    def _slice(self, cut: Cut, height: float, cross: dict[int, float], axes: Axes) -> None:
        display, background, nodes = (
            CutAxes(axes, "xyz"[cut[0]], cut[1]),
            self._background,
            self._nodes,
        )
        if background.holds(cut):
            greys = display.transform_to_2d(background.values, background.affine)
            _show(display, np.ma.masked_less(greys, 0), background, cmap=_GREYS, vmin=0, vmax=255)
        if nodes.holds(cut):
            numbers = display.transform_to_2d(nodes.values, nodes.affine)
            self._show_values(display, np.append(self.request.layer.values, 0)[numbers])
            if (outlined := self.request.outline) is not None:
                draw_outline(axes, np.append(outlined, False)[numbers[::-1]], nodes.extent(cut[0]))
        across, up = PLANES[cut[0]]
        if cross:
            axes.axvline(cross[across], color=INK, linewidth=0.4, alpha=0.7)
            axes.axhline(cross[up], color=INK, linewidth=0.4, alpha=0.7)
        _frame(axes, cut[0], self.volume.bounds, height)

    def _show_values(self, display: CutAxes, values: NDArray) -> None:
        scale = self.request.scale
        _show(display, np.ma.masked_equal(values, 0), self._nodes, cmap=scale.cmap, norm=scale.norm)

    @cached_property
    def suits_mni(self) -> bool:
        """Whether the mask is of a size and at a place at which a brain in MNI space has it."""
        nodes = self._nodes
        world = nib.affines.apply_affine(nodes.affine, np.argwhere(nodes.values >= 0))
        is_within = ((world > MNI_BOX[:, 0]) & (world < MNI_BOX[:, 1])).all(axis=1)
        return bool(len(world) and is_within.mean() > 0.97 and np.ptp(world, axis=0).max() > 40)

    def glass(self) -> list[Tile]:
        """Return three projections of the value that is largest in size."""
        bounds = MNI_BOX if self.suits_mni else self.volume.bounds
        sizes = np.ptp(bounds, axis=1)[np.array(PLANES)]
        height = sizes[:, 1].max()
        return [
            Tile(title, sizes[i, 0] / height, partial(self._projection, i, bounds, height))
            for i, title in enumerate(_PROJECTIONS)
        ]

    def _projection(self, axis: int, bounds: NDArray, height: float, axes: Axes) -> None:
        """Within the outlines of the MNI brain, or else within that of the mask."""
        nodes, name = self._nodes, "xyz"[axis]
        glass = GlassBrainAxes(axes if self.suits_mni else None, name, None, plot_abs=False)
        for lines in axes.patches:
            lines.set_linewidth(0.4 * lines.get_linewidth())
        values = np.append(self.request.layer.values, 0)[nodes.values]
        self._show_values(CutAxes(axes, name, None), glass.transform_to_2d(values, nodes.affine))
        if not self.suits_mni:
            draw_outline(axes, nodes.values.max(axis=axis).T >= 0, nodes.extent(axis), MUTED)
        _frame(axes, axis, bounds, height)


def _show(display: CutAxes, values: NDArray, image: _Aligned, **colours: object) -> None:
    """Without interpolation, a vector file holds each voxel as it is."""
    display.draw_2d(values, image.bounds, image.bounds, interpolation="none", **colours)


def _frame(axes: Axes, axis: int, bounds: NDArray, height: float) -> None:
    """Show these bounds at a `height` in mm, and name the left and the right."""
    across, up = bounds[list(PLANES[axis])]
    axes.set(xlim=across, ylim=(up.mean() - height / 2, up.mean() + height / 2), aspect="equal")
    axes.set_axis_off()
    for x, name in zip((0.06, 0.94), "LR" if axis else "PA", strict=True):
        axes.text(x, 0, name, transform=axes.transAxes, ha="center", va="bottom", size="small")
