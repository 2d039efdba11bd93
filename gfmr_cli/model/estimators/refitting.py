"""Bootstrap replicates: the fit to scans, or to whole groups, that are drawn with replacement.

This is the pairs (or cluster) bootstrap of Efron and Tibshirani, An Introduction to the Bootstrap
(1993).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis, Reduction
from gfmr_cli.model.dataset import ArrayDataset
from gfmr_cli.model.nodewise.fit import Estimate
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.replicator import Generators, Replicator
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import slices
from gfmr_cli.solvers.approximate import solve_approximately
from gfmr_cli.solvers.problem import Problem

REPLICATE_TOL = 0.05  # standard errors; see the bootstrap table in docs/performance.md
LIGHT = 0.2  # A λ below this fraction of `typical_lam` fuses next to nothing.


def _draw_repeats(groups: NDArray, rng: Generator | None) -> NDArray:
    """Draw whole groups with replacement, and return how often each scan was drawn."""
    assert rng is not None
    n_groups = int(groups.max()) + 1
    return np.bincount(rng.integers(n_groups, size=n_groups), minlength=n_groups)[groups]


@dataclass(frozen=True, eq=False)
class Resample:
    repeats: NDArray  # n: how often each scan was drawn
    reduction: Reduction

    @classmethod
    def draw(cls, basis: Basis, groups: NDArray, rng: Generator | None) -> Resample:
        repeats = _draw_repeats(groups, rng)
        return cls(repeats, Reduction.of(basis, np.repeat(np.arange(len(repeats)), repeats)))

    def sums(self, images: ArrayDataset) -> NDArray:
        """Return the resample's sums S."""
        basis = self.reduction.basis
        S = images.weighted_sums(basis.dense.T * self.repeats).astype(float)
        if not basis.levels:
            return S
        drawn = replace(basis.levels, values=basis.levels.values * self.repeats)
        return np.vstack([np.hstack([drawn.sums(images.block(x)) for x in images.blocks()]), S])

    def least_squares(self, directions: NDArray) -> NDArray:
        """Return the matrix from the resample's sums to its OLS estimate along each direction.

        A row is NaN if the resample lost something that the estimate needs, such as a category.
        """
        matrix, estimated = self.reduction.least_squares(directions, self.repeats)
        missed = np.linalg.norm(estimated - directions, axis=1)
        matrix[missed > 1e-5 * np.linalg.norm(directions, axis=1)] = np.nan
        return matrix

    def maps(self, estimate: Estimate, B: NDArray, directions: NDArray) -> NDArray:
        """Return `directions · C`, with NaN wherever this resample does not determine it."""
        maps = directions @ estimate.C(B)
        maps[np.isnan(self.least_squares(directions)[:, 0])] = np.nan
        if estimate.precision:
            maps[np.isinf(estimate.variances(np.ones(len(maps))))] = np.nan
        return maps


@dataclass(frozen=True, eq=False)
class Refitter(Replicator):
    """An estimator's replicates of the maps `directions · C`, without the study's offset."""

    directions: NDArray  # maps×k, in the study's basis; or in that `without_levels`
    lam: float

    def without_whole_levels(self, study: Study) -> Refitter:
        """Return a refitter that gives the same replicates, with as few columns as it can.

        Levels that are drawn whole, as the subjects of C(subject) are, need no columns unless
        their own maps are wanted. They then add nothing to the cost of a replicate.
        """
        if not (levels := study.basis.levels) or not levels.are_nested_in(study.groups):
            return self
        of_levels, others = np.split(self.directions, [levels.count], axis=1)
        return self if of_levels.any() else replace(self, directions=others)

    def basis(self, study: Study) -> Basis:
        """Return the basis that `directions` are in."""
        is_whole = self.directions.shape[1] == study.basis.U.shape[1]
        return study.basis if is_whole else study.basis.without_levels

    @abstractmethod
    def key(self) -> dict[str, Any]:
        """Return all that decides the replicates, as JSON data: name, revision and constants."""

    def earlier_revisions(self) -> list[Refitter]:
        """Return the former algorithms that are kept, to extend the checkpoints that they began."""
        return []


@dataclass(frozen=True, eq=False)
class TotalVariationRefitter(Refitter):
    tol: float = REPLICATE_TOL
    revision: int = 2  # Revision 1 updates all edges at once, even on a graph that has colours.

    def key(self) -> dict[str, Any]:
        constants = {"lam": self.lam, "tol": self.tol, "light": LIGHT}
        return {"name": "total variation", "revision": self.revision, **constants}

    def earlier_revisions(self) -> list[Refitter]:
        return [replace(self, revision=1)]

    @property
    def rows(self) -> int:
        return self.directions.shape[1]

    def __call__(self, study: Study, rngs: Generators, wanted: range) -> Iterator[NDArray]:
        basis = self.basis(study)
        resamples = {i: Resample.draw(basis, study.groups, rngs[i]) for i in wanted}
        if basis.levels:
            return (self._refit(study, x, x.sums(study.images)) for x in resamples.values())
        weights = np.zeros((len(rngs), *basis.U.T.shape))
        for i, resample in resamples.items():
            weights[i] = basis.U.T * resample.repeats
        sums = np.asarray(study.images.weighted_sums(np.vstack(list(weights))), float)
        sums = sums.reshape(*weights.shape[:2], -1)
        return (self._refit(study, resamples[i], sums[i]) for i in wanted)

    def _refit(self, study: Study, resample: Resample, S: NDArray) -> NDArray:
        reduction, is_light = resample.reduction, self.lam <= LIGHT * study.typical_lam
        estimate = study.nodewise.estimate(reduction, resample.repeats, S, self.directions)
        Z, H = estimate.Z, estimate.precision
        B = solve_approximately(
            Problem(reduction.Q, Z, study.differences, self.lam, study.sigma, H),
            self.tol,
            by_colours=self.revision > 1,
            is_light=is_light,
            # By colours a solve stops nearer to its tolerance, which would shift percentiles.
            coloured_tol=None if is_light else self.tol / 2,
        )
        return resample.maps(estimate, B, self.directions)


class RemlRefitter(Refitter):
    """A mixed model's unpenalised estimates, with each node's θ held at its REML estimate."""

    def key(self) -> dict[str, Any]:
        return {"name": "generalised least squares", "revision": 1}

    @property
    def rows(self) -> int:
        return max(1, len(self.directions) // 4)

    def __call__(self, study: Study, rngs: Generators, wanted: range) -> Iterator[NDArray]:
        fit, (J, k) = study.nodewise, self.directions.shape
        assert isinstance(fit, MixedFit)
        first_scans = np.unique(fit.random.outermost.levels, return_index=True)[1]
        counts = np.array([_draw_repeats(study.groups, rngs[i])[first_scans] for i in wanted])
        maps = np.empty((len(wanted), J, study.graph.n_nodes), np.float32)
        size = 1_000_000 // (len(study.groups) + len(wanted) * (k + 1) ** 2)
        for nodes in slices(study.graph.n_nodes, size):
            residuals = fit.residuals_at(study.images.block(nodes), nodes)
            block = fit.block(fit.pooled.design, residuals, nodes)
            fitted = fit.reml.C[nodes] @ self.directions.T
            changes = block.resampled(fit.reml.theta[nodes], counts, self.directions)
            maps[..., nodes] = np.moveaxis(changes + fitted[:, None], 0, 2)
        return iter(maps)


def plain_refitter(study: Study, directions: NDArray, lam: float) -> Refitter:
    """Return the refitter of the total-variation fit at this λ, which may be 0."""
    is_reml = lam == 0 and isinstance(study.nodewise, MixedFit)
    return (RemlRefitter if is_reml else TotalVariationRefitter)(directions, lam)
