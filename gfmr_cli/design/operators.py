"""formulaic's operators, made to refuse a vast expansion before they start on it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.limits import MAX_TERMS

Terms = Collection[Any]

MOST_PRODUCTS = 600 * MAX_TERMS  # in a whole formula, which then takes about a second
MOST_ON_THE_WAY = 20 * MAX_TERMS  # terms, since some may yet be subtracted


class BoundedOperators(DefaultOperatorResolver):
    """One serves one formula."""

    _products = 0

    @property
    def operators(self) -> list[Operator]:
        return list(map(self._bounded, super().operators))

    def _bounded(self, usual: Operator) -> Operator:
        to_terms: Callable[..., Terms]
        if usual.symbol in ("**", "^"):
            to_terms = self._power
        elif usual.symbol in ("*", ":", "/", "in"):
            to_terms = partial(self._product, usual.to_terms)
        else:
            return usual
        return Operator(
            usual.symbol,
            arity=2,
            precedence=usual.precedence,
            associativity=usual.associativity,
            to_terms=to_terms,
        )

    def _product(self, expand: Callable[[Any, Any], Terms], left: Terms, right: Terms) -> Terms:
        if not left or not right:
            raise InputError("One side of a product has no terms.")
        self._products += len(left) * len(right)
        if self._products > MOST_PRODUCTS or len(terms := expand(left, right)) > MOST_ON_THE_WAY:
            raise InputError(f"It expands to more than the limit of {MAX_TERMS} terms.")
        return terms

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        """formulaic's terms in its order, but a factor at a time: n**9 products would never end."""
        power = " ".join(map(str, exponent))
        if not power.isdecimal() or not int(power):
            raise InputError("The power of a sum must be 1 or more. For a root, write I(x**0.5).")
        if len(base) == 1 and len(next(iter(base)).factors) == 1:  # formulaic reads age**2 as age.
            raise InputError("For a power of a covariate, write I(x**2).")
        terms = base
        for _ in range(min(int(power), len(base)) - 1):
            terms = self._product(_interactions, terms, base)
        return terms


def _interactions(left: Terms, right: Terms) -> Terms:
    return OrderedSet(a * b for a, b in itertools.product(left, right))
