"""The precision of each node's unpenalised estimate.

The loss at a node is ½(Z − B)ᵀH(Z − B), for a positive definite p×p matrix H. Mixed models and
variance weights give every node its own H, of any size. Missing values give one to the nodes that
lack some scans. A node that is not listed has H = I, and takes no memory.

The solvers treat two kinds of precision differently, and certify both:

- A *fraction of the identity*, as missing values leave, has its largest eigenvalue between 0.001
  and 1. The solvers start from the step sizes for H = I and shorten them near the listed nodes.
- Any other is *general*. The solvers rescale the problem so that its units do not matter, and take
  each step size from the H of the nodes concerned.

The first suits few listed nodes, or H near I. Stored results depend on its exact arithmetic, so it
is used wherever the eigenvalues allow, unless `Precision.any_scale` is set.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.graph import Differences
from gfmr_cli.runtime.limits import slices

VALUES_AT_ONCE = 1_000_000
# Missing values leave eigenvalues from 0.001 to 1. The margins are for rounding.
LEAST_FRACTION, MOST_FRACTION = 0.99e-3, 1.01


@dataclass(frozen=True, eq=False)
class Precision:
    """The matrices H of the nodes that have one. Several nodes may share a matrix.

    A node model whose H is not tied to the identity should set `any_scale`. Otherwise a precision
    whose eigenvalues all happen to be below 1 is solved as a fraction of the identity, which takes
    more iterations on a large graph.
    """

    nodes: NDArray  # the listed nodes
    which: NDArray  # for each of them, the index of its matrix
    H: NDArray  # matrices×p×p, positive definite
    any_scale: bool = False

    @cached_property
    def eigenvalues(self) -> NDArray:
        """matrices×p, in rising order."""
        return np.linalg.eigvalsh(self.H)

    @property
    def is_general(self) -> bool:
        return self.any_scale or not LEAST_FRACTION <= self.eigenvalues.max() <= MOST_FRACTION

    def eigenvalue_range(self, n_nodes: int) -> NDArray:
        """2×M: the smallest and the largest eigenvalue of H at each node, listed or not."""
        extremes = np.ones((2, n_nodes))
        extremes[:, self.nodes] = self.eigenvalues[:, [0, -1]][self.which].T
        return extremes

    def rescaled(self, n_nodes: int) -> tuple[Precision, float]:
        """Return H / c with every node listed, and c.

        c brings all eigenvalues to at most 1. It is a power of 4, so that dividing by it or by its
        square root rounds nothing.
        """
        H, which = self.H, np.full(n_nodes, len(self.H))
        which[self.nodes] = self.which
        if len(self.nodes) < n_nodes:
            H = np.concatenate([H, np.eye(H.shape[1])[None]])
        scale = _scale_of(H)
        return Precision(np.arange(n_nodes), which, H / np.float64(scale), any_scale=True), scale

    @cached_property
    def inverse(self) -> NDArray:
        return np.linalg.inv(self.H)

    def times(self, maps: NDArray) -> NDArray:
        """Return H·maps, node by node. `maps` is p×M."""
        return self._applied(self.H, maps)

    def solve(self, maps: NDArray) -> NDArray:
        """Return H⁻¹·maps, node by node. `maps` is p×M."""
        return self._applied(self.inverse, maps)

    def _applied(self, matrices: NDArray, maps: NDArray) -> NDArray:
        product = maps.copy()
        product[:, self.nodes] = multiply_each(matrices, self.which, maps[:, self.nodes])
        return product

    def weighted_means(self, maps: NDArray, means: NDArray, labels: NDArray) -> NDArray:
        """Return the H-weighted mean of `maps` over each node's component, as p×M.

        `labels` gives each node's component, and `means` holds the unweighted means, also as p×M.
        """
        components, component = np.unique(labels[self.nodes], return_inverse=True)
        p, ones = len(maps), np.ones(len(component))
        # Unlisted nodes are counted by taking each H as I plus an excess. That would round away a
        # tiny H, so it is done only where it is needed or harmless.
        base = np.eye(p) * (len(self.nodes) < len(labels) or not self.is_general)
        excess = self.H - base
        members = sparse.csr_array((ones, (component, self.which)), (len(components), len(self.H)))
        totals = (members @ excess.reshape(len(excess), -1)).reshape(-1, p, p)
        totals += np.bincount(labels)[components, None, None] * base
        residuals = multiply_each(excess, self.which, (maps - means)[:, self.nodes])
        residuals = np.transpose([np.bincount(component, row) for row in residuals])
        shifts = np.zeros_like(maps)
        shifts[:, components] = np.linalg.solve(totals, residuals[..., None])[..., 0].T
        return means + shifts[:, labels]

    def step_scales(self, differences: Differences) -> NDArray:
        """Return, for each difference, the fraction of the dual step for H = I that is safe.

        It is Gershgorin's bound as in `Differences.norm_bound`, with each node's load multiplied by
        the norm of its H⁻¹. It is capped at 1, which costs little once the problem is rescaled.
        """
        size = np.abs(differences.signs)
        load = np.bincount(differences.nodes.ravel(), size.ravel(), differences.n_nodes)
        load = load / self.eigenvalue_range(differences.n_nodes)[0]
        return np.minimum(differences.norm_bound / (size * load[differences.nodes]).sum(axis=1), 1)


@dataclass(frozen=True, eq=False)
class NodePrecision(Precision):
    """A general precision that lists every node in order, each with a matrix of its own.

    It gives what `Precision` does, but several times faster on a large graph, and with bounds in
    place of the extreme eigenvalues.
    """

    known_inverse: NDArray = field(kw_only=True)

    @classmethod
    def of(cls, H: NDArray, inverse: NDArray) -> NodePrecision:
        """Both are p×p×M, and stay so in memory, which makes their products fast."""
        nodes = np.arange(H.shape[2])
        return cls(
            nodes, nodes, np.moveaxis(H, 2, 0), True, known_inverse=np.moveaxis(inverse, 2, 0)
        )

    @cached_property
    def inverse(self) -> NDArray:
        return self.known_inverse

    @cached_property
    def _bounds(self) -> NDArray:
        return np.array([1 / _norm_bound(self.inverse), _norm_bound(self.H)])

    def eigenvalue_range(self, n_nodes: int) -> NDArray:
        return self._bounds

    def rescaled(self, n_nodes: int) -> tuple[Precision, float]:
        if (scale := _scale_of(self.H)) == 1:
            return self, scale
        return replace(self, H=self.H / scale, known_inverse=self.inverse * scale), scale

    def _applied(self, matrices: NDArray, maps: NDArray) -> NDArray:
        return np.einsum("vij,jv->iv", matrices, maps).astype(maps.dtype, copy=False)

    def weighted_means(self, maps: NDArray, means: NDArray, labels: NDArray) -> NDArray:
        (p, M), (components, component) = maps.shape, np.unique(labels, return_inverse=True)
        members = sparse.csr_array((np.ones(M), (component, self.nodes)), (len(components), M))
        totals = np.array([[members @ self.H[:, i, j] for j in range(p)] for i in range(p)])
        residuals = np.array([members @ row for row in self.times(maps - means)])
        shifts = np.linalg.solve(np.moveaxis(totals, 2, 0), residuals.T[..., None])[..., 0]
        return means + shifts.T[:, component]


def _scale_of(H: NDArray) -> float:
    return float(4 ** np.ceil(np.log2(np.einsum("vii->v", H).max(), dtype=float) / 2))


def _norm_bound(matrices: NDArray) -> NDArray:
    """Bound the eigenvalues of a stack of symmetric matrices, by Gershgorin on their squares."""
    return np.sqrt(np.abs(np.einsum("vij,vjk->vik", matrices, matrices)).sum(axis=2).max(axis=1))


def multiply_each(matrices: NDArray, which: NDArray, columns: NDArray) -> NDArray:
    """Return the array whose column v is matrices[which[v]] · columns[:, v]."""
    product = np.empty((matrices.shape[1], len(which)))
    for chunk in slices(len(which), VALUES_AT_ONCE // max(matrices[0].size, 1)):
        product[:, chunk] = np.einsum("vij,jv->iv", matrices[which[chunk]], columns[:, chunk])
    return product
