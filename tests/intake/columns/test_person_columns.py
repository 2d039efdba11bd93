"""A column of people is known by the table's evidence, and sites and families are not."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import Fitted, gfmr, save

from gfmr_cli.intake.columns import repeated_subjects
from gfmr_cli.intake.columns.decision import decide_roles
from gfmr_cli.intake.columns.evidence import ImageStack
from gfmr_cli.intake.columns.roles import ColumnOptions
from gfmr_cli.runtime.progress import SILENT, NoticeRecorder
from gfmr_cli.tables.reading import Table

BASE = np.repeat([f"OAS2_{i:04}" for i in range(12)], 2)
SCANS = [f"{x}_MR{1 + i % 2}" for i, x in enumerate(BASE)]
NUMBERED = [f"{x}_{1 + i % 2}" for i, x in enumerate(BASE)]
SERIAL = [f"E{i:03}" for i in range(24)]
SEX, VISIT = np.repeat(list("MF" * 6), 2), [1, 2] * 12
SITE = np.repeat([f"S{i}" for i in range(6)], 4)


def judge(columns, id_column=None):
    """Return the column by which a stack's scans are grouped, and the notices."""
    frame = pd.DataFrame(columns).astype(str)
    rows = range(len(frame))
    table = Table(Path("t.csv"), list(frame), frame.to_numpy().tolist(), list(rows), ",")
    options = ColumnOptions(id_column, None, None, "auto", None, None, None, None)
    stack, monitor = ImageStack(Path("all.nii")), NoticeRecorder(SILENT)
    roles = decide_roles(table, options, stack, monitor)
    if not roles.persons:
        repeated_subjects.notice_ungrouped(table, roles, stack, rows, monitor)
    return roles.persons and roles.persons.column, " ".join(monitor.notices)


def longitudinal(study):
    columns = {"fsid": SCANS[:12], "fsid-base": BASE[:12]}
    study.write_table(study.table[["age"]].assign(**columns))
    study.images = [save(study.folder / "all.nii", np.moveaxis(study.Y, 0, -1))]


@pytest.mark.parametrize("folder", [None, "{}.long.{}/thickness", "{}/thickness"])
def test_freesurfers_longitudinal_table_is_grouped_by_its_base(study, folder):
    longitudinal(study)
    if folder:
        study.name_images(map(folder.format, SCANS[:12], BASE))
    fitted = study.fit()
    assert fitted.design.groupby("group_id").ngroup().tolist() == [i // 2 for i in range(12)]
    assert "6 people, according to fsid-base" in fitted.notices
    np.testing.assert_allclose(fitted.map("age"), study.ols(X=study.X[:, :2])[1], atol=1e-5)
    apart = study.fit("--groups", "none")
    assert apart.record["n_groups"] == 12 and apart.labels == fitted.labels


def test_a_stored_fit_without_groups_resumes_as_it_was_and_says_so(study, monkeypatch):
    longitudinal(study)
    with monkeypatch.context() as patch:
        patch.setattr(repeated_subjects, "find_person_column", lambda *given: None)
        folder = study.fit("--formula", "age").folder
    resumed = Fitted(folder, gfmr("bootstrap", "--out", folder, "--n-boot", 5, "--no-report"))
    assert resumed.record["n_groups"] == 12 and "--groups fsid-base --force" in resumed.notices


def test_repeats_that_only_the_folders_show_get_a_notice(study):
    study.name_images(map("{}.long.{}/thickness".format, SCANS[:12], BASE))
    study.write_table(study.table[["age", "sex"]].assign(file=study.images))
    assert "look like one person's scans" in study.check(study.fit()).notices


@pytest.mark.parametrize(
    "columns",
    [
        {"subject": SCANS, "who": BASE},
        {"scan": SCANS, "who": [f"{x}_template" for x in BASE]},
        {"record_id": SERIAL, "folder": list(map("{}.long.{}".format, SCANS, BASE)), "who": BASE},
        {"scan": NUMBERED, "who": BASE, "years": np.ravel([(0, 1 + i / 10) for i in range(12)])},
        {"accession": SERIAL, "who": BASE, "visit": VISIT, "sex": SEX},
        {"who": np.repeat(range(1, 13), 2), "phase": ["pre", "post"] * 12, "sex": SEX},
        {"id": [f"{x}_tp{i % 4}" for i, x in enumerate(SITE)], "who": SITE},
        {"id": [f"site1_{x}" for x in SCANS], "who": [f"site1_{x}" for x in BASE]},
    ],
)
def test_people_with_visits_are_grouped(columns):
    assert judge(columns) == ("who", "")


def test_a_subject_column_is_still_the_subject_when_another_is_named_as_the_id():
    assert judge({"accession": SERIAL, "subject": BASE}, "accession") == ("subject", "")


@pytest.mark.parametrize(
    "columns, advice",
    [
        ({"who": BASE}, "--groups who"),
        ({"scan": NUMBERED, "who": BASE, "sex": SEX}, "--groups who"),
        ({"scan": SCANS, "who": BASE, "sex": list("MF") * 12}, "--groups who"),
        ({"who": np.repeat(range(1, 13), 2), "drug": list("ab") * 12}, "--groups who"),
        ({"who": np.repeat([x + "k" for x in "abcdefghijkl"], 2), "sex": SEX}, "--groups who"),
        (
            {"who": np.repeat(np.arange(12) * -731 + 90000, 2), "drug": list("ab") * 12},
            "--groups who",
        ),
        ({"scan": SCANS}, "OAS2_0000_MR1 and OAS2_0000_MR2 look like one person's"),
    ],
)
def test_less_evidence_gives_a_notice(columns, advice):
    grouped, said = judge(columns)
    assert grouped is None and advice in said


@pytest.mark.parametrize(
    "columns",
    [
        {"id": SERIAL, "place": SITE, "vendor": np.repeat(list("abc"), 8)},
        {"id": [f"{x}_{i % 4}" for i, x in enumerate(SITE)], "place": SITE},
        {"id": [f"{x}_M{i % 4}" for i, x in enumerate(SITE)], "strain": SITE},
        {"id": [f"{x}_T{1 + i % 2}" for i, x in enumerate(BASE)], "family": BASE, "sex": SEX},
        {"id": SERIAL, "strain": np.repeat([x + "k" for x in "abcdefgh"], 3)},
        {"id": SERIAL, "home": BASE, "sex": list("MF") * 12},
        {"participant_id": NUMBERED, "kin": BASE, "sex": SEX},
        {"id": SERIAL, "score": np.repeat(range(20, 32), 2), "dx": list("ab") * 12, "sex": SEX},
        {"id": SERIAL, "seen": np.repeat([f"2020-01-{i + 10}" for i in range(12)], 2)},
    ],
)
def test_sites_families_scores_and_dates_are_not_people(columns):
    assert judge(columns) == (None, "")


def test_chance_makes_no_people_in_small_studies():
    rng = np.random.default_rng(0)
    for _ in range(100):
        columns = {f"score{i}": rng.integers(0, k, 24) for i, k in enumerate((2, 3, 6, 12, 30))}
        columns |= {"id": [f"{x}_{i % 4}" for i, x in enumerate(SITE)], "place": SITE}
        columns |= {"school_years": rng.integers(8, 22, 24), "grade": columns["score4"] // 10}
        assert judge(columns) == (None, "")
