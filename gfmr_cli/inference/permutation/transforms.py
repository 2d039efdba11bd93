"""Transforms between test statistics: from partial correlations to t, F and z."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

LEAST_UNEXPLAINED = 1e-6  # of the variance, so that a perfect fit has a finite t in float32
LOWEST_Z = -4.0
N_STEPS = 2048  # in the table of z


def t_or_f(correlations: NDArray, df: int | NDArray, least: float = LEAST_UNEXPLAINED) -> NDArray:
    """Return F from q×M correlations with q orthonormal regressors, or t if q is 1."""
    explained = node_products(correlations, correlations)
    ratio = df / np.maximum(1 - explained, least)
    if len(correlations) == 1:
        return correlations[0] * np.sqrt(ratio)
    return explained * ratio / len(correlations)


def t_or_z(correlations: NDArray, df: int) -> NDArray:
    """Return t if q is 1, and otherwise the normal deviate that has the p of F."""
    if len(correlations) == 1:
        return t_or_f(correlations, df)
    step, table, rises = _z_table(len(correlations), df)
    unexplained = np.maximum(1 - node_products(correlations, correlations), LEAST_UNEXPLAINED)
    place = np.sqrt(-df * np.log(unexplained)) / step
    below = np.minimum(place.astype(np.intp), N_STEPS - 1)
    return table[below] + (place - below) * rises[below]


def node_products(first: NDArray, second: NDArray) -> NDArray:
    """Return each node's inner product of two q×M arrays. For one row, einsum would be slow."""
    return first[0] * second[0] if len(first) == 1 else np.einsum("qm,qm->m", first, second)


@cache
def _z_table(q: int, df: int) -> tuple[float, NDArray, NDArray]:
    """Tabulate z against the root of the likelihood ratio. Return the step, z and its rises.

    z is nearly linear in that root, also beyond where p underflows.
    """
    step = float(min(35 + np.sqrt(q) / 2, np.sqrt(-df * np.log(LEAST_UNEXPLAINED))) / N_STEPS)
    p = special.betainc(df / 2, q / 2, np.exp(-((step * np.arange(N_STEPS + 1)) ** 2) / df))
    z = np.maximum(-special.ndtri(p), LOWEST_Z)
    return step, z, np.diff(z)
