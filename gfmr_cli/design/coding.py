"""How each column of the design is made: as a product of one column from each of some factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.expression import Expression
from gfmr_cli.design.transforms import Category, State

TREATMENT, SUM = "T.", "S."  # as they are printed before a level


@dataclass(frozen=True)
class Factor:
    """A factor of a formula, such as `C(site)` or `bs(age)`, with its values."""

    name: str
    short_name: str
    value: Any = field(compare=False)  # a `Category`, or floats with one row for each scan
    function: str = field(default="", compare=False)  # the outermost transform
    # What `function` is applied to; or for I(a * b), the factors that are multiplied.
    operands: tuple[Factor, ...] = field(default=(), compare=False)
    expression: Expression | None = field(default=None, compare=False)
    states: dict[str, State] = field(default_factory=dict, compare=False)  # of its transforms

    @classmethod
    def of(cls, expression: Expression, data: Mapping[str, Any]) -> Factor:
        value = expression.evaluate(data, states := dict[str, State]())
        operands = tuple(cls.of(operand, data) for operand in expression.operands)
        names = expression.name, expression.short_name
        return cls(*names, value, expression.function, operands, expression, states)

    def on(self, data: Mapping[str, Any]) -> Factor:
        """Return the factor on other data, with the centres, knots and levels that it has now."""
        assert self.expression
        return replace(self, value=self.expression.evaluate(data, self.states))

    @property
    def levels(self) -> tuple[str, ...]:
        """The levels of a category, with the reference first. A number has none."""
        return self.value.levels if isinstance(self.value, Category) else ()

    @property
    def is_binary(self) -> bool:
        """Whether it is one number that is 0 in some scans and 1 in the others."""
        if self.levels or self.value.ndim > 1:
            return False
        return bool(((self.value == 0) | (self.value == 1)).all() and np.ptp(self.value))


@dataclass(frozen=True)
class FactorColumn:
    """One column of a factor: a number, a level of a category, or one function of a basis."""

    factor: Factor
    index: int | None = None  # of the level, from 0; or of the basis function, from 1
    coding: str = ""  # TREATMENT or SUM; or neither, where every level has a column
    baseline: int | None = None  # the level that it is compared with, if one was absorbed

    @property
    def level(self) -> str:
        if self.index is None:
            return ""
        return self.factor.levels[self.index] if self.factor.levels else str(self.index)

    @property
    def name(self) -> str:
        return self.factor.name + f"[{self.coding}{self.level}]" * (self.index is not None)

    @property
    def short_name(self) -> str:
        return f"{self.factor.short_name} {self.level}"

    def values(self) -> NDArray:
        value = self.factor.value
        if not isinstance(value, Category):
            return value if self.index is None else value[:, self.index - 1]
        indicator = (value.values == self.level).astype(float)
        return indicator - (value.values == value.levels[-1]) if self.coding == SUM else indicator


Product = tuple[FactorColumn, ...]  # The intercept is the empty one.


def product_name(product: Product) -> str:
    return ":".join(part.name for part in product) or "Intercept"


def product_short_name(product: Product) -> str:
    """Return the text that the column's label is made from."""
    return " ".join(part.short_name for part in product) or "intercept"


def product_values(product: Product, n_scans: int) -> NDArray:
    return np.prod([np.ones(n_scans), *(part.values() for part in product)], axis=0)
