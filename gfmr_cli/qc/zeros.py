"""Telling exact zeros that mean missing coverage from zeros that are true values.

A zero is suspect at a node where most scans have values, and those values lie well away from zero.
The rule and its thresholds are gfmr's own.
"""

from __future__ import annotations

from copy import copy

import numpy as np
from numpy.typing import NDArray

SAMPLED_NODES = 2000, 10_000  # the minimum and the maximum
SAMPLED_BITS = 80_000_000
SAMPLED_SCANS = 200  # to learn what values each node takes
MIN_FRACTION = 0.005  # of the nodes must be suspect zeros for a scan to be named
MOST_BY_CHANCE = 2  # zeros in a scan


class ZeroScreen:
    """Records which values are exactly zero, as one bit for each scan at a sample of the nodes."""

    def __init__(self, n: int, allowed: NDArray) -> None:
        """Choose the nodes for a study of n scans. Only `empty_copy` makes room for any scans."""
        nodes = np.flatnonzero(allowed)
        size = int(np.clip(SAMPLED_BITS // n, *SAMPLED_NODES))
        if len(nodes) > size:
            nodes = np.sort(np.random.default_rng(0).choice(nodes, size, replace=False))
        self._nodes, self._stride = nodes, -(-n // SAMPLED_SCANS)
        self._clear(0)

    def _clear(self, n: int) -> None:
        self._bits = np.zeros((n, -(-len(self._nodes) // 8)), np.uint8)
        self._counts = np.zeros(len(self._nodes), int)
        self._values: list[NDArray] = []

    def empty_copy(self, n: int) -> ZeroScreen:
        """Return an empty record on the same nodes, with room for n scans."""
        other = copy(self)
        other._clear(n)
        return other

    def add(self, rows: NDArray, scans: NDArray, images: NDArray) -> None:
        """Record flat `images` in these `rows`. `scans` are their numbers in the study."""
        sample = images.take(self._nodes, axis=1)
        if (is_zero := sample == 0).any():
            self._bits[rows] = np.packbits(is_zero, axis=1)
            self._counts += np.count_nonzero(is_zero, axis=0)
        self._values.append(sample[scans % self._stride == 0])

    def merge(self, other: ZeroScreen, scans: NDArray) -> None:
        """Take in the record of one chunk. `scans` are its rows' numbers in the study."""
        self._bits[scans] = other._bits
        self._counts += other._counts
        self._values += other._values

    def suspect_scans(self, block_size: int = 1) -> dict[int, float]:
        """Return the scans that have many suspect zeros, each with its fraction of such nodes.

        The fraction is of the nodes where most scans have values. Each value is the mean of
        `block_size` values in the files.
        """
        n = len(self._bits)
        is_covered = self._counts < n / 2
        if (
            not self._counts[is_covered].any()
            or self._count_zeros(is_covered).max() <= MOST_BY_CHANCE
        ):
            return {}
        values = np.vstack(self._values)
        is_covered &= np.isfinite(values).all(axis=0) & (values != 0).any(axis=0)
        # Lesions and thresholded maps lie mostly where other scans are 0: their zeros are true.
        if np.count_nonzero(values[:, is_covered]) <= 0.6 * np.count_nonzero(np.nan_to_num(values)):
            return {}
        is_suspect = is_covered.copy()
        is_suspect[is_covered] = _rules_out_zero(values[:, is_covered].astype(float), block_size)
        counts, n_covered = self._count_zeros(is_suspect), np.count_nonzero(is_covered)
        # If every scan has some zeros, a few more in one scan mean nothing.
        baseline = 3 * np.median(counts) + 0.2 * np.median(self._count_zeros(is_covered))
        is_high = counts > max(MOST_BY_CHANCE, MIN_FRACTION * n_covered + baseline)
        return {int(i): float(counts[i] / n_covered) for i in np.flatnonzero(is_high)}

    def _count_zeros(self, nodes: NDArray) -> NDArray:
        """Return each scan's number of zeros at the sampled nodes that `nodes` marks."""
        bits, counts = self._bits & np.packbits(nodes), np.zeros(len(self._bits), int)
        for scan in np.flatnonzero(bits.any(axis=1)):
            counts[scan] = np.count_nonzero(np.unpackbits(bits[scan]))
        return counts


def _rules_out_zero(values: NDArray, block_size: int) -> NDArray:
    """Return, for each node, whether its non-zero values make a true value of 0 implausible."""
    nonzero = np.where(values == 0, np.nan, values)
    mean, sd = np.abs(np.nanmean(nonzero, axis=0)), np.nanstd(nonzero, axis=0)
    totals = values * block_size
    if np.allclose(totals, totals.round(), rtol=0, atol=1e-6):  # masks, counts, or stored integers
        return (mean > 20) & (mean > 3 * sd) & (sd > 0)
    if np.mean(values < 0) > 0.01 < np.mean(values > 0):  # Signed values are never exactly 0.
        return sd > 0
    # Tissue fades to 0 at its edge, where its values are small or widely spread.
    return (mean > 2.5 * sd) & (mean > 0.2 * np.median(mean)) & (sd > 0)
