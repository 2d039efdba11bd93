"""Tests within blocks: subjects' visits, sites, and very many pairs."""

import numpy as np
import pytest
from reference import available_cases
from scipy import stats

from benchmarks.cohorts import Cohort
from benchmarks.nulls import visits_in_blocks
from gfmr_cli import GFMR, Graph, InputError, permutation_test
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.runner import generator

CHAIN = Graph.chain(30)
OLS = GFMR(CHAIN, lam=0, threads=1)
AVAILABLE = GFMR(CHAIN, lam=0, threads=1, min_coverage=0.3)
COHORT = Cohort(np.random.default_rng(0).normal(size=(100, 30)), CHAIN, {}, np.arange(100))


def partial_t(x, Z, y):
    x, y = (v - Z @ np.linalg.lstsq(Z, v, rcond=None)[0] for v in (x, y))
    r, df = x @ y / np.linalg.norm(x) / np.linalg.norm(y, axis=0), len(x) - Z.shape[1] - 1
    return r * np.sqrt(df / (1 - r**2))


@pytest.mark.parametrize("noise", ["slopes", "serial"])
@pytest.mark.parametrize("grouped", [True, False])
@pytest.mark.usefixtures("fwe_only")
def test_the_level_holds_for_subjects_as_blocks(noise, grouped):
    """Binomial(150, 0.2) is 30 ± 4.9, and exceeds 48 with probability 2e-4.

    At twice the rate it does so with probability 0.97.
    """
    rejected = {"auto": 0, "permute": 0}
    for seed in range(150):
        null = visits_in_blocks(noise, grouped, COHORT, np.random.default_rng(seed))
        for scheme in rejected if seed < 40 else ["auto"]:
            test = permutation_test(OLS, null.X, null.Y, 0, 9, seed, scheme=scheme, **null.options)
            rejected[scheme] += test.p_fwe.min() <= 0.2
    assert 13 <= rejected["auto"] <= 48
    assert rejected["permute"] >= 18  # of 40, where a valid test would reject 8


@pytest.mark.parametrize("grouped", [True, False])
def test_each_shuffle_flips_whole_subjects(grouped):
    rng, (subject, time) = np.random.default_rng(1), np.divmod(np.arange(21), 3)
    Y = rng.normal(size=(21, 30)) + 5 * rng.normal(size=(7, 30))[subject]
    test = permutation_test(
        OLS, time, Y, 0, 99, blocks=subject, groups=subject if grouped else None
    )
    signs, Z = 1 - 2 * (np.arange(64)[:, None] >> np.arange(7) & 1), np.eye(7)[subject]
    possible = [np.abs(partial_t(s[subject] * (time - 1.0), Z, Y)).max() for s in signs]
    assert test.scheme == "flip" and test.fdr_by_ranks
    assert np.isclose(test.null[:, None], possible, rtol=1e-5).any(axis=1).all()
    np.testing.assert_allclose(test.ordinary, partial_t(1.0 * time, Z, Y), atol=1e-6)


@pytest.mark.parametrize("n_sites, size, shift", [(3, 12, 5), (6, 10, 5), (10, 40, 5), (15, 4, 0)])
def test_sites_are_still_permuted_within(n_sites, size, shift):
    rng, site = np.random.default_rng(2), np.repeat(np.arange(n_sites), size)
    Y = rng.normal(size=(len(site), 30)) + shift * rng.normal(size=(n_sites, 30))[site]
    x = rng.normal(size=len(site))
    assert permutation_test(OLS, x, Y + x[:, None], 0, 9, blocks=site).scheme == "permute"


@pytest.mark.parametrize(
    "schedule, shift, scheme", [(1, 0, "flip"), (0, 2, "flip"), (0, 0, "permute")]
)
def test_large_blocks_with_slopes_of_their_own_need_another_mark_of_subjects(
    schedule, shift, scheme
):
    rng, (block, time) = np.random.default_rng(8), np.divmod(np.arange(250), 25)
    x = (time - 12) / 7 if schedule else rng.normal(size=250)
    intercepts, slopes = rng.normal(size=(2, 10, 30))[:, block]
    Y = rng.normal(size=(250, 30)) + shift * intercepts + x[:, None] * slopes / 2
    assert permutation_test(OLS, x, Y, 0, 9, blocks=block).scheme == scheme


def test_pairs_in_one_family_are_flipped_together():
    rng, (pair, after) = np.random.default_rng(3), np.divmod(np.arange(32), 2)
    Y = rng.normal(size=(32, 30))
    assert permutation_test(OLS, after, Y, 0, 9, blocks=pair, groups=pair).scheme == "permute"
    assert permutation_test(OLS, after, Y, 0, 9, blocks=pair, groups=pair // 2).scheme == "flip"


def test_too_few_subjects_to_flip_are_refused_with_the_way_round():
    (subject, time), Y = np.divmod(np.arange(25), 5), COHORT.Y[:25]
    with pytest.raises(InputError, match=r"only 5 groups.*\nYou can give --scheme permute"):
        permutation_test(OLS, time, Y, 0, 9, blocks=subject, groups=subject)
    test = permutation_test(OLS, time, Y, 0, 9, blocks=subject, groups=subject, scheme="permute")
    assert test.scheme == "permute"


def test_ten_thousand_pairs_give_the_paired_t_with_missing_values():
    rng, (pair, after) = np.random.default_rng(4), np.divmod(np.arange(20_000), 2)
    Y = rng.normal(size=(20_000, 30)) + 3 * rng.normal(size=(10_000, 30))[pair]
    Y[:, :4][rng.random((20_000, 4)) < 0.1] = np.nan
    test = permutation_test(AVAILABLE, after, Y, 0, 9, blocks=pair)
    expected = stats.ttest_1samp(Y[1::2] - Y[::2], 0, nan_policy="omit").statistic
    np.testing.assert_allclose(test.ordinary, expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["flip", "permute"])
@pytest.mark.parametrize("weighted", [False, True])
def test_shuffles_with_missing_values_are_adjusted_for_the_observed_blocks(kind, weighted):
    """Two neighbours' patterns are unrelated, and some blocks have one scan left or none."""
    rng, blocks = np.random.default_rng(5), np.arange(36) % 12
    X, Y = rng.normal(size=(36, 3)), rng.normal(size=(36, 30)) + blocks[:, None]
    Y[rng.random(Y.shape) < 0.3] = np.nan
    study = AVAILABLE.study(X, Y, None, None, True)
    hypothesis = Hypothesis.of("x", study.basis, np.eye(4)[:1]).within(blocks)
    smith = Smith.of(study, hypothesis, Scheme(kind, False, weighted=weighted), 1)
    orders, signs = smith.fit(study, [generator(0, 0)]).drawn
    found, rank = smith.local.correlations(orders, signs)[0, 0], np.argsort(smith.local.ranked)
    weights = smith.reduced.whitener.diagonal() if weighted else np.ones(36)
    for at, node in enumerate(study.nodewise.local_nodes):
        seen, order = np.isfinite(Y[:, node]), np.arange(36)
        rows = np.flatnonzero(seen)
        order[rows[np.argsort(rank[orders[0, rows]])]] = rows[np.argsort(rank[rows])]
        assert (blocks[order] == blocks).all()
        Z = np.column_stack([np.eye(12)[blocks], X[:, 1:]]) * (seen * weights)[:, None]
        left = np.diag(seen * 1.0) - Z @ np.linalg.pinv(Z)
        x = left @ (signs[0] * (left @ (weights * X[:, 0]))[order])
        y = left @ (weights * np.nan_to_num(Y[:, node]))
        assert found[at] == pytest.approx(x @ y / np.sqrt(x @ x * (y @ y)), abs=1e-4)
        assert smith.local.df(1)[at] == seen.sum() - np.linalg.matrix_rank(Z) - 1


@pytest.mark.parametrize("blocks", [None, np.arange(90) % 2, np.arange(90) % 30])
def test_a_confound_of_many_levels_with_missing_values(blocks):
    rng, dummies = np.random.default_rng(7), np.eye(30)[np.arange(90) % 30]
    x, Y = rng.normal(size=90), rng.normal(size=(90, 30)) + dummies @ rng.normal(size=(30, 30))
    Y[rng.random(Y.shape) < 0.25] = np.nan
    test = permutation_test(AVAILABLE, x, Y, 0, 9, confounds=dummies[:, 1:], blocks=blocks)
    for t, y in zip(test.ordinary, Y.T, strict=True):
        Z = dummies[seen := np.isfinite(y)]
        assert t == pytest.approx(partial_t(x[seen], Z[:, Z.any(axis=0)], y[seen]), abs=1e-3)


def test_groups_that_lie_in_several_blocks_get_generalised_least_squares():
    rng, subject, site = np.random.default_rng(6), np.arange(40) // 2, np.arange(40) % 3
    x, Y = rng.normal(size=40), rng.normal(size=(40, 30)) + 2 * rng.normal(size=(20, 30))[subject]
    study = OLS.study(x, Y, None, subject, True)
    hypothesis = Hypothesis.of("x", study.basis, np.eye(2)[:1]).within(site)
    W = Smith.of(study, hypothesis, Scheme("flip", False), 1).reduced.whitener.toarray()
    test = permutation_test(OLS, x, Y, 0, 9, blocks=site, groups=subject)
    assert W[0, 1] < -0.1
    Z = np.eye(3)[site]
    np.testing.assert_allclose(test.statistic, partial_t(W @ x, W @ Z, W @ Y), atol=1e-4)
    estimates, errors, *_ = available_cases(np.column_stack([x, Z]), Y)
    np.testing.assert_allclose(test.ordinary, estimates[0] / errors[0], atol=1e-5)
