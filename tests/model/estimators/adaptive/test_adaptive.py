import pickle

import numpy as np
import pytest
from reference import residuals
from scipy.linalg import expm

from benchmarks.smoothers import diffusion, tuned
from gfmr_cli import GFMR, Graph, InputError
from gfmr_cli.model.estimators.adaptive.blending import blenders
from gfmr_cli.model.estimators.adaptive.directions import term_directions
from gfmr_cli.model.estimators.adaptive.noise import ALL, SAMPLE_WEIGHT, estimate_noise
from gfmr_cli.model.estimators.adaptive.smoothing import Smoother
from gfmr_cli.model.estimators.adaptive.splits import CVSplits
from gfmr_cli.solvers.descent.sweeps import MAPS

M = 120
GRAPH, PATCH = Graph.chain(M), 1.0 * (np.abs(np.arange(M) - 40) < 8)


def model(graph=GRAPH, **options):
    return GFMR(graph, method="adaptive", threads=1, **options)


def drawn(seed=0, n=40, p=1):
    """X, and noise in which subjects differ by their level and by a wave."""
    rng = np.random.default_rng(seed)
    patterns = np.array([np.full(M, 1.5), np.sin(np.arange(M) / 9)])
    noise = rng.normal(size=(n, 2)) @ patterns + 0.5 * rng.normal(size=(n, M))
    return rng.normal(size=(n, p)), noise


def ols(X, Y):
    return np.linalg.pinv(X - X.mean(axis=0)) @ Y


def noise_of(X, Y):
    study = model().study(X, Y, None, None, keep_images=False)
    return study, estimate_noise(study, Smoother(GRAPH))


def patterns_in_full(study, noise, column):
    loadings = noise.patterns @ noise.axes[column]
    return loadings @ loadings.T * study.sigma**2 / SAMPLE_WEIGHT


def test_a_patch_in_shared_noise_has_a_fraction_of_smoothings_error():
    errors = np.zeros(2)
    for seed in range(8):
        X, noise = drawn(seed)
        Y = noise + X * 0.6 * PATCH
        smoothed = tuned(diffusion(GRAPH), X - X.mean(), Y - Y.mean(axis=0))
        errors += [np.mean((b - 0.6 * PATCH) ** 2) for b in (model().fit(X, Y).coef_, smoothed)]
    assert errors[0] < 0.5 * errors[1]


def test_an_effect_along_the_noises_own_pattern_is_kept():
    X, noise = drawn()
    fitted = model().fit(X, noise + 3 * X)
    assert np.sqrt(np.mean((fitted.coef_ - 3) ** 2)) < 0.5


@pytest.mark.parametrize("level", [0, 2])
def test_a_flat_truth_gives_nearly_flat_maps_that_say_so(level):
    rng = np.random.default_rng(level)
    X, noise = rng.normal(size=(40, 3)), rng.normal(size=(40, M))
    Y = noise + level * X.sum(axis=1, keepdims=True)
    fitted = model().fit(X, Y)
    assert np.mean((fitted.coef_ - level) ** 2) < 0.15 * np.mean((ols(X, Y) - level) ** 2)
    assert sum(blend.shows_pattern for blend in fitted.blends_) <= 1
    assert np.median([blend.shows_effect for blend in fitted.blends_]) == bool(level)


def test_each_term_gets_its_own_blend_and_confounds_are_least_squares_on_the_rest():
    X, noise = drawn(p=4)
    X, confounds = X[:, :2], X[:, 2:] + 0.5 * X[:, :2]
    Y = noise + np.outer(X[:, 0], PATCH) + confounds @ np.random.default_rng(1).normal(size=(2, M))
    fitted = model().fit(X, Y, confounds)
    assert [blend.shows_pattern for blend in fitted.blends_] == [True, False]
    plain = ols(np.hstack([X, confounds]), Y)[:2]
    errors = [np.sum((maps - [PATCH, 0 * PATCH]) ** 2) for maps in (fitted.coef_, plain)]
    assert errors[0] < 0.6 * errors[1]
    left = Y - fitted.predict(X, confounds)
    np.testing.assert_allclose(np.column_stack([np.ones(40), confounds]).T @ left, 0, atol=1e-8)


def test_units_and_offsets_change_nothing():
    X, noise = drawn(p=2)
    Y = noise + np.outer(X[:, 0], PATCH)
    plain, scaled = model().fit(X, Y), model().fit(X * [1e3, -0.01] + 50, 1e-20 * (Y + 1e5))
    np.testing.assert_allclose(scaled.coef_ * [[1e23], [-1e18]], plain.coef_, atol=2e-3)


def test_nearly_collinear_terms_still_fit_well_together():
    errors = np.zeros(2)
    for seed in range(5):
        X, noise = drawn(seed, p=2)
        X[:, 1] = X[:, 0] + 0.02 * X[:, 1]
        X -= X.mean(axis=0)
        truth = np.outer(X[:, 0], 2 * PATCH)
        maps = model().fit(X, noise + truth).coef_, ols(X, noise + truth)
        errors += [np.mean((X @ b - truth) ** 2) for b in maps]
    assert errors[0] < 0.7 * errors[1]


def test_a_folds_noise_is_of_its_training_subjects_alone():
    X, Y = drawn(p=2)
    study, noise = noise_of(X, Y)
    training = study.sums.folds != 3
    left = residuals(Y[training], np.column_stack([X, np.ones(40)])[training])
    expected = left.T @ left / (training.sum() - 3)
    np.testing.assert_allclose(patterns_in_full(study, noise, 3), expected, atol=1e-4)
    Y[~training] = 3 * Y[~training] ** 2
    changed, other = noise_of(X, Y)
    variances = other.variances[:, 3] * changed.sigma**2, noise.variances[:, 3] * study.sigma**2
    np.testing.assert_allclose(*variances, 1e-5)


def test_the_pools_stop_growing_and_still_show_the_covariance():
    (few, _), (X, Y) = noise_of(*drawn(n=200)), drawn(n=2000)
    many, noise = noise_of(X, Y + 50 * X * PATCH + 1e4)
    assert few.sums.pools.residuals.shape == many.sums.pools.residuals.shape
    apart = patterns_in_full(many, noise, ALL) - np.cov(Y.T)
    assert np.linalg.norm(apart) < 0.35 * np.linalg.norm(np.cov(Y.T))


@pytest.mark.parametrize("term", [0, 1])
def test_a_folds_target_is_unbiased_and_uncorrelated_with_its_training_map(term):
    """With Y = I, a map holds each subject's weight. The second term is a category of one."""
    n, rng = 21, np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=n), np.arange(n) == 4])
    study = model(Graph.chain(n)).study(X, np.eye(n), None, None, keep_images=False)
    splits = CVSplits.of(study, term_directions(study.basis)[term])
    Z, targets = splits.Z[:, :ALL] * study.sigma, splits.targets[:, :ALL] * study.sigma
    np.testing.assert_allclose(np.sum(Z * targets, axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(X.T @ targets, X.T @ Z, atol=1e-5)
    np.testing.assert_allclose(np.sum(Z**2, axis=0), 1, atol=1e-6)
    assert term == 1 or np.abs(Z[np.arange(n), study.sums.folds]).max() < 1e-6
    has_weight = splits.weights[:ALL] > 0
    precisions = 1 / np.sum(targets**2, axis=0)
    np.testing.assert_allclose(splits.weights[:ALL][has_weight], precisions[has_weight], 1e-4)


def test_smoothing_is_the_matrix_exponential():
    smoother = Smoother(Graph.grid((5, 6)))
    maps = np.random.default_rng(0).normal(size=(30, MAPS))
    generator = smoother.step.toarray() - np.eye(30)
    for time, found in zip([0, *smoother.times], smoother.at_each_width(maps), strict=True):
        np.testing.assert_allclose(found, expm(time * generator) @ maps, atol=0.02)


def test_the_recorded_choices_give_the_map_again():
    X, noise = drawn()
    Y = noise + X * (0.5 * PATCH + 0.3)
    fitted, (study, _) = model().fit(X, Y), noise_of(X, Y)
    splits = CVSplits.of(study, direction := term_directions(study.basis)[0])
    again = blenders(study)(direction).apply(fitted.blends_[0], splits.Z)[:, ALL]
    size = np.linalg.norm(X - X.mean()) / study.sigma
    assert np.sqrt(np.mean((again - size * fitted.coef_[0]) ** 2)) < 0.03


def test_the_tolerance_changes_no_choice_and_bounds_the_change():
    X, noise = drawn()
    Y = noise + X * PATCH
    loose, tight = model().fit(X, Y), model(tol=1e-6).fit(X, Y)
    assert loose.blends_[0].penalties == tight.blends_[0].penalties
    assert tight.error_bound_ <= 1e-6
    se = loose.sigma_ / np.linalg.norm(X - X.mean())
    assert np.sqrt(np.mean((loose.coef_ - tight.coef_) ** 2)) / se <= loose.error_bound_ + 1e-6


def test_constant_nodes_have_no_effect_even_beside_one():
    X, noise = drawn()
    Y = noise + X * PATCH
    Y[:, 40:60] = 7.3
    fitted = model().fit(X, Y)
    assert not fitted.coef_[0, 40:60].any()
    assert abs(fitted.coef_[0, 34:39].mean() - 1) < 0.3


def test_lesion_masks_give_a_better_map_than_least_squares():
    rng = np.random.default_rng(0)
    X = rng.choice([0.0, 1.0], (8000, 1))
    start = rng.uniform(10, 90, (8000, 1)) * (1 - 0.4 * X)
    Y = np.abs(np.arange(M) - start) < rng.uniform(2, 15, (8000, 1))
    truth, errors = ols(X, Y), np.zeros(2)
    for rows in np.arange(240).reshape(6, 40):
        maps = model().fit(X[rows], Y[rows]).coef_, ols(X[rows], Y[rows])
        errors += [np.mean((b - truth) ** 2) for b in maps]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("noise_sd", [0, 1e-5])
def test_with_little_or_no_noise_it_is_least_squares(noise_sd):
    X, noise = drawn()
    fitted = model().fit(X, noise_sd * noise + X * PATCH)
    np.testing.assert_allclose(fitted.coef_[0], PATCH, atol=1e-5)
    assert fitted.converged_


def test_a_category_of_one_is_judged_by_the_others_noise():
    errors = np.zeros(2)
    for seed in range(6):
        X, noise = drawn(seed, p=2)
        X[:, 1] = np.arange(40) == 7
        Y = noise + np.outer(X[:, 1], 3 * PATCH)
        errors += [np.mean((b[1] - 3 * PATCH) ** 2) for b in (model().fit(X, Y).coef_, ols(X, Y))]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("graph", [Graph.from_edges([], M), Graph.chain(1), Graph.grid((10, 12))])
@pytest.mark.parametrize("n", [6, 9])
def test_few_subjects_on_any_graph_keep_a_strong_effect(graph, n):
    X, noise = drawn(n=n)
    fitted = model(graph).fit(X, (noise + X * (30 + 10 * PATCH))[:, : graph.n_nodes])
    np.testing.assert_allclose(fitted.coef_[0], (30 + 10 * PATCH)[: graph.n_nodes], atol=5)


def test_copies_of_a_subject_in_one_group_do_not_pass_for_an_effect():
    X, Y = (np.repeat(x, 4, axis=0) for x in drawn(n=20))
    grouped, leaky = (model().fit(X, Y, groups=x).coef_ for x in (np.arange(80) // 4, None))
    assert grouped.std() < 0.7 * leaky.std()


@pytest.mark.parametrize(
    ("options", "n", "groups", "cause"),
    [
        ({}, 5, None, "at least 6 subjects, but there are 5"),
        ({}, 40, np.arange(40) % 3, "only 3 groups"),
        ({"lam": 0.5}, 40, None, "chooses each term's penalties itself"),
        ({"order": 2}, 40, None, "cannot penalise second differences"),
        ({"solver": "admm"}, 40, None, "solver of its own"),
    ],
)
def test_refusals_name_the_cause(options, n, groups, cause):
    with pytest.raises(InputError, match=cause):
        model(**options).fit(*drawn(n=n), groups=groups)


def test_at_lam_0_it_is_least_squares():
    X, Y = drawn()
    np.testing.assert_allclose(model(lam=0).fit(X, Y).coef_, ols(X, Y), atol=1e-10)


def test_threads_and_pickling_change_nothing():
    X, Y = drawn(p=3)
    one, two = model().fit(X, Y), GFMR(GRAPH, method="adaptive", threads=2).fit(X, Y)
    np.testing.assert_array_equal(one.coef_, two.coef_)
    assert pickle.loads(pickle.dumps(one)).blends_ == two.blends_
