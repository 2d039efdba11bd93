"""The linear mixed model as a node model.

The pass over the scans fits least squares, which finds the mask and the missing values. The scans
are then taken again by blocks of nodes: a sample of nodes for the pooled θ, and then all of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.model.lazy_arrays import Nodes
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.available_cases.fit import AvailableCaseFit
from gfmr_cli.model.nodewise.base import EFFECT, NodeModel, TwoPassModel, read_sample
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.blocks import MixedDesign, NodeBlock
from gfmr_cli.model.nodewise.mixed.fit import IncompleteMixedFit, MixedFit
from gfmr_cli.model.nodewise.mixed.pooled import PooledDesign, WhitenedPatterns
from gfmr_cli.model.nodewise.mixed.reml import RemlFit, pooled_theta
from gfmr_cli.model.nodewise.mixed.structure import Structure
from gfmr_cli.model.nodewise.mixed.variance_groups import (
    GroupedMixedFit,
    GroupWeights,
    packed_grams,
)
from gfmr_cli.model.nodewise.second_pass import Blocks, Layers, SecondPass
from gfmr_cli.model.nodewise.sums import BlockSummer, Sums
from gfmr_cli.model.nodewise.weighted.own_designs import BlockSolver, Solutions
from gfmr_cli.model.nodewise.weighted.variance_groups import VarianceGroups

VALUES_AT_ONCE = 1_500_000


class MixedModel(TwoPassModel):
    """Adds random effects to least squares on all scans, or on each node's available cases."""

    name = "mixed model"

    def __init__(
        self, first: NodeModel, random: RandomEffects, variance_groups: VarianceGroups | None = None
    ) -> None:
        super().__init__(first)
        self.random, self.variance_groups = random, variance_groups

    def key(self) -> dict[str, Any]:
        groups = self.variance_groups
        return super().key() | ({"weighting": groups.key()} if groups else {})

    def second_pass(self, first: NodeFit, work: SecondPass) -> MixedFit:
        blocks = work.blocks
        pooled, weights = work.runner.run(lambda: self._pool(first, blocks))
        (n, k), offset = first.basis.U.shape, first.sums.offset
        to_pooled, M = pooled.basis.U.T @ pooled.whitener.whiten(first.basis.U), len(offset)
        C = to_pooled @ first.sums.total
        summer = BlockSummer(pooled.basis, work.folds, work.keeps_pools)
        directions = work.weights @ pooled.basis.to_terms
        fitter = _BlockFitter(pooled, weights, directions, summer, bool(work.kept), offset, C)
        size = VALUES_AT_ONCE // (n + 4 * k * (k + len(work.weights)))
        whole: Any = (
            Solutions.empty(pooled.basis, first, summer)
            if weights
            else summer.empty(offset, first.residual_sd)
        )
        fits, done, parameters = [], list[NDArray](), []
        for places, fit, part, own, whitened in work.map(_fit_block, fitter, max(size, 1)):
            whole.put(places, part)
            fits.append(fit)
            done.append(places)
            parameters.append(own)
            if work.kept:
                work.kept[EFFECT][:, places] = whitened
            work.monitor.update("Fitting the mixed model", sum(map(len, done)), M)
        work.keep_lazily(partial(_whitened, pooled, offset), is_costly=True)
        mixed = self.random, pooled, RemlFit.joined(fits, np.concatenate(done))
        if weights:
            own_designs = pooled.basis, whole.sums, first, whole, work.kept
            in_order = np.hstack(parameters)[:, np.argsort(np.concatenate(done))]
            return GroupedMixedFit(*own_designs, weights.groups, in_order, *mixed)
        if not isinstance(first, AvailableCaseFit):
            return MixedFit(pooled.basis, whole, *mixed)
        x = first.patterns
        patterns = WhitenedPatterns(x.n_scans, x.n_nodes, x.bits, x.nodes, x.which, pooled)
        return IncompleteMixedFit(pooled.basis, whole, patterns, *mixed)

    def _pool(
        self, first: NodeFit, blocks: Callable[[NDArray, int], Blocks]
    ) -> tuple[PooledDesign, GroupWeights | None]:
        structure, basis = Structure.of(self.random), first.basis
        nodes, layers = read_sample(first, blocks)
        offset, C = first.sums.offset[nodes], first.sums.total[:, nodes]
        design = MixedDesign.of(structure, basis.U)
        block = _residuals(design, _centred(layers[EFFECT], offset), offset, C)
        weights = GroupWeights.of(self.variance_groups, block) if self.variance_groups else None
        theta = weights.theta if weights else pooled_theta(block)
        return PooledDesign.of(structure, basis, theta), weights


@dataclass(frozen=True, eq=False)
class _BlockFitter:
    pooled: PooledDesign
    weights: GroupWeights | None
    directions: NDArray
    summer: BlockSummer
    keeps_images: bool
    offset: NDArray  # M
    C: NDArray  # k×M: of least squares


def _fit_block(
    fitter: _BlockFitter, task: tuple[NDArray, Layers]
) -> tuple[NDArray, RemlFit, Sums | Solutions, NDArray, NDArray | None]:
    """Fit some nodes, given their places and their values.

    After the places and the fit come what the penalised estimators need, the parameters of any
    variance groups, and the whitened values if they are kept.
    """
    (places, layers), pooled = task, fitter.pooled
    offset, C = fitter.offset[places], fitter.C[:, places]
    values = _centred(layers[EFFECT], offset)
    block, parameters = _residuals(pooled.design, values, offset, C), np.empty((0, len(places)))
    part: Sums | Solutions
    whitened = pooled.whiten(values) if fitter.keeps_images or not fitter.weights else values
    if fitter.weights:
        parameters, weights = fitter.weights.estimate(block)
        block, part = block.weighted(weights), _solutions(fitter, values, weights, offset)
    else:
        part = fitter.summer.of(whitened, offset)
    fit = RemlFit.of(block, pooled.theta, fitter.directions)
    fit.C[:] += C.T
    return places, fit, part, parameters, whitened if fitter.keeps_images else None


def _whitened(pooled: PooledDesign, offset: NDArray, layers: Layers, nodes: Nodes) -> Layers:
    return {EFFECT: pooled.whiten(_centred(np.ascontiguousarray(layers[EFFECT]), offset[nodes]))}


def _solutions(
    fitter: _BlockFitter, values: NDArray, weights: NDArray, offset: NDArray
) -> Solutions:
    """Solve n×m values under the pooled θ, with each node's own weights."""
    pooled, folds = fitter.pooled, fitter.summer.folds
    block = NodeBlock(pooled.design, values.T, weights)
    by_fold = np.equal.outer(np.unique(folds), folds)
    solver = BlockSolver(pooled.basis, packed_grams(block, pooled.theta, by_fold))
    residuals = block.conditional_residuals(pooled.theta).T * np.sqrt(reciprocal(weights))
    return solver.solutions(fitter.summer, pooled.whitener.from_conditional(residuals), offset)


def _centred(values: NDArray, offset: NDArray) -> NDArray:
    """Return n×m values less the offset, with NaN for any that is infinite."""
    centred = np.subtract(values, offset, dtype=float)
    centred[np.isinf(values)] = np.nan
    return centred


def _residuals(design: MixedDesign, centred: NDArray, offset: NDArray, C: NDArray) -> NodeBlock:
    """Return the block of the residuals from X·C. They are 0 where they are mere rounding."""
    residuals = C.T @ design.X.T
    block = NodeBlock(design, np.subtract(centred.T, residuals, out=residuals))
    sizes = np.einsum("km,km->m", design.model.gram @ C, C) + len(centred) * offset**2
    is_rounding = (block.squares > 0) & (block.squares < 1e-24 * sizes)
    return NodeBlock(design, residuals * ~is_rounding[:, None]) if is_rounding.any() else block
