"""--across-terms, --roi and --atlas, from files to files."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from studies import AFFINE, SHAPE, Fitted, Study, contents, gfmr, gifti, run, save, sphere

import gfmr_cli

BOX = np.zeros(SHAPE, np.uint8)
BOX[1:5, 1:3, 1:3] = 1


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, 24)


def permute(fitted, *options, status=0):
    return run(fitted.folder, "--n-perm", 99, *options, command="permute", status=status)


def roi_map(fitted, label, name):
    return nib.load(
        fitted.folder / f"contrast-{label}_roi-{name}_stat-logpfwe_statmap.nii.gz"
    ).get_fdata()


def test_an_roi_gives_the_p_values_of_a_fit_with_that_mask(study):
    box, fitted = save(study.folder / "box.nii.gz", BOX), study.fit()
    effect = fitted.map("age")
    said = permute(fitted, "--roi", f"left box={box}").said
    masked = permute(study.fit("--mask", box))
    for label in "age", "sexM":
        np.testing.assert_allclose(roi_map(fitted, label, "leftBox"), masked.map(label, "logpfwe"))
        assert (roi_map(fitted, label, "leftBox") >= BOX * fitted.map(label, "logpfwe")).all()
    assert "Within the ROI leftBox, the smallest p is 0.01, with" in said
    np.testing.assert_array_equal(fitted.map("age"), effect)


def test_rois_add_up_and_go_with_the_test_that_they_belong_to(study):
    box, rest = (save(study.folder / f"{x}.nii", y) for x, y in (("box", BOX), ("rest", 1 - BOX)))
    fitted = permute(study.fit(), "--roi", f"a={box}")
    first = roi_map(fitted, "age", "a")
    permute(fitted, "--roi", f"b={rest}", "--term", "age")
    assert list(fitted.record["permutation"]["tests"]["age"]["rois"]) == ["a", "b"]
    np.testing.assert_array_equal(roi_map(fitted, "age", "a"), first)
    assert (
        "another ROI named a, from box.nii" in permute(fitted, "--roi", f"a={rest}", status=2).said
    )
    permute(fitted, "--statistic", "tfce", "--force")
    assert not list(fitted.folder.glob("*roi-*"))


def test_a_wrong_roi_is_refused_by_name_and_nothing_is_lost(study):
    study.Y[:, 0] = np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    fitted, outside = permute(study.fit()), np.zeros(SHAPE, np.uint8)
    outside[0], before = 1, contents(fitted.folder)
    faults = {
        save(study.folder / "outside.nii", outside): "wholly outside the fit's mask",
        save(study.folder / "empty.nii", 0 * BOX): "is empty",
        save(study.folder / "fine.nii", np.ones((9, 9, 9), np.uint8)): "--resample-mask",
        study.folder / "gone.nii": "gone.nii",
    }
    for file, fault in faults.items():
        said = permute(fitted, "--roi", f"insula={file}", "--lam", 1, "--force", status=2).said
        assert "In --roi insula" in said and fault in said
    assert "NAME=FILE" in permute(fitted, "--roi", "box.nii", status=2).said
    assert contents(fitted.folder) == before
    partly = save(study.folder / "partly.nii", outside | BOX)
    assert "holds only 16 of the 36 voxels" in permute(fitted, "--roi", f"x={partly}").said


def test_a_mask_or_an_roi_on_another_grid_is_resampled_on_request(study):
    to_fine = np.array(
        [[-1 / 3, 0, 0, 16 / 3], [0, 1 / 3, 0, -1 / 3], [0, 0, 1 / 3, -1 / 3], [0, 0, 0, 1]]
    )
    fine = save(
        study.folder / "fine.nii", np.kron(BOX, np.ones((3, 3, 3), "u1"))[::-1], AFFINE @ to_fine
    )
    assert "--resample-mask" in study.refusal("--mask", fine)
    np.testing.assert_array_equal(study.fit("--mask", fine, "--resample-mask").mask, BOX)
    fitted = permute(study.fit(), "--roi", f"x={fine}", "--resample-mask")
    assert fitted.record["permutation"]["tests"]["age"]["rois"]["x"]["size"] == BOX.sum()
    far = save(study.folder / "far.nii", BOX, np.diag([1, 1, 1, 1.0]) + np.eye(4, k=3) * 500)
    assert "No part of the mask" in study.refusal("--mask", far, "--resample-mask")


def test_an_roi_comes_from_a_config_file_or_from_python(study):
    save(study.folder / "box.nii", BOX)
    (study.folder / "rois.toml").write_text('roi = { box = "box.nii" }\n')
    by_config = permute(study.fit(), "--config", study.folder / "rois.toml")
    result = gfmr_cli.load(study.fit().folder)
    result.permute(roi={"box": nib.Nifti1Image(BOX, AFFINE)}, n_perm=99, report=False)
    image = result.map("age", "roi-box_logpfwe")
    np.testing.assert_array_equal(image.get_fdata(), roi_map(by_config, "age", "box"))


def test_the_correction_over_terms_covers_every_test_in_the_folder(study):
    fitted = permute(study.fit(), "--term", "age")
    own = fitted.map("age", "logpfwe")
    assert (
        "correcting for testing 2 terms" in permute(fitted, "--term", "sexM", "--across-terms").said
    )
    across = fitted.map("age", "logpcfwe")
    np.testing.assert_array_equal(fitted.map("age", "logpfwe"), own)
    assert (across <= own).all() and (across >= own - np.log10(2) - 1e-6).all()
    assert (across < own - 0.1).any()
    permute(fitted, "--no-across-terms")
    np.testing.assert_array_equal(fitted.map("age", "logpcfwe"), across)
    assert "are removed" in permute(fitted, "--f-test", "both=age,sexM").said
    assert not list(fitted.folder.glob("*logpcfwe*"))


def test_the_table_of_regions_is_that_of_their_means(study):
    numbers = (np.indices(SHAPE)[0] // 2 * 5).astype(np.int16)
    (names := study.folder / "names.txt").write_text("5 =middle\n10 end\n")
    atlas = "--atlas", save(study.folder / "atlas.nii", numbers), "--atlas-labels", names
    fitted = permute(study.fit(), *atlas, "--f-test", "both=age,sexM", "--report")
    age, sex, both = (
        pd.read_csv(fitted.folder / f"contrast-{x}_regions.tsv", sep="\t")
        for x in ("age", "sexM", "both")
    )
    means = np.transpose([study.Y[:, numbers == x].mean(axis=1, dtype=float) for x in (5, 10)])
    for i, fit in enumerate(sm.OLS(y, study.X).fit() for y in means.T):
        expected = fit.params[1], *fit.conf_int()[1], fit.tvalues[1], fit.pvalues[1]
        np.testing.assert_allclose(
            age.loc[i, ["effect", "ci_lower", "ci_upper", "t", "p"]].tolist(), expected, 1e-3
        )
        np.testing.assert_allclose(
            [sex.d[i], both.F[i]], [fit.params[2] / fit.scale**0.5, fit.fvalue], 1e-4
        )
    model = gfmr_cli.GFMR(gfmr_cli.Graph.chain(2), lam=0)
    np.testing.assert_allclose(
        age.p_fwe, gfmr_cli.permutation_test(model, study.X[:, 1:], means, 0, 99).p_fwe
    )
    assert age.region.tolist() == ["'=middle", "end"] and age.n_nodes.tolist() == [40, 40]
    assert (
        "d" not in age
        and "the means of the 2 regions of atlas.nii" in (fitted.folder / "report.html").read_text()
    )


def test_each_hemisphere_has_its_own_rois_and_regions(tmp_path):
    rng, x, options = np.random.default_rng(0), np.arange(16) % 2, []
    pd.DataFrame({"id": [f"s{i:02}" for i in range(16)], "x": x}).to_csv(
        tmp_path / "cov.csv", index=False
    )
    for side in "lh", "rh":
        sphere(tmp_path / f"{side}.surf.gii", 30)
        labels = gifti(
            tmp_path / f"{side}.label.gii", ((1 + np.arange(30) // 15).astype(np.int32),)
        )
        options += ["--mesh", tmp_path / f"{side}.surf.gii", "--atlas", labels]
        for i, y in enumerate(rng.normal(size=(16, 30)) + 3 * x[:, None] * (side == "rh")):
            gifti(tmp_path / f"maps/{side}.s{i:02}.shape.gii", (y.astype(np.float32),))
    roi = gifti(tmp_path / "rh.roi.shape.gii", ((np.arange(30) < 9).astype(np.float32),))
    inputs = "--images", tmp_path / "maps/*.gii", "--covariates", tmp_path / "cov.csv", "--lam", 0
    gfmr(
        "permute", *inputs, *options, "--roi", f"r={roi}", "--n-perm", 99, "--out", tmp_path / "out"
    )
    regions, peaks = (
        pd.read_csv(tmp_path / f"out/contrast-x_{name}.tsv", sep="\t")
        for name in ("regions", "peaks")
    )
    assert regions.hemisphere.tolist() == list("LLRR") and set(peaks.hemisphere) == {"R"}
    assert (regions.p_fwe <= 0.05).tolist() == [False, False, True, True]
    maps = gfmr_cli.load(tmp_path / "out").map("x", "roi-r_logpfwe")
    assert not maps["L"].agg_data().any()
    np.testing.assert_array_equal(maps["R"].agg_data() > 1, np.arange(30) < 9)


def test_curves_with_missing_values_and_a_random_term_get_it_all(tmp_path):
    rng, subject = np.random.default_rng(0), np.arange(48) // 3
    table = pd.DataFrame(
        {"id": subject, "time": np.arange(48) % 3, "arm": np.array(["a", "b"])[subject % 2]}
    )
    Y = (
        rng.normal(size=(48, 20))
        + rng.normal(size=(16, 20))[subject]
        + np.outer(table.time, 2.0 * (np.arange(20) < 5))
    )
    Y[::5, 3:8] = np.nan
    table.join(pd.DataFrame(Y).add_prefix("p")).to_csv(file := tmp_path / "all.csv", index=False)
    np.savetxt(tmp_path / "roi.txt", np.arange(20) < 8)
    np.savetxt(tmp_path / "atlas.txt", 1 + np.arange(20) // 10)
    inputs = "--curves", file, "--covariates", file, "--min-coverage", 0.5, "--lam", 0
    fitted = run(tmp_path / "out", *inputs, "--formula", "arm * time + (1 | id)")
    families = (
        "--roi",
        f"x={tmp_path / 'roi.txt'}",
        "--atlas",
        tmp_path / "atlas.txt",
        "--across-terms",
    )
    permute(fitted, *families, "--contrast", "change=mean(time=2) - mean(time=0)", "--report")
    assert (fitted.curves("_roi-x_logpfwe").change > 1.3).tolist() == [True] * 5 + [False] * 15
    assert (fitted.curves("_logpcfwe").change[:5] > 1.3).all() and "change" in fitted.curves("_d")
    regions = pd.read_csv(fitted.folder / "contrast-change_regions.tsv", sep="\t")
    assert regions.ci_lower[0] < 2 < regions.ci_upper[0] and regions.p_fwe[1] > 0.05
    peaks = pd.read_csv(Fitted(tmp_path / "out").folder / "contrast-change_peaks.tsv", sep="\t")
    assert peaks.t.tolist() == pytest.approx([fitted.curves("_t").change.max()])
