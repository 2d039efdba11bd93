"""Family-wise error rates in small null studies, and the choice between permuting and flipping.

With 19 shuffles, a study's smallest FWE-corrected p is a multiple of 0.05. The number of n null
studies that reject at α is binomial, with probability α if the test is exact. Telling α from 2α
takes about 1,000 studies at α = 0.05, but only 200 at α = 0.25. So each design is checked at a
large α, and several designs together at 0.05.

A correct test exceeds each limit with a probability of about 1e-4 or less, whatever the seed. A
doubled error rate exceeds it with a probability of at least 0.95. The benchmarks measure the rates
in real data.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from benchmarks.cohorts import Cohort
from benchmarks.nulls import NULLS
from gfmr_cli import GFMR, Graph, InputError, permutation_test

GRAPH = Graph.grid((8, 8))
OLS = GFMR(GRAPH, lam=0, threads=1)
rng = np.random.default_rng(0)
SCANS = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 64)) / 2 + rng.normal(size=(400, 64))
COHORT = Cohort(SCANS, GRAPH, {}, np.arange(400))
DESIGNS = [
    "30 subjects, seven confounds",
    "Repeated measures, a between-subject term",
    "Blocks that differ in mean, variance and covariate",
    "Sign flips of differences",
    "F test of four levels",
]
SMALL_NOISY_GROUP = "4 of 45, three times as noisy"


def null_tests(design, seeds, **options):
    """Draw one null study of the design for each seed, and return their permutation tests."""
    tests = []
    for seed in seeds:
        null = NULLS[design][0](COHORT, np.random.default_rng(seed))
        X, model = null.X.reshape(len(null.Y), -1), GFMR(GRAPH, 0, null.center, threads=1)
        terms = np.eye(X.shape[1])
        tests.append(permutation_test(model, X, null.Y, terms, 19, seed, **null.options, **options))
    return tests


@cache
def smallest_p(design):
    """Return the smallest p of each of 200 studies. No two designs have a seed in common."""
    first = 200 * DESIGNS.index(design)
    tests = null_tests(design, range(first, first + 200), statistic="combined")
    return np.array([test.p_fwe.min() for test in tests])


@pytest.mark.xdist_group("null_studies")  # One worker, so that the studies are cached.
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.usefixtures("fwe_only")
def test_null_p_values_are_uniform(design):
    """Binomial(200, 0.25) is 50 ± 6.1, and lies outside 24–79 with probability 4e-6.

    At twice the rate it is 100 ± 7.1, and exceeds 79 with probability 0.998. The mean of the p
    values is 0.525 ± 0.020.
    """
    smallest = smallest_p(design)
    assert 24 <= np.sum(smallest <= 0.25) <= 79
    assert abs(smallest.mean() - 0.525) < 0.09


@pytest.mark.xdist_group("null_studies")
@pytest.mark.usefixtures("fwe_only")
def test_the_error_rate_over_all_designs_is_five_percent():
    """Binomial(1000, 0.05) is 50 ± 6.9, and exceeds 77 with probability 1e-4.

    At twice the rate it is 100 ± 9.5, and exceeds 77 with probability 0.99.
    """
    assert sum(np.sum(smallest_p(design) <= 0.05) for design in DESIGNS) <= 77


@pytest.mark.parametrize("statistic", ["max", "combined"])
@pytest.mark.usefixtures("fwe_only")
def test_weighting_controls_the_error_rate_of_a_small_noisy_group(statistic):
    """Weighting is conservative: of 1,600 studies, 0.27 reject at α = 0.4 and up to 0.03 at 0.05.

    For each scheme, Binomial(160, 0.27) is 43 ± 5.6, and exceeds 70 with probability 2e-6. At twice
    that rate it does so with probability 0.99. For both together, Binomial(320, 0.03) exceeds 22
    with probability 1e-4, and at twice the nominal 0.05 with probability 0.97.
    """
    auto = null_tests(SMALL_NOISY_GROUP, range(160), statistic=statistic)
    permuted = null_tests(SMALL_NOISY_GROUP, range(160, 320), statistic=statistic, scheme="permute")
    for tests in auto, permuted:
        assert sum(test.p_fwe.min() <= 0.4 for test in tests) <= 70
    tests = auto + permuted
    assert sum(test.p_fwe.min() <= 0.05 for test in tests) <= 22
    assert np.mean([test.weighted for test in tests]) > 0.95
    # The weights are needed: the ordinary t errs in nearly all, even with Bonferroni's correction.
    critical = stats.t.isf(0.025 / 64, 43)
    assert np.mean([np.abs(test.ordinary).max() > critical for test in tests]) > 0.95


@pytest.mark.usefixtures("fwe_only")
def test_weighting_finds_a_small_noisy_groups_effect_and_spares_the_null_nodes():
    """Of 600 studies, 0.17 have a null node with p ≤ 0.5, since the effect raises the threshold.

    Binomial(240, 0.17) is 41 ± 5.8, and exceeds 68 with probability 4e-6. At twice that rate it
    does so with probability 0.96. At α = 0.05, 95% of the effect's nodes reject, and 0.1% of the
    others.
    """
    noisy, effect, p_values = np.arange(45) < 4, np.arange(64) < 16, []
    for seed in range(240):
        Y = np.random.default_rng(seed).permutation(SCANS)[:45]
        Y[noisy] = 3 * Y[noisy] + 10 * effect
        test = permutation_test(OLS, noisy, Y, n_perm=19, seed=seed, statistic="combined")
        assert test.weighted
        p_values.append(test.p_fwe)
    p = np.array(p_values)
    assert np.sum(p[:, ~effect].min(axis=1) <= 0.5) <= 68
    assert np.mean(p[:, effect] <= 0.05) > 0.9
    assert np.mean(p[:, ~effect] <= 0.05) < 0.005


@pytest.mark.parametrize(
    ("n", "sd_ratio", "flipped"),
    [(40, 1.25, True), (40, 2, False), (200, 2, True), (200, 3, False)],
)
def test_a_noisy_group_is_flipped_only_if_it_is_large_for_its_noise(n, sd_ratio, flipped):
    quarter = np.arange(n) < n // 4
    Y = np.random.default_rng(0).normal(size=(n, 64))
    Y[quarter] *= sd_ratio
    test = permutation_test(OLS, quarter, Y, n_perm=19)
    assert (test.scheme, test.weighted) == (("flip", False) if flipped else ("permute", True))


def test_larger_lesions_are_an_effect_and_not_noise():
    rng = np.random.default_rng(0)
    score = rng.exponential(size=60)
    Y = 1.0 * (rng.random((60, 64)) < 0.02 + 0.12 * score[:, None])
    test = permutation_test(OLS, score, Y, n_perm=39, statistic="tfce")
    assert not test.weighted and test.p_fwe.min() <= 0.05


@pytest.mark.parametrize("statistic", ["max", "combined"])
def test_blocks_keep_a_site_from_passing_for_an_effect(statistic):
    site = np.arange(36) % 3
    x, Y = site + np.random.default_rng(1).normal(size=36), SCANS[:36] + 4 * site[:, None]
    free, within = (
        permutation_test(OLS, x, Y, n_perm=39, statistic=statistic, blocks=blocks).p_fwe.min()
        for blocks in (None, np.array(["a", "b", "c"])[site])
    )
    assert free <= 0.05 < 0.2 < within


def test_pairs_as_blocks_give_the_paired_t_test():
    pair, after = np.arange(12) // 2, np.arange(12) % 2
    Y = SCANS[:12] + 9 * SCANS[100 + pair]
    test = permutation_test(OLS, after, Y, n_perm=199, blocks=pair, groups=pair)
    changes = Y[1::2] - Y[::2]
    np.testing.assert_allclose(test.statistic, stats.ttest_1samp(changes, 0).statistic, rtol=1e-6)
    signs = 1 - 2 * (np.arange(32)[:, None] >> np.arange(6) & 1)
    possible = [np.abs(stats.ttest_1samp(s[:, None] * changes, 0).statistic).max() for s in signs]
    matches = np.isclose(test.null[:, None], possible, rtol=1e-5)
    assert test.scheme == "permute"
    assert matches.any(axis=1).all() and matches.any(axis=0).mean() > 0.9


def test_what_cannot_be_tested_is_refused(monkeypatch):
    X, Y = np.column_stack([np.arange(12) % 2, SCANS[50:62, 0]]), SCANS[:12]
    for options, cause in [
        ({"blocks": X[:, 0]}, "differs only between blocks"),
        ({"blocks": [0, 0, 1, 1, *range(2, 10)]}, "10 blocks are too many"),
        ({"blocks": [1, 2]}, "blocks has 2"),
        ({"blocks": [1.0] * 11 + [np.nan]}, r"blocks\[11\] is missing"),
        ({"term": np.eye(2), "side": "positive"}, "has no sign"),
        ({"term": np.empty((0, 2))}, "a finite weight"),
        ({"side": "left"}, "side must be one of"),
    ]:
        with pytest.raises(InputError, match=cause):
            permutation_test(OLS, X, Y, **options)
    monkeypatch.setattr("gfmr_cli.runtime.limits.available_memory", lambda: 1e6)
    with pytest.raises(InputError, match="This test needs about"):
        permutation_test(OLS, X, Y)
