"""Checking the arrays that the Python interface is given."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.random.effects import RandomEffects, RandomFactor
from gfmr_cli.errors import InputError
from gfmr_cli.model.dataset import where_all_known
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE, confound_layer
from gfmr_cli.model.study import number_groups, require_labels


def given_extensions(
    variance_groups: ArrayLike | None,
    variances: ArrayLike | None,
    image_confounds: ArrayLike | None,
) -> dict[str, Any]:
    """Return those of the arguments that are given, by name."""
    given = {
        "variance_groups": variance_groups,
        "variances": variances,
        "image_confounds": image_confounds,
    }
    return {name: value for name, value in given.items() if value is not None}


def as_layers(
    Y: NDArray, variances: ArrayLike | None, confounds: Any, may_be_missing: bool
) -> dict[str, NDArray]:
    """Return the dataset's layers. Y becomes NaN wherever another of them lacks a value."""
    given = {} if variances is None else {VARIANCE: ("variances", variances)}
    if confounds is not None:
        are_several = (
            isinstance(confounds, list | tuple | np.ndarray) and np.ndim(confounds[:1]) == 3
        )
        for j, images in enumerate(confounds if are_several else [confounds]):
            given[confound_layer(j)] = "image_confounds" + f"[{j}]" * are_several, images
    layers = {EFFECT: Y}
    for layer, (name, values) in given.items():
        layers[layer] = as_matrix(values, name, Y.shape[1], may_be_missing)
        if len(layers[layer]) != len(Y):
            raise InputError(f"X has {len(Y)} rows, but {name} has {len(layers[layer])}.")
    if VARIANCE in layers:
        own = layers[VARIANCE]
        for row, column in np.argwhere(own < 0 if may_be_missing else own <= 0)[:1]:
            advice = (
                "Check that variances holds squared standard errors, and not effects or t values."
                if own[row, column]
                else "To treat 0 as missing, set min_coverage."
            )
            raise InputError(
                f"variances[{row}, {column}] is {own[row, column]:g}; variances must be "
                f"positive. {advice}"
            )
    return layers | {EFFECT: where_all_known(layers)} if given else layers


def numbered_factors(groups: ArrayLike, may_be_nested: bool) -> list[NDArray]:
    """Number the levels of each column of labels, within those of the columns before it."""
    if not may_be_nested or np.ndim(groups) != 2:
        require_labels(groups, "groups")
        return [number_groups(np.ravel(groups))]
    factors = list[NDArray]()
    for j, column in enumerate(np.asanyarray(groups).T):
        require_labels(column, f"groups[:, {j}]")
        own = number_groups(column)
        factors.append(number_groups(factors[-1] * len(own) + own) if j else own)
        if j and np.array_equal(factors[-1], factors[-2]):
            raise InputError(
                f"groups[:, {j}] does not subdivide any level of the column before it, so it adds "
                "no nested factor.\n"
                "Give the outermost factor first, as in (family, subject)."
            )
    return factors


def random_effects_of(Z: NDArray, factors: list[NDArray], basis: Basis) -> RandomEffects:
    if not (r := Z.shape[1]):
        raise InputError("random has no columns. For a random intercept, give a column of ones.")
    names = [f"groups[:, {j}]" for j in range(len(factors))] if len(factors) > 1 else ["groups"]
    effects = tuple(f"random[:, {j}]" for j in range(r))
    terms = [RandomFactor(names[-1], factors[-1], Z.astype(float), effects, (0,) * r)]
    for name, levels in zip(names[:-1], factors, strict=False):
        terms.append(RandomFactor(name, levels, np.ones((len(Z), 1)), ("Intercept",), (0,)))
    return RandomEffects.of(terms, basis)


def as_matrix(
    values: ArrayLike, name: str, columns: int | None = None, may_be_missing: bool = False
) -> NDArray:
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("complex values")
        array = array if array.dtype == np.float32 else array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if array.ndim == 1:
        array = array[None] if columns is not None and columns > 1 else array[:, None]
    if array.ndim != 2 or columns not in (None, array.shape[1]):
        wanted = "" if columns is None else f" and {columns} columns"
        raise InputError(f"{name} must have one row per scan{wanted}; its shape is {array.shape}.")
    if not (may_be_missing or np.isfinite(array).all()):
        row, column = np.argwhere(~np.isfinite(array))[0]
        is_image = name.startswith(("Y", "variances", "image_confounds"))
        hint = " To fit Y with missing values, set min_coverage." * is_image
        raise InputError(
            f"{name}[{row}, {column}] is {array[row, column]}; values must be finite.{hint}"
        )
    return array
