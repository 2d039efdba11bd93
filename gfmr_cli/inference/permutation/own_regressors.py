"""Smith's method where every node has its own weights or confound images.

At each node the model without the effect is fitted, with weights that are estimated under it, so
that they know nothing of the labels. What is shuffled is the node's own regressor: the tested one,
whitened by those weights and adjusted for that node's other columns. Each shuffle is adjusted for
them again, which makes sign flips the standardised score test of De Santis, Goeman, Hemerik,
Davenport and Finos (arXiv:2209.13918). Shuffling one regressor for all nodes would give maps of
another smoothness than the observed one, wherever a confound image follows the tested term.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.inference.permutation.scores import study_of
from gfmr_cli.inference.permutation.smith import Smith, units_and_blocks
from gfmr_cli.model.lazy_arrays import Arrays, derive
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.base import sampled_nodes
from gfmr_cli.model.nodewise.fit import ASSOCIATION_P, MOST_LEVERAGE, NodeFit, at_common_df
from gfmr_cli.model.nodewise.nuisance import membership
from gfmr_cli.model.nodewise.weighted.fit import WeightedFit
from gfmr_cli.model.nodewise.weighted.least_squares import SharedColumns, WeightedBlock
from gfmr_cli.model.nodewise.weighted.sweep import packed_places
from gfmr_cli.model.study import Study, number_groups
from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.limits import require_memory, slices

VALUES_AT_ONCE = 150_000
CONFOUNDED_P = 0.01
NO_INFORMATION = 1e-5  # of a shuffled regressor's squared length, in float32


def hypothesis_columns(hypothesis: Hypothesis) -> SharedColumns:
    """Return what is adjusted for, and then what is tested."""
    return SharedColumns(np.hstack([hypothesis.Z.explicit(), hypothesis.X]), hypothesis.Z.rank)


def weighted_test(
    study: Study, hypothesis: Hypothesis, scheme: Scheme, threads: int
) -> tuple[Smith, Study]:
    """Return the test, and the study of whitened residuals that it shuffles in."""
    fit = study.nodewise
    assert isinstance(fit, WeightedFit)
    units, blocks = units_and_blocks(study, hypothesis, scheme)
    if (strata := fit.variance_groups) is not None:
        blocks = strata if blocks is None else number_groups(blocks * len(strata) + strata)
    local = OwnRegression.of(study, fit, hypothesis, units, threads)
    # The statistic focal compares nodes with each other, by the weights that they have on average.
    roots, blocks_of_nodes = local.roots, study.images.blocks()
    totals = local.runner.total(lambda x: roots[:, x].sum(axis=1, dtype=float), blocks_of_nodes)
    typical = sparse.csr_array(sparse.diags(totals / study.graph.n_nodes + 1e-6))
    pooled = ReducedModel.of(hypothesis, typical)
    reduced = ReducedModel(pooled.X, pooled.Z, None)
    smith = Smith(hypothesis, scheme, reduced, local.norms, local, units, blocks)
    confounded = np.flatnonzero(local.association_p < ASSOCIATION_P)
    associated = np.union1d(confounded, fit.first.nodes_associated_with(hypothesis.X))
    shuffled = study_of(local.residuals, study)
    return smith, replace(shuffled, nodewise=_ResidualFit(study.basis, shuffled.sums, associated))


@dataclass(frozen=True, eq=False)
class _ResidualFit(NodeFit):
    """It knows where confound images or missing values follow the tested term.

    The residuals there lack a part of the noise along that term. If focal learnt the noise from
    them, it would cancel more of it in the shuffles than in the observed study, and err too often.
    """

    associated: NDArray

    def nodes_associated_with(self, X: NDArray) -> NDArray:
        return self.associated


@dataclass(frozen=True, eq=False)
class OwnRegression:
    """The `LocalRegression` of a weighted fit. Its n×M arrays are float32, and whitened."""

    Z: NDArray  # n×k: the shared columns that are adjusted for, not whitened
    inverses: NDArray  # packed × M: those of their weighted Gram matrices
    roots: NDArray  # of the weights
    confounds: list[NDArray]  # orthonormal, and orthogonal to Z
    regressors: list[NDArray]  # likewise, and orthogonal to the confounds
    residuals: NDArray
    norms: NDArray  # M: what the residuals are to be divided by
    reduced_df: NDArray  # M
    is_tested: NDArray  # M
    association_p: NDArray  # M: of the confounds with what is tested
    runner: BlockRunner  # of work on those arrays

    nodes = slice(None)

    @classmethod
    def of(
        cls, study: Study, fit: WeightedFit, hypothesis: Hypothesis, units: NDArray, threads: int
    ) -> OwnRegression:
        columns, q, M = hypothesis_columns(hypothesis), hypothesis.X.shape[1], study.graph.n_nodes
        k, c, runner = columns.n_adjusted, len(fit.n_without_confound), study.images.runner
        require_memory(
            2 * k * k * M,
            "A test in which each node has its own weights or confounds",
            "Use fewer terms.",
        )
        reduced = SharedColumns(columns.U[:, :k], k)
        needs_offset = not hypothesis.adjusts_for_mean
        sample = sampled_nodes(fit.first)
        values_at_sample, members = partial(fit.values_at, sample, needs_offset), membership(units)
        weighting = runner.run(lambda: fit.weighting.pooled(reduced, values_at_sample))

        def of_block(nodes: slice) -> tuple[Arrays, Arrays]:
            values = fit.values_at(nodes, needs_offset)
            weights = weighting.weights(values, weighting.estimate(reduced, values))
            block = WeightedBlock.of(columns, values, weights)
            rounding = 1e-11 * block.grams.packed[-1] + 1e-22 * fit.sums.offset[nodes] ** 2
            block.grams.sweep(range(k))
            inverses = block.grams.inverse(k).astype(np.float32)
            before = block.grams.packed[block.grams.places[block.tested, block.tested]]
            found, squares = block.orthonormalise(block.confounds), block.grams.packed[-1].copy()
            residuals = block.residuals(block.effect) * block.roots * (squares > rounding)
            norms, df = np.sqrt(squares * (squares > rounding)), block.df.astype(float)
            after = block.grams.packed[block.grams.places[block.tested, block.tested]]
            chi2 = block.df * np.sum((before - after) * reciprocal(before), axis=0)
            found += block.orthonormalise(block.tested)
            is_tested = np.ones(len(norms), bool)
            if values.observed is not None:  # As without weights, which are no cause to leave out.
                parts = members @ (sum(x**2 for x in found[c:]) * reciprocal(weights))
                is_even = parts.max(axis=0) <= (MOST_LEVERAGE + 1e-9) * parts.sum(axis=0)
                is_tested = is_even | values.observed.all(axis=0)
            return (block.roots, residuals, *found), (inverses, norms, df, chi2, is_tested)

        tall, maps = derive(runner, of_block, [len(units)] * (2 + c + q), fit.blocks(), threads)
        (roots, residuals, *own), (inverses, norms, df, chi2, is_tested) = tall, maps
        arrays = inverses, roots, own[:c], own[c:], residuals
        p = special.chdtrc(q * c, np.maximum(chi2, 0)) if c else np.ones(M)
        return cls(reduced.U.astype(np.float32), *arrays, norms, df, is_tested, p, runner)

    @property
    def n_untested(self) -> int:
        return int(np.count_nonzero(~self.is_tested))

    def products(self, rows: NDArray) -> NDArray:
        return rows @ self.residuals * reciprocal(self.norms).astype(np.float32)

    def transformed(self, function: Callable[[NDArray, NDArray], NDArray]) -> OwnRegression:
        """A node whose confounds clearly follow the tested term keeps its residuals as they are.

        They differ from other nodes' mostly along that term, which discounting would bring out.
        """
        every = np.arange(len(self.norms))

        def of_block(nodes: slice) -> tuple[Arrays, Arrays]:
            scaled = self.residuals[:, nodes] * reciprocal(self.norms[nodes]).astype(np.float32)
            roots, values = self.roots[:, nodes], function(scaled.T, every[nodes]).T
            values -= roots * (self.Z @ self._solved((self.Z.T @ (roots * values))[None], nodes)[0])
            for confound in (x[:, nodes] for x in self.confounds):
                values -= confound * np.einsum("nm,nm->m", confound, values)
            return [np.where(self.association_p[nodes] < CONFOUNDED_P, scaled, values)], ()

        (residuals,), _ = derive(self.runner, of_block, [len(self.Z)], self._blocks(), 1)
        return replace(self, residuals=residuals, norms=1.0 * (self.norms > 0))

    def correlations(self, orders: NDArray, signs: NDArray) -> NDArray:
        (B, n), signs = signs.shape, signs.astype(np.float32)
        signed_Z = signs[:, None] * self.Z.T
        # Sign flips leave the regressors in place, so that one matrix product serves them all.
        are_flips = (orders == np.arange(n)).all()
        batches = (
            [(slice(None), slice(None))] if are_flips else [([b], orders[b]) for b in range(B)]
        )

        def of_block(nodes: slice) -> NDArray:
            regressors = [x[:, nodes] for x in self.regressors]
            fixed = [x[:, nodes] for x in (self.roots, self.residuals, *self.confounds)]
            found = np.empty((B, len(regressors), nodes.stop - nodes.start), np.float32)
            for some, order in batches:
                own = [x[order] for x in regressors]
                found[some] = self._fitted(own, fixed, signs[some], signed_Z[some], nodes)
            return found

        found = np.concatenate(list(self.runner.map(of_block, self._blocks())), axis=2)
        return np.multiply(found, reciprocal(self.norms).astype(np.float32), out=found)

    def _fitted(
        self,
        regressors: list[NDArray],
        fixed: list[NDArray],
        signs: NDArray,
        signed_Z: NDArray,
        nodes: slice,
    ) -> NDArray:
        """Return B×q×m products of the residuals with the flipped regressors.

        Those are first adjusted, and made orthonormal by Cholesky's method on their Gram matrix.
        `fixed` holds the nodes' roots, residuals and confounds.
        """
        roots, residuals, *confounds = fixed
        (B, k, n), m = signed_Z.shape, regressors[0].shape[1]
        on_Z, on_confounds, factor, products = [], [], list[list[NDArray]](), list[NDArray]()
        for j, x in enumerate(regressors):
            on_Z.append((signed_Z.reshape(B * k, n) @ (x * roots)).reshape(B, k, m))
            on_confounds.append([signs @ (x * confound) for confound in confounds])
            solved, row = self._solved(on_Z[j], nodes), list[NDArray]()
            factor.append(row)
            for h in range(j + 1):
                left = np.float32(h == j) - np.einsum("bkm,bkm->bm", solved, on_Z[h])
                for a, b in zip(
                    on_confounds[j] + row, on_confounds[h] + factor[h][:h], strict=True
                ):
                    left -= a * b
                # The diagonal holds reciprocals.
                inverse = np.sqrt(reciprocal(left * (left > NO_INFORMATION))) if h == j else None
                row.append(left * factor[h][h] if inverse is None else inverse)
            product = signs @ (x * residuals)
            products.append((product - sum(map(np.multiply, row, products))) * row[j])
        return np.stack(products, axis=1)

    def _solved(self, crossed: NDArray, nodes: slice) -> NDArray:
        """Return the B×k×m coefficients on Z, given the weighted products with it."""
        inverses = self.inverses[:, nodes][packed_places(self.Z.shape[1])]
        return np.einsum("jkm,bkm->bjm", inverses, crossed)

    def _blocks(self) -> list[slice]:
        return slices(len(self.norms), max(VALUES_AT_ONCE // (len(self.Z) + 64), 64))

    def df(self, q: int) -> NDArray:
        return self.reduced_df - q

    def at_common_df(self, correlations: NDArray, df: int) -> NDArray:
        return at_common_df(correlations, self.df(correlations.shape[1]) * self.is_tested, df)
