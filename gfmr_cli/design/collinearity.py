"""Covariates that say nearly the same thing, such as age in years and in months."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.matrix import Design
from gfmr_cli.errors import listing
from gfmr_cli.runtime.progress import Monitor

MOST_INFLATION = 50  # of a coefficient's variance
BY_CHANCE = 1e-4  # With few subjects, any columns explain each other.
MOST_NOTICES = 5


def notice_near_dependence(design: Design, monitor: Monitor) -> None:
    """Powers, levels and interactions of one covariate are alike on purpose, and do not count."""
    main = [j for j, made_of in enumerate(design.sources) if made_of and np.ptp(design.X[:, j])]
    main = _without_a_sum_to_one(design, main)
    X = design.X[:, main] - design.X[:, main].mean(axis=0)
    X /= np.linalg.norm(X, axis=0)
    # No column is explained better by some of the others than by all.
    inflation = np.diag(np.linalg.inv(X.T @ X + 1e-10 * np.eye(len(main))))
    named, n_notices = set[int](), 0
    for i in np.flatnonzero(inflation > MOST_INFLATION)[::-1][:50].tolist():
        others = [
            k for k, j in enumerate(main) if design.sources[j].isdisjoint(design.sources[main[i]])
        ]
        if i in named or not others or n_notices == MOST_NOTICES:
            continue
        weights = np.linalg.lstsq(X[:, others], X[:, i], rcond=1e-8)[0]
        left = float(np.sum((X[:, i] - X[:, others] @ weights) ** 2))
        if _is_too_little(left, len(X), len(others)):
            involved = sorted([i, *np.compress(_matter(weights), others).tolist()])
            named |= set(involved)
            n_notices += 1
            names = listing(f"'{design.terms[main[k]].name}'" for k in involved)
            monitor.notice(
                f"{names} are nearly collinear: all but {max(left, 1e-4):.2%} of one's variance is "
                "in the rest. Their separate maps are very uncertain; consider leaving one out."
            )


def _without_a_sum_to_one(design: Design, columns: list[int]) -> list[int]:
    """Indicators that stand in for the intercept explain each other by design. One is left out."""
    weights = design.basis.weights_of_ones()
    if weights is None:
        return columns
    involved = [j for j in columns if np.abs(weights[j] * design.X[:, j]).max() > 1e-6]
    return [j for j in columns if j not in involved[:1]]


def _is_too_little(left: float, n: int, k: int) -> bool:
    """`left` is the share of a column's variance that k others leave."""
    from scipy.special import betainc

    free = n - 1 - k
    if free < 1 or left * (n - 1) / free > 1 / MOST_INFLATION:
        return False
    return bool(betainc(free / 2, k / 2, left) < BY_CHANCE)


def _matter(weights: NDArray) -> NDArray:
    return np.abs(weights) > 0.15 * np.abs(weights).max()
