"""What the penalised estimators and the bootstrap ask of a fit in which no two nodes are alike.

Its sums are those of stand-in images: each node's own fit, plus its whitened residuals, made
orthogonal to the shared design. So they give that fit and its residual variance, and the adaptive
method can learn the noise from them as it does from least squares.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis, Reduction
from gfmr_cli.model.lazy_arrays import runner_of
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.base import EFFECT
from gfmr_cli.model.nodewise.fit import Estimate, NodeFit
from gfmr_cli.model.nodewise.sums import BlockSummer, Sums
from gfmr_cli.model.nodewise.weighted.estimate import Complement, OwnEstimate
from gfmr_cli.model.nodewise.weighted.sweep import Grams
from gfmr_cli.model.nodewise.weighted.variance_groups import VarianceGroups
from gfmr_cli.model.nodewise.weighted.weighting import Weighting
from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.limits import require_memory, slices

VALUES_AT_ONCE = 200_000


def nodes_at_once(n_scans: int, n_columns: int, n_grams: int = 1) -> int:
    """Return a number of nodes whose values and Gram matrices stay near the cache."""
    return max(VALUES_AT_ONCE // (n_scans + n_grams * n_columns**2 // 8), 32)


def bytes_needed(n_nodes: int, k: int, p: int, n_folds: int) -> float:
    """Return the memory of the `Solutions`, and of the precisions that the solvers make of them."""
    return 8.0 * n_nodes * (k * (p + 1) + (3 * n_folds + 6) * p * p)


@dataclass(frozen=True, eq=False)
class Solutions:
    """What is kept of each node's Gram matrices. The last axis of every array is the nodes."""

    sums: Sums
    whole: Complement
    training: NDArray  # folds × packed: the complement without each fold, if there are several
    is_swept: NDArray  # columns: whether each shared column, and each confound, could be fitted

    @classmethod
    def empty(
        cls, basis: Basis, first: NodeFit, summer: BlockSummer, n_confounds: int = 0
    ) -> Solutions:
        (q, k), offset = (basis.n_unpenalised, basis.U.shape[1]), first.sums.offset
        M, n_folds, p = len(offset), int(summer.folds.max()) + 1, k - q
        task = "A fit in which each node has its own weights or confounds"
        advice = (
            "Move factors such as the site from --formula into --confounds, or fit fewer nodes "
            "with --mask."
        )
        require_memory(bytes_needed(M, k, p, n_folds), task, advice)
        sums = summer.empty(offset, first.residual_sd)
        whole = Complement.empty(q, k, M)
        # The adaptive method takes no differences of these, and needs the memory.
        dtype = np.float32 if sums.pools is not None and 1e-12 < first.residual_sd < 1e12 else float
        training = np.empty((n_folds * (n_folds > 1), *whole.packed.shape), dtype)
        return cls(sums, whole, training, np.empty((k + n_confounds, M), bool))

    def put(self, places: NDArray, part: Solutions) -> None:
        self.sums.put(places, part.sums)
        self.whole.put(places, part.whole)
        self.training[..., places], self.is_swept[:, places] = part.training, part.is_swept


class BlockSolver:
    """Solves a block of nodes from its Gram matrices in each fold."""

    def __init__(self, basis: Basis, by_fold: NDArray) -> None:
        """`by_fold` is folds × packed × m. All columns of `grams` but the effect are then swept."""
        self.basis, shape = basis, (basis.n_unpenalised, basis.U.shape[1])
        self.grams = Grams(by_fold.sum(axis=0))
        self.whole = Complement.of(self.grams, *shape)
        self.grams.sweep(range(*shape))
        # The other folds are added up, since a difference would leave rounding in place of 0.
        others = np.tensordot(1 - np.eye(len(by_fold)), by_fold, 1) if len(by_fold) > 1 else ()
        training = [Complement.of(Grams(x), *shape).packed for x in others]
        self.training = np.reshape(training, (len(training), *self.whole.packed.shape))

    def solutions(self, summer: BlockSummer, whitened: NDArray, offset: NDArray) -> Solutions:
        """`whitened` holds the n×m whitened residuals, and is used up."""
        U, grams = self.basis.U, self.grams
        C = grams.coefficients(range(U.shape[1]), [grams.size - 1])[:, 0]
        along = U.T @ whitened
        squares = np.einsum("nm,nm->m", whitened, whitened) - np.einsum("km,km->m", along, along)
        scales = np.sqrt(np.maximum(grams.packed[-1], 0) * reciprocal(squares))
        whitened *= scales
        whitened += U @ (C - along * scales)
        return Solutions(
            summer.of(whitened, offset), self.whole, self.training, grams.is_swept[:-1]
        )


@dataclass(frozen=True, eq=False)
class OwnDesignFit(NodeFit, ABC):
    first: NodeFit  # least squares on the shared design, which knows the missing values
    solutions: Solutions
    layers: Mapping[str, NDArray]  # the n×M images that are kept for resampling, if any
    weighting: Weighting
    parameters: NDArray  # d×M, of the weighting

    @abstractmethod
    def weights_at(self, nodes: slice) -> NDArray:
        """Return the n×m weights, from the kept images."""

    @abstractmethod
    def grams_at(self, nodes: slice, repeats: NDArray) -> NDArray:
        """Return the packed Gram matrices of the kept images, with each scan so often."""

    @property
    def is_weighted(self) -> bool:
        """Whether the weights differ, other than by missing values."""
        return bool(len(self.parameters))

    @property
    def variance_groups(self) -> NDArray | None:
        return self.weighting.groups if isinstance(self.weighting, VarianceGroups) else None

    @property
    def variances(self) -> NDArray:
        """The maps of τ², or of each variance group's variance; or none."""
        return self.weighting.variances(self.parameters)

    @property
    def shares_design(self) -> bool:
        return False

    @property
    def unweighted(self) -> NodeFit:
        return self.first

    def is_missing(self, nodes: slice | NDArray) -> NDArray:
        return self.first.is_missing(nodes)

    def counts(self, scans: NDArray | None = None) -> NDArray:
        return self.first.counts(scans)

    def sum_by_scan(self, values: NDArray) -> NDArray:
        return self.first.sum_by_scan(values)

    @cached_property
    def ranks(self) -> NDArray:
        return np.count_nonzero(self.solutions.is_swept, axis=0)

    @property
    def runner(self) -> BlockRunner:
        return runner_of(self.layers.get(EFFECT))

    def blocks(self) -> list[slice]:
        return slices(len(self.sums.offset), nodes_at_once(*self.basis.U.shape))

    def estimate(
        self, reduction: Reduction, repeats: NDArray, S: NDArray, directions: NDArray | None = None
    ) -> Estimate:
        """The sums are of no use here, so this takes the kept images."""
        (q, k), M = (self.basis.n_unpenalised, self.basis.U.shape[1]), len(self.sums.offset)
        directions = np.empty((0, k)) if directions is None else directions
        complement, variances = Complement.empty(q, k, M), np.empty((len(directions), M))

        def of_block(nodes: slice) -> tuple[slice, Complement, NDArray]:
            part = Complement.of(grams := Grams(self.grams_at(nodes, repeats)), q, k)
            grams.sweep(range(q, k))
            return nodes, part, grams.variances(directions)

        for nodes, part, own in self.runner.map(of_block, self.blocks()):
            complement.put(nodes, part)
            variances[:, nodes] = own
        found = OwnEstimate.of(reduction, complement.packed, complement.coupling, None)
        return replace(found, local_variances=variances.T)

    def whole(self, directions: NDArray | None = None) -> Estimate:
        if (
            directions is not None
            and np.abs(directions[:, : self.basis.n_unpenalised]).sum() > 1e-9
        ):
            return super().whole(directions)
        whole, reduction = self.solutions.whole, Reduction.of(self.basis)
        return OwnEstimate.of(reduction, whole.packed, whole.coupling, directions)

    def without_fold(self, fold: int, directions: NDArray | None = None) -> Estimate:
        reduction = Reduction.of(self.basis, self.sums.folds != fold)
        return OwnEstimate.of(reduction, self.solutions.training[fold], None, directions)

    def held_out_error(self, fold: int, C: NDArray) -> float:
        """Return what the fold adds to the weighted squared error of the penalised terms' maps.

        The other terms are fitted with and without it. Predicting the fold from them would err
        without bound wherever a confound image hardly varies in the training scans. In place of
        the fold's own Σy², an equal part of all scans' is taken away, which has the same total.
        """
        solutions, maps = self.solutions, C[self.basis.n_unpenalised :]
        maps = np.vstack([maps, -np.ones(maps.shape[1])])
        pairs = zip(
            *np.tril_indices(len(maps)),
            solutions.whole.packed,
            solutions.training[fold],
            strict=True,
        )
        error = sum((1 + (a != b)) * np.vdot(maps[a] * maps[b], x - y) for a, b, x, y in pairs)
        return float(error - self.sums.squares.sum() / len(solutions.training))

    def design_keys(self, whole: Estimate, directions: NDArray) -> NDArray:
        """Weights of one mean hardly change a variance, so their unevenness counts too."""
        squares, keys = (directions @ self.basis.U.T) ** 2, whole.local_variances

        def of_block(nodes: slice) -> NDArray:
            weights = self.weights_at(nodes)
            return (squares**2 @ weights**2 / np.maximum(squares @ weights, 1e-150) ** 2).T

        return np.maximum(keys * np.vstack(list(self.runner.map(of_block, self.blocks()))), 1e-300)
