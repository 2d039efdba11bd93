"""The Freedman–Lane method: t maps of one effect, from shuffled residuals of the model without it.

See Freedman and Lane (1983), Journal of Business and Economic Statistics 1:292. Shuffling the
residuals and fitting again is linear in the images, so it is folded into a few weights for each
scan, and a batch of t maps takes one pass over the images.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.inference.neighbourhoods import averaged, neighbourhood
from gfmr_cli.model.replicator import Generators
from gfmr_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class FreedmanLane:
    """The residuals are permuted. The statistic is the ordinary t."""

    direction: NDArray  # k, of length 1: the effect, in the study's basis
    squares: NDArray  # M: the part of the t's variance that no shuffle changes

    @classmethod
    def of(cls, study: Study, direction: NDArray) -> FreedmanLane:
        return cls(direction, null_squares(study, direction[None]))

    @property
    def rows(self) -> int:
        return len(self.direction)

    def t_maps(
        self, study: Study, rngs: Generators, wanted: range, to_smooth: bool
    ) -> Iterator[NDArray]:
        U = study.basis.U
        x, weights = U @ self.direction, np.vstack([self._weights(study, rng) for rng in rngs])
        weights = weights - (weights @ U) @ U.T + np.outer(weights @ x, x)  # Now on the images.
        product, totals = study.images.weighted_sums(weights), (weights * study.basis.ones).sum(1)
        for b in wanted:
            rows = slice(b * self.rows, (b + 1) * self.rows)
            C = product[rows].astype(float)
            if np.abs(totals[rows]).max() > 1e-12:
                C += np.outer(totals[rows], study.sums.offset)
            yield self._t_map(study, C, to_smooth)

    def _weights(self, study: Study, rng: Generator | None) -> NDArray:
        """Return one shuffle's weights on the residuals of the model without the effect."""
        return (study.basis.U if rng is None else rng.permutation(study.basis.U)).T

    def _t_map(self, study: Study, C: NDArray, to_smooth: bool) -> NDArray:
        U = study.basis.U
        left = self.squares - np.einsum("ij,ij->j", C, C)
        return self._ratio(self.direction @ C, left) * np.sqrt(len(U) - U.shape[1])

    def _ratio(self, effect: NDArray, squares: NDArray) -> NDArray:
        """Return effect / √squares, but 0 where the images leave no residual."""
        floored = np.maximum(squares, 1e-6 * self.squares)
        return np.divide(effect, np.sqrt(floored), np.zeros(len(effect)), where=self.squares > 0)


class FreedmanLaneFlips(FreedmanLane):
    """Each group's residuals change sign together. The statistic is the cluster-robust t.

    With x the effect's regressor and R the residuals, a group's score is a = Σ xᵢRᵢ. After the
    refit C it is ±a − H·C, with H = Σ xᵢUᵢ, and the sum of the scores' squares is the variance.

    In skewed noise a node's variance moves with its effect, which shifts every t the same way.
    Smoothing would keep that shift and remove the noise around it, so the variance of a map that is
    to be smoothed is pooled over each neighbourhood.
    """

    @classmethod
    def of(cls, study: Study, direction: NDArray) -> FreedmanLaneFlips:
        U, order = study.basis.U, np.argsort(study.groups)
        x, starts = U @ direction, np.searchsorted(study.groups[order], range(study.n_groups))
        total = study.total_with_offset
        nuisance = total - np.outer(direction, direction @ total)

        def of_block(nodes: slice) -> NDArray:
            offset = np.outer(study.basis.ones, study.sums.offset[nodes])
            residuals = study.images.block(nodes) + offset - U @ nuisance[:, nodes]
            scores = np.add.reduceat((x[:, None] * residuals)[order], starts)
            return np.einsum("ij,ij->j", scores, scores)

        squares = np.concatenate(list(study.images.runner.map(of_block, study.images.blocks())))
        return cls(direction, squares * (null_squares(study, direction[None]) > 0))

    @property
    def rows(self) -> int:
        return 2 * len(self.direction)

    def _weights(self, study: Study, rng: Generator | None) -> NDArray:
        U, groups = study.basis.U, study.groups
        signs = 1.0 if rng is None else rng.choice([-1.0, 1.0], study.n_groups)[groups]
        return np.vstack([U.T, self._H(study)[groups].T * (U @ self.direction)]) * signs

    def _t_map(self, study: Study, C: NDArray, to_smooth: bool) -> NDArray:
        (C, crossed), H = np.split(C, 2), self._H(study)
        left = self.squares + np.einsum("ij,ij->j", C, H.T @ H @ C - 2 * crossed)
        if to_smooth:
            left = averaged(left, study.graph, neighbourhood(study.graph) // 2)
        return self._ratio(self.direction @ C, left)

    def _H(self, study: Study) -> NDArray:
        U = study.basis.U
        H = np.zeros((study.n_groups, U.shape[1]))
        np.add.at(H, study.groups, (U @ self.direction)[:, None] * U)
        return H


FREEDMAN_LANE: dict[str, type[FreedmanLane]] = {"permute": FreedmanLane, "flip": FreedmanLaneFlips}


def null_squares(study: Study, directions: NDArray) -> NDArray:
    """Return each node's ΣR² in the model without these directions, or 0 if it is mere rounding."""
    sums, explained = study.sums, (directions @ study.total_with_offset) ** 2
    squares = sums.squares - (sums.total**2).sum(axis=0) + explained.sum(axis=0)
    return np.where(squares > 1e-11 * sums.squares + 1e-22 * sums.offset**2, squares, 0)
