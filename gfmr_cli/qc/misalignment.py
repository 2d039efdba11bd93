"""Whether a scan matches the mean of the other scans better when it is flipped or shifted.

Each scan is compared with a template, which is the mean log magnitude of some reference scans, and
with flipped and shifted copies of that template. The rule is gfmr's own;
docs/reference/screening.md gives its detection rates.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

SHIFT_FRACTION = 0.03  # of an axis's length: about 6 mm in a brain
N_FOLDS = 8  # A scan is compared with the reference scans of the other folds.
MAGNITUDE_FLOOR = 0.2  # of a scan's mean magnitude. Smaller values count much as 0 does.


@dataclass(frozen=True)
class Misalignment:
    """A flip or a shift along one axis of a grid whose nodes are numbered in Fortran order."""

    name: str
    stride: int
    length: int
    is_flip: bool
    shift: int
    is_halfway: bool = False  # It stands for the mean of itself and the misalignment before it.

    def apply(self, nodes: NDArray) -> NDArray:
        """Return the node that each of these moves to. A node that would leave the grid stays."""
        old = nodes // self.stride % self.length
        new = (self.length - 1 - old if self.is_flip else old) + self.shift
        return nodes + self.stride * (new - old) * ((new >= 0) & (new < self.length))


def misalignments_along(axes: tuple[int, ...], is_coarse: bool = False) -> list[Misalignment]:
    """Return a shift each way and a flip for each of the leading axes, given their lengths.

    A downsampled grid (`is_coarse`) may have lost planes at its far ends, so that its centre is not
    that of the files. Each axis then gets a second flip, offset by half a node.
    """
    found = []
    for i, (length, ordinal) in enumerate(zip(axes, ("first", "second", "third"), strict=False)):
        along, stride = f" along its {ordinal} axis" * (len(axes) > 1), math.prod(axes[:i])
        flip = Misalignment(f"flipped{along}" if along else "reversed", stride, length, True, 0)
        step = max(1, round(SHIFT_FRACTION * length))
        shift = Misalignment(f"shifted{along}", stride, length, False, step)
        if length > 1:
            found += [shift, replace(shift, shift=-step), flip]
            if is_coarse:
                found.append(replace(flip, shift=1, is_halfway=True))
    return found


def alignment_gains(
    values: NDArray,
    misalignments: list[Misalignment],
    references: Mapping[int, NDArray],
    levels: NDArray,
    weights: NDArray,
) -> tuple[NDArray, NDArray]:
    """Return how much each misalignment improves each scan's fit, and the standard errors.

    A gain is the log of a ratio: the variance of the scan's difference from the template, over that
    of its difference from the misaligned template. Both arrays are scans × misalignments, and the
    standard errors assume independent nodes. Magnitudes are compared, because a contrast map has a
    mean near zero but is noisy in the same places as the other maps.

    `values`, `references` and `weights` are as in `NodeSample`, and `levels` holds each scan's mean
    magnitude.
    """
    folds = np.arange(len(values)) % N_FOLDS
    halfway = np.flatnonzero([x.is_halfway for x in misalignments])
    sums, counts = np.zeros((2, N_FOLDS, 1 + len(misalignments), len(weights)), np.float32)
    for position, (scan, reference) in enumerate(references.items()):
        fold = folds[scan] = position % N_FOLDS
        magnitudes = _log_magnitudes(reference, levels[scan])
        observed = np.isfinite(magnitudes)
        sums[fold] += magnitudes if observed.all() else np.where(observed, magnitudes, 0)
        counts[fold] += observed
    total, count = sums.sum(axis=0), counts.sum(axis=0)
    gains, errors = np.zeros((2, len(values), len(misalignments)))
    for fold in np.unique(folds):
        template = (total - sums[fold]) / (count - counts[fold])
        rows, changes = folds == fold, template[1:] - template[0]
        changes[~np.isfinite(changes)] = 0
        changes[halfway] = (changes[halfway] + changes[halfway - 1]) / 2
        scans = values[rows]
        misfit = _log_magnitudes(scans, levels[rows, None]) - template[0]
        # A scan's own zeros are left out, or a short field of view would pass for a shift.
        used = np.isfinite(misfit) & (scans != 0)
        misfit[~used] = 0
        own_weights = used * weights
        own_weights /= own_weights.sum(axis=1, keepdims=True)
        misfit -= (own_weights * misfit).sum(axis=1, keepdims=True)
        weighted = own_weights * misfit
        before = (weighted * misfit).sum(axis=1, keepdims=True)
        variance = own_weights @ (changes**2).T - (own_weights @ changes.T) ** 2
        after = np.maximum(before + variance - 2 * weighted @ changes.T, 1e-4 * before)
        gains[rows] = np.log(before / after)
        errors[rows] = 2 * np.sqrt(variance / before * (own_weights**2).sum(axis=1, keepdims=True))
    return np.nan_to_num(gains, posinf=0, neginf=0), errors


def _log_magnitudes(values: NDArray, levels: NDArray) -> NDArray:
    relative = (np.abs(values) / levels.astype(values.dtype)).astype(np.float32, copy=False)
    relative += MAGNITUDE_FLOOR
    return np.log(relative, out=relative)
