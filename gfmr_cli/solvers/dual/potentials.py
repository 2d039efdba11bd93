"""Solving a graph's Poisson equation L·φ = demand, where L is its weighted Laplacian.

The method is conjugate gradients with a two-level additive preconditioner: the inverse of L's
diagonal, plus an exact solve on a small graph whose nodes are aggregates of the graph's own. See
Tang, Nabben, Vuik and Erlangga (2009), Journal of Scientific Computing 39:340.
"""

import threading
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import LinearOperator, cg, splu

from gfmr_cli.graph import Differences
from gfmr_cli.solvers.components import label_components

MOST_AGGREGATES = 2000
MAX_ITER = 150


class Laplacian:
    def __init__(self, differences: Differences) -> None:
        M, edges = differences.n_nodes, differences.nodes.astype(np.int32)
        half = sparse.csr_matrix((differences.weights, tuple(edges.T)), (M, M))
        near = half + half.T
        degrees = near @ np.ones(M)
        matrix = sparse.diags(degrees) - near
        self._inverse_degrees = 1 / np.where(degrees > 0, degrees, np.inf)
        # Each component has a seed, and each node joins the nearest seed.
        components = label_components(edges, np.ones(len(edges), bool), M)
        spread = np.random.default_rng(0).choice(M, min(M, MOST_AGGREGATES), replace=False)
        seeds = np.union1d(spread, np.flatnonzero(components == np.arange(M)))
        nearest = dijkstra(near, True, seeds, True, True, min_only=True)[2]
        self._aggregate_of = np.searchsorted(seeds, nearest)
        members = sparse.csr_matrix((np.ones(M), self._aggregate_of, np.arange(M + 1)))
        coarse = members.T @ matrix @ members
        # A Laplacian is singular, until one aggregate of each component is tied to the ground.
        grounds = sparse.diags((components[seeds] == seeds) * (coarse.diagonal() + degrees.mean()))
        self._coarse = splu(sparse.csc_matrix(coarse + grounds), "MMD_AT_PLUS_A")
        self._matrix, self._members = matrix, members.T

    def potentials(self, demands: NDArray, tol: float) -> NDArray | None:
        """Return φ for each of p×M demands, which must sum to 0 over each component.

        The RMS of the demand that is left unmet is at most `tol`. The result is None if that is not
        soon reached, as where the edges' weights differ by many orders of magnitude.
        """
        inverse = LinearOperator(self._matrix.shape, self._preconditioned, dtype=float)
        how = {"atol": tol * np.sqrt(demands.shape[1]), "maxiter": MAX_ITER, "M": inverse}
        found, failures = zip(*(cg(self._matrix, x, **how) for x in demands), strict=True)
        return None if any(failures) else np.array(found)

    def _preconditioned(self, residual: NDArray) -> NDArray:
        coarse = self._coarse.solve(self._members @ residual)
        return coarse.take(self._aggregate_of) + self._inverse_degrees * residual


_laplacians: WeakKeyDictionary[Differences, Laplacian] = WeakKeyDictionary()
_building = threading.Lock()


def laplacian_of(differences: Differences) -> Laplacian:
    """Return the Laplacian of first differences, which is built once and kept."""
    with _building:
        if differences not in _laplacians:
            _laplacians[differences] = Laplacian(differences)
        return _laplacians[differences]
