"""The mixed model's fit at every node, for the estimators, the bootstrap and the tests."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.model.nodewise.available_cases.fit import AvailableCaseFit
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.blocks import MixedDesign, NodeBlock
from gfmr_cli.model.nodewise.mixed.pooled import PooledDesign, WhitenedPatterns
from gfmr_cli.model.nodewise.mixed.reml import RemlFit
from gfmr_cli.solvers.precision import multiply_each


@dataclass(frozen=True, eq=False)
class MixedFit(NodeFit):
    """Its basis and its sums are whitened with the pooled θ. `reml` has each node's own."""

    random: RandomEffects
    pooled: PooledDesign
    reml: RemlFit

    def unpenalised(self) -> NDArray:
        return self.reml.C.T

    @property
    def standard_errors(self) -> NDArray:
        return np.array([self.reml.variances.T, self.reml.dfs.T])

    def block(self, design: MixedDesign, values: NDArray, nodes: slice) -> NodeBlock:
        """Return the block of m×n values at some nodes, with any weights that those have."""
        return NodeBlock(design, values)

    def random_covariances(self) -> NDArray:
        """Return the M×Q×Q covariances of the random effects, innermost factor first."""
        relative = self.pooled.design.structure.covariances(self.reml.theta)
        return relative * self.reml.residual_variances[:, None, None]

    def _unwhitened(self, images: NDArray) -> NDArray:
        return self.pooled.whitener.unwhiten(images)

    def residuals_at(self, images: NDArray, nodes: slice | NDArray) -> NDArray:
        """Return the `observed` values as m×n, less each node's own fixed effects."""
        return self.observed(images, nodes).T - self.reml.C[nodes] @ self.pooled.design.X.T

    def design_of(self, columns: NDArray) -> MixedDesign:
        """Return the model whose fixed effects are these whitened columns alone."""
        return MixedDesign.of(self.pooled.design.structure, self.pooled.whitener.unwhiten(columns))


@dataclass(frozen=True, eq=False)
class IncompleteMixedFit(MixedFit, AvailableCaseFit):
    """The same where some nodes lack scans. Each missingness pattern is a local design."""

    patterns: WhitenedPatterns
    _lost_by_fold: dict[int, NDArray] = field(default_factory=dict)

    def held_out_error(self, fold: int, C: NDArray) -> float:
        """Exclude the predictions, which the sums hold in place of missing values."""
        patterns, U = self.patterns, self.basis.U
        if fold not in self._lost_by_fold:
            held_out, batches = 1.0 * (self.sums.folds == fold), patterns.batches(U.shape[1] ** 2)
            lost = [patterns.grams(U, held_out, batch) for batch in batches]
            self._lost_by_fold[fold] = np.concatenate(lost)
        apart = (C - self.sums.total)[:, patterns.nodes]
        spurious = np.vdot(apart, multiply_each(self._lost_by_fold[fold], patterns.which, apart))
        return NodeFit.held_out_error(self, fold, C) - float(spurious)

    def local_design(self, design: int) -> tuple[Basis, NDArray]:
        observed = ~self.patterns.missing(np.array([design]))[0]
        return self.pooled.basis_of(observed), observed
