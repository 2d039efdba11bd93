"""Weighted least squares on a block of nodes, each with its own weights and confounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE
from gfmr_cli.model.nodewise.weighted.sweep import Grams, Indices

CONSTANT = 1e-6  # A confound whose range is below this fraction of its size differs by rounding.


@dataclass(frozen=True, eq=False)
class ScanValues:
    """All scans' values at m nodes. Each array is n×m, and 0 where the effect is missing."""

    effects: NDArray
    observed: NDArray | None  # None if no value is missing
    variances: NDArray | None  # of the first level
    confounds: tuple[NDArray, ...]  # at most 1 in size, and 0 at a node where one is constant

    @classmethod
    def of(cls, layers: Mapping[str, NDArray], offset: NDArray | float = 0.0) -> ScanValues:
        """Take the `offset` from the effects, which are missing where they are not finite."""
        effects = np.subtract(layers[EFFECT], offset, dtype=float)
        observed = None if np.isfinite(effects.sum()) else np.isfinite(effects)

        def known(values: NDArray) -> NDArray:
            return values if observed is None else np.where(observed, values, 0)

        confounds, where = [], True if observed is None else observed
        for values in (x for name, x in layers.items() if name not in (EFFECT, VARIANCE)):
            least = values.min(axis=0, initial=np.inf, where=where).astype(float)
            most = values.max(axis=0, initial=-np.inf, where=where).astype(float)
            size = np.maximum(-least, most)
            confounds.append(known(values) * reciprocal(size * (most - least > CONSTANT * size)))
        variances = known(layers[VARIANCE]) if VARIANCE in layers else None
        return cls(known(effects), observed, variances, tuple(confounds))

    @property
    def counts(self) -> NDArray:
        n, m = self.effects.shape
        return np.full(m, n) if self.observed is None else np.count_nonzero(self.observed, axis=0)

    def normalised(self, weights: NDArray) -> NDArray:
        """Return n×m weights that are 0 where a value is missing, and elsewhere 1 on average."""
        weights = weights if self.observed is None else weights * self.observed
        return weights * (self.counts / weights.sum(axis=0))


@dataclass(frozen=True, eq=False)
class SharedColumns:
    """The n×k columns that all nodes have. The first `n_adjusted` are adjusted for."""

    U: NDArray
    n_adjusted: int

    @cached_property
    def products(self) -> tuple[NDArray, NDArray]:
        """The pairs of columns that overlap, as places in a packed matrix, and their products."""
        (a, b), is_set = np.tril_indices(self.U.shape[1]), 1.0 * (self.U != 0)
        pairs = np.flatnonzero((is_set.T @ is_set)[a, b])
        return pairs, self.U[:, a[pairs]] * self.U[:, b[pairs]]

    def grams(
        self, values: ScanValues, weights: NDArray, scans: NDArray | slice = slice(None)
    ) -> NDArray:
        """Return the packed Gram matrices of these columns, the confounds and the effects.

        They are summed over some scans, whose weights are given.
        """
        own = [x[scans] for x in (*values.confounds, values.effects)]
        (pairs, products), U, k = self.products, self.U[scans], self.U.shape[1]
        size, start = k + len(own), k * (k + 1) // 2
        packed = np.zeros((size * (size + 1) // 2, values.effects.shape[1]))
        packed[pairs] = products[scans].T @ weights
        for j, column in enumerate(own):
            weighted = weights * column
            packed[start : start + k] = U.T @ weighted
            for h in range(j + 1):
                packed[start + k + h] = np.einsum("nm,nm->m", weighted, own[h])
            start += k + j + 1
        return packed


@dataclass(frozen=True, eq=False)
class WeightedBlock:
    """The regressions at m nodes, on as many of their columns as have been swept so far."""

    columns: SharedColumns
    values: ScanValues
    weights: NDArray  # n×m
    grams: Grams

    @classmethod
    def of(cls, columns: SharedColumns, values: ScanValues, weights: NDArray) -> WeightedBlock:
        return cls(columns, values, weights, Grams(columns.grams(values, weights)))

    @classmethod
    def fitted(cls, columns: SharedColumns, values: ScanValues, weights: NDArray) -> WeightedBlock:
        """Return the regressions of the effects on all other columns."""
        block = cls.of(columns, values, weights)
        block.grams.sweep([*range(columns.n_adjusted), *block.confounds, *block.tested])
        return block

    @property
    def tested(self) -> range:
        return range(self.columns.n_adjusted, self.columns.U.shape[1])

    @property
    def confounds(self) -> range:
        return range(self.columns.U.shape[1], self.effect)

    @property
    def effect(self) -> int:
        return self.grams.size - 1

    @property
    def df(self) -> NDArray:
        return self.values.counts - np.count_nonzero(self.grams.is_swept, axis=0)

    def combination(self, coefficients: NDArray) -> NDArray:
        """Return the n×m sum of the shared columns and the confounds, times their coefficients."""
        total = self.columns.U @ coefficients[: self.columns.U.shape[1]]
        for j, confound in zip(self.confounds, self.values.confounds, strict=True):
            total += confound * coefficients[j]
        return total

    def residuals(self, column: int) -> NDArray:
        """Return the unweighted n×m residuals of a column that has not been swept."""
        k, own = self.columns.U.shape[1], (*self.values.confounds, self.values.effects)
        fitted = self.combination(self.grams.coefficients(range(self.effect), [column])[:, 0])
        values = self.columns.U[:, [column]] if column < k else own[column - k]
        return np.subtract(values, fitted, out=fitted)

    def orthonormalise(self, columns: Indices) -> list[NDArray]:
        """Sweep these columns, and return each one's whitened residuals, of length 1 or 0."""
        grams, found = self.grams, []
        for j in columns:
            residuals, squares = self.residuals(j) * self.roots, grams.corner([j])[0]
            grams.sweep([j])
            found.append(residuals * np.sqrt(reciprocal(squares * grams.is_swept[j])))
        return found

    @cached_property
    def roots(self) -> NDArray:
        return np.sqrt(self.weights)

    def leverages(self) -> NDArray:
        """Return each scan's n×m leverage, once the regressions are `fitted`."""
        (pairs, products), U, places = self.columns.products, self.columns.U, self.grams.places
        inverse, k = self.grams.inverse(self.effect), U.shape[1]
        twice = 2 - np.isin(pairs, places.diagonal())
        total = (products * twice) @ inverse[pairs]
        for j, confound in zip(self.confounds, self.values.confounds, strict=True):
            row = inverse[places[j, : self.effect]]
            row[:k] *= 2
            total += confound * self.combination(row)
        return total * self.weights

    def information(self, direction: NDArray) -> NDArray:
        """Return each scan's n×m part of the variance of the estimate along a direction."""
        inverse, places = self.grams.inverse(self.effect), self.grams.places[: self.effect]
        used = np.flatnonzero(direction)
        influence = self.combination(
            np.einsum("jkm,k->jm", inverse[places[:, used]], direction[used])
        )
        return np.multiply(influence, influence * self.weights, out=influence)
