"""The recipes with random terms on public data, against what lme4 and lmerTest gave there."""

import numpy as np
import pandas as pd
import pytest
from mixed_reference import Gls, covariance
from studies import by_recipe, run

YEARS = "I(visit.time / 365.25)"
DTI_LABELS = {"(Intercept)": "intercept", "years": "visitTime365p25", "sexmale": "sexMale"}


def agrees(fitted, reference, labels, estimates=""):
    table = pd.read_csv(reference)
    for term, theirs in table.groupby("term"):
        label, regular = labels.get(term, term), theirs.singular.to_numpy() == 0
        estimate, variance, df = (fitted.curves(x)[label] for x in (estimates, "_variance", "_dof"))
        assert np.abs((estimate.to_numpy() - theirs.estimate) / theirs.se).max() < 1e-3
        np.testing.assert_allclose(np.sqrt(variance), theirs.se, 1e-3)
        np.testing.assert_allclose(df[regular], theirs.df[regular], 0.02)
    np.testing.assert_array_equal(fitted.curves("_convergence").reml, theirs.singular)
    np.testing.assert_allclose(fitted.curves("_varcomp").residual ** 0.5, theirs.residual_sd, 1e-3)


@pytest.mark.parametrize("name, effects", [("intercept", "1"), ("slope", YEARS)])
def test_tract_profiles(real, tmp_path, name, effects):
    curves, table = (real / f"refund_dti/{x}_all_visits.csv" for x in ("cca", "covariates"))
    inputs = "--curves", curves, "--covariates", table, "--min-coverage", 0.5, "--method", "ols"
    fitted = run(tmp_path, *inputs, "--formula", f"{YEARS} + case + sex + ({effects} | ID)")
    agrees(fitted, real / f"reference_fits/dti_{name}.csv", DTI_LABELS)
    assert "382 scans of 142 subjects" in fitted.said and not fitted.notices


def test_the_longitudinal_recipe(real, tmp_path):
    fitted = by_recipe("longitudinal", real / "refund_dti", tmp_path)
    theirs = pd.read_csv(real / "reference_fits/dti_slope.csv").query("term == 'years'")
    t = (theirs.estimate / theirs.se).to_numpy()
    np.testing.assert_allclose(fitted.curves("_t").visitTime365p25, t, atol=2e-3)
    assert (fitted.curves().visitTime365p25[t > 3] > 0).all()
    assert fitted.record["permutation"]["tests"]["case"]["n_significant"] > 60


def test_intervals_and_tests_agree_on_a_score_that_varies_within_and_between(real, tmp_path):
    curves, table = (real / f"refund_dti/{x}_all_visits.csv" for x in ("cca", "covariates"))
    formula = "visit.time + within(pasat) + between(pasat) + (1 | ID)"
    inputs = "--curves", curves, "--covariates", table, "--drop-missing", "--formula", formula
    run(tmp_path, *inputs, "--method", "ols", command="bootstrap")
    fitted = run(tmp_path, "--n-perm", 199, command="permute")
    excludes = (fitted.curves("_cilower") > 0) | (fitted.curves("_ciupper") < 0)
    significant = fitted.curves("_logpfwe") > 1.3
    assert excludes.betweenPasat[significant.betweenPasat].all()
    assert significant.betweenPasat.sum() > 40
    assert excludes.withinPasat.sum() < 15 and not significant.withinPasat.any()


def test_twins(real, tmp_path):
    fitted = by_recipe("regions", real / "qtim_twins", tmp_path)
    labels = {"(Intercept)": "intercept", "acquisitionsagittal": "acquisitionSagittal"}
    agrees(fitted, real / "reference_fits/qtim_nested.csv", labels)
    assert "1,200 scans of 1,080 subjects in 650 groups (family)" in fitted.said
    assert "with Satterthwaite" in (fitted.folder / "report.html").read_text()


def test_the_spinal_cord(real, tmp_path):
    fitted = by_recipe("spinal_cord", real / "spinal_cord", tmp_path, "--no-report")
    assert (fitted.record["n_subjects"], fitted.record["n_nodes"]) == (951, 118)
    table = pd.read_csv(tmp_path / "area.csv").merge(pd.read_csv(tmp_path / "covariates.csv"))
    subject = pd.factorize(table.participant_id)[0]
    means = table.age.groupby(subject).transform("mean")
    X = np.column_stack([table.age - means, means, table.sex == "M", np.ones(951)])
    icc = fitted.curves("_icc").participantId[0]
    V = covariance([(subject, X[:, 3:], np.array([[icc / (1 - icc)]]))])
    own = Gls.of(X, table.slice_857.to_numpy(), V)
    t = fitted.curves("_t").loc[0, ["withinAge", "betweenAge", "sexM"]]
    np.testing.assert_allclose(t, (own.beta / own.variances**0.5)[:3], 1e-3)
    tests = fitted.record["permutation"]["tests"]
    assert tests["sexM"]["n_significant"] > 50 and fitted.curves().betweenAge.mean() < 0
