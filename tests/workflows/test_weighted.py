"""Variance groups, first-level variances and confound images, through the commands."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import SHAPE, Study, by_recipe, gfmr, run, save

from gfmr_cli import GFMR, Graph, permutation_test

OPTIONS = {
    "variance_groups": ("--variance-groups", "site"),
    "variances": ("--variance-column", "varcope"),
    "image_confounds": ("--image-confound", "grey"),
}
MODEL = "--formula", "age + sex", "--confounds", "site"


@pytest.fixture
def sites(tmp_path):
    study, rng = Study(tmp_path, 36), np.random.default_rng(0)
    study.site = np.arange(36) // 12
    variances = (1 + 4 * (study.site == 2)[:, None]) * rng.uniform(0.8, 1.2, (36, 120))
    grey = rng.normal(size=(36, 120))
    study.given = {"variance_groups": study.site, "variances": variances, "image_confounds": grey}
    study.Y += (np.sqrt(variances) * rng.normal(size=(36, 120)) + grey).reshape(study.Y.shape)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    for column, values in ("varcope", variances), ("grey", grey):
        files = (tmp_path / f"{column}/sub-{i + 1:02}.nii" for i in range(36))
        study.table[column] = list(map(save, files, values.reshape(study.Y.shape)))
    study.table = study.table.assign(site=np.array(["A", "B", "<b>"])[study.site])
    study.write_table(study.table)
    return study


def from_arrays(study, name, nodes=slice(None)):
    Y, values = study.Y.reshape(36, -1)[:, nodes], study.given[name]
    given = {
        "confounds": np.eye(3)[study.site, 1:],
        name: values if values.ndim == 1 else values[:, nodes],
    }
    model = GFMR(Graph.chain(Y.shape[1]), 0).fit(study.X[:, 1:], Y, **given)
    return model, permutation_test(model, study.X[:, 1:], Y, 0, 39, **given)


@pytest.mark.parametrize("name", OPTIONS)
def test_maps_tests_rois_and_later_contrasts_are_those_of_the_arrays(sites, name):
    roi = np.arange(120) < 40
    roi_file = save(sites.folder / "roi.nii", 1.0 * roi.reshape(SHAPE))
    atlas = save(sites.folder / "atlas.nii", 1.0 + roi.reshape(SHAPE))
    fitted = sites.fit(*MODEL, *OPTIONS[name])
    assert not fitted.notices
    more = "--term", "age", "--n-perm", 39, "--roi", f"front={roi_file}", "--atlas", atlas
    run(fitted.folder, *more, "--contrast", "twice=2 * age", command="permute")
    model, test = from_arrays(sites, name)
    expected = {
        "effect": model.coef_[0],
        "variance": model.variance_[0],
        "dof": model.dof_[0],
        "t": test.ordinary,
        "logpfwe": -np.log10(test.p_fwe),
    }
    for stat, values in expected.items():
        np.testing.assert_allclose(fitted.map("age", stat).ravel(), values, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(
        fitted.map("twice", "variance"), 4 * fitted.map("age", "variance"), 1e-4
    )
    within = fitted.map("age_roi-front", "logpfwe").ravel()[roi]
    np.testing.assert_allclose(10**-within, from_arrays(sites, name, roi)[1].p_fwe, rtol=1e-5)
    regions = pd.read_csv(fitted.folder / "contrast-age_regions.tsv", sep="\t")
    assert len(regions) == 2 and regions.effect.max() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    "name, method, words, label",
    [
        ("variance_groups", "adaptive", "Smyth GK (2004)", "residualA"),
        ("variances", "gfmr", "Knapp G, Hartung J (2003)", "tau2"),
        ("image_confounds", "adaptive", "we adjusted for the images of grey", None),
    ],
)
def test_intervals_the_test_and_the_report(sites, name, method, words, label):
    out = sites.fit(*MODEL, *OPTIONS[name], "--method", method, lam="auto").folder
    run(out, "--n-boot", 40, command="bootstrap")
    said = gfmr("permute", "--out", out, "--statistic", "combined", "--n-perm", 39)
    page = (out / "report.html").read_text("utf-8")
    assert "Findings" in said and words in page and "<b>," not in page
    if label:
        gfmr("plot", out, "--term", label, "--out", out / "variance.png")
        assert (out / "variance.png").stat().st_size > 5000


def test_a_later_command_sees_that_the_weights_have_changed(sites):
    out = sites.fit(*MODEL, *OPTIONS["variances"]).folder
    again = {"out": out, "command": "permute"}
    assert "--variances has changed" in sites.refusal(*MODEL, **again)
    save(sites.table.varcope[3], np.ones(SHAPE))
    assert "variance maps or confound images have" in run(out, command="permute", status=2).said
    sites.fit(*MODEL, *OPTIONS["variance_groups"], "--force", out=out)
    assert not list(out.glob("*tau2*"))
    assert "or groups have changed" in sites.refusal(*MODEL, "--variance-groups", "sex", **again)


def test_a_glob_of_confounds_in_a_config_file_is_found_from_anywhere(sites, monkeypatch):
    (sites.folder / "study.toml").write_text('image_confound = "grey/*.nii"\n')
    monkeypatch.chdir(sites.folder / "imgs")
    fitted = sites.fit(*MODEL, "--config", "../study.toml")
    monkeypatch.chdir(sites.folder)
    run(fitted.folder, "--n-perm", 9, command="permute")
    expected = from_arrays(sites, "image_confounds")[1].ordinary
    np.testing.assert_allclose(fitted.map("age", "t").ravel(), expected, atol=1e-4)


def test_what_is_said_of_the_groups(sites):
    assert (
        "but not its own mean" in sites.fit("--formula", "age", "--variance-groups", "site").notices
    )
    assert "36 levels in 36 scans" in sites.refusal("--variance-groups", "age")
    assert "--variance-groups" in sites.refusal("--variance-groups", "scanner")
    sites.table.loc[:1, "site"], sites.table.loc[2, "site"] = "rare", None
    sites.write_table(sites.table)
    assert "'site' is missing for 1 subject" in sites.refusal(
        "--formula", "age", "--variance-groups", "site"
    )
    assert "rare (2)" in sites.fit("--variance-groups", "site", "--drop-missing").notices


@pytest.mark.parametrize(
    "labels, sizes",
    [
        (["HIV+", "HIV-", "HIV-"], [12, 24]),
        ([-1, 1, 1], [12, 24]),
        (["NYU", "nyu", "UM"], [24, 12]),
    ],
)
def test_the_groups_are_the_levels_that_a_formula_would_have(sites, labels, sizes):
    sites.write_table(sites.table.assign(kind=np.array(labels)[sites.site]))
    fitted = sites.fit("--formula", "C(kind)", "--variance-groups", "kind")
    assert list(fitted.record["weighted"]["variance_groups"].values()) == sizes
    crossed = sites.fit("--formula", "C(kind) + sex", "--variance-groups", "kind,sex")
    assert len(crossed.record["weighted"]["variance_groups"]) == 4


def test_a_mean_beside_a_confound_image_is_said_to_be_where_that_is_zero(sites):
    fitted = sites.fit("--formula", 1, *OPTIONS["image_confounds"])
    assert fitted.record["meanings"]["intercept"] == "the mean, where the confound images are 0"
    assert "estimated where the confound images are 0" in fitted.notices
    fitted = sites.fit(*MODEL, *OPTIONS["image_confounds"], "--contrast", "at50=mean(age=50)")
    at_zero = [label for label, x in fitted.record["meanings"].items() if "confound images" in x]
    assert at_zero == ["intercept", "at50"]


@pytest.mark.parametrize("name", ["grp", "design.grp"])
def test_feats_group_column_on_request(sites, name):
    group = sites.site == 2
    np.savetxt(sites.folder / "design.mat", np.column_stack([group, ~group]))
    np.savetxt(sites.folder / "design.con", [[1, -1]])
    sites.csv, con = sites.folder / "design.mat", ("--contrast-file", sites.folder / "design.con")
    assert "needs the file" in sites.refusal("--variance-groups", name)
    np.savetxt(sites.folder / "design.grp", 1 + group)
    fitted = sites.fit(*con, "--variance-groups", name, "--n-perm", 19, command="permute")
    Y = sites.Y.reshape(36, -1)
    welch = permutation_test(GFMR(Graph.chain(120), 0), group, Y, 0, 9, variance_groups=group)
    np.testing.assert_allclose(fitted.map("C1", "t").ravel(), welch.ordinary, atol=1e-4)
    assert (
        "not used" not in fitted.said
        and fitted.record["permutation"]["tests"]["C1"].get("blocks") is None
    )


def test_sites_in_a_longitudinal_study_with_missing_values(sites):
    sites.Y[::5, 0] = np.nan
    sites.write_images("imgs/sub-{:02}_gm.nii.gz")
    sites.write_table(sites.table.assign(person=np.arange(36) // 3))
    options = "--formula", "age + (1 | person)", "--confounds", "site", "--min-coverage", 0.5
    fitted = sites.fit(*options, *OPTIONS["variance_groups"], lam="auto")
    run(fitted.folder, "--n-boot", 40, command="bootstrap")
    gfmr("permute", "--out", fitted.folder, "--statistic", "combined", "--n-perm", 39)
    assert fitted.mask.all() and (fitted.map("age", "logpfwe")[:3] > 1.3).mean() > 0.5
    assert np.mean(fitted.map("age", "cilower")[:3] > 0) > 0.8
    quiet, _, noisy = (x["quartiles"][1] for x in fitted.record["weighted"]["components"])
    assert noisy > 1.5 * quiet
    assert "cannot be combined with random" in sites.refusal(*options, *OPTIONS["variances"])


def test_pain21_agrees_with_metafor(real, tmp_path):
    fitted = by_recipe("meta_analysis", real / "pain21", tmp_path, "--n-perm", 39, "--no-report")
    theirs = pd.read_csv(real / "reference_fits/pain21_reml.csv")
    voxels, se = (theirs.i, theirs.j, theirs.k), theirs.se_knapp_hartung
    np.testing.assert_allclose(
        (fitted.map("intercept")[voxels] - theirs.estimate) / se, 0, atol=2e-3
    )
    np.testing.assert_allclose(fitted.map("intercept", "variance")[voxels] ** 0.5, se, rtol=2e-3)
    np.testing.assert_allclose(fitted.map("tau2", "varcomp")[voxels], theirs.tau2, 0.01, 0.1)
    assert "variances" not in fitted.notices and "residuals" not in fitted.notices
    insula = nib.affines.apply_affine(np.linalg.inv(fitted.image("intercept").affine), [38, 6, 2])
    assert fitted.map("intercept", "logpfwe")[tuple(insula.astype(int))] > 1.3


def test_pain21s_standard_errors_are_noticed(real, tmp_path):
    table = pd.read_csv(real / "pain21/covariates.csv")
    for i, (effect, variance) in enumerate(zip(table.effect, table.variance, strict=True)):
        first, second = (
            nib.load(real / "pain21" / x).dataobj[::3, ::3, 40] for x in (effect, variance)
        )
        save(tmp_path / f"con_{i}.nii", first[..., None])
        save(tmp_path / f"var_{i}.nii", np.sqrt(second[..., None]))
    files = "--images", tmp_path / "con_*", "--variances", tmp_path / "var_*"
    assert (
        "If they are standard errors"
        in run(tmp_path / "out", *files, "--formula", 1, "--lam", 0).notices
    )
