"""Smith's method: rearrange the tested regressor, and fit it beside the unmoved other terms.

The residuals stay where they are, so a rearrangement is one row of a matrix product with the
images, and many go through them at once. See Winkler et al. (2014), NeuroImage 92:381.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.inference.heights import t_or_f, t_or_z
from gfmr_cli.inference.hypothesis import Hypothesis, orthonormalised, without
from gfmr_cli.inference.noise import evened
from gfmr_cli.inference.reduced import Reduced, reciprocal
from gfmr_cli.inference.runner import Generators
from gfmr_cli.inference.validity import Scheme
from gfmr_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class Regressor:
    hypothesis: Hypothesis
    reduced: Reduced
    flips: bool
    norms: NDArray  # M: of the residuals

    @classmethod
    def of(cls, study: Study, hypothesis: Hypothesis, scheme: Scheme, threads: int) -> Regressor:
        reduced = evened(study, hypothesis, scheme.weighted, threads)
        norms = np.concatenate(list(reduced.over_residuals(study, lambda _, x: x, threads)))
        return cls(hypothesis, reduced, scheme.moves == "flip", norms)

    @property
    def rows(self) -> int:
        """Of the matrix product, for one rearrangement."""
        return self.reduced.X.shape[1]

    def fit(self, study: Study, rngs: Generators) -> tuple[NDArray, NDArray]:
        """Each rearrangement's orthonormal regressors, B×q×n, and their correlations, B×q×M."""
        moved = np.hstack([self._moved(study, rng) for rng in rngs])
        left = without(self.reduced.Z, moved).reshape(len(moved), len(rngs), -1)
        X = np.swapaxes(orthonormalised(np.swapaxes(left, 0, 1)), 1, 2)
        product = self.reduced.weigh(study, X.reshape(-1, len(moved)))
        product *= reciprocal(self.norms).astype(product.dtype)
        return X, product.reshape(len(rngs), self.rows, -1)

    def t_maps(
        self, study: Study, rngs: Generators, wanted: range, to_smooth: bool
    ) -> Iterator[NDArray]:
        """Or F maps, which are turned into z if they are to be smoothed."""
        correlations, height = self.fit(study, rngs)[1], t_or_z if to_smooth else t_or_f
        return (height(correlations[b].astype(float), self.hypothesis.df) for b in wanted)

    def _moved(self, study: Study, rng: Generator | None) -> NDArray:
        X, blocks = self.reduced.X, self.hypothesis.blocks
        if rng is None:
            return X
        if self.flips:
            return X * rng.choice([-1.0, 1.0], study.n_groups)[study.groups, None]
        order = rng.permutation(len(X))
        if blocks is not None:  # Each block's places take its own rows, in their shuffled order.
            places = np.argsort(blocks, kind="stable")
            order[places] = order[np.argsort(blocks[order], kind="stable")]
        return X[order]
