"""Zeros that are no values, masks that are no masks, and subjects unlike the rest."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from studies import SHAPE, gfmr, run, save

BIG = (12, 12, 10)
KINDS = {
    "thickness": lambda rng: rng.normal(2.5, 0.3, (12, *BIG)),
    "contrast": lambda rng: rng.normal(0, 1, (12, *BIG)),
    "intensity": lambda rng: rng.normal(900, 80, (12, *BIG)).round(),
}


def rewrite(study, values):
    study.Y = values.astype(np.float32)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")


@pytest.mark.parametrize("kind", KINDS)
def test_zeros_outside_a_field_of_view_are_named_and_can_be_missing(study, kind):
    values = KINDS[kind](np.random.default_rng(0))
    values[:, 0], values[2, :, :, :3], values[8, :, :, :1] = 0, 0, 0
    rewrite(study, values)
    notices = study.fit().notices
    assert "sub-03 (30.0%), sub-09 (10.0%)." in notices and "--zero-is-missing" in notices
    fitted = study.check(study.fit("--zero-is-missing"), atol=1e-4)
    assert (fitted.mask == (values != 0).all(axis=0)).all() and "sub-03_gm" in fitted.notices
    coarse = study.fit("--zero-is-missing", "--downsample", 2).mask
    assert coarse[1:, :, 2:].all() and coarse.sum() == coarse[1:, :, 2:].size


def lesions(rng):
    """They share a core, which the smallest miss."""
    distance = np.linalg.norm(np.indices(BIG) - 5.0, axis=0)
    return distance < np.r_[1.2, 1.5, rng.uniform(3, 6, 10)][:, None, None, None]


def tissue(rng):
    field = gaussian_filter(rng.normal(size=BIG), 2)
    return np.clip(
        field / field.std() + rng.normal(0, 0.3, (12, *BIG)) + rng.normal(0, 0.15, (12, 1, 1, 1)),
        0,
        1,
    )


def counts(rng):
    return rng.poisson(rng.lognormal(1, 0.7, (12, 1, 1, 1)), (12, *BIG))


@pytest.mark.parametrize("draw", [lesions, tissue, counts])
@pytest.mark.parametrize("downsample", [1, 2])
def test_true_zeros_get_no_notice(study, draw, downsample):
    rewrite(study, draw(np.random.default_rng(0)))
    assert "--zero-is-missing" not in study.fit("--downsample", downsample).notices


@pytest.mark.parametrize("top, dtype", [(1, np.float32), (100, np.uint8)])
def test_a_probability_map_as_mask(study, top, dtype):
    values = (top * np.linspace(0.02, 1, 120).reshape(SHAPE)).astype(dtype)
    file = save(study.folder / "grey.nii", values)
    assert f"--mask-threshold {top / 2:g}" in study.fit("--mask", file).notices
    fitted = study.check(study.fit("--mask", file, "--mask-threshold", 0.3 * top))
    assert (fitted.mask == (values > 0.3 * top)).all() and not fitted.notices
    assert "above --mask-threshold" in study.refusal("--mask", file, "--mask-threshold", top)
    assert "needs --mask" in study.refusal("--mask-threshold", 0.5)


def test_the_threshold_comes_before_the_blocks(study):
    values = np.full(SHAPE, 0.1, np.float32)
    values[:3] = 0.6
    options = "--mask", save(study.folder / "grey.nii", values), "--mask-threshold", 0.5
    assert study.fit(*options, "--downsample", 2).mask[:, 0, 0].tolist() == [True, True, False]


@pytest.mark.parametrize(
    "values",
    [
        np.full(SHAPE, 255),
        1 - np.arange(120).reshape(SHAPE) * 1e-6,
        np.indices(SHAPE)[1] * 4 + np.indices(SHAPE)[2],
    ],
)
def test_masks_and_atlases_are_no_probability_maps(study, values):
    assert not study.fit("--mask", save(study.folder / "m.nii", values.astype(np.float32))).notices


def test_a_subject_apart_is_noticed_but_not_a_long_tail(study):
    noise = np.random.default_rng(0).normal(size=(12, *BIG))
    rewrite(study, noise * np.r_[np.ones(7), 1.3, 1.7, 2.2, 2.8, 3.5][:, None, None, None])
    fitted = study.fit("--formula", 1)
    assert not fitted.notices and fitted.record["subjects"][-1]["unusual"]
    rewrite(study, noise * np.r_[np.ones(11), 10][:, None, None, None])
    assert "residuals than the typical scan: sub-12" in study.fit("--formula", 1).notices


def test_an_empty_subject_is_refused_with_the_way_past(study):
    save(study.images[0], study.Y[0] * 0)
    condition = study.refusal().partition('--where "')[2].partition('"')[0]
    study.check(study.fit("--where", condition), slice(1, None))


def test_a_series_that_too_few_subjects_have_is_named_and_drawn_as_not_analysed(tmp_path):
    gfmr("simulate", "tracts", "--out", tmp_path)
    options = "--config", tmp_path / "fit.toml", "--method", "ols", "--n-perm", 9
    fitted = run(tmp_path / "out", *options, "--min-coverage", 0.95, command="permute")
    assert "As a result, Right Arcuate cannot be analysed" in fitted.notices
    gfmr("plot", fitted.folder, "--out", tmp_path / "figure.svg")
    figure = (tmp_path / "figure.svg").read_text("utf-8")
    assert figure.count("not analysed") == 1 and "No point has an FWE-corrected p" in figure
