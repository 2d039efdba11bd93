"""REML at each node, against closed forms, dense formulas and statsmodels."""

import pickle
import warnings

import numpy as np
import pytest
from mixed_reference import Gls, Trial, covariance, reml
from statsmodels.regression.mixed_linear_model import MixedLM

from gfmr_cli import GFMR, ConvergenceWarning, Graph, InputError


def test_a_balanced_study_has_the_analysis_of_variances_answers():
    rng, G, visits = np.random.default_rng(0), 14, 3
    subject, time = np.divmod(np.arange(G * visits), visits)
    Y = 3 * rng.normal(size=(G, 5))[subject] + rng.normal(size=(G * visits, 5))
    X, ones = np.column_stack([subject % 2, time]), np.ones(len(Y))
    fitted = GFMR(Graph.chain(5), 0).fit(X, Y, groups=subject, random=ones)
    means = Y.reshape(G, visits, -1).mean(axis=1)
    between = np.linalg.lstsq(np.column_stack([np.arange(G) % 2, ones[:G]]), means, None)[1]
    within = np.linalg.lstsq(time[:, None] - 1.0, Y - means[subject], None)[1]
    between, within = between / (G - 2), within / (G * (visits - 1) - 1)
    np.testing.assert_allclose(fitted.residual_variance_, within, 1e-5)
    np.testing.assert_allclose(fitted.random_covariance_[0, 0], between - within / visits, 1e-5)
    np.testing.assert_allclose(fitted.variance_, [4 * between / G, within / (2 * G)], 1e-5)
    np.testing.assert_allclose(fitted.dof_.T, [[G - 2, G * (visits - 1) - 1]] * 5, 2e-3)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_slopes_reach_the_least_criterion(missing):
    trial = Trial.draw(1, n=12, M=6, slope_sd=0.3, missing=missing)
    fitted = trial.fit()
    assert 0 < fitted.singular_.sum() < 6 and fitted.reml_converged_.all()
    for node, y in enumerate(trial.Y.T):
        ours = Gls.of(trial.design, y, trial.V_of(fitted, node))
        np.testing.assert_allclose(fitted.coef_[:, node], ours.beta[:3], atol=1e-8)
        np.testing.assert_allclose(fitted.variance_[:, node], ours.variances[:3], 1e-8)
        best, _ = reml(trial.design, y, trial.V_at, [[1, 0, 1], [4, -1, 0.1]])
        assert ours.criterion < best.criterion + 1e-6
        is_flat = np.linalg.cond(fitted.random_covariance_[..., node]) > 1e10
        assert fitted.singular_[node] == is_flat


def test_merging_levels_of_one_size_changes_nothing(monkeypatch):
    trial = Trial.draw(1, n=70, M=8, missing=0.1)
    study = trial.model().study(trial.X, trial.Y, None, keep_images=False, **trial.effects(1))
    assert study.nodewise.pooled.design.merged
    merged = trial.fit(q=1)
    monkeypatch.setattr("gfmr_cli.model.nodewise.mixed.merging.MergedLevels.of", lambda _: None)
    for name in "coef_", "variance_", "dof_", "random_covariance_":
        np.testing.assert_allclose(getattr(merged, name), getattr(trial.fit(q=1), name), 1e-5)


def test_it_agrees_with_statsmodels():
    trial = Trial.draw(2, n=90, M=3, slope_sd=0.8)
    fitted = trial.fit()
    for node, y in enumerate(trial.Y.T):
        with warnings.catch_warnings(action="ignore"):
            theirs = MixedLM(y, trial.design, trial.subject, trial.Z).fit(gtol=1e-8)
        np.testing.assert_allclose(fitted.coef_[:, node], theirs.fe_params[:3], atol=1e-4)
        np.testing.assert_allclose(fitted.random_covariance_[..., node], theirs.cov_re, atol=2e-3)


def test_satterthwaites_df_are_those_of_the_unprofiled_likelihood():
    """The reference has the variances themselves as parameters, and exact derivatives."""
    trial = Trial.draw(3, n=40, M=2, slope_sd=0.8)
    fitted, X, y = trial.fit(), trial.design, trial.Y[:, 1]
    units = [np.diag([1, 0]), np.diag([0, 1]), 1 - np.eye(2)]
    identity = np.eye(len(y))
    slopes = [identity, *(covariance([(trial.subject, trial.Z, x)]) - identity for x in units)]
    W = np.linalg.inv(fitted.residual_variance_[1] * trial.V_of(fitted, 1))
    influence = np.linalg.solve(X.T @ W @ X, X.T @ W)
    P = W - W @ X @ influence
    information = [
        [y @ P @ A @ P @ B @ P @ y - np.trace(P @ A @ P @ B) / 2 for A in slopes] for B in slopes
    ]
    gradients = np.array([np.diag(influence @ A @ influence.T)[:3] for A in slopes])
    errors = np.sum(gradients * np.linalg.solve(information, gradients), axis=0)
    assert not fitted.singular_[1]
    np.testing.assert_allclose(fitted.dof_[:, 1], 2 * fitted.variance_[:, 1] ** 2 / errors, 5e-3)


def test_three_nested_factors_with_slopes_innermost():
    trial, rng = Trial.draw(4, n=24, M=2, missing=0.1), np.random.default_rng(4)
    family, site, ones = trial.subject // 2, trial.subject // 6, trial.Z[:, :1]
    Y = trial.Y + 2 * rng.normal(size=(12, 2))[family] + 3 * rng.normal(size=(4, 2))[site]
    groups = np.column_stack([site, family % 3, trial.subject % 2])  # The labels are reused.
    fitted = trial.model().fit(trial.X, Y, groups=groups, random=trial.Z)

    def V_at(theta):
        outer = (family, ones, theta[3:4, None] ** 2), (site, ones, theta[4:, None] ** 2)
        return trial.V_at(theta[:3]) + covariance(outer) - np.eye(len(Y))

    best, _ = reml(trial.design, Y[:, 0], V_at, [[1, 0, 0.5, 2, 2]])
    np.testing.assert_allclose(fitted.coef_[:, 0], best.beta[:3], atol=1e-4)
    np.testing.assert_allclose(fitted.variance_[:, 0], best.variances[:3], 1e-3)


def test_the_better_of_two_minima_is_found(monkeypatch):
    trial = Trial.draw(8, n=5, M=300, slope_sd=0.3)
    several = trial.fit()
    monkeypatch.setattr("gfmr_cli.model.nodewise.mixed.reml.REACH", -np.inf)
    single = trial.fit()
    gains = [
        Gls.of(trial.design, y, trial.V_of(single, v)).criterion
        - Gls.of(trial.design, y, trial.V_of(several, v)).criterion
        for v, y in enumerate(trial.Y.T)
    ]
    assert min(gains) > -1e-5 and max(gains) > 0.02


def test_units_and_order_do_not_matter():
    trial, order = Trial.draw(6), np.random.default_rng(0).permutation
    fitted, rows = trial.fit(), order(len(trial.X))
    Z = np.column_stack([trial.Z[:, 0], 2000 + 365 * trial.Z[:, 1]])[rows]
    other = trial.model().fit(trial.X[rows], 1e-6 * trial.Y[rows] + 1, None, trial.subject[rows], Z)
    np.testing.assert_allclose(1e6 * other.coef_, fitted.coef_, atol=1e-4)
    np.testing.assert_allclose(other.dof_, fitted.dof_, 1e-2)


def test_a_node_without_noise_within_subjects_is_reported_and_spoils_no_other():
    trial = Trial.draw(7)
    before = trial.fit(q=1)
    trial.Y[:, 0], trial.Y[:, 1] = np.sin(trial.subject), 3.3
    with pytest.warns(ConvergenceWarning, match="REML did not converge at 1 node"):
        fitted = trial.fit(q=1)
    assert np.flatnonzero(~fitted.reml_converged_).tolist() == [0]
    assert not fitted.variance_[:, 1].any() and np.abs(fitted.coef_[:, 1]).max() < 1e-12
    np.testing.assert_allclose(fitted.coef_[:, 2:], before.coef_[:, 2:], atol=1e-5)


def test_a_node_that_lacks_a_whole_site_is_fitted_without_it():
    trial = Trial.draw(8, M=2)
    site = 1.0 * (trial.subject < 6)
    trial.Y[site == 1, 0] = np.nan
    fitted, kept = trial.model().fit(trial.X, trial.Y, site, **trial.effects(1)), site == 0
    others = Trial(trial.X[kept], trial.Y[kept], trial.subject[kept], trial.Z[kept]).fit(q=1)
    for name in "coef_", "variance_", "dof_":
        np.testing.assert_allclose(getattr(fitted, name)[:, 0], getattr(others, name)[:, 0], 1e-3)


def test_a_model_pickles_and_forgets_its_random_effects_when_refitted():
    trial = Trial.draw(9)
    fitted = pickle.loads(pickle.dumps(trial.fit()))
    assert fitted.dof_.shape == (3, 12) and fitted.fit(trial.X, trial.Y).dof_ is None


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda x: {"groups": None}, "random needs groups"),
        (lambda x: {"groups": 0 * x.subject}, "only one level"),
        (lambda x: {"groups": np.arange(len(x.X))}, "No level of the grouping factor"),
        (lambda x: {"groups": []}, "but groups has 0"),
        (lambda x: {"groups": np.c_[x.subject, x.subject // 2]}, "outermost factor first"),
        (lambda x: {"random": x.Z[1:]}, "but random has"),
        (lambda x: {"random": x.X[:, 1:]}, r"'random\[:, 0\]' never varies within"),
        (lambda x: {"random": x.Z[:, [0, 1, 1]]}, "linearly dependent"),
        (lambda x: {"random": x.Z[:, [1]] ** np.arange(5)}, "more scans than random effects"),
        (lambda x: {"confounds": np.eye(20)[x.subject, 2:]}, "its own coefficient"),
    ],
)
def test_bad_random_effects_are_refused(change, message):
    trial = Trial.draw(0)
    with pytest.raises(InputError, match=message):
        trial.model().fit(trial.X, trial.Y, **trial.effects() | change(trial))
