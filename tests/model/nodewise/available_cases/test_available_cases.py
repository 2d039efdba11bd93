"""Fits on the observed values alone, against CVXPY and node-by-node least squares."""

import numpy as np
import pytest
from reference import (
    available_cases,
    blocks,
    distance_with_gaps,
    incidence,
    optimum_with_gaps,
    with_missing,
)
from scipy import sparse

from gfmr_cli import GFMR, Graph, InputError
from gfmr_cli.model.nodewise.sums import assign_folds
from gfmr_cli.solvers import dispatch
from gfmr_cli.solvers.dual import averaging

GRAPHS = {"chain": Graph.chain(30), "grid": Graph.grid((5, 6))}


def study(seed=0, n=24):
    X, Y = blocks(n, 2, 30, seed)
    confound = np.random.default_rng(seed).normal(size=(n, 1)) + X[:, :1]
    return X, with_missing(Y + confound, seed), confound


def check(model, X, Y, free, D):
    exact = optimum_with_gaps(X, Y, D, model.lam, free)
    error = distance_with_gaps(model.coef_, exact[: X.shape[1]], X, Y, free)
    assert error - 2e-5 <= model.error_bound_ <= model.tol
    return exact


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize("lam", [0.05, 0.4, 30])
@pytest.mark.parametrize("tol", [0.05, 1e-4])
def test_the_certificate_bounds_the_distance_to_cvxpy(graph, lam, tol):
    X, Y, confound = study()
    model = GFMR(graph, lam, tol=tol, solver="dual", min_coverage=0).fit(X, Y, confound)
    free = np.hstack([np.ones_like(confound), confound])
    exact = check(model, X, Y, free, incidence(graph.edges, 30))
    ours = np.vstack([model.coef_, model.intercept_, model.confound_coef_])
    np.testing.assert_allclose(ours, exact, atol=10 * tol)


@pytest.mark.parametrize("solver, used", [("auto", "interior"), ("dual", "dual")])
def test_second_differences_without_centring(solver, used):
    X, Y, _ = study(1)
    model = GFMR(Graph.chain(30), 0.3, False, 2, solver, 1e-3, min_coverage=0).fit(X, Y)
    check(model, X, Y, X[:, :0], sparse.csc_array(np.diff(np.eye(30), 2)))
    assert model.solver_ == used


def test_a_slow_chain_changes_to_the_interior_solver(monkeypatch):
    monkeypatch.setattr(dispatch, "_iterations_per_admm_solve", lambda problem: 10)
    X, Y, _ = study(2)
    model = GFMR(Graph.chain(30), 1.0, tol=1e-3, min_coverage=0).fit(X, Y)
    check(model, X, Y, np.ones((24, 1)), incidence(model.graph.edges, 30))
    assert model.solver_ == "interior"


def test_threads_do_not_change_the_answer(monkeypatch):
    monkeypatch.setattr(averaging, "FLOPS_WORTH_A_THREAD", 0)
    X, Y = blocks(20, 2, 400)
    Y, graph = with_missing(Y), Graph.grid((20, 20))
    one, two = (GFMR(graph, 0.2, threads=x, min_coverage=0).fit(X, Y).coef_ for x in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["gfmr", "ols-tv"])
def test_no_penalty_is_available_case_least_squares(seed, method):
    X, Y, confound = study(seed)
    Y += 1e6
    model = GFMR(GRAPHS["grid"], 0, method=method, min_coverage=0).fit(X, Y, confound)
    expected, _, df, variances = available_cases(np.column_stack([X, confound, np.ones(24)]), Y)
    np.testing.assert_allclose(model.coef_, expected[:2], atol=1e-7)
    np.testing.assert_allclose(model.intercept_, expected[3], rtol=0, atol=1e-7)
    np.testing.assert_array_equal(model.count_, np.isfinite(Y).sum(axis=0))
    assert model.sigma_**2 == pytest.approx(np.average(variances, weights=df))


def test_held_out_error_is_that_of_the_observed_values():
    X, Y, _ = study(3, 40)
    selection = GFMR(GRAPHS["chain"], min_coverage=0).fit(X, Y).selection_
    folds, score = assign_folds(np.arange(40), 0), selection.scores[1]
    for lam, error, slack in (0, selection.ols_error, 1e-9), (score.lam, score.error, 5e-3):
        model, errors = GFMR(GRAPHS["chain"], lam * np.sqrt(5 / 4), min_coverage=0), []
        for out in np.equal.outer(range(5), folds):
            errors.append(Y[out] - model.fit(X[~out], Y[~out]).predict(X[out]))
        assert error == pytest.approx(np.nanmean(np.vstack(errors) ** 2), rel=slack)


@pytest.mark.parametrize("method", ["gfmr", "adaptive"])
def test_complete_data_are_fitted_as_without_the_option(method):
    X, Y = blocks(30, 2, 30)
    one, other = (GFMR(GRAPHS["grid"], method=method, min_coverage=x) for x in (None, 0.5))
    np.testing.assert_array_equal(one.fit(X, Y).coef_, other.fit(X, Y).coef_)


def test_nodes_are_left_out_for_coverage_or_for_losing_a_term():
    X, Y = blocks(20, 2, 30)
    Y[:11, 3] = Y[X[:, 0] == 1, 7] = Y[:10, 9] = np.nan
    model = GFMR(GRAPHS["chain"], 0.1, min_coverage=0.5).fit(X, Y)
    assert np.flatnonzero(np.isnan(model.coef_[0])).tolist() == [3, 7]
    assert model.count_[[3, 7, 9, 10]].tolist() == [0, 0, 10, 20]
    with pytest.raises(InputError, match="at most 9 of the 20"):
        GFMR(Graph.chain(1), min_coverage=0.5).fit(X, Y[:, [3]])


def test_a_node_that_a_whole_site_lacks_is_still_fitted():
    X, Y = blocks(30, 2, 30)
    sites = np.eye(3)[np.arange(30) // 10]
    Y[:10, :8] = Y[20:, 25:] = np.nan
    model = GFMR(GRAPHS["chain"], 0.2, tol=1e-3, min_coverage=0.5).fit(X, Y, sites[:, 1:])
    check(model, X, Y, sites, incidence(model.graph.edges, 30))


@pytest.mark.parametrize("method", ["gfmr", "adaptive"])
def test_smoothing_lowers_the_error_where_values_are_missing(method):
    rng, graph, ratios = np.random.default_rng(0), Graph.grid((20, 20)), []
    truth = np.pad(np.full((10, 10), 0.8), 5).ravel()
    for _ in range(3):
        X = rng.normal(size=(50, 1))
        Y = X * truth + rng.normal(size=(50, 400)) + rng.normal(size=(50, 1))
        Y[:30, :160] = np.nan
        ours, plain = (GFMR(graph, method=x, min_coverage=0.3) for x in (method, "ols"))
        errors = [np.sum((x.fit(X, Y).coef_ - truth)[0, :160] ** 2) for x in (ours, plain)]
        ratios.append(np.divide(*errors))
    assert (
        np.mean(ratios) < {"gfmr": 0.8, "adaptive": 0.5}[method]
    )  # The default keeps broad noise.


def test_refusals():
    X, Y, _ = study()
    with pytest.raises(InputError, match="set min_coverage"):
        GFMR(GRAPHS["grid"]).fit(X, Y)
    for how in {"solver": "admm"}, {"method": "tv-ols"}:
        with pytest.raises(InputError, match="cannot be used with missing values"):
            GFMR(GRAPHS["grid"], min_coverage=0.5, **how).fit(X, Y)
    with pytest.raises(InputError, match="a fraction from 0 to 1"):
        GFMR(GRAPHS["grid"], min_coverage=80).fit(X, Y)
