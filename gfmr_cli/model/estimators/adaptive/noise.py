"""The noise covariance Σ over nodes, from each fold's training scans and from all scans.

Σ is the residuals' sample covariance, shrunk halfway towards its diagonal as in linear shrinkage
(Ledoit and Wolf, 2004, J. Multivariate Analysis 88:365), but with a fixed weight. The diagonal is
smoothed over the graph, and is itself shrunk towards its mean.
"""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.adaptive.smoothing import Smoother
from gfmr_cli.model.nodewise.schur import LEAST_INFORMATION
from gfmr_cli.model.study import Study
from gfmr_cli.solvers.descent.covariance import Covariance
from gfmr_cli.solvers.descent.sweeps import MAPS

N_FOLDS = 7  # The solver takes MAPS maps side by side, so there can be at most MAPS − 1.
ALL = N_FOLDS  # This column, like any other that has no fold, leaves no scan out.
SAMPLE_WEIGHT = 0.5  # of the sample covariance in Σ
PRIOR_DF = 2  # the degrees of freedom with which a variance is shrunk towards the mean one


def estimate_noise(
    study: Study, smoother: Smoother, inflation: NDArray | None = None, threads: int = 1
) -> Covariance:
    """Return Σ for each column, in units of σ². `inflation` is one term's `variance_inflation`.

    The extra noise that missing values cause is not white: it is the missing scans' part of the
    broad patterns, cut off where they end. Residuals that are 0 there, scaled up, have just that
    covariance.
    """
    pools, sums, U = study.sums.pools, study.sums, study.basis.U
    assert pools is not None
    total, variances = sums.total, np.empty((study.graph.n_nodes, MAPS))
    df, loadings = np.empty(MAPS), np.zeros((MAPS, len(pools.U), len(pools.U)))
    for column in range(MAPS):
        S, squares, training = total, sums.squares, sums.folds != column
        if column < len(sums.by_fold):
            S, squares = S - sums.by_fold[column], squares - pools.squares[column]
        values, vectors = row_space(U[training])
        left = squares - np.sum(((vectors / np.sqrt(values)).T @ S) ** 2, axis=0)
        df[column] = np.count_nonzero(training) - len(values)
        local_df = study.nodewise.counts(training) - len(values)
        variances[:, column] = np.maximum(left, 0) / np.maximum(local_df, 1) / study.sigma**2

        # The pools' residuals are of a fit that saw the held-out scans. Fitting the design
        # to the training pools again removes every trace of those.
        kept = pools.folds != column
        design = pools.U * kept[:, None]
        values, vectors = row_space(design)
        fitted, pools_df = design @ (vectors / np.sqrt(values)), max(kept.sum() - len(values), 1)
        size = pools.scale / study.sigma * np.sqrt(SAMPLE_WEIGHT / pools_df)
        loadings[column] = size * (np.diag(kept) - fitted @ fitted.T)
    typical = np.maximum(variances.mean(axis=0), 0.01)
    shrunk = (df * smoother.averaged(variances, 2) + PRIOR_DF * typical) / (df + PRIOR_DF)
    scales = None
    if inflation is not None:
        shrunk *= inflation[:, None]
        scales = residual_scale(study, inflation).astype(np.float32)[:, None]
    diagonal = ((1 - SAMPLE_WEIGHT) * shrunk).astype(np.float32)
    return Covariance.of(diagonal, pools.residuals, loadings, scales, threads, N_FOLDS)


def variance_inflation(study: Study, direction: NDArray) -> NDArray | None:
    """Return each node's variance along a unit vector of the basis, or None if all are 1."""
    if study.nodewise.shares_design:
        return None
    variances = study.nodewise.whole(direction[None]).variances(np.ones(1))[0]
    return np.minimum(variances, 1 / LEAST_INFORMATION)


def residual_scale(study: Study, inflation: NDArray) -> NDArray:
    """Return the factor at each node that gives the pools' residuals the noise of such a map."""
    return np.sqrt(inflation * len(study.groups) / study.nodewise.counts())


def row_space(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues of rowsᵀ·rows that are not zero, and their eigenvectors."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return values[values > 1e-9], vectors[:, values > 1e-9]
