"""A volume of nodes over its background, and where to cut it. No standard space is assumed.

Slices are sampled by nearest neighbour, which keeps edges sharp and tails intact, whatever the
image's orientation or obliquity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.figures.panels import Panel, mask_greys, node_numbers
from gfmr_cli.report.figures.style import Layer, to_greys
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.composite import VoxelPart
from gfmr_cli.spaces.layout import ReferenceImage, Voxels, decimals, sample_nearest

PLANES = (1, 2), (0, 2), (0, 1)  # the axes across and up a slice, by the axis that it cuts

Cut = tuple[int, float]  # an axis, and a world coordinate along it


@dataclass(frozen=True, eq=False)
class VolumeImage:
    """Integers on a grid of voxels, with −1 for an empty voxel."""

    values: NDArray
    affine: NDArray

    def slice_at(self, world: Sequence[NDArray]) -> NDArray:
        """Return the values at world coordinates x, y and z, which broadcast against each other."""
        to_index = np.linalg.inv(self.affine)
        steps = np.abs(to_index[:, :3])  # Rounding errors must not make the grid look oblique.
        to_index[:, :3] *= steps > 1e-9 * steps.max(axis=1, keepdims=True)
        return sample_nearest(self.values, to_index, world, -1)

    def bounds(self) -> NDArray:
        """Return the bounding box of the non-empty voxels in world coordinates (3 × 2)."""
        filled, linear = self.values >= 0, self.affine[:3, :3]
        filled = np.asarray(filled.any(axis=3)) if filled.ndim > 3 else filled
        columns = np.argwhere(filled.any(axis=2))  # Only their two ends can be extreme.
        lines = filled[tuple(columns.T)]
        ends = lines.argmax(axis=1), filled.shape[2] - 1 - lines[:, ::-1].argmax(axis=1)
        index = np.vstack([np.column_stack([columns, end]) for end in ends])
        centres, half = nib.affines.apply_affine(self.affine, index), np.abs(linear).sum(axis=1) / 2
        return np.column_stack([centres.min(axis=0) - half, centres.max(axis=0) + half])


@dataclass(frozen=True, eq=False)
class Volume:
    """Each voxel's node, over greys from 0 to 255. Both are in mm, on grids of their own."""

    nodes: VolumeImage  # It may have a fourth axis, of time.
    background: VolumeImage

    @classmethod
    def of(cls, stored: StoredResults, voxels: Voxels, background: ReferenceImage | None) -> Volume:
        """Return a study's volume. The default background is its mean image, within the mask."""
        inside, to_mm = stored.inside, np.diag([voxels.millimetres] * 3 + [1.0])
        nodes = VolumeImage(node_numbers(inside).astype(np.int32), to_mm @ voxels.affine)
        if background:
            values, affine = background.values, to_mm @ background.affine_in(voxels.millimetres)
            shown = values != 0
        else:
            shown = inside.reshape(*inside.shape[:3], -1).any(axis=3)
            values, affine = stored.mean.reshape(*shown.shape, -1).mean(3), nodes.affine
        levels = np.where(shown, (255 * to_greys(values, shown)).astype(np.int16), -1)
        return cls(nodes, VolumeImage(levels, affine))

    @classmethod
    def of_part(cls, part: VoxelPart, numbers: NDArray) -> Volume:
        """Return the subcortex of a CIFTI file. `numbers` maps its nodes to those of the mask."""
        nodes, filled, affine = numbers[part.nodes], part.nodes >= 0, part.voxels.affine
        levels = np.where(filled, np.rint(255 * mask_greys(nodes, filled)).astype(np.int16), -1)
        return cls(VolumeImage(nodes, affine), VolumeImage(levels, affine))

    @cached_property
    def _voxels(self) -> tuple[NDArray, NDArray, NDArray]:
        """The node, the index and the world coordinates of each voxel that is drawn."""
        filled = self.nodes.values >= 0
        index = np.argwhere(filled if filled.any() else self.background.values >= 0)
        world = nib.affines.apply_affine(self.nodes.affine, index[:, :3])
        return self.nodes.values[tuple(index.T)], index, world

    @cached_property
    def bounds(self) -> NDArray:
        both = [x.bounds() for x in (self.background, self.nodes) if (x.values >= 0).any()]
        return np.column_stack([np.min(both, axis=(0, 2)), np.max(both, axis=(0, 2))])

    @property
    def voxel_size(self) -> float:
        return float(np.linalg.norm(self.nodes.affine[:3, :3], axis=0).min())

    def size(self, axis: int) -> NDArray:
        """Return the width and the height, in mm, of a slice that cuts this axis."""
        return np.ptp(self.bounds, axis=1)[list(PLANES[axis])]

    def label(self, cut: Cut) -> str:
        position = round(cut[1], decimals(self.voxel_size) - 1) + 0
        return f"{'xyz'[cut[0]]} = {position:g}".replace("-", "−")

    def time_of(self, points: Sequence[int]) -> int | None:
        """Return the time of the first point, or None if the volume has no time axis."""
        numbers, index, _ = self._voxels
        if index.shape[1] < 4:
            return None
        return int(index[(numbers == points[0]).argmax(), 3]) if points else 0

    def at_time(self, time: int | None) -> Volume:
        if time is None:
            return self
        return replace(self, nodes=replace(self.nodes, values=self.nodes.values[..., time]))

    def places(self, points: Sequence[int]) -> list[NDArray]:
        """Return where those of the nodes lie that are in this volume. A parcel has many voxels."""
        numbers, _, world = self._voxels
        return [_central(x) for point in points if len(x := world[numbers == point])]

    def orthogonal_cuts(self, points: Sequence[int]) -> list[Cut]:
        """Return three cuts through the first point that is in the volume, or else its middle."""
        places = self.places(points[:30]) or [_central(self._voxels[2])]
        return list(enumerate(places[0].tolist()))

    def cuts(self, axis: int, layer: Layer, points: Sequence[int], n_cuts: int) -> list[Cut]:
        """Return parallel cuts through the first points.

        The remaining cuts are spread between those, preferring levels where the map is large.
        """
        numbers, _, world = self._voxels
        z, cuts = world[:, axis], list[float]()
        levels = np.unique(np.quantile(z, np.linspace(0.02, 0.98, 49), method="nearest"))
        nearest_level = np.searchsorted((levels[1:] + levels[:-1]) / 2, z)
        sizes = np.abs(np.append(layer.values, 0))[numbers]
        magnitude = np.bincount(nearest_level, sizes, len(levels))
        weights = 0.1 + np.sqrt(magnitude / (magnitude.max() or 1))
        for place in self.places(points[:30])[:n_cuts]:
            if all(abs(place[axis] - cut) > np.ptp(z) / 12 for cut in cuts):
                cuts.append(place[axis])
        for _ in range(n_cuts - len(cuts)):
            distances = np.abs(levels[:, None] - [*cuts, z.min() - 1, z.max() + 1]).min(axis=1)
            cuts.append(levels[(distances * weights).argmax()])
        return [(axis, float(cut)) for cut in sorted(set(cuts))]

    def fewest_pixels(self, axis: int, most: NDArray) -> list[int]:
        """Return a pixel for each voxel, across and up, if those lie on one upright grid."""
        steps = np.abs(self.nodes.affine[:3, :3])
        if np.count_nonzero(steps) == 3 and (self.background.affine == self.nodes.affine).all():
            most = np.minimum(most, self.size(axis) / steps.sum(axis=1)[list(PLANES[axis])])
        return list(map(round, most))

    def sample(self, cut: Cut, pixels: Sequence[int]) -> tuple[NDArray, NDArray]:
        """Return the nodes and the greys of a slice of so many `pixels` across and up."""
        world = [np.full((1, 1), cut[1])] * 3
        for along, n, shape in zip(PLANES[cut[0]], pixels, [(1, -1), (-1, 1)], strict=True):
            low, high = self.bounds[along]
            edges = np.linspace(low, high, max(n, 1) + 1)
            world[along] = ((edges[1:] + edges[:-1]) / 2).reshape(shape)
        return self.nodes.slice_at(world), self.background.slice_at(world)

    def panel(self, cut: Cut) -> Panel:
        """Return a slice with about one pixel for each voxel."""
        nodes, levels = self.sample(cut, np.rint(self.size(cut[0]) / self.voxel_size).astype(int))
        return Panel(self.label(cut), nodes, np.where(levels < 0, 1.0, levels / 255))


def _central(places: NDArray) -> NDArray:
    return places[((places - places.mean(axis=0)) ** 2).sum(axis=1).argmin()]
