"""The linear mixed model as a node model.

The pass over the scans fits least squares, which finds the mask and the missing values. The scans
are then taken again by blocks of nodes: a sample of nodes for the pooled θ, and then all of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.available_cases.fit import AvailableCaseFit
from gfmr_cli.model.nodewise.base import NodeModel, SecondPass
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.blocks import MixedDesign, NodeBlock
from gfmr_cli.model.nodewise.mixed.fit import IncompleteMixedFit, MixedFit
from gfmr_cli.model.nodewise.mixed.pooled import PooledDesign, WhitenedPatterns
from gfmr_cli.model.nodewise.mixed.reml import RemlFit, pooled_theta
from gfmr_cli.model.nodewise.mixed.structure import Structure
from gfmr_cli.model.nodewise.sums import BlockSummer, Sums

SAMPLED_NODES, SAMPLED_VALUES = 1000, 8_000_000  # for the pooled θ, at most
VALUES_AT_ONCE = 1_500_000


class MixedModel(NodeModel):
    """Adds random effects to least squares on all scans, or on each node's available cases."""

    name, has_second_pass = "mixed model", True

    def __init__(self, fixed: NodeModel, random: RandomEffects) -> None:
        self.fixed, self.random, self.min_coverage = fixed, random, fixed.min_coverage
        self.takes_missing_values = fixed.takes_missing_values

    def key(self) -> dict[str, Any]:
        """The random effects themselves are in the digest of the covariates."""
        return {"name": self.name, "revision": self.revision}

    def accumulator(
        self, basis: Basis, folds: NDArray, allowed: NDArray, keeps_pools: bool
    ) -> Accumulator:
        return self.fixed.accumulator(basis, np.zeros_like(folds), allowed, False)

    def second_pass(self, first: NodeFit, work: SecondPass) -> MixedFit:
        pooled, (n, k), offset = self._pool(first, work), first.basis.U.shape, first.sums.offset
        to_pooled, M = pooled.basis.U.T @ pooled.whitener.whiten(first.basis.U), len(offset)
        C = to_pooled @ first.sums.total
        summer = BlockSummer(pooled.basis, work.folds, work.keeps_pools)
        directions = work.weights @ pooled.basis.to_terms
        fitter = _BlockFitter(pooled, directions, summer, work.images is not None)
        size = VALUES_AT_ONCE // (n + 4 * k * (k + len(work.weights)))
        tasks = ((x, y, offset[x], C[:, x]) for x, y in work.blocks(np.arange(M), max(size, 1)))
        sums, fits, done = summer.empty(offset, first.residual_sd), [], list[NDArray]()
        for places, fit, part, whitened in work.workers.map(_fit_block, fitter, tasks):
            sums.put(places, part)
            fits.append(fit)
            done.append(places)
            if work.images is not None:
                work.images[:, places] = whitened
            work.monitor.update("Fitting the mixed model", sum(map(len, done)), M)
        reml = RemlFit.joined(fits, np.concatenate(done))
        if not isinstance(first, AvailableCaseFit):
            return MixedFit(pooled.basis, sums, self.random, pooled, reml)
        x = first.patterns
        patterns = WhitenedPatterns(x.n_scans, x.n_nodes, x.bits, x.nodes, x.which, pooled)
        return IncompleteMixedFit(pooled.basis, sums, patterns, self.random, pooled, reml)

    def _pool(self, first: NodeFit, work: SecondPass) -> PooledDesign:
        structure, sums, basis = Structure.of(self.random), first.sums, first.basis
        nodes = _sample(first, min(SAMPLED_NODES, max(SAMPLED_VALUES // len(basis.U), 20)))
        parts = zip(*work.blocks(nodes, len(nodes)), strict=True)
        places, values = (np.concatenate(x, axis=-1) for x in parts)
        offset, C = sums.offset[nodes[places]], sums.total[:, nodes[places]]
        block = _residuals(MixedDesign.of(structure, basis.U), _centred(values, offset), offset, C)
        return PooledDesign.of(structure, basis, pooled_theta(block))


@dataclass(frozen=True, eq=False)
class _BlockFitter:
    pooled: PooledDesign
    directions: NDArray
    summer: BlockSummer
    keeps_images: bool


def _fit_block(
    fitter: _BlockFitter, task: tuple[NDArray, NDArray, NDArray, NDArray]
) -> tuple[NDArray, RemlFit, Sums, NDArray | None]:
    """Fit some nodes, given their places, values, offset and least-squares coefficients."""
    (places, values, offset, C), pooled = task, fitter.pooled
    values = _centred(values, offset)
    block = _residuals(pooled.design, values, offset, C)
    fit = RemlFit.of(block, pooled.theta, fitter.directions)
    fit.C[:] += C.T
    whitened = pooled.whiten(values)
    sums = fitter.summer.of(whitened, offset)
    return places, fit, sums, whitened if fitter.keeps_images else None


def _sample(fit: NodeFit, size: int) -> NDArray:
    """Return some nodes that have residuals, spread evenly over the map."""
    nodes = np.flatnonzero(fit.residual_variances() > 0)
    nodes = nodes if len(nodes) else np.arange(1)
    return nodes[np.linspace(0, len(nodes) - 1, min(size, len(nodes))).round().astype(int)]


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
