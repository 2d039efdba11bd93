"""Testing at nodes that have gaps, on the subjects who are observed there.

The residuals are those of the reduced model on these subjects, and 0 in the gap. A rearranged
regressor is fitted beside the other terms on these subjects too, so that its t is an ordinary t in
every rearrangement, also where one group has most of the gaps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.hypothesis import inverse_root
from gfmr_cli.model.gaps import Gaps
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.solvers.precision import each_times

NO_INFORMATION = 1e-7
VALUES_AT_ONCE = 4_000_000


def observed_residuals(Z: NDArray, values: NDArray, missing: NDArray) -> NDArray:
    """Of each column of `values`, after least squares on the rows of Z that it has."""
    residuals = np.where(missing, 0.0, values)
    keys = np.ascontiguousarray(np.packbits(missing, axis=0).T)
    _, first, which = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), True, True)
    gaps = Gaps(len(Z), len(which), keys[first], np.arange(len(which)), which)
    for run in gaps.runs(3 * Z.shape[1] ** 2):
        some, roots = (run.start <= which) & (which < run.stop), _roots(gaps, Z, run)
        weights = each_times(roots @ roots, which[some] - run.start, Z.T @ residuals[:, some])
        residuals[:, some] -= ~missing[:, some] * (Z @ weights)
    return residuals


def _roots(gaps: Gaps, Z: NDArray, run: slice) -> NDArray:
    """The inverse root of ZᵀZ on the rows that each gap leaves."""
    return inverse_root(np.eye(Z.shape[1]) - gaps.grams(Z, np.ones(len(Z)), run))


@dataclass(frozen=True, eq=False)
class Observed:
    gaps: Gaps
    Z: NDArray  # n×k, orthonormal: what is adjusted for
    roots: NDArray  # gaps×k×k
    free: NDArray  # for each gap: its subjects, less the rank of their Z
    residuals: NDArray  # n × the nodes that have gaps, in rising order; of length 1, or 0

    @classmethod
    def of(cls, gaps: Gaps, Z: NDArray, residuals: NDArray) -> Observed:
        k, roots, ranks = Z.shape[1], [], []
        require_memory(16 * len(gaps) * k * k, "Testing with gaps", "Use fewer terms or blocks.")
        for run in gaps.runs(3 * k * k):
            roots.append(_roots(gaps, Z, run))
            ranks.append(np.count_nonzero(np.linalg.eigvalsh(roots[-1]) > 0.5, axis=1))
        return cls(gaps, Z, np.concatenate(roots), gaps.sizes - np.concatenate(ranks), residuals)

    @property
    def nodes(self) -> NDArray:
        return np.flatnonzero(self.gaps.gap_of >= 0)

    def partial(self, X: NDArray, products: NDArray) -> NDArray:
        """Partial correlations, from the regressors' products with the residuals.

        X is B×q×n and `products` is B×q×M. The result is for `nodes` alone.
        """
        which, found = self.gaps.gap_of[self.nodes], products[..., self.nodes]
        width = X.shape[1] * (self.Z.shape[1] + X.shape[1])
        step = max(1, VALUES_AT_ONCE // (width * max(len(self.gaps), len(self.Z))))
        for first in range(0, len(X), step):
            scales = self._scales(X[first : first + step])
            for scale, values in zip(np.swapaxes(scales, 0, 1), found[first:], strict=False):
                values[:] = each_times(scale, which, values)
        return found

    def _scales(self, X: NDArray) -> NDArray:
        """gaps×B×q×q: what makes the regressors orthonormal again, beside Z."""
        (B, q, n), k, columns = X.shape, self.Z.shape[1], np.moveaxis(X, 2, 0)
        crossed = self.gaps.totals((self.Z[:, :, None] * columns.reshape(n, 1, -1)).reshape(n, -1))
        explained = (self.roots @ crossed.reshape(len(crossed), k, B * q)).reshape(
            len(crossed), k, B, q
        )
        lost = self.gaps.totals((columns[..., None] * columns[:, :, None]).reshape(n, -1))
        left = X @ np.swapaxes(X, 1, 2) - lost.reshape(-1, B, q, q)
        left -= np.einsum("gkbi,gkbj->gbij", explained, explained)
        if q == 1:
            return np.where(left > NO_INFORMATION, left, np.inf) ** -0.5
        return inverse_root(left, NO_INFORMATION)

    def df(self, q: int) -> NDArray:
        """At each of `nodes`."""
        return self.free[self.gaps.gap_of[self.nodes]] - q

    def as_if_whole(self, correlations: NDArray, df: int) -> NDArray:
        """The correlations that would have the same p without gaps.

        A node with few subjects has a t with long tails, and would supply every maximum. This
        equates likelihood ratios, with Bartlett's correction.
        """
        q = correlations.shape[1]
        own = self.df(q)
        power = ((own + q / 2 - 1) / (df + q / 2 - 1) * (own > 0)).astype(correlations.dtype)
        explained = np.clip(np.sum(correlations**2, axis=1, keepdims=True), 1e-20, 1 - 1e-7)
        return correlations * np.sqrt(-np.expm1(power * np.log1p(-explained)) / explained)
