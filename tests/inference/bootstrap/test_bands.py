import numpy as np
import pytest
from scipy import stats

from gfmr_cli import GFMR, Graph, bootstrap
from gfmr_cli.inference.bootstrap.bands import simultaneous_band
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.runner import Runner
from gfmr_cli.runtime.threads import Workers


def band(X, Y, n_boot=200, center=True):
    model = GFMR(Graph.chain(Y.shape[1]), center=center, threads=1)
    return bootstrap(model, X, Y, n_boot, interval="simultaneous")


def test_the_band_of_a_mean_lies_between_students_and_sidaks():
    rng, n = np.random.default_rng(0), 80
    Y = 3 + rng.normal(size=(n, 200))
    apart, alike = (band(np.ones(n), y, 2000, False) for y in (Y, Y[:, :1] * np.arange(1, 201)))
    np.testing.assert_allclose((apart.lower + apart.upper)[0] / 2, Y.mean(axis=0), 1e-6)
    np.testing.assert_allclose(apart.se[0], stats.sem(Y), 1e-5)
    np.testing.assert_allclose(apart.upper - apart.lower, 2 * apart.multiples * apart.se)
    sidak = stats.t.isf((1 - 0.95 ** (1 / 200)) / 2, n - 1)
    assert apart.multiples[0] == pytest.approx(sidak, rel=0.03) and apart.faults == ("",)
    assert alike.multiples[0] == pytest.approx(stats.t.isf(0.025, n - 1), rel=0.06)


def skewed_covariate(rng):
    x = rng.lognormal(0, 0.7, 50)
    return x, rng.normal(size=(50, 30)), {}


def noisy_group_with_holes(rng):
    x = np.arange(60) < 20
    Y = rng.normal(size=(60, 30)) * (1 + x[:, None])
    Y[:, 20:][rng.random(60) < 0.1 + 0.2 * x] = np.nan
    return x, Y, {}


def subjects_with_slopes(rng):
    subject, time = np.arange(90) // 3, np.arange(90) % 3 - 1.0
    Y = rng.normal(size=(90, 10)) + rng.normal(size=(30, 10))[subject] * time[:, None]
    return time, Y + rng.normal(size=(30, 10))[subject], {"groups": subject}


def slopes_left_out_of_a_mixed_model(rng):
    time, Y, how = subjects_with_slopes(rng)
    return time, Y, how | {"random": np.ones((90, 1))}


@pytest.mark.parametrize(
    "draw",
    [
        skewed_covariate,
        noisy_group_with_holes,
        subjects_with_slopes,
        slopes_left_out_of_a_mixed_model,
    ],
)
def test_a_band_holds_at_all_nodes_at_once(draw):
    """An 80% band misses in 24 ± 4.4 of 120 studies. Twice that rate would give 48 ± 5.4."""
    misses = 0
    for seed in range(120):
        x, Y, how = draw(np.random.default_rng(seed))
        model = GFMR(Graph.chain(Y.shape[1]), lam=0, threads=1, min_coverage=0.5)
        study = model.study(
            x, Y + 2 * x[:, None], None, how.get("groups"), True, False, how.get("random")
        )
        hypothesis = Hypothesis.of("x", study.basis, np.eye(2)[:1])
        found = simultaneous_band(Runner(study, seed, Workers(1)), hypothesis, 49, 0.8)
        misses += (np.abs(found.estimate - 2) > found.multiple * found.se).any()
    assert 12 <= misses <= 36


def test_a_band_that_cannot_be_trusted_says_why():
    rng = np.random.default_rng(0)
    x, normal = rng.normal(size=60), rng.normal(size=(60, 300))
    assert "heavy tails" in band(x, 1.0 * (normal > 1.5)).faults[0]
    assert "skewed" in band(np.ones(60), rng.beta(1, 4, (60, 300)), center=False).faults[0]
    few = band(np.arange(60) < 2, normal)
    assert "few subjects" in few.faults[0]
    assert few.multiples[0] >= stats.t.isf(0.025 / 300, 58) - 1e-9


def test_a_constant_node_has_a_band_of_no_width():
    rng = np.random.default_rng(0)
    found = band(rng.normal(size=30), rng.normal(size=(30, 9)) * (np.arange(9) > 0))
    assert found.lower[0, 0] == found.upper[0, 0] == 0 and np.isfinite(found.upper).all()
