"""Permuting within blocks, and whether the scans of a block are exchangeable.

The subjects of a site are. The visits of a subject are not, once subjects have slopes of their own
or neighbouring visits are correlated. Where no groups say which kind the blocks are, it is judged
from the images. These rules are gfmr's own, and their limits come from simulated null studies.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.design.basis.levels import find_factor
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.nuisance import BlockMeans
from gfmr_cli.model.study import Study, number_groups

LARGEST_SUBJECT = 20  # scans in a block, on average. Larger blocks are mostly sites.
LEAST_CORRELATION = 0.25  # within many small blocks, at which they are taken for subjects
N_CHECKS, MOST_EXCEEDING = 199, 3  # permutations that check the blocks' slopes, at p ≤ 0.02
MOST_NODES, MOST_VALUES = 2000, 2_000_000  # in the sample that is examined


def within_blocks(order: NDArray, blocks: NDArray) -> NDArray:
    """Restrict a permutation: each block's places take its own rows, in the permutation's order."""
    restricted = np.empty_like(order)
    restricted[np.argsort(blocks, kind="stable")] = order[np.argsort(blocks[order], kind="stable")]
    return restricted


def are_many_and_small(blocks: NDArray) -> bool:
    """Return whether the blocks are at least twice as many as their mean size, as subjects are."""
    return bool((blocks.max() + 1) ** 2 >= 2 * len(blocks))


def behave_as_subjects(study: Study, hypothesis: Hypothesis, strict: bool) -> bool:
    """Return whether the blocks' scans are alike, or differ in slope, as repeated scans do.

    A `strict` check of the slopes has p ≤ 0.005. It is for warnings, which must seldom be false.
    """
    blocks = hypothesis.blocks
    assert blocks is not None
    is_large = len(blocks) > LARGEST_SUBJECT * (blocks.max() + 1)
    if is_large and strict:
        return False
    return study.images.runner.run(lambda: _behave_as_subjects(study, hypothesis, strict, is_large))


def _behave_as_subjects(study: Study, hypothesis: Hypothesis, strict: bool, is_large: bool) -> bool:
    blocks = hypothesis.blocks
    assert blocks is not None
    values, means = _sample(study), BlockMeans.of(blocks, hypothesis.ones)
    are_alike = _intraclass_correlation(values, means, hypothesis.ones) >= LEAST_CORRELATION
    if are_alike and are_many_and_small(blocks):
        return True
    if is_large and not (are_alike or _share_a_schedule(hypothesis.X, blocks)):
        return False  # A real effect may well differ between sites.
    return _slopes_differ(values, hypothesis, blocks, strict or is_large)


def _share_a_schedule(X: NDArray, blocks: NDArray) -> bool:
    """Return whether the regressors take the same values in every block, as times of visits do."""
    return len(np.unique(X.round(9), axis=0)) <= np.bincount(blocks).max()


def n_subjects_in_design(study: Study, hypothesis: Hypothesis, design: NDArray) -> int:
    """Count the levels of a factor in the design, if they differ in slope as subjects do; or 0."""
    if not len(factor := find_factor(design, np.ones(design.shape[1], bool))):
        return 0
    levels = number_groups((design[:, factor] == 1) @ np.arange(1, len(factor) + 1))
    if np.bincount(levels).max() <= 2 or not are_many_and_small(levels):
        return 0
    means = BlockMeans.of(levels, hypothesis.ones)
    if np.abs(means.rows @ hypothesis.X).max() > 1e-6:  # The effect is not one within the levels.
        return 0
    differ = study.images.runner.run(
        lambda: _slopes_differ(_sample(study), hypothesis, levels, True)
    )
    return len(means) if differ else 0


def _sample(study: Study) -> NDArray:
    n_nodes = min(MOST_NODES, max(MOST_VALUES // len(study.groups), 1))
    return study.images.block(slice(None, None, -(-study.graph.n_nodes // n_nodes))).astype(float)


def _intraclass_correlation(values: NDArray, means: BlockMeans, ones: NDArray) -> float:
    """Return the fraction of the variance that lies between blocks, averaged over the nodes."""
    total = np.sum((values - np.outer(ones, ones @ values / (ones @ ones))) ** 2, axis=0)
    within = np.sum(means.demeaned(values) ** 2, axis=0)[total > 0] / total[total > 0]
    return 1 - within.mean() * (len(ones) - 1) / (len(ones) - len(means)) if len(within) else 0


def _slopes_differ(values: NDArray, hypothesis: Hypothesis, blocks: NDArray, strict: bool) -> bool:
    """Test whether the blocks' own slopes on X scatter more than permuting within them allows.

    That scatter is the variance of the estimate, which permuting would understate. It is squared
    before it is summed over the nodes, so that an excess in a small region counts.
    """
    X, rng = hypothesis.X, np.random.default_rng(0)
    residuals = hypothesis.Z.with_columns(X).residuals(values)
    norms = np.linalg.norm(residuals, axis=0)
    residuals *= reciprocal(norms * (norms > 1e-5 * np.linalg.norm(values, axis=0)))

    def scatter(regressors: NDArray) -> float:
        by_node = np.zeros(residuals.shape[1])
        for x in regressors.T:
            scores = sparse.csr_array((x, (blocks, np.arange(len(x))))) @ residuals
            scores -= np.outer(np.bincount(blocks, x**2), scores.sum(axis=0))
            by_node += np.einsum("ij,ij->j", scores, scores)
        return float(by_node @ by_node)

    observed, exceeding = scatter(X), 0
    for _ in range(N_CHECKS):
        exceeding += scatter(X[within_blocks(rng.permutation(len(X)), blocks)]) >= observed
        if exceeding > (0 if strict else MOST_EXCEEDING):
            return False
    return True
