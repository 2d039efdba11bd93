"""What a test adjusts for: some columns, and the means of any number of blocks of scans.

The blocks' indicators are never formed as columns. They do not overlap, so removing them is
demeaning within each block, whose cost does not grow with their number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.runtime.limits import require_memory


def membership(groups: NDArray) -> sparse.csr_array:
    """Return the groups × scans matrix that sums each group. The groups are numbered from 0."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


@dataclass(frozen=True, eq=False)
class BlockMeans:
    """One column for each block: `weights` in its scans and 0 elsewhere, of length 1."""

    blocks: NDArray  # n: numbered from 0
    weights: NDArray  # n

    @classmethod
    def of(cls, blocks: NDArray, ones: NDArray) -> BlockMeans:
        """`ones` is the constant, whitened as the other columns are."""
        return cls(blocks, ones / np.sqrt(np.bincount(blocks, ones**2))[blocks])

    @cached_property
    def rows(self) -> sparse.csr_array:
        """The columns as the rows of a blocks×n matrix."""
        return sparse.csr_array((self.weights, (self.blocks, np.arange(len(self.blocks)))))

    def __len__(self) -> int:
        return self.rows.shape[0]

    def are_spanned_by(self, U: NDArray) -> bool:
        """Return whether a design with the orthonormal columns U has every block's mean."""
        return bool(np.sum((self.rows @ U) ** 2) > len(self) - 1e-6)

    def demeaned(self, values: NDArray, observed: NDArray | None = None) -> NDArray:
        """Return n×m values less their blocks' means.

        With n×m booleans, the means are of the `observed` values, and the others must be 0.
        """
        rows = self.rows.astype(values.dtype, copy=False)
        if observed is None:
            return values - rows.T @ (rows @ values)
        return values - observed * (rows.T @ (rows @ values * reciprocal(self.totals(observed))))

    def totals(self, observed: NDArray) -> NDArray:
        """Return the squared length of each block's column in each column of `observed` scans."""
        return self.rows.power(2) @ observed


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Orthonormal columns: n×k explicit ones, and beside them any blocks' means."""

    columns: NDArray
    means: BlockMeans | None = None

    @property
    def rank(self) -> int:
        return self.columns.shape[1] + len(self.means or ())

    @property
    def leverages(self) -> NDArray:
        return (self.columns**2).sum(axis=1) + (self.means.weights**2 if self.means else 0)

    def residuals(self, values: NDArray) -> NDArray:
        """Return the residuals of n or n×m values, in the precision of the values."""
        values = self.means.demeaned(values) if self.means else values
        columns = self.columns.astype(values.dtype, copy=False)
        fitted = columns @ (columns.T @ values)
        return np.subtract(values, fitted, out=fitted)

    def explicit(self) -> NDArray:
        """Return all the columns as one n×rank matrix."""
        if not self.means:
            return self.columns
        return np.hstack([self.means.rows.T.toarray(), self.columns])

    def with_columns(self, more: NDArray) -> Nuisance:
        """Add columns that are orthonormal to these."""
        return Nuisance(np.hstack([more, self.columns]), self.means)

    def whitened(self, whitener: sparse.csr_array) -> Nuisance:
        """Return a basis of the columns that an invertible n×n matrix makes of these."""
        columns, means = whitener @ self.columns, self.means
        if not means:
            return Nuisance(np.linalg.qr(columns)[0])
        first, second = whitener.nonzero()
        if (means.blocks[first] == means.blocks[second]).all():
            means = BlockMeans.of(means.blocks, whitener @ means.weights)
            return Nuisance(np.linalg.qr(means.demeaned(columns))[0], means)
        # The whitened blocks overlap, so they become explicit columns.
        task = "Testing with groups that lie in several blocks"
        require_memory(
            32 * len(columns) * self.rank, task, "Give --blocks a column with fewer levels."
        )
        return Nuisance(np.linalg.qr(whitener @ self.explicit())[0])
