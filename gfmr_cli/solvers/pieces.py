"""Connected pieces of a graph."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.graph import Differences
from gfmr_cli.solvers.jit import kernel
from gfmr_cli.solvers.precision import Precision


def label_pieces(edges: NDArray, joined: NDArray, n_nodes: int) -> NDArray:
    """For each node, the smallest node that the `joined` edges connect it to."""
    labels = np.empty(n_nodes, np.int64)
    _label(np.ascontiguousarray(edges, np.int32), joined, labels)
    return labels


def average_over_pieces(
    maps: NDArray,
    differences: Differences,
    joined: NDArray | None = None,
    precision: Precision | None = None,
) -> NDArray:
    """Each map, made constant on every piece that the `joined` edges (default: all) connect."""
    if joined is None:
        joined = np.ones(len(differences), bool)
    labels = label_pieces(differences.nodes, joined, maps.shape[1])
    sizes = np.bincount(labels)[labels]
    means = np.array([np.bincount(labels, values)[labels] / sizes for values in maps])
    return precision.levelled(maps, means, labels) if precision else means


@kernel
def _label(edges: NDArray, joined: NDArray, labels: NDArray) -> None:
    for node in range(len(labels)):
        labels[node] = node
    for e in range(len(edges)):
        if joined[e]:
            u, v = np.int64(edges[e, 0]), np.int64(edges[e, 1])
            while labels[u] != u:
                labels[u] = labels[labels[u]]
                u = labels[u]
            while labels[v] != v:
                labels[v] = labels[labels[v]]
                v = labels[v]
            labels[max(u, v)] = min(u, v)
    for node in range(len(labels)):
        labels[node] = labels[labels[node]]
