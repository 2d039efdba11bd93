"""Which terms and contrasts are in the outcome's own units, so that Cohen's d suits them."""

import numpy as np
from numpy.typing import ArrayLike

from gfmr_cli.design.coding import Factor
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.wording import contrast_scale
from gfmr_cli.design.terms import Contrast, Term


def is_mean_or_difference(design: Design, term: Term) -> bool:
    """Return whether a term is a mean or a difference of means, and not a slope or a multiple."""
    if not isinstance(term, Contrast):
        return _compares_levels(design, [design.terms.index(term)])
    if term.meaning:
        return bool(term.of_means)
    scale = contrast_scale(design, weights := np.array(term.weights))
    is_unscaled = has_unit_scale(weights if scale is None else scale)
    return is_unscaled and _compares_levels(design, np.flatnonzero(weights).tolist())


def has_unit_scale(weights: ArrayLike) -> bool:
    """Return True for weights like 1, −½, −½, and False for 2, −1, −1, which would double d."""
    weights = np.atleast_1d(weights)
    larger_side = max(weights[weights > 0].sum(), -weights[weights < 0].sum())
    return bool(np.abs(weights).max() < 1.005 and larger_side > 0.985)


def _compares_levels(design: Design, columns: list[int]) -> bool:
    return all(_marks_levels(part.factor) for j in columns for part in design.products[j])


def _marks_levels(factor: Factor) -> bool:
    """A number does so if it is 1 throughout, or has two values that are 1 apart."""
    if factor.levels:
        return True
    values = np.unique(factor.value)
    step = values[0] if len(values) == 1 else np.ptp(values)
    return len(values) <= 2 and bool(np.isclose(step, 1, 0, 1e-4))
