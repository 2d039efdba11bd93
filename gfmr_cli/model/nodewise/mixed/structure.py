"""The random effects in the form that the computations take, and what the entries of θ mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from gfmr_cli.design.random.effects import RandomEffects, RandomFactor


@dataclass(frozen=True, eq=False)
class Structure:
    """L nested factors, innermost first, with Q random effects in all.

    Correlated effects are recombined into orthogonal ones, and all are scaled so that an average
    level has ZᵀZ = I. That changes no fit, but θ then has no units, and is near 1 where the random
    effects matter as much as the noise.
    """

    Z: NDArray  # Q×n: the recombined effects of all factors
    to_given: NDArray  # Q×Q: from coefficients of those to coefficients of the given effects
    starts: NDArray  # L + 1: each factor's first row of Z
    levels: NDArray  # L×n: each scan's level of each factor
    entries: NDArray  # d×2: the row and the column of Λ that each entry of θ fills

    @classmethod
    def of(cls, random: RandomEffects) -> Structure:
        factors = random.factors
        starts = np.cumsum([0, *(len(x.effects) for x in factors)])
        entries = [
            (start + row, start + column)
            for start, factor in zip(starts, factors, strict=False)
            for block in factor.block_columns
            for column in block
            for row in block[block >= column]
        ]
        to_given = block_diag(*map(_standardiser, factors))
        Z = np.ascontiguousarray((np.hstack([x.Z for x in factors]) @ to_given).T)
        return cls(Z, to_given, starts, np.array([x.levels for x in factors]), np.array(entries))

    @property
    def is_diagonal(self) -> NDArray:
        """Which entries of θ lie on the diagonal of Λ. If one is 0, the fit is singular."""
        return self.entries[:, 0] == self.entries[:, 1]

    @cached_property
    def n_levels(self) -> NDArray:
        return self.levels.max(axis=1) + 1

    @cached_property
    def ancestors(self) -> NDArray:
        """L×L×levels: for each level of a factor, the level of each outer factor that holds it."""
        L = len(self.levels)
        ancestors = np.zeros((L, L, self.n_levels[0]), int)
        for inner in range(L):
            ancestors[inner][:, self.levels[inner]] = self.levels
        return ancestors

    @property
    def factor_of(self) -> NDArray:
        """The factor of each of the Q effects."""
        return np.repeat(np.arange(len(self.levels)), np.diff(self.starts))

    def cholesky(self, theta: NDArray) -> NDArray:
        """Return Λ, which is Q×Q, for one θ or for a stack of them."""
        factor = np.zeros((*theta.shape[:-1], len(self.Z), len(self.Z)))
        factor[..., self.entries[:, 0], self.entries[:, 1]] = theta
        return factor

    def step_units(self, theta: NDArray) -> NDArray:
        """Return for m×d θ the change in each entry that counts as large: that of its row of Λ."""
        rows = self.entries[:, 0]
        return np.sqrt(1 + theta**2 @ np.equal.outer(rows, rows))

    def covariances(self, theta: NDArray) -> NDArray:
        """Return the m×Q×Q covariances of the given effects, relative to the residual variance."""
        factor = self.to_given @ self.cholesky(theta)
        return factor @ np.swapaxes(factor, 1, 2)

    def mean_variances(self, theta: NDArray) -> NDArray:
        """Return the m×L variances that each factor adds to a scan, on average over the scans."""
        cholesky = self.cholesky(theta)
        by_effect = np.sum((self.Z @ self.Z.T / self.Z.shape[1]) @ cholesky * cholesky, axis=1)
        return np.add.reduceat(by_effect, self.starts[:-1], axis=1)


def _standardiser(factor: RandomFactor) -> NDArray:
    matrix = np.zeros((len(factor.effects),) * 2)
    for block in factor.block_columns:
        R = np.linalg.qr(factor.Z[:, block], mode="r")
        matrix[np.ix_(block, block)] = np.linalg.inv(R) * np.sign(np.diag(R))
    return matrix * np.sqrt(factor.n_levels)
