"""Smith's method: shuffle the tested regressor, and fit it beside the other terms, which stay.

The residuals stay where they are too, so a shuffle is one row of a matrix product with the images,
and many go through them at once. See Winkler et al. (2014), NeuroImage 92:381.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.permutation.blocks import within_blocks
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.reduced_model import VALUES_AT_ONCE, ReducedModel
from gfmr_cli.inference.permutation.transforms import t_or_f, t_or_z
from gfmr_cli.inference.permutation.whitening import whitened_model
from gfmr_cli.model.lazy_arrays import Arrays, derive
from gfmr_cli.model.linalg import orthonormalised, reciprocal
from gfmr_cli.model.nodewise.fit import LocalRegression
from gfmr_cli.model.replicator import Generators
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import require_memory, slices


class Shuffles(NamedTuple):
    """B shuffles of q regressors. Under the shared design, the products are the correlations."""

    X: NDArray  # B×q×n, orthonormal
    products: NDArray  # B×q×M: those of X with residuals of length 1
    correlations: NDArray  # B×q×M: partial ones, rescaled to common degrees of freedom
    drawn: tuple[NDArray, NDArray]  # B×n each: the row that each place takes, and its sign


def units_and_blocks(
    study: Study, hypothesis: Hypothesis, scheme: Scheme
) -> tuple[NDArray, NDArray | None]:
    """Return those fields of a `Smith`."""
    blocks = hypothesis.blocks if scheme.strata is None else scheme.strata
    return blocks if blocks is not None and scheme.flips_blocks else study.groups, blocks


def _local_residuals(study: Study, reduced: ReducedModel, threads: int) -> NDArray:
    """Return the n × local nodes residuals, which are lazy if the study's images are."""
    nodes, n, at_nodes = study.nodewise.local_nodes, len(study.groups), reduced.residuals_in(study)
    if not len(nodes):
        return np.empty((n, 0), np.float32)
    if not study.images.runner.workers:
        advice = "Raise --min-coverage, or run gfmr pack and fit the store that it writes."
        require_memory(8 * len(nodes) * n, "Testing with missing values", advice)

    def of_block(some: slice) -> tuple[Arrays, Arrays]:
        return [at_nodes(nodes[some])[0]], ()

    blocks = slices(len(nodes), VALUES_AT_ONCE // n)
    return derive(study.images.runner, of_block, [n], blocks, threads)[0][0]


@dataclass(frozen=True, eq=False)
class Smith:
    hypothesis: Hypothesis
    scheme: Scheme
    reduced: ReducedModel
    norms: NDArray  # M: of the residuals
    local: LocalRegression | None  # at the nodes that have a design of their own
    units: NDArray  # n: Scans with the same number have one sign in a flip.
    blocks: NDArray | None  # n: Scans are permuted only among those with the same number.

    has_scores: ClassVar[bool] = False  # The correlations are not those of the `reduced` model.

    @classmethod
    def of(
        cls,
        study: Study,
        hypothesis: Hypothesis,
        scheme: Scheme,
        threads: int,
        reduced: ReducedModel | None = None,
    ) -> Smith:
        """Prepare a test. Unless the `reduced` model is given, its whitening is estimated."""
        reduced = reduced or whitened_model(study, hypothesis, scheme.weighted, threads)
        nodewise, residuals = study.nodewise, _local_residuals(study, reduced, threads)
        norms = np.concatenate(list(reduced.map_residuals(study, lambda *x: x[2], threads)))
        units, blocks = units_and_blocks(study, hypothesis, scheme)
        flipped = units if scheme.kind == "flip" else None
        local = nodewise.local_regression(reduced.X, reduced.Z, blocks, residuals, flipped)
        return cls(hypothesis, scheme, reduced, norms, local, units, blocks)

    @property
    def rows(self) -> int:
        """The number of rows that one shuffle has in the matrix product."""
        return self.reduced.X.shape[1]

    def fit(self, study: Study, rngs: Generators) -> Shuffles:
        """Draw a shuffle from each generator, and fit it at every node."""
        (orders, signs), n = self._draw(rngs), len(study.groups)
        X = self._regressors(orders, signs)
        products = self.reduced.times_residuals(study, X.reshape(-1, n))
        products *= reciprocal(self.norms).astype(products.dtype)
        correlations = products = products.reshape(len(rngs), self.rows, -1)
        if local := self.local:
            rows, nodes = X.reshape(-1, n).astype(np.float32), local.nodes
            products[..., nodes] = local.products(rows).reshape(*X.shape[:2], -1)
            own, correlations = local.correlations(orders, signs), products.copy()
            correlations[..., nodes] = local.at_common_df(own, self.hypothesis.df)
        return Shuffles(X, products, correlations, (orders, signs))

    def t_maps(
        self, study: Study, rngs: Generators, wanted: range, to_smooth: bool
    ) -> Iterator[NDArray]:
        """Yield t maps, or F maps. F is turned into z if the maps are to be smoothed."""
        correlations, height = self.fit(study, rngs).correlations, t_or_z if to_smooth else t_or_f
        return (height(correlations[b].astype(float), self.hypothesis.df) for b in wanted)

    def _regressors(self, orders: NDArray, signs: NDArray) -> NDArray:
        """Return the B×q×n shuffled regressors, adjusted for the other terms and orthonormal."""
        X = self.reduced.X[np.ascontiguousarray(orders.T)]
        X *= signs.T[:, :, None]
        X = self.reduced.Z.residuals(X.reshape(len(X), -1)).reshape(X.shape)
        return np.swapaxes(orthonormalised(np.swapaxes(X, 0, 1)), 1, 2)

    def _draw(self, rngs: Generators) -> tuple[NDArray, NDArray]:
        n = len(self.units)
        orders, signs = (
            np.tile(np.arange(n, dtype=np.int32), (len(rngs), 1)),
            np.ones((len(rngs), n)),
        )
        for order, sign, rng in zip(orders, signs, rngs, strict=True):
            if rng is None:
                continue
            if self.scheme.kind == "flip":
                sign[:] = rng.choice([-1.0, 1.0], self.units.max() + 1)[self.units]
                continue
            order[:] = rng.permutation(n)
            if self.blocks is not None:
                order[:] = within_blocks(order, self.blocks)
        return orders, signs
