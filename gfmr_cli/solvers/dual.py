"""Accelerated dual averaging: the default solver.

A dual point is G = QᵀS·Dᵀ with |S| ≤ λ. S, which is n×m, is never stored: it is clip(Q·A·D) for a
p×M accumulator A of gradients. With L ≥ ‖D‖², one iteration is

    a = (1 + √(1 + 4Ls)) / 2L;   s += a;   t = a / s
    A += a · (Z − (1 − t)G − tV)
    V  = Qᵀ clip(Q·A·D, ±λ) · Dᵀ
    G  = (1 − t)G + tV

G is an average of feasible points whatever happened before, so restarts, changes of precision and
changes of the merged rows cannot make the certificate untrue.

With gaps the gradient is Z − H⁻¹((1 − t)G + tV), which is steeper at those nodes. Only their own
edges take shorter steps for it.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Team
from gfmr_cli.solvers import kernels
from gfmr_cli.solvers.certificate import ROUNDING_ULPS, Bound, Certifier
from gfmr_cli.solvers.layout import in_fours, layout_of, pad, padded_zeros, unpad
from gfmr_cli.solvers.precision import Precision
from gfmr_cli.solvers.problem import Problem, Solution
from gfmr_cli.solvers.rows import Rows, merge_nearest, stand_in
from gfmr_cli.solvers.simd import SLICE

FIRST_RESTART = 40
FLOPS_WORTH_A_THREAD = 1e7  # Below this, waking a thread costs more than it saves.


class DualAverage:
    """The iterates, in standard errors and padded."""

    def __init__(self, problem: Problem, Z: NDArray, rows: Rows, team: Team) -> None:
        self.problem, self.Z, self.team = problem, Z, team
        self.layout = layout_of(problem.differences)
        self.lam = problem.lam / problem.sigma
        self.A, self.G = padded_zeros(*problem.Z.shape), padded_zeros(*problem.Z.shape)
        self.W = padded_zeros(len(Z), len(problem.differences), np.float32)
        self.epsilon = float(np.finfo(np.float32).eps)
        self.iterations = 0
        self._s = 0.0
        self._next_restart = FIRST_RESTART
        self.paces, self._gapped = np.ones_like(self.layout.weights), None
        if precision := problem.precision:
            self.paces[0, : len(problem.differences)] = precision.paces(problem.differences)
            self._gapped = _gapped(precision, self.paces[0], self.layout.n_node_slices)
        self.use_rows(rows)

    def use_rows(self, rows: Rows) -> None:
        self.rows = rows
        self._L = self.problem.differences.norm_bound * np.linalg.norm(rows.scaled, 2) ** 2
        # Dividing by each row's own limit on the way in leaves one limit an edge: its weight.
        self._limits = (self.layout.weights / self.paces).astype(self.W.dtype)
        self._into = in_fours(rows.sums / (self.lam * rows.counts[:, None]), self.W.dtype)
        self._back = in_fours(rows.sums * self.lam, self.W.dtype)

    def use_float64(self) -> None:
        """Go on in float64, from a restart, which wipes the float32 points out of G."""
        flows = self.W
        if flows.dtype == np.float64:
            return
        self.W = padded_zeros(len(self.Z), len(self.problem.differences))
        self.W[:] = flows
        self.epsilon = float(np.finfo(np.float64).eps)
        self.use_rows(self.rows)
        self._s = 0.0

    def run_until(self, iterations: int) -> None:
        """Iterate, dropping the momentum each time the count doubles.

        A restart keeps A. It damps the slow waves that momentum sets going across fused regions.
        """
        while self.iterations < iterations:
            if self.iterations == self._next_restart:
                self._s, self._next_restart = 0.0, 2 * self._next_restart
            self._run(min(iterations, self._next_restart) - self.iterations)

    def _run(self, count: int) -> None:
        # `advance` ends one iteration and begins the next, so the steps are offset by one.
        steps = np.zeros((count + 1, 3))
        for k in range(count):
            a = (1 + math.sqrt(1 + 4 * self._L * self._s)) / (2 * self._L)
            self._s += a
            steps[k, 1:] = a / self._s, a
        steps[1:, 0] = steps[:-1, 1]
        layout, Z, G, A, W = self.layout, self.Z, self.G, self.A, self.W
        rows, gapped = (self._limits, self._into, self._back), self._gapped
        matrices = layout.forward, layout.backward
        self._advance(Team(1), steps[0])
        if self.team.threads > 1 and 4 * W.size * (len(self.rows) + 24) >= FLOPS_WORTH_A_THREAD:
            for step in steps[1:]:
                self.team.split(kernels.clip_flows, layout.n_tiles, A, layout.forward, *rows, W)
                if gapped:
                    kernels.slow_flows(W, gapped)
                self._advance(self.team, step)
        elif gapped:
            kernels.run_steps_with_gaps(steps[1:], *matrices, gapped, *rows, Z, G, A, W)
        else:
            kernels.run_steps(steps[1:], *matrices, *rows, Z, G, A, W)
        self.iterations += count

    def _advance(self, team: Team, step: NDArray) -> None:
        layout, G, A, W = self.layout, self.G, self.A, self.W
        team.split(kernels.advance, layout.n_node_slices, W, layout.backward, self.Z, G, A, *step)
        if gapped := self._gapped:
            given = W, layout.backward, gapped, G, A, *step[1:]
            team.split(kernels.advance_at_gaps, len(gapped.slices), *given)


def _gapped(precision: Precision, paces: NDArray, n_slices: int) -> kernels.Gapped:
    which, slowed = np.full(n_slices * SLICE, -1), np.flatnonzero(paces < 1)
    which[precision.nodes] = precision.which
    extra = precision.inverse - np.eye(precision.H.shape[1])
    return kernels.Gapped(np.unique(precision.nodes // SLICE), which, extra, slowed, paces[slowed])


def solve(
    problem: Problem, tol: float, max_iter: int, threads: int = 1, monitor: Monitor = SILENT
) -> Solution:
    """Iterate until the certificate is within `tol`."""
    with Team(threads) as team:
        certifier = Certifier(problem, team)
        rows = merge_nearest(problem.rows, problem.few_rows)
        state = DualAverage(problem, certifier.Z, rows, team)
        candidates = _Candidates(certifier, state)
        target, last_error = min(10, max_iter), math.inf
        while True:
            state.run_until(target)
            merged = best = candidates.best()
            if state.rows is not problem.rows:
                best = certifier.bound(merged.B, state.G, state.epsilon)
            if best.error <= tol or target >= max_iter:
                break
            monitor.update("Solving", min(tol / best.error, 1), 1, f"error ≤ {best.error:.3f}")
            rounding = ROUNDING_ULPS * state.epsilon * best.penalty
            stalled = target > 2000 and merged.error > 0.95 * last_error
            if stalled or rounding > max(tol**2 / 4, merged.error**2 / 20):
                state.use_float64()
            last_error = merged.error
            _refine_rows(state, certifier, merged, best, tol)
            # The error falls as 1/iterations or faster. Look a little before that predicts.
            growth = min(2.0, max(1.1, (merged.error / tol) ** 0.8))
            target = min(max_iter, max(target + 5, round(target * growth)))
    monitor.update("Solving", 1, 1)
    return Solution(certifier.answer(best), best.error, best.error <= tol, target, "dual")


def solve_roughly(problem: Problem, tol: float, max_iter: int) -> NDArray:
    """An uncertified B from stand-in rows, for ranking values of λ.

    It stops when doubling the iterations moves B by less than `tol` standard errors, RMS.
    """
    rows = stand_in(problem.rows, problem.few_rows)
    state = DualAverage(problem, pad(problem.Z / problem.sigma), rows, Team(1))
    M = problem.Z.shape[1]
    state.run_until(10)
    while state.iterations < max_iter:
        moved = state.G.copy()
        state.run_until(2 * state.iterations)
        moved -= state.G
        in_B = pad(problem.moved_by(unpad(moved, M))) if problem.precision else moved
        if np.vdot(moved, in_B) <= tol**2 * problem.Z.size:
            break
    return problem.Z - problem.sigma * problem.moved_by(unpad(state.G, M))


def _refine_rows(
    state: DualAverage, certifier: Certifier, merged: Bound, full: Bound, tol: float
) -> None:
    """Take more rows before what merging costs becomes the larger part of the gap.

    It must happen early: A remembers the coarse problem's gradients, and forgets them slowly.
    """
    every, rows = state.problem.rows, state.rows
    allowed = max(tol**2 / 3, merged.error**2 / 40)
    penalty, k = merged.penalty, len(rows)
    while rows is not every and full.penalty - penalty > allowed:
        k *= 2
        rows = merge_nearest(every, k) if k < 0.7 * len(every) else every
        penalty = full.penalty if rows is every else certifier.penalty(merged.B, rows)
    if rows is not state.rows:
        state.use_rows(rows)


class _Candidates:
    """Finds the best primal point for the current G: Z − G, or a fused copy of it.

    A·D grows without end across a true jump and stays near the clipping limit on a fused edge.
    Where to cut between them depends on the data, so each look tries the last cut and a neighbour.
    """

    def __init__(self, certifier: Certifier, state: DualAverage) -> None:
        self.certifier, self.state = certifier, state
        self.cut, self.step = 4.0, 2.0
        self.probe = merge_nearest(state.problem.rows, state.problem.few_rows)

    def best(self) -> Bound:
        state, certifier = self.state, self.certifier
        B = certifier.primal(state.G)
        best = certifier.bound(B, state.G, state.epsilon, state.rows)
        if state.problem.differences.order != 1 or state.iterations < FIRST_RESTART:
            return best
        limit = state.lam * self.probe.counts.sum() * state.problem.differences.weights
        strain = certifier.edge_norms(state.A, self.probe.sums) / limit
        strain *= state.paces[0, : len(limit)]
        if np.mean(strain < self.cut) < 0.5:
            return best
        here, there = (
            certifier.bound(certifier.fuse(B, strain < cut), state.G, state.epsilon, state.rows)
            for cut in (self.cut, self.cut * self.step)
        )
        if there.error < here.error:
            self.cut *= self.step
        elif there.error > here.error:
            self.step = 1 / self.step
        return min(best, here, there, key=lambda bound: bound.error)
