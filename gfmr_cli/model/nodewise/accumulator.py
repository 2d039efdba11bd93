"""The one pass: building the sufficient statistics from one batch of scans after another."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.partial_sums import PartialSums
from gfmr_cli.model.nodewise.pools import Pooler
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.runtime.limits import slices

TILE_NODES, TILE_VALUES = 20_000, 500_000  # at most are summed at once, to stay in the cache


@dataclass(frozen=True, eq=False)
class Centring:
    """Gives the bits of `Accumulator.stored` at any of its nodes, from the scans' values there."""

    whiten: Callable[[NDArray, NDArray], NDArray]
    ones: NDArray  # n: the constant, whitened
    first: NDArray  # M: what the values are first taken from
    shift: NDArray  # M: that less the offset

    def __call__(self, values: NDArray, nodes: slice | NDArray) -> NDArray:
        """The n×m values are used up."""
        first, shift = self.first[nodes], self.shift[nodes]
        with np.errstate(invalid="ignore", over="ignore"):
            if (self.ones == 1).all() and values.dtype == first.dtype == np.float32:
                values -= first
                return np.add(values, shift, out=values)
            centred = self.whiten(np.arange(len(values)), np.subtract(values, first, dtype=float))
            images = centred.astype(np.float32)
            return np.add(images, np.multiply(self.ones[:, None], shift, out=centred), out=images)


class _FoldProduct:
    """Adds the products of the basis, and then of the constant, with some scans of one fold."""

    def __init__(self, basis: Basis, scans: NDArray, is_in: NDArray, total: NDArray) -> None:
        """`is_in` marks these scans among the rows that it will be given."""
        self.rows, self.total = slice(None) if is_in.all() else is_in, total
        self.dense = np.vstack([basis.dense[scans].T, basis.ones[scans]])
        self.levels = basis.levels and basis.levels.among(scans)

    def __call__(self, columns: slice, centred: NDArray) -> None:
        values = centred[self.rows]
        self.total[-len(self.dense) :, columns] += self.dense @ values
        if self.levels:
            present, levels = self.levels
            self.total[present, columns] += levels.sums(values)


class Accumulator:
    """Builds a `NodeFit` from batches of scans, in float64 and in memory that does not grow with n.

    It sums differences from the first image, so a large mean costs no precision, and background
    that never differs from that image takes no room. Copies that `start` from the same image can
    each take a chunk of the scans, and their `partial_sums` can then be merged.
    """

    def __init__(
        self,
        basis: Basis,
        whiten: Callable[[NDArray, NDArray], NDArray],
        folds: NDArray,
        allowed: NDArray,
        keeps_pools: bool = False,
    ) -> None:
        """`whiten` is the node model's, and `allowed` is a mask of the nodes that may be fitted."""
        scans, rows = np.arange(len(folds)), basis.dense
        if not np.allclose(whiten(scans[1::2], rows[1::2]), whiten(scans, rows)[1::2]):
            raise NotImplementedError("Batches are arbitrary, so `whiten` must not mix scans.")
        self.basis = basis.whitened(partial(whiten, scans))
        self.whiten, self.folds, self.allowed = whiten, folds, allowed
        self.first = np.empty(0)  # in the precision that it came in
        self.store: NDArray | None = None  # If set, each scan's allowed values are kept in it.
        # A row of the store begins with the nodes that had varied so far. All copies add to this.
        self._stored_nodes: list[tuple[NDArray, NDArray]] = []
        self.pooler = Pooler(self.basis, folds, allowed) if keeps_pools else None
        self.partial_sums = self._no_sums()

    def _no_sums(self) -> PartialSums:
        size = len(self.allowed)
        return PartialSums(size, {"pools": PartialSums(size)} if self.pooler else {})

    def start(self, first: NDArray) -> None:
        """Set the image that differences are taken from."""
        self.first = first.copy()

    def empty_copy(self) -> Accumulator:
        """Return a copy that has the same first image, but has summed no scans."""
        other = copy(self)
        other.partial_sums = self._no_sums()
        return other

    @property
    def best_order(self) -> NDArray:
        """An order of the scans in which a chunk of them adds to few of the sums."""
        return np.argsort(self.pooler.pool_of if self.pooler else self.folds, kind="stable")

    def add(self, scans: NDArray, effect: NDArray) -> None:
        """Add some scans' images, one a row. A value that is not finite spoils its node."""
        if not len(self.first):
            self.start(effect[0])
        sums, first = self.partial_sums, self.first
        with np.errstate(invalid="ignore", over="ignore"):
            if len(sums.nodes) < len(first):
                sums.include((effect != first).any(axis=0) & np.isfinite(first))
            products = list(self._products(scans))
            squares = sums.to_add_to("squares")
            is_kept = self.pooler or self.store is not None
            kept = np.empty((len(scans), len(sums.nodes))) if is_kept else None
            for columns in slices(len(sums.nodes), min(TILE_NODES, TILE_VALUES // len(scans))):
                nodes = sums.nodes[columns]
                values = effect[:, columns] if sums.has_all_in_order else effect.take(nodes, axis=1)
                centred = self.whiten(scans, np.subtract(values, first[nodes], dtype=float))
                squares[columns] += np.einsum("ij,ij->j", centred, centred)
                for add_product in products:
                    add_product(columns, centred)
                if kept is not None:
                    kept[:, columns] = centred
            if kept is not None:
                self._keep(scans, kept)

    def _products(self, scans: NDArray) -> Iterator[Callable[[slice, NDArray], None]]:
        """Yield for each fold a function that adds its scans' values to some columns of its sum."""
        for fold in np.unique(self.folds[scans]).tolist():
            is_in = self.folds[scans] == fold
            total = self.partial_sums.to_add_to(("fold", fold), (self.basis.U.shape[1] + 1,))
            yield _FoldProduct(self.basis, scans[is_in], is_in, total)

    def _keep(self, scans: NDArray, centred: NDArray) -> None:
        """Add to the pools and the store. `centred` has a column for each node that has varied."""
        sums = self.partial_sums
        if self.pooler:
            self.pooler.add(sums, scans, centred)
        if self.store is not None:
            if not (is_allowed := self.allowed[sums.nodes]).all():
                centred = centred.compress(is_allowed, axis=1)
            self.store[scans, : centred.shape[1]] = centred
            self._stored_nodes.append((scans, sums.nodes))

    @property
    def varies(self) -> NDArray:
        """A mask of the nodes at which the scans' values are not all equal."""
        return self.partial_sums.is_included

    @property
    def total_weight(self) -> NDArray:
        """At each node, the sum of the scans' weights. Without whitening, each weighs 1."""
        return np.full(len(self.allowed), self.basis.ones @ self.basis.ones)

    def fittable(self, nodes: NDArray) -> NDArray:
        """Return whether the scans that each of these nodes has determine the penalised terms."""
        return np.ones(len(nodes), bool)

    def mean(self) -> NDArray:
        """Return the mean image at every node, with the scans' weights. Call it before `finish`."""
        mean, sums, weight = self.first.astype(float), self.partial_sums, self.total_weight
        with np.errstate(invalid="ignore"):
            total = sum(sums.padded(("fold", fold))[-1] for fold in np.unique(self.folds))
            mean[sums.nodes] += total / weight[sums.nodes]
        return np.where(weight > 0, mean, 0)

    def finish(self, nodes: NDArray) -> NodeFit:
        """Return the fit at these nodes, in this order. The partial sums are used up."""
        U, ones, pop = self.basis.U, self.basis.ones, self.partial_sums.popper(nodes)
        n_folds, first = self.folds.max() + 1, self.first[nodes]
        by_fold = np.empty((n_folds, U.shape[1], len(nodes)))
        totals = np.empty((n_folds, len(nodes)))
        for fold in range(n_folds):
            by_fold[fold], (totals[fold],) = np.split(pop(("fold", fold)), [-1])
        total = totals.sum(axis=0)
        mean = first + total / self.total_weight[nodes]
        offset = np.zeros(len(nodes)) if self.basis.constant is None else mean
        shift = first - offset
        for fold, sums in enumerate(by_fold):
            sums += np.outer(self.basis.sums_of_ones(self.folds == fold), shift)
        squares = pop("squares") + 2 * shift * total + ones @ ones * shift**2
        fit = self._fit(Sums(by_fold, squares, offset, self.folds), nodes)
        if self.pooler:
            pools = self.pooler.finish(self.partial_sums, nodes, shift, totals, fit.sums.total)
            fit = replace(fit, sums=replace(fit.sums, pools=pools))
        return fit

    def _fit(self, sums: Sums, nodes: NDArray) -> NodeFit:
        return NodeFit(self.basis, sums)

    def centring(self, nodes: NDArray, offset: NDArray) -> Centring:
        """Return what `stored` does, for images that are not kept. Missing values stay missing."""
        return Centring(self.whiten, self.basis.ones, self.first[nodes], self.first[nodes] - offset)

    def stored(self, nodes: NDArray, offset: NDArray) -> NDArray:
        """Turn the store, in place, into Y − offset at the nodes that `finish` was given."""
        assert self.store is not None
        shift, last = self.first[nodes] - offset, None
        for scans, varied in self._stored_nodes:
            if varied is not last:
                columns, last = np.full(len(self.allowed), -1), varied
                own = varied[self.allowed[varied]]
                columns[own] = np.arange(len(own))
                columns = columns[nodes]
                is_first = columns < 0  # These had not yet differed from the first image.
            for scan in scans.tolist():
                values = self.store[scan].take(columns)
                values[is_first] = 0
                self.store[scan, : len(nodes)] = values + self.basis.ones[scan] * shift
        return self.store[:, : len(nodes)]
