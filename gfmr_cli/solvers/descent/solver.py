"""The sparse fused lasso in noise of any covariance, by coordinate descent on its dual.

    minimise over b:  ½(z − b)ᵀΣ⁻¹(z − b) + λ·(Σ_edges weightₑ·|bᵤ − bᵥ| + Σ_nodes weightᵥ·|bᵥ|)

A dual point is a flow along each edge and a value at each node, each within λ times its weight.
With g their sum at each node, the answer is z − Σg. Each step is scaled by the variances of its own
nodes, which may be of any size. Σ's patterns have far larger eigenvalues than its diagonal, and
would make the steps tiny. So the sweeps see only the diagonal, and after every few the patterns'
part of z − b is estimated afresh, in closed form.

The penalty is that of Tibshirani, Saunders, Rosset, Zhu and Knight (2005), Sparsity and smoothness
via the fused lasso, Journal of the Royal Statistical Society B 67. The handling of Σ is this
project's own.

The certificate is that of `certificate`, with distances in the norm of Σ⁻¹:

    gap = ½‖z − Σg − b‖² + penalty(b) − ⟨g, b⟩
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.solvers.components import label_components
from gfmr_cli.solvers.descent.covariance import Covariance
from gfmr_cli.solvers.descent.sweeps import sweep, wavefront
from gfmr_cli.solvers.kernels.sparse_layout import aligned_zeros
from gfmr_cli.solvers.problem import Solution

NAME = "descent"
SWEEPS_IN_A_ROUND = 8
MOST_UNCERTIFIED_SWEEPS = 320
FRACTION_OF_SIZE = 0.15
FLOAT32_SWEEPS, FLOAT32_TOL = 2000, 1e-3  # Beyond either, rounding may be what stalls the gap.


@dataclass(frozen=True, eq=False)
class SparseFusedLasso:
    """`sweeps.MAPS` sparse fused lasso problems on one graph, one per column."""

    Z: NDArray  # M×maps. The iterations use its dtype.
    noise: Covariance
    edges: NDArray  # m×2, int32
    edge_weights: NDArray  # m×maps
    node_weights: NDArray  # M×maps


class DualDescent:
    """The solver's state. Each solve starts from the last, so a falling series of λ is cheap."""

    def __init__(self, problem: SparseFusedLasso) -> None:
        self.problem, self.front = problem, wavefront(problem.edges, len(problem.Z))
        (M, maps), m, dtype = problem.Z.shape, len(problem.edges), problem.Z.dtype
        self.B, self.node_duals = aligned_zeros(M, maps, dtype), aligned_zeros(M, maps, dtype)
        self.flows = aligned_zeros(m, maps, dtype)
        self.scores = self.ahead = problem.noise.expected_scores(problem.Z.copy())
        self.pattern_part = problem.noise.spread(self.scores, dtype)  # the patterns' part of Z
        np.subtract(problem.Z, self.pattern_part, out=self.B)
        self.momentum = np.zeros((len(self.scores), 1))
        self.maps = self.B  # those of the last `solve`

    def solve_approximately(self, lam: float, tol: float, loosest: float = 0.0) -> NDArray:
        """Return uncertified maps, once 50% more sweeps move them by less than `tol`, RMS.

        Large maps may move by FRACTION_OF_SIZE of their own RMS, up to `loosest`.
        """
        variances = self.problem.noise.variances
        done, last = SWEEPS_IN_A_ROUND, self._run(lam, 0, SWEEPS_IN_A_ROUND)
        while done < MOST_UNCERTIFIED_SWEEPS:
            more = _whole_rounds(done / 2)
            maps, done = self._run(lam, done, done + more), done + more
            last -= maps
            moved, last = np.vdot(last, last / variances), maps
            if moved <= tol**2 * maps.size:
                break
            is_loose = moved <= loosest**2 * maps.size
            if is_loose and moved <= FRACTION_OF_SIZE**2 * np.vdot(maps, maps / variances):
                break
        return last

    def solve(self, lam: float, column: int, tol: float, max_iter: int) -> Solution:
        """Sweep until the certificate of one map is within `tol`. `maps` then has them all."""
        done, target = 0, min(2 * SWEEPS_IN_A_ROUND, max_iter)
        while True:
            if tol < FLOAT32_TOL or done >= FLOAT32_SWEEPS:
                self._use_float64()
            self.maps, done = self._run(lam, done, target), target
            error, b = self._certify(lam, column, self.maps[:, column].astype(float))
            if error <= tol or done >= max_iter:
                return Solution(b[None], error, error <= tol, done, NAME)
            target = min(done + _whole_rounds(done * min(0.5, error / tol / 8)), max_iter)

    def _run(self, lam: float, done: int, target: int) -> NDArray:
        """Continue from sweep `done`, and return the maps after sweep `target`.

        Over-relaxation sends waves across fused regions. A round's last sweep has none, which
        leaves those regions flat. Rounds grow longer, or their errors could keep the patterns'
        scores oscillating.
        """
        problem, B = self.problem, self.B
        length = SWEEPS_IN_A_ROUND * (1 + done // 500)
        for first in range(done, target, length):
            count = np.arange(first, min(first + length, target))
            relaxations = np.clip(2 - 12 / (count + 15), 1.4, 1.85)
            relaxations[-1] = 1
            duals = self.flows, problem.edge_weights, self.node_duals, problem.node_weights
            sweep(B, problem.noise.variances, problem.edges, self.front, duals, lam, relaxations)
            if first + length >= target:
                maps = B.copy()
            self._update_patterns()
        return maps

    def _update_patterns(self) -> None:
        """Re-estimate the patterns' scores by a step with momentum, which resets on overshooting.

        Plain steps are slow where λ is so light that the map can absorb a pattern itself.
        """
        noise = self.problem.noise
        scores = noise.expected_scores(self.problem.Z - self.B)
        step = scores - self.scores
        is_downhill = np.sum((scores - self.ahead) * step * (noise.strengths + 1), axis=1) > 0
        self.momentum = (self.momentum + 1) * is_downhill[:, None]
        self.scores, self.ahead = scores, scores + self.momentum / (self.momentum + 1.5) * step
        self.B += self.pattern_part
        self.pattern_part = noise.spread(self.ahead, self.B.dtype)
        self.B -= self.pattern_part

    def _use_float64(self) -> None:
        """Continue in float64. B is recomputed from the duals, which removes its rounding error."""
        if self.B.dtype == np.float64:
            return
        problem, (u, v), M = self.problem, self.problem.edges.T, len(self.B)
        noise = replace(problem.noise, variances=problem.noise.variances.astype(float))
        weights = problem.edge_weights.astype(float), problem.node_weights.astype(float)
        self.problem = SparseFusedLasso(problem.Z.astype(float), noise, problem.edges, *weights)
        self.flows, self.node_duals = self.flows.astype(float), self.node_duals.astype(float)
        self.pattern_part = self.pattern_part.astype(float)
        leaving = [np.bincount(u, x, M) - np.bincount(v, x, M) for x in self.flows.T]
        G = self.node_duals + np.transpose(leaving)
        self.B = np.ascontiguousarray(problem.Z - self.pattern_part - problem.noise.variances * G)

    def _certify(self, lam: float, column: int, b: NDArray) -> tuple[float, NDArray]:
        """Return the error bound and the map, for b or its fused copy, whichever has less."""
        problem, (u, v), M = self.problem, self.problem.edges.T, len(b)
        noise = problem.noise.of_maps([column])
        edge_limits = lam * problem.edge_weights[:, column].astype(float)
        node_limits = lam * problem.node_weights[:, column].astype(float)
        flows = np.clip(self.flows[:, column], -edge_limits, edge_limits)
        node_duals = np.clip(self.node_duals[:, column], -node_limits, node_limits)
        g = np.bincount(u, flows, M) - np.bincount(v, flows, M) + node_duals
        from_dual = problem.Z[:, [column]] - noise.times(g[:, None])

        def bound(b: NDArray) -> tuple[float, NDArray]:
            steps = b[u] - b[v]
            slack = np.sum(edge_limits * np.abs(steps) - flows * steps)
            slack += np.sum(node_limits * np.abs(b) - node_duals * b)
            distance = np.sqrt(noise.squared_norms(from_dual - b[:, None])[0] / M)
            return float(distance / 2 + np.sqrt(slack / M + distance**2 / 4)), b

        # At the optimum, an edge whose flow is within its limit has no jump, and such a node is 0.
        components = label_components(problem.edges, np.abs(flows) < 0.999 * edge_limits, M)
        precisions = 1 / noise.variances[:, 0].astype(float)
        totals = np.bincount(components, precisions * b)[components]
        fused = totals / np.bincount(components, precisions)[components]
        fused[np.bincount(components, np.abs(node_duals) < 0.999 * node_limits)[components] > 0] = 0
        return min(bound(fused), bound(b), key=lambda found: found[0])


def _whole_rounds(sweeps: float) -> int:
    return SWEEPS_IN_A_ROUND * int(np.ceil(sweeps / SWEEPS_IN_A_ROUND))
