"""The design under the pooled θ, and the whitened scans that the penalised estimators work on.

Where a node lacks some scans, V is that of the scans that it has. In the whitened rows, a missing
value counts as its best linear prediction from the node's fit and from the group's other scans.
That leaves the estimate and the residual sum of squares as they are on the observed scans. The
predictions add no information: the precision is that of the observed scans too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.nodewise.available_cases.missingness import MissingPatterns
from gfmr_cli.model.nodewise.mixed.blocks import MixedDesign, NodeBlock
from gfmr_cli.model.nodewise.mixed.structure import Structure
from gfmr_cli.model.nodewise.mixed.whitening import Whitener


@dataclass(frozen=True, eq=False)
class PooledDesign:
    theta: NDArray
    whitener: Whitener
    basis: Basis  # of the whitened design
    design: (
        MixedDesign  # Its X is `basis.U` before whitening, so both have one set of coefficients.
    )

    @classmethod
    def of(cls, structure: Structure, basis: Basis, theta: NDArray) -> PooledDesign:
        whitener = Whitener.of(structure, theta)
        whitened = replace(basis, levels=None).whitened(whitener.whiten)
        return cls(
            theta, whitener, whitened, MixedDesign.of(structure, whitener.unwhiten(whitened.U))
        )

    def whiten(self, values: NDArray) -> NDArray:
        """Return n×m values whitened, with each NaN replaced by its prediction."""
        whitened = self.whitener.whiten(values)
        if len(lacking := np.flatnonzero(np.isnan(whitened.sum(axis=0)))):
            block = NodeBlock(self.design, values[:, lacking].T)
            C = block.solve(np.tile(self.theta, (len(block), 1, 1)), np.eye(self.basis.U.shape[1]))
            residuals = self.whitener.from_conditional(block.conditional_residuals(self.theta).T)
            whitened[:, lacking] = self.basis.U @ C.estimates[:, 0].T + residuals
        return whitened

    def basis_of(self, roots: NDArray) -> Basis:
        """Return the basis as it is whitened for weights with these roots, such as a mask."""
        whitener = Whitener.of(self.design.structure, self.theta, roots)
        return replace(self.basis, U=whitener.whiten(self.design.X * roots[:, None]))


@dataclass(frozen=True, eq=False)
class WhitenedPatterns(MissingPatterns):
    """Missingness patterns whose loss of information is that under the pooled V."""

    pooled: PooledDesign

    def grams(self, columns: NDArray, repeats: NDArray, batch: slice) -> NDArray:
        """`columns` must be the pooled basis, and `repeats` equal within an outermost level."""
        design, outermost = self.pooled.design, self.pooled.design.structure.levels[-1]
        counts = np.bincount(outermost, repeats) / np.bincount(outermost)
        block = NodeBlock(design, np.where(self.missing(batch), np.nan, 0.0))
        kept = block.weighted_grams(self.pooled.theta, counts[None])[:, 0, :-1, :-1]
        return (columns.T * repeats) @ columns - kept
