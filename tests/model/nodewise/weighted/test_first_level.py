import numpy as np
import pytest
from weighted_reference import restricted_deviance

from gfmr_cli import GFMR, Graph


def mean_of(Y, variances, **options):
    model = GFMR(Graph.chain(Y.shape[1]), 0, center=False, **options)
    return model.fit(np.ones(len(Y)), Y, variances=variances)


def test_equal_variances_have_a_closed_form():
    Y = np.random.default_rng(0).normal(size=(12, 200)) * np.linspace(0.5, 5, 200)
    model, scatter = mean_of(Y, np.ones(Y.shape)), Y.var(axis=0, ddof=1)
    np.testing.assert_allclose(model.tau2_ + 1, np.maximum(scatter, 1), rtol=2e-3)
    np.testing.assert_allclose(model.variance_[0], scatter / 12)
    assert (model.tau2_[scatter < 1] == 0).all() and (scatter < 1).sum() > 10


@pytest.mark.parametrize("n, spread", [(5, 4), (8, 3), (20, 2), (60, 0.3)])
def test_no_other_tau2_has_a_higher_restricted_likelihood(n, spread):
    """Few scans with very unequal variances often give it two maxima."""
    rng = np.random.default_rng(n)
    variances = np.exp(spread * rng.normal(size=(n, 60)))
    Y, x = np.sqrt(variances + 0.3) * rng.standard_t(3, variances.shape), rng.normal(size=n)
    found = GFMR(Graph.chain(60), 0).fit(x, Y, variances=variances).tau2_
    X, grid = np.column_stack([np.ones(n), x]), np.r_[0, np.geomspace(1e-5, 1e5, 120)]
    for tau2, y, v in zip(found, Y.T, variances.T, strict=True):
        others = [*grid, 0.99 * tau2, 1.01 * tau2]
        best = min(restricted_deviance(X, y, v + x) for x in others)
        assert restricted_deviance(X, y, v + tau2) <= best + 1e-5


def test_a_variance_of_zero_or_nan_is_a_missing_value():
    rng = np.random.default_rng(0)
    Y, variances = rng.normal(size=(10, 4)), rng.uniform(0.1, 1, (10, 4))
    expected = mean_of(Y[2:], variances[2:])
    variances[0], variances[1] = 0, np.nan
    model = mean_of(Y, variances, min_coverage=0.5)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-9)
    assert model.count_.tolist() == [8] * 4 and model.dof_.tolist() == [[7] * 4]


def test_a_constant_node_and_a_vanishing_variance_stay_finite():
    rng = np.random.default_rng(0)
    Y, variances = rng.normal(size=(40, 3)), np.ones((40, 3))
    Y[:, 0], variances[0, 1], variances[:20, 2] = 2, 1e-300, 1e-40
    model = mean_of(Y, variances)
    assert model.coef_[0, 0] == pytest.approx(2) and model.tau2_[0] < 1e-9
    assert np.isfinite([model.coef_[0], model.variance_[0], model.tau2_]).all()
