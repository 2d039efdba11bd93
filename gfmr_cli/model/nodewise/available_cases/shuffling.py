"""The compiled loop that shuffles each missingness pattern's regressor, for `regression.py`."""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.solvers.kernels.jit import inlined, kernel
from gfmr_cli.solvers.kernels.thin_products import dot


@kernel
def shuffle_observed(
    seen: NDArray,
    starts: NDArray,
    ranked: NDArray,
    holders: NDArray,
    signs: NDArray,
    columns: NDArray,
    blocks: NDArray,
    weights: NDArray,
    stays_demeaned: bool,
    roots: NDArray,
    residuals: NDArray,
    products: NDArray,
    grams: NDArray,
) -> None:
    """Fill in the shuffled regressors' products with the residuals, and their Gram matrices.

    The Gram matrices are those of the shuffled regressors' residuals on Z. `blocks` and `weights`
    are those of its `BlockMeans`, or empty.
    """
    (B, q), n, k = products.shape[:2], seen.shape[1], roots.shape[1]
    Z, own, shuffled = columns[q:], np.empty((q, n)), np.zeros((q, n))
    crossed, along, in_order = np.empty(k), np.empty((q, k)), np.zeros((q, n + 1))
    totals, sums = np.empty((2, blocks.max() + 1 if len(blocks) else 0))
    for g in range(len(seen)):
        seen_weights, totals[:] = weights * seen[g, : len(weights)], 0
        for i in range(len(blocks)):
            totals[blocks[i]] += seen_weights[i] ** 2
        for j in range(q):
            for i in range(n):
                own[j, i] = columns[j, i] * seen[g, i]
            _demean(own[j], blocks, seen_weights, totals, sums)
            _along(Z, roots[g], own[j], crossed, along[j])
            for c in range(k):
                weight = dot(roots[g, c], along[j])
                for i in range(n):
                    own[j, i] -= weight * Z[c, i]
            _demean(own[j], blocks, seen_weights, totals, sums)
        rows = ranked[seen[g][ranked]]
        for j in range(q):  # Assigning to a slice would take numba seconds longer to compile.
            for i in range(len(rows)):
                in_order[j, i] = own[j, rows[i]]
        for b in range(B):
            for j in range(q):
                _place(in_order[j], holders[b], seen[g], signs[b], shuffled[j])
                if not stays_demeaned:
                    _demean(shuffled[j], blocks, seen_weights, totals, sums)
                _along(Z, roots[g], shuffled[j], crossed, along[j])
                for h in range(j + 1):
                    left = dot(shuffled[j], shuffled[h]) - dot(along[j], along[h])
                    grams[g, b, j, h] = grams[g, b, h, j] = left
                for v in range(starts[g], starts[g + 1]):
                    products[b, j, v] = dot(shuffled[j], residuals[v])


@inlined
def _place(
    values: NDArray, holders: NDArray, seen: NDArray, signs: NDArray, shuffled: NDArray
) -> None:
    """Give the values in turn to the holders that are seen, and 0 to the others.

    It has no branch and no signed index, which would each slow it.
    """
    n_placed = np.uint64(0)
    for place in range(len(holders)):
        i = holders[place]
        shuffled[i] = values[n_placed] * signs[i] * seen[i]
        n_placed += np.uint64(seen[i])


@inlined
def _demean(
    values: NDArray, blocks: NDArray, weights: NDArray, totals: NDArray, sums: NDArray
) -> None:
    """Remove each block's weighted mean. `totals` sums the blocks' squared weights."""
    sums[:] = 0
    for i in range(len(blocks)):
        sums[blocks[i]] += weights[i] * values[i]
    for block in range(len(sums)):
        sums[block] /= max(totals[block], 1e-300)
    for i in range(len(blocks)):
        values[i] -= weights[i] * sums[blocks[i]]


@inlined
def _along(Z: NDArray, root: NDArray, values: NDArray, crossed: NDArray, along: NDArray) -> None:
    """Put into `along` the values' coordinates in an orthonormal basis of Z's observed rows."""
    for c in range(len(Z)):
        crossed[c] = dot(Z[c], values)
    for c in range(len(Z)):
        along[c] = dot(root[c], crossed)
