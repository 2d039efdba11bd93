"""The estimator seam: one class and its entry in the register are all that a method needs."""

import numpy as np

from gfmr_cli.model.estimators.base import Estimator, Fit
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.options import SPECS
from gfmr_cli.solvers.problem import Solution


class Ridge(Estimator):
    name, description = "ols-tv", "ridge regression"  # It takes the place of that method.

    def fit(self, lam, settings, workers, monitor):
        estimate = self.study.nodewise.whole()
        B = estimate.Z / (1 + lam)
        return Fit(self.study.coefficients(estimate.C(B)), lam, Solution(B, 0.0, True, 0, "ridge"))


def test_the_option_offers_the_registers_methods():
    assert SPECS["method"].kind.metavar.split("|") == list(ESTIMATORS)


def test_a_new_estimator_is_fitted_described_and_held_to_what_it_declares(study, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, Ridge.name, Ridge)
    fitted = study.fit("--method", Ridge.name, "--report", lam=1)
    np.testing.assert_allclose(fitted.map("age"), study.ols()[1] / 2, atol=1e-6)
    assert "by ridge regression" in (fitted.folder / "report.html").read_text()
    assert "no intervals or tests" in study.refusal("--method", Ridge.name, command="bootstrap")
    monkeypatch.setattr(Ridge, "needs_images", True)
    assert "cannot be used with missing values" in study.refusal(
        "--method", Ridge.name, "--min-coverage", 0.5
    )
