"""Tests of a mixed model, by sign flips of whole groups' scores."""

import numpy as np
import pytest
from mixed_reference import Gls, Trial, reml

from gfmr_cli import InputError, permutation_test
from gfmr_cli.design.basis import Basis
from gfmr_cli.inference.permutation.group_rows import on_kept_rows
from gfmr_cli.inference.permutation.hypothesis import Hypothesis


def flip_test(trial, term=0, n_perm=99, q=2, seed=0, **options):
    given = trial.model(threads=1), trial.X, trial.Y, term, n_perm, seed
    return permutation_test(*given, **trial.effects(q) | options)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_t_and_f_are_those_of_the_fitted_model(missing):
    trial = Trial.draw(0, effect=1, missing=missing)
    fitted, test, joint = trial.fit(), flip_test(trial, [2, 0, 0]), flip_test(trial, np.eye(3)[:2])
    np.testing.assert_allclose(test.ordinary, fitted.coef_[0] / fitted.variance_[0] ** 0.5, 1e-6)
    np.testing.assert_allclose(test.estimate, 2 * fitted.coef_[0], 1e-6)
    assert test.scheme == "flip" and (np.sign(test.statistic) == np.sign(test.ordinary)).all()
    for node, y in enumerate(trial.Y.T):
        own = Gls.of(trial.design, y, trial.V_of(fitted, node))
        errors = own.scale * np.linalg.inv(own.precision)[:2, :2]
        F = own.beta[:2] @ np.linalg.solve(errors, own.beta[:2]) / 2
        assert joint.ordinary[node] == pytest.approx(F, 1e-6)


def test_the_statistic_is_the_t_at_the_null_models_own_variances(monkeypatch):
    monkeypatch.setattr("gfmr_cli.inference.permutation.scores.TOLERANCE", 1e-6)
    trial = Trial.draw(1, n=14, M=3, effect=1.5)
    for ours, y in zip(flip_test(trial).statistic, trial.Y.T, strict=True):
        own = Gls.of(trial.design, y, reml(trial.design[:, 1:], y, trial.V_at, [[1, 0, 1]])[1])
        assert ours == pytest.approx(own.beta[0] / own.variances[0] ** 0.5, 2e-3)


@pytest.mark.parametrize("statistic", ["max", "cluster-mass", "tfce", "focal", "combined"])
@pytest.mark.parametrize("term", [0, np.eye(3)[:2]], ids=["t", "F"])
def test_every_statistic_finds_a_planted_effect(statistic, term):
    trial = Trial.draw(2, n=40, M=60, slope_sd=0.2, missing=0.1)
    trial.Y[:, 10:16] += np.outer(trial.X[:, 0], np.ones(6))
    model = trial.model("gfmr")
    test = permutation_test(
        model, trial.X, trial.Y, term, 99, statistic=statistic, **trial.effects()
    )
    assert test.p_fwe[10:16].min() <= 0.02 and test.p_fwe[25:].min() > 0.05
    assert test.p_fdr[10:16].min() < 0.05


def test_a_mean_is_tested():
    trial = Trial.draw(3)
    trial.Y[:, 4:] -= 50
    ones, model = trial.Z[:, :1], trial.model(center=False)
    test = permutation_test(model, ones, trial.Y, 0, 99, **trial.effects(1))
    fitted = model.fit(ones, trial.Y, **trial.effects(1))
    np.testing.assert_allclose(test.ordinary, fitted.coef_[0] / fitted.variance_[0] ** 0.5, 1e-6)
    assert (test.p_fwe[:4] <= 0.05).all() and (test.p_fwe[4:] > 0.05).all()


@pytest.mark.parametrize("q, missing", [(1, 0), (2, 0.15)], ids=["slopes left out", "slopes"])
@pytest.mark.usefixtures("fwe_only")
def test_the_level_holds_with_twelve_subjects(q, missing):
    """Binomial(120, 0.25) is 30 ± 4.7. At twice the rate it exceeds 46 with probability 0.99."""
    trials = (Trial.draw(seed, 12, 8, slope_sd=1, missing=missing) for seed in range(120))
    tests = (flip_test(x, 0, 19, q, i, statistic="tfce") for i, x in enumerate(trials))
    assert 15 <= sum(test.p_fwe.min() <= 0.25 for test in tests) <= 46


def test_focal_learns_from_no_row_that_the_other_terms_have_changed():
    """Of a subject's rows, the slope and all that is not a straight line in time are kept."""
    trial = Trial.draw(5)
    basis = Basis.of(trial.design, np.ones(4, bool), "abcd")
    whole = Hypothesis.of("", basis, np.eye(4)[:1])
    kept = on_kept_rows(whole, trial.subject)
    projection = kept.Z.residuals(np.eye(len(trial.X)))
    np.testing.assert_allclose(projection @ whole.X, whole.X, atol=1e-10)
    assert np.trace(projection) == pytest.approx(kept.df + 1)
    for scans in np.equal.outer(range(20), trial.subject):
        x, line = whole.X * scans[:, None], trial.Z * scans[:, None]
        np.testing.assert_allclose(projection @ (line - x @ np.linalg.pinv(x) @ line), 0, atol=1e-9)
    assert len(trial.X) - 24 <= kept.df < len(trial.X) - 20


def test_it_takes_no_model_but_the_fitted_one():
    trial = Trial.draw(4)
    np.testing.assert_array_equal(
        flip_test(trial, blocks=trial.subject).p_fwe, flip_test(trial).p_fwe
    )
    with pytest.raises(InputError, match="takes no blocks"):
        flip_test(trial, blocks=trial.subject // 5)
    with pytest.raises(InputError, match="cannot be tested by permuting"):
        flip_test(trial, scheme="permute")
    with pytest.raises(InputError, match="2 random effects, but has 0"):
        permutation_test(trial.fit(), trial.X, trial.Y, groups=trial.subject)
    with pytest.raises(InputError, match="fitted with 2 random effects"):
        permutation_test(trial.fit(), trial.X, trial.Y, **trial.effects(1))
    with pytest.raises(InputError, match="0 random effects, but has 2"):
        permutation_test(trial.model().fit(trial.X, trial.Y), trial.X, trial.Y, **trial.effects())
