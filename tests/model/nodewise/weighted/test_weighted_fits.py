import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from reference import incidence
from weighted_reference import EXTENSIONS, Layered, weighted_optimum, whitened_residuals

from gfmr_cli import GFMR, Graph, InputError, bootstrap, permutation_test
from gfmr_cli.design.basis import Reduction
from gfmr_cli.model.nodewise.weighted import own_designs

GRAPH = Graph.grid((6, 3))
each_model = pytest.mark.parametrize("names", EXTENSIONS, ids="+".join)
each_coverage = pytest.mark.parametrize("is_complete", [True, False])


def fitted(study, given, **options):
    model = GFMR(GRAPH, min_coverage=study.coverage, threads=1, **options)
    return model.fit(study.X, study.Y, **given)


@each_model
@each_coverage
def test_estimates_and_standard_errors_are_those_of_statsmodels(names, is_complete):
    study = Layered(is_complete=is_complete)
    model = fitted(study, given := study.given(*names), method="ols")
    for v, (y, w) in enumerate(zip(study.Y.T, study.weights(model).T, strict=True)):
        design = np.hstack([study.X, study.adjusted_for(v, given)])[w > 0]
        if np.linalg.matrix_rank(design) < design.shape[1]:  # The first site is missing.
            design = np.delete(design, 3, axis=1)
        theirs = sm.WLS(y[w > 0], design, w[w > 0]).fit()
        np.testing.assert_allclose(model.coef_[:, v], theirs.params[:2], atol=1e-9)
        np.testing.assert_allclose(model.variance_[:, v], theirs.bse[:2] ** 2, rtol=1e-8)
        assert (model.dof_[:, v] <= theirs.df_resid).all()
        assert "variance_groups" in names or (model.dof_[:, v] == theirs.df_resid).all()
        if is_complete:
            assert model.intercept_[v] == pytest.approx(theirs.params[2])


@each_model
@each_coverage
def test_the_penalised_fit_is_as_near_to_cvxpy_as_it_says(names, is_complete):
    study = Layered(1, is_complete=is_complete)
    model = fitted(study, given := study.given(*names), lam=0.15)
    D, weights = incidence(GRAPH.edges, 18), study.weights(model)
    _, distance = weighted_optimum(study, given, weights, D, 0.15)
    assert distance(model.coef_) - 2e-5 <= model.error_bound_ <= 0.01
    assert distance(fitted(study, given, lam=0).coef_) > 0.3
    if is_complete:  # The intercept is fitted anew beside the penalised maps.
        roots, left = np.sqrt(weights[:, 0]), study.Y[:, 0] - study.X @ model.coef_[:, 0]
        others = np.linalg.pinv(roots[:, None] * study.adjusted_for(0, given)) @ (roots * left)
        assert model.intercept_[0] == pytest.approx(others[0])


@pytest.mark.parametrize("method", ["ols", "gfmr", "adaptive"])
def test_equal_weights_and_a_constant_confound_change_nothing(method):
    study, options = Layered(), {"lam": 0.2} if method == "gfmr" else {"method": method}
    plain = fitted(study, study.given(), **options).coef_
    for name, values in ("variances", 3.0), ("image_confounds", 0.7), ("variance_groups", 1):
        shape = 30 if name == "variance_groups" else study.Y.shape
        model = fitted(study, study.given() | {name: np.full(shape, values)}, **options)
        np.testing.assert_allclose(model.coef_, plain, atol=1e-9 if method == "ols" else 0.02)


def test_a_constant_confound_does_not_take_the_place_of_a_tested_mean():
    study = Layered()
    study.grey[:, :5] = np.float32(0.1) * np.ones(5)
    model = GFMR(GRAPH, 0, center=False).fit(np.ones(30), study.Y, image_confounds=study.grey)
    np.testing.assert_allclose(model.coef_[0, :5], study.Y[:, :5].mean(axis=0))
    assert model.dof_[0].tolist() == [29] * 5 + [28] * 13


def test_a_confound_that_equals_the_term_leaves_it_without_a_test():
    study = Layered()
    study.grey[:, 4] = 2 + study.X[:, 0]
    model = fitted(study, given := study.given("image_confounds"), lam=0.1)
    assert np.isnan(model.variance_[:, 4]).tolist() == [True, False] and model.converged_
    assert np.isfinite(model.coef_).all()
    test = permutation_test(GFMR(GRAPH, 0), study.X, study.Y, 0, 19, **given)
    assert test.ordinary[4] == 0 and test.p_fwe[4] == 1


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_do_not_matter(scale):
    study = Layered()
    given = study.given("variances", "image_confounds")
    expected = fitted(study, given, method="ols").coef_
    study.Y *= scale
    given |= {"variances": study.variances * scale**2, "image_confounds": study.grey / scale}
    np.testing.assert_allclose(
        fitted(study, given, method="ols").coef_ / scale, expected, atol=1e-5
    )


def test_many_levels_several_confounds_and_small_blocks(monkeypatch):
    monkeypatch.setattr(own_designs, "VALUES_AT_ONCE", 1)
    study = Layered(n=60, M=150)
    levels, images = np.eye(15)[np.arange(60) // 4, 1:], [study.grey, study.variances]
    model = GFMR(Graph.chain(150), 0).fit(study.X, study.Y, levels, image_confounds=images)
    for v in 0, 70, 149:
        design = np.column_stack([study.X, np.ones(60), levels, *(x[:, v] for x in images)])
        ours = [*model.coef_[:, v], model.intercept_[v], *model.confound_coef_[:, v]]
        np.testing.assert_allclose(ours, (np.linalg.pinv(design) @ study.Y[:, v])[:-2], atol=1e-9)


@each_model
def test_folds_and_resamples_are_refits_with_the_same_weights(names):
    study = Layered(2, is_complete=False)
    model = GFMR(GRAPH, min_coverage=study.coverage, threads=1)
    weights = study.weights(fitted(study, given := study.given(*names), lam=0))
    built = model.study(study.X, study.Y, groups=None, keep_images=True, **given)
    fit, repeats = built.nodewise, np.random.default_rng(0).integers(1, 4, 30)
    reduction = Reduction.of(built.basis, np.repeat(np.arange(30), repeats))
    training, anything = built.sums.folds != 2, np.random.default_rng(0).normal(size=(2, 18))

    def squares_and_slopes(counts, maps):
        for v in range(18):
            columns = np.column_stack([study.X, study.Y[:, v]])
            own = whitened_residuals(columns, study.adjusted_for(v, given), weights[:, v] * counts)
            yield np.sum((own @ [*maps[:, v], -1]) ** 2), np.linalg.pinv(own[:, :2]) @ own[:, 2]

    estimates = fit.without_fold(2), fit.estimate(reduction, repeats, fit.sums.total)
    for estimate, counts in zip(estimates, (training, repeats), strict=True):
        _, slopes = zip(*squares_and_slopes(counts, anything), strict=True)
        np.testing.assert_allclose(
            built.coefficients(estimate.C(estimate.Z))[:2].T, slopes, atol=1e-8
        )
    C = estimates[0].C(anything)
    maps = built.coefficients(C)[:2]
    whole, without = (sum(x for x, _ in squares_and_slopes(y, maps)) for y in (1, training))
    error = fit.held_out_error(2, C) + built.sums.squares.sum() / 5
    assert error == pytest.approx(whole - without)


def test_a_pickled_model_keeps_its_variances_and_insists_on_the_same_arguments():
    study = Layered()
    model = pickle.loads(pickle.dumps(fitted(study, study.given("variance_groups"), lam=0)))
    assert model.group_variances_.shape == (3, 18) and model.tau2_ is None
    with pytest.raises(InputError, match="fitted with variance_groups; give the same"):
        bootstrap(model, study.X, study.Y, **study.given())
    with pytest.raises(InputError, match="fitted without variances; give none"):
        permutation_test(model, study.X, study.Y, **study.given("variance_groups", "variances"))


MIXED = {"groups": np.arange(30) // 3, "random": np.ones(30)}


@pytest.mark.parametrize(
    "options, names, more, words",
    [
        ({}, ["variances", "variance_groups"], {}, "--variances and --variance-groups cannot"),
        ({}, ["variances"], MIXED, "--variances cannot be combined with random effects"),
        ({}, ["image_confounds"], MIXED, "--image-confound cannot be combined with random"),
        ({"method": "tv-ols"}, ["variances"], {}, "method tv-ols works on whole images"),
        ({"solver": "admm"}, ["variance_groups"], {}, "solver admm works on whole images"),
        ({}, [], {"variances": -np.ones((30, 18))}, r"variances\[0, 0\] is -1.*t values"),
        ({}, [], {"variances": np.zeros((30, 18))}, "set min_coverage"),
        ({}, [], {"variances": np.ones((29, 18))}, "30 rows, but variances has 29"),
        ({}, [], {"image_confounds": np.ones((30, 17))}, "image_confounds must have .* 18 columns"),
        ({}, [], {"variance_groups": [None] * 30}, r"variance_groups\[0\] is missing"),
        ({}, [], {"variance_groups": range(30)}, "30 levels in 30 scans"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(options, names, more, words):
    study = Layered()
    with pytest.raises(InputError, match=words):
        fitted(study, study.given(*names) | more, **options)
