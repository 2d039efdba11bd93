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
from gfmr_cli.inference.observed import Observed
from gfmr_cli.inference.reduced import Reduced, reciprocal
from gfmr_cli.inference.runner import Generators
from gfmr_cli.inference.validity import Scheme
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class Regressor:
    hypothesis: Hypothesis
    reduced: Reduced
    flips: bool
    norms: NDArray  # M: of the residuals
    observed: Observed | None = None

    @classmethod
    def of(cls, study: Study, hypothesis: Hypothesis, scheme: Scheme, threads: int) -> Regressor:
        reduced = evened(study, hypothesis, scheme.weighted, threads)
        return cls._from(study, hypothesis, reduced, scheme.moves == "flip", threads)

    @classmethod
    def plain(cls, study: Study, hypothesis: Hypothesis, threads: int) -> Regressor:
        """Of ordinary least squares, which takes all rows as alike and independent."""
        return cls._from(study, hypothesis, Reduced.of(hypothesis), False, threads)

    @classmethod
    def _from(
        cls, study: Study, hypothesis: Hypothesis, reduced: Reduced, flips: bool, threads: int
    ) -> Regressor:
        if not (gaps := study.gaps):
            norms = np.concatenate(list(reduced.over_residuals(study, lambda _, x: x, threads)))
            return cls(hypothesis, reduced, flips, norms)
        shape, advice = (gaps.n_subjects, len(gaps.nodes)), "Ask for a higher coverage."
        require_memory(4 * shape[0] * shape[1], "Testing with gaps", advice)
        norms, residuals, done, kept = np.empty(gaps.n_nodes), np.empty(shape, np.float32), 0, 0
        for part, lengths in reduced.over_residuals(study, lambda *both: both, threads):
            nodes = slice(done, done := done + len(lengths))
            norms[nodes], part = lengths, part[:, gaps.gap_of[nodes] >= 0]
            residuals[:, kept : (kept := kept + part.shape[1])] = part
        return cls(hypothesis, reduced, flips, norms, Observed.of(gaps, reduced.Z, residuals))

    @property
    def rows(self) -> int:
        """Of the matrix product, for one rearrangement."""
        return self.reduced.X.shape[1]

    def fit(self, study: Study, rngs: Generators) -> tuple[NDArray, NDArray]:
        """Each rearrangement's orthonormal regressors, B×q×n, and their correlations, B×q×M.

        At a gap those are with residuals that are 0 in it; `partial` makes a t of them.
        """
        moved = np.hstack([self._moved(study, rng) for rng in rngs])
        left = without(self.reduced.Z, moved).reshape(len(moved), len(rngs), -1)
        X = np.swapaxes(orthonormalised(np.swapaxes(left, 0, 1)), 1, 2)
        product = self.reduced.weigh(study, X.reshape(-1, len(moved)))
        product *= reciprocal(self.norms).astype(product.dtype)
        if observed := self.observed:
            rows = X.reshape(-1, len(moved)).astype(np.float32)
            product[:, observed.nodes] = rows @ observed.residuals
        return X, product.reshape(len(rngs), self.rows, -1)

    def partial(self, X: NDArray, correlations: NDArray) -> NDArray:
        """From what `fit` gives, to correlations that mean the same at every node."""
        if not (observed := self.observed):
            return correlations
        at_gaps, alike = observed.partial(X, correlations), correlations.copy()
        alike[..., observed.nodes] = observed.as_if_whole(at_gaps, self.hypothesis.df)
        return alike

    def t_maps(
        self, study: Study, rngs: Generators, wanted: range, to_smooth: bool
    ) -> Iterator[NDArray]:
        """Or F maps, which are turned into z if they are to be smoothed."""
        correlations, height = self.partial(*self.fit(study, rngs)), t_or_z if to_smooth else t_or_f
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
