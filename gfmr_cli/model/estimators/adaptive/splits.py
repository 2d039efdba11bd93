"""Cross-validating one term's maps on the scans that each fold holds out.

Held-out error is noisy when scans differ by a few broad components, since it then rests on a
handful of numbers. So candidates are averaged, by how sure the folds are, rather than one being
picked. The rules for that are gfmr's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.adaptive.noise import residual_scale, row_space, variance_inflation
from gfmr_cli.model.study import Study
from gfmr_cli.solvers.descent.covariance import Covariance
from gfmr_cli.solvers.descent.sweeps import MAPS
from gfmr_cli.solvers.kernels.thin_products import column_products

LARGEST_IN_FLOAT32 = 1e3  # standard errors
NEGLIGIBLE = 0.02  # A smaller weight in a blend is taken as 0.
QUANTILES = (np.arange(500) + 0.5) / 500
LEAST_HELD_OUT = 0.25  # of a fold's usual information. With less, a node's target would be wild.

# The training scans' fraction of the precision, overall and at each node, and their estimate.
Split = tuple[float, float | NDArray, NDArray]


@dataclass(frozen=True, eq=False)
class CVSplits:
    Z: NDArray  # M×MAPS: least squares on each fold's training scans, and on all
    targets: NDArray  # like Z: the held-out scans' estimate of the same map
    weights: NDArray  # MAPS: the targets' precisions; 0 where there is none

    @classmethod
    def of(cls, study: Study, direction: NDArray) -> CVSplits:
        """Return the splits for the coefficient along a unit vector of the study's basis.

        The whole study's estimate is a mean of the training scans' and of one that is
        uncorrelated with it, weighted by their precisions. That other one is the target. It needs
        no model of the held-out scans alone, which may be too few for one.
        """
        whole = direction @ study.sums.total / study.sigma
        Z, targets, weights = np.tile(whole, (MAPS, 1)), np.tile(whole, (MAPS, 1)), np.zeros(MAPS)
        inflation = variance_inflation(study, direction)
        splits = _training_splits(study, direction, inflation)
        splits = splits or _simulated_splits(study, whole, inflation)
        for fold, (precision, local, trained) in enumerate(splits):
            if precision < 1 - 1e-6:
                Z[fold] = np.sqrt(precision) * trained
                targets[fold] = np.sqrt(precision) * (whole - local * trained) / (1 - local)
                weights[fold] = (1 - precision) / precision
        dtype = working_precision(Z)
        return cls(Z.T.astype(dtype, order="C"), targets.T.astype(dtype, order="C"), weights)

    def without(self, maps: NDArray) -> CVSplits:
        """Return the splits of the residuals that these maps leave."""
        return CVSplits(self.Z - maps, self.targets - maps, self.weights)

    def errors(self, maps: NDArray) -> NDArray:
        """Return each fold's squared error."""
        apart = maps - self.targets
        return self._by_fold(column_products(apart, apart))

    def whitened_errors(self, maps: NDArray, noise: Covariance) -> NDArray:
        """Return the errors in the norm of Σ⁻¹: far less noisy, but nearly blind to broad ones."""
        return self._by_fold(noise.squared_norms(maps - self.targets))

    def blend_weight(self, first: NDArray, second: NDArray, a: float, b: float) -> float:
        """Return the second map's weight in a blend: its posterior mean under a Beta(a, b) prior.

        The least-squares weight is taken as normal, with its standard error across folds.
        """
        change = second - first
        sizes = self._by_fold(column_products(change, change))
        gains = self._by_fold(column_products(change, self.targets - first))
        if not sizes.any():
            return 0.0
        from scipy.special import betaincinv  # Slow to load; only this method needs it.

        best, grid = gains.sum() / sizes.sum(), betaincinv(a, b, QUANTILES)
        error = _error_of_sum(gains - np.clip(best, 0, 1) * sizes) / sizes.sum()
        deviance = ((grid - best) / max(error, 1e-6)) ** 2 / 2
        mean = float(np.average(grid, weights=np.exp(deviance.min() - deviance)))
        return round(mean, 3 if NEGLIGIBLE < mean < 1 - NEGLIGIBLE else 0)

    def _by_fold(self, values: NDArray) -> NDArray:
        return (self.weights * values)[self.weights > 0]


def _training_splits(study: Study, direction: NDArray, inflation: NDArray | None) -> list[Split]:
    """Return a split for each fold; or none, if the term cannot be estimated without some fold."""
    sums, total, splits = study.sums, study.sums.total, list[Split]()
    for fold, held_out in enumerate(sums.by_fold):
        values, vectors = row_space(study.basis.U[sums.folds != fold])
        along = direction @ vectors
        if along @ along < 1 - 1e-9:
            return []
        trained = vectors @ (along / values) @ (total - held_out) / study.sigma
        precision = local = float(1 / np.sum(along**2 / values))
        if inflation is not None:
            estimate = study.nodewise.without_fold(fold, direction[None])
            trained = direction @ estimate.C(estimate.Z) / study.sigma
            local = inflation / estimate.variances(np.array([1 / precision]))[0]
            local = np.minimum(local, 1 - LEAST_HELD_OUT * (1 - precision))
        splits.append((precision, local, trained))
    return splits


def _simulated_splits(study: Study, whole: NDArray, inflation: NDArray | None) -> list[Split]:
    """Return splits for a rare category: the whole estimate, with each fold's residuals added.

    Those residuals are independent of the estimate, and of the Σ of the fold's training scans.
    """
    pools, n_folds, splits = study.sums.pools, len(study.sums.by_fold), list[Split]()
    assert pools is not None
    scale, kept = 1.0 if inflation is None else residual_scale(study, inflation), 1 - 1 / n_folds
    for fold in range(n_folds):
        signs = (pools.folds == fold) * (-1.0) ** np.arange(len(pools.folds))
        variance = signs @ signs - np.sum((signs @ pools.U) ** 2)
        if variance < 0.01:  # The design fits these scans exactly.
            splits.append((1.0, 1.0, whole))
            continue
        noise = pools.residuals @ signs.astype(np.float32) * (pools.scale / study.sigma)
        splits.append((kept, kept, whole + scale * noise / np.sqrt(variance * (n_folds - 1))))
    return splits


def working_precision(maps: NDArray) -> type:
    return np.float32 if np.abs(maps).max() < LARGEST_IN_FLOAT32 else np.float64


def error_z_score(errors: NDArray, others: NDArray) -> float:
    """Return by how many standard errors, across folds, `errors` exceed `others`."""
    more = errors - others
    return float(more.sum() / max(_error_of_sum(more), 1e-9 * abs(more.sum()), 1e-300))


def candidate_weights(errors: list[NDArray]) -> NDArray:
    """Return a weight for each candidate, which falls as it is more surely worse than the best."""
    best = min(errors, key=np.sum)
    weights = np.exp([-(error_z_score(x, best) ** 2) for x in errors])
    weights[weights < NEGLIGIBLE] = 0
    return weights / weights.sum()


def _error_of_sum(by_fold: NDArray) -> float:
    return float(by_fold.std(ddof=1) * np.sqrt(len(by_fold)))
