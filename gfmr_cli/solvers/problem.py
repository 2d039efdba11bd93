"""The reduced problem that the solvers work on, and what a solver returns.

The estimator is that of Liu, Yan, Merikangas and Shou (2020, arXiv:2001.04968). There are n scans,
p penalised terms and M nodes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.graph import Differences
from gfmr_cli.solvers.precision import Precision
from gfmr_cli.solvers.rows import Rows, merge_parallel


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½‖Z − B‖² + lam · Σₑ weightₑ ‖Q (B·D)ₑ‖₁ over the p×M maps B.

    With X = QR, Z = QᵀY and B = RΓ, this is ½‖Y − XΓ‖² + lam ‖XΓD‖₁ up to a constant. If the nodes
    have a `precision` H, the first norm is that of H, and so are all distances.
    """

    Q: NDArray  # n×p, orthonormal columns
    Z: NDArray  # p×M
    differences: Differences
    lam: float
    sigma: float  # the noise's standard deviation: a node's Z has covariance sigma²·H⁻¹
    precision: Precision | None = None

    @cached_property
    def rows(self) -> Rows:
        """The rows of Q with parallel ones merged, which leaves the penalty unchanged."""
        return merge_parallel(self.Q)

    @property
    def n_coarse_rows(self) -> int:
        """How many merged rows to start with: enough to span the terms, and costing about as much
        as the rest of an iteration.
        """
        return 4 * max(4, len(self.Z))

    @property
    def general_precision(self) -> Precision | None:
        """The precision, unless there is none or it is a fraction of the identity."""
        return self.precision if self.precision and self.precision.is_general else None

    @cached_property
    def slowdown(self) -> float:
        """About how many times more dual iterations a general precision needs than H = I.

        The smallest eigenvalue at an edge's nodes limits its step, so the direction of the largest
        moves slowly. With acceleration, the cost is the square root of their typical ratio.
        """
        if not (precision := self.general_precision):
            return 1.0
        least, most = (
            x[self.differences.nodes.T.copy()] for x in precision.eigenvalue_range(self.Z.shape[1])
        )
        return float(np.sqrt(np.median(most.max(axis=0) / least.min(axis=0))))

    @property
    def is_unpenalised(self) -> bool:
        return self.lam == 0 or len(self.differences) == 0 or not np.any(self.Z)

    def rescaled(self) -> Problem:
        """The same problem, in units in which a general precision has eigenvalues of at most 1.

        Dividing H, lam and sigma² by one number changes neither B nor any distance in standard
        errors. Without a general precision, the problem is returned as it is.
        """
        if not self.general_precision:
            return self
        precision, scale = self.general_precision.rescaled(self.differences.n_nodes)
        sigma = self.sigma / scale**0.5
        return replace(self, lam=self.lam / scale, sigma=sigma, precision=precision)

    def weighted(self, maps: NDArray) -> NDArray:
        """Return H·maps, node by node."""
        return self.precision.times(maps) if self.precision else maps

    def norm(self, maps: NDArray) -> float:
        """The root mean square of p×M maps, in the norm of H."""
        return float(np.sqrt(np.mean(maps * self.weighted(maps))))

    def inverse_weighted(self, G: NDArray) -> NDArray:
        """Return H⁻¹·G, node by node. The primal point of a dual point G is Z − H⁻¹·G."""
        return self.precision.solve(G) if self.precision else G


@dataclass(frozen=True)
class SolverSettings:
    """Which solver to use, and when it stops."""

    solver: str = "auto"
    tol: float = 0.01  # in standard errors
    max_iter: int = 100_000
    rho: float | None = None  # ADMM: None adapts it
    batch_size: int | None = None  # ADMM: scans per task


@dataclass(frozen=True)
class Solution:
    """The fitted maps, with the evidence that the solver converged."""

    B: NDArray  # p×M
    error_bound: float  # Proven: RMS distance from B to the exact optimum, in standard errors.
    converged: bool
    iterations: int
    solver: str
