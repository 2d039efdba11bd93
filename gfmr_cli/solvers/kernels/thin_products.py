"""Products of a tall matrix with one column or with SLICE, in one pass over the matrix.

BLAS first copies the tall matrix into a layout of its own, which for so few columns takes twice as
long as the arithmetic. It is left whatever does not fill the kernels' tiles.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.limits import slices
from gfmr_cli.solvers.kernels.jit import inlined, inlined_fast_sums, kernel
from gfmr_cli.solvers.kernels.simd import (
    LANES,
    SLICE,
    load_lanes,
    load_slice,
    prefetch,
    store,
    zeros_like,
)

TILE = 16  # rows
ROWS_FOR_BLAS = 1024

Sums = tuple[Any, ...]  # SLICE vectors


def times(tall: NDArray, columns: NDArray) -> NDArray:
    """Return `tall @ columns`, at the precision of the columns."""
    if columns.shape[1] == 1 and columns.dtype == np.float64:
        return _times_vector(tall, columns[:, 0].copy())[:, None]
    product, done = np.empty((len(tall), columns.shape[1]), columns.dtype), _tiled(tall, columns)
    if done:
        _times(tall[:done], np.ascontiguousarray(columns), product)
    for rows in slices(len(tall) - done, ROWS_FOR_BLAS):
        product[done:][rows] = tall[done:][rows].astype(columns.dtype, copy=False) @ columns
    return product


def transposed_times(tall: NDArray, columns: NDArray) -> NDArray:
    """Return `tall.T @ columns`. The sums of the tiles are added up in float64."""
    if columns.shape[1] == 1 and columns.dtype == np.float64:
        return _transposed_times_vector(tall, columns[:, 0].copy())[:, None]
    total, done = np.zeros((tall.shape[1], columns.shape[1])), _tiled(tall, columns)
    if done:
        by_block = np.zeros((SLICE, -(-len(total) // LANES) * LANES))
        _add_transposed_times(tall[:done], np.ascontiguousarray(columns), by_block)
        total[: len(by_block.T) - LANES] = by_block.T[:-LANES]
        total[-LANES:] = by_block.T[-LANES:]
    for rows in slices(len(tall) - done, ROWS_FOR_BLAS):
        total += tall[done:][rows].astype(columns.dtype, copy=False).T @ columns[done:][rows]
    return total


def column_products(first: NDArray, second: NDArray) -> NDArray:
    """Return the inner product of each column with its like, in float64."""
    if first.shape[1] != SLICE or first.dtype != second.dtype:
        return np.einsum("ij,ij->j", first, second, dtype=float)
    total = np.zeros((1, SLICE))
    _add_column_products(np.ascontiguousarray(first), np.ascontiguousarray(second), total)
    return total[0]


def _tiled(tall: NDArray, columns: NDArray) -> int:
    """Return the number of rows that the kernels take."""
    fits = columns.shape[1] == SLICE and tall.shape[1] >= LANES and tall.flags.c_contiguous
    return (fits and tall.dtype == columns.dtype == np.float32) * (len(tall) - len(tall) % TILE)


@inlined
def _plus_products(sums: Sums, block: NDArray, j: int, x: Any) -> Sums:
    """Add x times each of the eight entries of a column. No sum then waits for its last step."""
    a, b, c, d, e, f, g, h = sums
    a, b, c, d = a + block[0, j] * x, b + block[1, j] * x, c + block[2, j] * x, d + block[3, j] * x
    e, f, g, h = e + block[4, j] * x, f + block[5, j] * x, g + block[6, j] * x, h + block[7, j] * x
    return a, b, c, d, e, f, g, h


@inlined_fast_sums
def dot(row: NDArray, vector: NDArray) -> float:
    """The inner product of two vectors, for use inside a kernel."""
    total = 0.0
    for j in range(len(row)):
        total += row[j] * vector[j]
    return total


@kernel
def _times_vector(tall: NDArray, vector: NDArray) -> NDArray:
    product = np.empty(len(tall))
    for i in range(len(tall)):
        product[i] = dot(tall[i], vector)
    return product


@kernel
def _transposed_times_vector(tall: NDArray, vector: NDArray) -> NDArray:
    total = np.zeros(tall.shape[1])
    for i in range(len(tall)):
        for j in range(len(total)):
            total[j] += tall[i, j] * vector[i]
    return total


@kernel
def _add_column_products(first: NDArray, second: NDArray, total: NDArray) -> None:
    sums = load_slice(total, 0, 0)
    for i in range(len(first)):
        sums = sums + (zeros_like(sums) + load_slice(first, i, 0)) * load_slice(second, i, 0)
    store(total, 0, 0, sums)


@kernel
def _times(tall: NDArray, columns: NDArray, product: NDArray) -> None:
    zero, width = zeros_like(load_slice(columns, 0, 0)), tall.shape[1]
    for first in range(0, len(tall), SLICE):
        block, sums = tall[first : first + SLICE], (zero, zero, zero, zero, zero, zero, zero, zero)
        for j in range(width):
            prefetch(block, TILE * width + SLICE * j)
            sums = _plus_products(sums, block, j, load_slice(columns, j, 0))
        for i, row in enumerate(sums):
            store(product, first + i, 0, row)


@kernel
def _add_transposed_times(tall: NDArray, columns: NDArray, by_block: NDArray) -> None:
    """Add `columns.T @ tall`, LANES columns at a time. The last block overlaps the one before."""
    zero, width = zeros_like(load_lanes(tall, 0, 0)), tall.shape[1]
    for first in range(0, len(tall), TILE):
        tile, block = tall[first : first + TILE], columns[first : first + TILE].T
        for j in range(0, width, LANES):
            start, sums = min(j, width - LANES), (zero, zero, zero, zero, zero, zero, zero, zero)
            for i in range(TILE):
                prefetch(tile, (2 * TILE + i) * width + start)
                sums = _plus_products(sums, block, i, load_lanes(tile, i, start))
            for i, row in enumerate(sums):
                store(by_block, i, j, load_lanes(by_block, i, j) + row)
