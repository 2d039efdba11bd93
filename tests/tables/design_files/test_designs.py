"""FSL's design files, and FreeSurfer's FSGD."""

import numpy as np
import pytest
from reference import available_cases
from studies import Study, gfmr, save


def vest(path, matrix, names=(), rows="NumPoints"):
    matrix = np.reshape(matrix, (len(matrix), -1))
    lines = [f"/ContrastName{i}\t{name} " for i, name in enumerate(names, 1)]
    lines += [f"/NumWaves\t{matrix.shape[1]}", f"/{rows}\t{len(matrix)}", "/PPheights\t\t1", ""]
    lines += ["/Matrix", *("".join(f"{x:e}\t" for x in row) for row in matrix)]
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture
def fsl(tmp_path):
    study = Study(tmp_path, 18)
    age, male = study.X[:, 1] - 40, study.X[:, 2]
    study.table_file, study.design = study.csv, np.column_stack([1 - male, male, age])
    study.csv = vest(tmp_path / "design.mat", study.design)
    study.C = np.array([[-1, 1, 0], [0, 0, 1], [1, -1, 0], [0.5, 0.5, 0]])
    names = "male>female", "age +", "male<female", ""
    study.con = "--contrast-file", vest(tmp_path / "design.con", study.C, names, "NumContrasts")
    return study


def test_the_design_as_written_with_its_contrasts(fsl):
    fsl.images = [save(fsl.folder / "all.nii.gz", np.moveaxis(fsl.Y, 0, 3))]
    fitted = fsl.fit(*fsl.con, "--contrast", "twice=2*EV3")
    labels = [x["label"] for x in fitted.record["contrasts"]]
    assert labels == ["maleGtFemale", "agePos", "maleLtFemale", "C4", "twice"]
    assert fitted.labels == ["EV1", "EV2", "EV3"] and "by order" in fitted.notices
    assert len(fitted.record["notices"]) == 1
    expected = np.tensordot(np.vstack([np.eye(3), fsl.C]), fsl.ols(X=fsl.design), 1)
    for label, values in zip(fitted.labels + labels, expected, strict=False):
        np.testing.assert_allclose(fitted.map(label), values, atol=1e-5)


@pytest.mark.parametrize("method, lam", [("gfmr", 0.3), ("adaptive", "auto")])
def test_indicators_that_sum_to_one_are_centred_like_an_intercept(fsl, method, lam):
    ours = fsl.fit(*fsl.con, "--method", method, lam=lam)
    fsl.csv = fsl.table_file
    usual = fsl.fit("--method", method, "--formula", "sex + age", lam=lam)
    np.testing.assert_allclose(ours.map("maleGtFemale"), usual.map("sexM"), atol=1e-3)
    at_40 = usual.map("intercept") + 40 * usual.map("age")
    np.testing.assert_allclose(ours.map("EV1"), at_40, atol=2e-3)


def test_a_column_of_ones_a_demeaned_design_and_one_without_a_constant(fsl):
    vest(fsl.csv, fsl.X)
    assert [x["role"] for x in fsl.fit().record["terms"]] == ["intercept", *["penalised"] * 2]
    assert {x["role"] for x in fsl.fit("--no-center").record["terms"]} == {"penalised"}
    vest(fsl.csv, fsl.X[:, 1:] - fsl.X[:, 1:].mean(axis=0))
    fitted = fsl.fit()
    assert "randomise -D" in fitted.notices and "intercept" in fitted.labels
    np.savetxt(fsl.csv, fsl.X[:, 1:])
    fitted = fsl.fit()
    assert "no intercept" in fitted.notices
    np.testing.assert_allclose(fitted.map("EV1"), fsl.ols(X=fsl.X[:, 1:])[0], atol=1e-5)


def test_palms_tables_of_bare_numbers(fsl):
    options = "--n-perm", 39, "--term", "C2", "--blocks"
    blocks = vest(fsl.folder / "eb.grp", np.arange(18) % 2)
    vest(fsl.con[1], fsl.C, rows="NumContrasts")
    expected = fsl.fit(*fsl.con, *options, blocks, command="permute").map("C2", "logpfwe")
    fsl.csv, con, blocks = (fsl.folder / f"{x}.csv" for x in ("design", "contrasts", "EB"))
    for file, values in (fsl.csv, fsl.design), (con, fsl.C), (blocks, np.arange(18) % 2):
        np.savetxt(file, values, "%g", ",")
    fitted = fsl.fit("--contrast-file", con, *options, blocks, command="permute")
    np.testing.assert_array_equal(fitted.map("C2", "logpfwe"), expected)
    assert expected.max() > 1.3 and "a column of those blocks" in fitted.notices


def test_the_contrasts_and_f_tests_are_what_is_tested(fsl):
    vest(fsl.folder / "design.fts", [[1, 1, 1, 0], [0, 1, 0, 0]], rows="NumContrasts")
    vest(fsl.folder / "design.grp", np.ones(18))
    options = "--n-perm", 39, "--side", "positive", "--statistic", "tfce", "--confounds", "EV3"
    fitted = fsl.fit(*fsl.con, *options, "--report", command="permute")
    tests = fitted.record["permutation"]["tests"]
    assert list(tests) == ["maleGtFemale", "agePos", "maleLtFemale", "C4", "F1", "F2"]
    assert tests["C4"]["scheme"] == "flip" and tests["F1"]["df"] == [2, 15]
    assert tests["maleGtFemale"]["n_significant"] > 0 == tests["maleLtFemale"]["n_significant"]
    Y = fsl.Y.reshape(18, -1).astype(float)
    estimates, errors, _, full = available_cases(fsl.X, Y)
    t, F = estimates[2] / errors[2], (Y.var(axis=0) * 18 / full - 15) / 2
    np.testing.assert_allclose(fitted.map("maleGtFemale", "t").ravel(), t, atol=1e-4)
    np.testing.assert_allclose(fitted.map("F1", "F").ravel(), F, rtol=1e-4, atol=1e-4)
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 5, "--no-report")


def test_a_paired_design_is_permuted_within_its_blocks(fsl):
    person, later = np.arange(18) % 9, np.arange(18) // 9
    vest(fsl.csv, np.column_stack([2 * later - 1, np.eye(9)[person]]))
    vest(fsl.con[1], np.eye(10)[:1], ["change"], "NumContrasts")
    grp = vest(fsl.folder / "design.grp", person + 1)
    first = fsl.fit(*fsl.con, "--n-perm", 39, command="permute")
    assert first.record["permutation"]["tests"]["change"]["blocks"] == "grp"
    change = fsl.Y[9:] - fsl.Y[:9]
    t = change.mean(axis=0) / change.std(axis=0, ddof=1) * 3
    np.testing.assert_allclose(first.map("change", "t"), t, atol=1e-4)
    grp.rename(fsl.folder / "other.grp")
    named = fsl.fit(*fsl.con, "--n-perm", 39, "--blocks", "other.grp", command="permute")
    np.testing.assert_array_equal(first.map("change", "logpfwe"), named.map("change", "logpfwe"))


def test_variance_groups_are_not_taken_for_blocks(fsl):
    vest(fsl.folder / "design.grp", fsl.X[:, 2] + 1)
    fitted = fsl.fit(*fsl.con, "--n-perm", 19, command="permute")
    assert "seem to be FEAT's variance groups" in fitted.notices
    assert "blocks" not in fitted.record["permutation"]["tests"]["maleGtFemale"]


def test_refusals(fsl):
    whole, con = fsl.csv.read_text(), fsl.con[1]
    vest(con, fsl.C[:, :2] + 1, rows="NumContrasts")
    assert "design.con has 2 columns, but there are 3 in the design" in fsl.refusal(*fsl.con)
    vest(con, fsl.C * 0, rows="NumContrasts")
    assert "is all zeros" in fsl.refusal(*fsl.con)
    vest(fsl.csv, fsl.design[:-1])
    assert "18 images cannot be paired by order with the 17 rows" in fsl.refusal()
    fsl.csv.write_text(whole[: whole.rindex("\n", 0, -1)])
    assert "says /NumPoints 18, but its matrix has 17 rows" in fsl.refusal()
    vest(fsl.csv, np.column_stack([fsl.design, np.ones(18)]))
    assert "'EV4' is" in fsl.refusal()
    fsl.csv.write_bytes(b"MATLAB 5.0 MAT-file\0")
    assert "is a MATLAB file" in fsl.refusal()
    fsl.csv = fsl.table_file
    assert "--covariates is not one" in fsl.refusal(*fsl.con)


def fsgd(study, rows):
    study.csv = study.folder / "study.fsgd"
    lines = ["GroupDescriptorFile 1", "Title a study # comment", "Class 1 plus blue", "CLASS 2", ""]
    study.csv.write_text("\r\n".join([*lines, "Variables  age", "#Input sub-99 1 1", *rows]))


def test_an_fsgd_is_paired_by_id_and_its_classes_are_levels(study):
    rows = [
        f"Input\t{x.participant_id} {1 + (x.sex == 'M')} {x.age}" for x in study.table.itertuples()
    ]
    fsgd(study, rows[::-1])
    fitted = study.check(study.fit())
    assert fitted.labels == ["intercept", "class2", "age"] and not fitted.notices
    assert "class2Age" in study.fit("--formula", "class * age").labels
    fsgd(study, [*rows, "Input sub-13 3 40"])
    assert "line 20: no Class line names '3'" in study.refusal()
    fsgd(study, [*rows, "Input sub-13 2"])
    assert "needs 3: an ID, a class, age" in study.refusal()
