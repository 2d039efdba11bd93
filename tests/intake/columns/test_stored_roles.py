"""A stored fit is taken up with the roles that it had."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import Fitted, gfmr, run

from gfmr_cli.intake.pairing import roster

PEOPLE = np.repeat(np.arange(1, 7), 2)


def resume(fitted, *options, status=0):
    said = gfmr(
        "bootstrap", "--out", fitted.folder, "--n-boot", 40, "--no-report", *options, status=status
    )
    return Fitted(fitted.folder, said)


def as_first_release(fitted, **options):
    """It kept no roles. Options that made today's gfmr act as it did by itself are taken out."""
    record = {key: value for key, value in fitted.record.items() if key != "roles"}
    record["options"] |= options
    (fitted.folder / "fit.json").write_text(json.dumps(record))
    return record


def test_roles_are_not_guessed_again_and_a_new_column_is_unused(study, monkeypatch):
    study.name_images(map("sub-{}_ses-{}".format, PEOPLE, [1, 2] * 6))
    study.table = study.table.assign(participant_id=PEOPLE, visit=[1, 2] * 6)
    study.write_table(study.table[::-1])
    fitted = study.fit()
    before = fitted.record
    assert [key["name"] for key in before["roles"]["keys"]] == ["participant_id", "visit"]
    study.write_table(study.table.assign(weight=np.arange(12) ** 2))
    monkeypatch.delattr(roster, "decide_roles")
    after = study.check(resume(fitted)).record
    assert all(after[key] == before[key] for key in ("roles", "terms", "inputs", "n_groups"))
    assert "the stored fit did not use it" in resume(fitted, "--dry-run").said


def test_an_option_outranks_the_record(study):
    study.write_table(study.table.assign(participant_id=PEOPLE, file=study.images))
    fitted = study.fit()
    assert "groups have changed" in resume(fitted, "--groups", "none", status=2).said
    assert resume(fitted, "--groups", "none", "--force").record["n_groups"] == 12


@pytest.mark.parametrize("case", ["covariate taken for an ID", "ID as covariate", "repeats"])
def test_a_fit_of_the_first_release_keeps_its_roles(study, case):
    if case == "covariate taken for an ID":
        study.write_table(study.table.assign(patient=[0, 1] * 6))
        options = {"formula": "age + sex"}
    elif case == "ID as covariate":
        numbers = 90_000 + np.arange(12) ** 3
        study.name_images(numbers)
        study.write_table(study.table[["age", "sex"]].assign(mrn=numbers))
        options = {"formula": "age + sex + mrn", "match": "order"}
    else:
        study.write_table(study.table.assign(participant_id=PEOPLE, file=study.images))
        options = {"groups": "none"}
    fitted = study.fit(*(f"--{name}={value}" for name, value in options.items()))
    before = as_first_release(fitted, formula=None, match="auto", groups=None)
    after = resume(fitted)
    assert all(after.record[key] == before[key] for key in ("terms", "inputs", "n_groups"))
    assert "A new fit would treat" in after.said and "A new fit" in str(after.record["notices"])


def test_a_fit_of_the_first_release_keeps_its_points(study):
    wide = pd.DataFrame(study.Y[:, :, 0, 0], columns=list("abcdef"))
    study.write_table(study.table[["participant_id", "age"]].join(wide))
    options = "--curves", study.csv, "--covariates", study.csv, "--formula", "age", "--lam", 0
    fitted = run(study.folder / "out", *options, "--points", "age:f")
    as_first_release(fitted, points=None)
    assert len(resume(fitted).curves("_se")) == 7


def test_what_is_now_refused_on_suspicion_still_resumes(study):
    study.Y = study.Y.reshape(12, 120, 1, 1)
    study.write_images("flat/sub-{:02}.nii")
    (study.folder / "e.txt").write_text("".join(f"{i} {i + 1}\n" for i in range(119)))
    fitted = study.fit("--edges", study.folder / "e.txt", "--edges-mode", "replace")
    as_first_release(fitted, edges=None, edges_mode="add")
    assert "which is the shape of values on a surface" in resume(fitted).said


def test_a_later_steps_notice_is_kept_while_it_holds(study):
    fitted = study.fit("--n-boot", 5, "--report", "--formula", "age", command="bootstrap")
    assert "too few" in fitted.notices
    assert "too few" in (fitted.folder / "report.html").read_text(encoding="utf-8")
    gfmr("permute", "--out", fitted.folder, "--n-perm", 5, "--no-report")
    assert resume(fitted).record["notices"] == ["With --n-perm 5, no p can reach 0.05."]
