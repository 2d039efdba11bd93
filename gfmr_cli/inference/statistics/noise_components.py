"""The leading components in which scans differ, and the t that discounts them.

With S the residuals of the reduced model, each node scaled to unit variance, the generalised
least-squares t has the weight W = (SSᵀ/M + ½I)⁻¹. This is the mixed model of genetic association
studies (Yu et al., 2006, Nature Genetics 38:203), with nodes for markers. W is held as a multiple
of I less a few leading components, so it is never formed, and the ordinary t's pass over the images
serves for both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.inference.permutation.whitening import RIDGE
from gfmr_cli.model.linalg import inverse_root, reciprocal
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import slices

MOST_COMPONENTS = 160  # With at most this many scans or nodes, W is exact.
SAMPLE = 4  # One node in this many finds the leading components, if there are nodes to spare.


@dataclass(frozen=True, eq=False)
class NoiseComponents:
    """W is proportional to I − axes · diag(discounts) · axesᵀ."""

    axes: NDArray  # n×r, orthonormal
    loadings: NDArray  # r×M: axesᵀ·S, where S has columns of length 1, or 0
    discounts: NDArray  # r, from 0 to 1
    scales: NDArray  # M: 1/√(sᵀWs)
    df: int  # the dimension of the residuals
    excluded: NDArray  # the nodes that have no part in W, since they would bring the labels into it

    @classmethod
    def of(cls, study: Study, reduced: ReducedModel, threads: int) -> NoiseComponents:
        axes = _leading(study, reduced, threads).astype(np.float32, order="C")
        loadings = np.empty((axes.shape[1], study.graph.n_nodes), np.float32)
        varies = np.empty(study.graph.n_nodes, bool)

        def project(nodes: slice, S: NDArray, norms: NDArray) -> tuple[slice, NDArray, NDArray]:
            return nodes, axes.T @ S, norms > 0

        for nodes, own, own_varies in reduced.map_residuals(study, project, threads):
            loadings[:, nodes], varies[nodes] = own, own_varies
        excluded = study.nodewise.nodes_associated_with(reduced.X)
        return cls._from(axes, loadings, varies, len(axes) - reduced.Z.rank, excluded)

    @classmethod
    def _from(
        cls, axes: NDArray, loadings: NDArray, varies: NDArray, df: int, excluded: NDArray
    ) -> NoiseComponents:
        """Diagonalise W within the span of `axes`. `loadings` are rotated in place."""
        used = np.delete(loadings, excluded, axis=1) if len(excluded) else loadings
        gram = (used @ used.T).astype(float) * df / max(np.delete(varies, excluded).sum(), 1)
        variances, rotation = np.linalg.eigh(gram)
        beyond = df - len(variances)
        own = RIDGE + (max(df - variances.sum(), 0) / beyond if beyond > 0 else 0)
        discounts = np.maximum(1 - own / (RIDGE + variances), 0)
        left = varies.astype(float)
        for nodes in slices(len(left), 8192):
            loadings[:, nodes] = rotation.T.astype(np.float32) @ loadings[:, nodes]
            left[nodes] -= discounts @ loadings[:, nodes] ** 2
        scales = np.sqrt(reciprocal(left * varies)).astype(np.float32)
        return cls(axes @ rotation, loadings, discounts, scales, df, excluded)

    def discounted(self, residuals: NDArray, nodes: NDArray) -> NDArray:
        """Return Ws/√(sᵀWs) for each row s of these nodes' residuals."""
        removed = (self.axes * self.discounts).astype(np.float32)
        return (residuals - self.loadings[:, nodes].T @ removed.T) * self.scales[nodes, None]

    def discount(
        self,
        X: NDArray,
        correlations: NDArray,
        known: tuple[NDArray | slice, NDArray] | None = None,
    ) -> NDArray:
        """Return the B×q×M correlations under W, from the plain ones with B×q×n regressors X.

        `known` holds some nodes, and the products with their `discounted` rows to use instead.
        """
        along = X @ self.axes
        removed = along * self.discounts
        gram = X @ np.swapaxes(X, 1, 2) - removed @ np.swapaxes(along, 1, 2)
        shared = removed.reshape(-1, len(self.discounts)).astype(np.float32) @ self.loadings
        left = shared.reshape(correlations.shape)
        np.subtract(correlations, left, out=left, casting="same_kind")
        left *= self.scales
        if known:
            left[..., known[0]] = known[1]
        root = inverse_root(gram).astype(np.float32)
        return np.multiply(left, root, out=left) if X.shape[1] == 1 else root @ left

    def without_effect(self, X: NDArray, correlations: NDArray, nodes: NDArray) -> NoiseComponents:
        """Return the components with X's effect taken out of some nodes. They hold elsewhere."""
        loadings, effect = self.loadings.copy(), correlations[:, nodes]
        left = np.sqrt(np.maximum(1 - (effect**2).sum(axis=0), 1e-4))
        loadings[:, nodes] = (loadings[:, nodes] - (X @ self.axes).T @ effect) / left
        return self._from(self.axes, loadings, self.scales > 0, self.df, self.excluded)


def _leading(study: Study, reduced: ReducedModel, threads: int) -> NDArray:
    """Return orthonormal columns near the leading components, by a step of subspace iteration."""
    n, M = len(study.groups), study.graph.n_nodes
    if n <= MOST_COMPONENTS:
        return np.eye(n)
    start = np.random.default_rng(0).standard_normal((n, MOST_COMPONENTS), np.float32)
    step = min(SAMPLE, 1 + M // 8000)

    def iterate(nodes: slice, S: NDArray, norms: NDArray) -> NDArray:
        S = np.ascontiguousarray(S[:, ::step])
        return S @ (S.T @ start)

    total = np.asfortranarray(reduced.sum_over_residuals(study, iterate, threads))
    return linalg.qr(total, overwrite_a=True, mode="economic", check_finite=False)[0]
