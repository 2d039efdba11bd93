"""What each term and contrast compares, in words: "patient minus control, where sex is female"."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.coding import SUM, TREATMENT, Factor, FactorColumn, Product
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.baselines import Baselines
from gfmr_cli.design.terms import Contrast
from gfmr_cli.errors import listing

MAX_CELLS = 10_000  # A contrast of more combinations of levels is given as its weights.
MAX_LISTED = 8
_MEAN_OF = "the mean of "


@dataclass(frozen=True)
class _LevelChoice:
    """What a term takes from a category: the level `plus`, less any level `minus`."""

    factor: str
    plus: str
    minus: str = ""

    @property
    def difference(self) -> str:
        if {self.plus.lower(), self.minus.lower()} in ({"true", "false"}, {"yes", "no"}):
            return f"{self.plus} minus {self.minus} for {self.factor}"
        sides = (x if x[0].isalpha() else f"{self.factor} {x}" for x in (self.plus, self.minus))
        return f"{',' * self.plus.startswith(_MEAN_OF)} minus ".join(sides)

    def at(self, level: str) -> str:
        if level.startswith(_MEAN_OF):
            return f"averaged over {level.removeprefix(_MEAN_OF)}"
        return f"where {self.factor} is {level}"


def describe_terms(design: Design, contrasts: Sequence[Contrast] = ()) -> dict[str, str]:
    """Return the meaning of each term and contrast, by label."""
    baselines, meanings = Baselines(design), {}
    columns = design.terms, design.products, baselines.products, np.eye(len(design.terms))
    for term, given, product, weights in zip(*columns, strict=True):
        choices = [_choice(part) for part in product if part.factor.levels]
        # I(age**2 / 100) is described as it was written, since its constant changes the unit.
        numbers = _numbers(given if any(x.factor.function == "I" for x in given) else product)
        meanings[term.label] = _sentence(choices, numbers, baselines.held(weights))
    for contrast in contrasts:
        weights = np.array(contrast.weights)
        meanings[contrast.label] = contrast.meaning or _contrast(weights, baselines)
    return meanings


def _numbers(product: Product) -> Product:
    return tuple(part for part in product if not part.factor.levels)


def _choice(part: FactorColumn) -> _LevelChoice:
    name, levels = part.factor.short_name, part.factor.levels
    if part.coding == SUM:
        return _LevelChoice(name, part.level, f"{_MEAN_OF}the levels of {name}")
    is_difference = part.coding == TREATMENT or part.baseline is not None
    return _LevelChoice(name, part.level, levels[part.baseline or 0] * is_difference)


def _binary_choice(factor: Factor) -> _LevelChoice:
    is_comparison = factor.function in ("I", "") and any(x in factor.short_name for x in "<=>")
    return _LevelChoice(factor.short_name, *(("true", "false") if is_comparison else ("1", "0")))


def _sentence(choices: Sequence[_LevelChoice], numbers: Product, held: Sequence[Factor]) -> str:
    choices = [*choices, *(_binary_choice(x.factor) for x in numbers if x.factor.is_binary)]
    differences = [choice for choice in choices if choice.minus]
    quantity = _quantity([part for part in numbers if not part.factor.is_binary])
    text = quantity or "the mean"
    if differences:
        first, *others = differences
        text = first.difference + f" in {quantity}" * bool(quantity)
        if len(others) == 1:
            plus, minus = others[0].at(others[0].plus), others[0].at(others[0].minus)
            text = f"a difference of differences: {text} {plus}, minus the same {minus}"
        elif others:
            crossed = " by ".join(f"({choice.difference})" for choice in differences)
            text = f"a difference of differences: {crossed}" + f" in {quantity}" * bool(quantity)
    return _with_conditions(text, [x.at(x.plus) for x in choices if not x.minus], held)


def _with_conditions(text: str, chosen: list[str], held: Sequence[Factor]) -> str:
    conditions = list(dict.fromkeys([*chosen, *map(_baseline, held)]))
    for word in "where ", "averaged over ":
        if clauses := [x.removeprefix(word) for x in conditions if x.startswith(word)]:
            text += f", {word}{_joined(clauses)}"
    return text


def _joined(items: Sequence[str]) -> str:
    if not 1 < len(items) <= MAX_LISTED:
        return listing(items, MAX_LISTED)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def _baseline(factor: Factor) -> str:
    name = factor.short_name
    if factor.levels:
        is_averaged = factor.value.sum_coded
        return (
            f"averaged over the levels of {name}"
            if is_averaged
            else f"where {name} is {factor.levels[0]}"
        )
    if factor.is_binary:
        return f"where {name} is {_binary_choice(factor).minus}"
    if factor.function == "within":
        return f"where {_argument(factor)} is at the subject's own mean"
    if factor.function == "between":
        return f"where the subject's mean of {_argument(factor)} is 0"
    if factor.function == "I" or not factor.operands or factor.operands[0].value.ndim != 1:
        return f"where {factor.name if factor.value.ndim > 1 else name} is 0"
    (operand,) = factor.operands
    if factor.function == "poly":
        return f"averaged over {operand.short_name} as observed"
    if factor.function == "bs":
        return f"where {operand.short_name} is at its lowest ({operand.value.min():.4g})"
    return f"where {operand.short_name} is at its mean ({operand.value.mean():.4g})"


def _quantity(parts: Sequence[FactorColumn]) -> str:
    """Return what the numbers in a product measure, or "" if it has none."""
    powers = Counter(parts)
    if all(x.index is None and n == 1 and not _is_product(x.factor) for x, n in powers.items()):
        units = list(map(_unit, parts))
        if len(units) > 1:
            return f"the change in the slope {units[0]}, {' and '.join(units[1:])}"
        return f"the slope {units[0]}" if units else ""
    names = (_regressor(part) + f" ** {n}" * (n > 1) for part, n in powers.items())
    return f"the coefficient of {' times '.join(names)}"


def _is_product(factor: Factor) -> bool:
    return factor.function == "I" and bool(factor.operands)


def _unit(part: FactorColumn) -> str:
    factor = part.factor
    if factor.function == "scale" and factor.operands:
        operand = factor.operands[0]
        return f"per SD of {operand.short_name} ({operand.value.std(ddof=1):.4g})"
    if factor.function == "within":
        return f"per unit of change in {_argument(factor)} within a subject"
    if factor.function == "between":
        return f"per unit of difference between subjects' means of {_argument(factor)}"
    is_centred = factor.function == "center" and factor.operands
    return f"per unit of {(factor.operands[0] if is_centred else factor).short_name}"


def _argument(factor: Factor) -> str:
    return factor.name.removeprefix(factor.function)[1:-1]


def _regressor(part: FactorColumn) -> str:
    factor = part.factor
    if factor.function == "poly":
        return f"the orthogonal polynomial of degree {part.index} in {factor.short_name}"
    if factor.function == "bs":
        return f"B-spline {part.index} of {factor.value.shape[1]} in {factor.short_name}"
    return factor.short_name if part.index is None else part.name


def contrast_scale(design: Design, weights: NDArray) -> float | None:
    """Return the multiple that a contrast is of a plain comparison of levels, if it is one."""
    found = _as_comparison(weights, Baselines(design))
    return found[2] if found else None


def _as_comparison(
    weights: NDArray, baselines: Baselines
) -> tuple[list[_LevelChoice], Product, float] | None:
    used = np.flatnonzero(weights).tolist()
    products = [baselines.products[j] for j in used]
    numbers = {_numbers(product) for product in products}
    is_rewritten = any(x.factor.function == "I" for j in used for x in baselines.design.products[j])
    if len(numbers) == 1 and not is_rewritten and (found := _as_choices(products, weights[used])):
        return found[0], numbers.pop(), found[1]
    return None


def _contrast(weights: NDArray, baselines: Baselines) -> str:
    """Describe a contrast as a term if it compares levels as one does, or else by its weights."""
    used, held = np.flatnonzero(weights).tolist(), baselines.held(weights)
    if found := _as_comparison(weights, baselines):
        choices, numbers, scale = found
        text = _sentence(choices, numbers, held)
        if math.isclose(abs(scale), 1, rel_tol=1e-3):
            return "the negative of " * (scale < 0) + text
        return f"{scale:.4g} times ({text})"
    terms = (
        f"{'minus' if weights[j] < 0 else 'plus'} "
        + f"{abs(weights[j]):.4g} × " * bool(abs(weights[j]) != 1)
        + baselines.design.terms[j].label
        for j in sorted(used, key=lambda j: weights[j] < 0)
    )
    return _with_conditions(" ".join(terms).removeprefix("plus "), [], held)


def _as_choices(
    products: list[Product], weights: NDArray
) -> tuple[list[_LevelChoice], float] | None:
    """Factorise a contrast into a choice from each category and a scale, if that can be done."""
    factors = list(
        dict.fromkeys(x.factor for product in products for x in product if x.factor.levels)
    )
    if math.prod(len(factor.levels) for factor in factors) > MAX_CELLS:
        return None
    cells = sum(
        weight
        * reduce(np.multiply.outer, [_level_weights(x, product) for x in factors], np.ones(()))
        for product, weight in zip(products, weights, strict=True)
    )
    cells = np.asarray(cells)
    peak = np.unravel_index(np.abs(cells).argmax(), cells.shape)
    choices, vectors = [], []
    for i, factor in enumerate(factors):
        vector = cells[(*peak[:i], slice(None), *peak[i + 1 :])] / cells[peak]
        vector = np.where(np.abs(vector) > 1e-3, vector, 0)
        vector *= np.sign(vector[vector != 0][-1])  # A later level comes first, as in a term.
        vectors.append(vector := vector / vector[vector > 0].sum())
        sides = [vector > 0, vector < 0]
        if any(x.any() and not np.allclose(np.abs(vector[x]), 1 / x.sum(), 5e-3) for x in sides):
            return None
        choices.append(_LevelChoice(factor.short_name, *(_mean_of(factor, x) for x in sides)))
    outer = reduce(np.multiply.outer, vectors, np.ones(()))
    scale = float(cells[peak] / outer[peak])
    if not np.allclose(scale * outer, cells, 0, 5e-3 * abs(cells[peak])):
        return None
    for i, choice in enumerate(choices):
        if scale < 0 and choice.minus:
            choices[i], scale = replace(choice, plus=choice.minus, minus=choice.plus), -scale
    return choices, scale


def _level_weights(factor: Factor, product: Product) -> NDArray:
    """Return the weights that a column's coefficient gives to the means of a category's levels."""
    size = len(factor.levels)
    levels, part = np.eye(size), next((x for x in product if x.factor == factor), None)
    baseline = np.full(size, 1 / size) if factor.value.sum_coded else levels[0]
    if part is None:
        return baseline
    if part.baseline is not None:
        return levels[part.index] - levels[part.baseline]
    return levels[part.index] - baseline * bool(part.coding)


def _mean_of(factor: Factor, is_chosen: NDArray) -> str:
    levels = np.compress(is_chosen, factor.levels).tolist()
    return _MEAN_OF + _joined(levels) if len(levels) > 1 else "".join(levels)
