"""The compiled loops over a block of nodes. `reml.NodeBlock` allocates their arrays."""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.nodewise.cholesky import dot, factorise
from gfmr_cli.model.nodewise.mixed.elimination import Block, Model, Workspace, eliminate, load
from gfmr_cli.solvers.kernels.jit import kernel


@kernel
def summarise(model: Model, block: Block) -> None:
    """Fill in the block's products, which start at 0, from its values."""
    (m, n), k, Q = block.values.shape, len(model.gram), model.starts[-1]
    y = np.empty(n)
    for node in range(m):
        values, n_missing = block.values[node], 0
        for i in range(n):
            n_missing += np.isnan(values[i])
            y[i] = 0.0 if np.isnan(values[i]) else values[i]
        block.n_missing[node], block.crossed[node, k] = n_missing, dot(y, y, n)
        if len(block.weights):
            weights, squares = block.weights[node], 0.0
            for i in range(n):
                squares += weights[i] * y[i] ** 2
                y[i] *= weights[i]
            block.crossed[node, k] = squares
        for j in range(k):
            block.crossed[node, j] = dot(model.columns[Q + j], y, n)
        for f in range(len(model.n_levels)):
            levels = model.levels[f]
            for a in range(model.starts[f], model.starts[f + 1]):
                sums, column = block.by_level[node, a], model.columns[a]
                for i in range(n):
                    sums[np.uint64(levels[i])] += column[i] * y[i]


@kernel
def evaluate(
    model: Model,
    block: Block,
    work: Workspace,
    nodes: NDArray,
    thetas: NDArray,
    directions: NDArray,
    criteria: NDArray,
    solved: NDArray,
    dfs: NDArray,
) -> None:
    """Fill in the REML criterion, up to a constant, at nodes × points values of θ.

    `solved` gets as many rows of `factorise` as it has room for, from row k on.
    """
    k, system = len(model.gram), work.system
    for v in range(len(nodes)):
        df = dfs[v] = load(model, block, nodes[v], work)
        for point in range(thetas.shape[1]):
            total = eliminate(model, thetas[v, point], work)
            for i in range(len(directions)):
                for j in range(k + 1):
                    system[k + 1 + i, j] = directions[i, j] if j < k else 0.0
            factorise(system, k, model.gram, work.is_kept, False)
            for j in range(k):
                total += 2 * np.log(system[j, j])
            total += df * np.log(system[k, k])
            criteria[v, point] = total if np.isfinite(total) else np.inf
            for i in range(solved.shape[2]):
                for j in range(k + 1):
                    solved[v, point, i, j] = system[k + i, j]


@kernel
def conditional_residuals(
    model: Model, block: Block, work: Workspace, thetas: NDArray, residuals: NDArray
) -> None:
    """Fill in V⁻¹(y − Xβ) at each node's θ: the weights times y − Xβ − Zb, or 0 if missing."""
    (Q, c, width), k, n = work.E.shape, len(model.gram), model.columns.shape[1]
    beta, b, left, L = np.empty(k), np.empty((Q, width)), np.empty(width), len(model.n_levels)
    for node in range(len(thetas)):
        load(model, block, node, work)
        eliminate(model, thetas[node], work)
        factorise(work.system, k, model.gram, work.is_kept, False)
        found = residuals[node]
        for i in range(n):
            found[i] = block.values[node, i]
        for j in range(k - 1, -1, -1):
            total = work.system[k, j]
            for h in range(j + 1, k):
                total -= work.system[h, j] * beta[h]
            beta[j] = total / work.system[j, j]
            for i in range(n):
                found[i] -= beta[j] * model.columns[Q + j, i]
        b[:] = 0
        for f in range(L - 1, -1, -1):
            first, last, size = model.starts[f], model.starts[f + 1], model.n_levels[f]
            for a in range(first, last):
                for u in range(size):
                    left[u] = work.E[a, c - 1, u]
                for j in range(k):
                    for u in range(size):
                        left[u] -= beta[j] * work.E[a, Q + j, u]
                for outer in range(f + 1, L):
                    for j in range(model.starts[outer], model.starts[outer + 1]):
                        for u in range(size):
                            left[u] -= b[j, model.ancestors[f, outer, u]] * work.E[a, j, u]
                for j in range(first, last):
                    for u in range(size):
                        b[j, u] += work.F[a, j, u] * left[u]
            for a in range(first, last):
                for i in range(n):
                    found[i] -= model.columns[a, i] * b[a, np.uint64(model.levels[f, i])]
        for i in range(n):
            found[i] = 0.0 if np.isnan(block.values[node, i]) else found[i]
        for i in range(n if len(block.weights) else 0):
            found[i] *= block.weights[node, i]


@kernel
def weighted_grams(
    model: Model, block: Block, work: Workspace, thetas: NDArray, counts: NDArray, grams: NDArray
) -> None:
    """Fill in nodes × B matrices [X y]ᵀV⁻¹[X y], with the outermost levels repeated.

    `counts` is B × levels, and says how often each occurs.
    """
    (Q, c, _), (B, size), n = work.E.shape, counts.shape, model.columns.shape[1]
    L, by_level, columns = len(model.n_levels), np.empty(size), np.empty((c - Q, n))
    outermost = model.levels[L - 1]
    for node in range(len(thetas)):
        load(model, block, node, work)
        eliminate(model, thetas[node], work)
        for j in range(c - Q):
            source = model.columns[Q + j] if Q + j < c - 1 else block.values[node]
            for i in range(n):
                columns[j, i] = 0.0 if np.isnan(block.values[node, i]) else source[i]
            for i in range(n if len(block.weights) else 0):
                columns[j, i] *= np.sqrt(block.weights[node, i])
            for h in range(j + 1):
                by_level[:] = 0
                for i in range(n):
                    by_level[np.uint64(outermost[i])] += columns[j, i] * columns[h, i]
                for f in range(L):
                    holders = model.ancestors[f, L - 1]
                    for a in range(model.starts[f], model.starts[f + 1]):
                        one, other = work.E[a, Q + j], work.E[a, Q + h]
                        for u in range(model.n_levels[f]):
                            by_level[np.uint64(holders[u])] -= one[u] * other[u]
                for r in range(B):
                    grams[node, r, j, h] = grams[node, r, h, j] = dot(counts[r], by_level, size)


@kernel
def solve_each(grams: NDArray, whole: NDArray, directions: NDArray, estimates: NDArray) -> None:
    """Fill in the estimates along some directions from a stack of [X y]ᵀV⁻¹[X y]; or NaN."""
    k = len(whole)
    system, is_kept = np.empty((k + 1 + len(directions), k + 1)), np.empty(k, np.bool_)
    for v in range(len(grams)):
        for j in range(k + 1):
            for i in range(k + 1):
                system[i, j] = grams[v, i, j]
            for i in range(len(directions)):
                system[k + 1 + i, j] = directions[i, j] if j < k else 0.0
        factorise(system, k, whole, is_kept, True)
        for i in range(len(directions)):
            estimates[v, i] = -system[k + 1 + i, k]
