"""The weights on the terms that give a fitted mean, or a slope, at chosen values.

Every scan gets the chosen values and keeps its others. The design is evaluated again with the
study's own centres and knots, and its rows are averaged. These are predictive margins (Graubard and
Korn, 1999, Biometrics 55:652); their derivatives are average marginal effects.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.coding import Factor, Product, product_values
from gfmr_cli.design.expression import Expression
from gfmr_cli.design.marginal.syntax import MarginalCall
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.structure import underlying_products
from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError, listing, nearest
from gfmr_cli.runtime.progress import SILENT, Monitor

STEP = 1e-5  # of a covariate's range, for the central difference
JUMP = 0.02  # of a column's range. A larger change over that step is a discontinuity.

Values = Mapping[str, Any]  # for some variables, by name: a `Category` or floats, for every scan
Combination = Sequence[tuple[float, MarginalCall]]


@dataclass(frozen=True, eq=False)
class Margins:
    """Its rows have a weight for each of the design's terms, and then for each absorbed one."""

    design: Design
    monitor: Monitor = SILENT

    def combined(self, parts: Combination) -> NDArray:
        """Return the row of a weighted sum of means and slopes."""
        rows = np.array([weight * self._row(call) for weight, call in parts])
        total = rows.sum(axis=0)
        return np.where(np.abs(total) > 1e-9 * np.abs(rows).sum(axis=0), total, 0)

    def describe(self, parts: Combination) -> str:
        """Say what such a sum is."""
        phrases, is_averaged = [], False
        for weight, call in sorted(parts, key=lambda part: part[0] < 0):
            values = {self._name(name): value for name, value in call.values}
            where = " and ".join(f"{name} is {value}" for name, value in values.items())
            what = f"slope per unit of {call.slope_of}" if call.slope_of else "fitted mean"
            times = f"{abs(weight):.4g} times " * bool(abs(weight) != 1)
            sign = "minus" if weight < 0 else "plus"
            phrases.append(f"{sign} {times}the {what}{where and ' where '}{where}")
            is_averaged |= len(values) < len(self.variables)
        text = ", ".join(phrases).removeprefix("plus ")
        others = "other " * any(call.values for _, call in parts)
        return text + f", averaged over the {others}covariates as observed" * is_averaged

    def mean(self, values: Values) -> NDArray:
        """Return the row of the fitted mean, where these variables have these values."""
        row = self._observed_means.copy()
        for j, column in self._columns(values).items():
            removed = self._column(j, {}).mean() if self.design.is_demeaned else 0
            row[j] = column.mean() - removed
        return row

    def slope(self, name: str, values: Values) -> NDArray:
        """Return the row of the mean derivative by the variable `name`, at these values."""
        observed = self.observed(name)
        if stepped := [x for x in self._factors_of([name]) if x.levels]:
            raise InputError(
                f"'{stepped[0].name}' is a category, so it has no slope. To compare two of its "
                f"levels, write mean({name}=…) - mean({name}=…)."
            )
        x, step = values.get(name, observed), STEP * np.ptp(observed)
        # The steps stay within the data, beyond which a spline or a root may not be defined.
        low = np.maximum(x - step, min(x.min(), observed.min()))
        high = np.minimum(x + step, max(x.max(), observed.max()))
        before, after = (self._columns({**values, name: y}) for y in (low, high))
        row = np.zeros(len(self._products))
        for j in before:
            change = after[j] - before[j]
            if np.abs(change).max() > JUMP * max(np.ptp(self._column(j, {})), np.ptp(before[j])):
                raise InputError(
                    f"The fitted mean jumps at a value of {name}, so it has no slope there."
                )
            row[j] = float(f"{np.mean(change / (high - low)):.9g}")
        return row

    def observed(self, name: str) -> Any:
        return self.variables[name].evaluate(self.design.data)

    @cached_property
    def variables(self) -> dict[str, Expression]:
        """What a mean or a slope may set, by name."""
        return {
            name: x for found in self._variables_by_factor.values() for name, x in found.items()
        }

    @cached_property
    def _products(self) -> list[Product]:
        return [*self.design.products, *(x.product for x in self.design.absorbed)]

    @cached_property
    def _variables_by_factor(self) -> dict[Factor, dict[str, Expression]]:
        factors = dict.fromkeys(part.factor for product in self._products for part in product)
        return {x: x.expression.variables for x in factors if x.expression}

    @cached_property
    def _observed_means(self) -> NDArray:
        design = self.design
        means = np.eye(len(design.terms))[0] if design.is_demeaned else design.X.mean(axis=0)
        return np.array([*means, *(means @ x.weights for x in design.absorbed)])

    def _factors_of(self, names: Collection[str]) -> list[Factor]:
        return [x for x, own in self._variables_by_factor.items() if own.keys() & set(names)]

    def _columns(self, values: Values) -> dict[int, NDArray]:
        """Return the columns that depend on these variables, at these values, by number."""
        data = {**self.design.data, **{self.variables[x].key: values[x] for x in values}}
        factors = {factor: factor.on(data) for factor in self._factors_of(values)}
        for factor in factors.values():
            if not (factor.levels or np.isfinite(factor.value).all()):
                raise InputError(f"'{factor.name}' is not finite at the values that are given.")
        numbers = (j for j, x in enumerate(self._products) if any(y.factor in factors for y in x))
        return {j: self._column(j, factors) for j in numbers}

    def _column(self, j: int, factors: Mapping[Factor, Factor]) -> NDArray:
        parts = (replace(x, factor=factors.get(x.factor, x.factor)) for x in self._products[j])
        return product_values(tuple(parts), len(self.design.X))

    def _row(self, call: MarginalCall) -> NDArray:
        texts = {self._name(name): text for name, text in call.values}
        if len(texts) < len(call.values):
            raise InputError("A covariate is given two values in one mean or slope.")
        values = {name: self._constant(name, text) for name, text in texts.items()}
        name = self._name(call.slope_of) if call.slope_of is not None else None
        self._require_free(values, name)
        row = self.slope(name, values) if name else self.mean(values)
        for variable in values:
            self._notice_outside(variable, values[variable])
        return row

    def _name(self, given: str) -> str:
        """Return the variable that is spelled so. A column inside within() or days() is refused."""
        spellings = {"".join(name.split()): name for name in self.variables}
        name = given if given in self.variables else spellings.get("".join(given.split()), given)
        if calls := [x.name for x in self.variables.values() if x.function and name in x.columns]:
            raise InputError(
                f"The formula has '{name}' inside {' and '.join(calls)}. Name the whole "
                f"expression instead, as in slope({calls[0]}) or mean({calls[0]}=1)."
            )
        if name not in self.variables:
            advice = nearest(name, self.variables) if self.variables else "It has none."
            raise InputError(f"The model has no covariate '{name}'. {advice}")
        return name

    def _constant(self, name: str, text: str) -> Any:
        """Return the value that `text` gives a variable, for every scan."""
        observed, n = self.observed(name), len(self.design.X)
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if isinstance(observed, Category):
            level = f"{number:.15g}" if f"{number:.15g}" in observed.levels else text
            try:
                return replace(observed, values=np.full(n, observed.level(level)))
            except InputError as error:
                raise InputError(f"'{name}'{str(error).removeprefix('It')}") from None
        if not math.isfinite(number):
            raise InputError(f"'{name}' is a number, and cannot be '{text}'.")
        return np.full(n, number)

    def _notice_outside(self, name: str, value: Any) -> None:
        if isinstance(value, Category):
            return
        low, high = self.observed(name).min(), self.observed(name).max()
        if not low <= value[0] <= high:
            self.monitor.notice(
                f"A contrast sets {name} to {value[0]:g}, but in the data {name} runs from "
                f"{low:.4g} to {high:.4g}. That contrast is an extrapolation."
            )

    def _require_free(self, values: Values, slope_of: str | None) -> None:
        """Refuse to change a column without the ready-made ones that depend on it."""
        moved, indicators = {*values, slope_of}, defaultdict(list)
        for given, found in zip(self.design.products, self._underlying, strict=True):
            if len(given) != 1 or given[0].factor.function or given[0].factor.levels:
                continue
            name, sources = given[0].name, {part.factor.short_name for part in found}
            if len(found) == 1 and found[0].factor.levels:
                indicators[found[0].factor].append(name)
            elif len(found) > 1 and (
                slope_of in sources or (sources & moved and name not in values)
            ):
                raise InputError(
                    f"The column '{name}' is a product computed from {listing(sorted(sources))}, "
                    "and the contrast would not recompute it. Replace the column with that product "
                    "in the formula, as in I(age**2) or age:sex."
                )
        for names in indicators.values():
            if moved & set(names) and not moved >= set(names):
                raise InputError(
                    f"{listing(names, 12)} are indicators for the levels of one category. Give "
                    "each a value in the contrast."
                )

    @cached_property
    def _underlying(self) -> list[Product]:
        return underlying_products(self.design)
