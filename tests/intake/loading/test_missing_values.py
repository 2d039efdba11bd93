"""--min-coverage, from files to files."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from reference import available_cases, distance_with_gaps, neighbours, optimum_with_gaps
from studies import SHAPE, Study, gfmr, run, save


@pytest.fixture
def gapped(tmp_path):
    study = Study(tmp_path, 24)
    study.Y[:6, :, :, 0] = study.Y[4:9, 0] = study.Y[3:, 5, 4, 3] = np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    study.flat = study.Y.reshape(24, -1).astype(float)
    return study


def test_images_against_cvxpy_with_a_count_map(gapped):
    fitted = gapped.fit("--min-coverage", 0.6, lam=0.3)
    mask, counts = fitted.mask, np.isfinite(gapped.Y).sum(axis=0)
    assert (mask == (counts >= 15)).all() and "fewer than 60% of the subjects" in fitted.notices
    assert (nib.load(fitted.folder / "count.nii.gz").get_fdata() == counts * mask).all()
    X, free, Y = gapped.X[:, 1:], gapped.X[:, :1], gapped.flat[:, mask.ravel()]
    exact = optimum_with_gaps(X, Y, neighbours(mask), 0.3, free)
    ours = np.array([fitted.map(x)[mask] for x in ("age", "sexM")])
    assert distance_with_gaps(ours, exact[:2], X, Y, free) <= fitted.record["error_bound"] <= 0.01
    mean = nib.load(fitted.folder / "mean.nii.gz").get_fdata()
    np.testing.assert_allclose(mean, np.nanmean(gapped.Y, axis=0), rtol=1e-6)


def test_without_it_the_notice_names_it_and_force_removes_the_count(gapped):
    out = gapped.fit("--min-coverage", 0.6).folder
    fitted = gapped.fit("--force", out=out)
    assert "--min-coverage 0.5 would keep up to 45 voxels" in fitted.notices
    assert not (out / "count.nii.gz").exists()


def test_zeros_as_gaps_with_intervals_tests_and_the_report(gapped):
    gapped.Y = np.nan_to_num(gapped.Y)
    gapped.write_images("imgs/sub-{:02}_gm.nii.gz")
    options = "--zero-is-missing", "--min-coverage", 0.5, "--statistic", "combined", "--n-perm", 99
    fitted = gapped.fit(*options, command="permute")
    gfmr("bootstrap", "--out", fitted.folder)
    mask = fitted.mask
    estimates, errors, *_ = available_cases(gapped.X, gapped.flat[:, mask.ravel()])
    np.testing.assert_allclose(fitted.map("age", "t")[mask], estimates[1] / errors[1], atol=1e-3)
    assert np.median(fitted.map("age", "se")[mask] / errors[1]) == pytest.approx(1, abs=0.1)
    page = (fitted.folder / "report.html").read_text(encoding="utf-8")
    assert "figures/coverage.png" in page and "had a value in at least 50% of the scans" in page


def test_a_node_that_loses_a_term_or_a_site_is_named(gapped):
    gapped.Y[gapped.table.sex == "F", 2, 2, 2] = np.nan
    gapped.write_images("imgs/sub-{:02}_gm.nii.gz")
    gapped.write_table(gapped.table.assign(site=np.repeat(list("abcd"), 6)))
    fitted = gapped.fit("--min-coverage", 0.5, "--confounds", "site")
    assert not fitted.mask[2, 2, 2] and "estimate the terms: 1 voxel." in fitted.notices
    assert fitted.mask[3, 3, 0] and "At 30 voxels" in fitted.notices


def test_nodes_that_flips_cannot_test_are_counted(gapped):
    gapped.Y[np.flatnonzero(gapped.table.sex == "F")[1:], 2, 2, 2] = np.nan
    gapped.write_images("imgs/sub-{:02}_gm.nii.gz")
    options = "--min-coverage", 0.5, "--scheme", "flip", "--n-perm", 19
    notices = gapped.fit(*options, command="permute").notices
    assert "test of sexM leaves out 1 node." in notices and "test of age leaves" not in notices


def test_refusals(gapped):
    for i, image in enumerate(gapped.Y):
        image.flat[i::24] = np.nan
    gapped.write_images("imgs/sub-{:02}_gm.nii.gz")
    assert "--min-coverage" in gapped.refusal()
    assert "best-covered voxel has values for 23 of the 24" in gapped.refusal("--min-coverage", 1)
    assert "a fraction from 0 to 1" in gapped.refusal("--min-coverage", 80)


def test_a_window_averages_what_is_observed_and_an_empty_curve_is_missing(gapped):
    Y = gapped.flat[:, :40].copy()
    Y[23] = np.nan
    table = pd.DataFrame(Y, gapped.table.participant_id).add_prefix("t")
    table.to_csv(file := gapped.folder / "curves.csv")
    inputs = "--curves", file, "--covariates", gapped.csv, "--lam", 0, "--window", 3
    said = run(gapped.folder / "o", *inputs, "--min-coverage", 0.3, status=2).said
    assert "sub-24 (at every point)" in said and "--min-coverage" not in said
    assert "--min-coverage" in run(gapped.folder / "p", *inputs, "--drop-missing").notices
    fitted = run(gapped.folder / "o", *inputs, "--min-coverage", 0.3, "--drop-missing")
    means = pd.DataFrame(Y.T).rolling(3, center=True, min_periods=1).mean().to_numpy().T
    expected = available_cases(gapped.X, np.where(np.isnan(Y), np.nan, means))[0][1]
    np.testing.assert_allclose(fitted.curves().age, expected, atol=1e-6)


def test_zeros_that_the_first_scan_lacks_have_no_mean(study):
    study.Y = study.Y.astype(float) / 7  # The median that stands in is then no float32.
    study.Y[:, 0], study.Y[0, 0] = 0, np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    mask = save(study.folder / "mask.nii.gz", np.ones(SHAPE, np.uint8))
    options = "--formula", 1, "--mask", mask, "--min-coverage", 0.5, "--n-perm", 19
    t = study.fit(*options, command="permute").map("intercept", "t")
    assert not t[0].any() and t[1:].min() > 3
