"""Exchangeability blocks from FSL's and PALM's files."""

import json

import numpy as np
import pytest
from reference import available_cases
from studies import SHAPE, Study, run, save

SITE, IN_A = np.arange(24) // 12, np.isin(np.arange(24), [*range(10), 12, 13])
FAMILY = np.arange(24) // 3


def matrix(path, values, **how):
    np.savetxt(path, values, "%g", **how)
    return path


@pytest.fixture
def sites(tmp_path):
    """The sites differ, and the groups do not."""
    study = Study(tmp_path, 24)
    study.Y = np.random.default_rng(2).normal(size=(24, *SHAPE)) + 6 * SITE[:, None, None, None]
    study.images = [save(tmp_path / "all.nii", np.moveaxis(study.Y, 0, 3))]
    study.csv = matrix(tmp_path / "design.mat", np.column_stack([IN_A, ~IN_A]))
    contrasts = matrix(tmp_path / "design.con", [[1, -1], [-1, 1], [1, 0], [0, 1]])
    study.options = "--contrast-file", contrasts, "--n-perm", 39
    return study


def results(fitted):
    return fitted.record["permutation"]["tests"]


def test_contrasts_of_means_do_not_switch_the_blocks_off(sites):
    matrix(sites.folder / "design.grp", SITE + 1)
    fitted = sites.fit(*sites.options, command="permute")
    assert [x.get("blocks") for x in results(fitted).values()] == ["grp", "grp", None, None]
    assert results(fitted)["C1"]["n_significant"] == 0 < results(fitted)["C4"]["n_significant"]
    X = np.column_stack([IN_A, SITE, np.ones(24)])
    estimates, errors, *_ = available_cases(X, sites.Y.reshape(24, -1))
    np.testing.assert_allclose(fitted.map("C1", "t").ravel(), estimates[0] / errors[0], atol=1e-4)
    assert "tested by sign flips, without the blocks: C3, C4" in fitted.notices
    assert "Unlike randomise, it also adds the blocks' means" in fitted.said


def test_a_stored_test_that_dropped_the_blocks_is_redone(sites):
    matrix(sites.folder / "design.grp", SITE + 1)
    fitted = sites.fit(*sites.options, "--blocks", "none", command="permute")
    assert results(fitted)["C1"]["n_significant"] > 0
    record = fitted.record
    record["options"]["blocks"] = record["permutation"]["options"]["blocks"] = None
    (fitted.folder / "fit.json").write_text(json.dumps(record))
    redone = run(fitted.folder, command="permute")
    assert "C1 ignored the blocks" in redone.said and "C3 ignored" not in redone.said
    assert results(redone)["C1"]["n_significant"] == 0


def test_a_mean_is_not_tested_as_if_a_subjects_scans_were_independent(sites):
    matrix(sites.folder / "design.grp", np.arange(24) % 6 + 1)
    fitted = sites.fit(*sites.options, command="permute")
    assert list(results(fitted)) == ["C1", "C2"] and "between blocks: C3, C4" in fitted.notices


@pytest.mark.parametrize(
    "name, levels",
    [
        ("blocks.txt", SITE + 1),
        ("blocks", SITE + 1),
        ("row.txt", [SITE + 1]),
        ("tree.csv", np.column_stack([-np.ones(24), SITE + 1])),
        ("leaves.tsv", np.column_stack([-np.ones(24), SITE + 1, np.arange(24) % 12 + 1])),
    ],
)
def test_files_of_blocks(sites, name, levels):
    options = *sites.options, "--term", "C1", "--blocks"
    expected = sites.fit(*options, matrix(sites.folder / "eb.grp", SITE), command="permute")
    file = matrix(sites.folder / name, levels, delimiter="," if "csv" in name else "\t")
    fitted = sites.fit(*options, file, command="permute")
    for stat in "t", "logpfwe":
        np.testing.assert_array_equal(fitted.map("C1", stat), expected.map("C1", stat))


def test_a_column_of_ids_before_the_blocks_does_not_switch_them_off(sites):
    file = matrix(sites.folder / "eb.txt", np.column_stack([np.arange(24) + 1, SITE + 1]))
    said = sites.refusal(*sites.options, "--blocks", file, command="permute")
    assert "column 1 gives each row a block of its own" in said


@pytest.mark.parametrize(
    "levels, column",
    [
        ([np.ones(24), -FAMILY - 1], 2),
        ([np.ones(24), FAMILY + 1], 2),
        ([-np.ones(24), SITE + 1, -FAMILY - 1, np.arange(24) % 3 + 1], 3),
    ],
)
def test_nested_blocks_are_refused_with_a_way_that_works(sites, levels, column):
    file = matrix(sites.folder / "EB.csv", np.column_stack(levels), delimiter=",")
    said = sites.refusal(*sites.options, "--blocks", file, command="permute")
    assert "nested" in said and f"column {column}" in said and "--groups grp --blocks none" in said
    matrix(sites.folder / "design.grp", FAMILY + 1)
    options = "--term", "C1", "--groups", "grp", "--blocks", "none"
    fitted = sites.fit(*sites.options, *options, command="permute")
    assert fitted.record["n_groups"] == 8 and results(fitted)["C1"]["scheme"] == "flip"
