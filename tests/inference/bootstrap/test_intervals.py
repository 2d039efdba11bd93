import io

import numpy as np
import pytest
from scipy import stats

from gfmr_cli import GFMR, Graph, InputError, bootstrap
from gfmr_cli.inference.bootstrap import intervals
from gfmr_cli.inference.checkpoint import Checkpoint, size_on_disk
from gfmr_cli.inference.runner import generator


def blocks(n, seed=0, side=12):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.arange(n) % 2, rng.normal(3, 2, n)])
    truth = np.zeros((2, side, side))
    truth[0, 1:7, 1:7], truth[1, 5:11, 5:11] = 1, -0.3
    truth = truth.reshape(2, -1)
    return X, 5 + X @ truth + rng.normal(size=(n, side**2)), truth, Graph.grid((side, side))


def resamples(groups, n_boot, seed):
    """The rows of each replicate, by the documented rule."""
    for r in range(n_boot):
        drawn = generator(seed, r).integers(groups.max() + 1, size=groups.max() + 1)
        yield np.concatenate([np.flatnonzero(groups == group) for group in drawn])


@pytest.mark.parametrize("grouped", [False, True])
def test_unpenalised_percentiles_are_those_of_least_squares_refits(grouped):
    X, Y, _, graph = blocks(30)
    groups = np.repeat(np.arange(12), [1, 4, 2, 3] * 3) if grouped else np.arange(30)
    design, contrasts = np.column_stack([X, np.ones(30)]), np.array([[1, 0], [2, -1]])
    refits = [
        contrasts @ np.linalg.lstsq(design[rows], Y[rows], rcond=None)[0][:2]
        for rows in resamples(groups, 40, 3)
    ]
    how = {"interval": "percentile", "level": 0.9, "groups": groups, "contrasts": contrasts}
    ci = bootstrap(GFMR(graph, lam=0), X, Y, 40, 3, **how)
    np.testing.assert_allclose(
        [ci.lower, ci.upper], np.quantile(refits, [0.05, 0.95], 0), atol=1e-5
    )
    np.testing.assert_allclose(ci.se, np.std(refits, axis=0, ddof=1), atol=1e-5)


@pytest.mark.parametrize("center", [True, False])
def test_penalised_replicates_are_fits_to_the_resampled_rows(center):
    X, Y, _, graph = blocks(24)
    model = GFMR(graph, lam=0.2, center=center, tol=1e-3)
    ci = bootstrap(model, X, Y, 12, 1, interval="percentile")
    refits = [model.fit(X[rows], Y[rows]).coef_ for rows in resamples(np.arange(24), 12, 1)]
    error = np.array([ci.lower, ci.upper]) - np.quantile(refits, [0.025, 0.975], 0)
    assert np.sqrt(np.mean((error / ci.se.mean(axis=1, keepdims=True)) ** 2)) < 0.1


def test_the_calibrated_interval_of_least_squares_is_as_wide_as_students():
    X, Y, _, graph = blocks(16, side=30)
    ci = bootstrap(GFMR(graph, lam=0), X, Y, 400)
    solver = np.linalg.pinv(np.column_stack([X, np.ones(16)]))[:2]
    np.testing.assert_allclose((ci.lower + ci.upper) / 2, solver @ Y, atol=1e-8)
    students = 2 * stats.t.ppf(0.975, 13) * np.linalg.norm(solver, axis=1)
    np.testing.assert_allclose((ci.upper - ci.lower).mean(axis=1), students, rtol=0.2)


def test_the_standard_error_is_right_with_many_terms():
    rng = np.random.default_rng(0)
    X, Y, model = rng.normal(size=(24, 10)), rng.normal(size=(24, 400)), GFMR(Graph.chain(400), 0)
    true = np.linalg.norm(np.linalg.pinv(X - X.mean(axis=0)), axis=1)
    np.testing.assert_allclose(np.sqrt((bootstrap(model, X, Y).se ** 2).mean(axis=1)), true, 0.1)
    with pytest.raises(InputError, match="too few to estimate the design's 21 terms"):
        bootstrap(model, rng.normal(size=(24, 20)), Y)


def test_the_default_covers_where_the_percentile_interval_does_not():
    results = []
    for seed in range(15):
        X, Y, truth, graph = blocks(40, seed)
        model = GFMR(graph, threads=1).fit(X, Y)
        ours, papers = (
            bootstrap(model, X, Y, 60, interval=x) for x in ("calibrated", "percentile")
        )
        ols = 2 * 2.03 * np.linalg.norm(np.linalg.pinv(X - X.mean(axis=0)), axis=1)
        covers, also = ((ci.lower <= truth) & (truth <= ci.upper) for ci in (ours, papers))
        width = np.mean((ours.upper - ours.lower).mean(axis=1) / ols)
        results.append(
            [covers[truth != 0].mean(), covers[truth == 0].mean(), width, also[truth != 0].mean()]
        )
    inside, outside, width, percentile = np.mean(results, axis=0)
    assert inside >= 0.94 and outside >= 0.93 and width <= 0.75 and percentile < 0.85


def test_a_lost_category_is_left_out_for_its_own_term_alone():
    X, Y, _, graph = blocks(20)
    X[:, 0] = np.arange(20) < 2
    ci = bootstrap(GFMR(graph, lam=0.1), X, Y, 100)
    lacking = sum((rows >= 2).all() for rows in resamples(np.arange(20), 100, 0))
    assert ci.n_lost.tolist() == [lacking, 0] and lacking > 3
    assert np.isfinite(ci.lower).all() and (ci.lower < ci.upper).all()


def test_threads_and_chunks_do_not_change_the_result(monkeypatch):
    X, Y, _, graph = blocks(20)
    first = bootstrap(GFMR(graph, lam=0.2, threads=1), X, Y, 20)
    monkeypatch.setattr(intervals, "VALUES_AT_ONCE", 700)
    second = bootstrap(GFMR(graph, lam=0.2, threads=3), X, Y, 20)
    np.testing.assert_array_equal([first.lower, first.se], [second.lower, second.se])
    assert not np.allclose(first.se, bootstrap(GFMR(graph, lam=0.2), X, Y, 20, seed=1).se)


def test_refusals():
    X, Y, _, graph = blocks(20)
    grouped = GFMR(graph, lam=0).fit(X, Y, groups=np.arange(20) // 2)
    for model, how, cause in [
        (GFMR(graph, lam=0), {"groups": np.arange(20) % 3}, "only 3 groups"),
        (GFMR(graph, lam=0), {"n_boot": 1}, "n_boot"),
        (GFMR(graph, lam=0), {"contrasts": [1, 2, 3]}, "each of X's 2 columns"),
        (GFMR(graph, method="ols-tv"), {}, "baseline"),
        (grouped, {}, "fitted with groups"),
    ]:
        with pytest.raises(InputError, match=cause):
            bootstrap(model, X, Y, **how)


def test_a_checkpoint_cut_or_damaged_anywhere_keeps_only_whole_replicates():
    file, values = io.BytesIO(), np.arange(12.0).reshape(4, 3)
    checkpoint = Checkpoint(file, 3, {"seed": 0})
    for row in values:
        checkpoint.append(row)
    whole, record = file.getvalue(), size_on_disk(1, 3)
    for at in range(len(whole)):
        flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for content in whole[:at], flipped:
            again = Checkpoint(io.BytesIO(content), 3, {"seed": 0})
            assert again.count == max(0, 4 - -(-(len(whole) - at) // record))
            for row in values[again.count :]:
                again.append(row)
            assert again.file.getvalue() == whole
    assert Checkpoint(io.BytesIO(whole), 3, {"seed": 1}).count == 0
