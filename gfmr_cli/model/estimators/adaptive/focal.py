"""The focal estimate: a sparse fused lasso of the least-squares map z, weighted by the noise's Σ.

    minimise  ½(z − b)ᵀΣ⁻¹(z − b) + λ·(Σ_edges wₑ·|bᵤ − bᵥ| / σᵤᵥ + Σ_nodes κᵥ·|bᵥ| / σᵥ)

See Tibshirani et al. (2005), JRSS B 67:91. The penalty shrinks whatever it finds. So the map is
sharpened by a second solve, which penalises the first one's steps and values less, as the adaptive
lasso does (Zou, 2006, JASA 101:1418).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.adaptive.choices import Penalties
from gfmr_cli.model.estimators.adaptive.noise import SAMPLE_WEIGHT
from gfmr_cli.model.estimators.adaptive.smoothing import Smoother
from gfmr_cli.model.estimators.adaptive.splits import CVSplits, error_z_score
from gfmr_cli.solvers.descent.covariance import Covariance
from gfmr_cli.solvers.descent.solver import DualDescent, SparseFusedLasso
from gfmr_cli.solvers.descent.sweeps import sweeping_order

KAPPA = 0.03  # κ, as a fraction of the mean degree
RIM = 0.4  # This is added to a node's κ for each edge that it has fewer than the median node.
HEAVIEST, USUAL, LIGHTEST = 25, 6, 2  # λ times the mean degree
STEP = 1.6
SHARPENED = 2.2, 1.5  # λ for the second solve, over the first's
STEP_HALVING, HEIGHT_HALVING = 0.4, 0.5  # Sharpening halves the penalty on these, in units of σ.
APPROXIMATE_TOL = 0.02
# Large maps of a large graph are slow to solve, and their folds rank λ as well at this tolerance.
LOOSEST_TOL, FEWEST_NODES_FOR_LOOSEST = 0.06, 100_000
CLEARLY_WORSE = 2.5  # standard errors


@dataclass(frozen=True, eq=False)
class _Candidate:
    lam: float
    maps: NDArray
    errors: NDArray  # each fold's


class Focal:
    def __init__(self, smoother: Smoother, noise: Covariance) -> None:
        graph, self.smoother, self.noise = smoother.graph, smoother, noise
        self.degree = float(2 * graph.weights.sum() / graph.n_nodes) or 1.0
        self.loosest_tol = LOOSEST_TOL * (graph.n_nodes >= FEWEST_NODES_FOR_LOOSEST)
        self.kappa = float(f"{KAPPA * self.degree:.4g}")
        # A node on the rim has few edges to hold it down, and its noise would show as a speck.
        degrees = np.bincount(graph.edges.ravel(), np.repeat(graph.weights, 2), graph.n_nodes)
        lacking = np.maximum(np.median(degrees) - degrees, 0)
        self.kappas = (self.kappa + RIM * lacking)[:, None].astype(np.float32)
        order = sweeping_order(graph.edges)
        self.edges = np.ascontiguousarray(graph.edges[order], np.int32)
        self.weights = graph.weights[order, None].astype(np.float32)
        variances = noise.variances / (1 - SAMPLE_WEIGHT)
        self.at_nodes = 1 / np.sqrt(variances)
        self.at_edges = np.sqrt(2 / (variances[self.edges[:, 0]] + variances[self.edges[:, 1]]))

    def choose(self, splits: CVSplits) -> tuple[Penalties, NDArray, DualDescent]:
        """Return the chosen penalties, their approximate maps, and the solver that found them."""
        plain = DualDescent(self.problem(splits.Z))
        first = self._search(splits, plain)
        sharp = DualDescent(self.problem(splits.Z, first.maps))
        second = min((self._try(splits, sharp, x * first.lam) for x in SHARPENED), key=_total)
        if _total(second) < _total(first):
            return Penalties(first.lam, self.kappa, second.lam), second.maps, sharp
        return Penalties(first.lam, self.kappa), first.maps, plain

    def _search(self, splits: CVSplits, descent: DualDescent) -> _Candidate:
        """Lower λ until the error is clearly worse. If the largest λ was best, search upwards."""
        lam = HEAVIEST / self.degree
        best = heaviest = self._try(splits, descent, lam)
        while (lam := lam / STEP) * self.degree > LIGHTEST:
            tried = self._try(splits, descent, lam)
            best = min(best, tried, key=_total)
            is_worse = error_z_score(tried.errors, best.errors) > CLEARLY_WORSE
            if is_worse and lam * self.degree < USUAL:
                break
        while best is heaviest and np.mean(best.maps**2) > APPROXIMATE_TOL**2:
            heaviest = self._try(splits, descent, best.lam * STEP**2)
            best = min(best, heaviest, key=_total)
        return best

    def _try(self, splits: CVSplits, descent: DualDescent, lam: float) -> _Candidate:
        lam = float(f"{lam:.4g}")
        maps = descent.solve_approximately(lam, APPROXIMATE_TOL, self.loosest_tol)
        return _Candidate(lam, maps, splits.whitened_errors(maps, self.noise))

    def apply(self, chosen: Penalties, Z: NDArray) -> NDArray:
        maps = DualDescent(self.problem(Z)).solve_approximately(chosen.lam, APPROXIMATE_TOL)
        if chosen.sharpened_lam is None:
            return maps
        second = DualDescent(self.problem(Z, maps))
        return second.solve_approximately(chosen.sharpened_lam, APPROXIMATE_TOL)

    def problem(self, Z: NDArray, first: NDArray | None = None) -> SparseFusedLasso:
        """Return the lasso problem of Z; or, given the maps of a `first` solve, the second one."""
        edge_weights, node_weights = self.weights * self.at_edges, self.kappas * self.at_nodes
        if first is not None:
            # An edge may lie a node away from where the first solve put it.
            first = (first + self.smoother.averaged(first, 1)) / 2
            steps = first[self.edges[:, 0]]
            steps -= first[self.edges[:, 1]]
            edge_weights /= 1 + np.abs(steps, out=steps) * self.at_edges / STEP_HALVING
            node_weights /= 1 + np.abs(first) * self.at_nodes / HEIGHT_HALVING
        noise = replace(self.noise, variances=self.noise.variances.astype(Z.dtype, copy=False))
        weights = (x.astype(Z.dtype, copy=False) for x in (edge_weights, node_weights))
        return SparseFusedLasso(Z, noise, self.edges, *weights)


def _total(tried: _Candidate) -> float:
    return float(tried.errors.sum())
