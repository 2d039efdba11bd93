"""Variance groups in a mixed model: each group has its own residual variance at each node.

The random effects' covariance is the same in all groups, so a subject may change scanners. The
groups' variances come from the conditional residuals under the pooled θ, and are shrunk as they are
without random effects. Each node's own θ is then found with those weights held fixed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.nodewise.base import EFFECT
from gfmr_cli.model.nodewise.mixed.blocks import MixedDesign, NodeBlock
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.mixed.reml import pooled_theta
from gfmr_cli.model.nodewise.weighted.own_designs import OwnDesignFit
from gfmr_cli.model.nodewise.weighted.variance_groups import Residuals, VarianceGroups

PROBES = 256  # With at most this many scans, their leverages are exact.


@dataclass(frozen=True, eq=False)
class GroupWeights:
    """What all nodes have in common, from which each one's weights are estimated."""

    groups: VarianceGroups
    theta: NDArray
    kept: NDArray  # n×1: the fraction of its variance that each scan's residual keeps

    @classmethod
    def of(cls, groups: VarianceGroups, sample: NodeBlock) -> GroupWeights:
        """Estimate θ and the groups' levels in turn."""
        design, theta = sample.design, pooled_theta(sample)
        for _ in range(2):

            def fit(weights: NDArray, theta: NDArray = theta) -> tuple[NDArray, NDArray]:
                return _residuals(sample, theta, _kept(design, theta, weights))(weights)

            groups = groups.pooled_from(fit)
            theta = pooled_theta(sample.weighted(groups.scan_weights))
        return cls(groups, theta, _kept(design, theta, groups.scan_weights))

    def estimate(self, block: NodeBlock) -> tuple[NDArray, NDArray]:
        """Return the groups' parameters at each node, and the n×m weights that they give."""
        parameters = self.groups.estimate_from(_residuals(block, self.theta, self.kept))
        return parameters, self.groups.weights_of(block.is_observed.T, parameters)


def _residuals(block: NodeBlock, theta: NDArray, kept: NDArray) -> Residuals:
    def fit(weights: NDArray) -> tuple[NDArray, NDArray]:
        residuals = block.weighted(weights).conditional_residuals(theta).T / weights
        return residuals, kept * block.is_observed.T

    return fit


def _kept(design: MixedDesign, theta: NDArray, weights: NDArray) -> NDArray:
    """Return 1 − leverage, from the residuals of probes that each set a few scans to ±1."""
    n = len(weights)
    probes, where = np.zeros((min(n, PROBES), n)), (np.arange(n) % PROBES, np.arange(n))
    probes[where] = np.random.default_rng(0).choice([-1.0, 1.0], n)
    diagonal = (NodeBlock(design, probes, weights).conditional_residuals(theta) * probes)[where]
    return np.clip(diagonal[:, None] / weights, 0, 1)


def packed_grams(block: NodeBlock, theta: NDArray, repeats: NDArray) -> NDArray:
    """Return B × packed × m matrices [X y]ᵀV⁻¹[X y], for B×n repeats of whole outermost levels."""
    first_scans = np.unique(block.design.structure.levels[-1], return_index=True)[1]
    grams = block.weighted_grams(theta, repeats[:, first_scans])
    return np.moveaxis(grams[..., *np.tril_indices(grams.shape[-1])], 0, 2).copy()


@dataclass(frozen=True, eq=False)
class GroupedMixedFit(MixedFit, OwnDesignFit):
    """Its kept images are whitened with the pooled θ alone, and not by the weights."""

    weighting: VarianceGroups

    @property
    def unweighted(self) -> GroupedMixedFit:
        return self

    def weights_at(self, nodes: slice) -> NDArray:
        observed = None if self.first.shares_design else ~self.is_missing(nodes)
        return self.weighting.weights_of(observed, self.parameters[:, nodes])

    def block(self, design: MixedDesign, values: NDArray, nodes: slice) -> NodeBlock:
        return NodeBlock(design, values, self.weights_at(nodes))

    def grams_at(self, nodes: slice, repeats: NDArray) -> NDArray:
        values = self.observed(self.layers[EFFECT][:, nodes], nodes).T
        block = self.block(self.pooled.design, values, nodes)
        return packed_grams(block, self.pooled.theta, repeats[None])[0]

    def local_design(self, design: int) -> tuple[Basis, NDArray]:
        roots = np.sqrt(self.weights_at(slice(design, design + 1))[:, 0])
        return self.pooled.basis_of(roots), roots > 0
