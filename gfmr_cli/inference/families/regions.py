"""Tests of regions that were chosen beforehand: within one ROI, or of the means of an atlas's.

Each fits the study's node model to the region's values alone, so that an effect outside it can lend
it nothing by smoothing or by a cluster's extent. The shuffles, and any weights, stay those of the
whole map, where there are nodes enough to estimate them.
"""

import tempfile
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.graph import Graph
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.effects.pointwise import Pointwise
from gfmr_cli.inference.permutation_tests import PreparedTest
from gfmr_cli.inference.statistics.register import PLAIN_MAXIMUM
from gfmr_cli.model.specification import same_model_on
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.runtime.threads import Workers


@dataclass(frozen=True, eq=False)
class RegionMeans:
    """The study of each scan's mean in each region."""

    study: Study
    numbers: NDArray  # of its regions, in the atlas
    sizes: NDArray  # their numbers of nodes

    @classmethod
    def of(cls, study: Study, regions: NDArray, workers: Workers) -> "RegionMeans":
        """`regions` gives each node's region, or 0 for none.

        A scan that lacks some of a region's nodes gets the region's mean level plus its own mean
        deviation at the others. Its plain mean would depend on which nodes it lacks.
        """
        nodes = np.flatnonzero(regions > 0)
        numbers, which, sizes = np.unique(regions[nodes], return_inverse=True, return_counts=True)
        members = sparse.csr_array(
            (np.ones(len(nodes)), (nodes, which)), (len(regions), len(sizes))
        )
        (deviations, counts), levels = np.zeros((2, len(study.groups), len(sizes))), 0.0
        for block in study.images.blocks():
            values = study.nodewise.observed(study.images.block(block), block)
            means = np.nanmean(values, axis=0)
            deviations += np.nan_to_num(values - means) @ members[block]
            counts += (1.0 * np.isfinite(values)) @ members[block]
            levels += (means + study.sums.offset[block]) @ members[block]
        values = levels / sizes + deviations / np.where(counts > 0, counts, np.nan)
        graph = Graph.from_edges(np.empty((0, 2), int), len(sizes))
        fitted = same_model_on(study, values, graph, workers)
        return cls(fitted, numbers[fitted.nodes], sizes[fitted.nodes])

    def test(self, whole: PreparedTest, n_perm: int) -> tuple[Pointwise, NDArray]:
        """Return each region's own results, and its p corrected by the largest t or F of all."""
        test = whole.on(self.study)
        with tempfile.TemporaryFile() as file:
            checkpoint = Checkpoint(file, PLAIN_MAXIMUM.width, {})
            return test.pointwise(), test.evidence(checkpoint, PLAIN_MAXIMUM, n_perm).p_fwe


def study_within(study: Study, roi: NDArray, workers: Workers) -> Study:
    """Return the study of the nodes in the mask `roi` alone."""
    size, done = int(roi.sum()), 0
    require_memory(4 * len(study.groups) * size, "Testing this ROI", "Give a smaller one.")
    values = study.images.empty_images(size, study.images.dtype.type)
    for block in (x for x in study.images.blocks() if roi[x].any()):
        whole = study.nodewise.observed(study.images.block(block), block) + study.sums.offset[block]
        some = whole[:, roi[block]]
        values[:, done : done + some.shape[1]], done = some, done + some.shape[1]
    return same_model_on(study, values, study.graph.subgraph(roi), workers, study.order)
