"""A contrast that is added to a stored fit must be the one that a fit with it would have had."""

import numpy as np
import pandas as pd
import pytest
from studies import Study, contents, gfmr, run, spy

import gfmr_cli
from gfmr_cli.inference import runner
from gfmr_cli.model.specification import FitSpec

AT_40 = "--contrast", "at40=mean(age=40)"


def test_it_has_the_maps_of_a_fit_that_had_it_from_the_start(study, monkeypatch):
    first = "--contrast", "twice=2 * age"
    fitted, whole = study.fit(*first, lam=0.3), study.fit(*first, *AT_40, lam=0.3)
    result, before, fits = (
        gfmr_cli.load(fitted.folder),
        contents(fitted.folder),
        spy(monkeypatch, FitSpec, "fit"),
    )
    assert "Added at40 to the stored fit" in run(fitted.folder, *AT_40).said and not fits
    after = contents(fitted.folder)
    assert [x.name for x in before if before[x] != after[x]] == ["fit.json"]
    for key in "contrasts", "tails", "meanings", "files":
        assert fitted.record[key] == whole.record[key]
    np.testing.assert_allclose(result.map("at40").get_fdata(), whole.map("at40"), 1e-6)
    run(fitted.folder, "--n-perm", 19, command="permute")
    assert {"twice", "at40"} <= set(fitted.record["permutation"]["tests"])


def test_a_fit_with_its_inputs_and_one_more_contrast_adds_it(study):
    fitted = study.fit()
    assert "Added at40" in study.fit(*AT_40, out=fitted.folder).said
    assert "are up to date" in study.fit(*AT_40, out=fitted.folder).said
    result = gfmr_cli.fit(out=fitted.folder, contrast={"men": "slope(age, sex='M')"}, report=False)
    np.testing.assert_allclose(result.map("men").get_fdata(), fitted.map("age"))


def test_a_wrong_contrast_is_refused_and_nothing_is_lost(study):
    fitted = study.fit(*AT_40, "--n-perm", 19, "--f-test", "both=age,sexM", command="permute")
    before = contents(fitted.folder)
    faults = {
        "x=mean(sex='Q')": "no level 'Q'",
        "at40=mean(age=41)": "the contrasts have changed (at40)",
        "both=2 * age": "both has the name of an F test",
    }
    for command in "fit", "permute":
        for contrast, fault in faults.items():
            assert (
                fault in run(fitted.folder, "--contrast", contrast, command=command, status=2).said
            )
    assert contents(fitted.folder) == before


@pytest.mark.parametrize("method", ["gfmr", "adaptive"])
def test_stored_resamples_give_its_interval_without_being_run_again(tmp_path, monkeypatch, method):
    rng, age = np.random.default_rng(0), np.linspace(20, 70, 30)
    Y = rng.normal(size=(30, 16)) + np.outer(age / 20, np.arange(16) < 8)
    pd.DataFrame(Y).add_prefix("p").assign(age=age).to_csv(
        file := tmp_path / "all.csv", index=False
    )
    inputs = "--curves", file, "--covariates", file, "--formula", "poly(age, 2)", "--method", method
    how = "--n-boot", 12, "--interval", "percentile"
    whole = run(tmp_path / "whole", *inputs, *AT_40, *how, command="bootstrap")
    fitted = run(tmp_path / "added", *inputs, *how, command="bootstrap")
    said = gfmr("fit", "--out", fitted.folder, *AT_40)
    assert "To get intervals for at40, run gfmr bootstrap again." in said
    batches = spy(monkeypatch, runner, "_run_batch")
    run(fitted.folder, command="bootstrap")
    assert not batches and [x.name for x in fitted.folder.glob("checkpoints/*")] == [
        "bootstrap.ckpt"
    ]
    for stat in "", "_tail10", "_tails", "_cilower", "_se", "_dupper":
        pd.testing.assert_frame_equal(fitted.curves(stat), whole.curves(stat), atol=1e-5)


def test_the_first_command_can_be_repeated_after_a_contrast_was_added(study):
    fitted = study.fit("--n-perm", 19, command="permute")
    run(fitted.folder, *AT_40)
    study.fit("--n-perm", 19, command="permute", out=fitted.folder)
    assert [x["name"] for x in fitted.record["contrasts"]] == ["at40"]


def test_a_fitted_mean_is_not_tested_beside_the_subjects_own_means(tmp_path):
    study = Study(tmp_path, 24)
    study.write_table(study.table.assign(person=np.arange(24) // 2))
    model = "--formula", "age", "--confounds", "C(person)", "--groups", "person", "--n-perm", 19
    change = "--contrast", "change=mean(age=60) - mean(age=40)"
    fitted = study.fit(*model, *AT_40, *change, command="permute")
    assert list(fitted.record["permutation"]["tests"]) == ["age", "change"]
    assert "'at40' cannot be tested while C(person) is a fixed effect" in fitted.notices
    assert "(1 | person)" in run(fitted.folder, "--term", "at40", command="permute", status=2).said


def test_a_mean_beside_the_images_own_mean_gets_a_notice(study):
    adjusted = "--confounds", "center(image_mean())"
    assert "false positives" not in study.fit(*adjusted, "--contrast", "x=slope(age)").notices
    assert "of at40 are conditional on" in study.fit(*adjusted, *AT_40).notices
    assert "of intercept are conditional on" in study.fit(*adjusted, "--formula", 1).notices
