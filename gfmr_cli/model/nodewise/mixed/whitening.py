"""Whitening the scans with one θ: a matrix W for which WᵀW = V⁻¹.

W is a product with one step for each factor, from the innermost outwards. A step shrinks each
level's rows along its own few effects, and leaves the rest alone. So W mixes only the scans of one
outermost level, and its cost is linear in the number of scans, however large a level is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.model.nodewise.mixed.structure import Structure


@dataclass(frozen=True, eq=False)
class _Step:
    """Powers of I + AAᵀ, where the n rows of A have orthogonal columns of these squared lengths."""

    A: sparse.csr_array
    squares: NDArray

    def power(self, exponent: float, values: NDArray) -> NDArray:
        squares = np.maximum(self.squares, 1e-300)
        factors = np.expm1(exponent * np.log1p(squares)) / squares
        change = self.A @ (factors[:, None] * (self.A.T @ values))
        return np.add(values, change, out=change)


@dataclass(frozen=True, eq=False)
class Whitener:
    steps: tuple[_Step, ...]

    @classmethod
    def of(cls, structure: Structure, theta: NDArray, roots: NDArray | None = None) -> Whitener:
        """With the `roots` of weights, V is that of the rows times those. A mask will do."""
        effects = structure.Z.T @ structure.cholesky(theta)
        effects, steps = effects if roots is None else effects * roots[:, None], []
        for f, levels in enumerate(structure.levels):
            own, size = effects[:, structure.factor_of == f], structure.n_levels[f]
            (n, q), grams = own.shape, np.zeros((size, own.shape[1], own.shape[1]))
            np.add.at(grams, levels, own[:, :, None] * own[:, None])
            squares, axes = np.linalg.eigh(grams)
            entries = np.einsum("ia,iab->ib", own, axes[levels]).ravel()
            where = (q * levels[:, None] + np.arange(q)).ravel(), q * np.arange(n + 1)
            steps.append(_Step(sparse.csr_array((entries, *where), (n, q * size)), squares.ravel()))
            effects = steps[-1].power(-0.5, effects)
        return cls(tuple(steps))

    def whiten(self, values: NDArray) -> NDArray:
        """Return W·values, for n×m values."""
        for step in self.steps:
            values = step.power(-0.5, values)
        return values

    def unwhiten(self, values: NDArray) -> NDArray:
        """Return W⁻¹·values."""
        for step in reversed(self.steps):
            values = step.power(0.5, values)
        return values

    def from_conditional(self, residuals: NDArray) -> NDArray:
        """Return the whitened residuals Wr, given the conditional residuals V⁻¹r."""
        for step in self.steps:
            residuals = step.power(0.5, residuals)
        return residuals
