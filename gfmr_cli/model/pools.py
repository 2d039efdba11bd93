"""A sample of the noise whose size does not grow with the study, made in the one pass.

Each fold's subjects are dealt into a few pools. A pool's sum, over the root of its size, follows
the same linear model as a subject, with the same noise covariance. In a small study every subject
is a pool.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

IN_A_FOLD = 15  # pools, beside those that the design's terms use up


@dataclass(frozen=True, eq=False)
class Pools:
    residuals: NDArray  # M×pools, float32, of the whole study's least squares, in units of `scale`
    scale: float
    U: NDArray  # pools×k: their rows of the design's basis
    folds: NDArray  # each pool's
    squares: NDArray  # folds×M: Σ(y − offset)² over each fold's subjects


def pools_in_a_fold(n_terms: int, n_folds: int) -> int:
    return IN_A_FOLD + -(-n_terms // max(n_folds - 1, 1))


class Pooler:
    """Takes what an `Accumulator` does: differences from one image, at ever more nodes."""

    def __init__(self, U: NDArray, folds: NDArray, allowed: NDArray) -> None:
        """Only `allowed` nodes take room."""
        self.U, self.folds, self.allowed, n_folds = U, folds, allowed, int(folds.max()) + 1
        each, place = pools_in_a_fold(U.shape[1], n_folds), np.empty(len(folds), int)
        for fold in range(n_folds):
            place[folds == fold] = fold * each + np.arange(np.sum(folds == fold)) % each
        used, self._pool_of = np.unique(place, return_inverse=True)
        self._pool_folds = used // each
        self._stored = np.empty(0, np.int64)  # the node of each column; a row may end sooner
        self._sums = [np.zeros(0) for _ in used]
        self._squares = [np.zeros(0) for _ in range(n_folds)]
        self._amended: list[tuple[NDArray, NDArray, NDArray]] = []

    def add(self, subjects: NDArray, centred: NDArray, nodes: NDArray) -> None:
        """`nodes` are those of the columns. They begin with those of the last call."""
        if not (kept := self.allowed[nodes]).all():
            centred, nodes = centred[:, kept], nodes[kept]
        self._stored = nodes
        for subject, image in zip(subjects, centred, strict=True):
            pool, fold = self._pool_of[subject], self.folds[subject]
            self._sums[pool] = _plus(self._sums[pool], image)
            self._squares[fold] = _plus(self._squares[fold], image**2)

    def amend(self, places: NDArray, change: NDArray, more_squares: NDArray) -> None:
        """Change every subject's values at some places among the nodes that `finish` will get."""
        by_pool, by_fold = (
            np.equal.outer(range(x.max() + 1), x).astype(float) for x in (self._pool_of, self.folds)
        )
        self._amended.append((places, by_pool @ change, by_fold @ more_squares))

    def finish(self, nodes: NDArray, shift: NDArray, S: NDArray) -> Pools:
        """At these nodes, `shift` turns what was added into Y − offset, and S is Uᵀ(Y − offset)."""

        def gather(row: NDArray) -> NDArray:
            everywhere = np.zeros(len(self.allowed))
            everywhere[self._stored[: len(row)]] = row
            return everywhere[nodes]

        squares = np.array([gather(row) for row in self._squares])
        scale = float(np.sqrt(squares.mean())) or 1.0
        sizes = np.bincount(self._pool_of)
        U = np.transpose([np.bincount(self._pool_of, x) / np.sqrt(sizes) for x in self.U.T])
        rows = np.empty((len(sizes), len(nodes)), np.float32)
        for i, (size, fold) in enumerate(zip(sizes, self._pool_folds, strict=True)):
            total = gather(self._sums.pop(0))
            squares[fold] += shift * (2 * total + size * shift)
            for places, change, _ in self._amended:
                total[places] += change[i]
            rows[i] = ((total + size * shift) / np.sqrt(size) - U[i] @ S) / scale
        for places, _, more_squares in self._amended:
            squares[:, places] += more_squares
        return Pools(np.ascontiguousarray(rows.T), scale, U, self._pool_folds, squares)


def _plus(total: NDArray, values: NDArray) -> NDArray:
    if len(total) < len(values):
        total = np.pad(total, (0, len(values) - len(total)))
    total += values
    return total
