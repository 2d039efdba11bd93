import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import SHAPE, Study, contents, gfmr, run, save, spy

from gfmr_cli import GFMR, Graph, permutation_test
from gfmr_cli.inference.checkpoint import Checkpoint


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path, 24)
    study.table["site"] = list("aaabbbccc" * 3)[:24]
    study.write_table(study.table)
    return study


def again(fitted, *arguments, status=0):
    return run(fitted.folder, *arguments, command="permute", status=status)


def open_files(fitted):
    return {x: content for x, content in contents(fitted.folder).items() if x.name != "fit.json"}


def make_noisy(study, rows):
    for i in rows:
        save(study.images[i], study.Y[i] + np.random.default_rng(i).normal(0, 4, SHAPE))


def test_the_command_gives_the_python_apis_numbers(study):
    how = {"statistic": "combined", "side": "positive"}
    options = "--statistic", "combined", "--side", "positive", "--blocks", "site", "--n-perm", 39
    fitted = study.fit("--formula", "age + sex", *options, command="permute")
    model, Y = GFMR(Graph.grid(SHAPE), lam=0), study.Y.reshape(24, -1)
    test = permutation_test(model, study.X[:, 1:], Y, 1, 39, blocks=study.table.site, **how)
    for stat, expected in ("logpfwe", test.p_fwe), ("logpfdr", test.p_fdr):
        np.testing.assert_allclose(10 ** -fitted.map("sexM", stat).ravel(), expected, rtol=1e-3)
    np.testing.assert_allclose(fitted.map("sexM", "t").ravel(), test.ordinary, atol=1e-5)
    codes = (test.members["tfce"] <= 0.05) + 2 * (test.members["focal"] <= 0.05)
    assert codes.any() and (fitted.map("sexM", "foundby").ravel() == codes).all()
    assert "tests adjust for site" in fitted.notices and "Hint" not in fitted.said


def test_a_factor_and_joined_terms_get_f_maps(study):
    options = "--term", "site", "--f-test", "one=age", "--f-test", "both=age,sex", "--n-perm", 19
    fitted = study.fit("--formula", "age + sex + site", *options, command="permute")
    X = np.column_stack([study.X, pd.get_dummies(study.table.site).to_numpy(float)[:, 1:]])

    def squares(columns):
        return np.linalg.lstsq(X[:, columns], study.Y.reshape(24, -1), rcond=None)[1]

    for label, kept in ("site", [0, 1, 2]), ("one", [0, 2, 3, 4]), ("both", [0, 3, 4]):
        F = (squares(kept) / squares(range(5)) - 1) * 19 / (5 - len(kept))
        np.testing.assert_allclose(fitted.map(label, "F").ravel(), F, rtol=1e-4, atol=1e-5)
        expected = stats.false_discovery_control(stats.f.sf(F, 5 - len(kept), 19))
        np.testing.assert_allclose(10 ** -fitted.map(label, "logpfdr").ravel(), expected, 1e-3)
    tests = fitted.record["permutation"]["tests"]
    assert set(tests) == {"site", "one", "both"} and tests["site"]["df"] == [2, 19]
    assert fitted.said.count("Hint: --statistic combined") == 1
    assert "--f-test was age,sexM" in again(fitted, "--f-test", "both=age,site", status=2).said


@pytest.mark.parametrize("statistic", ["max", "tfce", "focal", "combined"])
def test_a_run_is_extended_to_the_same_numbers(study, monkeypatch, statistic):
    make_noisy(study, range(0, 24, 3))
    options = "--formula", "age + sex", "--f-test", "both=age,sex", "--blocks", "site"
    options += "--statistic", statistic
    whole = study.fit(*options, "--n-perm", 70, "--threads", 1, command="permute")
    fitted = study.fit(*options, "--n-perm", 23, command="permute")
    file = fitted.folder / "checkpoints/permute-both.ckpt"
    file.write_bytes(file.read_bytes()[:-3])  # As a kill would leave it.
    added = spy(monkeypatch, Checkpoint, "append")
    assert open_files(again(fitted, "--n-perm", 70)) == open_files(whole)
    assert len(added) == 3 * 47 + 1 and whole.record["permutation"]["tests"]["sexM"]["weighted"]


@pytest.mark.parametrize(
    "change, cause",
    [
        (["--side", "negative"], "--side was both and is now negative"),
        (["--blocks", "none"], "--blocks was site and is now none"),
        (["--tfce-e", 1], "--tfce-e was 0.5 and is now 1.0"),
        (["--statistic", "max"], "--statistic was combined"),
        ([], "the values of site have changed"),
    ],
)
def test_other_settings_are_never_mixed_in(study, change, cause):
    options = "--formula", "age", "--statistic", "combined", "--blocks", "site", "--n-perm", 19
    fitted = study.fit(*options, command="permute")
    before = contents(fitted.folder)
    if not change:
        study.write_table(study.table.assign(site=list("ab" * 12)))
    assert cause in again(fitted, *change, status=2).said and contents(fitted.folder) == before
    fresh = study.fit(*options, *change, command="permute")
    assert open_files(again(fitted, *change, "--force")) == open_files(fresh)


def test_a_stored_test_that_ignored_unequal_variances_is_redone(study, monkeypatch):
    make_noisy(study, range(0, 24, 3))
    options = "--term", "sexM", "--n-perm", 19
    with monkeypatch.context() as patch:
        patch.setattr("gfmr_cli.inference.permutation.exchangeability.ENOUGH_SIGNS", 0)
        patch.setattr("gfmr_cli.inference.permutation.exchangeability.SIGNS_PER_EXCESS", 1e-9)
        fitted = study.fit(*options, command="permute")
    assert fitted.record["permutation"]["tests"]["sexM"]["scheme"] == "flip"
    redone = again(fitted, *options)
    assert "is redone" in redone.said and "weighted least squares" in redone.notices
    assert open_files(redone) == open_files(study.fit(*options, command="permute"))


def test_an_f_test_outlasts_its_maps_and_keeps_its_label(study):
    fitted = study.fit("--f-test", "a b=age,sex", "--term", "aB", "--n-perm", 19, command="permute")
    before = open_files(fitted)
    (fitted.folder / "contrast-aB_stat-logpfwe_statmap.nii.gz").unlink()
    again(fitted, "--f-test", "a_b=site,age", "--term", "age")
    assert list(fitted.record["permutation"]["tests"]) == ["age", "aB", "aB2"]
    assert before.items() < open_files(again(fitted, "--term", "a b")).items()
    assert before.items() < open_files(again(fitted, "--f-test", "a b=sex,age")).items()
    assert again(fitted, "--side", "negative", status=2).said.count("For age, ") == 1


def test_within_blocks_the_table_has_the_sign_that_was_tested(study):
    site = np.arange(24) // 3 % 3
    x = 3 * site + np.random.default_rng(0).normal(size=24)
    study.write_table(study.table.assign(x=x))
    for file, y, shift in zip(study.images, study.Y, 9 * x - 60 * site, strict=True):
        save(file, y + shift)
    options = "--formula", "x", "--blocks", "site", "--n-perm", 19, "--report"
    fitted = study.fit(*options, command="permute")
    table = pd.read_csv(fitted.folder / "contrast-x_desc-significant_clusters.tsv", sep="\t")
    assert table.sign.tolist() == ["positive"] and table.peak_t[0] > 0 > fitted.map("x").max()
    assert table.mean_effect[0] == pytest.approx(9, abs=1)


def test_terms_that_blocks_explain_are_skipped_unless_named(study):
    fitted = study.fit("--blocks", "site", "--n-perm", 19, command="permute")
    assert list(fitted.record["permutation"]["tests"]) == ["age", "sexM"]
    assert (
        fitted.notices
        == "These terms are not tested, since they differ only between blocks: siteB, siteC."
    )
    assert "differs only between blocks" in again(fitted, "--term", "site", status=2).said


def test_refusals_come_before_the_images_are_read(study, monkeypatch):
    study.write_table(study.table.assign(scanner=["x"] * 23 + [""]))
    monkeypatch.setattr("gfmr_cli.workflows.resampling.analysis.read_planned", None)
    for options, cause in [
        (["--blocks", "sitte"], "Did you mean 'site'"),
        (["--blocks", "scanner"], "missing for 1 subject: sub-24"),
        (["--term", "site", "--side", "positive"], "has no sign"),
    ]:
        assert cause in study.refusal("--formula", "age + site", *options, command="permute")
    options = "--formula", "age", "--statistic", "combined"
    said = study.fit(*options, "--dry-run", command="permute").said
    needed = said.split("Memory for testing: about ")[1].split(" at most")[0]
    monkeypatch.setattr("gfmr_cli.runtime.limits.available_memory", lambda: 3.1e8)
    assert f"Testing needs about {needed}" in study.refusal(*options, command="permute")


def test_curves_keep_every_tests_columns(study):
    curves, out = study.folder / "curves.csv", study.folder / "out"
    pd.DataFrame(study.Y.reshape(24, -1), study.table.participant_id).add_prefix("t").to_csv(curves)
    config = study.folder / "tests.toml"
    config.write_text('statistic = "combined"\nterm = "age"\n[f_test]\nboth = ["age", "sex"]')
    inputs = "--curves", curves, "--covariates", study.csv, "--lam", 0, "--n-perm", 19
    first = run(out, *inputs, "--config", config, command="permute").curves("_foundby")
    fitted = again(run(out, "--dry-run", command="permute"), "--term", "sex", "--statistic", "max")
    assert fitted.curves("_foundby").equals(first) and list(first) == ["position", "age", "both"]
    assert list(fitted.curves("_t"))[1:] == ["age", "sexM"]
    assert list(fitted.curves("_F"))[1:] == ["both"]
    gfmr("report", out)
    assert "figures/contrast-both_F.png" in json.loads((out / "fit.json").read_text())["files"]
