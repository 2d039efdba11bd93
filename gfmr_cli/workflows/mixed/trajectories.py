"""The subjects' and the fitted trajectories of some clusters' means, under a mixed model."""

import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.coding import Factor, FactorColumn, product_values
from gfmr_cli.design.names import natural_key
from gfmr_cli.design.random.effects import level_means, varies_within
from gfmr_cli.graph import Graph
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.dataset import ArrayDataset
from gfmr_cli.model.nodewise.base import EFFECT
from gfmr_cli.model.specification import FitSpec, build_study
from gfmr_cli.options import DEFAULTS
from gfmr_cli.results.subjects import Trajectories

FEW_VALUES, MOST_CURVES = 4, 6  # A number with more values is split at its median.


def trajectories(plan: Plan, weights: NDArray, means: NDArray) -> Trajectories | None:
    """Return those for the term with these weights; or None if nothing changes within subjects.

    Time is a covariate of the term that varies within subjects, or else one of the model's. Each
    level of the term's next covariate gets a curve, or else of one that interacts with time. All
    other covariates are averaged over.
    """
    subjects, products = plan.covariates.grouping.subjects, plan.design.products
    if plan.random is None or subjects is None:
        return None
    own = _covariates(x for j in np.flatnonzero(weights.any(axis=0)) for x in products[j])
    slopes = {name for factor in plan.random.factors for name in factor.effects}
    of_interest = itertools.compress(products, (x.is_of_interest for x in plan.design.terms))
    parts = itertools.chain.from_iterable(of_interest)
    others = _covariates(sorted(parts, key=lambda part: part.name not in slopes))
    changing = [x for x in (*own, *others) if varies_within(_numbers(x), subjects)]
    if not changing:
        return None
    time = min(changing, key=lambda x: (x not in own, bool(x.levels) or x.is_binary))
    interacting = _covariates(x for y in products if time in _covariates(y) for x in y)
    by = next((x for x in (*own, *interacting) if x != time and len(x.levels) <= MOST_CURVES), None)
    curves = _labels(by) if by else [""] * len(subjects)
    numbered = np.unique(curves, return_inverse=True)[1]
    X = [_column(product, time, by, numbered) for product in products]
    return Trajectories(
        (subjects + 1).tolist(),
        (time.short_name, _in_order(time) if time.levels else time.value.tolist()),
        (by.short_name if by else "", curves),
        np.transpose(X) @ _coefficients(plan, means),
    )


def _covariates(parts: Iterable[FactorColumn]) -> list[Factor]:
    """Return what these columns are functions of: age for bs(age), but within(age) as it is."""

    def roots(factor: Factor) -> list[Factor]:
        return [y for x in factor.operands for y in roots(x)] or [factor]

    found = dict.fromkeys(root for part in parts for root in roots(part.factor))
    return [x for x in found if x.levels or x.value.ndim == 1]


def _numbers(factor: Factor) -> NDArray:
    if factor.levels:
        return np.unique(factor.value.values, return_inverse=True)[1]
    return factor.value


def _in_order(factor: Factor) -> list[str]:
    """Return each scan's level, after its number if the levels would otherwise sort differently."""
    levels, values = list(factor.levels), factor.value.values.tolist()
    if levels == sorted(levels, key=natural_key):
        return values
    return [f"{levels.index(x) + 1}. {x}" for x in values]


def _labels(factor: Factor) -> list[str]:
    if factor.levels:
        return factor.value.values.tolist()
    if len(distinct := np.unique(factor.value)) <= FEW_VALUES:
        return [f"{x:.7g}" for x in factor.value]
    cut = min(np.median(factor.value), distinct[-2])
    return [f"{'over' if x > cut else 'at most'} {cut:.3g}" for x in factor.value]


def _column(
    product: tuple[FactorColumn, ...], time: Factor, by: Factor | None, curves: NDArray
) -> NDArray:
    """Return a column of the design, averaged over all but the time and the curve."""
    of_time = tuple(x for x in product if _covariates([x]) == [time])
    of_curve = tuple(x for x in product if _covariates([x]) == [by])
    rest, n = tuple(x for x in product if x not in (*of_time, *of_curve)), len(curves)
    by_curve = level_means(product_values(of_curve, n), curves)
    return product_values(of_time, n) * by_curve * product_values(rest, n).mean()


def _coefficients(plan: Plan, means: NDArray) -> NDArray:
    """Fit the study's own model to the means, by REML."""
    spec = FitSpec.of({**DEFAULTS, "method": "ols", "min_coverage": 0.0}).extended(plan.extensions)
    dataset = ArrayDataset(Graph.from_edges(np.empty((0, 2), int), means.shape[1]), {EFFECT: means})
    study = build_study(dataset, plan.design.basis, plan.covariates.groups, spec, False)
    coefficients = study.coefficients(study.nodewise.unpenalised())
    return study.on_all_nodes(coefficients, means.shape[1], np.nan)
