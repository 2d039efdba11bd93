"""Building the sums, a batch of images at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gfmr_cli.design.basis import Basis, Reduction
from gfmr_cli.model.available import Available, Ranks
from gfmr_cli.model.gaps import Gaps, Ledger
from gfmr_cli.model.pools import Pooler
from gfmr_cli.model.sums import Sums


class Accumulator:
    """Builds Sums from batches of images, in float64, in memory that does not grow with n.

    It sums differences from the first image, so a large mean costs no precision. Background that
    never differs from that image takes no room.
    """

    def __init__(
        self,
        basis: Basis,
        folds: NDArray,
        size: int,
        pooled: NDArray | None = None,
        keeps_gaps: bool = False,
    ) -> None:
        """`pooled` is a mask of the nodes at which to keep `Pools` too."""
        self.basis, self.folds = basis, folds
        self.weights = np.column_stack([basis.U, np.ones(len(folds))])
        self.first = np.zeros(size)
        self.varies = np.zeros(size, bool)
        self._precision: DTypeLike | None = None  # that of the first image, once it has come
        self._stored = np.empty(0, np.int64)  # the node of each column of the sums
        self._sums = [np.zeros((self.weights.shape[1], 0)) for _ in range(folds.max() + 1)]
        self._squares = np.zeros(0)
        self._pooler = None if pooled is None else Pooler(basis.U, folds, pooled)
        self._ledger = Ledger(len(folds), size) if keeps_gaps else None
        self._n_added = 0

    def add(self, subjects: NDArray, images: NDArray) -> None:
        """Take one image a row. A value that is not finite is a gap, or else spoils its node."""
        if self._ledger:
            images = self._without_gaps(self._ledger, subjects, images)
        elif self._precision is None:
            self.first[:], self._precision = images[0], images.dtype
        if not self.varies.all():
            self._store_more(images)
        if not np.array_equal(self._stored, np.arange(images.shape[1])):
            images = images.take(self._stored, axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            centred = images - self.first[self._stored]
            self._squares += np.einsum("ij,ij->j", centred, centred)
            if self._pooler:
                self._pooler.add(subjects, centred, self._stored)
            folds = self.folds[subjects]
            for fold in np.unique(folds):
                rows = np.flatnonzero(folds == fold)
                part = centred if len(rows) == len(centred) else centred[rows]
                self._sums[fold] += self.weights[subjects[rows]].T @ part

    def _without_gaps(self, ledger: Ledger, subjects: NDArray, images: NDArray) -> NDArray:
        """`first` is each node's first value, and stands in for a gap, which so adds nothing."""
        missing = ~np.isfinite(images)
        new = np.flatnonzero((ledger.missing_at == self._n_added) & ~missing.all(axis=0))
        self.first[new] = images[missing[:, new].argmin(axis=0), new]
        self._precision, self._n_added = np.float64, self._n_added + len(images)
        ledger.add(subjects, missing)
        return np.where(missing, self.first, images)

    def _store_more(self, images: NDArray) -> None:
        narrow = self.first.astype(self._precision)  # Comparing in float32 is twice as fast.
        differs = (images != narrow).any(axis=0) & np.isfinite(narrow)
        new = np.flatnonzero(differs & ~self.varies)
        if len(new):
            self.varies[new] = True
            self._stored = np.concatenate([self._stored, new])
            self._squares = np.pad(self._squares, (0, len(new)))
            for fold, sums in enumerate(self._sums):
                self._sums[fold] = np.pad(sums, ((0, 0), (0, len(new))))

    @property
    def counts(self) -> NDArray:
        """The subjects who count at each node."""
        lacking = self._ledger.missing_at if self._ledger else np.zeros(len(self.first), np.int32)
        return len(self.folds) - lacking

    def covered(self, share: float) -> NDArray:
        """A mask of the nodes that this share of the subjects have."""
        return self.counts >= max(share * len(self.folds) - 1e-9, 1)

    def fittable(self, nodes: NDArray) -> NDArray:
        """Whether, at each of these nodes, enough of the design is left."""
        gaps = self._ledger.gaps(nodes) if self._ledger else None
        if gaps is None:
            return np.ones(len(nodes), bool)
        return gaps.at_nodes(Ranks.of(gaps, self.basis).is_fittable, True)

    def mean(self) -> NDArray:
        """The mean image, at every node."""
        mean = self.first.copy()
        with np.errstate(invalid="ignore"):
            mean[self._stored] += sum(sums[-1] for sums in self._sums) / self.counts[self._stored]
        return mean

    def finish(self, nodes: NDArray) -> Sums:
        """The sums at these nodes, in this order."""
        column = np.full(len(self.first), -1)
        column[self._stored] = np.arange(len(self._stored))
        column = column[nodes]

        def gather(stored: NDArray) -> NDArray:
            values = np.zeros((*stored.shape[:-1], len(nodes)))
            values[..., column >= 0] = stored[..., column[column >= 0]]
            return values

        n, first = len(self.folds), self.first[nodes]
        total = gather(np.sum([sums[-1] for sums in self._sums], axis=0))
        mean = first + total / self.counts[nodes]
        offset = np.zeros(len(nodes)) if self.basis.constant is None else mean
        shift = first - offset
        by_fold = np.empty((len(self._sums), self.basis.U.shape[1], len(nodes)))
        for fold, sums in enumerate(self._sums):
            ones = self.basis.U[self.folds == fold].sum(axis=0)
            by_fold[fold] = gather(sums[:-1]) + np.outer(ones, shift)
        squares = gather(self._squares) + 2 * shift * total + n * shift**2
        gaps = self._ledger.gaps(nodes) if self._ledger else None
        whole = Sums(by_fold, squares, offset, self.folds, None, gaps)
        fills = self._fill(whole, gaps, shift) if gaps else ()
        for some, change, more_squares in fills:
            squares[some] += more_squares.sum(axis=0)
            for fold, rows in enumerate(np.equal.outer(range(len(by_fold)), self.folds)):
                by_fold[fold][:, some] += self.basis.U[rows].T @ change[rows]
            if self._pooler:
                self._pooler.amend(some, change, more_squares)
        pools = self._pooler.finish(nodes, shift, whole.total) if self._pooler else None
        return replace(whole, pools=pools)

    def _fill(self, sums: Sums, gaps: Gaps, held: NDArray) -> Iterator[tuple[NDArray, ...]]:
        """For some nodes at a time: how predictions change the `held` values, and their squares."""
        U, S, C = self.basis.U, sums.total, np.zeros(sums.by_fold.shape[1:])
        S[:, gaps.nodes] -= gaps.totals(U)[gaps.which].T * held[gaps.nodes]
        everyone = Reduction.of(self.basis), np.ones(len(U))
        fit = Available.of(gaps, self.basis, *everyone, S, None, U[:0])
        C[:, gaps.nodes] = fit.C(fit.Z)
        for nodes, missing in gaps.by_node():
            values = U @ C[:, nodes]
            yield nodes, missing * (values - held[nodes]), missing * (values**2 - held[nodes] ** 2)
