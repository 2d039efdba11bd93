"""Pooled scans: a sample of the noise that is made in the one pass, and does not grow with n.

Each fold's scans are dealt into a few pools. A pool's sum, divided by the root of its size, follows
the same linear model as one scan, with the same noise covariance. In a small study every scan is a
pool. The device is gfmr's own.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.nodewise.partial_sums import PartialSums

POOLS_PER_FOLD = 15  # beside those that the design's terms use up


@dataclass(frozen=True, eq=False)
class Pools:
    residuals: NDArray  # M×pools, float32, of the whole study's least squares, in units of `scale`
    scale: float
    U: NDArray  # pools×k: their rows of the design's basis
    folds: NDArray  # each pool's fold
    squares: NDArray  # folds×M: Σ(y − offset)² over each fold's scans


def pools_per_fold(n_terms: int, n_folds: int) -> int:
    return POOLS_PER_FOLD + -(-n_terms // max(n_folds - 1, 1))


class Pooler:
    """Builds `Pools` for an `Accumulator`, from the same differences from the first image."""

    def __init__(self, basis: Basis, folds: NDArray, allowed: NDArray) -> None:
        self.basis, self.folds, self.allowed, n_folds = basis, folds, allowed, int(folds.max()) + 1
        each, place = pools_per_fold(basis.U.shape[1], n_folds), np.empty(len(folds), int)
        for fold in range(n_folds):
            place[folds == fold] = fold * each + np.arange(np.sum(folds == fold)) % each
        used, self.pool_of = np.unique(place, return_inverse=True)
        self.pool_folds, self._roots = used // each, np.sqrt(np.bincount(self.pool_of))
        self.U = np.transpose([np.bincount(self.pool_of, x) / self._roots for x in basis.U.T])
        self._amendments: list[tuple[NDArray, NDArray, NDArray]] = []

    def add(self, sums: PartialSums, scans: NDArray, centred: NDArray) -> None:
        """Add scans whose values have a column for each of `sums.nodes`. Allowed nodes are kept."""
        pools = sums.parts["pools"]
        pools.include(sums.is_included & self.allowed)
        if not (kept := self.allowed[sums.nodes]).all():
            centred = centred[:, kept]
        for scan, image in zip(scans, centred, strict=True):
            pools.to_add_to(("pool", int(self.pool_of[scan])))[:] += image
            pools.to_add_to(("squares", int(self.folds[scan])))[:] += image**2

    def residuals(self, values: NDArray, S: NDArray) -> NDArray:
        """Return the pools' residuals at once, from all scans' values and from their sums S."""
        where = self.pool_of, np.arange(len(values))
        return sparse.csr_array((1 / self._roots[self.pool_of], where)) @ values - self.U @ S

    def amend(self, places: NDArray, change: NDArray, change_of_squares: NDArray) -> None:
        """Change every scan's values at some places among the nodes that `finish` will be given."""
        by_pool, by_fold = (
            np.equal.outer(range(x.max() + 1), x).astype(float) for x in (self.pool_of, self.folds)
        )
        self._amendments.append((places, by_pool @ change, by_fold @ change_of_squares))

    def finish(
        self, sums: PartialSums, nodes: NDArray, shift: NDArray, totals: NDArray, S: NDArray
    ) -> Pools:
        """Return the pools at these nodes.

        `shift` turns the added values into Y − offset, `totals` holds each fold's weighted sum of
        the added values, and S is Uᵀ(Y − offset).
        """
        pop, ones = sums.parts["pools"].popper(nodes), self.basis.ones
        squares = np.array([pop(("squares", fold)) for fold in range(len(totals))])
        scale = float(np.sqrt(squares.mean())) or 1.0
        squares += shift * (2 * totals + np.outer(np.bincount(self.folds, ones**2), shift))
        U, roots, of_ones = self.U, self._roots, np.bincount(self.pool_of, ones)
        rows = np.empty((len(U), len(nodes)), np.float32)
        for i in range(len(U)):
            total = pop(("pool", i))
            for places, change, _ in self._amendments:
                total[places] += change[i]
            rows[i] = ((total + of_ones[i] * shift) / roots[i] - U[i] @ S) / scale
        for places, _, change_of_squares in self._amendments:
            squares[:, places] += change_of_squares
        return Pools(np.ascontiguousarray(rows.T), scale, U, self.pool_folds, squares)
