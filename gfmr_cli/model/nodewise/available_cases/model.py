"""The available-case node model: least squares at each node on the scans that have a value there.

It is unbiased where values are missing at random, given the covariates (Little and Rubin,
Statistical Analysis with Missing Data). In the sums, a missing value counts as its node's own
least-squares prediction. The sums then still give that fit, and the residuals are those of the
observed values. The predictions add no information: the precision is that of the observed scans.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis, Reduction
from gfmr_cli.model.nodewise.accumulator import Accumulator, Centring
from gfmr_cli.model.nodewise.available_cases.estimate import (
    AvailableCaseEstimate,
    design_ranks,
    memory_needed,
)
from gfmr_cli.model.nodewise.available_cases.fit import AvailableCaseFit
from gfmr_cli.model.nodewise.available_cases.missingness import Missingness, MissingPatterns
from gfmr_cli.model.nodewise.base import LeastSquares, NodeModel
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.partial_sums import PartialSums
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.runtime.limits import require_memory


@dataclass(frozen=True)
class AvailableCases(NodeModel):
    """Least squares on the scans that each node has."""

    min_coverage: float

    name = LeastSquares.name  # One key serves both, since on complete data they are the same.
    takes_missing_values = True

    def accumulator(
        self, basis: Basis, folds: NDArray, allowed: NDArray, keeps_pools: bool
    ) -> Accumulator:
        return AvailableCaseAccumulator(basis, self.whiten, folds, allowed, keeps_pools)

    def describe(self, nodes: str) -> str:
        return (
            f"We kept the {nodes} that had a value in at least {100 * self.min_coverage:g}% of the "
            "scans. We fitted each on its observed values (available-case analysis), assuming that "
            "the other values were missing at random."
        )


class AvailableCaseAccumulator(Accumulator):
    """Also records which values are missing. The first image stands in for them until the end."""

    def _no_sums(self) -> PartialSums:
        sums = super()._no_sums()
        sums.parts["missingness"] = Missingness(len(self.folds), len(self.allowed))
        return sums

    @property
    def _missingness(self) -> Missingness:
        return self.partial_sums.parts["missingness"]

    def start(self, first: NDArray) -> None:
        """Set the first image. Where it lacks a value, its median stands in."""
        self.first, is_known = first.copy(), np.isfinite(first)
        self.first[~is_known] = np.median(first[is_known]) if is_known.any() else 0

    def add(self, scans: NDArray, effect: NDArray) -> None:
        if not len(self.first):
            self.start(effect[0])
        missing = self._missingness.add(scans, effect, self.basis.ones[scans] ** 2)
        super().add(scans, np.where(missing, self.first, effect))

    @property
    def varies(self) -> NDArray:
        return self._missingness.varies

    @property
    def total_weight(self) -> NDArray:
        return self._missingness.observed_weight

    def fittable(self, nodes: NDArray) -> NDArray:
        if not (patterns := self._missingness.patterns(nodes)):
            return super().fittable(nodes)
        return patterns.at_nodes(design_ranks(patterns, self.basis)[1], True)

    def stored(self, nodes: NDArray, offset: NDArray) -> NDArray:
        """Constant nodes are written exactly. Rounding about a stand-in would shift their mean."""
        images, constant = super().stored(nodes, offset), np.flatnonzero(~self.varies[nodes])
        values = self._missingness.least[nodes[constant]] - offset[constant]
        for row, one in zip(images, self.basis.ones, strict=True):
            row[constant] = one * values
        return images

    def centring(self, nodes: NDArray, offset: NDArray) -> Centring:
        own = np.where(self.varies[nodes], self.first[nodes], self._missingness.least[nodes])
        first = own if (own != own.astype(self.first.dtype)).any() else own.astype(self.first.dtype)
        return replace(super().centring(nodes, offset), first=first, shift=own - offset)

    def _fit(self, sums: Sums, nodes: NDArray) -> NodeFit:
        """Replace the stand-ins in the sums and the pools by the least-squares predictions."""
        if not (patterns := self._missingness.patterns(nodes)):
            return super()._fit(sums, nodes)
        basis, ones, local = self.basis, self.basis.ones[:, None], patterns.nodes
        require_memory(
            memory_needed(patterns, basis, len(sums.by_fold)),
            "A fit with missing values",
            "Fit fewer nodes with --mask or a higher --min-coverage, or use fewer terms.",
        )
        S, stand_ins = sums.total, self.first[nodes] - sums.offset
        S[:, local] -= _sums_of_ones(patterns, basis)[patterns.which].T * stand_ins[local]
        everyone = Reduction.of(basis), np.ones(len(ones))
        estimate = AvailableCaseEstimate.of(patterns, *everyone, S, None, basis.U[:0])
        C = estimate.C(estimate.Z)
        for some, missing in patterns.by_node():
            predicted, held = basis.fitted(C[:, some]), ones * stand_ins[some]
            change, of_squares = missing * (predicted - held), missing * (predicted**2 - held**2)
            sums.squares[some] += of_squares.sum(axis=0)
            for fold, by_fold in enumerate(sums.by_fold):
                by_fold[:, some] += basis.sums(change[self.folds == fold], self.folds == fold)
            if self.pooler:
                self.pooler.amend(some, change, of_squares)
        return AvailableCaseFit(basis, sums, patterns)


def _sums_of_ones(patterns: MissingPatterns, basis: Basis) -> NDArray:
    """Return patterns×k sums over the missing scans, as if each of their values were 1."""
    ones = basis.ones[:, None]
    if not basis.levels:
        return patterns.totals(basis.U * ones)
    return np.hstack([basis.sums(patterns.missing(x).T * ones) for x in patterns.batches()]).T
