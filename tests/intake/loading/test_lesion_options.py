"""--min-overlap, image_sum() and image_mean()."""

import numpy as np
import pytest
from studies import Study, save


@pytest.fixture
def study(tmp_path):
    study, rng = Study(tmp_path, 24), np.random.default_rng(0)
    study.Y = np.float32(rng.random(study.Y.shape) < rng.uniform(0.05, 0.4, (24, 1, 1, 1)))
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    return study


def test_min_overlap_keeps_the_nodes_that_enough_of_the_fitted_scans_have(study):
    kept = (study.table.sex == "M").to_numpy()
    study.Y[1, 0] = np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    half = np.indices(study.Y.shape[1:])[1] < 3
    options = "--where", "sex == 'M'", "--min-coverage", 0.5, "--formula", "age"
    mask = save(study.folder / "half.nii", np.uint8(half))
    fitted = study.fit("--min-overlap", 4, "--mask", mask, *options, "--report")
    np.testing.assert_array_equal(fitted.mask, (np.nansum(study.Y[kept], axis=0) >= 4) & half)
    assert "non-zero in at least 4 subjects" in (fitted.folder / "report.html").read_text()
    assert "The largest overlap is" in study.refusal("--min-overlap", 24)


def test_an_images_own_sum_is_a_covariate_whatever_the_mask(study):
    volume = study.Y.sum(axis=(1, 2, 3))
    options = "--formula", "age", "--confounds", "image_sum()", "--min-overlap", 5
    fitted = study.fit(*options, "--n-perm", 19, command="permute")
    np.testing.assert_array_equal(fitted.design.imageSum, volume)
    expected = study.ols(X=np.column_stack([study.X[:, :2], volume]))[1]
    np.testing.assert_allclose(fitted.map("age"), expected * fitted.mask, atol=1e-6)
    assert fitted.record["permutation"]["tests"]["age"]["stratified"]
    coarse = study.fit("--formula", "log(image_sum())", "--downsample", 2, "--report")
    np.testing.assert_allclose(coarse.design.logImageSum, np.log(study.Y[:, :, :4].sum((1, 2, 3))))


def test_an_images_mean_leaves_out_its_missing_values(study):
    study.Y[3, :2] = np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    fitted = study.fit(
        "--formula", "age * center(image_mean())", "--contrast", "x=slope(age, image_mean()=0.2)"
    )
    means = np.nanmean(study.Y, axis=(1, 2, 3), dtype=float)
    np.testing.assert_allclose(fitted.design.centerImageMean, means - means.mean(), atol=1e-9)
    assert fitted.record["contrasts"][0]["weights"] == pytest.approx([0, 1, 0, 0.2 - means.mean()])


def test_a_summary_refuses_an_argument_and_names_an_unreadable_image(study):
    assert "image_sum() takes no argument" in study.refusal("--formula", "image_sum(age)")
    study.images[4].write_bytes(study.images[4].read_bytes()[:-30])
    assert study.images[4].name in study.refusal("--formula", "image_sum()")
