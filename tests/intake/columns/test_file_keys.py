"""Which column is the ID, by what the paths show. `check` fails on any wrong pair or covariate."""

import numpy as np
import pytest
from studies import save

SHUFFLE = [7, 0, 11, 3, 9, 1, 5, 10, 2, 8, 4, 6]
NUMBERS = 4_200_000 + 31 * np.arange(12) ** 2
ALL_BUT_ONE = np.arange(12) != 5


def with_ids(study, column, ids, rows=SHUFFLE, **more):
    table = study.table.drop(columns="participant_id").assign(**{column: ids}, **more)
    study.write_table(table.iloc[rows])


@pytest.mark.parametrize("rows", [SHUFFLE, list(range(12))])
@pytest.mark.parametrize(
    "column, ids, name",
    [
        ("Accession #", NUMBERS, "mri_{}_2mm"),
        ("f.eid", NUMBERS, "{}/T1"),
        ("Proband", 700 - 13 * np.arange(12), "vp{}"),
        ("exam", NUMBERS, "sub-X{0}_acq-{0}"),
    ],
)
def test_a_column_of_any_name_that_is_in_the_paths_is_the_id(study, column, ids, name, rows):
    study.name_images(map(name.format, ids))
    with_ids(study, column, ids, rows)
    fitted = study.check(study.fit())
    assert fitted.record["paired_by"] == f"id (column '{column}')" and not fitted.notices


def test_evidence_outranks_a_column_that_is_only_named_like_an_id(study):
    study.name_images(NUMBERS)
    study.write_table(study.table.assign(mrn=NUMBERS).iloc[SHUFFLE])
    assert study.check(study.fit()).record["paired_by"] == "id (column 'mrn')"


@pytest.mark.parametrize("other_key", ["participant_id", "file", "order"])
def test_an_id_in_the_paths_is_not_a_covariate_when_another_key_pairs(study, other_key):
    study.name_images(f"sub-{i + 1:02}_{x}" for i, x in enumerate(NUMBERS))
    if other_key == "participant_id":
        study.write_table(study.table.assign(exam=NUMBERS))
    else:
        with_ids(
            study,
            "exam",
            NUMBERS,
            range(12),
            **{"file": study.images} if other_key == "file" else {},
        )
    study.check(study.fit(*["--match", "order"] * (other_key == "order")))


def test_a_score_named_like_an_id_is_a_covariate_but_a_row_number_is_not(study):
    scores = np.sin(np.arange(12)).round(3)
    study.write_table(study.table.assign(smell_id=scores).reset_index())
    expected = study.ols(X=np.column_stack([study.X, scores]))[3]
    np.testing.assert_allclose(study.fit().map("smellId"), expected, atol=1e-5)


def test_a_covariate_that_is_also_in_the_file_names_stays_a_covariate(study):
    study.table["age"] = study.X[:, 1] = study.table.age.round()
    study.name_images(f"P{i + 1}_age{age:.0f}" for i, age in enumerate(study.table.age))
    with_ids(study, "subject", [f"P{i + 1}" for i in range(12)])
    study.check(study.fit())


@pytest.mark.parametrize("ids", [NUMBERS, 300 + 7 * np.arange(12)])
def test_equal_counts_with_one_unmatched_id_are_never_paired_by_order(study, ids):
    study.name_images(f"scan{x}" for x in ids)
    with_ids(study, "nr", np.where(ALL_BUT_ONE, ids, ids.max() + 1), range(12), row=range(1, 13))
    assert f"scan{ids[5]}.nii" in study.refusal("--formula", "age + sex")
    options = "--formula", "age + sex", "--drop-missing"
    if ids[0] < 1000:  # Short numbers could have fitted by chance, so the user must say.
        assert "--id-column" in study.refusal(*options)
        options += "--id-column", "nr"
    study.check(study.fit(*options), ALL_BUT_ONE)


def test_row_numbers_do_not_overrule_an_id_that_lacks_an_image(study):
    study.table.loc[11, "participant_id"] = "sub-77"
    study.write_table(study.table.assign(record_id=range(1, 13)))
    assert "sub-12_gm" in study.refusal()


def test_serial_numbers_pair_with_a_notice_unless_they_may_be_something_else(study):
    with_ids(study, "nr", range(1, 13))
    assert "paired by 'nr'" in study.check(study.fit()).notices
    assert "give different pairs" in study.refusal("--formula", "age + nr")
    study.write_table(study.table[["age", "sex"]].set_axis(range(1, 13)).iloc[SHUFFLE], index=True)
    assert "(unnamed)" in study.refusal()


def test_ids_without_a_header_pair_and_are_recorded_as_unnamed(study):
    study.write_table(study.table.set_index("participant_id").rename_axis(None)[::-1], index=True)
    assert study.check(study.fit()).record["paired_by"] == "id (column '(unnamed)')"


def test_a_groups_name_in_the_paths_can_show_that_the_order_is_wrong(study):
    study.name_images(
        f"{i:02}_{'male' if x == 'M' else 'female'}" for i, x in enumerate(study.table.sex)
    )
    table = study.table[["age"]].assign(sex=study.table.sex.map({"M": "male", "F": "female"}))
    study.write_table(table)
    study.check(study.fit())
    study.write_table(table[::-1])
    assert "where 'sex' is 'male'" in study.refusal()


def test_an_id_that_contradicts_the_path_beside_it_is_noticed(study):
    files = [study.images[i] for i in (1, 0, *range(2, 12))]
    study.write_table(study.table.assign(file=files))
    assert (
        "sub-01_gm.nii.gz belongs to sub-01, but column 'participant_id' is sub-02"
        in study.fit().notices
    )


def test_without_paths_a_rising_number_is_noticed(study):
    study.images = [save(study.folder / "all.nii", np.moveaxis(study.Y, 0, -1))]
    with_ids(study, "f.eid", NUMBERS, range(12))
    assert "'f.eid' look like IDs" in study.fit().notices
    study.check(study.fit("--id-column", "f.eid"))


@pytest.mark.parametrize(
    "column, cells",
    [
        ("patient", [0, 1] * 6),
        ("Subject", ["patient", "control"] * 6),
        ("treatment_id", [10, 20] * 6),
        ("siteID", list("aabbaabbccca")),
        ("scan", list("ab") * 6),
    ],
)
@pytest.mark.parametrize("has_id", [True, False])
def test_few_values_under_the_name_of_an_id_are_a_covariate(study, column, cells, has_id):
    table = study.table.assign(**{column: cells})
    study.write_table(table if has_id else table.drop(columns="participant_id"))
    X = np.column_stack([study.X, *(np.equal(cells, x) for x in sorted(set(cells))[1:])])
    fitted = study.fit()
    np.testing.assert_allclose(fitted.map("age"), study.ols(X=X)[1], atol=1e-5)
    assert fitted.record["n_groups"] == 12


@pytest.mark.parametrize(
    "in_table, in_path",
    [
        ("NDAR_INV{:X}K", "sub-NDARINV{:X}K_ses-1"),
        ("011_S_{}", "sub-011S{}"),
        ("7-{}", "sub-7{}_T1w"),
        ("7{}", "7_{}"),
        ("AB.CD.{}", "ab-cd-{}"),
        ("{}", "smwp1{}_T1"),
        ("PT{}", "swraPT{}"),
        ("{}_b", "rc2{}b"),
        ("sub-{}", "bwsrsub-{}_lesion"),
        ("002_S_{}", "sub-ADNI002S{}_ses-M00"),
        ("{:,}", "{}_T1"),
        ("{:.3e}", "{}_T1"),
    ],
)
def test_ids_as_pipelines_rewrite_them(study, in_table, in_path):
    numbers = 1000 + 377 * np.arange(12)
    study.name_images(map(in_path.format, numbers))
    with_ids(study, "subjectkey", list(map(in_table.format, numbers)))
    assert not study.check(study.fit()).notices


def test_an_id_of_several_small_numbers_does_not_count_as_short(study):
    study.name_images(f"sub-ADNI002S{i:04}_ses-M00" for i in range(12))
    with_ids(study, "PTID", [f"002_S_{i:04}" for i in range(12)])
    assert not study.check(study.fit()).notices


def test_short_numbers_follow_a_tissue_class_but_no_other_digit(study):
    with_ids(study, "id", range(1, 13))
    for prefix in "smwc1", "s8mwp1":
        study.name_images(f"{prefix}{i + 1:03}" for i in range(12))
        study.check(study.fit())
    for prefix in "hc1", "p1", "sub1":
        study.name_images(f"{prefix}{i + 1:02}" for i in range(12))
        assert "No ID in column 'id'" in study.refusal("--drop-missing")


def test_ids_that_collide_without_their_separators_are_refused(study):
    ids = ["10_111", "101_11", *(f"20_{i}11" for i in range(10))]
    study.name_images(["10111a/x", "10111b/x", *(x.replace("_", "") + "/x" for x in ids[2:])])
    with_ids(study, "id", ids)
    assert "10111" in study.refusal()


@pytest.mark.parametrize("key", ["participant_id", "file"])
def test_images_without_a_row_are_left_out_on_request_and_never_opened(study, key):
    table = study.table.assign(file=study.images) if key == "file" else study.table
    study.write_table(table[ALL_BUT_ONE][::-1])
    study.images[5].write_text("damaged")
    assert "--drop-missing" in study.refusal()
    fitted = study.check(study.fit("--drop-missing"), ALL_BUT_ONE)
    assert fitted.record["exclusions"] == [{"subject": str(study.images[5]), "reason": "no row"}]
    assert "sub-06_gm" in fitted.notices
