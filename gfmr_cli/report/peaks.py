"""The table of peaks: the local maxima of |t| or F in each significant cluster.

Every value in a row is that of one node, so a row can be copied into a paper as it is.
"""

import itertools
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.clusters import ClusterFinder, ClusterTable, Row, p_of
from gfmr_cli.results.names import COHENS_D, LOGP, LOGP_ACROSS, PARTIAL_R, SIZE_LIMIT_STATS
from gfmr_cli.results.record import TermTest
from gfmr_cli.results.stored import Maps

SEPARATION = 8.0  # between the peaks of a cluster: in mm, or on a curve in points
_LOGPS = {"p_uncorrected": LOGP, "p_fwe_across_terms": LOGP_ACROSS}  # by column


class PeakTable:
    def __init__(
        self, finder: ClusterFinder, table: ClusterTable, maps: Maps, test: TermTest
    ) -> None:
        assert maps.statistic is not None and maps.logp is not None
        self._finder, self._letter, self._statistic = finder, test.letter, maps.statistic
        self._logp, self._others = maps.logp, _other_maps(finder, maps, test)
        self.columns, self.rows = ["cluster", *self.row(0)][:-1], list[Row]()
        signs = np.array([0, *(-1 if x.get("sign") == "negative" else 1 for x in table.rows)])
        labels = table.label_map(len(maps.statistic))
        heights = signs[labels] * maps.statistic
        is_peak = _local_maxima(heights, labels, finder.ends)
        for number, nodes in enumerate(table.members, 1):
            nodes = nodes[is_peak[nodes]]
            for node in self._separated(nodes[np.argsort(-heights[nodes], kind="stable")]):
                self.rows.append({"cluster": number, **self.row(node)})

    def row(self, node: int) -> Row:
        """Return where a node is, its values, and lastly its "index" in the mask."""
        finder = self._finder
        row = finder.coordinates_of(node)
        row |= {self._letter: self._statistic[node].item(), "p_fwe": p_of(self._logp[node])}
        row |= {"region": finder.region_of(node)} | finder.part_of(node)
        values = {name: x[node].item() for name, x in self._others.items()}
        row |= {name: p_of(x) if name in _LOGPS else x for name, x in values.items()}
        return row | {"index": node}

    def leading(self, n_clusters: int) -> list[Row]:
        """Return the highest peaks of the first clusters: three each, or more if there is room."""
        rows = (x for x in self.rows if x["cluster"] <= n_clusters)
        clusters = [list(x) for _, x in itertools.groupby(rows, itemgetter("cluster"))]
        lengths = range(3, 2 * n_clusters + 1)
        fitting = (k for k in lengths if sum(len(x[:k]) for x in clusters) <= 2 * n_clusters)
        most = max(fitting, default=3)
        return [row for cluster in clusters for row in cluster[:most]]

    def _separated(self, nodes: NDArray) -> list[int]:
        """Keep each of these nodes, highest first, unless one that was kept is too near."""
        coordinates = self._finder.locations.coordinates
        if len(nodes) == 1 or "node" in coordinates:  # Regions and parcels have no distances.
            return nodes.tolist()
        spatial = [x[nodes] for name, x in coordinates.items() if name in ("x", "y", "z")]
        points = np.column_stack(spatial or [self._finder.index[nodes, 0]])
        kept = []
        while len(nodes):
            kept.append(int(nodes[0]))
            is_far = np.linalg.norm(points - points[0], axis=1) >= SEPARATION - 1e-6
            nodes, points = nodes[is_far], points[is_far]
        return kept


def _local_maxima(heights: NDArray, labels: NDArray, ends: NDArray) -> NDArray:
    """Return a mask of the nodes that no neighbour in their own cluster exceeds."""
    first, second = ends[:, (labels[ends[0]] == labels[ends[1]]) & (labels[ends[0]] > 0)]
    is_peak = np.ones(len(heights), bool)
    is_peak[first[heights[first] < heights[second]]] = False
    is_peak[second[heights[second] < heights[first]]] = False
    return is_peak


def _other_maps(finder: ClusterFinder, maps: Maps, test: TermTest) -> dict[str, NDArray]:
    """Return the maps of the further columns that the folder has, by column."""
    stored, label = finder.stored, maps.label
    found = {name: stored.added_map(label, stat) for name, stat in _LOGPS.items()}
    found["tested_estimate" if stored.record.is_weighted(test) else "estimate"] = maps.unpenalised
    for size in PARTIAL_R, COHENS_D:
        found[size] = stored.added_map(label, size)
        # The intervals do not belong to a test that has the blocks' means in a model of its own.
        stats = (
            () if stored.record.adds_blocks(test) or found[size] is None else SIZE_LIMIT_STATS[size]
        )
        for stat, end in zip(stats, ("lower", "upper"), strict=False):
            found[f"{size}_{end}"] = stored.added_map(label, stat)
    return {name: values for name, values in found.items() if values is not None}
