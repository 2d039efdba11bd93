"""A notice about nearly collinear covariates, such as age in years and age in months.

Columns are screened by their variance inflation factors (Marquardt 1970, Technometrics 12:591). The
thresholds are gfmr's own.
"""

import numpy as np

from gfmr_cli.design.matrix import Design
from gfmr_cli.errors import listing
from gfmr_cli.runtime.progress import Monitor

MAX_VIF = 50  # the variance inflation factor
ALPHA = 1e-4  # With few scans, any columns explain much of each other by chance.
MAX_NOTICES = 5


def notice_collinearity(design: Design, monitor: Monitor) -> None:
    """Give a notice for each set of nearly collinear main effects.

    The powers, levels and interactions of one covariate are correlated by design, and do not count.
    """
    main = [j for j, source in enumerate(design.sources) if source and np.ptp(design.X[:, j])]
    main = _drop_one_indicator(design, main)
    X = design.X[:, main] - design.X[:, main].mean(axis=0)
    X /= np.linalg.norm(X, axis=0)
    # The VIF on all other columns is an upper bound for the VIF on any subset of them.
    vif = np.diag(np.linalg.inv(X.T @ X + 1e-10 * np.eye(len(main))))
    named, n_notices = set[int](), 0
    for i in np.flatnonzero(vif > MAX_VIF)[::-1][:50].tolist():
        own = design.sources[main[i]]
        others = [k for k, j in enumerate(main) if own.isdisjoint(design.sources[j])]
        if i in named or not others or n_notices == MAX_NOTICES:
            continue
        weights = np.linalg.lstsq(X[:, others], X[:, i], rcond=1e-8)[0]
        unexplained = float(np.sum((X[:, i] - X[:, others] @ weights) ** 2))
        if _is_collinear(unexplained, len(X), len(others)):
            is_large = np.abs(weights) > 0.15 * np.abs(weights).max()
            involved = sorted([i, *np.compress(is_large, others).tolist()])
            named |= set(involved)
            n_notices += 1
            names = listing(f"'{design.terms[main[k]].name}'" for k in involved)
            monitor.notice(
                f"{names} are nearly collinear: the others explain all but "
                f"{max(unexplained, 1e-4):.2%} of the variance of '{design.terms[main[i]].name}'. "
                "Their separate maps are very uncertain, so consider leaving one of them out."
            )


def _drop_one_indicator(design: Design, columns: list[int]) -> list[int]:
    """Drop one of any columns that add up to the intercept, which are collinear by design."""
    if (weights := design.basis.weights_of_ones()) is None:
        return columns
    involved = [j for j in columns if np.abs(weights[j] * design.X[:, j]).max() > 1e-6]
    return [j for j in columns if j not in involved[:1]]


def _is_collinear(unexplained: float, n: int, k: int) -> bool:
    """Return whether k columns explain another one nearly fully, and beyond chance.

    `unexplained` is 1 − R² of that regression on n scans. The VIF is adjusted for its degrees of
    freedom, and the p value is that of the regression's F test.
    """
    from scipy.special import betainc

    df = n - 1 - k
    if df < 1 or unexplained * (n - 1) / df > 1 / MAX_VIF:
        return False
    return bool(betainc(df / 2, k / 2, unexplained) < ALPHA)
