"""Several tables as --covariates. Each fit is compared with least squares on the right rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import Fitted, gfmr, run, save

import gfmr_cli
from gfmr_cli.intake.joining.join import join_tables
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.tables.reading import Table

ID = "participant_id"


@pytest.fixture
def ages(study):
    """The first table has the sexes. This one has the ages, in another order."""
    study.write_table(study.table[[ID, "sex"]])
    return study.table[[ID, "age"]].sample(frac=1, random_state=0)


def also(study, table, name="ages.csv", **how):
    (file := study.folder / name).parent.mkdir(exist_ok=True)
    table.to_csv(file, **{"index": False, **how})
    return "--covariates", file


@pytest.fixture
def visits(study):
    """Six subjects with two sessions each, whose sex is constant and whose age is not."""
    study.table[ID] = [f"sub-{i // 2 + 1:02}" for i in range(12)]
    study.table["session_id"], study.table["sex"] = ["ses-1", "ses-2"] * 6, list("FFMMMM" * 2)
    study.X[:, 2] = study.table.sex == "M"
    study.name_images(study.table[ID] + "_" + study.table.session_id)
    study.write_table(study.table[[ID, "sex"]].drop_duplicates())
    return study.table[[ID, "session_id", "age"]].sample(frac=1, random_state=0)


def test_tables_are_joined_by_subject_and_later_commands_join_them_again(study, ages):
    fitted = study.check(study.fit(*also(study, ages)))
    assert fitted.labels == ["intercept", "sexM", "age"] and not fitted.notices
    assert fitted.record["options"]["covariates"] == [
        str(study.csv),
        str(study.folder / "ages.csv"),
    ]
    run(fitted.folder, "--n-perm", 19, command="permute")
    gfmr("report", fitted.folder)
    assert not fitted.record["notices"]
    assert "age" in pd.read_csv(next(fitted.folder.glob("*age*subjects.tsv")), sep="\t")


def test_one_table_is_recorded_as_before_and_may_be_given_twice(study):
    assert study.fit().record["options"]["covariates"] == str(study.csv)
    study.check(study.fit("--covariates", study.csv))


@pytest.mark.parametrize(
    ("name", "spell"),
    [("Subject", lambda x: int(x[4:])), ("src_subject_id", str.upper), ("ID", lambda x: x)],
)
def test_ids_may_have_another_name_and_spelling(study, ages, name, spell):
    other = ages.assign(**{name: ages.pop(ID).map(spell)})
    assert study.check(study.fit(*also(study, other))).labels == ["intercept", "sexM", "age"]


def test_each_table_keeps_its_own_format_and_errors_name_its_own_line(study, ages):
    study.write_table(study.table[[ID, "sex"]].assign(weight=70.5))
    formula = "--formula", "age + sex"
    european = also(study, ages, sep=";", decimal=",", float_format="%.3f")
    study.check(study.fit(*european, *formula))
    ages["age"] = ages.age.astype(object)
    ages.iloc[2, 1] = "5O"
    said = study.refusal(*also(study, ages), *formula)
    assert "ages.csv" in said and f"{ages.iloc[2, 0]} (line 4)" in said
    assert "ages.csv has no column 'iq'" in study.refusal(*european, "--categories", "iq")


def test_a_column_in_both_tables_must_agree_and_fills_what_is_missing(study, ages):
    study.write_table(study.table.assign(age=study.table.age.mask(study.table.index == 3)))
    both = ages.assign(sex=study.table.sex.str.lower())
    study.check(study.fit(*also(study, both, float_format="%.4f")))
    both.loc[4, "age"] = 99
    said = study.refusal(*also(study, both))
    assert "Column 'age' is in both" in said and "cov.csv" in said and "ages.csv" in said
    assert f"sub-05 has '{study.table.age[4]}' and '99.0'" in said


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("change", [0, 1])
def test_a_key_that_repeats_is_refused_by_name(study, ages, is_first, change):
    repeated = pd.concat([ages, ages.loc[[6]].assign(age=ages.age[6] + change)])
    given = also(study, repeated)
    if is_first:
        study.csv, given = given[1], ("--covariates", study.csv)
    said = study.refusal(*given)
    assert "ages.csv has more than one row with the same participant_id: sub-07 (lines" in said


def test_a_subject_that_a_later_table_lacks_has_missing_values(study, ages):
    given = also(study, ages.drop(4))
    said = study.refusal(*given)
    assert "ages.csv has no row for sub-05" in said and "--drop-missing" in said
    study.check(study.fit(*given, "--drop-missing"), np.arange(12) != 4)


def test_a_stack_follows_the_first_table_whatever_the_others_hold(study, ages):
    study.images = [save(study.folder / "stack.nii.gz", np.moveaxis(study.Y, 0, -1))]
    more = pd.concat([pd.DataFrame({ID: ["sub-40"], "age": [1.0]}), ages])
    assert "1 row of" in study.check(study.fit(*also(study, more))).notices
    study.write_table(study.table[[ID, "sex"]].drop(4))
    assert "11 rows" in study.refusal(*also(study, ages))


def test_tables_without_ids_in_common_are_never_joined_by_order(study, ages):
    assert "no column of subject IDs" in study.refusal(*also(study, ages[["age"]]))
    said = study.refusal(*also(study, ages.assign(**{ID: "x" + ages[ID]})))
    assert "no rows match" in said and "sub-01" in said and "xsub-" in said
    study.write_table(pd.DataFrame({"iq": range(90, 102), "sex": study.table.sex}))
    by_iq = pd.DataFrame({"iq": range(90, 102), "age": study.table.age})
    assert "no column of subject IDs" in study.refusal(*also(study, by_iq))
    study.check(study.fit(*also(study, by_iq), "--id-column", "iq", "--match", "order"))


def test_numbers_that_may_only_count_rows_are_doubted(study, ages):
    numbered = ages.assign(id=ages.pop(ID).str[4:].astype(int))
    assert "merely count the rows" in study.fit(*also(study, numbered)).notices
    assert "counts from 0" in study.refusal(*also(study, numbered.assign(id=numbered.id - 1)))


def test_long_codes_are_ids_under_any_name(study):
    codes = pd.Series(np.arange(12) * 37 + 1000123, name="f.eid")
    study.name_images(codes.astype(str))
    study.write_table(pd.concat([codes, study.table.sex], axis=1))
    study.check(study.fit(*also(study, pd.concat([study.table.age, codes], axis=1)[::-1])))


@pytest.mark.parametrize("sessions_first", [True, False])
def test_a_table_of_subjects_joins_a_table_of_sessions(study, visits, sessions_first):
    given = also(study, visits)
    if sessions_first:
        study.csv, given = given[1], ("--covariates", study.csv)
    fitted = study.check(study.fit(*given))
    assert fitted.record["n_groups"] == 6 and len(fitted.labels) == 3


def test_a_column_that_counted_the_subjects_is_no_covariate_of_their_sessions(study, visits):
    study.write_table(pd.read_csv(study.csv).assign(X=range(1, 7)))
    assert study.fit(*also(study, visits)).labels == ["intercept", "sexM", "age"]


def test_sessions_are_matched_where_both_tables_have_them(study, visits):
    study.write_table(study.table[[ID, "session_id", "sex"]])
    numbered = visits.assign(visit=visits.pop("session_id").str[4:].astype(int))
    study.check(study.fit(*also(study, numbered), "--formula", "age + sex"))
    said = study.refusal(*also(study, numbered.assign(visit=numbered.visit - 1)))
    assert "counts from 0" in said
    said = study.refusal(*also(study, numbered.drop(columns="visit")))
    assert "the same participant_id: sub-" in said and "not known which belong together" in said
    said = study.refusal(
        *also(study, numbered.assign(visit=numbered.visit.mask(lambda x: x.index == 1, 1)))
    )
    assert "the same participant_id and visit: sub-01 1" in said


def test_paths_are_relative_to_their_own_table(study, ages):
    files = pd.Series([f"../imgs/{x.name}" for x in study.images])
    study.images = []
    study.check(study.fit(*also(study, ages.assign(image=files), "lists/ages.csv")))


@pytest.mark.parametrize("is_long", [True, False])
def test_a_table_of_curves_may_hold_some_covariates(study, ages, is_long):
    points = pd.DataFrame(study.Y[:, :, 0, 0]).add_prefix("t")
    table, options = pd.concat([study.table[[ID, "sex"]], points], axis=1), []
    if is_long:
        table = pd.wide_to_long(table, "t", ID, "node").reset_index()
        options = ["--value", "t", "--position", "node"]
    file = also(study, table, "curves.csv")[1]
    given = "--curves", file, *also(study, ages), "--covariates", file, *options
    fitted = run(study.folder / "out", *given, "--lam", 0, "--where", "age > 21")
    expected = study.ols(study.X[:, 1] > 21)[1, :, 0, 0]
    np.testing.assert_allclose(fitted.curves().age, expected, atol=1e-5)


def test_a_design_file_is_not_joined(study, ages):
    (design := study.folder / "design.mat").write_text("/NumWaves 1\n/NumPoints 2\n/Matrix\n1\n2\n")
    assert "design.mat is a design file" in study.refusal("--covariates", design)


def test_python_and_config_files_take_lists(study, ages):
    options = {"images": study.images, "lam": 0, "report": False, "out": study.folder / "out"}
    gfmr_cli.fit(covariates=[study.csv, ages.set_index(ID)], **options).permute(n_perm=9)
    study.check(Fitted(options["out"]))
    also(study, ages)
    config = study.folder / "study.toml"
    config.write_text('images = "imgs/*"\ncovariates = ["cov.csv", "ages.csv"]\nlam = 0\n')
    study.check(run(study.folder / "out2", "--config", config))


def write_bids(study, visits):
    bids = study.folder / "bids"
    also(study, pd.read_csv(study.csv), "bids/participants.tsv", sep="\t")
    for subject, rows in visits.groupby(ID):
        also(study, rows.drop(columns=ID), f"bids/{subject}/{subject}_sessions.tsv", sep="\t")
    study.csv = bids
    return bids


def test_a_bids_folder_gives_its_participants_and_sessions(study, visits):
    bids = write_bids(study, visits)
    fitted = study.check(study.fit())
    assert fitted.labels == ["intercept", "sexM", "age"]
    run(fitted.folder, "--n-boot", 3, command="bootstrap")
    scores = study.table[[ID, "session_id"]].assign(score=np.arange(12) ** 2)
    assert "score" in study.fit(*also(study, scores[::-1])).labels
    (bids / "sub-03/sub-03_sessions.tsv").write_text("session_id\nses-1\nses-2\n")
    study.check(study.fit("--drop-missing"), study.table[ID] != "sub-03")
    (bids / "sub-03/sub-03_sessions.tsv").write_text("session_id\tsex\nses-1\tF\n")
    assert "Column 'sex' is in both" in study.refusal()
    (bids / "sub-03/sub-03_sessions.tsv").write_text("session_id\nses-1\nses-1\n")
    assert "sub-03 ses-1 (lines 2, 3)" in study.refusal()


def test_a_bids_folder_needs_only_its_participants(study):
    study.csv = study.folder
    assert "has no participants.tsv" in study.refusal()
    also(study, study.table, "participants.tsv", sep="\t")
    study.check(study.fit())


@given(st.data())
def test_a_join_is_pandas_left_join(data):
    def frame(name, has_sessions):
        keys = [(f"sub-{i}", f"ses-{j}") for i in range(1, 7) for j in (1, 2)[: 1 + has_sessions]]
        chosen = data.draw(st.lists(st.sampled_from(keys[1:]), unique=True))
        table = pd.DataFrame(data.draw(st.permutations([keys[0], *chosen])), columns=[ID, "ses"])
        table[name] = [f"{name}{i}" for i in range(len(table))]
        return table if has_sessions else table.drop(columns="ses")

    left, right = (frame(name, data.draw(st.booleans())) for name in "ab")
    tables = [
        Table(Path(name), list(x), x.to_numpy().tolist(), list(range(len(x))), ",")
        for name, x in (("a", left), ("b", right))
    ]
    joined, expected = join_tables(tables, None, SILENT), left.merge(right, "left").fillna("")
    assert joined.header == list(expected) and joined.rows == expected.to_numpy().tolist()


def test_a_labs_own_numbers_never_outrank_the_codes_beside_them(study, ages):
    numbered = ages.rename(columns={ID: "bids"}).assign(subject=range(1, 13))
    assert "in column 'bids'" in study.refusal(*also(study, numbered))
    agreeing = numbered.assign(subject=numbered.bids.str[4:].astype(int))
    study.check(study.fit(*also(study, agreeing), "--formula", "age + sex"))


@pytest.mark.parametrize("name", ["RID", "record_id", "scan_id"])
def test_a_key_that_both_tables_have_is_used(study, ages, name):
    numbers = pd.Series(np.random.default_rng(0).permutation(12) + 101)
    study.write_table(study.table[[ID, "sex"]].assign(X=range(1, 13), **{name: numbers}))
    other = ages.drop(columns=ID).assign(X=range(1, 13), **{name: numbers})
    assert not study.check(study.fit(*also(study, other), "--formula", "age + sex")).notices


def test_a_table_of_families_is_repeated_for_their_members(study):
    study.write_table(study.table.assign(family_id=np.arange(12) // 2 + 1))
    families = pd.DataFrame({"family_id": range(6, 0, -1), "income": [36, 25, 16, 9, 4, 1]})
    design = study.fit(*also(study, families), "--formula", "income").design
    assert design.income.tolist() == [(i // 2 + 1) ** 2 for i in range(12)]


def test_sessions_that_may_be_numbered_otherwise_get_a_notice(study, visits):
    study.write_table(study.table[[ID, "session_id", "sex"]])
    numbered = visits.assign(visit=visits.pop("session_id").str[4:].astype(int))
    for extra, doubt in (0, "Only one of them has a 0"), (3, "do not list the same sessions"):
        table = pd.concat([numbered, numbered[:1].assign(visit=extra)])
        assert doubt in study.fit(*also(study, table), "--formula", "age + sex").notices


def test_a_shared_time_is_the_key_of_a_table_without_sessions(study, visits):
    months = study.table.session_id.map({"ses-1": 0, "ses-2": 6})
    study.write_table(study.table[[ID, "session_id", "sex"]].assign(month=months))
    other = visits.drop(columns="session_id").assign(month=months)
    study.check(study.fit(*also(study, other), "--formula", "age + sex"))


@pytest.mark.parametrize("lacking", [[5], [4, 5]])
def test_sessions_that_one_later_table_lacks_come_from_another(study, visits, lacking):
    scores = visits.drop(lacking).rename(columns={"age": "score"})
    given = *also(study, scores, "scores.csv"), *also(study, visits)
    study.check(study.fit(*given, "--formula", "age + sex"))
    fitted = study.fit(*given, "--formula", "score", "--drop-missing")
    assert fitted.design.score.tolist() == study.table.age.drop(lacking).tolist()


def test_a_stack_is_refused_if_the_tables_suggest_two_orders(study, visits):
    stack = np.moveaxis(study.Y[visits.index], 0, -1)
    study.images, given = [save(study.folder / "stack.nii.gz", stack)], also(study, visits)
    assert "are in different orders" in study.refusal(*given)
    study.csv, given = given[1], ("--covariates", study.csv)
    study.check(study.fit(*given))


def test_a_bids_subject_without_a_table_has_the_sessions_of_its_folders(study, visits):
    bids = write_bids(study, visits)
    (bids / "sub-02/sub-02_sessions.tsv").unlink()
    for session in "ses-1", "ses-2":
        (bids / "sub-02" / session).mkdir()
    assert study.fit("--formula", "sex").record["n_subjects"] == 12


def test_shared_paths_and_decimal_commas_do_not_conflict(study, ages):
    files = pd.Series([f"imgs/{x.name}" for x in study.images])
    study.write_table(study.table.assign(image=files, age=study.table.age[3:]))
    other = ages.assign(image="../" + files)
    study.check(study.fit(*also(study, other, "lists/ages.csv", sep=";", decimal=",")))


def test_a_time_that_looks_like_the_session_but_is_not_a_key_gets_a_notice(study, visits):
    study.write_table(study.table)
    scores = study.table[[ID]][::2].assign(time=2, score=np.arange(6) ** 2)
    options = "--formula", "score"
    assert "rename it session_id" in study.fit(*also(study, scores), *options).notices
    assert "rename it" not in study.fit(*also(study, scores.assign(time=40)), *options).notices
