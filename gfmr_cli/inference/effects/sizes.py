"""Standardised effects and their pointwise intervals: the partial correlation r, and Cohen's d.

Each is an estimate over a scale, and the error of both counts. Each unit's influence on that ratio
gives its variance by the infinitesimal jackknife, which is the bootstrap's in closed form, and
needs no normal errors. That variance is too small whenever the few influential scans happen to fit
well, so no interval is narrower than normal theory's.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gfmr_cli.inference.effects.contributions import NodeEffects
from gfmr_cli.model.linalg import reciprocal

_INVERSE_DFS = np.linspace(1e-6, 1, 200)  # Student's quantile is slow, and smooth in 1 / df.


def partial_r(t: NDArray, df: NDArray) -> NDArray:
    return t * np.sqrt(reciprocal(t**2 + df))


def cohens_d(effects: NodeEffects) -> NDArray:
    return effects.estimate * reciprocal(effects.sd)


def size_limits(effects: NodeEffects, level: float) -> tuple[NDArray, ...]:
    """Return the lower and upper limits of r, which are symmetric in Fisher's z, and of d."""
    t, df, units, tail = effects.t[0], np.maximum(effects.df, 1), effects.units, (1 + level) / 2
    squares = units.sums(effects.residuals**2)
    squares *= reciprocal(squares.sum(axis=0))
    half_t = (t / 2).astype(squares.dtype)
    by_theory = special.ndtri(tail) * np.sqrt(effects.pooled_variance + t**2 / (2 * df))
    G, multiples = effects.n_units, special.stdtrit(1 / _INVERSE_DFS, tail)

    def margin(expected: NDArray) -> NDArray:
        """`expected` is each unit's fraction of the sum that the squares are divided by."""
        parts = (effects.scores[:, 0] - half_t * (squares - expected.astype(half_t.dtype))) ** 2
        variance = parts.sum(axis=0, dtype=float)
        # Satterthwaite's df of that variance are few where a few units make up most of it.
        spread = np.einsum("gm,gm->m", parts, parts) * reciprocal(variance**2) - reciprocal(G)
        own_df = np.maximum(2 / np.maximum(spread, 2 * reciprocal(G - 1) + 1e-12), 1)
        robust = np.interp(1 / own_df, _INVERSE_DFS, multiples) * np.sqrt(variance)
        return np.where(effects.unit > 0, np.maximum(robust, by_theory), np.nan)

    counts = units.sums(1.0 * effects.is_observed)
    d, of_d = cohens_d(effects), margin(counts / counts.sum(axis=0))
    of_d *= effects.unit * reciprocal(effects.sd)
    z, of_z = np.arcsinh(t / np.sqrt(df)), margin(effects.information) / np.sqrt(t**2 + df)
    return np.tanh(z - of_z), np.tanh(z + of_z), d - of_d, d + of_d
