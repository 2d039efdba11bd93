"""The recipes in configs/ on public data, where GFMR_REAL_DATA names a folder of it."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from reference import available_cases
from studies import by_recipe, run, save

import gfmr_cli
from benchmarks.grayordinates import cifti_study


def clusters(fitted, label):
    return pd.read_csv(fitted.folder / f"contrast-{label}_desc-significant_clusters.tsv", sep="\t")


def test_als_lowers_anisotropy_in_the_corticospinal_tracts(real, tmp_path):
    fitted = by_recipe("tracts", real / "als_tracts", tmp_path)
    assert fitted.record["n_subjects"] == 48 and fitted.record["converged"]
    means = fitted.curves().groupby("series").classALS.mean().sort_values()
    assert set(means.index[:2]) == {"Left Corticospinal", "Right Corticospinal"}
    assert clusters(fitted, "classALS").series[0] == "Right Corticospinal"
    nodes, people = (pd.read_csv(tmp_path / f"{x}.csv") for x in ("nodes", "subjects"))
    wide = nodes.pivot(index="subjectID", columns=["tractID", "nodeID"], values="fa")
    Y = wide.loc[people.subjectID].to_numpy()
    X = np.column_stack([people["class"] == "ALS", people.age, people.gender == "M", np.ones(48)])
    kept = np.isfinite(Y).sum(axis=0) >= 24
    estimates, errors, *_ = available_cases(X, Y[:, kept])
    t = fitted.curves("_t").classALS[kept]
    np.testing.assert_allclose(t, estimates[0] / errors[0], atol=1e-3)


def test_the_spinal_cord_with_all_its_scans(real, tmp_path):
    options = "--formula", "age + sex", "--no-report"  # with no random term
    fitted = by_recipe("spinal_cord", real / "spinal_cord", tmp_path, *options)
    sizes = [fitted.record[x] for x in ("n_subjects", "n_groups", "n_nodes")]
    assert sizes == [951, 463, 118] and (fitted.curves().age < 0).all()
    area = pd.read_csv(tmp_path / "area.csv").filter(like="slice_")
    assert (pd.read_csv(fitted.folder / "count.csv").value == area.count().to_numpy()).all()
    upper = gfmr_cli.load(fitted.folder).bootstrap(report=False).map("age", "ciupper")
    assert (upper.age < 0).mean() > 0.9 and (fitted.curves("_logpfwe").age > 1.3).mean() > 0.8


def test_both_caudates_thin_with_age(real, tmp_path):
    fitted = by_recipe("hemispheres", real / "sudmex_caudate_surface", tmp_path, "--term", "age")
    assert (fitted.record["n_subjects"], fitted.record["n_nodes"]) == (136, 3440 + 3500)
    found = clusters(fitted, "age")[:2]
    assert set(found.hemisphere) == {"L", "R"} and set(found.sign) == {"negative"}


def test_a_study_on_the_standard_grayordinates(real, tmp_path):
    truth = cifti_study(real / "cifti", tmp_path, 40)
    options = "--term", "groupPatient", "--method", "gfmr", "--lam", 0.2, "--formula", "group"
    fitted = by_recipe("cifti", None, tmp_path, *options)
    image = gfmr_cli.load(fitted.folder).map("groupPatient")
    assert image.header.get_axis(1) == nib.load(real / "cifti/ones.dscalar.nii").header.get_axis(1)
    assert np.corrcoef(image.get_fdata()[0], truth)[0, 1] > 0.9 and not fitted.notices
    found = clusters(fitted, "groupPatient")[:3]
    assert found.structure.tolist() == ["CortexLeft", "CortexRight", "ThalamusLeft"]
    assert "BA" in found.regions[0]


@pytest.mark.parametrize("name", ["dtseries", "ptseries"])
def test_workbenchs_own_files_keep_their_axis(real, tmp_path, name):
    file = real / f"cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR.{name}.nii"
    meshes = [real / f"cifti/conte69_32k_{x}h.gii" for x in "rl"]
    options = {"formula": "1", "lam": 0, "report": False, "out": tmp_path}
    ours, given = gfmr_cli.fit(images=file, mesh=meshes, **options).mean(), nib.load(file)
    assert ours.header.get_axis(1) == given.header.get_axis(1)
    np.testing.assert_allclose(ours.get_fdata()[0], given.get_fdata().mean(axis=0), rtol=1e-6)


def test_published_fsl_designs(real, tmp_path):
    def images(design):
        X = np.loadtxt(design, comments="/")
        Y = np.random.default_rng(0).normal(size=(4, 4, 4, len(X))).astype(np.float32)
        save(tmp_path / "all.nii.gz", Y)
        save(tmp_path / "mask.nii.gz", np.ones((4, 4, 4), np.uint8))
        C = np.loadtxt(design.with_suffix(".con"), comments="/")
        return np.moveaxis(Y @ (C @ np.linalg.pinv(X)).T, 3, 0)

    def check(fitted, expected):
        ours = [fitted.map(x["label"]) for x in fitted.record["contrasts"]]
        np.testing.assert_allclose(ours, expected, atol=1e-6)

    folder = real / "fsl_designs/religiosity_vbm"
    expected = images(folder / "design.mat")
    check(fitted := by_recipe("randomise", folder, tmp_path, "--lam", 0, "--no-report"), expected)
    assert len(fitted.record["permutation"]["tests"]) == 6 + 3
    design = real / "fsl_designs/morbid_curiosity/grouplevel.mat"
    expected, con = images(design), design.with_suffix(".con")
    inputs = "--images", tmp_path / "all.nii.gz", "--covariates", design, "--contrast-file", con
    check(run(tmp_path / "o", *inputs, "--lam", 0, "--n-perm", 19, command="permute"), expected)
