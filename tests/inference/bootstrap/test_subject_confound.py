"""The bootstrap beside a confound with many levels: subjects, which are drawn whole, or sites."""

import numpy as np
import pandas as pd
import pytest
from studies import gfmr

from gfmr_cli import GFMR, Graph, InputError, bootstrap
from gfmr_cli.design.basis import Basis, levels
from gfmr_cli.inference.bootstrap import intervals
from gfmr_cli.inference.bootstrap.estimability import can_resample
from gfmr_cli.inference.runner import generator
from gfmr_cli.workflows.resampling import bootstrap as workflow


def visits(n_levels=14, M=6, missing=0.0, seed=0):
    """Two to five visits a level. Time has a slope of 0.5, which varies between the levels."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 6, n_levels)
    level = np.repeat(np.arange(n_levels), sizes)
    time = np.concatenate([np.cumsum(rng.uniform(0.5, 1.5, size)) for size in sizes])
    means, slopes = rng.normal(0, 3, (n_levels, M)), rng.normal(0.5, 0.3, (n_levels, M))
    Y = means[level] + slopes[level] * time[:, None] + rng.normal(size=(len(level), M))
    Y[:, 1:][rng.random((len(Y), M - 1)) < missing] = np.nan
    return time, Y, np.eye(n_levels)[level, 1:], level


def refits(design, Y, groups, n_boot):
    """Replicates × terms × nodes, by least squares on the observed rows of each resample."""
    found = np.empty((n_boot, design.shape[1], Y.shape[1]))
    for r in range(n_boot):
        drawn = generator(0, r).integers(groups.max() + 1, size=groups.max() + 1)
        rows = np.concatenate([np.flatnonzero(groups == group) for group in drawn])
        for node, y in enumerate(Y.T):
            seen = rows[np.isfinite(y[rows])]
            found[r, :, node] = np.linalg.lstsq(design[seen], y[seen], rcond=1e-10)[0]
    return found


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("drawn", ["levels", "pairs of levels", "scans"])
def test_replicates_are_least_squares_on_the_resampled_rows(drawn, missing):
    time, Y, confounds, level = visits(missing=missing)
    groups = {"levels": level, "pairs of levels": level // 2, "scans": np.arange(len(Y))}[drawn]
    model = GFMR(Graph.chain(6), lam=0, min_coverage=0.5, threads=1)
    ci = bootstrap(model, time, Y, 20, interval="percentile", groups=groups, confounds=confounds)
    expected = refits(np.c_[time, np.ones(len(Y)), confounds], Y, groups, 20)[:, :1]
    assert not ci.n_lost.any()
    np.testing.assert_allclose(ci.se, expected.std(axis=0, ddof=1), atol=1e-6)
    np.testing.assert_allclose(ci.lower, np.quantile(expected, 0.025, axis=0), atol=1e-6)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(
    ("method", "interval"), [("gfmr", "calibrated"), ("adaptive", "percentile")]
)
def test_intervals_are_those_of_dense_matrices(monkeypatch, grouped, method, interval):
    time, Y, confounds, level = visits(M=12, missing=0.1)
    how = {"groups": level if grouped else None, "confounds": confounds}
    model = GFMR(Graph.chain(12), method=method, min_coverage=0.5, threads=1).fit(time, Y, **how)
    within = bootstrap(model, time, Y, 12, interval=interval, **how)
    monkeypatch.setattr(levels, "FEWEST_LEVELS", 100)
    dense = bootstrap(model, time, Y, 12, interval=interval, **how)
    np.testing.assert_allclose([within.lower, within.se], [dense.lower, dense.se], atol=1e-5)


def test_the_within_subject_slope_is_covered():
    """Of 1,000 independent nodes, 95% miss at 50 ± 7, and 90% at 100 ± 9.5."""
    time, Y, confounds, level = visits(40, 1000, missing=0.1)
    model = GFMR(Graph.chain(1000), lam=0, min_coverage=0.5, threads=1)
    ci = bootstrap(model, time, Y, 100, groups=level, confounds=confounds)
    assert 25 <= np.sum((ci.lower > 0.5) | (ci.upper < 0.5)) <= 78


@pytest.mark.parametrize("n_levels", [6, 14])
def test_only_maps_that_rest_on_single_groups_have_no_interval(n_levels):
    time, _, confounds, level = visits(n_levels)
    X = np.c_[time, np.ones(len(time)), confounds]
    weights, names = np.eye(X.shape[1]), [""] * X.shape[1]
    for penalised in weights[0] == 1, weights[1] == 0:
        basis = Basis.of(X, penalised, names)
        for groups in level, level // 2:
            assert np.flatnonzero(can_resample(basis, groups, weights)).tolist() == [0]
        for groups in np.arange(len(X)), np.arange(len(X)) % 6:
            assert can_resample(basis, groups, weights).all()


def test_a_bootstrap_of_the_subjects_own_maps_is_refused():
    _, Y, indicators, level = visits()
    with pytest.raises(InputError, match="every map of interest depends on those"):
        bootstrap(GFMR(Graph.chain(6), lam=0), indicators, Y, groups=level)


@pytest.fixture
def command(tmp_path):
    """Runs the bootstrap on curves, and returns what it said and its standard errors."""
    time, Y, _, level = visits(missing=0.1)
    table = pd.DataFrame({"scan": [f"s{i}" for i in range(len(Y))], "time": time})
    table.assign(unit=[f"u{x:02}" for x in level]).to_csv(tmp_path / "table.csv", index=False)
    curves = pd.DataFrame(Y, table["scan"], [f"p{j}" for j in range(6)])
    curves.to_csv(tmp_path / "curves.csv")

    def run(out, groups, n_boot):
        said = gfmr(
            *("bootstrap", "--curves", tmp_path / "curves.csv", "--out", tmp_path / out),
            *("--covariates", tmp_path / "table.csv", "--formula", "time", "--groups", groups),
            *("--confounds", "C(unit)", "--min-coverage", 0.5, "--method", "ols"),
            *("--n-boot", n_boot, "--no-report", "--threads", 1),
        )
        return said, pd.read_csv(tmp_path / out / "coefficients_se.csv", index_col=0)

    return run


def test_the_command_gives_the_subjects_no_interval_and_says_why(command):
    said, se = command("out", "unit", 40)
    assert "no interval for intercept, unitU01, unitU02 and 11 more" in said
    assert "Some resamples lacked" not in said
    time, Y, confounds, level = visits(missing=0.1)
    model = GFMR(Graph.chain(6), lam=0, min_coverage=0.5)
    expected = bootstrap(model, time, Y, 40, groups=level, confounds=confounds).se[0]
    np.testing.assert_allclose(se["time"], expected, rtol=1e-4)
    assert se.drop(columns="time").isna().all(axis=None)


def test_small_sites_keep_their_own_intervals(command, monkeypatch):
    said, se = command("within", "none", 20)
    assert "no interval" not in said and "no term of interest is affected" in said
    monkeypatch.setattr(levels, "FEWEST_LEVELS", 100)
    np.testing.assert_allclose(se, command("dense", "none", 20)[1], rtol=1e-4)
    assert se.iloc[0].notna().all()


def test_a_checkpoint_that_holds_every_map_is_extended(command, monkeypatch):
    with monkeypatch.context() as earlier:
        for module in workflow, intervals:
            earlier.setattr(module, "can_resample", lambda *given: np.ones(len(given[2]), bool))
        command("earlier", "unit", 8)
    said, se = command("earlier", "unit", 16)
    assert "resuming after the 8 replicates" in said
    np.testing.assert_allclose(se, command("new", "unit", 16)[1], rtol=1e-4)
