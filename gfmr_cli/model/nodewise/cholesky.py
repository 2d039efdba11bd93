"""Cholesky's method at one node, for the compiled searches of a restricted likelihood."""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.solvers.kernels.jit import inlined_fast_sums, subroutine

LOST = 1e-9  # of a fixed effect's squared length is left where missing values leave it undetermined
AT_ONCE = 16  # pivots whose product is safe from overflow


@inlined_fast_sums
def dot(one: NDArray, other: NDArray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += one[i] * other[i]
    return total


@inlined_fast_sums
def log_product(values: NDArray, length: int) -> float:
    total, whole = 0.0, length - length % AT_ONCE
    for first in range(0, whole, AT_ONCE):
        product = 1.0
        for i in range(AT_ONCE):
            product *= values[np.uint64(first + i)]
        total += np.log(product)
    product = 1.0
    for i in range(whole, length):
        product *= values[i]
    return total + np.log(product)


@subroutine
def factorise(system: NDArray, k: int, whole: NDArray, is_kept: NDArray, decides: bool) -> int:
    """Take k steps of Cholesky's method on all rows of the system, and return the rank.

    Row k then holds L⁻¹Xᵀy and the residual sum of squares. A later row that held a direction holds
    L⁻¹ times it, and minus the estimate along it. Columns that are not kept are left
    out. If this call `decides`, those are the columns that keep next to nothing of their
    length in the Gram matrix `whole`. The estimate along a direction that needs one is NaN.
    """
    rank = 0
    for j in range(k):
        pivot = system[j, j] - dot(system[j], system[j], j)
        if decides:
            is_kept[j] = pivot > LOST * whole[j, j]
        rank += is_kept[j]
        system[j, j] = np.sqrt(pivot) if is_kept[j] else 1.0
        inverse = is_kept[j] / system[j, j]
        for i in range(j + 1, len(system)):
            left = system[i, j] - dot(system[i], system[j], j)
            system[i, j] = left * inverse
            if i > k and not is_kept[j] and abs(left) > 1e-5:
                system[i, k] = np.nan
    for i in range(len(system) - 1, k - 1, -1):
        system[i, k] -= dot(system[i], system[k], k)
    return rank
