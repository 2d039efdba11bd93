"""How the command shuffles repeated scans and lesion masks, and what it says and writes of that."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import SHAPE, Study, contents, gfmr, lesions, run

from gfmr_cli import GFMR, Graph, permutation_test

OLS = GFMR(Graph.grid(SHAPE), lam=0)


def again(fitted, *arguments, status=0):
    return run(fitted.folder, *arguments, command="permute", status=status)


def page(fitted):
    gfmr("report", fitted.folder)
    return (fitted.folder / "report.html").read_text()


def entry(fitted, label):
    return fitted.record["permutation"]["tests"][label]


def maps(fitted):
    return {x: content for x, content in contents(fitted.folder).items() if x.name != "fit.json"}


def with_paths(study, **columns):
    """Write the images again, and a table that lists them."""
    study.write_images("scans/image{:03}x.nii")
    study.write_table(pd.DataFrame({"file": study.images, **columns}))
    study.images = []


@pytest.fixture
def visits(tmp_path):
    study, subject = Study(tmp_path, 24), np.arange(24) // 3
    study.Y += 4 * np.random.default_rng(0).normal(size=(8, *SHAPE)).astype("f4")[subject]
    with_paths(study, subject=[f"s{i}" for i in subject], time=np.arange(24) % 3)
    return study


@pytest.mark.parametrize("groups", ["subject", "none"])
def test_a_stored_test_that_permuted_visits_is_redone(visits, groups):
    options = "--formula", "time", "--groups", groups, "--blocks", "subject", "--n-perm", 39
    fitted = visits.fit(*options, "--scheme", "permute", command="permute")
    assert entry(fitted, "time")["scheme"] == "permute" and "far too small" in fitted.notices
    warned = "permuted each subject's repeated scans" in page(fitted)
    assert warned == (groups == "subject")
    fitted = visits.fit(*options, "--scheme", "permute", command="permute")
    redone = again(fitted, "--scheme", "auto")
    assert "repeated scans" in redone.said and "is redone" in redone.said
    assert "far too small" not in redone.notices
    assert ("whole blocks" in redone.notices) == (groups == "none")
    assert maps(redone) == maps(visits.fit(*options, command="permute"))
    subject = np.arange(24) // 3
    test = permutation_test(
        OLS, np.arange(24) % 3, visits.Y.reshape(24, -1), 0, 39, groups=subject, blocks=subject
    )
    np.testing.assert_allclose(10 ** -redone.map("time", "logpfwe").ravel(), test.p_fwe, 1e-5)
    assert "is redone" not in again(redone, "--n-perm", 49).said
    assert "--scheme was flip" in again(redone, "--scheme", "permute", status=2).said


@pytest.mark.parametrize("scheme", ["permute", "flip"])
def test_an_earlier_releases_test_that_is_left_is_named_if_it_is_invalid(visits, scheme):
    options = "--formula", "C(time)", "--groups", "subject", "--blocks", "subject", "--n-perm", 19
    fitted = visits.fit(*options, "--scheme", scheme, command="permute")
    record = fitted.record
    first, second = record["permutation"]["tests"]
    del record["permutation"]["tests"][second]["tested"]
    (fitted.folder / "fit.json").write_text(json.dumps(record))
    said = again(fitted, "--term", first, "--scheme", "auto").said
    is_named = f"--term {second} --scheme auto" in "".join(fitted.record["notices"])
    assert is_named == (f"The stored test of {second}" in said) == (scheme == "permute")
    assert "too small" not in again(fitted, "--term", second, "--scheme", "auto").notices


def with_slopes(folder, n_subjects, spread):
    """Six visits of each subject, in a column whose name and values do not give that away."""
    study, (subject, time) = Study(folder, 6 * n_subjects), np.divmod(np.arange(6 * n_subjects), 6)
    slopes = np.random.default_rng(0).normal(0, spread, (n_subjects, 120))
    noise = np.random.default_rng(1).normal(size=(len(time), 120))
    study.Y = (10 + time[:, None] * slopes[subject] + noise).reshape(-1, *SHAPE).astype("f4")
    with_paths(study, unit=[chr(97 + i) for i in subject], dose=time + subject / 7)
    return study


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize(
    "n_subjects, options, words",
    [
        (5, ["--blocks", "unit"], "whole blocks cannot be flipped"),
        (12, ["--confounds", "C(unit)"], "a mean for each of 12 sets"),
    ],
)
def test_visits_that_are_shuffled_one_by_one_get_a_notice(
    tmp_path, n_subjects, options, words, spread
):
    study = with_slopes(tmp_path, n_subjects, spread)
    fitted = study.fit("--formula", "dose", *options, "--n-perm", 19, command="permute")
    assert (words in fitted.notices) == ("far too small" in fitted.notices) == bool(spread)


def test_a_stored_test_that_flipped_lesion_masks_is_redone(tmp_path):
    study = Study(tmp_path, 90)
    Y, volume, score = lesions(90, np.random.default_rng(1))
    study.Y = Y.reshape(90, *SHAPE).astype("f4")
    with_paths(study, score=score, volume=volume)
    options = "--formula", "score", "--confounds", "volume", "--n-perm", 19
    fitted = study.fit(*options, "--scheme", "flip", command="permute")
    assert "may be too small" in fitted.notices
    redone = again(fitted, "--scheme", "auto")
    assert "not valid for lesion masks, and is redone" in redone.said
    assert entry(redone, "score")["stratified"] and "too small" not in redone.notices
    assert maps(redone) == maps(study.fit(*options, command="permute"))


def test_the_robust_t_that_flips_test_is_written_beside_the_ordinary_one(study):
    fitted = study.fit("--formula", "age", "--scheme", "flip", "--n-perm", 99, command="permute")
    x, Y = study.X[:, 1] - study.X[:, 1].mean(), study.Y.reshape(12, -1)
    residuals = Y - Y.mean(axis=0) - np.outer(x, x @ Y / (x @ x))
    robust = x @ Y / np.sqrt(x**2 @ residuals**2)
    tested, t, logp = (fitted.map("age", stat).ravel() for stat in ("tested", "t", "logpfwe"))
    np.testing.assert_allclose(tested, robust, atol=1e-3)
    assert (np.diff(logp[np.argsort(abs(tested))]) >= 0).all()
    assert (np.diff(logp[np.argsort(abs(t))]) < 0).any()
    assert entry(fitted, "age")["tested"] == "the cluster-robust t"
    assert "stat-tested" in fitted.said and "cluster-robust t" in fitted.said
    assert "come from the cluster-robust t" in page(fitted)
    table = pd.read_csv(fitted.folder / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    assert table.peak_tested.max() == pytest.approx(robust.max(), abs=1e-3)


@pytest.mark.parametrize("statistic", ["max", "tfce", "combined"])
def test_p_falls_as_the_tested_statistic_of_a_weighted_test_grows(tmp_path, statistic):
    study = Study(tmp_path, 24)
    study.Y[::3] += np.random.default_rng(0).normal(0, 4, (8, *SHAPE)).astype("f4")
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    options = "--term", "sexM", "--statistic", statistic, "--n-perm", 99
    fitted = study.fit(*options, command="permute")
    tested, logp = (fitted.map("sexM", stat).ravel() for stat in ("tested", "logpfwe"))
    assert (np.diff(logp[np.argsort(abs(tested))]) >= 0).all() and logp.max() > logp.min()
    assert entry(fitted, "sexM")["tested_t"] == "weighted least-squares t"
