"""Loops over the edges of a graph, for MAPS maps at once.

Arrays have one row per node or edge, and one column per map, so one vector instruction serves all
maps, on a graph of any shape.
"""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.solvers.kernels.jit import kernel
from gfmr_cli.solvers.kernels.simd import SLICE, load_slice, maximum, minimum, store, zeros_like

MAPS = SLICE
NODES_IN_A_BLOCK = 256
PRODUCTS_AT_ONCE = 12
Duals = tuple[NDArray, NDArray, NDArray, NDArray]  # values and weights: on edges, then on nodes
Wavefront = tuple[NDArray, int]
SparseRows = tuple[NDArray, NDArray, NDArray]  # where each row starts; its columns and entries


def sweeping_order(edges: NDArray) -> NDArray:
    """Order the edges so that a sweep stays in the cache, and consecutive ones seldom meet."""
    first = edges[:, 0]
    by_node = np.argsort(first, kind="stable")
    rank = np.empty(len(first), np.int64)
    rank[by_node] = np.arange(len(first)) - np.searchsorted(first[by_node], first[by_node])
    return np.lexsort((first, first % 2, rank, first // NODES_IN_A_BLOCK))


def wavefront(edges: NDArray, n_nodes: int) -> Wavefront:
    """Return where each block of nodes' edges begin, and how many blocks an edge reaches ahead.

    Edges that are not in `sweeping_order` may be counted to the wrong block, which only costs time.
    """
    blocks = edges // NODES_IN_A_BLOCK
    sizes = np.bincount(blocks[:, 0], minlength=-(-n_nodes // NODES_IN_A_BLOCK))
    return np.r_[0, sizes.cumsum()].astype(np.uint32), int(np.max(np.diff(blocks), initial=0))


@kernel
def sweep(
    B: NDArray,
    variances: NDArray,
    edges: NDArray,
    front: Wavefront,
    duals: Duals,
    lam: float,
    relaxations: NDArray,
) -> None:
    """Run coordinate descent on the dual, once over all edges and nodes for each relaxation.

    An edge's flow, or a node's dual value, is at most lam times its weight. B is kept up to date:
    it falls by a node's variance for each unit that leaves the node.

    Each sweep follows the one before it just out of its reach, while the arrays are in the cache.
    That gives what one whole sweep after another would.
    """
    (flows, edge_weights, node_duals, node_weights), (starts, reach) = duals, front
    n_blocks, lag = len(starts) - 1, reach + 1
    for leading in range(n_blocks + lag * (len(relaxations) - 1)):
        for number, relax in enumerate(relaxations):
            block = leading - number * lag
            if block < 0 or block >= n_blocks:
                continue
            for e in range(starts[block], starts[block + 1]):
                u, v = edges[e, 0], edges[e, 1]
                at_u, at_v, old = load_slice(B, u, 0), load_slice(B, v, 0), load_slice(flows, e, 0)
                var_u, var_v = load_slice(variances, u, 0), load_slice(variances, v, 0)
                limit = lam * load_slice(edge_weights, e, 0)
                new = old + relax / (var_u + var_v) * (at_u - at_v)
                new = minimum(maximum(new, 0.0 - limit), limit)
                store(flows, e, 0, new)
                store(B, u, 0, at_u - var_u * (new - old))
                store(B, v, 0, at_v + var_v * (new - old))
            for u in range(block * NODES_IN_A_BLOCK, min((block + 1) * NODES_IN_A_BLOCK, len(B))):
                at_u, var_u = load_slice(B, u, 0), load_slice(variances, u, 0)
                limit, old = lam * load_slice(node_weights, u, 0), load_slice(node_duals, u, 0)
                new = minimum(maximum(old + relax * at_u / var_u, 0.0 - limit), limit)
                store(node_duals, u, 0, new)
                store(B, u, 0, at_u - var_u * (new - old))


@kernel
def add_chebyshev_series(
    matrix: SparseRows, reach: int, coefficients: NDArray, pair: NDArray, total: NDArray
) -> None:
    """total += Σₖ coefficients[k]·Tₖ₊₁(W)·x, for Chebyshev's T and a sparse W in rows.

    `pair` holds x and then zeros, and is overwritten. No row of W has an entry more than `reach`
    blocks away, so a few products can follow each other as sweeps do.
    """
    (starts, columns, entries), M = matrix, len(total)
    n_blocks, lag = -(-M // NODES_IN_A_BLOCK), reach + 1
    for first in range(0, len(coefficients), PRODUCTS_AT_ONCE):
        count = min(PRODUCTS_AT_ONCE, len(coefficients) - first)
        for leading in range(n_blocks + lag * (count - 1)):
            for k in range(first, first + count):
                block = leading - (k - first) * lag
                if block < 0 or block >= n_blocks:
                    continue
                now, before = pair[k % 2], pair[1 - k % 2]
                factor, coefficient = 2.0 if k else 1.0, coefficients[k]
                low, high = block * NODES_IN_A_BLOCK, min((block + 1) * NODES_IN_A_BLOCK, M)
                for u in range(np.uint32(low), np.uint32(high)):
                    product = zeros_like(load_slice(now, u, 0))
                    for i in range(starts[u], starts[u + np.uint32(1)]):
                        product = product + entries[i] * load_slice(now, columns[i], 0)
                    term = factor * product - load_slice(before, u, 0)
                    store(before, u, 0, term)
                    store(total, u, 0, load_slice(total, u, 0) + coefficient * term)
