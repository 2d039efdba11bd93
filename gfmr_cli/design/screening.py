"""What is noticed about single subjects as their images go by."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis

SAMPLED_NODES = 1000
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

    def __init__(self, n: int, allowed: NDArray) -> None:
        self.allowed = allowed
        self.missing_at = np.zeros(len(allowed), np.int32)  # subjects without a finite value here
        self.missing_of = np.zeros(n, int)
        self.empty: dict[int, str] = {}
        self._nodes = np.empty(0, int)
        self._sample = np.empty((0, 0), np.float32)

    def add(self, subjects: NDArray, images: NDArray) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            totals = images.sum(axis=1)
        for i in np.flatnonzero(~np.isfinite(totals) | (totals == 0)):
            missing = ~np.isfinite(images[i]) & self.allowed
            self.missing_at += missing
            self.missing_of[subjects[i]] = np.count_nonzero(missing)
            if not (self.allowed & ~missing & (images[i] != 0)).any():
                only_nan = self.missing_of[subjects[i]] == np.count_nonzero(self.allowed)
                self.empty[int(subjects[i])] = "NaN" if only_nan else "zero"
        if not len(self._sample):
            usable = np.flatnonzero(self.allowed & np.isfinite(images[0]) & (images[0] != 0))
            self._nodes = np.random.default_rng(0).permutation(usable)[:SAMPLED_NODES]
            self._first = images[0, self._nodes]
            self._sample = np.empty((len(self.missing_of), len(self._nodes)), np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            self._sample[subjects] = images[:, self._nodes] - self._first

    def spread(self, basis: Basis, min_coverage: float | None = None) -> Spread:
        """Who lies far from the least-squares fit: 1.5 times the median, and 4 robust SDs."""
        squares, seen_at = np.zeros((2, len(basis.U)))
        for start in range(0, self._sample.shape[1], 100):
            sample = self._sample[:, start : start + 100].astype(float)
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
