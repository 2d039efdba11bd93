"""Choosing a term's blend of its focal and broad estimates by cross-validation, and applying it.

The weights are those of stacked regression (Breiman, 1996, Machine Learning 24:49), with a prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.adaptive.broad import Broad, Chosen
from gfmr_cli.model.estimators.adaptive.choices import Blend, Penalties
from gfmr_cli.model.estimators.adaptive.focal import Focal
from gfmr_cli.model.estimators.adaptive.noise import ALL, estimate_noise, variance_inflation
from gfmr_cli.model.estimators.adaptive.smoothing import Smoother
from gfmr_cli.model.estimators.adaptive.splits import CVSplits, error_z_score
from gfmr_cli.model.study import Study
from gfmr_cli.solvers.descent.covariance import Covariance
from gfmr_cli.solvers.problem import Solution, SolverSettings

# Beta priors on the weights of the focal map and of its background. Most effects are of one kind or
# the other, so they favour 0 and 1. A focal map of a broad effect errs far more than the reverse,
# so the first pair holds unless the effect looks focal.
IF_BROAD, IF_FOCAL = np.array([[(0.08, 0.3), (0.15, 0.15)], [(0.3, 0.1), (0.1, 0.3)]])
CLEARLY_BETTER = 3  # standard errors of a held-out error
VISIBLE = 0.05  # standard errors of a map


@dataclass(frozen=True, eq=False)
class FocalPart:
    """A term's focal estimate, with the broad estimate of what it leaves."""

    penalties: Penalties
    maps: NDArray
    solution: Solution  # from all scans
    background: Chosen | None  # None if the maps are blank, and so leave the same as none would


@dataclass(frozen=True, eq=False)
class Blender:
    focal: Focal
    broad: Broad
    varies: NDArray  # M×1. Where all scans are equal there is no effect, whatever is nearby.

    def choose_focal(self, splits: CVSplits, settings: SolverSettings) -> FocalPart:
        penalties, focal, descent = self.focal.choose(splits)
        lam = penalties.sharpened_lam or penalties.lam
        solution = descent.solve(lam, ALL, settings.tol, settings.max_iter)
        if self.focal.loosest_tol:  # The folds have been solved further along with it.
            focal[:] = descent.maps
        focal[:, ALL] = solution.B[0]
        del descent
        is_blank = np.abs(focal).max() < VISIBLE
        background = None if is_blank else self.broad.choose(splits.without(focal))
        return FocalPart(penalties, focal, solution, background)

    def blend(self, splits: CVSplits, part: FocalPart, chosen: Chosen) -> tuple[Blend, Solution]:
        """Return the blend, and its map from all scans with the certificate of its focal part.

        `chosen` is the broad estimate of the same splits.
        """
        focal, solution, (broad_filter, broad) = part.maps, part.solution, chosen
        background_filter, background = part.background or chosen
        focality = self._looks_focal(splits, focal, broad)
        on_focal, on_background = focality * IF_FOCAL + (1 - focality) * IF_BROAD
        background_share = splits.blend_weight(focal, focal + background, *on_background)
        both = focal + background_share * background
        focal_share = splits.blend_weight(broad, both, *on_focal)
        maps = focal_share * both + (1 - focal_share) * broad
        blend = Blend(
            penalties=part.penalties,
            focal_share=focal_share,
            background_share=background_share,
            broad=broad_filter,
            background=background_filter,
            focal_extent=round(float(np.mean(np.abs(solution.B) > VISIBLE)), 4),
            shows_effect=self._confirms(splits, np.zeros_like(maps), maps),
            shows_pattern=self._confirms(splits, self.broad.smoother.flat(maps), maps),
        )
        return blend, replace(solution, B=(self.varies * maps[:, [ALL]]).T.astype(float))

    def apply(self, blend: Blend, Z: NDArray) -> NDArray:
        """Return the approximate blended maps of other least-squares maps, such as resamples'."""
        maps = np.zeros_like(Z)
        if blend.focal_share > 0:
            maps = self.focal.apply(blend.penalties, Z)
            if blend.background_share > 0:
                maps += blend.background_share * self.broad.apply(blend.background, Z - maps)
            maps *= blend.focal_share
        if blend.focal_share < 1:
            maps += (1 - blend.focal_share) * self.broad.apply(blend.broad, Z)
        return self.varies * maps

    def _looks_focal(self, splits: CVSplits, focal: NDArray, broad: NDArray) -> float:
        """Return from 0 to 1 how surely the focal map beats zero, and needs none of the broad one.

        Whitened errors can tell that where the plain ones, which decide the weights, are too noisy.
        """
        none, alone, mixed = (
            splits.whitened_errors(maps, self.broad.noise)
            for maps in (np.zeros_like(focal), focal, 0.7 * focal + 0.3 * broad)
        )
        finds, lacks = error_z_score(none, alone), error_z_score(alone, mixed)
        return float(np.interp(finds, (1.5, 3), (0, 1)) * np.interp(lacks, (0, 1.5), (1, 0)))

    def _confirms(self, splits: CVSplits, plain: NDArray, blended: NDArray) -> bool:
        """Return whether a step from a plain map towards the blend clearly lowers an error."""
        nearer = plain + 0.1 * (blended - plain)
        return any(
            error_z_score(errors(plain), errors(nearer)) > CLEARLY_BETTER
            for errors in (splits.errors, lambda x: splits.whitened_errors(x, self.broad.noise))
        )


def blenders(
    study: Study, columns: Sequence[int] | None = None, threads: int = 1
) -> Callable[[NDArray], Blender]:
    """Return a function from a term's direction to its blender, with the Σ of `columns` or of all.

    One blender serves every term, unless local designs cost some terms more precision than others.
    """
    smoother, varies = Smoother(study.graph), study.sums.squares[:, None] > 0

    def blender(noise: Covariance) -> Blender:
        return Blender(Focal(smoother, noise), Broad(smoother, noise), varies)

    def noise_of(inflation: NDArray | None, threads: int = 1) -> Covariance:
        noise = estimate_noise(study, smoother, inflation, threads)
        return noise.of_maps(columns) if columns else noise

    if study.nodewise.shares_design:
        shared = blender(noise_of(None, threads))
        return lambda direction: shared
    noises: dict[bytes, Covariance] = {}

    def own(direction: NDArray) -> Blender:
        if direction.tobytes() not in noises:
            noises[direction.tobytes()] = noise_of(variance_inflation(study, direction))
        return blender(noises[direction.tobytes()])

    return own
