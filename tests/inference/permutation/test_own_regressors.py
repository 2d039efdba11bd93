import numpy as np
import pytest
import statsmodels.api as sm
from weighted_reference import EXTENSIONS, Layered, whitened_residuals

from gfmr_cli import GFMR, Graph, InputError, bootstrap, permutation_test
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.own_regressors import weighted_test
from gfmr_cli.inference.permutation.scores import GroupScores
from gfmr_cli.inference.runner import generator
from gfmr_cli.runtime.threads import Workers

GRAPH = Graph.chain(18)


def prepared(study, given, q, kind):
    model = GFMR(GRAPH, 0, min_coverage=study.coverage)
    built = model.study(study.X, study.Y, groups=None, keep_images=True, **given)
    hypothesis = Hypothesis.of("", built.basis, np.eye(5)[:q])
    return weighted_test(built, hypothesis, Scheme(kind, False), 1)


@pytest.mark.parametrize("names", EXTENSIONS, ids="+".join)
@pytest.mark.parametrize("q, kind", [(1, "flip"), (2, "flip"), (1, "permute"), (2, "permute")])
def test_a_shuffle_is_a_weighted_regression_on_the_nodes_own_regressor(names, q, kind):
    study = Layered(is_complete=kind == "permute")
    smith, shuffled = prepared(study, given := study.given(*names), q, kind)
    orders, signs = smith.fit(shuffled, [None, generator(0, 1), generator(0, 2)]).drawn
    found = smith.local.correlations(orders, signs)
    assert "variance_groups" not in names or (study.site[orders] == study.site).all()
    for v in range(18):
        w = smith.local.roots[:, v].astype(float) ** 2
        Z = np.hstack([study.X[:, q:], study.adjusted_for(v, given)])
        x, y = (whitened_residuals(values, Z, w) for values in (study.X[:, :q], study.Y[:, v]))
        for ours, order, sign in zip(found[..., v], orders, signs, strict=True):
            own = whitened_residuals(
                x[order] * sign[:, None], np.sqrt(w)[:, None] * Z, 1.0 * (w > 0)
            )
            theirs = np.linalg.qr(own)[0].T @ y / np.linalg.norm(y)
            assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(theirs), abs=2e-5)


def test_the_weights_of_a_test_are_those_of_the_model_without_the_effect():
    study = Layered()
    smith, _ = prepared(study, given := study.given("variances"), 1, "flip")
    null = GFMR(GRAPH, 0).fit(study.X[:, 1], study.Y, **given)
    np.testing.assert_allclose(smith.local.roots**2, study.weights(null), rtol=1e-5)


@pytest.mark.parametrize("names", EXTENSIONS, ids="+".join)
def test_t_and_f_are_those_of_the_fitted_model(names):
    study = Layered()
    model = GFMR(GRAPH, 0).fit(study.X, study.Y, **(given := study.given(*names)))
    t, F = (permutation_test(model, study.X, study.Y, x, 9, **given) for x in ([1, -1], np.eye(2)))
    for v, w in enumerate(study.weights(model).T):
        design = np.hstack([study.X, study.adjusted_for(v, given)])
        theirs, rows = sm.WLS(study.Y[:, v], design, w).fit(), np.eye(design.shape[1])
        contrast = theirs.t_test(rows[0] - rows[1])
        assert t.ordinary[v] == pytest.approx(contrast.tvalue.item())
        assert t.estimate[v] == pytest.approx(contrast.effect.item())
        assert F.ordinary[v] == pytest.approx(theirs.f_test(rows[:2]).fvalue)
        if "variance_groups" not in names and not t.is_robust:
            assert 10 ** -t.logp[v] == pytest.approx(contrast.pvalue)


def null_study(name, rng):
    """Least squares errs far too often in each."""
    x, Y = 1.0 * (np.arange(30) < 8), rng.normal(size=(30, 18))
    if name == "image_confounds":
        grey = rng.normal(size=Y.shape) + 1.5 * x[:, None]
        return x, Y + grey, grey
    variances = 1 + np.outer(x, 3 + 12 * (np.arange(18) < 5))
    return x, Y * np.sqrt(variances), variances if name == "variances" else x


@pytest.mark.parametrize("name", ["image_confounds", "variances", "variance_groups"])
def test_the_family_wise_error_holds(name, fwe_only):
    """At a level of 0.1, 20 ± 4.2 of 200 studies err. Twice the rate would give 40 ± 5.7."""
    n_false, model = 0, GFMR(GRAPH, threads=1)
    for seed in range(200):
        x, Y, values = null_study(name, np.random.default_rng(seed))
        test = permutation_test(model, x, Y, 0, 19, seed, statistic="combined", **{name: values})
        n_false += test.p_fwe.min() <= 0.1
    assert 8 <= n_false <= 31


@pytest.mark.parametrize("name", ["image_confounds", "variances", "variance_groups"])
def test_intervals_cover_and_an_effect_is_found(name):
    covered, truth = [], 5.0 * (np.arange(18) > 11)
    for seed in range(25):
        x, Y, values = null_study(name, np.random.default_rng(seed))
        model, Y = GFMR(GRAPH, 0, threads=1), Y + np.outer(x, truth)
        found = bootstrap(model, x, Y, 60, seed, **{name: values})
        covered.append((found.lower <= truth) & (truth <= found.upper))
    assert 0.92 < np.mean(covered) < 0.985  # 450 nodes have a standard error of 0.01.
    for statistic in "max", "cluster-mass", "tfce", "focal", "combined":
        test = permutation_test(model, x, Y, 0, 199, statistic=statistic, **{name: values})
        assert test.p_fwe[12:].min() <= 0.05 < test.p_fwe[:11].min()


def test_signs_are_flipped_unless_permuting_is_asked_for_and_valid():
    study, model = Layered(), GFMR(GRAPH, 0, min_coverage=0.3)
    within, between = np.arange(30) % 2, study.site == 0

    def scheme(x, Y=study.Y, **options):
        return permutation_test(model, x, Y, 0, 9, variance_groups=study.site, **options).scheme

    assert (scheme(within), scheme(within, scheme="permute")) == ("flip", "permute")
    with pytest.raises(InputError, match="differs between the variance groups"):
        scheme(between, scheme="permute")
    with pytest.raises(InputError, match="some values are missing"):
        scheme(within, Layered(is_complete=False).Y, scheme="permute")
    assert scheme(np.arange(30) == 3) == "permute"  # One scan has all the information.


def test_a_mixed_models_weights_do_not_know_the_signs_that_are_flipped():
    study, subject = Layered(n=60), np.arange(60) // 3
    given = {"groups": subject, "random": np.ones(60), "variance_groups": study.site}
    signs, Y, sizes = np.resize([1, 1, -1], 20)[subject, None], study.Y - study.Y.mean(), []
    for values in Y, signs * Y:
        built = GFMR(GRAPH, 0, center=False).study(
            study.X[:, 1], values, None, keep_images=True, **given
        )
        hypothesis = Hypothesis.of("", built.basis, np.eye(1))
        sizes.append(np.abs(GroupScores.of(built, hypothesis, Workers(1)).scores))
    np.testing.assert_allclose(*sizes, atol=2e-3)
