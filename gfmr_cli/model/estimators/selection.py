"""Searching for the λ with the least held-out error, by bracketing and parabolic interpolation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

MOST_TRIED = 30
# Errors count as tied if they differ by less than this fraction of what smoothing gains over OLS.
NEGLIGIBLE = 3e-4
LITTLE_DETAIL = 0.3


@dataclass(frozen=True)
class Score:
    lam: float
    error: float  # held-out mean squared error
    detail: float  # the fraction of the OLS maps' spatial variance that the maps keep


@dataclass(frozen=True)
class Selection:
    lam: float
    scores: tuple[Score, ...]  # by rising λ
    ols_error: float
    flat_error: float
    flat: bool  # Flat maps predict as well as any.

    @property
    def lam_to_explore(self) -> float:
        """A λ that keeps a quarter of the OLS maps' variance, to explore with if flat maps win."""
        falling = self.scores[::-1]
        details = np.maximum.accumulate([score.detail for score in falling])
        lam = np.exp(np.interp(0.25, details, np.log([score.lam for score in falling])))
        return float(f"{lam:.2g}")


def choose_lam(
    score: Callable[[Sequence[float]], list[Score]],
    start: float,
    ols_error: float,
    flat_error: float,
    can_flatten: bool,
) -> Selection:
    """Step outwards from `start` until the minimum is bracketed, then interpolate."""
    scores = score([start, 2 * start])
    while len(scores) < MOST_TRIED:
        errors = np.array([tried.error for tried in scores])
        slack = NEGLIGIBLE * abs(ols_error - errors.min())
        # Where the maps are already flat the curve is level, and says nothing about smaller λ.
        lowest_is_best = errors[0] <= errors.min() + slack
        flat_wins = can_flatten and flat_error <= errors.min() + slack
        if (lowest_is_best and scores[0].detail < 0.9999) or (flat_wins and scores[0].detail < 0.1):
            scores = score([scores[0].lam / (2 if len(scores) < 5 else 4)]) + scores
        elif errors[-1] < errors[:-1].min() - slack and scores[-1].detail > 1e-4:
            scores += score([scores[-1].lam * (2 if len(scores) < 5 else 4)])
        else:
            break
    best = min(scores, key=lambda tried: tried.error)
    slack = NEGLIGIBLE * (ols_error - best.error)
    flat = can_flatten and flat_error <= best.error + slack
    if ols_error <= min(best.error, flat_error):
        lam, flat = 0.0, False
    else:
        lam = 2 * scores[-1].lam if flat else _largest_tied(scores, scores.index(best), slack)
    return Selection(lam, tuple(scores), ols_error, flat_error, bool(flat))


def nears_flat(scores: Sequence[Score], lam: float) -> bool:
    """Return whether the folds' maps kept little detail at a smaller λ."""
    return any(tried.detail < LITTLE_DETAIL for tried in scores if tried.lam < lam)


def _largest_tied(scores: list[Score], best: int, slack: float) -> float:
    """Return the largest λ whose error is within `slack` of the least: ties go to simpler maps.

    The errors are read off the parabola, in log λ, through the best score and its neighbours.
    """
    lam = scores[best].lam
    if 0 < best < len(scores) - 1:
        three = scores[best - 1 : best + 2]
        x = np.log([tried.lam / lam for tried in three])
        a, b, _ = np.polyfit(x, [tried.error - three[1].error for tried in three], 2)
        if a > 0:
            lam *= np.exp(min(-b / (2 * a) + np.sqrt(slack / a), x[2]))
    return float(f"{lam:.4g}")
