"""Smith's permutation method at nodes with missing values, on the scans that are observed there.

The residuals are those of the reduced model on these scans. What is shuffled is the pattern's own
regressor, which is its residual on the other terms in these scans, and it is shuffled among them.
So a node that rests on two patients does so in every shuffle. Shuffling the whole study's regressor
would part it from the missingness, and err in a third of null studies of skewed values.

The observed scans take the observed rows in the order of the rows that the whole permutation gave
them. Few scans then have another row at the next node, which would break clusters up. This
adaptation of the method (Winkler et al., 2014, NeuroImage 92:381) is gfmr's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.lazy_arrays import Arrays, derive, runner_of
from gfmr_cli.model.linalg import inverse_root, orthonormalised, reciprocal
from gfmr_cli.model.nodewise.available_cases.missingness import MissingPatterns, distinct_patterns
from gfmr_cli.model.nodewise.available_cases.shuffling import shuffle_observed
from gfmr_cli.model.nodewise.fit import at_common_df
from gfmr_cli.model.nodewise.nuisance import BlockMeans, Nuisance, membership
from gfmr_cli.runtime.limits import require_memory, slices
from gfmr_cli.solvers.precision import multiply_each

NO_INFORMATION = 1e-7
VALUES_AT_ONCE = 2_000_000


def observed_residuals(Z: Nuisance, values: NDArray, missing: NDArray) -> NDArray:
    """Return each column's residuals on its observed rows of Z, with 0 where it is missing."""
    residuals, columns = _demeaned(Z, np.where(missing, 0.0, values), missing), Z.columns
    bits, which = distinct_patterns(np.packbits(missing, axis=0))
    patterns = MissingPatterns(len(columns), len(which), bits, np.arange(len(which)), which)
    for batch in _batches(patterns, Z):
        some, roots = (batch.start <= which) & (which < batch.stop), _roots(patterns, Z, batch)
        crossed = columns.T @ residuals[:, some]
        weights = multiply_each(roots @ roots, which[some] - batch.start, crossed)
        residuals[:, some] -= _demeaned(
            Z, ~missing[:, some] * (columns @ weights), missing[:, some]
        )
    return residuals


def _demeaned(Z: Nuisance, values: NDArray, missing: NDArray) -> NDArray:
    return Z.means.demeaned(values, ~missing) if Z.means else values


def _batches(patterns: MissingPatterns, Z: Nuisance) -> list[slice]:
    k = Z.columns.shape[1]
    return patterns.batches(k * (3 * k + 2 * len(Z.means or ())))


def _roots(patterns: MissingPatterns, Z: Nuisance, batch: slice) -> NDArray:
    """Return the inverse root of the Gram matrix of Z's explicit columns, for some patterns.

    It is that of the rows that each pattern leaves, after any blocks' means in those rows.
    """
    n, k = Z.columns.shape
    grams = np.eye(k) - patterns.grams(Z.columns, np.ones(n), batch)
    if Z.means and k:
        observed = ~patterns.missing(batch).T
        sums = np.stack([Z.means.rows @ (observed * x[:, None]) for x in Z.columns.T])
        sums = np.moveaxis(sums * np.sqrt(reciprocal(Z.means.totals(observed))), -1, 0)
        grams -= sums @ np.swapaxes(sums, 1, 2)
    return inverse_root(grams)


@dataclass(frozen=True, eq=False)
class ObservedRegression:
    """The `LocalRegression` of the available-case model."""

    patterns: MissingPatterns
    columns: NDArray  # (q + k)×n, orthonormal rows: what is tested, then what is adjusted for
    means: BlockMeans | None  # which are adjusted for too
    ranked: NDArray  # the rows, block by block, with like values of the regressor side by side
    roots: NDArray  # patterns×k×k
    reduced_df: NDArray  # for each pattern: its observed scans, less the rank of their Z
    residuals: NDArray  # n × local nodes: at most 1 long, and 0 where a value is missing
    is_tested: NDArray  # for each pattern

    @classmethod
    def of(
        cls,
        patterns: MissingPatterns,
        X: NDArray,
        Z: Nuisance,
        blocks: NDArray | None,
        residuals: NDArray,
    ) -> ObservedRegression:
        from scipy.spatial import KDTree  # It is slow to load, and only missing values need it.

        k, count = Z.columns.shape[1], len(patterns)
        task = "Testing with missing values"
        require_memory(24 * count * k * k, task, "Use fewer terms.")
        roots = np.concatenate([_roots(patterns, Z, x) for x in _batches(patterns, Z)])
        ranks = np.count_nonzero(np.linalg.eigvalsh(roots) > 0.5, axis=1)
        if Z.means:
            for batch in patterns.batches():
                ranks[batch] += np.count_nonzero(Z.means.totals(~patterns.missing(batch).T), axis=0)
        ranked = KDTree(X.round(9), 1, balanced_tree=False).indices
        ranked = ranked if blocks is None else ranked[np.argsort(blocks[ranked], kind="stable")]
        columns, df = np.vstack([X.T, Z.columns.T]).copy(), patterns.n_observed - ranks
        return cls(patterns, columns, Z.means, ranked, roots, df, residuals, np.ones(count, bool))

    @property
    def nodes(self) -> NDArray:
        return self.patterns.nodes

    def products(self, rows: NDArray) -> NDArray:
        return rows @ self.residuals

    @property
    def _q(self) -> int:
        return len(self.columns) - self.roots.shape[1]

    @property
    def _Z(self) -> Nuisance:
        return Nuisance(self.columns[self._q :].T, self.means)

    def without_high_leverage(self, fraction: float, groups: NDArray) -> ObservedRegression:
        """Leave untested the nodes at which one group has more of the information than this."""
        X, Z = self.columns[: self._q].T, self._Z
        members = membership(groups)
        is_tested = np.empty(len(self.patterns), bool)
        for batch in self.patterns.batches(3 * len(X)):
            missing = self.patterns.missing(batch).T
            own = np.stack([observed_residuals(Z, x[:, None], missing) for x in X.T], axis=-1)
            own = orthonormalised(np.swapaxes(own, 0, 1), NO_INFORMATION)
            leverages = members @ np.sum(own**2, axis=2).T
            is_tested[batch] = leverages.max(axis=0) <= (fraction + 1e-9) * leverages.sum(axis=0)
        return replace(self, is_tested=is_tested)

    @property
    def n_untested(self) -> int:
        return int(np.count_nonzero(~self.is_tested[self.patterns.which]))

    def transformed(self, function: Callable[[NDArray, NDArray], NDArray]) -> ObservedRegression:
        Z, patterns = self._Z, self.patterns

        def of_block(some: slice) -> tuple[Arrays, Arrays]:
            values = function(self.residuals[:, some].T, patterns.nodes[some]).T
            return [observed_residuals(Z, values, patterns.missing(patterns.which[some]).T)], ()

        blocks = slices(len(patterns.nodes), VALUES_AT_ONCE // patterns.n_scans)
        (residuals,), _ = derive(runner_of(self.residuals), of_block, [len(Z.columns)], blocks, 1)
        return replace(self, residuals=residuals)

    def correlations(self, orders: NDArray, signs: NDArray) -> NDArray:
        patterns, q = self.patterns, self._q
        holders = np.argsort(orders, axis=1).take(self.ranked, axis=1).astype(np.uint32)
        means = self.means or BlockMeans(np.empty(0, np.intp), np.empty(0))
        # Shuffles that leave every block's mean at 0, as those of a paired test do, save a step.
        stays = not self.means or _keeps_means(means, self.ranked, holders, signs)

        def of_block(some: slice) -> NDArray:
            first = patterns.which[some.start]
            which, batch = patterns.which[some] - first, slice(first, patterns.which[some][-1] + 1)
            seen, residuals = ~patterns.missing(batch), self.residuals[:, some].T.copy()
            edges = np.searchsorted(which, np.arange(len(seen) + 1))
            found = np.empty((len(orders), q, len(which)), np.float32)
            grams = np.empty((len(seen), len(orders), q, q))
            model = self.columns, means.blocks, means.weights, stays, self.roots[batch], residuals
            shuffle_observed(seen, edges, self.ranked, holders, signs, *model, found, grams)
            if q == 1:
                squares = np.where(grams > NO_INFORMATION, grams, np.inf)[:, :, 0, 0]
                found[:, 0] *= (squares**-0.5).astype(np.float32)[which].T
                return found
            roots = np.swapaxes(inverse_root(grams, NO_INFORMATION), 0, 1)
            for root, values in zip(roots, found, strict=True):
                values[:] = multiply_each(root, which, values)
            return found

        size = VALUES_AT_ONCE // (patterns.n_scans + 3 * len(orders) * q * q)
        parts = runner_of(self.residuals).map(of_block, slices(len(patterns.nodes), size))
        return np.concatenate(list(parts), axis=2)

    def df(self, q: int) -> NDArray:
        return self.reduced_df[self.patterns.which] - q

    def at_common_df(self, correlations: NDArray, df: int) -> NDArray:
        own = self.df(correlations.shape[1]) * self.is_tested[self.patterns.which]
        return at_common_df(correlations, own, df)


def _keeps_means(means: BlockMeans, ranked: NDArray, holders: NDArray, signs: NDArray) -> bool:
    """Return whether every shuffle keeps the rows in their blocks, with one weight and one sign."""
    blocks = means.blocks[ranked]
    inside = np.flatnonzero(np.diff(blocks) == 0)
    first, second = ranked[inside], ranked[inside + 1]
    return bool(
        len(inside) == len(blocks) - len(means)
        and np.allclose(means.weights[first], means.weights[second], rtol=1e-12, atol=0)
        and (signs[:, first] == signs[:, second]).all()
        and (means.blocks[holders] == blocks).all()
    )
