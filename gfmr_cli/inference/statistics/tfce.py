"""Threshold-free cluster enhancement (Smith and Nichols, 2009, NeuroImage 44:83), exactly.

A node's value is ∫ extent(h)^E · h² dh, from 0 to its own height, where extent(h) is the size of
its cluster among the nodes of its sign that reach h. Nodes are taken from the highest down, and
each joins the clusters that it touches. A cluster keeps its extent until the next node joins it, so
the integral is a sum along a path in the tree of those joins.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.graph import Graph
from gfmr_cli.inference.statistics.largest_tfce import largest_tfce
from gfmr_cli.solvers.kernels.jit import kernel


@dataclass(frozen=True, eq=False)
class TfceTransform:
    starts: NDArray  # M + 1: node v's neighbours are neighbours[starts[v] : starts[v + 1]]
    neighbours: NDArray

    @classmethod
    def of(cls, graph: Graph) -> TfceTransform:
        ends = np.vstack([graph.edges, graph.edges[:, ::-1]]).T
        near = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (graph.n_nodes,) * 2)
        return cls(near.indptr.astype(np.uint32), near.indices.astype(np.uint32))

    def __call__(self, heights: NDArray, E: float, floor: float = 0.0) -> NDArray:
        """Return one map's enhanced values, with their signs. The integral starts at `floor`."""
        heights = np.ascontiguousarray(heights, np.float32)
        keys, enhanced = np.empty(len(heights), np.uint64), np.zeros(len(heights), np.float32)
        keys = keys[: _pack(heights, floor, keys)]
        keys.sort()
        powers = _powers(len(heights), E)
        _enhance(keys, heights, self.starts, self.neighbours, powers, floor, enhanced)
        return enhanced

    def largest(self, heights: NDArray, E: float, floor: float = 0.0) -> np.float32:
        """Return the largest magnitude among those values."""
        heights, powers = np.ascontiguousarray(heights, np.float32), _powers(len(heights), E)
        return np.float32(largest_tfce(heights, (self.starts, self.neighbours), powers, E, floor))


@lru_cache(3)
def _powers(n_nodes: int, E: float) -> NDArray:
    return np.arange(n_nodes + 1.0) ** E


@kernel
def _pack(heights: NDArray, floor: float, keys: NDArray) -> int:
    """Fill `keys` with the nodes above the floor, and return their number.

    The keys sort by falling magnitude and end in the node, which is far quicker than an argsort.
    """
    bits, count = heights.view(np.uint32), 0
    for v in range(len(heights)):
        keys[count] = np.uint64(~bits[v] & 0x7FFFFFFF) << np.uint64(32) | np.uint64(v)
        count += abs(heights[v]) > floor
    return count


@kernel
def _enhance(
    keys: NDArray,
    heights: NDArray,
    starts: NDArray,
    neighbours: NDArray,
    powers: NDArray,
    floor: float,
    enhanced: NDArray,
) -> None:
    """Fill `enhanced`, by union–find over the nodes' ranks. A cluster's root is its first rank."""
    count = len(keys)
    side = np.zeros(len(heights), np.int8)  # 0 until the node has been taken
    cluster_of = np.empty(len(heights), np.uint32)
    parent, latest = np.empty(count, np.uint32), np.empty(count, np.uint32)
    follower = np.empty(count + 1, np.uint32)  # the next rank to join a rank's cluster
    extent, volume = np.empty(count, np.uint32), np.empty(count + 1)
    touched = np.empty(len(heights) + 1, np.uint32)
    for rank in range(count):
        v = np.uint32(keys[rank])
        sign, n_touched = np.int8(1 if heights[v] > 0 else -1), 0
        for e in range(starts[v], starts[v + 1]):  # No branch: its outcome would be a coin toss.
            touched[n_touched] = neighbours[e]
            n_touched += side[neighbours[e]] == sign
        own, size = np.uint32(rank), 1
        parent[rank], follower[rank] = rank, count
        for i in range(n_touched):
            other = parent[cluster_of[touched[i]]]
            while parent[other] != other:
                parent[other] = parent[parent[other]]
                other = parent[other]
            if other != own:
                size += extent[latest[other]]
                follower[latest[other]] = rank
                parent[max(own, other)] = min(own, other)
                own = min(own, other)
        side[v], cluster_of[v], latest[own], extent[rank] = sign, own, rank, size
        volume[rank] = abs(np.float64(heights[v])) ** 3 / 3
    volume[count] = floor**3 / 3
    total = np.zeros(count + 1)
    for rank in range(count - 1, -1, -1):
        after = follower[rank]
        total[rank] = total[after] + powers[extent[rank]] * (volume[rank] - volume[after])
        v = np.uint32(keys[rank])
        enhanced[v] = side[v] * total[rank]
