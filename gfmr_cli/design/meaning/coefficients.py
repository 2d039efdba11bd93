"""The coefficients that a contrast or a test may name, in all of their spellings.

Besides the fitted terms these are the reference levels, the level that sum coding leaves out, and
the absorbed terms. Those count as 0, which is right only in an estimable contrast: one that would
have the same value whichever of the dependent columns had been left out.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.coding import (
    SUM,
    TREATMENT,
    FactorColumn,
    Product,
    product_name,
    product_short_name,
    product_values,
)
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.names import make_labels
from gfmr_cli.design.terms import Term
from gfmr_cli.errors import InputError, listing

MAX_REORDERED = 3  # A product of more factors is known in its own order and in reverse.


class Coefficients:
    """Numbers the coefficients: the design's terms, the absorbed ones, and the omitted levels."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._terms = [*design.terms, *(x.term for x in design.absorbed)]

    @cached_property
    def _products(self) -> list[Product]:
        own = [*self.design.products, *(x.product for x in self.design.absorbed)]
        own = [tuple(replace(part, baseline=None) for part in product) for product in own]
        choices = ([(part, _omitted_level(part)) for part in product] for product in own)
        others = (x for parts in choices if len(parts) <= 6 for x in itertools.product(*parts))
        return list(dict.fromkeys([*own, *others]))

    @cached_property
    def _printed(self) -> dict[str, int]:
        numbered = list(enumerate(self._terms))
        return {x.label: j for j, x in numbered} | {x.name: j for j, x in numbered}

    @cached_property
    def spellings(self) -> dict[str, int]:
        """Each coefficient's number, by every spelling that cannot be taken for another's."""
        found: dict[str, set[int]] = {}
        for j, product in enumerate(self._products):
            for spelling in _spellings(product):
                found.setdefault(spelling, set()).add(j)
        return {
            x: min(numbers) for x, numbers in found.items() if len(numbers) == 1
        } | self._printed

    def spellings_in(self, text: str) -> dict[str, int]:
        """Return the printed names and labels, and the other spellings that a text holds."""
        return {x: j for x, j in self.spellings.items() if x in text} | self._printed

    def fitted_term(self, number: int) -> Term:
        """Return a coefficient's term, or refuse one that is not fitted."""
        if number < len(self.design.terms):
            return self._terms[number]
        if number < len(self._terms):
            raise InputError(self.why_absorbed(self._terms[number].name))
        raise InputError(
            f"'{product_name(self._products[number])}' has no map of its own, because "
            f"{self._omitted(number)}.\nTest the whole factor by its name, or define a difference "
            "of levels with --contrast and test that."
        )

    def fitted_weights(self, weights: NDArray) -> NDArray:
        """Turn weights on the coefficients into the same contrast's weights on the fitted terms."""
        k, n_terms = len(self.design.terms), len(self._terms)
        weights = self._without_last_levels(weights)
        fitted = weights[:k]
        for term in self.inestimable(weights):
            raise InputError(self.why_absorbed(term.name))
        for j in (n_terms + np.flatnonzero(weights[n_terms:])).tolist():
            column = self.design.weights_of(product_values(self._products[j], len(self.design.X)))
            if column is None or not _is_sum(weights[j], fitted * column):
                raise InputError(
                    f"'{product_name(self._products[j])}' has no coefficient, because "
                    f"{self._omitted(j)}. A contrast may name it only if the weights of the levels "
                    "add up to zero, as in a - b.\nFor a level's own mean, add the intercept to "
                    "the level's term, or begin the formula with '0 +'."
                )
        return fitted

    def why_absorbed(self, name: str) -> str:
        if (subjects := self.design.subjects) is None:
            return (
                f"'{name}' cannot be estimated with --demean, which removes the constant that it "
                "is part of.\nLeave --demean out: this design models the mean itself."
            )
        return (
            f"'{name}' cannot be estimated: it differs only between subjects, so {subjects.name} "
            f"absorbs it.\nTo compare subjects, leave {subjects.name} out of the model, and use "
            f"--groups {subjects.short_name}."
        )

    def inestimable(self, weights: NDArray) -> list[Term]:
        """Return the absorbed terms that the contrast would need an estimate of."""
        k = len(self.design.terms)
        absorbed = zip(self.design.absorbed, weights[k:], strict=False)
        return [x.term for x, weight in absorbed if not _is_sum(weight, weights[:k] * x.weights)]

    def _without_last_levels(self, weights: NDArray) -> NDArray:
        """Under sum coding the last level's coefficient is minus the sum of the others'."""
        number = {product: j for j, product in enumerate(self._products)}
        result = np.zeros(len(self._products))
        for j in np.flatnonzero(weights):
            expansions = list(map(_in_coded_levels, self._products[j]))
            sign = (-1) ** sum(
                x != [part] for x, part in zip(expansions, self._products[j], strict=True)
            )
            for product in itertools.product(*expansions):
                result[number[product]] += sign * weights[j]
        return result

    def _omitted(self, number: int) -> str:
        """Return a clause that says which of a product's levels have no column."""
        return listing(
            f"{part.level} is the {'reference' if part.coding == TREATMENT else 'last'} level of "
            f"{part.factor.short_name}"
            for part in self._products[number]
            if part.coding and part == _omitted_level(part)
        )


def _is_sum(total: float, parts: NDArray) -> bool:
    # Weights such as a third are typed to a few digits.
    return bool(abs(total - parts.sum()) <= 2e-3 * (abs(total) + np.abs(parts).sum()))


def _omitted_level(part: FactorColumn) -> FactorColumn:
    """Return the level for which this one's coding has no column, or itself if there is none."""
    if not part.coding:
        return part
    return replace(part, index=len(part.factor.levels) - 1 if part.coding == SUM else 0)


def _in_coded_levels(part: FactorColumn) -> list[FactorColumn]:
    if part.coding != SUM or part != _omitted_level(part):
        return [part]
    return [replace(part, index=i) for i in range(len(part.factor.levels) - 1)]


def _spellings(product: Product) -> Iterator[str]:
    """Yield forms such as `age:C(site)[T.2]`, `site[2]:age`, `age:site2` and `site2Age`."""
    is_short = len(product) <= MAX_REORDERED
    for parts in itertools.permutations(product) if is_short else (product, product[::-1]):
        yield make_labels([product_short_name(parts)])[0]
        for forms in zip(*map(_part_spellings, parts), strict=True):
            yield ":".join(forms)


def _part_spellings(part: FactorColumn) -> list[str]:
    name = part.factor.name
    names = name, name.replace(" ", ""), name.replace("'", '"'), part.factor.short_name
    levels = ["", ""] if part.index is None else [f"[{x}{part.level}]" for x in (part.coding, "")]
    if part.index is None:
        names = (*names[:3], name)  # The short name of I(a - b) would be read as a difference.
    return [*(x + level for x in names for level in levels), *make_labels([part.short_name])]
