"""The electrical flow, and the flat and nearly flat maps that start from it."""

from dataclasses import replace

import numpy as np
import pytest
from reference import incidence, optimum
from scipy.ndimage import gaussian_filter
from studies import spy

from gfmr_cli import GFMR, Graph
from gfmr_cli.model.estimators import cross_validation, graph_fused
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.approximate import solve_approximately
from gfmr_cli.solvers.components import average_over_components
from gfmr_cli.solvers.dispatch import solve
from gfmr_cli.solvers.dual import coloured, colouring, potentials
from gfmr_cli.solvers.dual.flatness import electrical_potentials, solve_if_flat
from gfmr_cli.solvers.problem import Problem, SolverSettings

rng = np.random.default_rng(0)
ISLANDS = Graph.grid(rng.random((14, 13, 12)) < 0.35)
WEIGHTED = Graph.from_edges(ISLANDS.edges, ISLANDS.n_nodes, rng.uniform(0.1, 3, ISLANDS.n_edges))
SHAPE = 24, 20, 18


def smooth_noise(n, seed=0):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(n, *SHAPE)), (0, 3, 3, 3))
    return noise.reshape(n, -1) / noise.std()


def distance(one, other):
    return np.sqrt(np.mean((one - other) ** 2))


def problem_of(graph, Z, lam):
    Q = np.linalg.qr(np.random.default_rng(1).normal(size=(12, len(Z))))[0]
    return Problem(Q, Z, graph.differences(), lam, 1.0)


@pytest.mark.parametrize("graph", [Graph.grid(SHAPE), Graph.chain(900), ISLANDS, WEIGHTED])
def test_the_potentials_meet_the_demand(graph, monkeypatch):
    monkeypatch.setattr(potentials, "MOST_AGGREGATES", 200)
    maps = np.random.default_rng(0).normal(size=(2, graph.n_nodes)) + np.arange(graph.n_nodes) / 300
    demands = maps - average_over_components(maps, graph.differences())
    found = potentials.Laplacian(graph.differences()).potentials(demands, 0.02)
    D = incidence(graph.edges, graph.n_nodes, np.sqrt(graph.weights))
    assert np.sqrt(np.mean((found @ D @ D.T - demands) ** 2)) < 0.025


def test_wild_weights_get_no_potentials():
    grid = Graph.grid(SHAPE)
    weights = np.exp(np.random.default_rng(0).normal(0, 8, grid.n_edges))
    problem = problem_of(Graph.from_edges(grid.edges, grid.n_nodes, weights), smooth_noise(1), 1e9)
    assert electrical_potentials(problem) is None and not solve_if_flat(problem, 0.01, 1000, 1)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_flat_maps_are_certified_only_where_cvxpy_finds_them(p, monkeypatch):
    monkeypatch.setattr(colouring, "FEWEST_EDGES", 0)
    graph, proved = Graph.grid(np.random.default_rng(3).random((4, 4, 3)) < 0.8), []
    for lam in 0.1, 0.4, 0.8, 1.6, 30:
        problem = problem_of(graph, np.random.default_rng(p).normal(size=(p, graph.n_nodes)), lam)
        if solution := solve_if_flat(problem, 0.01, 1000, 1):
            D = incidence(graph.edges, graph.n_nodes)
            best = optimum(problem.Q, problem.Q @ problem.Z, D, lam)
            assert distance(solution.B, best) - 2e-5 <= solution.error_bound <= 0.01
        proved.append(bool(solution))
    assert not proved[0] and proved[-1] and proved == sorted(proved)


@pytest.mark.parametrize("lam", [1, 2, 4, 30])
def test_a_solve_from_potentials_is_within_its_tolerance(lam):
    problem = problem_of(Graph.grid(SHAPE), smooth_noise(2), lam)
    best = solve(problem, SolverSettings(tol=0.003), Workers(1)).B
    start = electrical_potentials(replace(problem, lam=1.0))
    found = solve_approximately(problem, 0.1, 0.025, potentials=start)
    assert distance(found, best) < max(0.03, 0.3 * best.std(axis=1).mean())


@pytest.mark.parametrize("has_missing", [False, True])
def test_a_null_study_gets_flat_maps_in_fewer_iterations(has_missing, monkeypatch):
    monkeypatch.setattr(cross_validation, "_tolerance", lambda study: 0.1)  # as for a whole brain
    X, Y = np.random.default_rng(2).normal(size=(40, 2)), smooth_noise(40)
    Y[:5, :900] += np.nan if has_missing else 0
    model = GFMR(Graph.grid(SHAPE), min_coverage=0.5 if has_missing else None, threads=1)
    runs = spy(monkeypatch, coloured, "run_tasks")
    quick = replace(model).fit(X, Y)
    n_quick = sum(given[1] for given in runs)
    monkeypatch.setattr(graph_fused.GraphFused, "denoises_Z", False)
    slow = replace(model).fit(X, Y)
    assert n_quick < 0.8 * (sum(given[1] for given in runs) - n_quick)
    assert quick.selection_.flat and slow.selection_.flat and quick.converged_
    assert np.ptp(quick.coef_, axis=1).max() < 1e-12
    np.testing.assert_allclose(quick.coef_, slow.coef_, atol=0.01)
