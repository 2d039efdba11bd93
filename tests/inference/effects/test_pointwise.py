import numpy as np
import pytest
import statsmodels.api as sm
from mixed_reference import Gls, covariance
from scipy import optimize, special, stats

from gfmr_cli import GFMR, Graph, bootstrap, permutation_test
from gfmr_cli.inference.effects.pointwise import log_f_tail


def permuted(X, Y, term=0, **how):
    model = GFMR(Graph.chain(Y.shape[1]), lam=0, min_coverage=0.5, threads=1)
    return permutation_test(model, X, Y, term, n_perm=1, **how)


@pytest.fixture
def drawn():
    rng = np.random.default_rng(2)
    X = np.column_stack([np.arange(40) % 2, rng.normal(size=(40, 2))])
    Y = 50 + X @ rng.normal(0, 0.6, (3, 12)) + rng.normal(size=(40, 12))
    Y[:, 6:][rng.random((40, 6)) < 0.2] = np.nan
    return X, Y


@pytest.mark.parametrize("blocks", [None, np.arange(40) // 10])
def test_each_nodes_results_are_those_of_statsmodels(drawn, blocks):
    X, Y = drawn
    t, F = permuted(X, Y, blocks=blocks), permuted(X, Y, np.eye(3)[1:], blocks=blocks)
    negative = permuted(X, Y, blocks=blocks, side="negative")
    means = np.ones((40, 1)) if blocks is None else np.eye(4)[blocks]
    for v, y in enumerate(Y.T):
        fit, seen = sm.OLS(y, np.hstack([X, means]), missing="drop").fit(), np.isfinite(y)
        others = np.hstack([X[:, 1:], means])[seen]
        r = np.corrcoef([sm.OLS(x[seen], others).fit().resid for x in (X[:, 0], y)])[0, 1]
        p, joint = fit.pvalues[0], fit.f_test(np.eye(len(fit.params))[1:3]).pvalue
        z = stats.norm.isf(p / 2) * np.sign(r)
        ours = t.estimate, t.r, t.d, t.logp, t.z, negative.logp, F.logp, F.z
        theirs = fit.params[0], r, fit.params[0] / fit.scale**0.5, -np.log10(p), z
        theirs += -np.log10(stats.norm.cdf(z)), -np.log10(joint), stats.norm.isf(joint)
        np.testing.assert_allclose([x[v] for x in ours], theirs, 1e-4, 1e-5)
    assert F.r is F.d is None and not t.is_robust


def test_the_tail_of_f_stays_exact_beyond_underflow():
    """With two numerator degrees of freedom the tail is (1 + 2F/df)^(−df/2)."""
    F, df = np.geomspace(1, 1e5, 30), np.full(30, 900.0)
    np.testing.assert_allclose(log_f_tail(F, 2, df), -450 * np.log1p(F / 450), 1e-9)
    assert log_f_tail(F, 2, df)[-1] < -2000


def test_repeated_scans_get_the_p_of_their_subjects_means():
    rng = np.random.default_rng(0)
    subject, arm = np.arange(60) // 3, np.arange(20) % 2
    Y = (rng.normal(size=(20, 8)) + arm[:, None])[subject] + rng.normal(0, 0.3, (60, 8))
    test, means = permuted(arm[subject], Y, groups=subject), Y.reshape(20, 3, 8).mean(axis=1)
    expected = stats.ttest_ind(means[arm == 1], means[arm == 0]).pvalue
    np.testing.assert_allclose(10**-test.logp, expected, 1e-3)
    assert test.is_robust


def test_a_robust_f_of_repeated_scans_holds_its_level():
    """Of 2,000 independent null nodes, 100 ± 10 have p ≤ 0.05. The ordinary F gives over 500."""
    rng, subject = np.random.default_rng(0), np.arange(90) // 3
    Y = rng.normal(size=(30, 2000))[subject] + rng.normal(0, 0.3, (90, 2000))
    test = permuted(np.eye(3)[subject % 3, 1:], Y, np.eye(2), groups=subject)
    assert 60 <= np.sum(test.logp >= -np.log10(0.05)) <= 135
    assert np.sum(stats.f.sf(test.ordinary, 2, 87) <= 0.05) > 500


def test_a_mixed_models_effect_sizes_use_its_own_variances():
    rng, subject, time = np.random.default_rng(1), np.arange(72) // 3, np.arange(72) % 3
    X = np.column_stack([subject % 2, time])
    Y = 2 * rng.normal(size=(24, 3))[subject] + rng.normal(size=(72, 3)) + X[:, :1]
    effects = {"groups": subject, "random": np.ones((72, 1))}
    test = permuted(X, Y, **effects)
    for v, y in enumerate(Y.T):

        def gls(ratio, y=y):
            V = covariance([(subject, effects["random"], np.full((1, 1), ratio))])
            return Gls.of(sm.add_constant(X, prepend=False), y, V)

        ratio = optimize.minimize_scalar(lambda x: gls(x).criterion, bounds=(0, 50)).x
        fit = gls(ratio)
        t = fit.beta[0] / fit.variances[0] ** 0.5  # In a balanced design it has 24 − 2 df.
        expected = fit.beta[0] / (fit.scale * (1 + ratio)) ** 0.5, t / (t**2 + 22) ** 0.5
        np.testing.assert_allclose([test.d[v], test.r[v]], expected, 2e-3)
        assert 10 ** -test.logp[v] == pytest.approx(2 * stats.t.sf(abs(t), 22), rel=0.02)


def limits(x, Y):
    model = GFMR(Graph.chain(Y.shape[1]), lam=0, threads=1)
    return bootstrap(model, x, Y, 2, interval="simultaneous")


def test_in_normal_noise_the_intervals_are_near_the_textbooks():
    rng, n = np.random.default_rng(0), 400
    x, group, noise = rng.normal(size=n), np.arange(n) % 2, rng.normal(size=(n, 5))
    ours = limits(x, Y := 0.5 * x[:, None] + noise)
    fisher = np.transpose([stats.pearsonr(x, y).confidence_interval() for y in Y.T])
    np.testing.assert_allclose([ours.r_lower[0], ours.r_upper[0]], fisher, atol=0.02)
    ours = limits(group, Y := 0.8 * group[:, None] + noise)
    for v, t in enumerate(stats.ttest_ind(Y[group == 1], Y[group == 0]).statistic):
        exact = special.nctdtrinc(n - 2, [0.975, 0.025], t) * (4 / n) ** 0.5
        np.testing.assert_allclose([ours.d_lower[0, v], ours.d_upper[0, v]], exact, atol=0.015)


def test_the_intervals_cover_in_skewed_noise_where_normal_theory_does_not():
    """2,000 independent nodes give a coverage to ±0.006. A doubled rate of misses gives 0.90."""
    rng, group = np.random.default_rng(0), np.arange(100) % 2
    ours = limits(group, 1.5 * group[:, None] + rng.exponential(size=(100, 2000)))
    assert 0.92 < np.mean((ours.d_lower <= 1.5) & (ours.d_upper >= 1.5)) < 0.985
    assert 0.92 < np.mean((ours.r_lower <= 0.6) & (ours.r_upper >= 0.6)) < 0.985
    d = (ours.d_lower + ours.d_upper) / 2
    assert np.mean(np.abs(d - 1.5) <= 1.96 * np.sqrt(0.04 + d**2 / 196)) < 0.9


def test_the_default_test_of_groups_keeps_the_least_squares_estimate():
    rng, family = np.random.default_rng(0), np.repeat(np.arange(150), 1 + np.arange(150) % 3)
    x = rng.normal(size=300)
    Y = rng.normal(size=(150, 4))[family] + rng.normal(size=(300, 4)) + 0.3 * x[:, None]
    test = permuted(x, Y, groups=family)
    for v, y in enumerate(Y.T):
        fit = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": family})
        assert test.estimate[v] == pytest.approx(fit.params[1], rel=1e-5)
        assert test.z[v] == pytest.approx(fit.tvalues[1], rel=0.12)
