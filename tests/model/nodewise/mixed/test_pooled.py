"""The penalised estimators on scans that are whitened with the pooled θ."""

import cvxpy as cp
import numpy as np
import pytest
from mixed_reference import Gls, Trial, covariance
from scipy.optimize import minimize_scalar

from gfmr_cli import GFMR, Graph


def whitened(trial, q=2, **options):
    """Return the study, and the pooled V."""
    model = trial.model("gfmr", **options)
    study = model.study(trial.X, trial.Y, None, keep_images=True, **trial.effects(q))
    pooled = study.nodewise.pooled
    Psi = pooled.design.structure.covariances(pooled.theta[None])[0]
    return study, covariance([(trial.subject, trial.Z[:, :q], Psi)])


def test_the_pooled_theta_minimises_the_summed_criterion():
    trial = Trial.draw(0, missing=0.15)

    def V_at(ratio):
        return covariance([(trial.subject, trial.Z[:, :1], np.array([[ratio]]))])

    def total(ratio):
        return sum(Gls.of(trial.design, y, V_at(ratio)).criterion for y in trial.Y.T)

    best = minimize_scalar(total, bounds=(0.01, 20), options={"xatol": 1e-6}).x
    np.testing.assert_allclose(whitened(trial, 1)[1], V_at(best), 1e-4)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_penalised_fit_is_cvxpys(missing):
    trial, lam = Trial.draw(1, n=10, M=6, effect=1, missing=missing), 0.15
    fitted, (study, V) = trial.fit("gfmr", lam=lam, tol=1e-4), whitened(trial)
    X, maps, loss = trial.design, cp.Variable((4, 6)), 0
    for node, y in enumerate(trial.Y.T):
        own = Gls.of(X, y, V)
        loss += cp.quad_form(maps[:, node] - own.beta, cp.psd_wrap(own.precision)) / 2
    W = study.nodewise.pooled.whitener.whiten(np.eye(len(X)))
    np.testing.assert_allclose(W.T @ W @ V, np.eye(len(X)), atol=1e-10)
    centred = W @ trial.X - W @ X[:, 3:] @ np.linalg.lstsq(W @ X[:, 3:], W @ trial.X, None)[0]
    penalty = cp.sum(cp.abs(centred @ cp.diff(maps[:3], axis=1)))
    cp.Problem(cp.Minimize(loss + lam * penalty)).solve(cp.CLARABEL)
    np.testing.assert_allclose([*fitted.coef_, fitted.intercept_], maps.value, atol=1e-3)
    assert fitted.converged_ and np.abs(fitted.coef_ - trial.fit().coef_).max() > 0.1


def test_a_fold_holds_whole_subjects_and_is_scored_on_their_observed_values():
    trial = Trial.draw(2, missing=0.25)
    study, V = whitened(trial)
    held = study.sums.folds == 1
    assert not set(trial.subject[held]) & set(trial.subject[~held])
    train = study.nodewise.without_fold(1)
    C = train.C(train.Z)
    maps, errors = study.coefficients(C), np.zeros(2)
    for node, y in enumerate(trial.Y.T):
        own = Gls.of(trial.design, np.where(held, np.nan, y), V)
        np.testing.assert_allclose(maps[:, node], own.beta, atol=1e-8)
        rows = held & np.isfinite(y)
        for i, beta in enumerate([own.beta, study.coefficients(0 * C)[:, node]]):
            left = (y - trial.design @ beta)[rows]
            errors[i] += left @ np.linalg.solve(V[np.ix_(rows, rows)], left)
    ours = study.nodewise.held_out_error(1, C) - study.nodewise.held_out_error(1, 0 * C)
    assert ours == pytest.approx(errors[0] - errors[1])


def test_blocks_of_nodes_give_the_sums_and_pools_of_the_one_pass(monkeypatch):
    trial = Trial.draw(3, n=60, M=30, effect=1)
    study, _ = whitened(trial)
    W = study.nodewise.pooled.whitener.whiten(np.eye(len(trial.X)))
    given = W @ trial.X, W @ (trial.Y - trial.Y.mean(axis=0)), W.sum(axis=1), trial.subject
    expected = GFMR(Graph.chain(30), center=False, method="adaptive").fit(*given)
    monkeypatch.setattr("gfmr_cli.model.nodewise.mixed.model.VALUES_AT_ONCE", 2500)
    np.testing.assert_allclose(trial.fit("adaptive").coef_, expected.coef_, atol=2e-3)


@pytest.mark.parametrize("method", ["gfmr", "adaptive"])
def test_smoothing_beats_reml_which_beats_least_squares(method):
    errors, truth = np.zeros(3), 0.8 * (np.arange(60) < 20)
    for seed in range(3):
        trial = Trial.draw(seed, 30, 60, slope_sd=0, effect=0.8, missing=0.1)
        fits = trial.fit(method, 1), trial.fit(q=1), trial.model().fit(trial.X, trial.Y)
        errors += [np.sum((x.coef_[0] - truth) ** 2) for x in fits]
    assert errors[0] < 0.7 * errors[1] < 0.5 * errors[2]
