"""The broad estimate: least squares, smoothed, and shrunk towards the noise's leading components.

An effect that spreads over the map mostly follows the principal components in which scans differ
anyway, such as their overall level. Keeping only its part along those, as a Wiener filter does,
removes noise that is as smooth as the effect. No smoothing can do that.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.adaptive.choices import Filter
from gfmr_cli.model.estimators.adaptive.smoothing import Smoother
from gfmr_cli.model.estimators.adaptive.splits import CVSplits, candidate_weights, error_z_score
from gfmr_cli.solvers.descent.covariance import Covariance

CUTS = 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001  # halve a component with this much of the noise
CLEARLY_WORSE = 3  # standard errors

Chosen = tuple[Filter, NDArray]  # with the maps that it gives


@dataclass(frozen=True, eq=False)
class Broad:
    smoother: Smoother
    noise: Covariance

    def choose(self, splits: CVSplits) -> Chosen:
        """Return the filter that cross-validation prefers, and the maps that it gives."""
        smoothed, errors = [], []
        for maps in self.smoother.at_each_width(splits.Z):
            smoothed.append(maps)
            errors.append(splits.errors(maps))
            if error_z_score(errors[-1], min(errors, key=np.sum)) > CLEARLY_WORSE:
                break
        smoothed.append(self.smoother.flat(splits.Z))
        by_width = candidate_weights([*errors, splits.errors(smoothed[-1])])
        smooth = _weighted(by_width, smoothed)
        del smoothed
        projected = list(self._projections(splits.Z))
        by_cut = candidate_weights([splits.whitened_errors(maps, self.noise) for maps in projected])
        patterned = _weighted(by_cut, projected)
        weight = splits.blend_weight(smooth, patterned, 1, 1)
        *smoothing, flat = ((1 - weight) * by_width).tolist()
        by_pattern = tuple((weight * by_cut).tolist())
        chosen = Filter(tuple(np.trim_zeros(smoothing, "b")), flat, by_pattern)
        return chosen, (1 - weight) * smooth + weight * patterned

    def apply(self, chosen: Filter, Z: NDArray) -> NDArray:
        maps = chosen.flat * self.smoother.flat(Z)
        maps += _weighted(chosen.smoothing, self.smoother.at_each_width(Z))
        return maps + _weighted(chosen.patterns, self._projections(Z))

    def _projections(self, Z: NDArray) -> Iterator[NDArray]:
        noise = self.noise
        scores = noise.scores(Z / noise.variances)
        return (noise.spread(scores / (noise.strengths + cut * len(Z)), Z.dtype) for cut in CUTS)


def _weighted(weights: Sequence[float] | NDArray, maps: Iterable[NDArray]) -> NDArray:
    """Return the weighted sum. Maps beyond the last weight are never computed."""
    terms = (float(weight) * x for weight, x in zip(weights, maps, strict=False) if weight)
    return sum(terms, np.zeros((), np.float32))
