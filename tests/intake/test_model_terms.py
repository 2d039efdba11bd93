"""What the commands say of the terms, and which terms they fit."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import Study, gfmr, run

import gfmr_cli

N = 24
WHO, IS_POST = np.repeat(np.arange(12), 2), np.arange(N) % 2
IS_TREATED = WHO % 2
NUMBERS = np.array([2, 6, 15, 26, 31, 33, 40, 41, 47, 52, 58, 60])
AGES = np.array([34, 61, 28, 45, 52, 39, 70, 23, 57, 48, 66, 31])
SUBJECTS = np.eye(12)[WHO]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("terms"), N)


@pytest.fixture
def single(shared):
    """One scan of each subject."""
    rng = np.random.default_rng(2)
    more = {"group": np.where(IS_POST, "patient", "control"), "iq": rng.normal(100, 15, N)}
    shared.write_table(
        shared.table.assign(**more, time=np.arange(N) // 6 * 1.5, z=rng.normal(size=N))
    )
    return shared


@pytest.fixture
def trial(tmp_path):
    """Two scans of each subject, in files whose names tell nothing."""
    study = Study(tmp_path, N)
    study.name_images([f"scan{100 + i}x" for i in range(N)])
    columns = {
        "file": study.images,
        "subject": NUMBERS[WHO],
        "arm": np.where(IS_TREATED, "treated", "placebo"),
        "time": np.where(IS_POST, "post", "base"),
        "age": AGES[WHO],
    }
    study.table, study.images = pd.DataFrame(columns), []
    study.write_table(study.table)
    return study


def notices(study, *arguments):
    images = ["--images", *study.images] if study.images else []
    said = gfmr("fit", *images, "--covariates", study.csv, "--dry-run", *arguments)
    return "\n".join(x for x in said.splitlines() if x.startswith("Note: ") and "repeat" not in x)


def check(fitted, study, label, column, *others):
    expected = study.ols(X=np.column_stack([column, *others]))[0]
    np.testing.assert_allclose(fitted.map(label), expected, atol=1e-4)


@pytest.mark.parametrize(
    "arguments, label",
    [
        (["--formula", "group * age"], "groupPatient"),
        (["--formula", "iq * age"], "iq"),
        (["--formula", "age + I(age**2)"], "age"),
        (["--formula", "1", "--confounds", "age"], "intercept"),
        (["--formula", "0 + group + age"], "groupControl, groupPatient"),
        (["--formula", "group", "--confounds", "age + group:age"], "groupPatient"),
        (["--formula", "group + age", "--contrast", "mean=intercept + groupPatient"], "mean"),
    ],
)
def test_a_term_at_an_age_that_nobody_has_gets_a_notice(single, arguments, label):
    (line,) = (x for x in notices(single, *arguments).splitlines() if "center(age)" in x)
    assert line.startswith((f"Note: The map of {label} is ", f"Note: The maps of {label} are "))


@pytest.mark.parametrize(
    "arguments",
    [
        ["--formula", "age + sex"],
        ["--formula", "age + sex", "--no-center"],
        ["--formula", "group * center(age) + group * z + I(center(age)**2)"],
        ["--formula", "group * time"],
        ["--formula", "group * poly(age, 2) + bs(iq)"],
        ["--formula", "group:age", "--confounds", "group + age"],
        ["--formula", "group + age", "--contrast", "at40=intercept + 40 * age"],
    ],
)
def test_terms_within_the_data_get_no_notice(single, arguments):
    assert not notices(single, *arguments)


def test_the_summary_record_and_report_give_the_meanings_and_an_older_record_needs_none(single):
    fitted, meaning = (
        single.fit("--formula", "group * sex"),
        "patient minus control, where sex is F",
    )
    assert fitted.record["meanings"]["groupPatient"] == meaning and meaning in fitted.said
    gfmr("report", fitted.folder)
    assert meaning in (fitted.folder / "report.html").read_text(encoding="utf-8")
    older = {key: value for key, value in fitted.record.items() if key != "meanings"}
    (fitted.folder / "fit.json").write_text(json.dumps(older))
    gfmr("report", fitted.folder)
    assert "from the reference level" in (fitted.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "name, numbers, more",
    [
        ("subject", NUMBERS, []),
        ("who", NUMBERS, []),
        ("who", 101 + np.argsort(AGES), []),
        ("who", AGES, ["--groups", "who"]),
    ],
)
def test_numbered_subjects_as_a_quantity_get_a_notice(trial, name, numbers, more):
    trial.write_table(trial.table.drop(columns="subject").assign(**{name: numbers[WHO]}))
    assert f"C({name})" in notices(trial, "--formula", "time", "--confounds", name, *more)
    assert not notices(trial, "--formula", "time", "--confounds", f"C({name})", "--groups", name)


def test_an_age_that_differs_for_every_subject_is_not_taken_for_their_number(trial):
    for table in trial.table, trial.table.drop(columns="subject"), trial.table.sort_values("age"):
        trial.write_table(table)
        said = notices(trial, "--formula", "time + age").splitlines()
        assert all("the model has no random term" in line for line in said)


@pytest.mark.parametrize(
    "formula, confounds, absorbed",
    [
        ("arm * time + age", "C(subject)", "'arm[T.treated]', 'age'."),
        ("arm * time + C(subject)", "age", "'arm[T.treated]', 'age'."),
        ("0 + arm * time", "C(subject)", "'arm[T.treated]'."),
        ("time + arm:time", "C(subject)", "'arm[T.treated]:time[base]'."),
        ("arm * time", "C(who)", "'arm[T.treated]'."),
    ],
)
def test_terms_that_the_subjects_absorb_are_left_out(trial, formula, confounds, absorbed):
    trial.write_table(trial.table.rename(columns={"subject": "who"} if "who" in confounds else {}))
    fitted = trial.fit("--formula", formula, "--confounds", confounds)
    assert f"left out: {absorbed}" in fitted.notices and "armTreated" not in fitted.labels
    check(fitted, trial, "armTreatedTimePost", IS_TREATED * IS_POST, IS_POST, SUBJECTS)
    check(fitted, trial, "timePost", IS_POST, IS_TREATED * IS_POST, SUBJECTS)


def test_a_level_whose_reference_is_absorbed_is_compared_within_subjects(trial):
    dose = np.where(IS_TREATED, np.where(IS_POST, "c_high", "b_low"), "a_none")
    trial.write_table(trial.table.assign(dose=dose))
    contrast = "--contrast", "d=dose[T.b_low] - dose[T.c_high]"
    fitted = trial.fit("--formula", "dose", "--confounds", "C(subject)", *contrast)
    assert "The map of doseCHigh is now c_high minus b_low." in fitted.notices
    check(fitted, trial, "d", -1.0 * (dose == "c_high"), SUBJECTS)
    contrast = "--contrast", "d=doseCHigh - doseANone"
    assert "absorbs it" in trial.refusal(
        "--formula", "dose", "--confounds", "C(subject)", *contrast
    )


def test_an_absorbed_term_cannot_be_tested_but_the_others_can(trial):
    model = "--formula", "arm * time", "--confounds", "C(subject)"
    out = trial.fit(*model).folder
    tested = run(out, "--n-perm", 19, "--statistic", "max", command="permute")
    assert list(tested.record["permutation"]["tests"]) == ["timePost", "armTreatedTimePost"]
    assert (run(out, "--n-boot", 20, command="bootstrap").map("armTreatedTimePost", "se") > 0).all()
    for asked in ("--term", "arm"), ("--term", "armTreated"), ("--f-test", "f=arm,time"):
        assert "C(subject) absorbs it" in run(out, *asked, command="permute", status=2).said
    assert "C(subject) absorbs it" in trial.refusal(*model, "--contrast", "x=armTreated")
    assert "--groups subject" in trial.refusal("--formula", "arm", "--confounds", "C(subject)")


def test_other_dependencies_are_still_refused(trial):
    more = {"pre": 1 - IS_POST, "post": IS_POST, "site": WHO // 3, "scanner": WHO // 6, "one": 1}
    trial.write_table(trial.table.assign(**more, now=AGES[WHO] + IS_POST))
    for formula in "pre + post", "time + now", "time + one":
        assert "dependent" in trial.refusal("--formula", formula, "--confounds", "C(subject)")
    assert "dependent" in trial.refusal("--formula", "time + scanner", "--confounds", "C(site)")
    trial.write_table(trial.table.assign(family=np.maximum(WHO, 1), older=WHO > 5))
    assert "dependent" in trial.refusal("--formula", "time + older", "--confounds", "C(family)")


def design_files(study, columns, contrasts=None):
    """Write a design.mat, and return the options that name it."""
    options = ["--images", *study.images, "--lam", 0]
    files = ("--covariates", "mat", np.column_stack(columns)), ("--contrast-file", "con", contrasts)
    for flag, suffix, rows in files[: 1 + bool(contrasts)]:
        np.savetxt(file := study.folder / f"design.{suffix}", rows, header="/Matrix", comments="")
        options += [flag, file]
    return options


def test_demean_is_least_squares_on_demeaned_data_and_columns(shared, tmp_path):
    age = shared.table.age.to_numpy()
    inputs = design_files(shared, [IS_POST, age], [[1, 0], [0, -1]])
    assert "--demean" in run(tmp_path / "plain", *inputs).notices
    fitted = run(
        tmp_path / "out",
        *inputs,
        "--demean",
        "--n-perm",
        19,
        "--statistic",
        "max",
        command="permute",
    )
    X = np.column_stack([IS_POST - 0.5, age - age.mean()])
    expected = np.tensordot(np.linalg.pinv(X), shared.Y - shared.Y.mean(axis=0), 1)
    np.testing.assert_allclose([fitted.map("C1"), -fitted.map("C2")], expected, atol=1e-5)
    np.testing.assert_allclose(fitted.map("intercept"), shared.Y.mean(axis=0), atol=1e-5)
    assert fitted.record["permutation"]["tests"]["C1"]["df"] == [1, N - 3]
    assert (
        "design.mat" not in fitted.notices and fitted.record["meanings"]["intercept"] == "the mean"
    )
    run(fitted.folder, command="permute")
    assert "--demean was True" in run(fitted.folder, *inputs, command="permute", status=2).said

    (config := shared.folder / "study.toml").write_text('demean = true\nformula = "0 + EV1 + EV2"')
    options = {"images": shared.images, "covariates": shared.folder / "design.mat", "lam": 0}
    result = gfmr_cli.fit(config=config, out=tmp_path / "python", report=False, **options)
    np.testing.assert_allclose(result.map("EV2").get_fdata(), expected[1], atol=1e-5)


@pytest.mark.parametrize(
    "first, difference",
    [(1 - IS_POST, [-1, 1, 0]), (np.ones(N), [0, 1, 0])],
    ids=["groups", "ones"],
)
def test_demeaning_a_design_that_has_a_constant(shared, tmp_path, first, difference):
    columns = [first, IS_POST, shared.table.age]
    fitted = run(tmp_path / "out", *design_files(shared, columns, [difference]), "--demean")
    check(fitted, shared, "C1", IS_POST, shared.table.age, np.ones(N))
    assert "'EV1' is redundant and is left out" in fitted.notices
    inputs = design_files(shared, columns, [difference, [1, 0, 0]])
    assert "estimated: 'C2'." in run(tmp_path / "no", *inputs, "--demean", status=2).said


def test_demean_is_refused_where_it_has_no_meaning(single, tmp_path):
    assert "a formula has an intercept" in single.refusal("--demean")
    inputs = *design_files(single, [single.table.age]), "--demean"
    assert "--no-center leaves it in" in run(tmp_path, *inputs, "--no-center", status=2).said
    assert "the formula has no other term" in run(tmp_path, *inputs, "--formula", 1, status=2).said


def test_group_means_beside_a_column_that_was_not_demeaned(shared):
    def said(columns, contrasts):
        return gfmr("fit", *design_files(shared, columns, contrasts), "--dry-run")

    age, groups = shared.table.age.to_numpy(), [1 - IS_POST, IS_POST]
    text = said([*groups, age], [[1, -1, 0], [1, 0, 0]])
    assert "map of C2 is estimated where EV3 is 0" in text and "EV1 minus EV2\n" in text
    assert "is estimated" not in said([*groups, age], [[1, -1, 0], [0, 0, 1]])
    assert "is estimated" not in said([*groups, age - age.mean()], [[1, 0, 0]])
    assert "C1 is estimated where EV4" in said([*groups, *(age * groups)], [[1, -1, 0, 0]])
    assert "is estimated" not in said([*groups, *(age * groups)], [[0, 0, 1, -1]])
    assert "is estimated" not in said([*groups, *((age - age.mean()) * groups)], [[1, -1, 0, 0]])
    assert "C1 is estimated where EV2" in said([np.ones(N), age], [[1, 0]])


def test_subjects_that_count_from_one_get_one_notice_and_a_time_gets_none(study):
    columns = {"subject": np.arange(12) // 3 + 1, "time": [0, 1, 2] * 4, "file": study.images}
    study.write_table(study.table[["age"]].assign(**columns))
    study.images = []
    notices = study.fit("--formula", "time + subject").notices
    assert notices.count("C(subject)") == 1 and "C(time)" not in notices
