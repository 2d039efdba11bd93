import numpy as np
import pytest
from scipy import ndimage, stats

from gfmr_cli import GFMR, Graph, InputError, permutation_test
from gfmr_cli.inference.runner import generator
from gfmr_cli.inference.statistics.denoising import cluster_masses

GRAPH = Graph.grid((10, 10))
BLOCK = np.pad(np.ones((5, 5), bool), (1, 4)).ravel()


def draw(n, height, seed=0):
    """The second covariate is correlated with the first, and has a large effect."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    X = np.column_stack([x, x + rng.normal(size=n)])
    return X, 100 + X @ [height * BLOCK, 2 * BLOCK[::-1]] + rng.normal(size=(n, 100))


def t_map(design, Y, groups=None):
    solver = np.linalg.pinv(design)
    residuals = Y - design @ solver @ Y
    if groups is None:
        variance = solver[0] @ solver[0] * (residuals**2).sum(0) / np.subtract(*design.shape)
    else:
        variance = sum((solver[0, groups == g] @ residuals[groups == g]) ** 2 for g in set(groups))
    return solver[0] @ Y / np.sqrt(variance)


@pytest.mark.parametrize("scheme", ["permute", "flip"])
def test_without_a_penalty_it_is_freedman_and_lanes_max_t(scheme):
    X, Y = draw(24, 0.8)
    groups = np.repeat(np.arange(12), [1, 3] * 6) if scheme == "flip" else None
    design = np.column_stack([X, np.ones(24)])
    fitted = design[:, 1:] @ np.linalg.pinv(design[:, 1:]) @ Y
    null = []
    for rng in (generator(5, r) for r in range(49)):
        if groups is None:
            shuffled = (Y - fitted)[np.argsort(rng.permutation(24))]
        else:
            shuffled = (Y - fitted) * rng.choice([-1.0, 1.0], 12)[groups, None]
        null.append(np.abs(t_map(design, fitted + shuffled, groups)).max())
    test = permutation_test(GFMR(GRAPH, lam=0), X, Y, 0, 49, 5, groups=groups)
    observed = t_map(design, Y, groups)
    assert test.scheme == scheme
    np.testing.assert_allclose(test.statistic, observed, atol=1e-6)
    np.testing.assert_allclose(test.null, null, rtol=1e-5)
    expected = (1 + (np.array(null)[:, None] >= np.abs(observed)).sum(axis=0)) / 50
    np.testing.assert_allclose(test.p_fwe, expected)


def test_one_sample_flips_signs_and_ranks_as_students_t():
    Y = np.random.default_rng(0).normal(size=(15, 100)) + 1.5 * BLOCK
    test = permutation_test(GFMR(GRAPH, lam=0, center=False), np.ones(15), Y, n_perm=99)
    np.testing.assert_allclose(test.statistic, stats.ttest_1samp(Y, 0).statistic * (15 / 14) ** 0.5)
    assert test.scheme == "flip" and (test.p_fwe[BLOCK] <= 0.05).mean() > 0.6


def test_a_contrast_is_tested_as_the_term_that_it_equals():
    X, Y = draw(24, 0.5)
    contrast = permutation_test(GFMR(GRAPH), X, Y, [1, -1], 39)
    term = permutation_test(GFMR(GRAPH), np.column_stack([X[:, 0], X.sum(axis=1)]), Y, 0, 39)
    np.testing.assert_allclose(contrast.statistic, term.statistic, atol=1e-3)


@pytest.mark.parametrize("statistic", ["max", "cluster-mass"])
def test_smoothing_finds_what_plain_t_misses_and_keeps_to_it(statistic):
    X, Y = draw(40, 0.45)
    ours = permutation_test(GFMR(GRAPH), X, Y, n_perm=99, statistic=statistic).p_fwe <= 0.05
    plain = permutation_test(GFMR(GRAPH, lam=0), X, Y, n_perm=99).p_fwe <= 0.05
    assert ours[BLOCK].mean() > plain[BLOCK].mean() + 0.4 and ours[~BLOCK].mean() < 0.1


@pytest.mark.usefixtures("fwe_only")
def test_null_p_values_are_uniform():
    """Binomial(200, 0.25) is 50 ± 6.1. At twice the rate it exceeds 79 with probability 0.998."""
    smallest = [
        permutation_test(GFMR(GRAPH, threads=1), *draw(20, 0, seed), 0, 19, seed).p_fwe.min()
        for seed in range(200)
    ]
    assert abs(np.mean(smallest) - 0.525) < 0.09 and np.sum(np.less_equal(smallest, 0.25)) <= 79


@pytest.mark.usefixtures("fwe_only")
def test_skewed_noise_is_not_taken_for_a_mean():
    """Binomial(150, 0.25) is 37.5 ± 5.3. At twice the rate it exceeds 59 with probability 0.99."""
    rng, model = np.random.default_rng(0), GFMR(GRAPH, center=False, threads=1)
    tests = [
        permutation_test(model, np.ones(20), rng.exponential(size=(20, 100)) - 1, n_perm=19)
        for _ in range(150)
    ]
    assert sum(test.p_fwe.min() <= 0.25 for test in tests) <= 59


def test_cluster_masses_are_scipys():
    values = np.random.default_rng(0).normal(size=(10, 10))
    expected = np.zeros((10, 10))
    for sign in 1, -1:
        labels, n = ndimage.label(sign * values > 0.4)
        expected += np.r_[0, ndimage.sum(sign * values, labels, range(1, n + 1))][labels]
    np.testing.assert_allclose(cluster_masses(values.ravel(), GRAPH, 0.4), expected.ravel())


def test_constant_nodes_have_no_evidence():
    X, Y = draw(20, 1)
    Y[:, 90:] = 7.3
    test = permutation_test(GFMR(GRAPH, lam=0), X, Y, n_perm=19)
    assert (test.p_fwe[90:] == 1).all() and np.isfinite(test.null).all()


def test_invalid_schemes_are_refused():
    X, Y = draw(20, 0)
    model = GFMR(GRAPH, center=False)
    for design, how, cause in [
        (np.ones(20), {"scheme": "permute"}, "partly a mean"),
        (X - X.mean(0), {"scheme": "permute", "groups": np.arange(20) // 2}, "not independent"),
        (X, {"groups": np.arange(20) % 4}, "only 4 groups"),
        (np.r_[9, np.ones(19)], {}, "holds 81% of the information"),
        (X, {"term": 2}, "from 0 to 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            permutation_test(model, design, Y, **how)
