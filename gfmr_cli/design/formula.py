"""Parsing a model formula into terms, with formulaic. No data are needed yet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from gfmr_cli.design.expression import Expression
from gfmr_cli.design.names import Aliases
from gfmr_cli.design.operators import BoundedOperators
from gfmr_cli.design.random.syntax import PLACEHOLDER, Bar, split_bars
from gfmr_cli.errors import InputError
from gfmr_cli.runtime.limits import MAX_FORMULA, MAX_TERMS


@dataclass(frozen=True)
class Formula:
    text: str
    intercept: bool
    terms: tuple[tuple[Expression, ...], ...]  # each a product of factors
    random: tuple[RandomTerm, ...] = ()

    @property
    def factors(self) -> list[Expression]:
        """The factors of its terms, and of its random terms' effects."""
        terms = (*self.terms, *(term for x in self.random for term in x.effects.terms))
        return [factor for term in terms for factor in term]

    @property
    def columns(self) -> dict[str, bool]:
        """Map each column that is used to whether it is used only as `C(column)`.

        Columns that only group the scans, after a random term's bar, are not among them.
        """
        used: dict[str, bool] = {}
        for factor in self.factors:
            for name, as_category in factor.columns.items():
                used[name] = as_category and used.get(name, True)
        return used


@dataclass(frozen=True)
class RandomTerm:
    """A term such as (time | id). The nested (1 | family/id) makes two."""

    effects: Formula
    grouping: tuple[str, ...]  # the columns whose combinations are the factor's levels
    is_correlated: bool

    @property
    def factor(self) -> str:
        return ":".join(self.grouping)


def parse_formula(text: str, columns: Sequence[str], source: str = "--formula") -> Formula:
    """Parse a formula's right-hand side. `source` is the option that error messages name."""
    if len(text) > MAX_FORMULA:
        raise InputError(f"{source} has {len(text):,} characters; the limit is {MAX_FORMULA:,}.")
    aliases = Aliases(columns, "column")
    try:
        fixed, bars = split_bars(aliases.encode(text))
        random = tuple(term for bar in bars for term in _random_terms(bar, aliases))
        return _formula(text, fixed, aliases, random)
    except InputError as error:
        raise InputError(f"In {source} {text[:200]!r}:\n{error}") from None
    except (FormulaicError, SyntaxError, RecursionError, MemoryError, ValueError) as error:
        cause = aliases.decode(str(error).split("\n")[0])
        raise InputError(
            f"{source} {text[:200]!r} cannot be read: {cause}\n"
            "Join terms with +, and put an unusual column name in backticks."
        ) from None


def _random_terms(bar: Bar, aliases: Aliases) -> list[RandomTerm]:
    effects = _formula(aliases.decode(bar.effects).strip(), bar.effects, aliases)
    if not bar.effects.strip() or not (effects.intercept or effects.terms):
        raise InputError("A random term needs an effect before its bar, as in (1 | id).")
    return [RandomTerm(effects, columns, not bar.is_double) for columns in bar.factors(aliases)]


def _formula(
    text: str, code: str, aliases: Aliases, random: tuple[RandomTerm, ...] = ()
) -> Formula:
    parser = DefaultFormulaParser(operator_resolver=BoundedOperators())
    parsed = formulaic.Formula(code, _parser=parser)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            "Write only the right-hand side of the formula, such as 'age + sex', without ~. A "
            "random term needs brackets of its own, as in 'age + (1 | id)'."
        )
    if len(parsed) > MAX_TERMS:
        raise InputError(f"The formula has {len(parsed):,} terms; the limit is {MAX_TERMS}.")
    products = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in parsed]
    fixed = [product for product in products if not (random and product == [PLACEHOLDER])]
    if random and (fixed == products or any(PLACEHOLDER in "".join(x) for x in fixed)):
        raise InputError("A random term must be added with +, as in 'arm * time + (1 | id)'.")
    terms = tuple(tuple(Expression(x, aliases) for x in product) for product in fixed if product)
    return Formula(text, [] in fixed, terms, random)
