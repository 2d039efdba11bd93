"""Small p values from few shuffles, by a distribution that is fitted to the largest null maxima.

The excesses over a high threshold follow a generalised Pareto distribution. See Knijnenburg et al.
(2009), Bioinformatics 25:i161, and Winkler et al. (2016), NeuroImage 141:502. Its best-fitting
shape often gives the tail an end, and so p values that are far too small. Here the tail probability
is instead averaged over the posterior of the shape and the scale, which allows for their error.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError

# A p is counted if this many maxima reach the value. With FEWEST_SHUFFLES, that is any above 0.05.
ENOUGH_TO_COUNT, FEWEST_SHUFFLES = 5, 99
TAIL_FRACTION, FEWEST_IN_TAIL, MOST_IN_TAIL = 0.25, 20, 150
FARTHEST = 100  # No p is smaller than the smallest counted one by more than this factor.
SHAPES = np.linspace(-0.19, 0.59, 27)  # The prior is flat on these. 0 is an exponential tail.
SCALES = np.geomspace(0.2, 3, 60)  # and on these multiples of the mean excess
SAME = 1e-6  # Maxima that differ by less than this fraction count as tied.


def require_enough_shuffles(n_perm: int) -> None:
    if n_perm < FEWEST_SHUFFLES:
        raise InputError(
            f"The tail approximation needs at least {FEWEST_SHUFFLES} permutations, not {n_perm}.\n"
            "Raise --n-perm, or give --no-tail-approximation."
        )


def with_fitted_tail(
    counted: NDArray, observed: NDArray, maxima: NDArray, rescaled: Callable[[NDArray], NDArray]
) -> NDArray | None:
    """Return the `counted` p values of the observed values, with the smallest ones replaced.

    The tail is fitted to the `rescaled` maxima. The result is None if they take too few distinct
    values for that, as in a very small study.
    """
    n, ordered = len(maxima), np.sort(maxima).astype(float)
    n_positive, p = np.count_nonzero(ordered > 0), counted.copy()  # 0 is for no cluster at all.
    size = min(int(TAIL_FRACTION * (n + 1)), MOST_IN_TAIL, int(n_positive) - 1)
    if size < FEWEST_IN_TAIL or _chance_of_tie(ordered[-size - 1 :]) > 0.5 / size:
        return None
    if not (is_small := counted < (ENOUGH_TO_COUNT + 0.5) / (n + 1)).any():
        return p
    threshold, *tail = rescaled(ordered[-size - 1 :])
    excesses = np.maximum(rescaled(observed[is_small].astype(float)) - threshold, 1e-300)
    grid = np.geomspace(excesses.min(), excesses.max(), 200)  # A map may have very many.
    logs = np.log(np.maximum(_predicted(tail - threshold, grid), 1e-300))
    fitted = np.exp(np.interp(excesses, grid, logs)) * (size + 1) / (n + 1)
    # No p can be below the chance of drawing the observed study itself.
    least = max(1 / (FARTHEST * (n + 1)), _chance_of_tie(ordered[-size:]) * size / n)
    p[is_small] = np.clip(fitted, min(least, 1 / (n + 1)), ENOUGH_TO_COUNT / (n + 1))
    return p


def _predicted(excesses: NDArray, values: NDArray) -> NDArray:
    """Return the posterior predictive probability that another excess is above each value."""
    shapes, scales = SHAPES[:, None, None], excesses.mean() * SCALES[:, None]

    def log_survival(x: NDArray) -> NDArray:
        return -np.log(np.maximum(1 + shapes * x / scales, 1e-300)) / shapes

    log_densities = (1 + shapes) * log_survival(excesses) - np.log(scales)
    log_likelihoods = log_densities.sum(axis=2)
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    return np.tensordot(weights / weights.sum(), np.exp(log_survival(values)))


def _chance_of_tie(ordered: NDArray) -> float:
    """Return the fraction of all pairs of these rising values that are the same."""
    equal = np.searchsorted(ordered, ordered * (1 + SAME), "right") - np.arange(1, len(ordered) + 1)
    return float(equal.sum() / (len(ordered) * (len(ordered) - 1) / 2))
