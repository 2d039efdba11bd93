"""Several scans a person: pairing them, and keeping them together."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from studies import run

PEOPLE = np.repeat(np.arange(1, 7), 2)
SHUFFLE = [7, 0, 11, 3, 9, 1, 5, 10, 2, 8, 4, 6]


def two_visits(study, name, **columns):
    study.name_images(
        name.format(person, visit)
        for person, visit in zip(PEOPLE, columns.pop("in_path", [1, 2] * 6), strict=True)
    )
    study.table = study.table.assign(participant_id=[f"sub-{x:02}" for x in PEOPLE], **columns)
    study.write_table(study.table.iloc[SHUFFLE])


def is_grouped_by_subject(fitted):
    design = fitted.design
    people = design.image.str.extract(r"(?:sub-|named/s?)(\d+)")[0]
    return design.groupby("group_id").ngroup().tolist() == people.groupby(people).ngroup().tolist()


def has_only_the_notices_of_repeats(fitted):
    grouped, pooled = fitted.notices.splitlines()
    return grouped.startswith("Subjects repeat") and "the model has no random term" in pooled


@pytest.mark.parametrize(
    "name, columns",
    [
        ("sub-{:02}_ses-{:02}_gm", {"session_id": ["ses-01", "ses-02"] * 6}),
        ("sub-{:02}/ses-{}/anat/gm", {"visit": [1, 2] * 6}),
        ("sub-{:02}_ses-1_run-{}", {"run": [1, 2] * 6, "session": 1}),
        ("s{}_tp{}", {"timepoint": [1, 2] * 6}),
        (
            "sub-{:02}_ses-{}",
            {"eventname": ["base_1", "two_year"] * 6, "in_path": ["base1", "twoYear"] * 6},
        ),
        (
            "sub-{:02}_ses-{}",
            {"redcap_event_name": ["a_arm_1", "b_arm_1"] * 6, "in_path": "ab" * 6},
        ),
    ],
)
def test_two_columns_identify_a_scan(study, name, columns):
    two_visits(study, name, **columns)
    fitted = study.check(study.fit())
    assert fitted.record["n_groups"] == 6 and is_grouped_by_subject(fitted)
    assert has_only_the_notices_of_repeats(fitted)


@pytest.mark.parametrize(
    "events, labels",
    [
        (
            ["baseline_year_1_arm_1", "2_year_follow_up_y_arm_1"],
            ["baselineYear1Arm1", "2YearFollowUpYArm1"],
        ),
        (["visit_1_arm_1", "visit_2_arm_1"], ["visit1arm1", "visit2arm1"]),
        (["visit_a_arm_2", "visit_b_arm_2"], ["visitA", "visitB"]),
        (["follow_up_6", "follow_up_12"], ["followUp06", "followUp12"]),
    ],
)
def test_events_are_found_without_their_separators(study, events, labels):
    two_visits(study, "sub-{:02}_ses-{}_con", eventname=events * 6, in_path=labels * 6)
    assert has_only_the_notices_of_repeats(study.check(study.fit()))
    curves = study.table[["participant_id"]].assign(session_id=[f"ses-{x}" for x in labels] * 6)
    curves[["t0", "t1", "t2", "t3"]] = study.Y[:, 0, 0]
    curves.to_csv(file := study.folder / "curves.csv", index=False)
    options = "--curves", file, "--covariates", study.csv, "--formula", "age + sex", "--lam", 0
    fitted = run(study.folder / "curves", *options)
    np.testing.assert_allclose(fitted.curves().age, study.ols()[1, 0, 0], atol=1e-5)

    study.images = study.images[1::2]
    study.write_table(study.table[1::2])
    assert not study.check(study.fit(), slice(1, None, 2)).notices
    study.write_table(study.table[::2])
    assert f"but column 'eventname' is {events[0]}" in study.fit().notices


@pytest.mark.parametrize("column", ["visit", "session"])
def test_three_columns_identify_a_scan_each_by_its_own_label(study, column):
    people, sessions, runs = np.indices((3, 2, 2)).reshape(3, -1) + 1
    study.name_images(map("sub-{}_ses-{}_run-{}".format, people, sessions, runs))
    table = study.table.assign(participant_id=people, run=runs, **{column: sessions})
    study.write_table(table.iloc[SHUFFLE])
    assert study.check(study.fit()).record["n_groups"] == 3


@pytest.mark.parametrize(
    "name, column, cells",
    [
        ("sub-{:02}_ses-{}", "Messung", ["A", "B"] * 6),
        ("sub-{:02}_{}_T1w", "time", ["pre", "post"] * 6),
        ("s{:02}_tp{}_T1", "time", [1, 2] * 6),
        ("sub-{:02}_ses-d{:04}", "days", 90 * np.arange(12)),
    ],
)
def test_a_session_under_another_name_is_left_out_with_a_notice(study, name, column, cells):
    two_visits(study, name, in_path=cells, **{column: cells})
    fitted = study.check(study.fit())
    assert f"'{column}' is the session in the paths" in fitted.notices
    assert is_grouped_by_subject(fitted)


def test_sessions_numbered_from_0_and_from_1_are_not_confused(study):
    two_visits(study, "sub-{:02}_ses-{}", time=[0, 1] * 6)
    assert "'time' has 0, which no image has" in study.refusal("--drop-missing")
    study.images = study.images[::2]
    assert "'time' counts from 0" in study.fit().notices


@pytest.mark.parametrize("name", ["sub-{:02}_T{}", "s{}/con_000{}"])
def test_a_number_that_all_files_have_is_not_a_session(study, name):
    two_visits(study, name, time=[1, 2] * 6)
    study.images = study.images[::2]
    assert "matches 2 rows" in study.refusal()


def test_groups_that_each_number_their_people_from_1(study):
    two_visits(study, "{1}/sub-{0:02}", group=["ill", "well"] * 6, in_path=["ill", "well"] * 6)
    fitted = study.fit()
    assert fitted.record["n_groups"] == 12 and "groupWell" in fitted.labels


def test_a_crossover_is_paired_by_its_session_and_never_by_its_drug(study):
    drug = [1, 2, 2, 1] * 3
    two_visits(study, "sub-{:02}_ses-{}", drug=drug)
    assert "--id-column participant_id,COLUMN" in study.refusal()
    study.write_table(study.table.assign(occ=[1, 2] * 6).iloc[SHUFFLE])
    explicit = study.fit("--id-column", "participant_id,occ")
    study.write_table(study.table.assign(visit=[1, 2] * 6).iloc[SHUFFLE])
    for fitted in explicit, study.fit():
        expected = study.ols(X=np.column_stack([study.X, drug]))[3]
        np.testing.assert_allclose(fitted.map("drug"), expected, atol=1e-5)


def test_a_condition_that_tells_scans_apart_stays_a_covariate(study):
    conditions = ["rest", "task"] * 6
    two_visits(study, "sub-{:02}_{}", condition=conditions, in_path=conditions)
    expected = study.ols(X=np.column_stack([study.X, [0, 1] * 6]))[3]
    np.testing.assert_allclose(study.fit().map("conditionTask"), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["sub-{:02}_ses-{}", "ses-{1}/sub-{0:02}"])
def test_one_sessions_images_take_that_sessions_rows(study, name):
    two_visits(study, name, session=[1, 2] * 6)
    study.images = study.images[1::2]
    fitted = study.check(study.fit(), slice(1, None, 2))
    assert "sub-01 1" in fitted.notices and "repeat" not in fitted.notices


def test_rows_of_one_session_leave_the_other_images_unpaired(study):
    two_visits(study, "sub-{:02}_ses-{}", session=[1, 2] * 6)
    study.write_table(study.table[::2])
    assert "sub-01_ses-2" in study.refusal()
    study.check(study.fit("--drop-missing"), slice(0, None, 2))


def test_where_chooses_among_a_subjects_rows(study):
    two_visits(study, "sub-{:02}_{}", visit=[1, 2] * 6, in_path=["gm", "x"] * 6)
    study.images = study.images[::2]
    assert "--where" in study.refusal()
    study.check(study.fit("--where", "visit == 1", "--formula", "age + sex"), slice(0, None, 2))


@pytest.mark.parametrize(
    "column, cell, label, agrees",
    [
        ("session_id", "ses-pre", "ses-post", False),
        ("visit", 1, "ses-02", False),
        ("wave", "ses-1", "ses-01", True),
        ("session", 2, "ses-wave2", True),
        ("run", 1, "ses-1_run-2", False),
        ("visit", "V1", "V2", False),
        ("timepoint", "followup", "baseline", False),
    ],
)
def test_a_session_that_contradicts_the_paths_is_noticed(study, column, cell, label, agrees):
    study.write_images(f"b/sub-{{:02}}_{label}.nii")
    study.write_table(study.table.assign(**{column: cell}))
    notices = study.check(study.fit("--formula", "age + sex")).notices
    assert (
        (not notices)
        if agrees
        else f"to {label.split('_')[-1]}, but column '{column}' is {cell}" in notices
    )


@pytest.mark.parametrize("column", ["subject", "ID", "animal_id", "f.eid", None])
def test_repeats_are_grouped_by_a_column_or_by_the_paths(study, column):
    ids = 5000 + PEOPLE
    study.name_images(map(("{}_{}" if column else "sub-{}_{}").format, ids, "ab" * 6))
    table = study.table[["age", "sex"]].assign(file=study.images, **{column: ids} if column else {})
    study.write_table(table.iloc[SHUFFLE])
    study.images = []
    fitted = study.check(study.fit("--report"))
    assert is_grouped_by_subject(fitted) and "--groups none" in fitted.notices
    page = (fitted.folder / "report.html").read_text(encoding="utf-8")
    assert (
        f"people, according to {column or 'sub- in the paths'}" in page
        and "scans of 6 subjects" in page
    )
    apart = study.check(study.fit("--groups", "none"))
    assert apart.record["n_groups"] == 12 and not apart.notices


def test_automatic_groups_give_the_folds_of_named_ones(study):
    two_visits(study, "sub-{:02}_ses-{}", session=[1, 2] * 6)
    found, named = study.fit(lam="auto"), study.fit("--groups", "participant_id", lam="auto")
    assert found.record["cross_validation"] == named.record["cross_validation"]


def test_scans_are_grouped_by_their_paths_without_a_table(study):
    two_visits(study, "sub-{:02}/ses-{}/con")
    fitted = run(study.folder / "out", "--images", *study.images, "--formula", 1, "--lam", 0)
    assert is_grouped_by_subject(fitted)


@pytest.mark.parametrize(
    "name", ["sub-HC-{2}", "sub-HC_{2}_gm", "site{1}/sub-{0:02}", "sub-00{0}_S_{2}"]
)
def test_different_people_are_not_grouped(study, name):
    study.name_images(map(name.format, PEOPLE, "AB" * 6, range(12)))
    study.write_table(study.table.assign(participant_id=list("abcdefghijkl"), file=study.images))
    assert study.fit().record["n_groups"] == 12


def test_families_are_pointed_out_but_not_grouped(study):
    study.write_table(study.table.assign(family_id=PEOPLE))
    fitted = study.check(study.fit())
    assert fitted.record["n_groups"] == 12 and "--groups family_id" in fitted.notices


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(1, 6), st.integers(1, 3)), min_size=12, max_size=12, unique=True
    ),
    st.sampled_from(
        ["sub-{}_ses-{}", "sub-{:02}/ses-0{}/T1", "P{}_visit{}_3T", "{}_{}", "v{1}/s{0}"]
    ),
    st.sampled_from(["session", "visit", "wave"]),
    st.permutations(range(12)),
    st.booleans(),
)
def test_scans_are_paired_correctly_or_refused(study, scans, name, column, rows, n_absent):
    study.name_images(name.format(*scan) for scan in scans)
    people, visits = zip(*scans, strict=True)
    table = study.table.assign(participant_id=people, **{column: visits})
    study.write_table(table.iloc[rows[n_absent:]])
    try:
        fitted = study.fit("--formula", "age + sex", "--drop-missing")
    except AssertionError as refusal:
        assert name in ("{}_{}", "v{1}/s{0}") and "Add a column of paths" in str(refusal)
    else:
        study.check(fitted, rows[n_absent:])
