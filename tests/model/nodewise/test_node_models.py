"""The node-model seam: a model of one class fits, bootstraps and permutes, with no other change.

Weighted least squares is least squares on rows that are scaled by the roots of their weights. So
the model here must give what `GFMR` gives for rows that were scaled beforehand.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from studies import Study

from gfmr_cli import GFMR, Graph, bootstrap, permutation_test
from gfmr_cli.model import specification
from gfmr_cli.model.nodewise.available_cases.model import AvailableCases
from gfmr_cli.model.nodewise.base import LeastSquares

N, GRAPH = 36, Graph.grid((6, 7))
WEIGHTS = np.random.default_rng(0).uniform(0.1, 6, N)
ROOTS = np.sqrt(WEIGHTS)[:, None]


class FixedWeights(LeastSquares):
    name = "fixed weights"

    def whiten(self, scans, rows):
        return ROOTS[scans] * rows


class FixedWeightsOnAvailableCases(AvailableCases):
    name, whiten = FixedWeights.name, FixedWeights.whiten


def choose_weighted(options):
    coverage = options["min_coverage"]
    return FixedWeights() if coverage is None else FixedWeightsOnAvailableCases(coverage)


class WeightedGFMR(GFMR):
    def recipe(self):
        return replace(super().recipe(), node_model=choose_weighted(self.get_params()))


@dataclass
class Case:
    X: np.ndarray
    Y: np.ndarray
    min_coverage: float | None

    def both(self, function, **settings):
        """Return `function`'s answers with the node model, and with rows scaled beforehand."""
        settings |= {"min_coverage": self.min_coverage, "tol": 1e-4}
        scaled = GFMR(GRAPH, center=False, **settings), ROOTS * self.X, ROOTS * self.Y
        weighted = WeightedGFMR(GRAPH, **settings), self.X, self.Y
        return function(*weighted), function(*scaled, confounds=ROOTS)


@pytest.fixture(params=[None, 0.5], ids=["complete", "missing"])
def case(request):
    rng = np.random.default_rng(1)
    X, maps = rng.normal(size=(N, 2)), np.array([np.arange(42) < 14, np.zeros(42)])
    Y = 5 + 0.7 * X @ maps + rng.normal(size=(N, 42)) / ROOTS
    if request.param:
        Y[:, ::2][rng.random((N, 21)) < 0.2] = np.nan
    return Case(X, Y, request.param)


def test_without_a_penalty_it_is_weighted_least_squares(case):
    fitted = WeightedGFMR(GRAPH, 0, min_coverage=case.min_coverage).fit(case.X, case.Y)
    design = ROOTS * np.column_stack([case.X, np.ones(N)])
    for node, y in enumerate((ROOTS * case.Y).T):
        expected = np.linalg.lstsq(design[np.isfinite(y)], y[np.isfinite(y)], rcond=None)[0]
        np.testing.assert_allclose([*fitted.coef_[:, node], fitted.intercept_[node]], expected)


@pytest.mark.parametrize("method", ["gfmr", "adaptive", "ols-tv"])
def test_it_fits(case, method):
    ours, expected = case.both(GFMR.fit, method=method)
    assert ours.lam_ == pytest.approx(expected.lam_, rel=1e-3) and ours.lam_ > 0
    np.testing.assert_allclose(ours.coef_, expected.coef_, atol=2e-3)
    np.testing.assert_allclose(ours.intercept_, expected.confound_coef_[0], atol=2e-3)
    unweighted = GFMR(GRAPH, method=method, min_coverage=case.min_coverage).fit(case.X, case.Y)
    assert np.abs(ours.coef_ - unweighted.coef_).max() > 0.03


@pytest.mark.parametrize("method", ["gfmr", "adaptive"])
@pytest.mark.parametrize("interval", ["calibrated", "percentile"])
def test_it_bootstraps(case, method, interval):
    ours, expected = case.both(
        lambda *given, **more: bootstrap(*given, 16, interval=interval, **more), method=method
    )
    np.testing.assert_allclose(
        [ours.lower, ours.upper], [expected.lower, expected.upper], atol=3e-3
    )


@pytest.mark.parametrize("statistic", ["max", "cluster-mass", "combined"])
def test_it_flips_signs(case, statistic):
    options = {"statistic": statistic, "scheme": "flip"}
    ours, expected = case.both(
        lambda *given, **more: permutation_test(*given, 0, 39, **options, **more)
    )
    np.testing.assert_allclose(ours.ordinary, expected.ordinary, atol=1e-4)
    np.testing.assert_allclose(ours.null, expected.null, rtol=2e-3)
    np.testing.assert_allclose([ours.p_fwe, ours.p_fdr], [expected.p_fwe, expected.p_fdr], 1e-3)
    assert ours.p_fwe[:14].min() <= 0.05 < ours.p_fwe[21:].min()


@pytest.mark.usefixtures("fwe_only")
def test_its_permutations_hold_their_level_where_those_of_least_squares_do_not(monkeypatch):
    """The noisiest scans have most leverage, and the test's own allowance for that is turned off.

    Binomial(150, 0.25) is 37.5 ± 5.3. At twice the rate it exceeds 59 with probability 0.99.
    """
    monkeypatch.setattr("gfmr_cli.inference.permutation.exchangeability.BEYOND_CHANCE", np.inf)
    rng, x, rejected = np.random.default_rng(2), 1.0 * (WEIGHTS < 1), np.zeros(2)
    for seed in range(150):
        Y = 5 + rng.normal(size=(N, 42)) / ROOTS
        models = WeightedGFMR(GRAPH, 0, threads=1), GFMR(GRAPH, 0, threads=1)
        tests = [permutation_test(model, x, Y, 0, 19, seed) for model in models]
        rejected += [test.p_fwe.min() <= 0.25 for test in tests]
        assert tests[0].scheme == "permute"
    assert 18 <= rejected[0] <= 59 and rejected[1] > 100


def test_the_command_takes_it_through_files_checkpoints_and_the_report(tmp_path, monkeypatch):
    monkeypatch.setattr(specification, "choose_node_model", choose_weighted)
    study, out = Study(tmp_path, N), tmp_path / "out"
    study.write_table(study.table.assign(site=list("ab" * (N // 2))))
    options = "--formula", "age + sex", "--confounds", "site"
    study.fit(*options, "--n-boot", 20, out=out, command="bootstrap")
    options += "--n-perm", 19, "--blocks", "site", "--report"
    fitted = study.fit(*options, out=out, command="permute")
    X = ROOTS * np.column_stack([study.X, np.arange(N) % 2])
    Y = ROOTS * study.Y.reshape(N, -1)
    maps, squares = np.linalg.lstsq(X, Y, rcond=None)[:2]
    se = np.sqrt(np.linalg.inv(X.T @ X)[1, 1] * squares / (N - 4))
    np.testing.assert_allclose(fitted.map("age").ravel(), maps[1], atol=1e-6)
    np.testing.assert_allclose(fitted.map("age", "t").ravel(), maps[1] / se, rtol=1e-3, atol=1e-3)
    centres = (fitted.map("age", "cilower") + fitted.map("age", "ciupper")) / 2
    np.testing.assert_allclose(centres.ravel(), maps[1], atol=1e-6)
    assert b'"fixed weights"' in (out / "checkpoints/bootstrap.ckpt").read_bytes()
    assert (out / "report.html").exists() and "The tests adjust for" not in fitted.said


@dataclass(frozen=True)
class PoweredWeights(LeastSquares):
    power: float

    def whiten(self, scans, rows):
        return ROOTS[scans] ** self.power * rows

    def describe(self, nodes):
        return f"All {nodes} had the same weights."


def test_a_models_parameters_tell_its_fit_from_anothers(tmp_path, monkeypatch):
    def choose(options):  # --rho stands in for an option of its own.
        return PoweredWeights(options["rho"])

    for module in "model.specification", "workflows.resuming", "report.page.methods":
        monkeypatch.setattr(f"gfmr_cli.{module}.choose_node_model", choose)
    study, how = Study(tmp_path, N), {"out": tmp_path / "out", "command": "bootstrap"}
    fitted = study.fit("--rho", 1, "--n-boot", 5, "--report", **how)
    assert "All voxels had the same weights." in (fitted.folder / "report.html").read_text()
    assert b'"power": 1.0' in (fitted.folder / "checkpoints/bootstrap.ckpt").read_bytes()
    assert "the model at each node" in study.refusal("--rho", 2, "--n-boot", 9, **how)


def test_whitening_that_mixes_scans_is_refused(monkeypatch):
    monkeypatch.setattr(FixedWeights, "whiten", lambda _, scans, rows: np.cumsum(rows, axis=0))
    with pytest.raises(NotImplementedError, match="must not mix scans"):
        WeightedGFMR(GRAPH).fit(np.arange(N), np.ones((N, 42)))
