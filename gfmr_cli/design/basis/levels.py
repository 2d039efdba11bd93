"""A confound with many levels, such as the subject or the site, and least squares within them.

No scan is in two levels, so the factor's block of any weighted Gram matrix is diagonal. Eliminating
it takes the levels' means out of the other columns, which are called dense. That is the within
transformation of fixed-effects regression, and its cost is linear in the number of levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FEWEST_LEVELS = 10  # columns. With fewer, dense matrices are as quick.


@dataclass(frozen=True, eq=False)
class Levels:
    """L columns, of which at most one is not zero in any row."""

    count: int
    of_scan: NDArray  # n: that column
    values: NDArray  # n: the value there. It is 0 for a scan in none, as of the reference level.

    @classmethod
    def of(cls, columns: NDArray) -> Levels | None:
        """Return n×L columns in this form, or None if some row has a value in two of them."""
        is_set = columns != 0
        if is_set.sum(axis=1).max() > 1:
            return None
        return cls(columns.shape[1], is_set.argmax(axis=1), columns.sum(axis=1))

    def scaled(self, factors: NDArray) -> Levels:
        """Return the columns, each multiplied by its own factor."""
        return Levels(self.count, self.of_scan, self.values * factors[self.of_scan])

    def among(self, scans: NDArray) -> tuple[NDArray, Levels]:
        """Return the levels that some scans have, and those scans' rows of just these columns."""
        present, of_scan = np.unique(self.of_scan[scans], return_inverse=True)
        return present, Levels(len(present), of_scan, self.values[scans])

    def sums(self, values: NDArray, scans: NDArray | slice = slice(None)) -> NDArray:
        """Return columns[scans]ᵀ·values, which is L×M, at the precision of the values."""
        entries = self.values[scans].astype(np.result_type(values, np.float32))
        where = self.of_scan[scans], np.arange(len(entries) + 1)
        return sparse.csc_array((entries, *where), (self.count, len(entries))) @ values

    def fitted(self, coefficients: NDArray, scans: NDArray | slice = slice(None)) -> NDArray:
        """Return columns[scans]·coefficients, for L×M coefficients."""
        return self.values[scans, None] * coefficients[self.of_scan[scans]]

    def are_nested_in(self, groups: NDArray) -> bool:
        """Return whether each level's scans all belong to one group."""
        return is_nested(self.of_scan[self.values != 0], groups[self.values != 0])


def is_nested(inner: NDArray, outer: NDArray) -> bool:
    """Return whether the scans of each inner level share one outer level. Both count from 0."""
    outer_of = np.empty(inner.max() + 1, outer.dtype)
    outer_of[inner] = outer
    return np.array_equal(outer_of[inner], outer)


@dataclass(frozen=True, eq=False)
class LevelElimination:
    """A stack of B weighted Gram matrices of L levels and r dense columns, in factored form."""

    sizes: NDArray  # B×L: the levels' diagonal. It is 0 for a level whose scans all weigh 0.
    means: NDArray  # B×L×r: the dense columns' coefficients on the levels; 0 on an empty one
    gram: NDArray  # B×r×r: that of their residuals, which is the Schur complement

    @classmethod
    def of(cls, levels: Levels, dense: NDArray, weights: NDArray) -> LevelElimination:
        """Eliminate the levels from n×r dense columns, under each row of the B×n weights."""
        used = np.flatnonzero(weights.any(axis=0))
        values, dense, by_scan = levels.values[used], dense[used], weights.T[used].astype(float)
        (n, r), L = dense.shape, levels.count
        entries = values[:, None] * np.column_stack([values, dense])
        rows = levels.of_scan[used, None] + L * np.arange(r + 1)
        where = rows.ravel(), np.arange(n + 1) * (r + 1)
        totals = sparse.csc_array((entries.ravel(), *where), ((r + 1) * L, n)) @ by_scan
        totals = np.ascontiguousarray(totals.T).reshape(len(weights), r + 1, L)
        sizes, crossed = totals[:, 0], totals[:, 1:]
        means = np.swapaxes(crossed * _reciprocal(sizes)[:, None], 1, 2)
        gram = np.empty((len(weights), r, r))
        for j in range(r):
            gram[:, j, j:] = gram[:, j:, j] = by_scan.T @ (dense[:, j:] * dense[:, [j]])
        return cls(sizes, means, gram - crossed @ means)

    @cached_property
    def inverse_sizes(self) -> NDArray:
        """B×L: the pseudo-inverse of the levels' diagonal."""
        return _reciprocal(self.sizes)

    def completed(self, coefficients: NDArray) -> NDArray:
        """Put above B×r×m dense coefficients those of the levels that cancel their fit's means."""
        return np.concatenate([-self.means @ coefficients, coefficients], axis=1)

    def dense_part(self, directions: NDArray) -> NDArray:
        """Return B×m×r: what m directions ask of the dense terms, once the levels follow those."""
        (B, L, r), m = self.means.shape, len(directions)
        of_levels = np.swapaxes(self.means, 1, 2).reshape(B * r, L) @ directions[:, :L].T
        return directions[:, L:] - np.swapaxes(of_levels.reshape(B, r, m), 1, 2)

    def null_space(self, projection: NDArray) -> NDArray:
        """Return B×(L + r)×q columns that are orthonormal or zero, and that have no fitted values.

        `projection` is B×q×q, on the null space of `gram` among the first q dense columns.
        """
        q, r = projection.shape[1], self.gram.shape[1]
        vectors = self.completed(np.eye(r, q) @ projection)
        values, rotation = np.linalg.eigh(np.swapaxes(vectors, 1, 2) @ vectors)
        # An eigenvalue is 0 outside that space, and at least 1 within it.
        return vectors @ (rotation / np.sqrt(np.where(values > 0.5, values, np.inf))[:, None])


def _reciprocal(sizes: NDArray) -> NDArray:
    return (sizes > 0) / (sizes + (sizes == 0))


def find_factor(X: NDArray, allowed: NDArray) -> NDArray:
    """Return the longest run of allowed columns that are the indicators of a factor's levels.

    They may also be −1 somewhere, as in sum coding. A run of under FEWEST_LEVELS is not returned.
    """
    longest, start, last_set = range(0), 0, np.full(len(X), -1)
    if np.count_nonzero(allowed) >= FEWEST_LEVELS:
        is_one = X == 1
        is_indicator = allowed & is_one.any(axis=0) & (is_one | (X == 0) | (X == -1)).all(axis=0)
        for j, scans in enumerate(np.ascontiguousarray(is_one.T)):
            start = max(start, last_set[scans].max() + 1) if is_indicator[j] else j + 1
            last_set[scans], longest = j, max(longest, range(start, j + 1), key=len)
    return np.array(longest if len(longest) >= FEWEST_LEVELS else [], int)
