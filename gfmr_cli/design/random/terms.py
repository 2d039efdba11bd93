"""From a formula's random terms and the covariates to the random effects."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.formula import RandomTerm
from gfmr_cli.design.matrix import build_design
from gfmr_cli.design.random.effects import RandomEffects, RandomFactor
from gfmr_cli.errors import InputError


def build_random_effects(
    terms: Sequence[RandomTerm],
    levels: Mapping[str, NDArray],
    data: Mapping[str, Any],
    scans: Sequence[str],
    basis: Basis,
) -> RandomEffects:
    """`levels` numbers the levels of each grouping factor, and `basis` is the fixed effects'."""
    factors = []
    for term in terms:
        try:
            design = build_design(term.effects, None, False, data, scans)
        except InputError as error:
            raise InputError(f"In the random term of '{term.factor}': {error}") from None
        names = tuple(x.name for x in design.terms)
        blocks = (0,) * len(names) if term.is_correlated else tuple(range(len(names)))
        factors.append(RandomFactor(term.factor, levels[term.factor], design.X, names, blocks))
    return RandomEffects.of(factors, basis)
