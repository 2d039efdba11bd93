"""Correcting over several terms as well as over the nodes, from the shuffles that tested each.

Shuffle r is the same for every term, so the terms' null maxima keep their dependence. Each is put
on the scale of its own p values, and a shuffle's smallest p is taken: the min-p method of Westfall
and Young (1993, Resampling-Based Multiple Testing). Terms then count alike, whatever their tests.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def across_terms(p_maps: Sequence[NDArray], nulls: Sequence[NDArray]) -> list[NDArray]:
    """Return each term's p, corrected over all, from its FWE-corrected p and its null maxima."""
    total = len(nulls[0]) + 1  # The observed study counts as one of the shuffles.
    ranks = [np.rint(p * total).astype(int) for p in p_maps]
    smallest = np.sort(np.min(list(map(_null_ranks, nulls, ranks)), axis=0))
    return [np.maximum(x, 1 + np.searchsorted(smallest, x, "right")) / total for x in ranks]


def _null_ranks(null: NDArray, observed: NDArray) -> NDArray:
    """Return how many maxima reach each shuffle's, counting its own and the observed study's."""
    reaching = len(null) - np.searchsorted(np.sort(null), null)
    return reaching + (reaching >= observed.min())
