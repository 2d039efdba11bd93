"""Masks so thin that the voxels' graph falls into pieces, as a white-matter skeleton does."""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import count
from gfmr_cli.graph import AXES_CROSSED

SOLID = 0.85  # In a solid mask, this fraction of the voxels have a next one along an axis.
MIN_CUTS = 3  # pieces that more neighbours would join to others
MIN_CUT_OFF = 0.1  # the fraction of the voxels that lie in those pieces


def skeleton_notice(inside: NDArray, connectivity: int) -> str:
    """Return a notice if more neighbours would join much of a thin mask together, else ""."""
    inside = np.asarray(inside.any(axis=3)) if inside.ndim > 3 else inside
    if connectivity == 26 or inside.ndim < 2 or not _is_thin(inside):
        return ""
    from scipy import ndimage  # It is slow to load, and most fits do not need it.

    (pieces, n_pieces), (wholes, n_wholes) = (
        ndimage.label(inside, ndimage.generate_binary_structure(inside.ndim, AXES_CROSSED[x]))
        for x in (connectivity, 26)
    )
    pieces, largest = pieces[inside], np.zeros(n_wholes + 1, int)
    np.maximum.at(largest, wholes[inside], np.bincount(pieces)[pieces])
    cut_off = 1 - largest.sum() / len(pieces)
    if n_pieces - n_wholes < MIN_CUTS or cut_off < MIN_CUT_OFF:
        return ""
    return (
        f"The mask is thin, like a skeleton: with {connectivity} neighbours per voxel, it falls "
        f"into {n_pieces:,} pieces, and {cut_off:.0%} of its voxels are cut off. Smoothing and "
        "clusters cannot cross from one piece to another. --connectivity 26 would leave "
        f"{count(n_wholes, 'piece')}."
    )


def _is_thin(inside: NDArray) -> bool:
    along = [np.moveaxis(inside, axis, 0) for axis, size in enumerate(inside.shape) if size > 1]
    pairs = sum(np.count_nonzero(x[1:] & x[:-1]) for x in along)
    return bool(pairs < SOLID * len(along) * np.count_nonzero(inside)) and not inside.all()
