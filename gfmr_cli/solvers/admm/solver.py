"""The ADMM, with a graph-fused lasso for each scan.

It is Algorithm 1 of Liu, Yan, Merikangas and Shou (2020, arXiv:2001.04968):

    θ = (y + ρ(η − U + μ − V)) / (2ρ + 1)
    η = QQᵀ(θ + U)
    μ = argmin λ‖μD‖₁ + ρ/2 ‖θ + V − μ‖²       scan by scan
    U += θ − η;   V += θ − μ

y is taken as QZ, the least-squares fit: what the images hold beyond it only adds a constant to the
objective. μ, U and V live in batches of scans, wherever the workers keep them. Only η couples
scans, and since QᵀU is always 0, it follows from the Qᵀ-projections of the other lines. So a batch
takes p maps per iteration and returns p maps, its part of QᵀV.

ρV is S·Dᵀ for the lassos' dual S, so G = ρQᵀV is dual feasible and gives the certificate. This
solver takes neither second differences nor a per-node precision.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.limits import format_bytes, require_memory
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import ThreadTeam, Workers
from gfmr_cli.solvers.admm import fused_lasso
from gfmr_cli.solvers.certificate import ROUNDING_ULPS, Certifier
from gfmr_cli.solvers.kernels.simd import LANES
from gfmr_cli.solvers.kernels.sparse_layout import aligned_zeros, pad
from gfmr_cli.solvers.problem import Problem, Solution, SolverSettings

FIRST_RHO, MOST_RHO = 1.0, 4096.0
FIRST_SWEEPS, MOST_SWEEPS = 5, 160  # over a lasso's edges, in one iteration


@dataclass(frozen=True, eq=False)
class AdmmStep:
    """What is sent to every batch in one iteration."""

    eta: NDArray  # M×p: the new η is Q·etaᵀ
    rho: float
    sweeps: int


@dataclass(frozen=True, eq=False)
class AdmmData:
    """The fixed data that every batch needs, in standard errors."""

    Q: NDArray
    y: NDArray  # M×p: the scans' y is Q·yᵀ
    edges: NDArray | None  # in the order of a sweep; None on a chain
    limits: NDArray  # λ × weight: of each edge, or on a chain of each node's edge to the next
    dtype: DTypeLike


class ScanBlock:
    """The ADMM's variables for LANES scans."""

    def __init__(self, shared: AdmmData, first: int) -> None:
        rows, M = shared.Q[first : first + LANES], len(shared.y)
        self.lanes, self.Qt = len(rows), aligned_zeros(rows.shape[1], LANES, shared.dtype)
        self.Qt[:, : len(rows)] = rows.T
        self.mu, self.U, self.V = (aligned_zeros(M, LANES, shared.dtype) for _ in range(3))
        n_edges = 0 if shared.edges is None else len(shared.edges)
        self.S = aligned_zeros(n_edges, LANES, shared.dtype)
        self.mu[:] = shared.y @ self.Qt


class ScanBatch:
    """The blocks of scans that one task advances together."""

    def __init__(self, shared: AdmmData, scans: range) -> None:
        self.shared, self.rho = shared, 0.0
        self.blocks = [ScanBlock(shared, first) for first in scans[::LANES]]
        self.eta = shared.y.astype(shared.dtype)

    def __call__(self, step: AdmmStep) -> NDArray:
        """Run one iteration, and return this batch's part of (QᵀV)ᵀ."""
        eta, rho, shared = step.eta, step.rho, self.shared
        pull = (shared.y + rho * self.eta).astype(shared.dtype)
        limits = shared.limits / rho
        total = np.zeros(shared.y.shape)
        for block in self.blocks:
            if self.rho not in (0, rho):  # U, V and S are duals divided by ρ.
                for scaled in block.U, block.V, block.S:
                    scaled *= self.rho / rho
            fused_lasso.update_theta(block.Qt, pull, eta, rho, block.U, block.V, block.mu)
            if shared.edges is None:
                fused_lasso.solve_chains(block.mu, block.V, limits, block.lanes)
            else:
                fused_lasso.sweep_edges(block.mu, block.S, shared.edges, limits, step.sweeps)
                fused_lasso.divergence(block.S, shared.edges, block.V)
            total += block.V @ block.Qt.T
        self.eta, self.rho = eta, rho
        return total


def solve(
    problem: Problem, settings: SolverSettings, workers: Workers, monitor: Monitor = SILENT
) -> Solution:
    if problem.differences.order != 1:
        raise InputError(
            "--solver admm penalises only first differences, so it cannot take --order 2.\n"
            "Leave --solver at auto, or use --order 1."
        )
    if problem.precision:
        raise InputError("--solver admm cannot weight nodes by their precision. Use --solver dual.")
    with ThreadTeam(workers.threads) as team:
        certifier = Certifier(problem, team)
        shared = _prepare(problem, certifier, settings.tol)
        _check_memory(problem, shared, workers, monitor)
        advance = workers.start_actors(ScanBatch, shared, _batches(problem, settings, workers))
        epsilon, y = float(np.finfo(shared.dtype).eps), shared.y
        # These are projections by Qᵀ, transposed. That of θ is that of η.
        eta, mu, V = y, y, np.zeros_like(y)
        rho, sweeps = settings.rho or FIRST_RHO, FIRST_SWEEPS
        next_check, last_error = 5, np.inf
        for iteration in range(1, settings.max_iter + 1):
            eta = (y + rho * (eta + mu - V)) / (2 * rho + 1)
            last_V, V = V, advance(AdmmStep(eta.astype(shared.dtype), rho, sweeps))
            mu = eta + last_V - V
            if iteration < min(next_check, settings.max_iter):
                continue
            G = pad(rho * V.T)
            both = [certifier.bound(B, G, epsilon) for B in (certifier.Z - G, pad(eta.T))]
            best = min(both, key=lambda bound: bound.error)
            if best.error <= settings.tol:
                break
            monitor.update("Solving", settings.tol / best.error, 1, f"error ≤ {best.error:.3f}")
            if best.error > last_error:  # Lassos that are solved too loosely make it diverge.
                sweeps = min(2 * sweeps, MOST_SWEEPS)
            next_check, last_error = iteration + max(4, iteration // 10), best.error
            if settings.rho is None:
                lag = float(np.sqrt(np.mean((y - rho * V - eta) ** 2)))
                adapted = _adapted_rho(rho, lag / best.error)
                rho, V = adapted, V * (rho / adapted)
    monitor.update("Solving", 1, 1)
    converged = best.error <= settings.tol
    return Solution(certifier.answer(best), best.error, converged, iteration, "admm")


def _adapted_rho(rho: float, lag: float) -> float:
    """Return the next ρ. A larger one enforces the constraints sooner, but makes η lag Z − G.

    `lag` is the distance between those two, as a fraction of the certificate.
    """
    factor = 2 if lag < 0.25 else 0.5 if lag > 0.9 else 1
    return min(max(rho * factor, FIRST_RHO), MOST_RHO)


def _prepare(problem: Problem, certifier: Certifier, tol: float) -> AdmmData:
    differences, y = problem.differences, np.ascontiguousarray(problem.Z.T / problem.sigma)
    limits = certifier.lam * differences.weights
    penalty = certifier.penalty(certifier.Z, problem.rows)
    rounding = ROUNDING_ULPS * np.finfo(np.float32).eps * penalty
    large = len(problem.Q) * len(y) > 1_000_000 and not differences.is_chain
    dtype = np.float32 if large and max(rounding, 1e-7 * np.abs(y).max()) < tol**2 / 10 else float
    first, second = differences.nodes.T
    if differences.is_chain:
        return AdmmData(problem.Q, y, None, np.bincount(first, limits, len(y)), dtype)
    # Nearby nodes go together, for the cache; and no edge waits on the one just before it.
    order = np.lexsort((first, first % 2, second - first, first // 256))
    return AdmmData(problem.Q, y, differences.nodes[order].astype(np.uint32), limits[order], dtype)


def _check_memory(problem: Problem, shared: AdmmData, workers: Workers, monitor: Monitor) -> None:
    n_edges = 0 if shared.edges is None else len(shared.edges)
    n_lanes = -(-len(problem.Q) // LANES) * LANES
    size = n_lanes * (3 * len(shared.y) + n_edges) * np.dtype(shared.dtype).itemsize
    if workers.are_local:
        require_memory(
            size,
            "The ADMM",
            "Use --solver dual, whose memory does not grow with the number of scans.",
        )
    needed = format_bytes(size)
    monitor.status(
        f"The ADMM needs about {needed} of memory, since it keeps working arrays for every scan."
    )


def _batches(problem: Problem, settings: SolverSettings, workers: Workers) -> list[range]:
    """Split the scans into batches of whole blocks, so that batch size changes no arithmetic."""
    n = len(problem.Q)
    size = settings.batch_size or max(-(-n // (2 * workers.slots)), 100_000 // problem.Z.shape[1])
    size = -(-size // LANES) * LANES
    return [range(first, min(first + size, n)) for first in range(0, n, size)]
