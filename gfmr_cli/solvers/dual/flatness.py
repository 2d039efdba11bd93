"""Reaching maps that are flat, or nearly so, without iterating across the whole graph.

Flat maps are optimal if some flow along the edges, within the penalty's limits, carries away all
that Z has beyond them. Dual averaging takes hundreds of iterations to build one up from zero. The
electrical flow does the same job at the least energy, and takes one linear solve. Where it exceeds
the limits, as at a bottleneck, a few iterations that start from it find a way round. The device is
this project's own.
"""

from numpy.typing import NDArray

from gfmr_cli.runtime.threads import ThreadTeam
from gfmr_cli.solvers.certificate import Certifier
from gfmr_cli.solvers.components import average_over_components
from gfmr_cli.solvers.dual.coloured import ColouredAverage
from gfmr_cli.solvers.dual.colouring import colouring_of
from gfmr_cli.solvers.kernels.sparse_layout import pad
from gfmr_cli.solvers.problem import Problem, Solution
from gfmr_cli.solvers.rows import merge_nearest

UNMET = 0.02  # what the electrical flow may leave to the iterations, in standard errors
CHECKS = 4, 8, 16, 32, 64  # the iterations after which the certificate is computed
FALL = 0.6  # Where flat maps are optimal, it shrinks by about this factor from check to check.


def electrical_potentials(problem: Problem) -> NDArray | None:
    """Return p×M potentials, the same for any λ; or None, if the graph does not suit them.

    The flow along an edge is its weight times their difference, in the units of the rescaled
    problem's standard errors.
    """
    from gfmr_cli.solvers.dual.potentials import laplacian_of  # Few fits need its libraries.

    if problem.is_unpenalised or not colouring_of(problem.differences):
        return None
    problem = problem.rescaled()
    demands = problem.weighted(problem.Z / problem.sigma - _flat(problem))
    return laplacian_of(problem.differences).potentials(demands, UNMET)


def solve_if_flat(problem: Problem, tol: float, max_iter: int, threads: int) -> Solution | None:
    """Return flat maps with their certificate, or None if they cannot be quickly proved."""
    if (potentials := electrical_potentials(problem)) is None:
        return None
    problem, colouring = problem.rescaled(), colouring_of(problem.differences)
    assert colouring
    rows, flat = merge_nearest(problem.rows, problem.n_coarse_rows), pad(_flat(problem))
    with ThreadTeam(threads) as team:
        state, certifier = ColouredAverage(problem, colouring, rows, team), Certifier(problem, team)
        state.start_from(potentials)
        for done, iterations in enumerate((x for x in CHECKS if x <= max_iter), 1):
            state.run_until(iterations)
            bound = certifier.bound(flat, state.G, state.epsilon, rows)  # Flat maps cost nothing.
            if bound.error <= tol:
                return Solution(certifier.answer(bound), bound.error, True, iterations, "dual")
            if bound.error * FALL ** (len(CHECKS) - done) > tol:
                break
    return None


def _flat(problem: Problem) -> NDArray:
    """Return the best flat maps, in standard errors."""
    maps = problem.Z / problem.sigma
    return average_over_components(maps, problem.differences, None, problem.precision)
