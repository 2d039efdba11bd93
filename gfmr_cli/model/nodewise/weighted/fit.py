"""The weighted fit at every node, for the estimators, the bootstrap and the tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.linalg import orthonormalised
from gfmr_cli.model.nodewise.base import EFFECT
from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues, SharedColumns
from gfmr_cli.model.nodewise.weighted.own_designs import OwnDesignFit


@dataclass(frozen=True, eq=False)
class WeightedFit(OwnDesignFit):
    """Its basis and its kept images are not whitened: they are those of `first`."""

    errors: NDArray  # 2 × maps × M: the variances and the df of the estimates that were asked for

    @property
    def standard_errors(self) -> NDArray:
        return self.errors

    @property
    def n_without_confound(self) -> NDArray:
        """For each confound image, the nodes that were fitted without it."""
        return np.count_nonzero(~self.solutions.is_swept[self.basis.U.shape[1] :], axis=1)

    def unpenalised(self) -> NDArray:
        return self.sums.total

    def values_at(self, nodes: slice | NDArray, with_offset: bool = False) -> ScanValues:
        """Return the kept values at some nodes."""
        layers = {name: x[:, nodes] for name, x in self.layers.items()}
        if not self.first.shares_design:
            layers[EFFECT] = np.where(self.is_missing(nodes), np.nan, layers[EFFECT])
        return ScanValues.of(layers, -self.sums.offset[nodes] if with_offset else 0.0)

    def weights_at(self, nodes: slice) -> NDArray:
        return self.weighting.weights(self.values_at(nodes), self.parameters[:, nodes])

    @cached_property
    def _columns(self) -> SharedColumns:
        return SharedColumns(self.basis.U, self.basis.n_unpenalised)

    def grams_at(self, nodes: slice, repeats: NDArray) -> NDArray:
        values = self.values_at(nodes)
        weights = self.weighting.weights(values, self.parameters[:, nodes])
        return self._columns.grams(values, np.multiply(weights, repeats[:, None], out=weights))

    def local_design(self, design: int) -> tuple[Basis, NDArray]:
        node = slice(design, design + 1)
        roots, confounds = np.sqrt(self.weights_at(node)), self.values_at(node).confounds
        is_kept = self.solutions.is_swept[self.basis.U.shape[1] :, design]
        own = orthonormalised(roots * np.hstack([roots[:, :0], *confounds])[:, is_kept], 1e-14)
        U = roots * self.basis.U
        return replace(self.basis, U=U - own @ (own.T @ U)), roots[:, 0] > 0
