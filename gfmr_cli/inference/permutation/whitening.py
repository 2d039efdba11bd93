"""Unequal variances and correlation within groups, and the whitening of rows that undoes both.

This is feasible generalised least squares, with one variance for each scan and one exchangeable
correlation, both estimated over all nodes from the residuals of the model without the effect.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.reduced_model import VALUES_AT_ONCE, ReducedModel
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.nuisance import membership
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import slices

RIDGE = 0.5  # the variance that a node has to itself, beside 1 for all that nodes have in common
NEGLIGIBLE_EXCESS = (
    0.05  # A variance that is understated by this fraction hardly moves the error rate.
)
REMAINING_EXCESS = 1.0  # standard deviations of excess, among scans that are known to differ
SAMPLED = 500  # nodes, about, from which specific variances are estimated
ROUNDS = 3  # of weighting. Noisy scans spoil the others' residuals until they count for less.
LEAST_VARIANCE = 0.1  # of the median variance, so that no scan takes the fit over
# Noisy scans' noise may also be of another kind, such as rougher, which no weight undoes. So the
# weights go a little beyond the variances, by this power.
EXPONENT = 1.08
MOST_CORRELATION = 0.95
IMPUTATIONS = 12  # rounds of predicting missing residuals
# What a checkpoint records of the shuffling. Raise the revision when a change in this package would
# alter a stored replicate.
SHUFFLING_KEY = {"revision": 1, "rounds": ROUNDS, "margin": EXPONENT}


@dataclass(frozen=True, eq=False)
class ScanVariances:
    """Each scan's residual variance, relative to the mean over scans."""

    total: NDArray  # over all nodes
    specific: NDArray  # of the part that the other scans' residuals do not predict
    is_sparse: bool = False  # The variances then follow the mean, and are no guide to the noise.
    shares_design: bool = True

    @classmethod
    def of(cls, study: Study, model: Hypothesis | ReducedModel, threads: int) -> ScanVariances:
        """Estimate them under the full model, so that an effect is not taken for noise."""
        full, whitener = model.Z.with_columns(model.X), getattr(model, "whitener", None)
        study = study.unweighted
        found = _variances(study, ReducedModel(model.X[:, :0], full, whitener), threads)
        return cls(*found, _is_sparse(study), study.nodewise.shares_design)


def variance_excess(
    X: NDArray, blocks: NDArray | None, values: NDArray, negligible: float
) -> float:
    """Return how much higher the variances are in the scans with most leverage on X.

    It is in standard deviations of chance, and is 0 if the excess is `negligible`. Permuting would
    hide a true excess, such as that of a small, noisy group, and understate the effect's variance.
    """
    numbers = np.zeros(len(values), int) if blocks is None else blocks

    def centred(values: NDArray) -> NDArray:
        return values - (np.bincount(numbers, values) / np.bincount(numbers))[numbers]

    leverages = centred((X**2).mean(axis=1))
    if (excess := leverages @ values) <= negligible:
        return 0.0
    return float(excess / (centred(values).std() * np.linalg.norm(leverages)))


def whitened_model(
    study: Study, hypothesis: Hypothesis, weighted: bool, threads: int
) -> ReducedModel:
    """Return the reduced model with each group decorrelated and, if asked, the scans weighted."""
    reduced, variances = ReducedModel.of(hypothesis), np.ones(len(study.groups))
    if weighted:
        # A diffuse effect adds to the total variances, so weighting by them costs much power.
        # They are used only if weighting by the specific variances leaves an excess.
        reduced, variances = _weighted(study, hypothesis, False, threads)
        left = ScanVariances.of(study, reduced, threads).total
        if (
            variance_excess(reduced.X, hypothesis.blocks, left, NEGLIGIBLE_EXCESS)
            > REMAINING_EXCESS
        ):
            reduced, variances = _weighted(study, hypothesis, True, threads)
    if study.n_groups == len(study.groups):
        return reduced
    n, sizes = len(study.groups), np.bincount(study.groups)
    members = membership(study.groups)
    rho = _within_group_correlation(study, reduced, members, threads)
    removed = (1 - (1 + sizes * rho / (1 - rho)) ** -0.5) / sizes  # of each group's sum
    decorrelate = _diagonal(np.ones(n)) - members.T @ _diagonal(removed) @ members
    return ReducedModel.of(hypothesis, sparse.csr_array(decorrelate @ _diagonal(variances**-0.5)))


def _weighted(
    study: Study, hypothesis: Hypothesis, by_total: bool, threads: int
) -> tuple[ReducedModel, NDArray]:
    """Return the weighted least-squares model, and the variances that it divides by."""
    reduced, variances = ReducedModel.of(hypothesis), np.ones(len(study.groups))
    for power in *[1.0] * (ROUNDS - 1), EXPONENT:
        total, specific = _variances(study, reduced, threads)
        variances = variances * np.maximum(specific, by_total * total)
        relative = variances / np.median(variances[variances > 0])
        variances = np.maximum(relative, LEAST_VARIANCE) ** power
        reduced = ReducedModel.of(hypothesis, _diagonal(variances**-0.5))
    return reduced, variances


def _is_sparse(study: Study) -> bool:
    """Return whether most of the variance is at nodes where most scans have the lowest value.

    In such data, as in lesion masks, more variance means a higher mean. So it is the effect.
    """
    nodes = np.arange(0, study.graph.n_nodes, -(-study.graph.n_nodes // (4 * SAMPLED)))

    def measure(part: slice) -> NDArray:
        some, rounding = study.images.block(nodes[part]), 0.0
        if isinstance(study.nodewise, MixedFit):
            some = np.nan_to_num(study.nodewise.observed(some, nodes[part]))
            rounding = 1e-5 * np.ptp(some, axis=0)
        variances = some.var(axis=0, dtype=float)
        at_floor = (some <= some.min(axis=0) + rounding).mean(axis=0) > 0.5
        return np.array([variances[at_floor].sum(), variances.sum()])

    parts = slices(len(nodes), VALUES_AT_ONCE // len(study.groups))
    at_floor, total = study.images.runner.total(measure, parts)
    return bool(at_floor > total / 2)


def _variances(study: Study, reduced: ReducedModel, threads: int) -> tuple[NDArray, NDArray]:
    """Return the scans' total and specific variances, as `ScanVariances` has them."""
    (n, M), nodewise = (len(study.groups), study.graph.n_nodes), study.nodewise

    def measure(nodes: slice, residuals: NDArray, norms: NDArray) -> NDArray:
        """Return each scan's squares, and then a 1 for each node that varies."""
        found = np.zeros(n + M)
        found[:n], found[n:][nodes] = np.einsum("ij,ij->i", residuals, residuals), norms > 0
        return found

    total, varies = np.split(reduced.sum_over_residuals(study, measure, threads), [n])
    step, blocks = -(-M // SAMPLED), study.images.blocks(VALUES_AT_ONCE)
    sampled = np.concatenate([x.start + np.flatnonzero(varies[x])[::step] for x in blocks])
    sampled = sampled[:: 1 + len(sampled) // (4 * SAMPLED)]
    df = 1 - reduced.Z.leverages  # each scan's. It is 0 for one that is a category alone.

    def relative(squares: NDArray, exposure: NDArray | float = 1.0) -> NDArray:
        expected = df * exposure * squares.sum() / np.sum(df * exposure)
        is_known = (df * exposure > 1e-6) & (expected > 0)
        return np.divide(squares, expected, np.ones(len(df)), where=is_known)

    # A scan with many missing values must not seem quieter for it, nor harder to predict.
    is_complete = nodewise.shares_design or not len(sampled)
    exposure = 1.0 if is_complete else nodewise.sum_by_scan(varies / nodewise.counts())

    def specific() -> NDArray:
        sample, residuals = np.empty((n, len(sampled)), np.float32), reduced.residuals_in(study)
        for some in slices(len(sampled), VALUES_AT_ONCE // n):
            sample[:, some] = residuals(sampled[some])[0]
        if is_complete:
            return relative(_specific_squares(sample, df))
        missing = sample == 0
        squares = _specific_squares(_imputed(sample.astype(float), missing, df), df)
        return relative(squares, ~missing @ (len(df) / np.sum(~missing, axis=0)))

    return relative(total, exposure), study.images.runner.run(specific)


def _imputed(S: NDArray, missing: NDArray, df: NDArray) -> NDArray:
    """Return S, with what the ridge of `_specific_squares` predicts in the missing places."""
    ridge, is_tall = RIDGE * S.shape[1] / df.sum(), len(S) > S.shape[1]
    S, missing = (S.T.copy(), missing.T) if is_tall else (S.copy(), missing)
    for _ in range(IMPUTATIONS):
        S -= missing * ridge * np.linalg.solve(S @ S.T + ridge * np.eye(len(S)), S)
    return S.T if is_tall else S


def _specific_squares(S: NDArray, df: NDArray) -> NDArray:
    """Return each row's residual sum of squares, after ridge regression on the other rows.

    A few broad components make up most of a real residual, so its size is mostly luck. What they
    leave has far more degrees of freedom, and shows a noisy scan more surely.
    """
    ridge = RIDGE * S.shape[1] / df.sum()
    if len(S) <= S.shape[1]:
        S = S.astype(float, copy=False)
        squares, vectors = np.linalg.eigh(S @ S.T)
        scores: Iterable[NDArray] = [vectors * np.sqrt(np.maximum(squares, 0))]
    else:
        parts = [S[rows] for rows in slices(len(S), VALUES_AT_ONCE // (S.shape[1] or 1))]
        grams = (x.T @ x for x in (part.astype(float) for part in parts))
        squares, vectors = np.linalg.eigh(reduce(np.add, grams))
        scores = (part @ vectors for part in parts)
    weights = np.array([1 / (squares + ridge), (ridge / (squares + ridge)) ** 2])
    explained, left = np.hstack([weights @ (x**2).T for x in scores])
    return left * (df / np.maximum(df - explained, 1e-9)) ** 2


def _within_group_correlation(
    study: Study, reduced: ReducedModel, members: sparse.csr_array, threads: int
) -> float:
    """Return the correlation of two scans of one group, pooled over all nodes."""
    sizes = members.sum(axis=1)

    def squares(_: slice, residuals: NDArray, norms: NDArray) -> NDArray:
        return np.array([np.sum((members @ residuals) ** 2), np.count_nonzero(norms)])

    of_sums, of_rows = reduced.sum_over_residuals(study, squares, threads)
    pairs = (sizes * (sizes - 1)).sum() / sizes.sum()
    return float(np.clip((of_sums / (of_rows or 1) - 1) / pairs, 0, MOST_CORRELATION))


def _diagonal(values: NDArray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values))
