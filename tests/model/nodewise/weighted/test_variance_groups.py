import numpy as np
import pytest
from scipy import optimize, stats
from weighted_reference import Layered

from gfmr_cli import GFMR, Graph, permutation_test


def test_two_groups_at_one_node_give_welchs_test():
    rng, group = np.random.default_rng(0), np.arange(30) < 8
    y = rng.normal(size=30) * (1 + 3 * group) + 2 * group
    test = permutation_test(GFMR(Graph.chain(1), 0), group, y, 0, 19, variance_groups=group)
    theirs = stats.ttest_ind(y[group], y[~group], equal_var=False)
    assert test.ordinary[0] == pytest.approx(theirs.statistic, rel=1e-5)
    assert 10 ** -test.logp[0] == pytest.approx(theirs.pvalue, rel=1e-4)


def test_welchs_p_holds_over_a_map_where_students_does_not():
    """Of 4,000 independent nodes, 200 ± 14 should have p ≤ 0.05."""
    rng, group = np.random.default_rng(0), np.arange(40) < 8
    Y = rng.normal(size=(40, 4000)) * (1 + 2 * group[:, None]) * rng.uniform(1, 5, 4000)
    model = GFMR(Graph.chain(4000), 0).fit(group, Y, variance_groups=group)
    p = 2 * stats.t.sf(np.abs(model.coef_[0]) / np.sqrt(model.variance_[0]), model.dof_[0])
    assert 130 < np.sum(p <= 0.05) < 245
    assert np.sum(stats.ttest_ind(Y[group], Y[~group]).pvalue <= 0.05) > 800


def sites(local_sd):
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], [40, 20, 5])
    sds = np.outer([1, 1, 2], rng.uniform(1, 10, 600))
    sds[1, :150] *= local_sd
    x, Y = rng.normal(size=65), sds[site] * rng.normal(size=(65, 600))
    model = GFMR(Graph.chain(600), 0).fit(x, Y, np.eye(3)[site, 1:], variance_groups=site)
    return model.group_variances_ / sds**2, Y[site == 2].var(axis=0, ddof=1) / sds[2] ** 2


def test_a_site_of_five_borrows_from_the_other_sites_and_nodes():
    ours, alone = sites(1)
    assert np.median(ours, axis=1) == pytest.approx(1, abs=0.1)
    assert np.log(ours[2]).std() < 0.35 * np.log(alone).std()


def test_a_site_that_is_noisy_in_one_part_is_weighted_down_there_alone():
    ours, _ = sites(4)
    assert 0.7 < np.median(ours[1, :150]) < 1.3 and 0.8 < np.median(ours[1, 150:]) < 1.4


@pytest.mark.parametrize("method", ["ols", "gfmr", "adaptive"])
def test_fourfold_variances_lower_the_error(method):
    site, truth, errors = np.arange(60) % 2, 0.8 * (np.arange(300) // 30 == 4), np.zeros(2)
    for rng in map(np.random.default_rng, range(10)):
        x = rng.normal(size=60)
        Y = np.outer(x, truth) + (1 + site[:, None]) * rng.normal(size=(60, 300))
        for i, groups in enumerate([site, None]):
            model = GFMR(Graph.chain(300), method=method, threads=1)
            errors[i] += np.sum((model.fit(x, Y, variance_groups=groups).coef_ - truth) ** 2)
    assert errors[0] < 0.85 * errors[1]


def test_a_site_of_one_scan_and_a_site_without_noise_are_fitted():
    study = Layered()
    study.site[-1], study.Y[:10, :6] = 3, 0
    model = GFMR(Graph.chain(18), 0.1)
    model.fit(study.X, study.Y, np.eye(4)[study.site, 1:], variance_groups=study.site)
    assert model.converged_ and np.isfinite(model.variance_).all()
    assert (model.group_variances_ > 0).all()


@pytest.mark.parametrize("is_complete", [True, False])
def test_with_random_effects_it_is_reml_with_those_weights(is_complete):
    """Some subjects change sites between their visits."""
    study, rng = Layered(n=60, M=12, is_complete=is_complete), np.random.default_rng(1)
    subject, Z = (np.arange(60) + 1) // 3 % 20, np.column_stack([np.ones(60), study.X[:, 1]])
    study.Y += sum(2 * z[:, None] * rng.normal(size=(20, 12))[subject] for z in Z.T)
    given = study.given("variance_groups") | {"groups": subject, "random": Z}
    model = GFMR(Graph.chain(12), 0, min_coverage=study.coverage).fit(study.X, study.Y, **given)
    test = permutation_test(model, study.X, study.Y, 0, 9, **given)
    np.testing.assert_allclose(test.ordinary, model.coef_[0] / model.variance_[0] ** 0.5, 1e-5)
    for v in 5, 8, 11:
        w = study.weights(model)[:, v]
        X, y, z = np.hstack([study.X, study.free])[w > 0], study.Y[w > 0, v], Z[w > 0]
        same = np.equal.outer(subject[w > 0], subject[w > 0])

        def solved(theta, w=w, X=X, y=y, z=z, same=same):
            root = z @ [[theta[0], 0], theta[1:]]
            inverse = np.linalg.inv(np.diag(1 / w[w > 0]) + same * (root @ root.T))
            beta = np.linalg.solve(gram := X.T @ inverse @ X, X.T @ inverse @ y)
            scale = (y - X @ beta) @ inverse @ (y - X @ beta) / (len(y) - 5)
            logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1]
            return logs + (len(y) - 5) * np.log(scale), beta, scale * np.linalg.inv(gram)

        _, beta, covariance = solved(optimize.minimize(lambda x: solved(x)[0], [1, 0, 1]).x)
        np.testing.assert_allclose(model.coef_[:, v], beta[:2], atol=2e-3)
        np.testing.assert_allclose(model.variance_[:, v], np.diag(covariance)[:2], rtol=5e-3)


def test_with_random_effects_the_variances_are_the_residual_ones_and_the_maps_gain():
    rng, subject = np.random.default_rng(0), np.arange(120) // 3
    site, time, truth = subject % 2, np.tile([-1.0, 0, 1], 40), 0.5 * (np.arange(150) // 50 == 1)
    Y = 3 * rng.normal(size=(40, 150))[subject] + np.outer(time, truth)
    Y += (1 + 2 * site[:, None]) * rng.normal(size=Y.shape)
    mixed = {"groups": subject, "random": np.ones(120)}
    for method in "ols", "gfmr", "adaptive":
        ours, plain = (
            GFMR(Graph.chain(150), method=method).fit(time, Y, variance_groups=x, **mixed)
            for x in (site, None)
        )
        assert np.sum((ours.coef_ - truth) ** 2) < 0.75 * np.sum((plain.coef_ - truth) ** 2)
    np.testing.assert_allclose(np.median(ours.group_variances_, axis=1), [1, 9], rtol=0.15)
