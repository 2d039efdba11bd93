"""A node model's fit at every node: all that estimators, the bootstrap and tests ask of it.

The classes here are least squares with one design for all nodes. A model in which some nodes have
a design of their own, because they lack scans or weigh them differently, overrides them. Those
nodes are called local (a word about their design, not their place), and each of their distinct
designs has its own precision H.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis, Reduction
from gfmr_cli.model.nodewise.nuisance import Nuisance
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.solvers.precision import Precision

MOST_LEVERAGE = 0.5  # for one sign in a test. With more, all flips look alike except for skew.
ASSOCIATION_P = 0.1  # Below this p, a node's own design is taken to be associated with a regressor.


@dataclass(frozen=True, eq=False)
class Estimate:
    """The unpenalised estimate from some scans: all of them, a training set or a resample."""

    reduction: Reduction
    S: NDArray  # k×M: those scans' sums
    Z: NDArray  # p×M: the estimate of the penalised terms
    precision: Precision | None  # of Z at the local nodes. Elsewhere it is the identity.
    local_variances: NDArray  # local designs × the directions asked for; infinite if undetermined

    def C(self, B: NDArray) -> NDArray:
        """Complete the penalised maps B with least squares for the unpenalised terms, to k×M."""
        return self.reduction.C(self.S, B)

    def variances(self, shared: NDArray) -> NDArray:
        """Return each direction's variance at each node, given those under the shared design."""
        variances = np.repeat(shared[:, None], self.S.shape[1], axis=1).astype(float)
        if self.precision:
            variances[:, self.precision.nodes] = self.local_variances[self.precision.which].T
        return variances


class LocalRegression(Protocol):
    """The regressions on a shuffled regressor at the local nodes, for permutation tests."""

    @property
    def nodes(self) -> NDArray | slice:
        """Those nodes."""

    @property
    def n_untested(self) -> int:
        """The number of nodes at which no test is valid."""

    def products(self, rows: NDArray) -> NDArray:
        """Return float32 rows times the reduced model's residuals, which have length 1 or 0."""

    def transformed(self, function: Callable[[NDArray, NDArray], NDArray]) -> LocalRegression:
        """Regress `function(residuals, nodes)` instead of the residuals."""

    def correlations(self, orders: NDArray, signs: NDArray) -> NDArray:
        """Return B × q × local nodes partial correlations, for B×n orders and signs of the rows."""

    def df(self, q: int) -> NDArray:
        """Return each local node's residual degrees of freedom, with q columns tested."""

    def at_common_df(self, correlations: NDArray, df: int) -> NDArray:
        """Return the correlations that have the same p values on `df` degrees of freedom."""


def at_common_df(correlations: NDArray, own_df: NDArray, df: int) -> NDArray:
    """Equate likelihood ratios, with Bartlett's correction. A node with no df of its own gets 0.

    A node with few scans has a t with long tails, and would otherwise supply every maximum.
    """
    q = correlations.shape[1]
    power = ((own_df + q / 2 - 1) / (df + q / 2 - 1) * (own_df > 0)).astype(correlations.dtype)
    explained = np.clip(np.sum(correlations**2, axis=1, keepdims=True), 1e-20, 1 - 1e-7)
    return correlations * np.sqrt(-np.expm1(power * np.log1p(-explained)) / explained)


@dataclass(frozen=True, eq=False)
class NodeFit:
    """The fit at M nodes, held as sufficient statistics."""

    basis: Basis
    sums: Sums

    @property
    def local_nodes(self) -> NDArray:
        """The nodes that have a design of their own."""
        return np.empty(0, int)

    @property
    def shares_design(self) -> bool:
        return not len(self.local_nodes)

    @property
    def unweighted(self) -> NodeFit:
        """The fit of the kept images on the shared design, without any node's own weights."""
        return self

    @property
    def variance_groups(self) -> NDArray | None:
        """Each scan's group, if groups of scans have variances of their own."""
        return None

    @property
    def standard_errors(self) -> NDArray | None:
        """2 × maps × M: the squared standard errors and the df that a second pass was asked for.

        It is None for least squares, whose t and F are the ordinary ones.
        """
        return None

    def is_missing(self, nodes: slice | NDArray) -> NDArray:
        """Return a mask of the values that some nodes lack. It broadcasts to n×m."""
        return np.zeros((len(self.sums.folds), 1), bool)

    def observed(self, images: NDArray, nodes: slice | NDArray) -> NDArray:
        """Undo the whitening of the kept n×m images at some nodes. A missing value becomes NaN."""
        return np.where(self.is_missing(nodes), np.nan, self._unwhitened(images.astype(float)))

    def _unwhitened(self, images: NDArray) -> NDArray:
        return images / self.basis.ones[:, None]

    def counts(self, scans: NDArray | None = None) -> NDArray:
        """Return how many of the scans in a mask, or of all scans, have a value at each node."""
        n = len(self.sums.folds) if scans is None else np.count_nonzero(scans)
        return np.full(len(self.sums.offset), n)

    def sum_by_scan(self, values: NDArray) -> NDArray:
        """Return for each scan the sum of M values over the nodes at which it has a value."""
        return np.full(len(self.sums.folds), values.sum())

    @cached_property
    def ranks(self) -> NDArray:
        """The rank of each node's design. Its residual degrees of freedom are counts − ranks."""
        return np.full(len(self.sums.offset), self.basis.U.shape[1])

    def residual_variances(self) -> NDArray:
        """Return the variance of each node's residuals."""
        total, df = self.sums.total, np.maximum(self.counts() - self.ranks, 1)
        return np.maximum(self.sums.squares - np.einsum("km,km->m", total, total), 0) / df

    @cached_property
    def residual_sd(self) -> float:
        """The standard deviation of the residuals, pooled over all nodes."""
        total = self.sums.total
        residual_squares = self.sums.squares.sum() - np.vdot(total, total)
        return float(np.sqrt(max(residual_squares, 0) / np.sum(self.counts() - self.ranks)))

    def estimate(
        self, reduction: Reduction, repeats: NDArray, S: NDArray, directions: NDArray | None = None
    ) -> Estimate:
        """Return the estimate from the sums S, in which each scan occurs `repeats` times.

        It has variances for the combinations of the basis that are the rows of `directions`.
        They and S are in `reduction.basis`, which in a bootstrap may be ours `without_levels`.
        """
        return Estimate(reduction, S, reduction.Z(S), None, np.empty((0, 0)))

    def whole(self, directions: NDArray | None = None) -> Estimate:
        """Return the estimate from all scans."""
        once = np.ones(len(self.sums.folds))
        return self.estimate(Reduction.of(self.basis), once, self.sums.total, directions)

    def unpenalised(self) -> NDArray:
        """Return the k×M coefficients C of the fit without a penalty."""
        whole = self.whole()
        return whole.C(whole.Z)

    def without_fold(self, fold: int, directions: NDArray | None = None) -> Estimate:
        """Return the estimate from the scans outside a fold."""
        training, S = self.sums.folds != fold, self.sums.total - self.sums.by_fold[fold]
        return self.estimate(Reduction.of(self.basis, training), training, S, directions)

    def held_out_error(self, fold: int, C: NDArray) -> float:
        """Return the squared error with which a fit predicts a fold, minus the fold's Σy²."""
        of_fit = self.basis.sums_of_fit(C, self.sums.folds == fold)
        return float(np.vdot(C, of_fit - 2 * self.sums.by_fold[fold]))

    def design_keys(self, whole: Estimate, directions: NDArray) -> NDArray:
        """Return local designs × directions positive numbers, which are close for like designs."""
        return whole.local_variances

    def local_design(self, design: int) -> tuple[Basis, NDArray]:
        """Return a local design's rows and their weights. `design` numbers the precision's H."""
        return self.basis, np.ones(len(self.sums.folds))

    def residuals(self, Z: Nuisance, values: NDArray, nodes: NDArray) -> NDArray:
        """Return the residuals of n×nodes values on Z, at some local nodes."""
        return Z.residuals(values)

    def local_regression(
        self,
        X: NDArray,
        Z: Nuisance,
        blocks: NDArray | None,
        residuals: NDArray,
        units: NDArray | None = None,
    ) -> LocalRegression | None:
        """Prepare to test X beside Z at the local nodes, given the reduced model's residuals.

        If `units` are to be flipped, a node at which one has most of the information is untested.
        """
        return None

    def nodes_associated_with(self, X: NDArray) -> NDArray:
        """Return the nodes whose own design is associated with the columns X."""
        return np.empty(0, int)

    def impute(self, images: NDArray) -> None:
        """Complete the kept images in place, so that they agree with the sums."""

    def imputed(self, images: NDArray, nodes: slice | NDArray) -> NDArray:
        """Do as `impute` does to the n×m images at some nodes, and return them."""
        return images
