from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import save

from gfmr_cli import InputError
from gfmr_cli.intake.columns.evidence import FileNames
from gfmr_cli.intake.columns.roles import Key, Role, Roles
from gfmr_cli.intake.pairing.pairs import Pairing
from gfmr_cli.tables.reading import Table

SHUFFLE = [7, 0, 11, 3, 9, 1, 5, 10, 2, 8, 4, 6]


def match_ids(ids, files, column, may_drop=False):
    table = Table(Path("cov.csv"), [column], [[x] for x in ids], list(range(len(ids))), ",")
    roles, names = Roles(keys=(Key(Role.ID, column),)), list(map(str, files))
    return Pairing(table, roles, FileNames(files), names, "image").rows((), may_drop, False)


@pytest.mark.parametrize("ids", ["{}", "{:03}", "sub-{:02}", "SUB_{}", "{}.0"])
@pytest.mark.parametrize(
    "files",
    [
        "a/sub-{:02}_ses-1_gm.nii",
        "b/sub-{:02}/ses-2/smwc1T1.nii",
        "c/smwc1s{}.nii",
        "d/{}/con_0001.nii",
    ],
)
def test_ids_are_found_in_any_spelling_and_order(study, ids, files):
    study.write_images(files)
    study.table["participant_id"] = [ids.format(i + 1) for i in range(12)]
    study.write_table(study.table.iloc[SHUFFLE])
    study.images.sort()
    assert study.check(study.fit()).labels == ["intercept", "age", "sexM"]


@pytest.mark.parametrize("written", ["imgs/{}", "imgs\\{}", "{}"])
def test_a_path_column_pairs_with_or_without_images(study, written):
    table = study.table.drop(columns="participant_id")
    table["scan file"] = [written.format(file.name) for file in study.images]
    study.write_table(table.iloc[SHUFFLE])
    study.check(study.fit())
    study.images = []
    if written == "{}":
        assert "sub-08_gm.nii.gz does not exist" in study.refusal()
    else:
        study.check(study.fit())


def test_two_path_columns_need_a_choice(study):
    names = [f"imgs/{file.name}" for file in study.images]
    study.write_table(study.table.assign(left=names, right=names[::-1]))
    assert "has no row for" not in study.fit("--image-column", "left").said
    assert "pair them with different rows" in study.refusal()
    study.images = []
    assert "--image-column" in study.refusal()
    study.check(study.fit("--image-column", "left"))


def test_the_order_of_files_does_not_change_the_chosen_lam(study):
    first = study.fit(lam="auto")
    study.images.reverse()
    study.write_table(study.table.iloc[SHUFFLE])
    np.testing.assert_array_equal(study.fit(lam="auto").map("age"), first.map("age"))


def test_without_ids_equal_counts_pair_by_order_and_say_so(study):
    study.write_table(study.table[["age", "sex"]])
    assert "paired with the rows by order" in study.check(study.fit()).said
    study.images.pop()
    assert "11 images cannot be paired by order with the 12 rows" in study.refusal()


def test_alphabetical_order_of_numbered_files_is_ambiguous(study):
    study.write_images("t/s{}.nii")
    order = sorted(range(12), key=lambda i: study.images[i])
    study.images.sort()
    study.write_table(study.table[["age", "sex"]].iloc[order])
    assert "ambiguous" in study.refusal()
    study.check(study.fit("--match", "order"))


def test_ids_that_match_nothing_never_fall_back_to_order(study):
    study.write_table(study.table.assign(participant_id=[f"P{500 + i}" for i in range(12)]))
    said = study.refusal()
    assert "P500" in said and "sub-01_gm.nii.gz" in said


def test_rows_without_an_image_are_left_out_and_named(study):
    study.table.loc[1, "age"] = np.nan
    study.write_table(study.table)
    del study.images[1]
    fitted = study.check(study.fit(), rows=np.arange(12) != 1)
    assert "sub-02" in fitted.said
    assert fitted.record["exclusions"] == [{"subject": "sub-02", "reason": "no image"}]


def test_unpairable_images_are_named(study):
    images = study.images
    study.images = [*images, save(study.folder / "imgs/sub-13_gm.nii.gz", study.Y[0])]
    assert "No row of the table has the ID of 1 image" in (said := study.refusal())
    assert "sub-13_gm" in said
    study.images = [*images, save(study.folder / "imgs/sub-03_wm.nii.gz", study.Y[0])]
    assert "'sub-03' matches 2 images" in study.refusal()
    study.images = [*images, images[4]]
    assert "listed twice" in (said := study.refusal()) and "sub-05" in said
    study.images = images
    study.write_table(study.table.iloc[[*range(12), 2]])
    assert "sub-03_gm.nii.gz matches 2 rows" in study.refusal()


@pytest.mark.parametrize(
    "ids, files",
    [
        (["1", "2"], ["sub-10_x.nii", "sub-20_x.nii"]),
        (["1", "2"], ["sub-A_ses-1.nii", "sub-B_ses-2.nii"]),
        (["1", "2"], ["smwc1anna.nii", "smwc2bert.nii"]),
        (["1", "2"], ["sub-07_scan1.nii", "sub-08_scan2.nii"]),
        (["11", "12"], ["sub-11.nii", "sub-12b.nii"]),
        (["1", "2", "3"], ["a1_b2.nii", "a2_b3.nii", "a3_b1.nii"]),
        (["A1", "A2"], ["sub-BA1.nii", "sub-BA2.nii"]),
    ],
)
def test_chance_hits_are_refused(ids, files):
    with pytest.raises(InputError):
        match_ids(ids, list(map(Path, files)), "id")


def test_ids_that_differ_only_in_zeros_or_length_stay_apart():
    files = [Path(f"sub-{x}_T1w.nii") for x in ("01", "1", "1_2")]
    assert match_ids(["1_2", "1", "01"], files, "id") == [2, 1, 0]


@settings(max_examples=400)
@given(
    st.lists(st.integers(1, 25), min_size=3, max_size=12, unique=True),
    st.sampled_from(["{}", "{:03}", "sub-{:02}", "P{}"]),
    st.sampled_from(["sub-{id}", "sub-{id}/anat/x", "smwc1sub-{id}", "scan_{id}", "{id}/T1"]),
    st.sampled_from(["", "_ses-{}", "_run-{}_T1w", "_acq{}", "_v{}"]),
    st.data(),
)
def test_matching_is_right_or_refused(numbers, id_form, stem, extra, data):
    others = data.draw(st.lists(st.integers(1, 25), unique=True))
    absent = data.draw(st.lists(st.sampled_from(numbers), max_size=1))
    rows = data.draw(st.permutations(sorted({*numbers, *others} - {*absent})))
    written = "P{}" if id_form == "P{}" else data.draw(st.sampled_from(["{}", "{:02}"]))
    files = [
        Path(
            "study1", stem.format(id=written.format(n)) + extra.format(data.draw(st.integers(1, 4)))
        )
        for n in numbers
    ]
    try:
        found = match_ids([id_form.format(n) for n in rows], files, "id")
    except InputError:
        assert absent or (extra == "_v{}" and "sub" not in stem)
    else:
        assert [rows[row] for row in found] == numbers
