"""Sufficient statistics, which are all that a fit keeps of the images, and their folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import InputError, count
from gfmr_cli.model.nodewise.pools import Pooler, Pools

N_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums of Y − offset, where the offset is the mean image if the design absorbs it, else 0."""

    by_fold: NDArray  # folds×k×M: Uᵀ(Y − offset) over each fold's scans
    squares: NDArray  # M: Σ(y − offset)²
    offset: NDArray  # M
    folds: NDArray  # n: each scan's fold
    pools: Pools | None = None  # only for an estimator that `needs_pools`

    @property
    def total(self) -> NDArray:
        return self.by_fold.sum(axis=0)

    def put(self, places: NDArray, part: Sums) -> None:
        """Fill in the sums of some nodes."""
        self.by_fold[:, :, places], self.squares[places] = part.by_fold, part.squares
        if self.pools and part.pools:
            self.pools.residuals[places] = part.pools.residuals * (1 / self.pools.scale)
            self.pools.squares[:, places] = part.pools.squares


class BlockSummer:
    """Makes the sums of a block of nodes from all scans at once."""

    def __init__(self, basis: Basis, folds: NDArray, keeps_pools: bool) -> None:
        self.folds, self._members = folds, 1.0 * np.equal.outer(range(folds.max() + 1), folds)
        self._weights = self._members[:, None] * basis.U.T
        self._pooler = Pooler(basis, folds, np.empty(0, bool)) if keeps_pools else None

    def of(self, values: NDArray, offset: NDArray) -> Sums:
        """`values` are Y − offset, whitened as the basis is."""
        by_fold, squares, pools = self._weights @ values, self._members @ values**2, None
        if pooler := self._pooler:
            residuals = pooler.residuals(values, by_fold.sum(axis=0)).T
            pools = Pools(residuals, 1.0, pooler.U, pooler.pool_folds, squares)
        return Sums(by_fold, squares.sum(axis=0), offset, self.folds, pools)

    def empty(self, offset: NDArray, scale: float) -> Sums:
        """Return sums to `put` the blocks into. `scale` is about the size of the residuals."""
        (n_folds, k, _), M, pools = self._weights.shape, len(offset), None
        if pooler := self._pooler:
            residuals, squares = np.empty((M, len(pooler.U)), np.float32), np.empty((n_folds, M))
            pools = Pools(residuals, scale or 1.0, pooler.U, pooler.pool_folds, squares)
        return Sums(np.empty((n_folds, k, M)), np.empty(M), offset, self.folds, pools)


def assign_folds(groups: NDArray, seed: int, n_folds: int = N_FOLDS) -> NDArray:
    """Deal whole groups into folds of nearly equal size. `groups` numbers them from 0."""
    sizes = np.bincount(groups)
    if len(sizes) < 2:
        raise InputError(
            "Cross-validation needs at least 2 groups, but there is "
            f"{count(len(sizes), 'group')}.\n"
            "Give --lam a number, or give --groups a column with more levels."
        )
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    filled, fold_of = np.zeros(min(n_folds, len(sizes)), int), np.empty(len(sizes), int)
    for group in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold_of[group] = filled.argmin()
        filled[fold_of[group]] += sizes[group]
    return fold_of[groups]
