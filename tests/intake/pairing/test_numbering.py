"""Numbers that count the files or curves are not taken for the IDs that they resemble."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import gfmr, run

from gfmr_cli.intake.pairing import roster

GAPS = [1, 2, 4, 5, 7, 8, 9, 12, 13, 15, 20, 21]


def number(study, name, numbers, id_form="{}", ids=range(1, 13)):
    """Give the images these numbers, and the rows these IDs. Further rows repeat the first."""
    study.name_images(map(name.format, numbers))
    rows = study.table.iloc[np.arange(len(ids)) % 12]
    study.write_table(rows.assign(participant_id=list(map(id_form.format, ids))))


@pytest.mark.parametrize(
    "name, numbers, id_form, ids",
    [
        ("dr_stage2_subject{:05}", range(12), "sub-{:02}", range(1, 13)),
        ("vol{:04}", range(12), "{:03}", range(1, 12)),
        ("map_{}", range(12), "{}", range(1, 30)),
        ("map_{}", range(12), "{}", range(1, 9)),
        ("map_{}", range(12), "{}", GAPS),
        ("P{:02}/gm", np.subtract(GAPS, 1), "P{:02}", GAPS),
        ("sub-{:02}", range(1, 13), "{}", range(12)),
        ("sub-{:02}", GAPS, "sub-{:02}", np.add(GAPS, 1)),
    ],
)
def test_a_count_from_0_on_one_side_is_refused(study, name, numbers, id_form, ids):
    number(study, name, numbers, id_form, ids)
    for options in [], ["--drop-missing", "--where", "age > 25"]:
        said = study.refusal(*options)
        assert "count from 0" in said and "--drop-missing" not in said


def test_a_count_from_1_is_not_matched_with_as_many_ids_that_have_gaps(study):
    number(study, "con_{:04}", range(1, 13), ids=GAPS)
    assert "may be serial numbers rather than IDs" in study.refusal("--drop-missing")


def test_each_group_may_have_its_own_count(study):
    study.name_images(f"{group}{i}" for group in ("HC", "PD") for i in range(6))
    ids = [f"{group}{i + 1}" for group in ("HC", "PD") for i in range(6)]
    study.write_table(study.table.assign(participant_id=ids))
    assert "count from 0" in study.refusal("--drop-missing")


def test_both_remedies_give_the_right_fit_without_a_false_alarm(study):
    number(study, "vol{:04}", range(12), "sub-{:02}")
    assert "--match order" in study.refusal()
    assert len(study.check(study.fit("--match", "order")).record["notices"]) == 1
    study.write_table(study.table[::-1])
    assert "--match order" not in study.refusal()
    study.write_table(study.table.assign(file=study.images)[::-1])
    assert not study.check(study.fit()).notices


@pytest.mark.parametrize(
    "numbers, images, rows, has_notice",
    [
        (range(12), slice(None), slice(None), False),
        (range(12), slice(1, None), slice(None), False),
        (range(12), slice(None), slice(11), False),
        (range(1, 13), slice(11), slice(1, None), False),
        ([0, *GAPS[:11]], slice(None), slice(1, None), False),
        (range(12), slice(None), slice(1, None), True),
    ],
)
def test_a_true_subject_0_or_a_missing_end_still_fits(study, numbers, images, rows, has_notice):
    number(study, "sub-{:02}", numbers, "sub-{:02}", numbers)
    study.images = study.images[images]
    pd.read_csv(study.csv)[rows].to_csv(study.csv, index=False)
    both = sorted(set(range(12)[images]) & set(range(12)[rows]))
    assert ("from 0" in study.check(study.fit("--drop-missing"), both).notices) == has_notice


def test_curves_are_checked_by_their_ids_and_their_sessions(study):
    file = study.folder / "curves.csv"
    curves = pd.DataFrame(study.Y[:, :, 0, 0]).add_prefix("t")
    options = "--curves", file, "--covariates", study.csv, "--drop-missing", "--lam", 0
    curves.rename_axis("index").to_csv(file)
    assert "count from 0" in run(study.folder / "a", *options, status=2).said
    fitted = run(study.folder / "b", *options, "--match", "order")
    np.testing.assert_allclose(fitted.curves().age, study.ols()[1, :, 0, 0], atol=1e-5)
    people = np.repeat(list("abcdef"), 2)
    study.write_table(study.table.assign(participant_id=people, visit=[0, 1] * 6))
    curves.assign(participant_id=people, visit=[1, 2] * 6).to_csv(file, index=False)
    assert "'visit' has 0, which no curve has" in run(study.folder / "c", *options, status=2).said


def test_a_stored_fit_with_a_shift_resumes_with_a_notice(study, monkeypatch):
    number(study, "vol{:04}", range(12))
    with monkeypatch.context() as patch:
        patch.setattr(roster, "check_numbering", lambda *given: None)
        folder = study.fit("--drop-missing").folder
    gfmr("bootstrap", "--out", folder, "--n-boot", 5, "--no-report")
    assert "count from 0" in str(json.loads((folder / "fit.json").read_text())["notices"])
