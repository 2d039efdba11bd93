"""What each node shows by itself: its t or F, z, uncorrected p, partial r and Cohen's d."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gfmr_cli.inference.effects.blocks import joined, map_effects
from gfmr_cli.inference.effects.contributions import NodeEffects
from gfmr_cli.inference.effects.sizes import cohens_d, partial_r
from gfmr_cli.inference.permutation.fdr import ols_statistic
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.model.linalg import inverse_root, reciprocal
from gfmr_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class Pointwise:
    """Maps of M nodes. Those that may be None are so for an F test."""

    ordinary: NDArray  # the t or F of least squares, or of the mixed or weighted model
    r: NDArray | None  # of that same model
    d: NDArray | None
    estimate: NDArray | None  # in the model that was tested, with any weights
    se: NDArray | None  # its standard error
    statistic: NDArray  # its t or F
    df: NDArray  # of that t, or of the F's denominator
    z: NDArray
    logp: NDArray  # −log₁₀ p, on the side that was tested
    is_robust: bool  # whether `se` and all after it come from the sandwich variance


def pointwise(study: Study, hypothesis: Hypothesis, smith: Smith, threads: int) -> Pointwise:
    """Return the maps of the test that `smith` shuffles.

    The p of an ordinary t is wrong for related scans, and under unequal variances. Unless the model
    allows for them, the tested estimate is then divided by its sandwich standard error instead.
    """
    is_mixed, are_related = smith.has_scores, smith.units.max() + 1 < len(smith.units)
    is_robust = not is_mixed and bool(are_related or smith.scheme.unequal_variances)
    estimate, se, t, df, d = joined(map_effects(study, hypothesis, _by_model, threads))
    is_ordinary = study.nodewise.standard_errors is None
    ordinary = t = ols_statistic(study, hypothesis, threads) if is_ordinary else t
    r = partial_r(ordinary, df)
    if is_robust:
        whitened = None if smith.scheme.freedman_lane else smith.reduced
        blocks = map_effects(study, hypothesis, _robust, threads, smith.units, whitened)
        estimate, se, t, df = joined(blocks)
    q, has_noise = len(hypothesis.directions), (t != 0) & (df > 0)
    log_p = np.zeros(len(t))
    log_p[has_noise] = log_f_tail((t if q > 1 else t**2)[has_noise], q, df[has_noise])
    if q > 1:
        logp = _log10(log_p)
        return Pointwise(ordinary, None, None, None, None, t, df, z_of_f(logp), logp, is_robust)
    z = -special.ndtri_exp(log_p - np.log(2)) * np.sign(t) + 0.0
    if hypothesis.side != "both":
        log_p = special.log_ndtr(z if hypothesis.side == "negative" else -z) * has_noise
    return Pointwise(ordinary, r, d, estimate, se, t, df, z, _log10(log_p), is_robust)


def z_of_f(logp: NDArray) -> NDArray:
    """Return the normal deviate whose upper tail is an F's p; or 0 where nothing was tested."""
    return np.where(logp > 0, -special.ndtri_exp(-logp * np.log(10)), 0)


def log_f_tail(F: NDArray, q: int, df: NDArray) -> NDArray:
    """Return the logarithm of the upper tail of F(q, df), also where that tail underflows."""
    a, b, x = df / 2, q / 2, df / (df + q * F)
    p = special.betainc(a, b, x)
    log_p, far = np.log(np.maximum(p, 1e-300)), p < 1e-300
    a, x = a[far], x[far]  # There the incomplete beta function's series is nearly geometric.
    leading = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    log_p[far] = leading - np.log1p(-x * (a + b) / (a + 1))
    return log_p


def _log10(log_p: NDArray) -> NDArray:
    return np.abs(log_p) / np.log(10)


def _by_model(effects: NodeEffects) -> tuple[NDArray, ...]:
    t = effects.t[0] if len(effects.t) == 1 else np.mean(effects.t**2, axis=0)
    return effects.estimate, effects.unit, t, effects.df, cohens_d(effects)


def _robust(effects: NodeEffects) -> tuple[NDArray, ...]:
    """An F is Hotelling's, with the sandwich's df (Tipton and Pustejovsky, 2015, JEBS 40:604)."""
    q, scores, se = len(effects.t), effects.scores, np.sqrt(effects.robust_variance)
    df = effects.robust_df - q + 1
    df = np.where(df > 1 - 1e-6, df, 0)  # A single unit's variance cannot be estimated.
    if q == 1:
        return effects.estimate, effects.unit * se, effects.t[0] * reciprocal(se), df
    roots = inverse_root(np.einsum("gim,gjm->mij", scores, scores))
    squares = np.sum(np.einsum("mij,jm->im", roots, effects.t) ** 2, axis=0)
    return effects.estimate, effects.unit * se, squares * df / (q * (df + q - 1)), df
