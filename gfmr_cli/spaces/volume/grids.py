"""Voxel grids: comparing two, reorienting one onto another, and downsampling."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.spaces.base import shape_text

MAX_OFFSET = 0.15  # Two grids count as the same if their corners are within this many voxels.


@dataclass(frozen=True)
class Reorientation:
    """The permutation and flips of the first three axes that take one grid onto another."""

    axes: tuple[int, ...]
    flipped: tuple[int, ...]

    def __call__(self, values: NDArray) -> NDArray:
        return np.flip(values.transpose(*self.axes, *range(3, values.ndim)), self.flipped)


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]  # at least three axes
    affine: NDArray

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: NDArray) -> Grid:
        return cls(shape + (1,) * (3 - len(shape)), np.asarray(affine, float))

    def reorient_to(self, target: Grid) -> Reorientation | None:
        """Return what puts this grid's values in the target's order; None if the grids differ."""
        reorient, offset = self._best_match(target)
        return reorient if offset <= MAX_OFFSET else None

    def difference(self, target: Grid, others: str) -> str:
        """Say how this grid differs from the target, in words that follow a file's name.

        `others` names the target with a verb, as in 'the images are'.
        """
        reorient, offset = self._best_match(target)
        if reorient is None and sorted(self.shape) != sorted(target.shape):
            return f"is {shape_text(self.shape)}, but {others} {shape_text(target.shape)}"
        if not reorient:
            return f"has another affine: it is rotated away from where {others}"
        return f"has another affine: it lies {offset:.2g} voxels away from where {others}"

    def _best_match(self, target: Grid) -> tuple[Reorientation | None, float]:
        """Return the nearest reorientation, if any, and how far off it leaves a corner."""
        to_target = np.linalg.solve(target.affine, self.affine)
        axes = np.abs(to_target[:3, :3]).argmax(axis=1)
        sizes = np.array(self.shape[:3])
        if len(set(axes)) < 3 or (*sizes[axes], *self.shape[3:]) != target.shape:
            return None, np.inf
        flipped = to_target[np.arange(3), axes] < 0
        corners = np.array(list(itertools.product(*((0, size - 1) for size in sizes))))
        expected = np.where(flipped, sizes[axes] - 1 - corners[:, axes], corners[:, axes])
        actual = corners @ to_target[:3, :3].T + to_target[:3, 3]
        reorient = Reorientation(tuple(axes.tolist()), tuple(np.flatnonzero(flipped).tolist()))
        return reorient, float(np.linalg.norm(actual - expected, axis=1).max())


@dataclass(frozen=True)
class Downsampler:
    """Averages blocks of voxels. Planes that are left over at the far ends are dropped."""

    sides: tuple[int, ...]  # of a block, in voxels

    @classmethod
    def of(cls, side: int, shape: tuple[int, ...]) -> Downsampler:
        return cls(tuple(min(side, size) for size in shape[:3]))

    @property
    def to_fine(self) -> NDArray:
        """The affine from a block's index to the voxel coordinates of its centre."""
        matrix = np.diag([*self.sides, 1.0])
        matrix[:3, 3] = (np.array(self.sides) - 1) / 2
        return matrix

    def shape(self, fine: tuple[int, ...]) -> tuple[int, ...]:
        return (*(size // side for size, side in zip(fine, self.sides, strict=False)), *fine[3:])

    def average(self, values: NDArray) -> NDArray:
        if self.sides == (1, 1, 1):
            return values
        size = math.prod(self.sides)
        sum_type: type = float
        if values.dtype.kind in "iu" and values.itemsize <= 2 and size < 2**15:
            sum_type = np.int16 if values.itemsize == 1 and size <= 128 else np.int32
        # The slowest axis first: most of the data then goes in long, contiguous runs.
        for axis in (2, 1, 0):
            side, stop = self.sides[axis], values.shape[axis] // self.sides[axis] * self.sides[axis]
            planes = [values[(slice(None),) * axis + (slice(i, stop, side),)] for i in range(side)]
            values = planes[0].astype(sum_type)
            with np.errstate(invalid="ignore"):
                for plane in planes[1:]:
                    values += plane
        return values / float(size)
