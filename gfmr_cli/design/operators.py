"""formulaic's operators, with limits that refuse a huge expansion before it is computed."""

import itertools
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.limits import MAX_TERMS

Terms = Collection[Any]

MAX_PRODUCTS = 600 * MAX_TERMS  # in a whole formula, which then takes about a second
MAX_INTERIM_TERMS = 20 * MAX_TERMS  # above the final limit, since some may yet be subtracted


class BoundedOperators(DefaultOperatorResolver):
    """Counts the products of terms that a formula expands to. Use a new one for each formula."""

    _n_products = 0

    @property
    def operators(self) -> list[Operator]:
        return list(map(self._bounded, super().operators))

    def _bounded(self, operator: Operator) -> Operator:
        to_terms: Callable[..., Terms]
        if operator.symbol in ("**", "^"):
            to_terms = self._power
        elif operator.symbol in ("*", ":", "/", "in"):
            to_terms = partial(self._product, operator.to_terms)
        else:
            return operator
        return Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=to_terms,
        )

    def _product(self, expand: Callable[[Any, Any], Terms], left: Terms, right: Terms) -> Terms:
        if not left or not right:
            raise InputError("One side of a product has no terms.")
        self._n_products += len(left) * len(right)
        if self._n_products > MAX_PRODUCTS or len(terms := expand(left, right)) > MAX_INTERIM_TERMS:
            raise InputError(f"The formula expands to more than the limit of {MAX_TERMS} terms.")
        return terms

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        """Expand (a + b + …)**k into the same terms as formulaic, in the same order.

        It multiplies by one copy of the sum at a time, because n**k products may be too many.
        """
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
