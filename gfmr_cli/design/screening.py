"""What is noticed about single subjects as their images go by."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis

SAMPLED_NODES = 100, 1000  # the fewest and the most
SAMPLED_VALUES = 4_000_000  # So a biobank is looked at in fewer nodes.
FAR, GAP = 2.0, 1.5  # times the median subject's residual, and the next subject's


@dataclass(frozen=True)
class Spread:
    relative: NDArray  # n: each subject's residual RMS over the median subject's
    unusual: list[int]

    def set_apart(self) -> list[int]:
        """The unusual subjects above a clear gap, worst first. A natural tail has no gap."""
        order = np.argsort(-self.relative)
        sizes = self.relative[order[: len(self.unusual) + 1]]
        gaps = np.flatnonzero((sizes[:-1] > GAP * sizes[1:]) & (sizes[:-1] > FAR))
        return order[: gaps[-1] + 1].tolist() if len(gaps) else []


class Screen:
    """Tracks values that are not finite, and keeps each subject's values at a few nodes."""

    def __init__(self, n: int, allowed: NDArray, first: NDArray) -> None:
        """The nodes are chosen on the `first` image."""
        usable = np.flatnonzero(allowed & np.isfinite(first) & (first != 0))
        size = int(np.clip(SAMPLED_VALUES // n, *SAMPLED_NODES))
        self._nodes = np.random.default_rng(0).permutation(usable)[:size]
        self.allowed, self._first = allowed, first[self._nodes]
        self._clear(n)

    def _clear(self, n: int) -> None:
        self.missing_at = np.zeros(len(self.allowed), np.int32)  # subjects with no value here
        self.missing_of = np.zeros(n, int)
        self.empty: dict[int, str] = {}
        self._sample = np.empty((n, len(self._nodes)), np.float32)

    def emptied(self, n: int) -> Screen:
        """One on the same nodes, for n of the subjects."""
        other = copy(self)
        other._clear(n)
        return other

    def add(self, rows: NDArray, images: NDArray) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            totals = images.sum(axis=1)
            self._sample[rows] = images[:, self._nodes] - self._first
        for i in np.flatnonzero(~np.isfinite(totals) | (totals == 0)):
            missing = ~np.isfinite(images[i]) & self.allowed
            self.missing_at += missing
            self.missing_of[rows[i]] = np.count_nonzero(missing)
            if not (self.allowed & ~missing & (images[i] != 0)).any():
                only_nan = self.missing_of[rows[i]] == np.count_nonzero(self.allowed)
                self.empty[int(rows[i])] = "NaN" if only_nan else "zero"

    def merge(self, other: Screen, subjects: NDArray) -> None:
        """`subjects` are those of the other's rows."""
        self.missing_at += other.missing_at
        self.missing_of[subjects], self._sample[subjects] = other.missing_of, other._sample
        self.empty |= {int(subjects[row]): what for row, what in other.empty.items()}

    def spread(self, basis: Basis, min_coverage: float | None = None) -> Spread:
        """Who lies far from the least-squares fit: 1.5 times the median, and 4 robust SDs."""
        squares, seen_at = np.zeros((2, len(basis.U)))
        step = -(-self._sample.shape[1] // 10) or 1
        for start in range(0, self._sample.shape[1], step):
            sample = self._sample[:, start : start + step].astype(float)
            least = 1 if min_coverage is None else min_coverage
            sample = sample[:, np.isfinite(sample).mean(axis=0) >= least]
            seen = np.isfinite(sample)
            sample = np.where(seen, sample - np.mean(sample, axis=0, where=seen), 0)
            squares += (seen * (sample - basis.U @ (basis.U.T @ sample)) ** 2).sum(axis=1)
            seen_at += seen.sum(axis=1)
        squares *= seen_at.max() / np.maximum(seen_at, 1)
        size = np.sqrt(squares / np.maximum(1 - (basis.U**2).sum(axis=1), 1e-6))
        relative = size / (np.median(size) or 1.0)
        limit = max(1.5, 1 + 4 * 1.4826 * float(np.median(np.abs(relative - 1))))
        return Spread(relative, np.flatnonzero(relative > limit).tolist())
