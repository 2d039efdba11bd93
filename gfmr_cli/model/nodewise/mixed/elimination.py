"""The compiled steps of a mixed-model fit at one node: eliminating the random effects.

The columns are, in order: the Q random effects, innermost factor first; the k fixed effects; and y.
For one level of a factor, let A = ZᵀZ, and let C hold Z's products with all later columns. With
RRᵀ = I + ΛᵀAΛ, F = R⁻¹Λᵀ and E = FC, eliminating the level takes EᵀE from the later columns'
products, and adds log|RRᵀ| to log|V|. After the last factor, what is left is [X y]ᵀV⁻¹[X y]. The
cost is linear in the number of levels, and every inner loop runs over them, to use vector
instructions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.nodewise.cholesky import dot, factorise, log_product
from gfmr_cli.solvers.kernels.jit import inlined_fast_sums, subroutine


class Model(NamedTuple):
    """The design with all scans. The fields up to `entries` are those of a `Structure`."""

    starts: NDArray
    levels: NDArray
    n_levels: NDArray
    ancestors: NDArray
    entries: NDArray
    columns: NDArray  # (Q + k)×n
    by_level: NDArray  # Q×(Q + k + 1)×levels: each effect's products with the columns; y's are 0
    gram: NDArray  # k×k: XᵀX


class Block(NamedTuple):
    """The values of m nodes."""

    values: NDArray  # m×n, with NaN where missing
    weights: NDArray  # m×n: the errors' precisions, 0 where missing; or no rows, if they are equal
    n_missing: NDArray  # m
    by_level: NDArray  # m×Q×levels: Zᵀy, weighted
    crossed: NDArray  # m×(k + 1): Xᵀy and yᵀy, weighted


class Workspace(NamedTuple):
    """Arrays that one node after another uses."""

    by_level: NDArray  # like the model's, for the node's observed scans and its y
    reduced: NDArray  # the same, for outer factors, after the inner ones are eliminated
    E: NDArray  # likewise
    F: NDArray  # Q×Q×levels
    R: NDArray  # Q×Q×levels, with the reciprocals on its diagonal
    cholesky: NDArray  # Q×Q: Λ
    gram: NDArray  # (k + 1)²: the lower half of [X y]ᵀ[X y]
    system: NDArray  # (k + 1 + directions)×(k + 1): that under V⁻¹, and then its Cholesky factor
    is_kept: NDArray  # k: The observed scans determine this fixed effect, given those before it.
    is_complete: NDArray  # 1: The design's part of `by_level` is that of all scans.
    weighted: NDArray  # n: one column times the node's weights


@inlined_fast_sums
def _add_product(total: NDArray, sign: float, one: NDArray, other: NDArray, length: int) -> None:
    for i in range(length):
        total[i] += sign * one[i] * other[i]


@inlined_fast_sums
def _add_scaled(total: NDArray, weight: float, values: NDArray, length: int) -> None:
    for i in range(length):
        total[i] += weight * values[i]


@inlined_fast_sums
def _copy(target: NDArray, source: NDArray, length: int) -> None:
    for i in range(length):
        target[i] = source[i]


@inlined_fast_sums
def _fill(target: NDArray, value: float, length: int) -> None:
    for i in range(length):
        target[i] = value


@subroutine
def load(model: Model, block: Block, node: int, work: Workspace) -> int:
    """Put a node's products into the workspace, and return its residual degrees of freedom."""
    (Q, c, width), k, n = work.by_level.shape, len(model.gram), model.columns.shape[1]
    by_level, gram, columns = work.by_level, work.gram, model.columns
    if not work.is_complete[0]:
        for a in range(Q):
            for j in range(c - 1):
                _copy(by_level[a, j], model.by_level[a, j], width)
        for j in range(k):
            _copy(gram[j], model.gram[j], k)
            work.is_kept[j] = True
    for a in range(Q):
        _copy(by_level[a, c - 1], block.by_level[node, a], width)
    _copy(gram[k], block.crossed[node], k + 1)
    work.is_complete[0] = block.n_missing[node] == 0 and not len(block.weights)
    if work.is_complete[0]:
        return n - k
    if len(block.weights):
        _weigh(model, block.weights[node], work)
    for i in range(0 if len(block.weights) else n):
        if np.isnan(block.values[node, i]):
            for f in range(len(model.n_levels)):
                for a in range(model.starts[f], model.starts[f + 1]):
                    for j in range(model.starts[f], c - 1):
                        by_level[a, j, model.levels[f, i]] -= columns[a, i] * columns[j, i]
            for j in range(k):
                for h in range(j + 1):
                    gram[j, h] -= columns[Q + j, i] * columns[Q + h, i]
    for j in range(k + 1):
        _copy(work.system[j], gram[j], k + 1)
    return n - block.n_missing[node] - factorise(work.system, k, model.gram, work.is_kept, True)


@subroutine
def _weigh(model: Model, weights: NDArray, work: Workspace) -> None:
    """Put the design's weighted products into the workspace."""
    (Q, c, width), n = work.by_level.shape, len(weights)
    columns, weighted = model.columns, work.weighted
    for j in range(c - 1):
        _copy(weighted, columns[j], n)
        _scale(weighted, weights, n)
        for h in range(Q, j + 1):
            work.gram[j - Q, h - Q] = dot(weighted, columns[h], n)
        for f in range(len(model.n_levels)):
            for a in range(model.starts[f], model.starts[f + 1] * (j >= model.starts[f])):
                sums, column, levels = work.by_level[a, j], columns[a], model.levels[f]
                _fill(sums, 0.0, width)
                for i in range(n):
                    sums[np.uint64(levels[i])] += weighted[i] * column[i]


@subroutine
def eliminate(model: Model, theta: NDArray, work: Workspace) -> float:
    """Put [X y]ᵀV⁻¹[X y] into `work.system`, and return log|V|."""
    (Q, c, width), L, E, log_determinant = work.E.shape, len(model.n_levels), work.E, 0.0
    for i in range(len(theta)):
        work.cholesky[model.entries[i, 0], model.entries[i, 1]] = theta[i]
    for j in range(c - Q):
        _copy(work.system[j], work.gram[j], j + 1)
    for a in range(model.starts[1], Q):
        for j in range(model.starts[1], c):
            _copy(work.reduced[a, j], work.by_level[a, j], width)
    for f in range(L):
        first, last, size = model.starts[f], model.starts[f + 1], model.n_levels[f]
        products = work.reduced if f else work.by_level
        if last - first == 2:
            log_determinant += _solve_two(products, first, size, work)
        else:
            log_determinant += _solve_any(products, first, last, size, work)
        for a in range(first, last):
            for j in range(Q, c):
                _subtract_dots(work.system[j - Q], E[a, j], E[a, Q : j + 1], size)
            for outer in range(f + 1, L):
                holders = model.ancestors[f, outer]
                for b in range(model.starts[outer], model.starts[outer + 1]):
                    for j in range(model.starts[outer], c):
                        for u in range(size):
                            work.reduced[b, j, holders[u]] -= E[a, b, u] * E[a, j, u]
    return log_determinant


@inlined_fast_sums
def _subtract_dots(totals: NDArray, row: NDArray, rows: NDArray, length: int) -> None:
    """Take one row's products with some others from the totals. Pairs share its loads."""
    for h in range(0, len(rows) - 1, 2):
        one, other, first, second = rows[h], rows[h + 1], 0.0, 0.0
        for u in range(length):
            first += row[u] * one[u]
            second += row[u] * other[u]
        totals[h] -= first
        totals[h + 1] -= second
    if len(rows) % 2:
        totals[len(rows) - 1] -= dot(row, rows[len(rows) - 1], length)


@subroutine
def _solve_any(products: NDArray, first: int, last: int, size: int, work: Workspace) -> float:
    """Fill in F and E for the levels of a factor with these effects, and return Σ log|RRᵀ|."""
    E, F, R, cholesky, log_determinant = work.E, work.F, work.R, work.cholesky, 0.0
    for a in range(first, last):
        for b in range(first, a + 1):  # Row a of R, by Cholesky's method.
            entry = R[a, b]
            _fill(entry, 1.0 if a == b else 0.0, size)
            for i in range(a, last):
                for j in range(b, last):
                    weight = cholesky[i, a] * cholesky[j, b]
                    if weight != 0:
                        _add_scaled(entry, weight, products[i, j], size)
            for h in range(first, b):
                _add_product(entry, -1.0, R[a, h], R[b, h], size)
            if a == b:
                log_determinant += log_product(entry, size)
                for u in range(size):
                    entry[u] = 1 / np.sqrt(entry[u])
            else:
                _scale(entry, R[b, b], size)
        for b in range(first, last):
            _fill(F[a, b], cholesky[b, a], size)
            for h in range(first, a):
                _add_product(F[a, b], -1.0, R[a, h], F[h, b], size)
            _scale(F[a, b], R[a, a], size)
        for j in range(last, E.shape[1]):
            row, weights, values = E[a, j], F[a, first], products[first, j]
            for u in range(size):
                row[u] = weights[u] * values[u]
            for b in range(first + 1, last):
                _add_product(row, 1.0, F[a, b], products[b, j], size)
    return log_determinant


@subroutine
def _solve_two(products: NDArray, a: int, size: int, work: Workspace) -> float:
    """Do the same for two effects, such as an intercept and a slope, in far fewer loops."""
    b, F, determinants = a + 1, work.F, work.R[a, a]
    l11, l21, l22 = work.cholesky[a, a], work.cholesky[b, a], work.cholesky[b, b]
    A11, A12, A22 = products[a, a], products[a, b], products[b, b]
    F11, F12, F21, F22 = F[a, a], F[a, b], F[b, a], F[b, b]
    for u in range(size):
        lower = l11 * A12[u] + l21 * A22[u]
        m11, m21 = 1 + l11 * (l11 * A11[u] + l21 * A12[u]) + l21 * lower, l22 * lower
        determinant = determinants[u] = m11 * (1 + l22 * l22 * A22[u]) - m21 * m21
        root = np.sqrt(determinant)
        inverse = 1 / (np.sqrt(m11) * root)
        F11[u], F12[u] = l11 * root * inverse, l21 * root * inverse
        F21[u], F22[u] = -m21 * l11 * inverse, (m11 * l22 - m21 * l21) * inverse
    for j in range(b + 1, work.E.shape[1]):
        one, other = products[a, j], products[b, j]
        _combine(work.E[a, j], F11, one, F12, other, size)
        _combine(work.E[b, j], F21, one, F22, other, size)
    return log_product(determinants, size)


@inlined_fast_sums
def _combine(total: NDArray, v: NDArray, x: NDArray, w: NDArray, y: NDArray, length: int) -> None:
    for i in range(length):
        total[i] = v[i] * x[i] + w[i] * y[i]


@inlined_fast_sums
def _scale(values: NDArray, factors: NDArray, length: int) -> None:
    for i in range(length):
        values[i] *= factors[i]
