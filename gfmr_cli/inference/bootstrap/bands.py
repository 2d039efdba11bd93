"""Simultaneous bands: the unpenalised estimate ± q standard errors, at all nodes at once.

q is a quantile of the largest |t| in a wild bootstrap, which flips the sign of each unit's score
and studentises afresh (Telschow and Schwartzman, 2022, Journal of Statistical Planning and
Inference 216:70). Two additions are gfmr's own, and their constants come from real subjects.

- With a skewed covariate the sandwich rests on a few scans, and is far too small wherever those
  happen to fit well. So it is averaged with the pooled variance, and is never less than that.
- Sign flips cannot see skewness, which lengthens one tail of t. The first Edgeworth term of t adds
  it, as far as that term can be trusted.
"""

from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gfmr_cli.inference.effects.blocks import joined, map_effects
from gfmr_cli.inference.effects.contributions import NodeEffects
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.runner import Runner, generator
from gfmr_cli.model.linalg import reciprocal

MOST_FOR_SKEW = 1.04  # the factor by which skewness may widen a band
SKEW_P = 0.02  # at which more skewness than that is beyond chance
FITTING_SKEW = 4  # Fitting raises the squared skewness of normal errors by up to this / df.
# The mean kurtosis may exceed that of normal errors by this fraction, in up to so many units. An
# estimate's own excess falls with their number, so a larger study is allowed more in proportion.
MOST_EXCESS, SMALL_STUDY = 0.35, 50
FEWEST_DF = 4  # of the sandwich. With fewer, the scores do not show how large the error can be.
# A variance group's scores are scaled to one size at every node, so flipping a few of them cannot
# reach the largest t of a map. With fewer df than this, a band is at least Bonferroni's.
FEWEST_DF_OF_A_GROUP = 20
SIGNS_AT_ONCE = 256


class BandFault(Enum):
    """Why a band may not hold its level."""

    FEW_UNITS = "a few subjects hold most of the information on the effect"
    HEAVY_TAILS = (
        "the residuals have heavy tails, which is usual with outliers, counts and lesion masks"
    )
    SKEWED = "the residuals are skewed"


@dataclass(frozen=True, eq=False)
class Band:
    estimate: NDArray  # M
    se: NDArray  # M; NaN where there is no band
    multiple: float  # q
    fault: BandFault | None


def simultaneous_band(runner: Runner, hypothesis: Hypothesis, n_boot: int, level: float) -> Band:
    """Return the band of one term or contrast. Replicate r depends only on the seed and on r."""
    study, rngs = runner.study, (generator(runner.seed, r) for r in range(n_boot))
    signs = np.array([rng.choice([-1, 1], study.n_groups) for rng in rngs], np.float32)
    blocks = map_effects(study, hypothesis, partial(_flip, signs), runner.workers.threads)
    estimate, se, df, model_df, kurtosis, of_skew, highest, lowest, skews = joined(blocks)
    if not (varies := se > 0).any():
        return Band(estimate, se, 0.0, None)
    M, up, down = int(varies.sum()), highest.max(axis=1), -lowest.min(axis=1)
    observed, *flipped = skews.sum(axis=1)
    skewness = np.sqrt(max(observed - of_skew.sum(), 0) / M)  # less what symmetric scores give
    shifted = (x + side * skewness * (2 * x**2 + 1) / 6 for x, side in ((up, 1), (down, -1)))
    plain, skewed = _quantile(np.maximum(up, down), level), _quantile(np.maximum(*shifted), level)
    multiple, fault = float(np.clip(skewed, plain, MOST_FOR_SKEW * plain)), None
    typical_df = max(np.median(df[varies]), 1)
    symmetric = np.array(flipped) * (1 + FITTING_SKEW / typical_df)
    if skewed > multiple and np.mean(symmetric >= observed) <= SKEW_P:
        fault = BandFault.SKEWED
    by_chance = 2 * np.sqrt(24 / 9 / study.n_groups / M)  # two SEs of a mean over the nodes
    if kurtosis[varies].mean() - 1 > MOST_EXCESS * max(study.n_groups / SMALL_STUDY, 1) + by_chance:
        fault = BandFault.HEAVY_TAILS
    tail = 1 - (1 - level) / (2 * M)
    if study.nodewise.variance_groups is not None and typical_df < FEWEST_DF_OF_A_GROUP:
        multiple = max(multiple, float(stdtrit(np.median(model_df[varies]), tail)))
    if typical_df < FEWEST_DF:
        bonferroni = stdtrit(min(hypothesis.df, study.n_groups - 1), tail)
        multiple, fault = max(multiple, float(bonferroni)), BandFault.FEW_UNITS
    return Band(estimate, se, multiple, fault)


def _quantile(maxima: NDArray, level: float) -> float:
    """Return the order statistic that one more replicate stays below with this probability."""
    rank = int(np.ceil(level * (len(maxima) + 1) - 1e-9))
    return float(np.sort(maxima)[min(rank, len(maxima)) - 1])


def _variance(robust: NDArray, pooled: NDArray) -> NDArray:
    return np.maximum(pooled, (robust + pooled) / 2)


def _flip(signs: NDArray, effects: NodeEffects) -> tuple[NDArray, ...]:
    """Return a block's maps, and then a column of each replicate's extremes and skewness."""
    robust, pooled, G = effects.robust_variance, effects.pooled_variance, effects.n_units
    se = effects.unit * np.sqrt(_variance(robust, pooled))
    se[G < 2] = np.nan
    scores = (effects.scores[:, 0] * (se > 0)).astype(np.float32)
    information = effects.information.astype(np.float32)
    squares = np.sum(information**2, axis=0)
    robust, total, per_unit, per_rest = (
        x.astype(np.float32)
        for x in (robust, G * pooled, reciprocal(G - 1), reciprocal(1 - squares))
    )
    # A score's part in the skewness of the estimate, less what centring the residuals takes away.
    scaled = scores * np.sqrt(reciprocal(np.maximum(robust, pooled))).astype(np.float32)
    cubes = scaled * (scaled**2 - 3 * information * np.sum(scaled**2, axis=0))
    highest, lowest, skews = [], [], [np.sum(cubes.sum(axis=0) ** 2, keepdims=True)]
    for some in np.split(signs, range(SIGNS_AT_ONCE, len(signs), SIGNS_AT_ONCE)):
        # Fitting the effect again takes from each score its unit's part of the new estimate.
        effect, crossed = some @ scores, some @ (information * scores)
        sandwich = (robust + effect * (effect * squares - 2 * crossed)) * per_rest
        left = np.maximum(total - effect**2, 1e-6 * total) * per_unit
        t = effect / np.sqrt(np.maximum(_variance(sandwich, left), np.float32(1e-30)))
        highest.append(t.max(axis=1))
        lowest.append(t.min(axis=1))
        skews.append(np.sum((some @ cubes) ** 2, axis=1))
    by_replicate = (np.concatenate(x)[:, None] for x in (highest, lowest, skews))
    maps = effects.estimate, se, effects.robust_df, effects.df, _relative_kurtosis(effects)
    return *maps, np.sum(cubes**2, axis=0), *by_replicate


def _relative_kurtosis(effects: NodeEffects) -> NDArray:
    """Return the kurtosis of the units' standardised scores, over that of a normal sample."""
    squares, G = effects.standardised_squares, effects.n_units
    normal = 3 * (G - 1) / (G + 1)
    return G * np.sum(squares**2, axis=0) * reciprocal(normal * squares.sum(axis=0) ** 2)
