"""The available-case fit. Each missingness pattern is a local design, without the missing rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis, Reduction
from gfmr_cli.model.nodewise.available_cases import regression
from gfmr_cli.model.nodewise.available_cases.estimate import AvailableCaseEstimate, design_ranks
from gfmr_cli.model.nodewise.available_cases.missingness import MissingPatterns
from gfmr_cli.model.nodewise.fit import (
    ASSOCIATION_P,
    MOST_LEVERAGE,
    Estimate,
    LocalRegression,
    NodeFit,
)
from gfmr_cli.model.nodewise.nuisance import Nuisance


@dataclass(frozen=True, eq=False)
class AvailableCaseFit(NodeFit):
    patterns: MissingPatterns

    @property
    def local_nodes(self) -> NDArray:
        return self.patterns.nodes

    def is_missing(self, nodes: slice | NDArray) -> NDArray:
        patterns = self.patterns.pattern_of[nodes]
        missing = np.zeros((self.patterns.n_scans, len(patterns)), bool)
        missing[:, patterns >= 0] = self.patterns.missing(patterns[patterns >= 0]).T
        return missing

    def counts(self, scans: NDArray | None = None) -> NDArray:
        patterns = self.patterns
        if scans is None:
            return patterns.at_nodes(patterns.n_observed, patterns.n_scans)
        return super().counts(scans) - patterns.at_nodes(patterns.totals(1.0 * scans), 0)

    def sum_by_scan(self, values: NDArray) -> NDArray:
        patterns = self.patterns
        by_pattern = np.bincount(patterns.which, values[patterns.nodes])
        return values.sum() - sum(by_pattern[x] @ patterns.missing(x) for x in patterns.batches())

    @cached_property
    def ranks(self) -> NDArray:
        ranks, _ = design_ranks(self.patterns, self.basis)
        return self.patterns.at_nodes(ranks, self.basis.U.shape[1])

    def estimate(
        self, reduction: Reduction, repeats: NDArray, S: NDArray, directions: NDArray | None = None
    ) -> Estimate:
        directions = np.empty((0, len(S))) if directions is None else directions
        imputed = self.sums.by_fold[:, -len(S) :].sum(axis=0)  # The basis may be `without_levels`.
        return AvailableCaseEstimate.of(self.patterns, reduction, repeats, S, imputed, directions)

    def held_out_error(self, fold: int, C: NDArray) -> float:
        """Exclude the imputed values, which the sums hold in place of missing ones."""
        error, held_out = super().held_out_error(fold, C), self.sums.folds == fold
        apart = C - self.sums.total
        for nodes, missing in self.patterns.by_node():
            spurious = missing[held_out] * self.basis.fitted(apart[:, nodes], held_out)
            error -= float(np.vdot(spurious, spurious))
        return error

    def local_design(self, design: int) -> tuple[Basis, NDArray]:
        return self.basis, ~self.patterns.missing(np.array([design]))[0]

    def residuals(self, Z: Nuisance, values: NDArray, nodes: NDArray) -> NDArray:
        missing = self.patterns.missing(self.patterns.pattern_of[nodes]).T
        return regression.observed_residuals(Z, values, missing)

    def local_regression(
        self,
        X: NDArray,
        Z: Nuisance,
        blocks: NDArray | None,
        residuals: NDArray,
        units: NDArray | None = None,
    ) -> LocalRegression:
        local = regression.ObservedRegression.of(self.patterns, X, Z, blocks, residuals)
        return local if units is None else local.without_high_leverage(MOST_LEVERAGE, units)

    def nodes_associated_with(self, X: NDArray) -> NDArray:
        """Compare the mean of X in the missing scans with that in the others, by a χ² test."""
        from scipy import special  # It is slow to load, and a fit does not need it.

        patterns, n, observed = self.patterns, len(X), self.patterns.n_observed
        squares = np.sum(patterns.totals(X - X.mean(axis=0)) ** 2, axis=1)
        p = special.chdtrc(X.shape[1], squares * n * n / (observed * (n - observed)))
        return patterns.nodes[p[patterns.which] < ASSOCIATION_P]

    def impute(self, images: NDArray) -> None:
        total = self.sums.total
        for nodes, missing in self.patterns.by_node():
            predicted = self.basis.fitted(total[:, nodes])
            images[:, nodes] = np.where(missing, predicted, images[:, nodes])

    def imputed(self, images: NDArray, nodes: slice | NDArray) -> NDArray:
        if len(at := np.flatnonzero(self.patterns.pattern_of[nodes] >= 0)):
            local = np.arange(self.patterns.n_nodes)[nodes][at]
            predicted = self.basis.fitted(self.sums.by_fold[..., local].sum(axis=0))
            images[:, at] = np.where(self.is_missing(local), predicted, images[:, at])
        return images
