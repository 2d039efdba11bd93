"""The test of a mixed model: flipping the signs of whole groups' scores.

At each node the model without the effect is fitted by REML, with a θ of its own. A group's score is
xᵀV⁻¹r over its scans, for the tested regressor x and that model's residuals r. The scores of
different groups are independent, whether or not V is right. Their sum is divided by the root of
the sum of their squares, which no flip changes. This is a sign-flip score test (Hemerik, Goeman and
Finos, 2020, JRSS B 82:841).

The residuals are written as images whose products with the whitened regressor are those scores.
Smith's method and every statistic then apply to these images as to any others. That method also
adjusts each flipped regressor for the other terms, which keeps the level with few groups.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.design.random.effects import RandomEffects, is_nested
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.model.dataset import EFFECT, ArrayDataset
from gfmr_cli.model.linalg import inverse_root, reciprocal
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.blocks import MixedDesign, NodeBlock
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.mixed.reml import search
from gfmr_cli.model.nodewise.nuisance import BlockMeans
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.threads import Workers, ordered_map

VALUES_AT_ONCE = 500_000
TOLERANCE = 1e-2  # of the search for θ, which only sets the weights of the scores


@dataclass(frozen=True, eq=False)
class GroupScores:
    hypothesis: Hypothesis
    study: Study  # whose images are the residuals of the model without the effect, of length 1 or 0
    grams: NDArray  # M×q×q: the sums of the products of the groups' scores
    wald: NDArray  # M: the t or F of the whole model, by REML
    estimate: NDArray  # M: that model's coefficient along the first direction

    @classmethod
    def of(cls, study: Study, hypothesis: Hypothesis, workers: Workers) -> GroupScores:
        fit, (n, q), M = study.nodewise, hypothesis.X.shape, study.graph.n_nodes
        assert isinstance(fit, MixedFit)
        reduced = fit.design_of(hypothesis.Z.explicit())
        by_group = [sparse.csr_array((x, (study.groups, np.arange(n)))) for x in hypothesis.X.T]
        images, grams = study.images.empty_images(M, np.float32), np.empty((M, q, q))
        wald, estimate, squares = np.empty((3, M))
        offset = np.outer(study.basis.U.T @ study.basis.ones, study.sums.offset)

        def of_block(nodes: slice) -> None:
            residuals, C = fit.residuals_at(study.images.block(nodes), nodes), fit.reml.C[nodes]
            effects = (C + offset[:, nodes].T) @ hypothesis.directions.T
            wald[nodes] = _wald(fit, residuals, nodes, hypothesis.directions, effects)
            estimate[nodes] = effects[:, 0]
            residuals += effects @ hypothesis.directions @ fit.pooled.design.X.T
            whitened = _null_residuals(fit, reduced, residuals, nodes)
            whitened *= reciprocal(np.linalg.norm(whitened, axis=0))
            scores = np.array([x @ whitened for x in by_group])
            grams[nodes] = np.einsum("igm,jgm->mij", scores, scores)
            images[:, nodes], squares[nodes] = whitened, np.sum(whitened**2, axis=0)

        list(ordered_map(of_block, study.images.blocks(VALUES_AT_ONCE), workers.threads))
        dataset = ArrayDataset(study.graph, {EFFECT: images})
        totals = dataset.weighted_sums(study.basis.U.T).astype(float)
        sums = Sums(totals[None], squares, np.zeros(M), np.zeros(n, int))
        of_residuals = replace(study, nodewise=NodeFit(study.basis, sums), kept_images=dataset)
        return cls(hypothesis, of_residuals, grams, wald, estimate)

    def smith(self, scheme: Scheme, threads: int) -> Smith:
        """Return what flips the scores. Its t is near the standardised sum of the scores."""
        smith = Smith.of(self.study, self.hypothesis, scheme, threads, whiten=False)
        df = max(self.hypothesis.df + smith.rows, self.study.n_groups)
        return replace(smith, standardisers=inverse_root(df * self.grams).astype(np.float32))


def are_modelled(blocks: NDArray, random: RandomEffects, X: NDArray) -> bool:
    """Return whether the model has the blocks already, as a grouping factor or among X."""
    if any(is_nested(blocks, x.levels) and is_nested(x.levels, blocks) for x in random.factors):
        return True
    means = BlockMeans.of(blocks, np.ones(len(X)))
    return bool(np.sum((means.rows @ np.linalg.qr(X)[0]) ** 2) > len(means) - 1e-6)


def _wald(
    fit: MixedFit, residuals: NDArray, nodes: slice, directions: NDArray, effects: NDArray
) -> NDArray:
    """Return the t or F of the m×q effects; or 0 where there is no noise, or too few scans."""
    solved = NodeBlock(fit.pooled.design, residuals).solve(fit.reml.theta[nodes, None], directions)
    roots, scales = solved.roots[:, 0], fit.reml.residual_variances[nodes]
    standardised = np.einsum("mij,mj->mi", inverse_root(roots @ np.swapaxes(roots, 1, 2)), effects)
    standardised *= (np.sqrt(reciprocal(scales)) * solved.is_estimable.all(axis=1))[:, None]
    return standardised[:, 0] if len(directions) == 1 else np.mean(standardised**2, axis=1)


def _null_residuals(fit: MixedFit, reduced: MixedDesign, values: NDArray, nodes: slice) -> NDArray:
    """Return the n×m images whose products with whitened regressors are the null model's scores."""
    has_noise = fit.reml.residual_variances[nodes] > 0
    block = NodeBlock(reduced, values * has_noise[:, None])
    theta = search(block, fit.reml.theta[nodes], TOLERANCE).theta
    return fit.pooled.whitener.from_conditional(block.conditional_residuals(theta).T)
