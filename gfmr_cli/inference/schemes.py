"""Freedman–Lane: t maps of one effect, from rearranged residuals of the model without it.

Rearranging the residuals and fitting again is linear in the images, so it is folded into a few
weights for each subject, and a t map takes one pass over the stored images.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.inference.statistic import averaged, neighbourhood
from gfmr_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class Permuted:
    """Subjects exchange residuals. The statistic is the ordinary t."""

    direction: NDArray  # k, of length 1: the effect, in the study's basis
    squares: NDArray  # M: what the variance of a t starts from, which no rearranging changes

    @classmethod
    def of(cls, study: Study, direction: NDArray) -> Permuted:
        return cls(direction, null_squares(study, direction))

    def t_map(self, study: Study, rng: Generator | None, to_smooth: bool) -> NDArray:
        """Of the data as they are, or of one rearrangement."""
        U = study.basis.U
        C = _weigh_residuals(study, self.direction, (U if rng is None else rng.permutation(U)).T)
        left = self.squares - np.einsum("ij,ij->j", C, C)
        return self._ratio(self.direction @ C, left) * np.sqrt(len(U) - U.shape[1])

    def _ratio(self, effect: NDArray, squares: NDArray) -> NDArray:
        """Zero where the images leave no residual."""
        floored = np.maximum(squares, 1e-6 * self.squares)
        return np.divide(effect, np.sqrt(floored), np.zeros(len(effect)), where=self.squares > 0)


class Flipped(Permuted):
    """Each group's residuals change sign together. The statistic is the cluster-robust t.

    With x the effect's regressor and R the residuals, a group's score is a = Σ xᵢRᵢ. After the
    refit C it is ±a − H·C, with H = Σ xᵢUᵢ, and the sum of the scores' squares is the variance.

    In skewed noise a node's variance moves with its effect, which shifts every t the same way.
    Smoothing would keep that shift and remove the noise around it, so the variance of a map that is
    to be smoothed is pooled over each neighbourhood.
    """

    @classmethod
    def of(cls, study: Study, direction: NDArray) -> Flipped:
        assert study.images is not None
        U, order = study.basis.U, np.argsort(study.groups)
        x, starts = U @ direction, np.searchsorted(study.groups[order], range(study.n_groups))
        total = study.total_with_offset
        nuisance = total - np.outer(direction, direction @ total)
        squares = np.empty(study.graph.n_nodes)
        for nodes in study.node_chunks():
            residuals = study.images[:, nodes] + study.sums.offset[nodes] - U @ nuisance[:, nodes]
            scores = np.add.reduceat((x[:, None] * residuals)[order], starts)
            squares[nodes] = np.einsum("ij,ij->j", scores, scores)
        return cls(direction, squares * (null_squares(study, direction) > 0))

    def t_map(self, study: Study, rng: Generator | None, to_smooth: bool) -> NDArray:
        U, groups = study.basis.U, study.groups
        x, H = U @ self.direction, np.zeros((study.n_groups, U.shape[1]))
        np.add.at(H, groups, x[:, None] * U)
        signs = 1.0 if rng is None else rng.choice([-1.0, 1.0], study.n_groups)[groups]
        weights = np.vstack([U.T, H[groups].T * x]) * signs
        C, crossed = np.split(_weigh_residuals(study, self.direction, weights), 2)
        left = self.squares + np.einsum("ij,ij->j", C, H.T @ H @ C - 2 * crossed)
        if to_smooth:
            left = averaged(left, study.graph, neighbourhood(study.graph) // 2)
        return self._ratio(self.direction @ C, left)


SCHEMES: dict[str, type[Permuted]] = {"permute": Permuted, "flip": Flipped}


def _weigh_residuals(study: Study, direction: NDArray, weights: NDArray) -> NDArray:
    """weights · R, where R is what the model without the effect leaves of the images."""
    U = study.basis.U
    x = U @ direction
    weights = weights - (weights @ U) @ U.T + np.outer(weights @ x, x)
    return study.weigh(weights) + np.outer(weights.sum(axis=1), study.sums.offset)


def null_squares(study: Study, direction: NDArray) -> NDArray:
    """ΣR² at each node; zero where it is mere rounding."""
    sums = study.sums
    squares = (
        sums.squares - (sums.total**2).sum(axis=0) + (direction @ study.total_with_offset) ** 2
    )
    return np.where(squares > 1e-11 * sums.squares + 1e-22 * sums.offset**2, squares, 0)
