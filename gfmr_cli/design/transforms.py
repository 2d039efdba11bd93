"""The functions that a formula may call. A formula can reach no others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, poly
from numpy.typing import NDArray

from gfmr_cli.design.dates.parsing import to_days
from gfmr_cli.design.names import natural_key, normalise
from gfmr_cli.design.random.effects import level_means, varies_within
from gfmr_cli.errors import InputError, nearest
from gfmr_cli.runtime.limits import MAX_TERMS


@dataclass(frozen=True, eq=False)
class Category:
    """A categorical column. Its first level is the reference."""

    values: NDArray  # n strings
    levels: tuple[str, ...]
    sum_coded: bool = False

    @classmethod
    def of(cls, values: NDArray) -> Category:
        if values.dtype.kind in "fiu":
            names = {number: _level_name(number) for number in sorted(set(values.tolist()))}
            return cls(np.array([names[number] for number in values]), tuple(names.values()))
        values = values.astype(str)
        return cls(values, tuple(sorted(set(values.tolist()), key=lambda x: (natural_key(x), x))))

    def level(self, wanted: object) -> str:
        """Return the level that `wanted` names, whatever its case and spacing."""
        name = normalise(_level_name(wanted))
        for level in self.levels:
            if normalise(level) == name:
                return level
        raise InputError(f"It has no level '{wanted}'. {nearest(name, self.levels)}")

    def with_reference(self, reference: object) -> Category:
        first = self.level(reference)
        return replace(self, levels=(first, *(other for other in self.levels if other != first)))


# What a transform has learnt from the study's values, such as a centre or knots. Given that state
# again, the transform treats other values in the same way.
State = dict[str, Any]


@dataclass(frozen=True)
class Coding:
    reference: object = None
    sum_coded: bool = False


def _level_name(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _treatment(reference: object = None, base: object = None) -> Coding:
    return Coding(base if reference is None else reference)


def _with_known_levels(state: State, category: Category) -> Category:
    """Keep the first category's levels, and refuse a later one that has any other."""
    first = state.setdefault("category", category)
    for level in set(category.levels) - set(first.levels):
        first.level(level)
    return replace(first, values=category.values)


def _categorical(
    state: State,
    x: NDArray | Category,
    coding: Coding | Callable[[], Coding] = _treatment,
    ref: object = None,
    levels: Sequence[object] | None = None,
) -> Category:
    category = x if isinstance(x, Category) else Category.of(_one_column(x))
    if state:
        return _with_known_levels(state, category)
    chosen = coding if isinstance(coding, Coding) else coding()
    for level in reversed(levels or []):
        category = category.with_reference(level)
    if levels is not None and len(set(levels)) != len(category.levels):
        raise InputError(f"'levels' must list every level: {', '.join(category.levels)}.")
    reference = chosen.reference if ref is None else ref
    category = replace(category, sum_coded=chosen.sum_coded)
    category = category if reference is None else category.with_reference(reference)
    return _with_known_levels(state, category)


def _cut(
    state: State, x: NDArray, breaks: Sequence[float], ref: float | str | None = None
) -> Category:
    """Cut x into bins that include their lower end. `ref` is a bin's name, or a value in it."""
    if not breaks or any(low >= high for low, high in pairwise(breaks)):
        raise InputError("The breaks must be a list in increasing order, such as [18, 40, 60].")
    middle = [f"{low:g}to{high:g}" for low, high in pairwise(breaks)]
    names = np.array([f"under{breaks[0]:g}", *middle, f"{breaks[-1]:g}up"])
    bins = np.searchsorted(breaks, _one_column(x), side="right")
    category = Category(names[bins], tuple(names[np.unique(bins)].tolist()))
    if isinstance(ref, int | float):
        ref = str(names[np.searchsorted(breaks, ref, side="right")])
    category = category if ref is None or state else category.with_reference(ref)
    return _with_known_levels(state, category)


def _one_column(x: NDArray) -> NDArray:
    if np.ndim(x) == 2 and x.shape[1] == 1:
        return x[:, 0]
    if np.ndim(x) != 1:
        raise InputError("Its first argument must be one column.")
    return x


def _column_count(number: int) -> int:
    if not 1 <= number <= MAX_TERMS:
        raise InputError(f"It can make 1 to {MAX_TERMS} columns, not {number:g}.")
    return int(number)


def _center(state: State, x: NDArray) -> NDArray:
    return x - state.setdefault("mean", np.mean(x, axis=0))


def _scale(state: State, x: NDArray) -> NDArray:
    return _center(state, x) / state.setdefault("sd", np.std(x, axis=0, ddof=1))


def _polynomial(state: State, x: NDArray, degree: int = 1) -> NDArray:
    """Return orthogonal polynomials of x, of degrees 1 to `degree`."""
    if not state and _column_count(degree) >= len(np.unique(x)):
        raise InputError("The degree must be less than the number of distinct values.")
    return np.asarray(poly(_one_column(x), int(degree), _state=state))


def _spline(state: State, x: NDArray, df: int = 4, degree: int = 3) -> NDArray:
    """Return a B-spline basis. The default of four columns is gfmr's; formulaic's is three."""
    if state and not state["lower_bound"] <= x.min() <= x.max() <= state["upper_bound"]:
        raise InputError(
            f"The spline is defined only from {state['lower_bound']:.7g} to "
            f"{state['upper_bound']:.7g}, the range of the data."
        )
    sizes = {"df": _column_count(df), "degree": _column_count(degree)}
    basis = basis_spline(_one_column(x), **sizes, _state=state)
    return np.column_stack(list(basis.values()))


def _elementwise(name: str) -> Callable[[NDArray], NDArray]:
    return lambda x: getattr(np, name)(x)  # One argument only: numpy would write to a second.


def _between(x: NDArray, subjects: NDArray | None) -> NDArray:
    """Return each scan's subject's mean of x."""
    if subjects is None:
        raise InputError(
            "within() and between() need subjects who have several scans. Name the column of "
            "subjects in a random term such as (1 | id), or with --groups."
        )
    if not varies_within(x, subjects):
        raise InputError(
            "Its argument never varies within a subject, so fit the argument without within() or "
            "between()."
        )
    return level_means(x, subjects)


def _within(x: NDArray, subjects: NDArray | None) -> NDArray:
    return x - _between(x, subjects)


def recorded_state(state: State) -> dict[str, tuple[float, ...]]:
    """Return the numbers in a transform's state, as fit.json stores them."""
    numbers = {name: x for name, x in state.items() if not isinstance(x, Category)}
    lists = {name: [x[k] for k in sorted(x)] for name, x in numbers.items() if isinstance(x, dict)}
    return {
        name: tuple(np.ravel(x).astype(float).tolist()) for name, x in (numbers | lists).items()
    }


SUBJECTS = ""  # Under this name, which no column has, the data hold each scan's subject.
BY_SUBJECT = {"within": _within, "between": _between}
_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
CODINGS: dict[str, Callable[..., Coding]] = {
    "Treatment": _treatment,
    "contr.treatment": _treatment,
    "Sum": lambda: Coding(sum_coded=True),
    "contr.sum": lambda: Coding(sum_coded=True),
}
# These calls take their values from the images, which are read for them beforehand.
IMAGE_SUM, IMAGE_MEAN = IMAGE_SUMMARIES = "image_sum()", "image_mean()"
STATEFUL: dict[str, Callable[..., Any]] = {  # Their first argument is their `State`.
    "C": _categorical,
    "center": _center,
    "scale": _scale,
    "cut": _cut,
    "poly": _polynomial,
    "bs": _spline,
}
TRANSFORMS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    **STATEFUL,
    "days": lambda x: to_days([*map(_level_name, x.values if isinstance(x, Category) else x)]),
    **BY_SUBJECT,
    **{prefix + name: _elementwise(name) for prefix in ("", "np.") for name in _ELEMENTWISE},
    **CODINGS,
}
