"""The fitted curves of a design's splines and polynomials, as weights on its terms."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.marginal.margins import Margins
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.coefficients import Coefficients
from gfmr_cli.design.names import make_labels
from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError

N_POINTS = 41
MOST_LEVELS = 6  # of a category that interacts with the covariate, for each to get a curve


@dataclass(frozen=True)
class CurveBranch:
    """The curve at one level. Its weights are `shared` at every point, plus that point's `own`."""

    level: str
    shared: tuple[float, ...]  # on all terms
    own: tuple[tuple[float, ...], ...]  # points × the curve's `columns`
    span: tuple[float, ...]  # the covariate's lowest and highest value among this level's scans


@dataclass(frozen=True)
class FittedCurve:
    """The fitted mean along one covariate, averaged over the others as observed."""

    covariate: str
    label: str
    values: tuple[float, ...]  # of the covariate, evenly over its range
    columns: tuple[int, ...]  # of the design: those that change along the curve
    by: str  # the category whose levels have their own branches, or ""
    branches: tuple[CurveBranch, ...]
    is_change: bool  # It starts at 0, since the subjects' own means absorb its level.

    def weights(self, branch: CurveBranch) -> NDArray:
        """Return points × terms weights."""
        rows = np.tile(branch.shared, (len(self.values), 1))
        rows[:, self.columns] += branch.own
        return rows

    def within_data(self, branch: CurveBranch) -> NDArray:
        """Return a mask of the points that lie among the branch's own scans, to the nearest one."""
        half_step = (self.values[1] - self.values[0]) / 2
        (low, high), values = branch.span, np.array(self.values)
        return (low - half_step <= values) & (values <= high + half_step)


def fitted_curves(design: Design) -> tuple[FittedCurve, ...]:
    """Return the curve of each covariate of interest that enters by a basis or by powers."""
    names, margins, curves = list(dict.fromkeys(_curved_covariates(design))), Margins(design), []
    for name, label in zip(names, make_labels(names), strict=True):
        with suppress(InputError):  # It may also be cut into bins, of which one is empty.
            curves.append(_curve(margins, name, label))
    return tuple(curves)


def _curved_covariates(design: Design) -> Iterator[str]:
    for term, product in zip(design.terms, design.products, strict=True):
        for factor in (x.factor for x in product if term.is_of_interest and not x.factor.levels):
            is_basis = factor.value.ndim == 2 and factor.value.shape[1] > 1
            is_power = factor.function == "I" and len(factor.operands) > 1
            variables = factor.expression.variables if factor.expression else {}
            if (is_basis or is_power) and len(variables) == 1:
                yield from variables


def _curve(margins: Margins, name: str, label: str) -> FittedCurve:
    design, observed = margins.design, margins.observed(name)
    if isinstance(observed, Category):
        raise InputError(f"'{name}' is a category.")
    values, (n, k) = np.linspace(observed.min(), observed.max(), N_POINTS), design.X.shape
    by, levels = _interacting(margins, name)
    rows = np.array(
        [[margins.mean({**x, name: np.full(n, y)}) for y in values] for x in levels.values()]
    )
    is_change = any(map(Coefficients(design).inestimable, rows[:, 0]))
    rows = (rows - is_change * rows[:, :1])[:, :, :k]
    columns = np.flatnonzero(np.ptp(rows, axis=1).any(axis=0))
    branches = (
        CurveBranch(
            level,
            _rounded(x[0]),
            tuple(map(_rounded, (x - x[0])[:, columns])),
            _rounded(np.quantile(observed[_scans_at(margins, levels[level])], [0, 1])),
        )
        for level, x in zip(levels, rows, strict=True)
    )
    found = _rounded(values), tuple(columns.tolist()), by, tuple(branches), is_change
    return FittedCurve(name, label, *found)


def _interacting(margins: Margins, name: str) -> tuple[str, dict[str, dict[str, object]]]:
    """Return the first category that interacts with a covariate, and the values of each level."""
    n, together = len(margins.design.X), defaultdict[str, set[str]](set)
    for product in margins.design.products:
        names = [y for x in product if x.factor.expression for y in x.factor.expression.variables]
        for other in names:
            together[other].update(names)
    for other in (x for x in together if x != name and name in together[x]):
        observed = margins.observed(other)
        if isinstance(observed, Category) and len(observed.levels) <= MOST_LEVELS:
            levels = observed.levels
            return other, {x: {other: replace(observed, values=np.full(n, x))} for x in levels}
        if (
            not isinstance(observed, Category)
            and len(distinct := np.unique(observed)) <= MOST_LEVELS
        ):
            return other, {f"{x:g}": {other: np.full(n, x)} for x in distinct}
    return "", {"": {}}


def _scans_at(margins: Margins, values: dict[str, object]) -> NDArray:
    """Return a mask of the scans that have these values."""
    kept = np.ones(len(margins.design.X), bool)
    for name, value in values.items():
        own, chosen = (
            x.values if isinstance(x, Category) else x for x in (margins.observed(name), value)
        )
        kept &= own == chosen
    return kept


def _rounded(numbers: NDArray) -> tuple[float, ...]:
    return tuple(float(f"{x:.9g}") for x in numbers)
