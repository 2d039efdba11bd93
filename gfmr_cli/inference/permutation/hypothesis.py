"""What a test asks: that some combinations of the coefficients are zero at every node."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import InputError
from gfmr_cli.model.nodewise.nuisance import BlockMeans, Nuisance


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`X` spans what is tested, and `Z` what is adjusted for. Together they are orthonormal."""

    name: str
    weights: NDArray  # on the design's columns, a row for each combination
    directions: NDArray  # q×k, orthonormal, in the study's basis. One gives a t test, more an F.
    X: NDArray  # n×q
    Z: Nuisance
    ones: NDArray  # n: the constant, whitened as X and Z are
    side: str
    size: float  # The effect of a t test is this times the coefficient of `basis.U · direction`.
    blocks: NDArray | None = None  # n: numbered from 0
    adds_blocks: bool = False  # Z holds the blocks' means, which the model lacks.

    @classmethod
    def of(cls, name: str, basis: Basis, weights: NDArray, side: str = "both") -> Hypothesis:
        """Test that each row of `weights`, a combination of the design's columns, gives zero."""
        directions = np.array([basis.direction(row) for row in weights])
        directions = _spanning(directions.T).T
        if len(directions) > 1 and side != "both":
            raise InputError(
                f"'{name}' has an F test, which has no sign, so it cannot be tested with --side "
                f"{side}.\n"
                "Give --side both, or test one term or contrast."
            )
        X, Z = basis.U @ directions.T, _nuisance(basis, directions)
        size = float(weights[0] @ basis.to_terms @ directions[0])
        return cls(name, weights, directions, X, Z, basis.ones, side, size)

    def within(self, blocks: NDArray | None) -> Hypothesis:
        """Return the hypothesis with the blocks' means among what is adjusted for."""
        if blocks is None:
            return self
        means = BlockMeans.of(blocks, self.ones)
        Z = Nuisance(_spanning(means.demeaned(self.Z.explicit())), means)
        if (X := _spanning(Z.residuals(self.X))).shape != self.X.shape:
            what = "a part of it, such as one level," if X.size else "it"
            raise SameWithinBlocks(
                f"'{self.name}' cannot be tested within blocks: {what} differs only between "
                "blocks.\n"
                "Test other terms with --term, or give --blocks none."
            )
        if len(X) <= Z.rank + X.shape[1]:
            raise InputError(
                f"{len(means):,} blocks are too many for {len(X):,} scans: no degrees of freedom "
                "are left to estimate the residual variance.\n"
                "Merge small blocks, or give --blocks none."
            )
        return replace(self, X=X, Z=Z, blocks=blocks, adds_blocks=Z.rank != self.Z.rank)

    def in_basis(self, basis: Basis) -> Hypothesis:
        """Return the same hypothesis for a basis of the design that is whitened differently."""
        return Hypothesis.of(self.name, basis, self.weights, self.side).within(self.blocks)

    @property
    def involves_mean(self) -> bool:
        """Whether a constant that is added to every scan would change the effect."""
        return bool(np.linalg.norm(self.ones @ self.X) > 1e-6 * np.linalg.norm(self.ones))

    @property
    def adjusts_for_mean(self) -> bool:
        """Whether a constant that is added to every scan leaves the reduced model's residuals."""
        return bool(np.abs(self.Z.residuals(self.ones)).max() <= 1e-9)

    @property
    def is_joint(self) -> bool:
        return len(self.directions) > 1

    @property
    def df(self) -> int:
        return len(self.X) - self.X.shape[1] - self.Z.rank

    @property
    def leverages(self) -> NDArray:
        """Each scan's fraction of the information on what is tested. They add up to 1."""
        return (self.X**2).mean(axis=1)

    def tested_part(self, values: NDArray) -> NDArray:
        """Return a signed map with 0 on the side that is not tested."""
        if self.side == "negative":
            return np.minimum(values, 0)
        return values if self.side == "both" and not self.is_joint else np.maximum(values, 0)


class SameWithinBlocks(InputError):
    """The blocks' means explain a part of the effect, so no shuffling within them can test it."""


def _nuisance(basis: Basis, directions: NDArray) -> Nuisance:
    """Return the design without these directions. A confound's many levels become block means."""
    levels = basis.levels
    if levels is None or np.abs(directions[:, : levels.count]).max() > 1e-12:
        return Nuisance(basis.U @ null_space(directions))
    others = basis.dense @ null_space(directions[:, levels.count :])
    return Nuisance(others, BlockMeans(levels.of_scan, levels.values))


def _spanning(columns: NDArray) -> NDArray:
    """Return an orthonormal basis of columns of length at most 1. A single one keeps its sign."""
    left, lengths, right = np.linalg.svd(columns, full_matrices=False)
    kept = lengths > 1e-6
    return left @ right if kept.all() and len(kept) == columns.shape[1] else left[:, kept]
