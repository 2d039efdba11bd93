"""Uncertified answers from stand-in rows, for folds and replicates. Each takes one thread."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.threads import Team
from gfmr_cli.solvers import interior
from gfmr_cli.solvers.averaging import DualAverage
from gfmr_cli.solvers.coloured import GROWING, ColouredAverage
from gfmr_cli.solvers.colouring import colouring_of
from gfmr_cli.solvers.layout import pad, unpad
from gfmr_cli.solvers.problem import Problem
from gfmr_cli.solvers.rows import stand_in

MAX_ITER = 5120
STILL_TO_GO = 0.8  # Along its last move, B has about this share of that move left.


def solve_roughly(problem: Problem, tol: float, by_colours: bool = True) -> NDArray:
    """A B that is within about `tol` standard errors, RMS."""
    if problem.is_unpenalised:
        return problem.Z
    rows = stand_in(problem.rows, problem.few_rows)
    if interior.suits(problem):
        return interior.solve(problem, 2 * tol, MAX_ITER, rows).B
    if by_colours and (colouring := colouring_of(problem.differences)):
        G = _by_colours(ColouredAverage(problem, colouring, rows, Team(1)), tol)
    else:
        G = _all_at_once(DualAverage(problem, rows, Team(1)), tol)
    return problem.Z - problem.sigma * problem.moved_by(G)


def _all_at_once(state: DualAverage, tol: float) -> NDArray:
    """Stop when doubling the iterations moves B by less than `tol`."""
    problem, M = state.problem, state.problem.Z.shape[1]
    state.run_until(10)
    while state.iterations < MAX_ITER:
        moved = state.G.copy()
        state.run_until(2 * state.iterations)
        moved -= state.G
        in_B = pad(problem.moved_by(unpad(moved, M))) if problem.precision else moved
        if np.vdot(moved, in_B) <= tol**2 * problem.Z.size:
            break
    return unpad(state.G, M)


def _by_colours(state: ColouredAverage, tol: float) -> NDArray:
    """Take half as many iterations again, until that moves B by little. Then extrapolate.

    In the first few, B moves little even where it has far to go, so they must show less still.
    """
    problem, last = state.problem, np.inf
    state.run_until(3)
    while True:
        moved = -state.by_node
        state.run_until(-(-3 * state.iterations // 2))
        moved += state.by_node
        distance = np.sqrt(np.vdot(moved, problem.moved_by(moved.T).T) / moved.size)
        if distance * max(1.4, 12 / state.iterations) <= tol or state.iterations >= MAX_ITER:
            return (state.by_node + STILL_TO_GO * moved).T
        if distance > GROWING * last and state.iterations > 100:
            state.shorten_steps()
        last = distance
