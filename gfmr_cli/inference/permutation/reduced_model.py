"""The model without the effect, and its residuals, which know nothing of the labels under test."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.model.lazy_arrays import Nodes
from gfmr_cli.model.linalg import orthonormalised, reciprocal
from gfmr_cli.model.nodewise.nuisance import Nuisance
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.threads import Result

VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A hypothesis's X and Z, after a `whitener` has made the errors alike and uncorrelated."""

    X: NDArray
    Z: Nuisance
    whitener: sparse.csr_array | None  # n×n; it joins no rows of different groups
    unwhitened_Z: Nuisance | None = None

    @classmethod
    def of(cls, hypothesis: Hypothesis, whitener: sparse.csr_array | None = None) -> ReducedModel:
        if whitener is None:
            return cls(hypothesis.X, hypothesis.Z, None)
        Z = hypothesis.Z.whitened(whitener)
        X = orthonormalised(Z.residuals(whitener @ hypothesis.X))
        return cls(X, Z, whitener, hypothesis.Z)

    def times_residuals(self, study: Study, weights: NDArray) -> NDArray:
        """Return weights · residuals at the images' precision, for rows orthogonal to Z."""
        weights = weights if self.whitener is None else weights @ self.whitener
        product, totals = study.images.weighted_sums(weights), weights @ study.basis.ones
        if np.abs(totals).max() > 1e-9 and study.sums.offset.any():
            product += np.outer(totals, study.sums.offset)
        return product

    def map_residuals(
        self,
        study: Study,
        function: Callable[[slice, NDArray, NDArray], Result],
        threads: int,
        values_at_once: int = VALUES_AT_ONCE,
    ) -> Iterator[Result]:
        """Yield `function(nodes, residuals, norms)` for one block of nodes after another.

        Each node's residuals are divided by their norm. Both are 0 where that is mere rounding.
        The function may run on a worker, so it must only return its results.
        """
        of_block = partial(_call, function, self.residuals_in(study))
        return study.images.runner.map(of_block, study.images.blocks(values_at_once), threads)

    def sum_over_residuals(
        self, study: Study, function: Callable[[slice, NDArray, NDArray], NDArray], threads: int
    ) -> NDArray:
        """Return the sum of what `map_residuals` would yield."""
        of_block = partial(_call, function, self.residuals_in(study))
        return study.images.runner.total(of_block, study.images.blocks(VALUES_AT_ONCE), threads)

    def residuals_in(self, study: Study) -> Callable[[Nodes], tuple[NDArray, NDArray]]:
        """Return a function from any nodes to their residuals and norms, as in `map_residuals`."""
        dtype, offset, ones = study.images.dtype, study.sums.offset, study.basis.ones
        every, is_local = np.arange(len(offset)), np.zeros(len(offset), bool)
        is_local[study.nodewise.local_nodes] = True
        whitener = None if self.whitener is None else self.whitener.astype(dtype)
        of_ones = self.Z.residuals(ones if self.whitener is None else self.whitener @ ones)
        needs_offset, rounding = np.abs(of_ones).max() > 1e-9, (30 * np.finfo(dtype).eps) ** 2

        def of_block(nodes: Nodes) -> tuple[NDArray, NDArray]:
            images = study.images.block(nodes)
            residuals = self.Z.residuals(images if whitener is None else whitener @ images)
            if needs_offset:
                residuals += np.outer(of_ones, offset[nodes])
            if len(at := np.flatnonzero(is_local[nodes])):
                local = every[nodes][at]
                values = images[:, at] + np.outer(needs_offset * ones, offset[local])
                residuals[:, at] = self._local_residuals(study, values, local)
            squares = np.einsum("ij,ij->j", residuals, residuals, dtype=float)
            floor = (rounding + 1e-20) * study.sums.squares[nodes] + 1e-22 * offset[nodes] ** 2
            norms = np.sqrt(squares * (squares > floor))
            residuals *= reciprocal(norms).astype(dtype)
            return residuals.astype(np.float32, copy=False), norms

        return of_block

    def _local_residuals(self, study: Study, values: NDArray, nodes: NDArray) -> NDArray:
        """Residuals are taken first too, so that whitening spreads no imputed value to others."""
        if self.unwhitened_Z is not None:
            values = study.nodewise.residuals(self.unwhitened_Z, values, nodes)
        values = values if self.whitener is None else self.whitener @ values
        return study.nodewise.residuals(self.Z, values, nodes)


def _call(
    function: Callable[[slice, NDArray, NDArray], Result],
    residuals: Callable[[Nodes], tuple[NDArray, NDArray]],
    nodes: slice,
) -> Result:
    return function(nodes, *residuals(nodes))
