"""A noise covariance over the nodes, of which only products are ever formed.

Any positive definite Σ is a diagonal plus spatial patterns, as in a factor model:
Σ = diag(variances) + P·A·Aᵀ·Pᵀ. Several maps lie side by side, one per column. Each has its own
variances and loadings A, and all share P, so that one pass over P serves them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.threads import ordered_map
from gfmr_cli.solvers.kernels.thin_products import column_products, times, transposed_times

NODES_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Covariance:
    """One covariance Σ for each of several maps, over M nodes and with r patterns."""

    variances: NDArray  # M×maps, positive
    patterns: NDArray  # M×r: P
    axes: NDArray  # maps×r×r: A, rotated so that Aᵀ·Pᵀ·diag(1 / variances)·P·A is diagonal
    strengths: NDArray  # maps×r: that diagonal
    scales: NDArray | None = None  # M×1. P is then `patterns` times these, which saves a copy.

    @classmethod
    def of(
        cls,
        variances: NDArray,
        patterns: NDArray,
        loadings: NDArray,
        scales: NDArray | None = None,
        threads: int = 1,
        n_approximate: int = 0,
    ) -> Covariance:
        """Build the covariances from each map's A in `loadings`, which is maps×r×r.

        The first `n_approximate` maps are never certified, and so need only single precision.
        """

        def gram(column: int) -> NDArray:
            total, dtype = np.zeros(loadings.shape[1:]), "f4" if column < n_approximate else "f8"
            for nodes in slices(len(patterns), NODES_AT_ONCE):
                own = patterns[nodes] if scales is None else patterns[nodes] * scales[nodes]
                scaled = own / np.sqrt(variances[nodes, column, None], dtype=dtype)
                total += scaled.T @ scaled
            return total

        grams = np.array(list(ordered_map(gram, range(len(loadings)), threads)))
        strengths, rotations = np.linalg.eigh(loadings.transpose(0, 2, 1) @ grams @ loadings)
        return cls(variances, patterns, loadings @ rotations, np.maximum(strengths, 0), scales)

    def of_maps(self, maps: Sequence[int]) -> Covariance:
        """Return the covariances of these maps alone."""
        maps = list(maps)
        variances = np.ascontiguousarray(self.variances[:, maps])
        return replace(
            self, variances=variances, axes=self.axes[maps], strengths=self.strengths[maps]
        )

    def scores(self, maps: NDArray) -> NDArray:
        """Return Aᵀ·Pᵀ·maps, with one row per map."""
        total = transposed_times(self.patterns, maps if self.scales is None else maps * self.scales)
        return np.einsum("lij,il->lj", self.axes, total)

    def spread(self, scores: NDArray, dtype: np.dtype) -> NDArray:
        """Return P·A·scores, with one column per map."""
        maps = times(self.patterns, np.einsum("lij,lj->il", self.axes, scores).astype(dtype))
        return maps if self.scales is None else np.multiply(maps, self.scales, out=maps)

    def times(self, maps: NDArray) -> NDArray:
        """Return Σ·map for each column."""
        return self.variances * maps + self.spread(self.scores(maps), maps.dtype)

    def expected_scores(self, noise: NDArray) -> NDArray:
        """Return the expected scores of the patterns, given this noise, which is used up."""
        return self.scores(np.divide(noise, self.variances, out=noise)) / (self.strengths + 1)

    def squared_norms(self, maps: NDArray) -> NDArray:
        """Return mapᵀ·Σ⁻¹·map for each column, by Woodbury's identity."""
        scaled = maps / self.variances
        explained = np.sum(self.scores(scaled) ** 2 / (self.strengths + 1), axis=1)
        return np.maximum(column_products(maps, scaled) - explained, 0)
