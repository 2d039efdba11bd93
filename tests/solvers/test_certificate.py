"""True error ≤ certificate ≤ tol, with the truth from CVXPY."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import blocks, distance, incidence, neighbours, optimum

from gfmr_cli import GFMR, ConvergenceWarning, Graph
from gfmr_cli.solvers.rows import merge_nearest, merge_parallel

SOLVERS = ["dual", "admm"]
CVXPY_ERROR = 2e-5


def graph_and_D(kind):
    rng = np.random.default_rng(3)
    if kind == "masked grid":
        mask = rng.random((4, 4, 3)) < 0.7
        return Graph.grid(mask), neighbours(mask)
    if kind == "chain":
        return Graph.chain(40), neighbours(np.ones(40, bool))
    edges = np.argwhere(np.triu(rng.random((25, 25)) < 0.15, 1))
    weights = rng.uniform(0.2, 3, len(edges))
    return Graph.from_edges(edges, 25, weights), incidence(edges, 25, weights)


@cache
def solved(kind, center, lam):
    graph, D = graph_and_D(kind)
    X, Y = blocks(20, 3, graph.n_nodes)
    free = np.ones((20, 1)) if center else None
    return graph, X, Y, free, optimum(X, Y, D, lam, free)


@pytest.mark.parametrize("kind", ["masked grid", "chain", "weighted"])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("lam", [0.02, 0.3, 3.0, 300.0])
def test_the_certificate_bounds_the_true_error(kind, center, lam):
    graph, X, Y, free, exact = solved(kind, center, lam)
    for solver in SOLVERS:
        for tol in 0.1, 0.01, 0.001:
            model = GFMR(graph, lam, center, solver=solver, tol=tol).fit(X, Y)
            assert model.converged_ and model.error_bound_ <= tol and model.solver_ == solver
            assert distance(model.coef_, exact, X, Y, free) <= model.error_bound_ + CVXPY_ERROR


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("max_iter", [1, 7, 45])
def test_an_unconverged_fit_warns_and_its_certificate_still_holds(solver, max_iter):
    graph, X, Y, free, exact = solved("masked grid", True, 0.3)
    with pytest.warns(ConvergenceWarning):
        model = GFMR(graph, 0.3, solver=solver, tol=1e-6, max_iter=max_iter).fit(X, Y)
    assert not model.converged_ and model.n_iter_ == max_iter
    assert distance(model.coef_, exact, X, Y, free) <= model.error_bound_


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(8, 90), st.floats(-2, 1))
def test_the_certificate_holds_on_random_problems(seed, p, n, log_lam):
    mask = np.random.default_rng(seed).random((4, 4)) < 0.9
    X, Y = blocks(n, p, int(mask.sum()), seed)
    exact = optimum(X, Y, neighbours(mask), 10**log_lam)
    for solver in SOLVERS:
        model = GFMR(Graph.grid(mask), 10**log_lam, center=False, solver=solver).fit(X, Y)
        assert distance(model.coef_, exact, X, Y) - CVXPY_ERROR <= model.error_bound_ <= 0.01


def test_parallel_rows_merge_exactly_and_others_only_lower_the_penalty():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(4, 3))
    Q = cells[rng.integers(4, size=50)] * rng.normal(size=(50, 1))
    rows, d = merge_parallel(Q), rng.normal(size=(3, 20))
    assert len(rows) == 4
    np.testing.assert_allclose(np.abs(rows.sums @ d).sum(0), np.abs(Q @ d).sum(0))
    Q = rng.normal(size=(200, 3))
    fewer = merge_nearest(merge_parallel(Q), 32)
    ratio = np.abs(fewer.sums @ d).sum(0) / np.abs(Q @ d).sum(0)
    assert len(fewer) <= 32 and (ratio > 0.97).all() and (ratio <= 1 + 1e-12).all()


def test_threads_do_not_change_a_bit():
    X, Y = blocks(120, 4, 24**3)
    one, three = (GFMR(Graph.grid((24, 24, 24)), 0.05, threads=t).fit(X, Y) for t in (1, 3))
    np.testing.assert_array_equal(one.coef_, three.coef_)
