"""The files of `gfmr simulate`, and what a fit finds in them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import binary_dilation
from studies import ROOT, Fitted, contents, gfmr, run

from gfmr_cli.simulation import SCENARIOS


def analysed(folder, scenario, n, *options):
    """Simulate a study, and test it by its own fit.toml. Returns the results and the truth."""
    gfmr("simulate", scenario, "--out", folder, "-n", n)
    config = "--config", folder / "fit.toml", "--n-perm", 199
    return run(folder / "out", *config, *options, command="permute"), Fitted(folder / "truth")


def check_recovery(estimate, logp, truth, found):
    significant, affected = logp > 1.3, truth != 0
    assert np.linalg.norm(estimate - truth) < 0.35 * np.linalg.norm(truth)
    assert affected[significant].mean() > 0.95 and significant[affected].mean() > found


ADAPTIVE = "--method", "adaptive", "--statistic", "combined"


def test_a_task(tmp_path):
    fitted, truth = analysed(tmp_path, "task", 24, *ADAPTIVE)
    maps = fitted.map("intercept"), fitted.map("intercept", "logpfwe"), truth.map("intercept")
    check_recovery(*maps, found=0.85)
    assert not fitted.notices


def test_sites(tmp_path):
    fitted, truth = analysed(tmp_path, "sites", 100, *ADAPTIVE)
    label = "groupPatient"
    check_recovery(fitted.map(label), fitted.map(label, "logpfwe"), truth.map(label), found=0.9)
    variances = [np.median(fitted.map(f"residual{x}", "varcomp")[fitted.mask]) for x in "ABCD"]
    np.testing.assert_allclose(np.sqrt(variances), [0.04, 0.05, 0.08, 0.12], rtol=0.05)
    for label in "siteB", "siteC", "siteD":
        true, estimate = (x.map(label)[fitted.mask] for x in (truth, fitted))
        assert true @ estimate / (true @ true) == pytest.approx(1, abs=0.25)
    assert not fitted.notices


def test_lesions(tmp_path):
    """A lesion spreads beyond the critical region, and so does its association with the score."""
    fitted, truth = analysed(tmp_path, "lesions", 150)
    critical, t = truth.map("deficit", "region") > 0, fitted.map("deficit", "t")
    significant = fitted.map("deficit", "logpfwe") > 1.3
    assert critical.flat[t.argmax()] and significant[critical].mean() > 0.9
    assert binary_dilation(critical, iterations=3)[significant].mean() > 0.9
    mask = nib.load(tmp_path / "images/sub-001_lesion_synthetic.nii.gz")
    assert mask.get_data_dtype() == np.uint8 and set(np.unique(mask.get_fdata())) == {0, 1}
    assert not fitted.notices


def test_tracts(tmp_path):
    fitted, truth = analysed(tmp_path, "tracts", 60, *ADAPTIVE)
    tables = fitted.curves(), fitted.curves("_logpfwe"), truth.curves()
    assert tables[0][["series", "position"]].equals(tables[2][["series", "position"]])
    check_recovery(*(x.groupPatient.to_numpy() for x in tables), found=0.8)
    counts = pd.read_csv(fitted.folder / "count.csv").value.value_counts()
    assert counts.to_dict() == {60: 495, 54: 105} and not fitted.notices


def test_regions(tmp_path):
    fitted, truth = analysed(tmp_path, "regions", 500)
    tables = fitted.curves(), fitted.curves("_logpfwe"), truth.curves()
    assert tables[0].region.equals(tables[2].region) and len(tables[0]) == 68
    check_recovery(*(x.groupPatient.to_numpy() for x in tables), found=0.99)
    assert "eTIV" in fitted.notices and len(fitted.record["notices"]) == 1


def test_the_sample_data_are_still_what_the_command_writes(tmp_path):
    gfmr("simulate", "brain", "--out", tmp_path)
    sample = ROOT / "sample_data"
    for name in "README.md", "covariates.csv", "fit.toml":
        assert (tmp_path / name).read_text("utf-8") == (sample / name).read_text("utf-8")
    for file in sample.rglob("*.nii.gz"):
        made = nib.load(tmp_path / file.relative_to(sample))
        assert made.header == nib.load(file).header
        np.testing.assert_allclose(made.get_fdata(), nib.load(file).get_fdata(), atol=1e-6)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_force_removes_all_of_an_earlier_study_and_nothing_else(tmp_path, scenario):
    used, fresh = tmp_path / "used", tmp_path / "fresh"
    mine = ["nodes.csv", "thickness.tsv", "template.nii.gz", "images/sub-001_lesion.nii.gz"]
    (used / "images").mkdir(parents=True)
    for name in mine:
        (used / name).write_text("mine")
    gfmr("simulate", scenario, "--out", used, "-n", 11)
    gfmr("simulate", "1d-1", "--out", used, status=2)
    gfmr("simulate", "1d-1", "--out", used, "--force")
    gfmr("simulate", "1d-1", "--out", fresh)
    left = {name.as_posix(): content for name, content in contents(used).items()}
    assert [left.pop(name) for name in mine] == [b"mine"] * len(mine)
    assert left == {name.as_posix(): content for name, content in contents(fresh).items()}


@pytest.mark.parametrize("scenario", ["task", "sites", "lesions", "tracts", "regions"])
def test_the_smallest_study_can_be_fitted_and_depends_only_on_its_seed(tmp_path, scenario):
    for name, seed in ("first", 1), ("again", 1), ("other", 2):
        gfmr("simulate", scenario, "--out", tmp_path / name, "-n", 10, "--seed", seed)
    first, again, other = (contents(tmp_path / x) for x in ("first", "again", "other"))
    assert first == again and sum(first[name] != other[name] for name in first) > 2
    fitted = run(tmp_path / "out", "--config", tmp_path / "first/fit.toml", "--method", "ols")
    assert fitted.record["n_subjects"] == 10
