import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import incidence
from studies import spy

from gfmr_cli import Graph
from gfmr_cli.solvers.descent import solver
from gfmr_cli.solvers.descent.covariance import Covariance
from gfmr_cli.solvers.descent.solver import DualDescent, SparseFusedLasso
from gfmr_cli.solvers.descent.sweeps import MAPS, sweep, sweeping_order, wavefront
from gfmr_cli.solvers.kernels.thin_products import column_products, times, transposed_times

GRAPHS = {
    "chain": Graph.chain(40),
    "grid": Graph.grid((4, 4, 3), 18),
    "disconnected": Graph.from_edges([[0, 1], [1, 2], [0, 2], [4, 5]], 7, [1, 2, 0.5, 3]),
}


def lasso(graph, rank, seed=0, strength=1.0, variances=None):
    """Each column has a Σ and weights of its own. Also returns the Σ, in full."""
    rng, M = np.random.default_rng(seed), graph.n_nodes
    variances = (rng.uniform(0.2, 3, (M, MAPS)) if variances is None else variances).astype(
        np.float32
    )
    P = (rng.normal(size=(M, rank)) + 1).astype(np.float32)
    A = strength * rng.normal(size=(MAPS, rank, rank)) / max(rank, 1)
    dense = np.array([np.diag(v) + P @ a @ (P @ a).T for v, a in zip(variances.T, A, strict=True)])
    noise = np.linalg.cholesky(dense) @ rng.normal(size=(MAPS, M, 1))
    Z = (3.0 * (np.arange(M) < M // 3) + noise[..., 0]).T.astype(np.float32, order="C")
    weights = graph.weights[:, None] * rng.uniform(0.5, 1.5, (graph.n_edges, MAPS))
    at_nodes = rng.uniform(0, 0.3, (M, MAPS)).astype(np.float32)
    covariance, edges = Covariance.of(variances, P, A), graph.edges.astype(np.int32)
    return SparseFusedLasso(Z, covariance, edges, weights.astype(np.float32), at_nodes), dense


def distance_to_cvxpy(problem, dense, lam, column, found):
    M, whiten = len(problem.Z), np.linalg.inv(np.linalg.cholesky(dense[column]))
    b, D = cp.Variable(M), incidence(problem.edges, M, problem.edge_weights[:, column])
    penalty = cp.norm1(b @ D) + cp.norm1(cp.multiply(problem.node_weights[:, column], b))
    loss = cp.sum_squares(whiten @ (problem.Z[:, column] - b)) / 2
    cp.Problem(cp.Minimize(loss + lam * penalty)).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-12, tol_feas=1e-11
    )
    return np.sqrt(np.mean((whiten @ (found - b.value)) ** 2))


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("rank", [0, 3, 60])
@pytest.mark.parametrize(("lam", "tol"), [(0.05, 0.01), (0.7, 1e-6), (5, 0.01)])
def test_it_matches_cvxpy_within_its_certificate(name, rank, lam, tol):
    problem, dense = lasso(GRAPHS[name], rank)
    solution = DualDescent(problem).solve(lam, 5, tol, 100_000)
    assert solution.converged
    assert distance_to_cvxpy(problem, dense, lam, 5, solution.B[0]) - 2e-6 <= solution.error_bound
    assert solution.error_bound <= tol


@pytest.mark.parametrize("sweeps", [1, 3, 8, 30])
def test_the_certificate_is_true_long_before_convergence(sweeps):
    problem, dense = lasso(GRAPHS["chain"], 4, strength=5)
    solution = DualDescent(problem).solve(2.0, 0, 1e-9, sweeps)
    assert (solution.converged, solution.iterations) == (False, sweeps)
    assert 1e-5 < distance_to_cvxpy(problem, dense, 2.0, 0, solution.B[0]) <= solution.error_bound


@pytest.mark.parametrize("max_iter", [1, 8, 100_000])
def test_the_certificate_holds_for_precisions_far_above_and_below_one(max_iter):
    precisions = np.random.default_rng(0).permutation(np.geomspace(0.05, 50, 48 * MAPS))
    problem, dense = lasso(GRAPHS["grid"], 3, variances=1 / precisions.reshape(48, MAPS))
    solution = DualDescent(problem).solve(0.7, 2, 1e-4, max_iter)
    assert solution.converged == (max_iter == 100_000)
    assert distance_to_cvxpy(problem, dense, 0.7, 2, solution.B[0]) - 2e-6 <= solution.error_bound


def test_approximate_solves_are_near_in_every_column_whatever_came_before():
    problem, dense = lasso(GRAPHS["grid"], 3)
    descent = DualDescent(problem)
    descent.solve_approximately(20.0, 0.01)
    for column, found in enumerate(descent.solve_approximately(0.3, 0.003).T):
        assert distance_to_cvxpy(problem, dense, 0.3, column, found) < 0.02


def test_without_edges_or_patterns_it_is_soft_thresholding():
    problem, _ = lasso(Graph.from_edges([], 30), 0)
    z, cut = problem.Z[:, 2], 4 * problem.node_weights[:, 2] * problem.noise.variances[:, 2]
    found = DualDescent(problem).solve(4.0, 2, 1e-6, 1000).B[0]
    np.testing.assert_allclose(found, np.sign(z) * np.maximum(np.abs(z) - cut, 0), atol=1e-5)


@given(st.integers(0, 1000), st.floats(-2, 2), st.floats(-1, 1.5))
def test_it_converges_whatever_the_penalty_and_the_patterns(seed, log_lam, log_strength):
    problem, _ = lasso(GRAPHS["chain"], 5, seed, 10**log_strength)
    assert DualDescent(problem).solve(10**log_lam, seed % MAPS, 0.01, 20_000).converged


def test_products_and_norms_are_those_of_the_full_matrix():
    problem, dense = lasso(Graph.chain(1100), 4)
    noise, maps = problem.noise, problem.Z.astype(float)
    np.testing.assert_allclose(noise.times(maps), np.einsum("lij,jl->il", dense, maps), 1e-8)
    norms = [z @ np.linalg.solve(matrix, z) for z, matrix in zip(maps.T, dense, strict=True)]
    np.testing.assert_allclose(noise.squared_norms(maps), norms, 1e-8)


@pytest.mark.parametrize("M, rank", [(16, 16), (1100, 37), (53, 112), (9, 20), (40, 5)])
@pytest.mark.parametrize("width, dtype", [(MAPS, "f4"), (MAPS, "f8"), (1, "f8"), (3, "f4")])
def test_thin_products_are_numpys(M, rank, width, dtype):
    rng = np.random.default_rng(0)
    tall = rng.normal(size=(M, rank)).astype(np.float32)
    few, many = (rng.normal(size=(x, width)).astype(dtype) for x in (rank, M))
    atol, exact = 1000 * np.finfo(dtype).eps, tall.astype(float)
    np.testing.assert_allclose(times(tall, few), exact @ few, atol=atol)
    np.testing.assert_allclose(transposed_times(tall, many), exact.T @ many, atol=atol)
    np.testing.assert_allclose(
        column_products(many, many[::-1]), np.sum(many.astype(float) * many[::-1], 0)
    )


def test_sweeps_that_follow_each_other_give_the_bits_of_whole_ones():
    graph = Graph.grid((40, 12, 9))
    rng, M, m = np.random.default_rng(0), graph.n_nodes, graph.n_edges
    edges = graph.edges[sweeping_order(graph.edges)].astype(np.int32)
    Z, variances, at_nodes, at_edges = (rng.uniform(0.1, 1, (x, MAPS)) for x in (M, M, M, m))
    front, relaxations, results = wavefront(edges, M), np.linspace(1, 1.8, 6), []
    assert 6 * (front[1] + 1) < len(front[0])
    for rounds in [relaxations], relaxations[:, None]:
        B, duals = Z.copy(), (0 * at_edges, at_edges, 0 * at_nodes, at_nodes)
        for some in rounds:
            sweep(B, variances, edges, front, duals, 0.1, some)
        results.append(B)
    np.testing.assert_array_equal(*results)


def test_large_maps_may_be_solved_more_loosely(monkeypatch):
    problem, dense = lasso(GRAPHS["chain"], 3)
    rounds = spy(monkeypatch, solver, "sweep")
    DualDescent(problem).solve_approximately(5.0, 0.001)
    n_tight = len(rounds)
    loose = DualDescent(problem).solve_approximately(5.0, 0.001, 0.06)
    assert len(rounds) - n_tight < n_tight
    assert distance_to_cvxpy(problem, dense, 5.0, 0, loose[:, 0]) < 0.15


def test_the_sweeping_order_takes_each_edge_once_and_seldom_a_node_twice_running():
    edges = Graph.grid((12, 12, 12)).edges
    order = sweeping_order(edges)
    assert sorted(order) == list(range(len(edges)))
    assert (edges[order][1:, :, None] == edges[order][:-1, None, :]).any(axis=(1, 2)).mean() < 0.05
