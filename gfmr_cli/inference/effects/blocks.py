"""From a study's node model to its `NodeEffects`, one block of nodes at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.effects.contributions import NodeEffects, Units
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.own_regressors import hypothesis_columns
from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.inference.permutation.scores import own_regressors, reml_effects
from gfmr_cli.model.linalg import inverse_root, reciprocal
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.weighted.fit import WeightedFit
from gfmr_cli.model.nodewise.weighted.least_squares import WeightedBlock
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.threads import Result

VALUES_AT_ONCE = 300_000
UNDETERMINED = 1e-7  # of the information in the whole design, at a node with missing values


def map_effects(
    study: Study,
    hypothesis: Hypothesis,
    function: Callable[[NodeEffects], Result],
    threads: int,
    units: NDArray | None = None,
    whitened: ReducedModel | None = None,
) -> Iterator[Result]:
    """Yield `function(effects)` for one block of nodes after another.

    The `units` are by default the study's groups. With a test's `whitened` model, the effects are
    those of that generalised least-squares fit. A mixed or weighted model has its own.
    """
    numbers, size = (
        study.groups if units is None else units,
        VALUES_AT_ONCE // hypothesis.X.shape[1],
    )
    if isinstance(study.nodewise, MixedFit):
        of_mixed = _mixed_effects(study, study.nodewise, hypothesis, numbers)
        return study.images.runner.map(
            lambda x: function(of_mixed(x)), study.images.blocks(size), threads
        )
    if isinstance(study.nodewise, WeightedFit):
        of_weighted = _weighted_effects(study.nodewise, hypothesis, numbers)
        blocks = study.nodewise.blocks()
        return study.images.runner.map(lambda x: function(of_weighted(x)), blocks, threads)
    model = whitened or ReducedModel.of(hypothesis)
    of_block = _least_squares_effects(study, hypothesis, model, numbers)
    return model.map_residuals(study, lambda *x: function(of_block(*x)), threads, size)


def joined(blocks: Iterator[tuple[NDArray, ...]]) -> list[NDArray]:
    """Join the arrays that a function gave for each block, along their last axis."""
    return [np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)]


def _least_squares_effects(
    study: Study, hypothesis: Hypothesis, model: ReducedModel, numbers: NDArray
) -> Callable[[slice, NDArray, NDArray], NodeEffects]:
    fit, (n, q), units = study.nodewise, model.X.shape, Units.of(numbers, model)
    first = study.basis.U @ hypothesis.directions[0]
    first = model.Z.residuals(first if model.whitener is None else model.whitener @ first)
    size, dfs = hypothesis.size / np.linalg.norm(first), np.full(study.graph.n_nodes, hypothesis.df)
    if local := fit.local_regression(model.X, model.Z, None, np.empty((n, 0))):
        dfs[fit.local_nodes] = np.maximum(local.df(q), 0)

    def of_block(nodes: slice, residuals: NDArray, norms: NDArray) -> NodeEffects:
        X, lengths, df = model.X[:, :, None], np.ones(len(norms)), dfs[nodes].astype(float)
        missing = fit.is_missing(nodes)
        if len(at := np.flatnonzero(missing.any(axis=0))):
            X, columns = X.repeat(len(norms), axis=2), X.repeat(len(at), axis=2).swapaxes(0, 1)
            own = np.array([fit.residuals(model.Z, x, nodes.start + at) for x in columns])
            grams = np.einsum("inm,jnm->mij", own, own)
            X[:, :, at] = np.einsum("inm,mij->njm", own, inverse_root(grams, UNDETERMINED))
            lengths[at] = np.sqrt(np.where(grams[:, 0, 0] > UNDETERMINED, grams[:, 0, 0], np.nan))
        correlations = np.einsum("nqm,nm->qm", X, residuals) if len(at) else model.X.T @ residuals
        information, X = np.mean(X**2, axis=1), X.astype(np.float32)
        left = residuals - np.sum(X * correlations.astype(np.float32), axis=1)
        # A perfect fit leaves only the rounding of float32, which must not give an infinite t.
        scale = np.sqrt(np.maximum(np.einsum("nm,nm->m", left, left), 1e-14) * reciprocal(df))
        sd, per_sd = scale * norms, reciprocal(scale)
        estimate, unit = correlations[0] * norms * size / lengths, sd * size / lengths
        unit[df == 0] = np.nan
        errors, t = left * per_sd.astype(np.float32), correlations * per_sd
        return NodeEffects(units, estimate, unit, t, df, sd, X, errors, information, left, ~missing)

    return of_block


def _mixed_effects(
    study: Study, fit: MixedFit, hypothesis: Hypothesis, numbers: NDArray
) -> Callable[[slice], NodeEffects]:
    units, directions = Units.of(numbers, ReducedModel.of(hypothesis)), hypothesis.directions
    design, reduced = fit.pooled.design, fit.design_of(hypothesis.Z.explicit())

    def of_block(nodes: slice) -> NodeEffects:
        residuals = fit.residuals_at(study.images.block(nodes), nodes)
        block, theta, missing = (
            fit.block(design, residuals, nodes),
            fit.reml.theta[nodes],
            np.isnan(residuals),
        )
        solved, variances = (
            block.solve(theta[:, None], directions),
            fit.reml.residual_variances[nodes],
        )
        roots, is_known = solved.roots[:, 0], solved.is_estimable.all(axis=1)
        per_sd, effects = np.sqrt(reciprocal(variances)), reml_effects(fit, hypothesis, nodes)
        t = np.einsum("mij,mj->im", inverse_root(roots @ np.swapaxes(roots, 1, 2)), effects)
        size = np.where(is_known, hypothesis.size, np.nan)
        X = own_regressors(block, theta, directions)
        information = sum(  # x·V⁻¹x, since each x is its own residual on the other terms
            x * fit.block(reduced, np.where(missing, np.nan, x), nodes).conditional_residuals(theta)
            for x in X.swapaxes(0, 1)
        )
        of_random = design.structure.mean_variances(theta).sum(axis=1)
        return NodeEffects(
            units,
            estimate=size * effects[:, 0],
            unit=size * np.sqrt(solved.variances[:, 0, 0]),
            t=t * per_sd * is_known,
            df=_joint_df(fit.reml.dfs_along(block, nodes, directions, solved.variances[:, 0])),
            sd=np.sqrt(variances * (block.mean_error_variances + of_random)),
            regressors=X.transpose(2, 1, 0),
            errors=block.conditional_residuals(theta).T * per_sd,
            scan_information=np.transpose(information) / len(directions),
            residuals=np.nan_to_num(residuals).T,
            is_observed=~missing.T,
        )

    return of_block


def _weighted_effects(
    fit: WeightedFit, hypothesis: Hypothesis, numbers: NDArray
) -> Callable[[slice], NodeEffects]:
    units, columns = Units.of(numbers, ReducedModel.of(hypothesis)), hypothesis_columns(hypothesis)
    size = hypothesis.size / abs(hypothesis.X[:, 0] @ fit.basis.U @ hypothesis.directions[0])
    needs_offset = not hypothesis.adjusts_for_mean

    def of_block(nodes: slice) -> NodeEffects:
        values, parameters = fit.values_at(nodes, needs_offset), fit.parameters[:, nodes]
        block = WeightedBlock.of(columns, values, fit.weighting.weights(values, parameters))
        grams, rounding = block.grams, 1e-12 * block.grams.packed[-1]
        grams.sweep([*range(columns.n_adjusted), *block.confounds])
        squares = grams.corner(block.tested[:1])[0]
        null = block.residuals(block.effect) * block.roots
        X = np.stack(block.orthonormalise(block.tested), axis=1)
        along = np.einsum("nqm,nm->qm", X, null)
        residuals, df = block.residuals(block.effect), block.df
        is_known, observed = grams.is_swept[block.tested].all(axis=0) & (df > 0), block.weights > 0
        # A perfect fit leaves only rounding, which must not give an infinite t.
        scale = np.sqrt(np.maximum(grams.packed[-1], rounding) * reciprocal(df))
        unit = np.where(is_known, size * np.sqrt(reciprocal(squares)), np.nan)
        per_sd = reciprocal(scale)
        dfs = [fit.weighting.df(parameters, df, partial(np.square, x)) for x in X.swapaxes(0, 1)]
        errors = residuals * block.roots * per_sd
        return NodeEffects(
            units,
            estimate=unit * along[0],
            unit=unit * scale,
            t=along * per_sd * is_known,
            df=_joint_df(np.array(dfs, float).T),
            sd=np.sqrt(np.sum(residuals**2, axis=0, where=observed) * reciprocal(df)),
            regressors=X.astype(np.float32),
            errors=errors.astype(np.float32),
            scan_information=np.mean(X**2, axis=1),
            residuals=errors,
            is_observed=observed,
        )

    return of_block


def _joint_df(dfs: NDArray) -> NDArray:
    """Return the denominator df of an F from the m×q df of its t (Fai and Cornelius, 1996)."""
    least, dfs = dfs.min(axis=1), np.maximum(dfs, 2 + 1e-9)
    mean = np.mean(dfs / (dfs - 2), axis=1)
    return np.where(least > 2, 2 * mean / (mean - 1), least)
