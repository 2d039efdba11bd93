"""Which terms and contrasts are in the outcome's own units, so that Cohen's d suits them."""

import numpy as np

from gfmr_cli.design.coding import Factor
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.terms import Contrast, Term


def is_mean_or_difference(design: Design, term: Term) -> bool:
    """Return whether a term is a mean or a difference of means, and not a slope."""
    if isinstance(term, Contrast) and term.meaning:
        return bool(term.of_means)
    used = (
        np.flatnonzero(term.weights) if isinstance(term, Contrast) else [design.terms.index(term)]
    )
    return all(_marks_levels(part.factor) for j in used for part in design.products[j])


def _marks_levels(factor: Factor) -> bool:
    """A number does so if it is 1 throughout, or has two values that are 1 apart."""
    if factor.levels:
        return True
    values = np.unique(factor.value)
    step = values[0] if len(values) == 1 else np.ptp(values)
    return len(values) <= 2 and bool(np.isclose(step, 1, 0, 1e-4))
