"""The test of a mixed model: flipping the signs of whole groups' scores.

At each node the model without the effect is fitted by REML, with a θ of its own. A group's score is
xᵀV⁻¹r over its scans, where r is that model's residual, and x the tested regressor adjusted for
the other terms. The sum of the scores is Rao's statistic. Different groups' scores are independent
whether or not V is right, and V knows nothing of their signs. This is a sign-flip score test
(Hemerik, Goeman and Finos, 2020, JRSS B 82:841).

The flips go through Smith's method, which adjusts each flipped regressor for the other terms. That
keeps the level with few groups. The statistic focal compares nodes with each other, so it needs the
same weights at all of them: it works on the scans as the pooled θ whitens them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.random.effects import RandomEffects, are_same_partition
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.group_rows import on_kept_rows
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.inference.permutation.smith import Shuffles, Smith
from gfmr_cli.model.dataset import ArrayDataset
from gfmr_cli.model.lazy_arrays import Arrays, derive
from gfmr_cli.model.linalg import inverse_root, reciprocal
from gfmr_cli.model.nodewise.base import EFFECT, sampled_nodes
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.blocks import NodeBlock
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.mixed.reml import search
from gfmr_cli.model.nodewise.mixed.variance_groups import GroupedMixedFit, GroupWeights
from gfmr_cli.model.nodewise.nuisance import BlockMeans, membership
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.model.replicator import Generators
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.threads import Workers

VALUES_AT_ONCE = 500_000
TOLERANCE = 1e-2  # of the search for θ, which only sets the weights of the scores


@dataclass(frozen=True, eq=False)
class GroupScores:
    hypothesis: Hypothesis
    study: Study  # with one design for all nodes, for Smith's method
    scores: Sequence[NDArray]  # q arrays of groups×M, scaled so that their sums are correlations

    @classmethod
    def of(cls, study: Study, hypothesis: Hypothesis, workers: Workers) -> GroupScores:
        fit, (n, q), runner = study.nodewise, hypothesis.X.shape, study.images.runner
        assert isinstance(fit, MixedFit)
        pooled, reduced = fit.pooled, fit.design_of(hypothesis.Z.explicit())
        regressors = pooled.whitener.unwhiten(hypothesis.X).T
        members = membership(study.groups)
        df = hypothesis.df + q

        def without_effect(nodes: slice | NDArray) -> tuple[NDArray, NDArray]:
            """Return the model's m×n residuals, and the values that the reduced model is left."""
            residuals = fit.residuals_at(study.images.block(nodes), nodes)
            values = residuals + reml_effects(fit, hypothesis, nodes) @ regressors
            return residuals, values * (fit.reml.residual_variances[nodes, None] > 0)

        group_weights = None
        if isinstance(fit, GroupedMixedFit):  # Those of the whole model would know the labels.
            weighting, sample = fit.weighting, sampled_nodes(fit)
            group_weights = runner.run(
                lambda: GroupWeights.of(weighting, NodeBlock(reduced, without_effect(sample)[1]))
            )

        def of_block(nodes: slice) -> tuple[Arrays, Arrays]:
            residuals, values = without_effect(nodes)
            block, weights = NodeBlock(reduced, values), None
            if group_weights:
                block = block.weighted(weights := group_weights.estimate(block)[1])
            whole = NodeBlock(pooled.design, residuals, weights)
            theta = search(block, fit.reml.theta[nodes], TOLERANCE).theta
            null = block.conditional_residuals(theta)
            null *= np.sqrt(reciprocal(df * block.residual_variances(theta)))[:, None]
            own = own_regressors(whole, theta, hypothesis.directions) * null[:, None]
            by_group = members @ own.reshape(-1, n).T
            found = list(np.moveaxis(by_group.reshape(-1, len(own), q), 2, 0))
            if not fit.shares_design:
                null = block.conditional_residuals(pooled.theta).T
                found.append(pooled.whitener.from_conditional(null))
            return found, ()

        heights = [study.n_groups] * q + [n] * (not fit.shares_design)
        blocks = study.images.blocks(VALUES_AT_ONCE)
        arrays, _ = derive(runner, of_block, heights, blocks, workers.threads)
        shared = study if fit.shares_design else study_of(arrays[q], study)
        return cls(hypothesis, shared, arrays[:q])

    def smith(self, scheme: Scheme, threads: int) -> Smith:
        kept = on_kept_rows(self.hypothesis, self.study.groups)
        smith = Smith.of(self.study, kept, scheme, threads, ReducedModel.of(kept))
        return ScoreFlips(**vars(smith), whole=self.hypothesis, scores=self.scores)


@dataclass(frozen=True, eq=False)
class ScoreFlips(Smith):
    """Its correlations come from the scores, and its products, for focal, from the kept rows."""

    whole: Hypothesis  # on all rows
    scores: Sequence[NDArray]

    has_scores = True

    def fit(self, study: Study, rngs: Generators) -> Shuffles:
        shuffles, (n, q) = super().fit(study, rngs), self.whole.X.shape
        signs = shuffles.drawn[1]
        flipped = (signs.T[:, :, None] * self.whole.X[:, None]).reshape(n, -1)
        adjusted = self.whole.Z.residuals(flipped).reshape(n, -1, q)
        roots = inverse_root(np.einsum("nbi,nbj->bij", adjusted, adjusted)).astype(np.float32)
        by_group = signs[:, np.unique(self.units, return_index=True)[1]].astype(np.float32)
        correlations = roots @ np.stack([by_group @ x for x in self.scores], axis=1)
        # They are rescaled to give the same t or F on the fewer degrees of freedom of those rows.
        ratio = np.float32(max(self.hypothesis.df, 1) / self.whole.df)
        explained = np.einsum("bqm,bqm->bm", correlations, correlations)[:, None]
        correlations /= np.sqrt(ratio + (1 - ratio) * explained)
        return shuffles._replace(correlations=correlations)


def study_of(residuals: NDArray, study: Study) -> Study:
    """Return the study of the reduced model's whitened residuals, in which none is missing."""
    (n, M), dataset = residuals.shape, ArrayDataset(study.graph, {EFFECT: residuals})

    def of_block(nodes: slice) -> NDArray:
        return np.einsum("nm,nm->m", *[residuals[:, nodes]] * 2, dtype=float)

    squares = np.concatenate(list(dataset.runner.map(of_block, dataset.blocks())))
    totals = dataset.weighted_sums(study.basis.U.T).astype(float)
    sums = Sums(totals[None], squares, np.zeros(M), np.zeros(n, int))
    return replace(study, nodewise=NodeFit(study.basis, sums), kept_images=dataset)


def are_modelled(blocks: NDArray, random: RandomEffects, X: NDArray) -> bool:
    """Return whether the model has the blocks already, as a grouping factor or among X."""
    if any(are_same_partition(blocks, x.levels) for x in random.factors):
        return True
    means = BlockMeans.of(blocks, np.ones(len(X)))
    return means.are_spanned_by(np.linalg.qr(X)[0])


def reml_effects(fit: MixedFit, hypothesis: Hypothesis, nodes: slice | NDArray) -> NDArray:
    """Return the m×q REML estimates along the hypothesis's directions."""
    of_offset = np.outer(fit.sums.offset[nodes], hypothesis.X.T @ fit.basis.ones)
    return fit.reml.C[nodes] @ hypothesis.directions.T + of_offset


def own_regressors(whole: NodeBlock, theta: NDArray, directions: NDArray) -> NDArray:
    """Return m×q×n: the tested regressors, adjusted and orthonormal under each node's own V."""
    q, k = directions.shape
    solved = whole.solve(theta[:, None], np.vstack([directions, np.eye(k)]))
    tested, every = np.split(solved.roots[:, 0], [q], axis=1)
    weights = inverse_root(tested @ np.swapaxes(tested, 1, 2)) @ tested @ np.swapaxes(every, 1, 2)
    weights *= np.all(solved.is_estimable[:, :q, None], axis=1, keepdims=True)
    return (weights.reshape(-1, k) @ whole.design.X.T).reshape(len(whole), q, -1)
