"""Intervals of a mixed model, from resamples of whole groups."""

import numpy as np
import pytest
from mixed_reference import Gls, Trial
from scipy.linalg import block_diag

from gfmr_cli import bootstrap
from gfmr_cli.inference.runner import generator


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_replicate_is_each_nodes_own_fit_to_the_subjects_who_were_drawn(missing):
    trial = Trial.draw(0, M=4, missing=missing)
    fitted, refits = trial.fit(), np.empty((9, 3, 4))
    for r, node in np.ndindex(9, 4):
        V, drawn = trial.V_of(fitted, node), generator(0, r).integers(20, size=20)
        scans = [np.flatnonzero(trial.subject == x) for x in drawn]
        rows, V = np.concatenate(scans), block_diag(*(V[np.ix_(x, x)] for x in scans))
        refits[r, :, node] = Gls.of(trial.design[rows], trial.Y[rows, node], V).beta[:3]
    found = bootstrap(fitted, trial.X, trial.Y, 9, interval="percentile", **trial.effects())
    expected = np.quantile(refits, [0.025, 0.975], axis=0)
    np.testing.assert_allclose([found.lower, found.upper], expected, atol=1e-5)


@pytest.mark.parametrize("method", ["ols", "adaptive"])
def test_the_calibrated_interval_is_centred_on_reml(method):
    trial = Trial.draw(1, missing=0.1)
    found = bootstrap(trial.model(method), trial.X, trial.Y, 20, **trial.effects())
    np.testing.assert_allclose((found.lower + found.upper) / 2, trial.fit().coef_, atol=1e-9)


def test_missing_visits_leave_the_standard_errors_unbiased():
    """With a high ICC, losing visits costs the arms' difference little, and the slopes much."""
    ratios = []
    for seed in range(4):
        trial = Trial.draw(seed, 40, 40, slope_sd=0, missing=0.4)
        fitted = trial.fit(q=1)
        found = bootstrap(fitted, trial.X, trial.Y, 100, seed, **trial.effects(1))
        ratios.append(np.nanmean((found.se**2 / fitted.variance_)[:, ::2], axis=1))
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.12)


@pytest.mark.parametrize("method", ["ols", "gfmr", "adaptive"])
def test_it_covers_when_the_slopes_are_left_out_of_the_model(method):
    """Of 600 nodes 5% should be missed, which is 30 ± 6; the model's own t intervals miss 150."""
    missed = 0
    for seed in range(6):
        trial = Trial.draw(seed, 30, 100, slope_sd=1)
        found = bootstrap(trial.model(method), trial.X, trial.Y, 40, seed, **trial.effects(1))
        missed += np.sum((found.lower[0] > 0) | (found.upper[0] < 0))
    assert missed <= 52


def test_a_slope_that_rests_on_one_subject_gets_no_interval():
    trial = Trial.draw(3)
    is_first = np.diff(trial.subject, prepend=-1) > 0
    trial.X[is_first, ::2] = 0
    trial.Y[~is_first & (trial.subject > 1), 0] = np.nan
    model = trial.model().set_params(min_coverage=0.1)
    found = bootstrap(model, trial.X, trial.Y, 50, **trial.effects(1))
    assert np.isnan(found.lower[2, 0]) and np.isfinite(found.lower[:, 1:]).all()


def test_percentiles_of_adaptive_refits_surround_the_map():
    trial = Trial.draw(2, 30, 30, effect=1.5, missing=0.1)
    fitted = trial.fit("adaptive")
    found = bootstrap(fitted, trial.X, trial.Y, 24, interval="percentile", **trial.effects())
    assert np.mean((found.lower <= fitted.coef_) & (fitted.coef_ <= found.upper)) > 0.9
    assert (found.lower[0, :10] > 0).all()
