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
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE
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
        deviation at the others. Its plain mean would depend on which nodes it lacks. Confound
        images are averaged likewise. A region's first-level variance is the mean of its nodes',
        which is that of their mean if their errors are perfectly correlated.
        """
        nodes = np.flatnonzero(regions > 0)
        numbers, which, sizes = np.unique(regions[nodes], return_inverse=True, return_counts=True)
        members = sparse.csr_array(
            (np.ones(len(nodes)), (nodes, which)), (len(regions), len(sizes))
        )
        means = {name: _means(study, name, members) for name in study.images.layers}
        graph = Graph.from_edges(np.empty((0, 2), int), len(sizes))
        fitted = same_model_on(study, means, graph, workers)
        return cls(fitted, numbers[fitted.nodes], sizes[fitted.nodes])

    def test(self, whole: PreparedTest, n_perm: int) -> tuple[Pointwise, NDArray]:
        """Return each region's own results, and its p corrected by the largest t or F of all."""
        test = whole.on(self.study)
        with tempfile.TemporaryFile() as file:
            checkpoint = Checkpoint(file, PLAIN_MAXIMUM.width, {})
            return test.pointwise(), test.evidence(checkpoint, PLAIN_MAXIMUM, n_perm).p_fwe


def _means(study: Study, layer: str, members: sparse.csr_array) -> NDArray:
    """Return the n × regions means of a layer, given the nodes × regions `members`."""

    def of_block(block: slice) -> NDArray:
        values = _observed(study, layer, block)
        means = np.nanmean(values, axis=0) * (layer != VARIANCE)  # Those must stay positive.
        rows = means[None], np.nan_to_num(values - means), 1.0 * np.isfinite(values)
        return np.vstack([x @ members[block] for x in rows])

    levels, *by_scan = study.images.runner.total(of_block, study.images.blocks())
    deviations, counts = np.split(np.array(by_scan), 2)
    return levels / members.sum(axis=0) + deviations / np.where(counts > 0, counts, np.nan)


def _observed(study: Study, layer: str, nodes: slice) -> NDArray:
    """Return a layer as it was given, with NaN where the effect is missing."""
    values = study.images.block(nodes, layer)
    if layer == EFFECT:
        return study.nodewise.observed(values, nodes) + study.sums.offset[nodes]
    return np.where(study.nodewise.is_missing(nodes), np.nan, values)


def study_within(study: Study, roi: NDArray, workers: Workers) -> Study:
    """Return the study of the nodes in the mask `roi` alone."""
    size, done, images = int(roi.sum()), 0, study.images
    needed = 4 * len(study.groups) * size * len(images.layers)
    require_memory(needed, "Testing this ROI", "Give a smaller --roi.")
    layers = {name: images.empty_images(size, images.dtype.type) for name in images.layers}

    def of_block(block: slice) -> dict[str, NDArray]:
        return {name: _observed(study, name, block)[:, roi[block]] for name in images.layers}

    for found in images.runner.map(of_block, [x for x in images.blocks() if roi[x].any()]):
        some = slice(done, done := done + found[EFFECT].shape[1])
        for name, values in layers.items():
            values[:, some] = found[name]
    return same_model_on(study, layers, study.graph.subgraph(roi), workers, study.order)
