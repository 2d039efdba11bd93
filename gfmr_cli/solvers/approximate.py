"""Approximate solutions, for cross-validation folds and bootstrap replicates.

They use a few surrogate rows of Q, have no certificate, and take one thread each. The stopping
rules are this project's own.
"""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.threads import ThreadTeam
from gfmr_cli.solvers import interior
from gfmr_cli.solvers.components import average_over_components
from gfmr_cli.solvers.dual.averaging import DualAverage
from gfmr_cli.solvers.dual.coloured import ColouredAverage
from gfmr_cli.solvers.dual.colouring import colouring_of
from gfmr_cli.solvers.kernels.sparse_layout import pad, unpad
from gfmr_cli.solvers.problem import Problem
from gfmr_cli.solvers.rows import surrogate_rows

MAX_ITER = 5120
EXTRAPOLATION = 1.1  # B still has about this multiple of its last change to go.
SLOW_REMAINDER = 1.4  # A solve from potentials is as exact if its change is this much smaller.
FRACTION_OF_SD = 0.3  # The error that nearly flat maps may keep, over their spatial SD.


def solve_approximately(
    problem: Problem,
    tol: float,
    finest: float = np.inf,
    by_colours: bool = True,
    is_light: bool = False,
    coloured_tol: float | None = None,
    potentials: NDArray | None = None,
) -> NDArray:
    """Return p×M maps B that are within about `tol` standard errors of the optimum, RMS.

    Large graphs are iterated colour by colour, unless `by_colours` is False. The other options
    apply only to that iteration. `coloured_tol` then replaces `tol`. Maps that are nearly flat are
    solved more finely, down to `finest`. A λ that `is_light`, and so fuses next to nothing, may
    stop after two iterations. A heavy one is solved sooner from `electrical_potentials`.
    """
    if problem.is_unpenalised:
        return problem.Z
    problem, team = problem.rescaled(), ThreadTeam(1)
    colouring = colouring_of(problem.differences) if by_colours else None
    rows = surrogate_rows(problem.rows, problem.n_coarse_rows, sweeps=2 if colouring else 8)
    if interior.is_preferred(problem):
        return interior.solve(problem, 2 * tol, MAX_ITER, rows).B
    if colouring:
        state = ColouredAverage(problem, colouring, rows, team)
        tol = tol if coloured_tol is None else coloured_tol
        if potentials is None:
            G = _by_colours(state, tol, finest, is_light and problem.precision is None)
        else:
            G = _from_potentials(state, potentials, tol, finest)
    else:
        G = _all_at_once(DualAverage(problem, rows, team), tol)
    return problem.Z - problem.sigma * problem.inverse_weighted(G)


def _all_at_once(state: DualAverage, tol: float) -> NDArray:
    """Double the iterations until that moves B by less than `tol`, and return the dual point."""
    problem, M = state.problem, state.problem.Z.shape[1]
    state.run_until(min(round(10 * problem.slowdown), MAX_ITER // 2))
    while state.iterations < MAX_ITER:
        change = state.G.copy()
        state.run_until(2 * state.iterations)
        change -= state.G
        in_B = pad(problem.inverse_weighted(unpad(change, M))) if problem.precision else change
        if np.vdot(change, in_B) <= tol**2 * problem.Z.size:
            break
    return unpad(state.G, M)


def _by_colours(state: ColouredAverage, tol: float, finest: float, is_light: bool) -> NDArray:
    """Add half as many iterations again until B moves little, and return an extrapolated G.

    In the first few iterations B moves little even where it has far to go, so their change must be
    smaller still.
    """
    problem = state.problem
    state.run_until(1 if is_light else 3)
    while True:
        change, distance = _half_again(state)
        if state.iterations == 2 and distance <= 1.5 * tol:
            return (state.by_node + EXTRAPOLATION / 4 * change).T
        error = distance * max(1, 12 * problem.slowdown / state.iterations)
        is_last = error <= min(tol, finest) or state.iterations >= MAX_ITER
        if is_last or error <= tol:
            G = (state.by_node + EXTRAPOLATION * change).T
            if is_last or error <= FRACTION_OF_SD * _spatial_sd(problem, G):
                return G
        state.check_progress(distance)


def _from_potentials(
    state: ColouredAverage, potentials: NDArray, tol: float, finest: float
) -> NDArray:
    """Like `_by_colours`, but what is left to do from this start is spread wide, and moves slowly.

    Maps that are within `finest` of flat ones are that close to the optimum too, or nearly.
    """
    problem = state.problem
    state.start_from(potentials)
    state.run_until(3)
    while True:
        change, distance = _half_again(state)
        sd = _spatial_sd(problem, state.by_node.T)
        error = SLOW_REMAINDER * distance * max(1, 12 * problem.slowdown / state.iterations)
        is_close = error <= min(tol, max(finest, FRACTION_OF_SD * sd))
        if sd <= finest or is_close or state.iterations >= MAX_ITER:
            return (state.by_node + EXTRAPOLATION * change).T
        state.check_progress(distance)


def _half_again(state: ColouredAverage) -> tuple[NDArray, float]:
    """Add half as many iterations again. Return the change in G, and the RMS change in B."""
    change = -state.by_node
    state.run_until(-(-3 * state.iterations // 2))
    change += state.by_node
    in_B = state.problem.inverse_weighted(change.T).T
    return change, float(np.sqrt(np.vdot(change, in_B) / change.size))


def _spatial_sd(problem: Problem, G: NDArray) -> float:
    """Return the standard deviation of the maps over the nodes, in standard errors."""
    B = problem.Z / problem.sigma - problem.inverse_weighted(G)
    if precision := problem.general_precision:
        return problem.norm(B - average_over_components(B, problem.differences, None, precision))
    return float(np.sqrt(np.var(B, axis=1).mean()))
