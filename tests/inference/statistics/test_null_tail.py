"""Small p values from a fitted tail."""

import numpy as np
import pytest
from scipy import stats
from studies import Study, run

from gfmr_cli import GFMR, Graph, InputError, permutation_test
from gfmr_cli.inference.statistics.base import fwe_p_values
from gfmr_cli.inference.statistics.null_tail import with_fitted_tail
from gfmr_cli.inference.statistics.register import STATISTICS

MODEL = GFMR(Graph.chain(40), threads=1)


def fitted(observed, maxima):
    return with_fitted_tail(fwe_p_values(observed, maxima), observed, maxima, lambda x: x)


@pytest.mark.parametrize("null", [stats.gumbel_r(9), stats.gamma(4), stats.lognorm(0.4)])
def test_it_holds_its_level_and_is_near_the_true_p(null):
    """A test's error rate is the true tail beyond its critical value. It must not be doubled.

    Over 60 runs, that rate's mean has a standard error of about 0.15 of the level.
    """
    true, rng = np.geomspace(0.02, 1e-6, 400), np.random.default_rng(0)
    p = np.array([fitted(null.isf(true), null.rvs(999, rng)) for _ in range(60)])
    for level in 1e-3, 2e-4:
        assert np.mean([true[x <= level].max(initial=0) for x in p]) < 1.5 * level
        assert level / 2 < np.median(p[:, np.argmax(true <= level)]) < 3 * level
    assert (np.diff(p, axis=1) <= 0).all() and p.min() >= 1e-5


@pytest.mark.parametrize("statistic", STATISTICS)
def test_only_the_smallest_p_values_change(statistic):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    Y = rng.normal(size=(40, 40)) + np.outer(
        x, np.clip(3 - np.abs(np.arange(40) - 20) / 3, 0, None)
    )
    how = {"statistic": statistic, "cluster_p": 0.05}
    counted, tail = (
        permutation_test(MODEL, x, Y, 0, 99, tail_approximation=wanted, **how)
        for wanted in (False, True)
    )
    is_small = counted.p_fwe <= 0.05
    np.testing.assert_array_equal(tail.p_fwe <= 0.05, is_small)
    np.testing.assert_array_equal(tail.p_fwe[~is_small], counted.p_fwe[~is_small])
    np.testing.assert_array_equal(tail.p_counted, counted.p_fwe)
    assert tail.p_fwe.min() < 0.005 and counted.p_counted is None


def test_no_p_is_below_what_the_possible_shuffles_allow():
    """Two groups of four can be drawn in 35 ways, and two of nine in 24,310."""
    for n, least in (4, 1 / 70), (9, 1 / 24_310 / 4):
        x = np.repeat([0.0, 1], n)
        Y = np.random.default_rng(0).normal(size=(2 * n, 40)) + 50 * x[:, None]
        test = permutation_test(MODEL, x, Y, 0, 2999, statistic="tfce", tail_approximation=True)
        assert test.p_fwe.min() > least and (test.p_counted is None) == (n == 4)


def test_too_few_shuffles_are_refused():
    with pytest.raises(InputError, match="at least 99 permutations, not 50"):
        permutation_test(MODEL, np.arange(9), np.ones((9, 40)), 0, 50, tail_approximation=True)


def test_the_command_reuses_the_shuffles_and_says_what_it_did(tmp_path):
    study = Study(tmp_path, 36)
    options = "--statistic", "tfce", "--n-perm", 99, "--across-terms"
    counted = study.fit(*options, command="permute")
    before = {x: counted.map("age", x) for x in ("logpfwe", "logpcfwe")}
    stored = (counted.folder / "checkpoints/permute-age.ckpt").read_bytes()
    tail = run(counted.folder, "--tail-approximation", "--report", command="permute")
    entry, page = tail.record["permutation"]["tests"]["age"], tail.folder / "report.html"
    assert before["logpfwe"].max() == 2 < tail.map("age", "logpfwe").max()
    assert entry["tail_approximation"] and entry["smallest_p"] < 0.01
    np.testing.assert_array_equal(tail.map("age", "logpcfwe"), before["logpcfwe"])
    assert (tail.folder / "checkpoints/permute-age.ckpt").read_bytes() == stored
    assert "</b> by the tail approximation" in (text := page.read_text())
    assert all(f"{x} the tail approximation" in tail.said for x in ("by", "without"))
    assert "generalised Pareto" in text and "Faster permutation inference" in text
