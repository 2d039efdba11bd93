"""The mixed model on a block of nodes, at given values of θ. This wraps the compiled kernels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.mixed import kernels
from gfmr_cli.model.nodewise.mixed.elimination import Block, Model, Workspace
from gfmr_cli.model.nodewise.mixed.merging import MergedLevels
from gfmr_cli.model.nodewise.mixed.structure import Structure


@dataclass(frozen=True, eq=False)
class MixedDesign:
    """The random effects, and k well-conditioned columns that span the fixed ones."""

    structure: Structure
    model: Model

    @classmethod
    def of(cls, structure: Structure, X: NDArray) -> MixedDesign:
        columns, width = np.vstack([structure.Z, X.T]).copy(), structure.n_levels[0]
        by_level = np.zeros((len(structure.Z), len(columns) + 1, width))
        for sums, z, f in zip(by_level, structure.Z, structure.factor_of, strict=True):
            sums[:-1] = [np.bincount(structure.levels[f], z * x, width) for x in columns]
        layout = [getattr(structure, name).astype(np.int64) for name in Model._fields[:5]]
        return cls(structure, Model._make([*layout, columns, by_level, X.T @ X]))

    @cached_property
    def merged(self) -> MergedLevels | None:
        return MergedLevels.of(self.model)

    @property
    def X(self) -> NDArray:
        return self.model.columns[len(self.structure.Z) :].T


@dataclass(frozen=True, eq=False)
class Solved:
    """The generalised least-squares fits of nodes × points values of θ, along some directions."""

    estimates: NDArray  # nodes × points × directions
    is_estimable: NDArray  # nodes × directions: The node's scans determine the estimate.
    roots: NDArray  # nodes × points × directions × k: the estimates' covariance is σ²·roots·rootsᵀ
    residual_variances: NDArray  # nodes × points: σ²
    df: NDArray  # nodes: the scans, less the rank of their design

    @property
    def variances(self) -> NDArray:
        """The estimates' squared standard errors."""
        return self.residual_variances[:, :, None] * np.sum(self.roots**2, axis=3)


class NodeBlock:
    """The values of m nodes under one design. They should have no large mean, for precision."""

    def __init__(
        self, design: MixedDesign, values: NDArray, weights: NDArray | None = None
    ) -> None:
        """`values` is m×n, and NaN where one is missing. Any `weights` broadcast to n×m."""
        self.design, (Q, c, width), m = design, design.model.by_level.shape, len(values)
        sums = np.zeros(m, np.int64), np.zeros((m, Q, width)), np.zeros((m, c - Q))
        values = np.ascontiguousarray(values, float)
        own = (
            values[:0] if weights is None else np.multiply(weights.T, ~np.isnan(values), order="C")
        )
        self._block = Block(values, own, *sums)
        kernels.summarise(design.model, self._block)

    def weighted(self, weights: NDArray) -> NodeBlock:
        """Return the same values, with errors of these n×m or n×1 relative precisions."""
        return NodeBlock(self.design, self._block.values, weights)

    @property
    def is_observed(self) -> NDArray:
        return ~np.isnan(self._block.values)

    @property
    def mean_error_variances(self) -> NDArray | float:
        """The errors' variance at each node, over σ², on average over the scans."""
        if not len(weights := self._block.weights):
            return 1.0
        return reciprocal(weights).sum(axis=1) / np.count_nonzero(weights, axis=1)

    def __len__(self) -> int:
        return len(self._block.values)

    @property
    def squares(self) -> NDArray:
        """Each node's Σy²."""
        return self._block.crossed[:, -1]

    def criterion(self, nodes: NDArray, thetas: NDArray) -> NDArray:
        """Return −2 log restricted likelihood, less a constant, at nodes × points × d θ."""
        return self._evaluate(nodes, thetas, None)[0]

    def solve(self, thetas: NDArray, directions: NDArray) -> Solved:
        """Fit every node at m × points × d θ. The rows of `directions` combine X's columns."""
        lengths = np.linalg.norm(directions, axis=1)
        _, rows, df = self._evaluate(np.arange(len(self)), thetas, directions / lengths[:, None])
        roots = rows[:, :, 1:, :-1] * lengths[:, None]
        estimates = np.einsum("mpjk,mpk->mpj", roots, rows[:, :, 0, :-1])
        variances = np.maximum(rows[:, :, 0, -1], 0) / np.maximum(df, 1)[:, None]
        return Solved(estimates, ~np.isnan(rows[:, 0, 1:, -1]), roots, variances, df)

    def residual_variances(self, theta: NDArray) -> NDArray:
        """Return each node's σ², at one θ or at its own."""
        none = np.empty((0, len(self.design.model.gram)))
        return self.solve(self._for_each(theta)[:, None], none).residual_variances[:, 0]

    def conditional_residuals(self, theta: NDArray) -> NDArray:
        """Return V⁻¹(y − Xβ) as m×n, for one θ or for each node's. It is 0 where y is missing."""
        residuals = np.empty(self._block.values.shape)
        kernels.conditional_residuals(*self._arguments(), self._for_each(theta), residuals)
        return residuals

    def weighted_grams(self, theta: NDArray, counts: NDArray) -> NDArray:
        """Return m×B matrices [X y]ᵀV⁻¹[X y], for B × levels counts of the outermost levels."""
        grams = np.empty((len(self), len(counts), *(len(self.design.model.gram) + 1,) * 2))
        counts = np.ascontiguousarray(counts, float)
        kernels.weighted_grams(*self._arguments(), self._for_each(theta), counts, grams)
        return grams

    def resampled(self, theta: NDArray, counts: NDArray, directions: NDArray) -> NDArray:
        """Return the m × B × directions estimates from those; NaN where one is undetermined."""
        grams, lengths = self.weighted_grams(theta, counts), np.linalg.norm(directions, axis=1)
        estimates, k = np.empty((len(self) * len(counts), len(directions))), directions.shape[1]
        units = np.ascontiguousarray(directions / lengths[:, None])
        kernels.solve_each(grams.reshape(-1, k + 1, k + 1), np.eye(k), units, estimates)
        return estimates.reshape(len(self), len(counts), -1) * lengths

    def _for_each(self, theta: NDArray) -> NDArray:
        return np.broadcast_to(theta, (len(self), theta.shape[-1])).astype(float, order="C")

    def _evaluate(
        self, nodes: NDArray, thetas: NDArray, directions: NDArray | None
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return what `kernels.evaluate` fills in. Complete nodes take any shortcut."""
        model, merged = self.design.model, None if len(self._block.weights) else self.design.merged
        k, n_rows = len(model.gram), 0 if directions is None else len(directions) + 1
        directions = np.array(
            np.empty((0, k)) if directions is None else directions, float, order="C"
        )

        def run(model: Model, block: Block, some: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            points, work = (
                np.array(thetas[some], float, order="C"),
                _workspace(model, len(directions)),
            )
            found = _results(points, n_rows, k)
            kernels.evaluate(
                model, block, work, nodes[some].astype(np.int64), points, directions, *found
            )
            return found

        is_merged = (self._block.n_missing[nodes] == 0) & bool(merged)
        if not merged or not is_merged.any():
            return run(model, self._block, ~is_merged)
        found = _results(thetas, n_rows, k)
        parts = run(merged.model, self._merged, is_merged), run(model, self._block, ~is_merged)
        for whole, of_complete, of_others in zip(found, *parts, strict=True):
            whole[is_merged], whole[~is_merged] = of_complete, of_others
        found[0][is_merged] += merged.log_determinant(thetas[is_merged])
        return found

    @cached_property
    def _merged(self) -> Block:
        assert self.design.merged
        return self.design.merged.block(self._block)

    def _arguments(self) -> tuple[Model, Block, Workspace]:
        return self.design.model, self._block, _workspace(self.design.model)


def _results(thetas: NDArray, n_rows: int, k: int) -> tuple[NDArray, NDArray, NDArray]:
    m, n_points, _ = thetas.shape
    return np.empty((m, n_points)), np.empty((m, n_points, n_rows, k + 1)), np.empty(m)


def _workspace(model: Model, n_directions: int = 0) -> Workspace:
    (Q, c, width), k = model.by_level.shape, len(model.gram)
    shapes = *[(Q, c, width)] * 3, *[(Q, Q, width)] * 2, (Q, Q), (k + 1, k + 1)
    weighted = np.empty(model.columns.shape[1])
    arrays = map(np.zeros, (*shapes, (k + 1 + n_directions, k + 1)))
    return Workspace._make([*arrays, np.ones(k, bool), np.zeros(1, bool), weighted])
