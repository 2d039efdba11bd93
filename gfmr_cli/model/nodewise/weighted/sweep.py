"""The sweep operator (Goodnight, 1979, American Statistician 33:149), at many nodes at once.

Sweeping some columns of a Gram matrix regresses all the others on them. Their own corner then holds
minus its inverse, their rows hold the coefficients, and the rest holds the residuals' products.
"""

from collections.abc import Sequence
from functools import cache
from math import isqrt

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.nodewise.schur import MOST_LOST
from gfmr_cli.solvers.kernels.jit import inlined_fast_sums, kernel

# A column is left out at a node where those before it leave less than this of its squared length.
DEPENDENT, ZERO = 1e-10, 1e-24
TILE = 128  # nodes, whose matrices stay in the cache together

Indices = Sequence[int]


@cache
def packed_places(size: int) -> NDArray:
    """Return where each entry of a symmetric matrix lies, if its lower half is packed by rows."""
    places, lower = np.empty((size, size), np.int64), np.tril_indices(size)
    places[lower] = places.T[lower] = np.arange(len(lower[0]))
    return places


def quadratic_forms(vectors: NDArray, others: NDArray | None = None) -> NDArray:
    """Return the rows that turn packed matrices A into uᵀAv, for each row u and its other, v."""
    (a, b), others = np.tril_indices(vectors.shape[1]), vectors if others is None else others
    return vectors[:, a] * others[:, b] + vectors[:, b] * others[:, a] * (a != b)


class Grams:
    """The Gram matrices of m nodes, with their lower halves packed as the columns of an array."""

    def __init__(self, packed: NDArray) -> None:
        """The array is changed in place."""
        self.packed, self.size = np.ascontiguousarray(packed), isqrt(2 * len(packed))
        self.places = packed_places(self.size)
        self._floors = DEPENDENT * self.packed[self.places.diagonal()] + ZERO
        self.is_swept = np.zeros(self._floors.shape, bool)  # size×m

    def sweep(self, columns: Indices) -> None:
        """Sweep these columns in turn. Each is left out at the nodes where it is dependent."""
        _sweep(self.packed, self.places, np.array(columns, np.int64), self._floors, self.is_swept)

    def corner(self, columns: Indices) -> NDArray:
        """Return the packed matrices of some columns."""
        return self.packed[self.places[list(columns)][:, columns][np.tril_indices(len(columns))]]

    def coefficients(self, rows: Indices, columns: Indices) -> NDArray:
        """Return rows × columns × m coefficients of the swept `rows`; 0 for any left out."""
        return self.packed[self.places[list(rows)][:, columns]] * self.is_swept[list(rows), None]

    def inverse(self, size: int) -> NDArray:
        """Return the packed inverses of the first columns, which must have been swept."""
        (a, b), is_swept = np.tril_indices(size), self.is_swept[:size]
        inverse = -self.packed[: len(a)]
        return inverse if is_swept.all() else inverse * (is_swept[a] & is_swept[b])

    def variances(self, directions: NDArray) -> NDArray:
        """Return directions × m variances in unit noise; infinite where one is not estimable.

        The directions weigh the first columns. All columns but the last must have been swept.
        """
        k, every = directions.shape[1], range(self.size - 1)
        variances = quadratic_forms(directions) @ self.inverse(k)
        most = MOST_LOST * np.sum(directions**2, axis=1, keepdims=True)
        for j in np.flatnonzero(~self.is_swept[:k].all(axis=1)).tolist():
            lost = directions[:, [j]] - directions @ self.coefficients(every, [j])[:k, 0]
            variances[(lost**2 > most) & ~self.is_swept[j]] = np.inf
        return variances


@kernel
def _sweep(A: NDArray, places: NDArray, pivots: NDArray, floors: NDArray, swept: NDArray) -> None:
    size, m = floors.shape
    inverse, scaled, is_zero = np.empty(TILE), np.empty((size, TILE)), np.empty(size, np.bool_)
    for start in range(0, m, TILE):
        stop = min(start + TILE, m)
        for j in pivots:
            diagonal, is_swept = A[places[j, j], start:stop], swept[j, start:stop]
            for v in range(stop - start):
                is_swept[v] = diagonal[v] > floors[j, start + v]
                inverse[v] = 1 / diagonal[v] if is_swept[v] else 0.0
            for a in range(size):  # The levels of a factor have no products with each other.
                is_zero[a] = _scale(scaled[a], A[places[a, j], start:stop], inverse) == 0 or a == j
            for a in range(size):
                for b in range(0 if is_zero[a] else a + 1):
                    if not is_zero[b]:
                        entry, other = A[places[a, b], start:stop], A[places[b, j], start:stop]
                        _subtract(entry, scaled[a], other)
            for a in range(size):
                entry, values = A[places[a, j], start:stop], scaled[a]
                for v in range(stop - start):
                    entry[v] = values[v] if is_swept[v] else entry[v]
            for v in range(stop - start):
                diagonal[v] = -inverse[v] if is_swept[v] else diagonal[v]


@inlined_fast_sums
def _scale(scaled: NDArray, values: NDArray, factors: NDArray) -> float:
    """Fill in the products, and return the sum of their sizes."""
    total = 0.0
    for v in range(len(values)):
        scaled[v] = values[v] * factors[v]
        total += abs(scaled[v])
    return total


@inlined_fast_sums
def _subtract(entry: NDArray, one: NDArray, other: NDArray) -> None:
    for v in range(len(entry)):
        entry[v] -= one[v] * other[v]
