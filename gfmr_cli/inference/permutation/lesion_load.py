"""Strata of similar lesion load, for permuting sparse images beside a confound such as volume.

In lesion masks a scan's variance rises with its load. So does that of a clinical score, whose mean
is seldom a straight line in the volume either. Scans of very different loads are then not
exchangeable, but scans for which the confounds predict the same load are. This is a restricted
permutation test of conditional independence, with strata that are gfmr's own.
"""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.model.study import Study

STRATUM = 6  # scans, at least. Smaller strata cost power, and larger ones let curvature through.
LEAST_EXPLAINED = 0.2  # of the variance of the load within blocks, by the confounds


def load_strata(study: Study, hypothesis: Hypothesis) -> NDArray | None:
    """Return each scan's stratum, within any blocks; or None if no confound predicts the load."""
    n, Z = len(hypothesis.X), hypothesis.Z
    blocks = np.zeros(n, int) if hypothesis.blocks is None else hypothesis.blocks
    images = study.images
    load = images.runner.total(lambda x: images.block(x).sum(axis=1, dtype=float), images.blocks())
    sizes = np.bincount(blocks)
    load = load - (np.bincount(blocks, load) / sizes)[blocks]
    residuals = Z.residuals(load)
    if not residuals @ residuals / (n - Z.rank) < (1 - LEAST_EXPLAINED) * load @ load / n:
        return None
    predicted = np.round((load - residuals) / load.std(), 6)
    order, ranks = np.lexsort((predicted, blocks)), np.empty(n, int)
    ranks[order] = np.arange(n) - (np.cumsum(sizes) - sizes)[blocks[order]]
    counts = np.maximum(sizes // STRATUM, 1)
    return (np.cumsum(counts) - counts)[blocks] + ranks * counts[blocks] // sizes[blocks]
