"""Signs that maps which were given as first-level variances hold something else.

True variances are a lower limit of the scans' squared residuals, and those rise at most in
proportion to them.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues, SharedColumns, WeightedBlock

FEWEST_DF = 5
LEAST_SCATTER = 0.3  # of the typical squared residual that the variances alone imply
# The slope of log squared residuals on log variances is 1.1 in real maps, and 1.9 for their roots.
STEEPEST, BEYOND_CHANCE = 1.4, 3
FOLLOWS_EFFECT = 0.7  # the median correlation, beyond which the maps are statistics
_SQUARE_THEM = "Check the variance maps. If they are standard errors, square them."
_NAMES = {
    "standard errors": r"se|sd|stde?v?|s(td)?err(or)?|sigma",
    "test statistics": r"[tz](stat|map|val(ue)?|score)s?|spmt|stat-[tz]",
}


def suspect_name(files: Sequence[str]) -> str:
    """Return a notice if the files are named as standard errors or statistics are; else ""."""
    for meaning, words in _NAMES.items():
        pattern = re.compile(rf"(?<![a-z])({words})(?![a-z])", re.IGNORECASE)
        named = [x for x in files if pattern.search(Path(x).name)]
        # A site called SE or SD is in the name of a true variance map too.
        if named := [x for x in named if "var" not in Path(x).name.casefold()]:
            return (
                f"The name of {named[0]} suggests {meaning}, but the file is used as a variance "
                "map. Check that it holds variances."
            )
    return ""


def suspect_values(values: ScanValues, U: NDArray) -> str:
    """Return a notice if the values at some nodes speak against the variances; else "".

    U is an orthonormal basis of the design.
    """
    assert values.variances is not None
    variances, (n, k) = values.variances.astype(float), U.shape
    if n - k < FEWEST_DF:
        return ""
    if np.median(_correlations(values.effects, variances)) > FOLLOWS_EFFECT:
        return (
            "The variance maps rise and fall with the effects, as t or z maps do. If they are t or "
            "z maps, replace them with (effect / t)²."
        )
    weights = values.normalised(reciprocal(variances))
    block = WeightedBlock.fitted(SharedColumns(U, k), values, weights)
    squares, kept = block.residuals(block.effect) ** 2, 1 - block.leverages()
    is_known = (weights > 0) & (kept > 0.1) & (squares > 0)
    if not is_known.any():
        return ""
    scatter = np.median(np.sum(squares * reciprocal(variances), axis=0) * reciprocal(block.df))
    if scatter < LEAST_SCATTER:
        return (
            "The scans differ far less than their variance maps imply: the squared residuals are "
            f"{scatter:.2g} times the variances, but should be at least as large as the variances. "
            f"{_SQUARE_THEM} Otherwise check their units."
        )
    scans = np.nonzero(is_known)[0]
    x, y = np.log(variances[is_known]), np.log(squares[is_known] / kept[is_known])
    x, y = x - x.mean(), y - y.mean()
    if (spread := x @ x) < 1e-6 * len(x):
        return ""
    slope = x @ y / spread
    error = np.linalg.norm(np.bincount(scans, x * (y - slope * x))) / spread  # clustered by scan
    if slope > max(STEEPEST, 1 + BEYOND_CHANCE * error):
        return (
            f"The squared residuals grow with the variance maps to the power {slope:.1f}. True "
            f"variances give a power of at most 1, and standard errors give 2. {_SQUARE_THEM}"
        )
    return ""


def _correlations(first: NDArray, second: NDArray) -> NDArray:
    """Return those at each node, over the scans whose second value is not 0."""
    observed = second > 0
    first, second = ((x - x.mean(axis=0, where=observed)) * observed for x in (first, second))
    sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return np.einsum("nm,nm->m", first, second) / np.where(sizes > 0, sizes, np.inf)
