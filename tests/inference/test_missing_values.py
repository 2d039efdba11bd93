"""Intervals and tests on the observed values alone."""

from itertools import product

import numpy as np
import pytest
from reference import available_cases, blocks, with_missing
from scipy import stats

from gfmr_cli import GFMR, Graph, bootstrap, permutation_test
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.fdr import benjamini_hochberg
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.runner import generator

CHAIN = Graph.chain(30)
PLAIN = GFMR(CHAIN, 0, min_coverage=0.2, threads=1)


@pytest.mark.parametrize("statistic", ["max", "cluster-mass", "combined"])
def test_t_and_its_fdr_are_those_of_the_available_cases(statistic):
    X, Y = blocks(30, 2, 30)
    Y = with_missing(Y + 1000)
    test = permutation_test(PLAIN, X, Y, 1, 19, statistic=statistic)
    estimates, errors, df, _ = available_cases(np.column_stack([X, np.ones(30)]), Y)
    t = estimates[1] / errors[1]
    np.testing.assert_allclose(test.ordinary, t, rtol=1e-4)
    expected = benjamini_hochberg(2 * stats.t.sf(np.abs(t), df))
    np.testing.assert_allclose(np.log(test.p_fdr), np.log(expected), rtol=5e-3, atol=1e-3)


def test_f_within_blocks_that_a_gap_may_empty():
    X, Y = blocks(30, 2, 30, 1)
    Y, site = with_missing(Y), np.arange(30) // 10
    Y[:10, 20:] = np.nan
    test = permutation_test(PLAIN, X, Y, np.eye(2), 19, blocks=site)
    *_, df, full = available_cases(np.hstack([X, np.eye(3)[site]]), Y)
    reduced = available_cases(np.eye(3)[site], Y)[3]
    np.testing.assert_allclose(test.ordinary, (reduced * (df + 2) / full - df) / 2, rtol=1e-4)


def test_a_mean():
    Y = with_missing(np.random.default_rng(0).normal(0.5, size=(20, 30)))
    model = GFMR(CHAIN, 0, center=False, min_coverage=0.2)
    test = permutation_test(model, np.ones(20), Y, 0, 19, statistic="combined")
    expected = stats.ttest_1samp(Y, 0, nan_policy="omit").statistic
    np.testing.assert_allclose(test.ordinary, expected, rtol=1e-4)


@pytest.mark.parametrize("grouped", [False, True])
def test_other_terms_effects_change_no_p(grouped):
    X, Y = blocks(30, 2, 30, 2)
    Y, groups = with_missing(Y), np.arange(30) % 15 if grouped else None
    shuffled = Y + 50 + np.outer(X[:, 1], np.arange(30))
    one, other = (
        permutation_test(PLAIN, X, x, 0, 39, statistic="combined", groups=groups)
        for x in (Y, shuffled)
    )
    np.testing.assert_allclose(one.statistic, other.statistic, atol=5e-3)


@pytest.mark.parametrize("statistic", ["max", "tfce", "focal"])
@pytest.mark.usefixtures("fwe_only")
def test_the_level_holds_when_one_group_has_the_gaps(statistic):
    """Binomial(150, 0.2) is 30 ± 4.9. At twice the rate it reaches 45 with probability 0.99."""
    rng, x, rejected = np.random.default_rng(0), 1.0 * (np.arange(30) < 12), 0
    for seed in range(150):
        Y = 5 + rng.normal(size=(30, 30)) + rng.normal(size=(30, 1))
        for row in Y[14:]:
            row[: rng.integers(10, 28)] = np.nan
        test = permutation_test(PLAIN, x, Y, 0, 9, seed, statistic=statistic)
        rejected += test.p_fwe.min() <= 0.2
    assert 0.1 < rejected / 150 < 0.3


def test_an_effect_is_found_in_a_gap_and_nothing_at_a_node_left_out():
    rng, x = np.random.default_rng(0), np.arange(40) % 2
    Y = rng.normal(size=(40, 30)) + 2.5 * np.outer(x, np.arange(30) < 8)
    Y[:16, :12] = Y[2:, 29] = np.nan
    test = permutation_test(PLAIN, x, Y, 0, 199, statistic="combined")
    assert (test.p_fwe[:8] <= 0.05).all() and (test.p_fwe[10:] > 0.05).all()
    assert test.p_fwe[29] == 1 and np.isnan(bootstrap(PLAIN, x, Y, 5).se[0, 29])


def test_replicates_are_refits_of_the_resampled_rows():
    X, Y = blocks(30, 2, 30)
    Y, model = with_missing(Y), GFMR(CHAIN, 0.2, min_coverage=0)
    drawn = [generator(0, r).integers(30, size=30) for r in range(2)]
    refits = [model.fit(X[rows], Y[rows]).coef_ for rows in drawn]
    found = bootstrap(model, X, Y, 2, interval="percentile", level=0.9999)
    np.testing.assert_allclose(found.lower, np.min(refits, axis=0), atol=0.03)


def test_intervals_cover_where_few_subjects_are_left():
    """Of 800 intervals in each third, 40 ± 6.2 miss. At twice that rate 96% exceed the limit."""
    rng, covered = np.random.default_rng(0), []
    for seed in range(80):
        x, Y = np.arange(36) % 2, rng.normal(size=(36, 30))
        Y[:26, :10] = Y[:12, 10:20] = np.nan
        found = bootstrap(PLAIN, x, Y, 100, seed)
        covered.append((found.lower <= 0) & (found.upper >= 0))
    misses = 800 - np.reshape(covered, (80, 3, 10)).sum(axis=(0, 2))
    assert misses.min() >= 16 and misses.max() <= 65


def test_adaptive_percentiles_are_wider_where_values_are_missing():
    X, Y = blocks(40, 1, 30)
    Y[:24, :10] = np.nan
    model = GFMR(CHAIN, method="adaptive", min_coverage=0.2)
    se = bootstrap(model, X, Y, 60, interval="percentile").se[0]
    assert se[:10].mean() > 1.15 * se[20:].mean() > 0


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("kind", ["flip", "permute"])
def test_each_nodes_own_regressor_is_shuffled_among_its_scans(q, kind):
    X, Y = blocks(30, 3, 30)
    Y = with_missing(Y)
    study = PLAIN.study(X, Y, None, None, True)
    hypothesis = Hypothesis.of("x", study.basis, np.eye(4)[:q])
    smith = Smith.of(study, hypothesis, Scheme(kind, False), 1)
    orders, signs = smith.fit(study, [generator(0, r) for r in range(3)]).drawn
    found = np.sum(smith.local.correlations(orders, signs) ** 2, axis=1)
    rank = np.argsort(smith.local.ranked if q > 1 else np.argsort(hypothesis.X[:, 0]))
    for b, (at, node) in product(range(3), enumerate(study.nodewise.local_nodes)):
        seen, order = np.isfinite(Y[:, node]), np.arange(30)
        rows = np.flatnonzero(seen)
        order[rows[np.argsort(rank[orders[b, rows]])]] = rows[np.argsort(rank[rows])]
        Z = np.column_stack([np.ones(30), X[:, q:]]) * seen[:, None]
        left = np.diag(seen * 1.0) - Z @ np.linalg.pinv(Z)
        shuffled = left @ (signs[b, :, None] * (left @ X[:, :q])[order])
        y = left @ np.nan_to_num(Y[:, node])
        assert found[b, at] == pytest.approx(
            y @ shuffled @ np.linalg.pinv(shuffled) @ y / (y @ y), abs=1e-4
        )


@pytest.mark.usefixtures("fwe_only")
def test_the_level_holds_for_skewed_values_where_two_of_a_group_are_left():
    """Binomial(200, 0.2) is 40 ± 5.7. At twice the rate it exceeds 62 with probability 0.99."""
    rng, x, rejected = np.random.default_rng(0), 1.0 * (np.arange(40) < 12), 0
    for seed in range(200):
        Y = rng.lognormal(size=(40, 30))
        Y[2:12, :24] = np.nan
        rejected += permutation_test(PLAIN, x, Y, 0, 9, seed).p_fwe.min() <= 0.2
    assert 18 <= rejected <= 62


@pytest.mark.parametrize("missing, counts", [(slice(1, 32, 2), False), (slice(16), True)])
def test_missingness_in_one_group_has_no_part_in_focals_components(missing, counts):
    rng, x = np.random.default_rng(0), np.arange(40) % 2
    Y = rng.normal(size=(40, 30)) + rng.normal(size=(40, 1)) + np.outer(x, np.arange(30) > 25)
    Y[missing, :15] = np.nan
    other = Y.copy()
    other[:, :15] += 5 * rng.normal(size=(40, 1))
    one, two = (permutation_test(PLAIN, x, y, 0, 9, statistic="focal") for y in (Y, other))
    assert one.statistic[18:].any()
    assert np.allclose(one.statistic[18:], two.statistic[18:], atol=1e-3) != counts


@pytest.mark.parametrize("q", [1, 2])
def test_flips_leave_out_nodes_that_rest_on_one_group(q):
    rng, groups = np.random.default_rng(0), np.arange(60) // 2
    X = np.eye(3)[groups % 3, :q]
    X = np.hstack([X, rng.normal(size=(60, 1))])
    Y = rng.normal(size=(60, 30)) + 4 * X[:, :1]
    Y[(groups % 3 == 0) & (groups > 0), :10] = Y[groups < 9, 10:20] = np.nan
    test = permutation_test(PLAIN, X, Y, np.eye(q + 1)[:q], 99, statistic="tfce", groups=groups)
    if q == 1:
        assert test.n_untested == 10 and (test.p_fwe[:10] == 1).all()
        assert (test.p_fdr[:10] == 1).all() and (test.ordinary[:10] > 2).all()
    else:  # That group holds less than one of the F test's two directions.
        assert test.n_untested == 0
    assert (test.p_fwe[10:] <= 0.05).all()
