"""A shortcut for one random effect, at nodes that have all scans.

V⁻¹ then depends on a level only through its ZᵀZ, which for an intercept is its number of scans. So
levels that are alike in that enter a fit only through the sums of products of their ZᵀX and Zᵀy.
A rotation puts those into k + 1 levels, and leaves the others with nothing but their ZᵀZ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from gfmr_cli.model.nodewise.mixed.elimination import Block, Model


@dataclass(frozen=True, eq=False)
class MergedLevels:
    model: Model  # with the rotated levels, and then one more for each kind, for the rest of Zᵀy
    rotation: NDArray  # levels × rotated levels
    kinds: NDArray  # levels × kinds: 1 where a level is of a kind
    sizes: NDArray  # each kind's ZᵀZ
    n_emptied: NDArray  # each kind's levels that the `model` leaves out

    @classmethod
    def of(cls, model: Model) -> MergedLevels | None:
        """Return None unless there is one effect, and merging would halve the work."""
        (Q, c, width), products = model.by_level.shape, model.by_level[0]
        sizes, first, kind = np.unique(products[0].astype(np.float32), True, True)
        sizes = products[0, first]
        if (
            Q > 1
            or 2 * len(sizes) * c > width
            or not np.allclose(sizes[kind], products[0], 1e-13, 0)
        ):
            return None
        order, counts = np.argsort(kind, kind="stable"), np.bincount(kind)
        parts = [np.linalg.qr(products[1:-1, kind == x].T)[0] for x in range(len(sizes))]
        rotation, kept = (
            block_diag(*parts)[np.argsort(order)],
            np.array([x.shape[1] for x in parts]),
        )
        by_level = np.hstack([products @ rotation, np.zeros((c, len(sizes)))])
        by_level[0] = np.concatenate([np.repeat(sizes, kept), sizes])
        merged = model._replace(
            by_level=by_level[None].copy(), n_levels=np.array([by_level.shape[1]])
        )
        return cls(merged, rotation, np.eye(len(sizes))[kind], sizes, counts - kept - 1)

    def block(self, block: Block) -> Block:
        """Return the block as the merged model takes it. It is right only at complete nodes."""
        sums = block.by_level[:, 0]
        rotated = sums @ self.rotation
        rest = np.sqrt((sums - rotated @ self.rotation.T) ** 2 @ self.kinds)
        return block._replace(by_level=np.hstack([rotated, rest])[:, None].copy())

    def log_determinant(self, thetas: NDArray) -> NDArray:
        """Return the part of log|V| that the merged model lacks."""
        return np.log1p(thetas**2 * self.sizes) @ self.n_emptied
