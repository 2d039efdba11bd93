"""Variance maps and confound images must each reach their own scan."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from studies import AFFINE, SHAPE, gifti, run, save, sphere

import gfmr_cli
from gfmr_cli import GFMR, Graph
from gfmr_cli.intake.layers.names import partners_by_name

V = (
    np.geomspace(0.2, 2, 12)[:, None] * np.random.default_rng(0).uniform(0.7, 1.3, (12, 120))
).astype("f4")
V = V.reshape(12, *SHAPE)


def write(study, pattern="var/sub-{:02}_var.nii.gz", values=V):
    return [save(study.folder / pattern.format(i + 1), x) for i, x in enumerate(values)]


def expected(study, rows=slice(None), name="variances", values=V):
    Y, values = (x[rows].reshape(-1, 120) for x in (study.Y, values))
    return GFMR(Graph.chain(120), 0).fit(study.X[rows, 1:], Y, **{name: values}).coef_[0]


def check(study, fitted, *how):
    np.testing.assert_allclose(fitted.map("age").ravel(), expected(study, *how), atol=2e-6)
    return fitted


def test_by_id_in_any_order_and_with_a_whole_studys_files(study):
    files = write(study, "var/{0}/stats/varcope1.nii.gz", [*V, V[0]])
    assert not check(study, study.fit("--variances", *files[::-1])).notices
    fitted = check(study, study.fit("--variances", study.folder / "var/*/stats/varcope1.nii.gz"))
    assert fitted.design.variance_image.tolist() == list(map(str, files[:12]))
    assert np.abs(fitted.map("age") - study.ols()[1]).max() > 1e-3


def test_by_name_when_the_table_has_no_ids(study):
    study.write_table(study.table.drop(columns="participant_id"))
    check(study, study.fit("--variances", *write(study, "v{}.nii")[::-1]))


def test_by_a_column_which_is_then_neither_a_covariate_nor_the_images(study):
    table = study.table.assign(
        cope=study.images, varcope=write(study), grey=write(study, "g{}.nii")
    )
    study.write_table(table.sample(frac=1, random_state=0))
    study.images = []
    options = "--image-confound", "grey", "--variance-column", "varcope"
    assert study.fit(*options).labels == ["intercept", "age", "sexM"]
    check(study, study.fit("--image-column", "cope", *options[2:]))
    check(study, study.fit("--image-column", "cope", *options[:2]), slice(None), "image_confounds")


def test_two_stacks_go_by_order(study):
    study.images = [save(study.folder / "cope.nii.gz", np.moveaxis(study.Y, 0, 3))]
    stack = save(study.folder / "varcope.nii.gz", np.moveaxis(V, 0, 3))
    check(study, study.fit("--variances", stack))
    check(study, study.fit("--variances", stack, "--where", "age > 25"), study.X[:, 1] > 25)
    save(stack, np.moveaxis(V[1:], 0, 3))
    assert "holds 11 variance maps, but there are 12 images" in study.refusal("--variances", stack)
    save(stack, np.moveaxis(V, 0, 3), AFFINE + np.eye(4, k=3) * 3)
    assert "not on the grid of the images" in study.refusal("--variances", stack)


def test_files_with_unrelated_names_are_paired_by_order_only_on_request(study):
    files = [save(study.folder / f"{x}.nii", v) for x, v in zip("abcdefghijkl", V, strict=True)]
    assert "cannot be paired one to one" in study.refusal("--variances", *files)
    check(study, study.fit("--variances", *files, "--match", "order"))
    assert "names only the one file" in study.refusal("--variances", files[0])


def test_a_missing_partner_is_refused_or_left_out(study):
    files = write(study)[1:]
    assert "no variance map for 1 image" in (said := study.refusal("--variances", *files))
    assert "sub-01_gm" in said
    fitted = check(study, study.fit("--variances", *files, "--drop-missing"), slice(1, None))
    assert fitted.record["exclusions"] == [{"subject": "sub-01", "reason": "no variance map"}]


@pytest.mark.parametrize("has_ids", [True, False])
def test_files_that_count_from_zero_never_go_to_their_neighbours(study, has_ids):
    study.write_table(study.table if has_ids else study.table.drop(columns="participant_id"))
    files = [save(study.folder / f"var_{i:02}.nii", v) for i, v in enumerate(V)]
    assert "cannot be paired" in study.refusal("--variances", *files, "--drop-missing")
    check(study, study.fit("--variances", *files, "--match", "order"))
    if has_ids:  # Leaving out the last subject must not hide it.
        assert "cannot be paired" in study.refusal(
            "--variances", *files, "--where", "participant_id != 'sub-12'"
        )
        study.write_table(study.table.assign(varcope=files))
        check(study, study.fit("--variance-column", "varcope"))
        study.write_table(study.table)
        study.images.pop()
        assert "cannot be paired" in study.refusal("--variances", *files)


def test_a_wide_glob_is_narrowed_and_another_contrast_is_refused(study):
    study.write_images("feat/s{:02}.feat/cope1.nii.gz")
    write(study, "feat/s{:02}.feat/varcope1.nii.gz")
    others = write(study, "feat/s{:02}.feat/varcope2.nii.gz", V[::-1])
    study.write_table(study.table.drop(columns="participant_id"))
    check(study, study.fit("--variances", study.folder / "feat/*/varcope*"))
    assert "names another contrast" in study.refusal("--variances", *others)


def test_bids_sessions_share_their_subjects_confound_but_not_its_variance(study):
    scans = [f"sub-{i // 2 + 1:02}_ses-{i % 2 + 1}" for i in range(12)]
    study.name_images(scans)
    subjects, sessions = zip(*(x.split("_") for x in scans), strict=True)
    study.write_table(study.table.assign(participant_id=subjects, session_id=sessions))
    files = write(study, "anat/sub-{:02}_ses-1_gm.nii", V[:6])
    fitted = study.fit("--image-confound", study.folder / "anat/*.nii")
    check(study, fitted, slice(None), "image_confounds", V[:6].repeat(2, axis=0))
    assert list(fitted.record["weighted"]["image_confounds"]) == ["anat/*.nii"]
    assert "no variance map for 6 images" in study.refusal("--variances", *files)
    assert "Quote the glob" in study.refusal("--image-confound", *files)


def test_unnamed_variances_in_memory_are_not_matched_to_ids_by_their_numbers(study):
    images = {str(i): nib.Nifti1Image(x, AFFINE) for i, x in reversed(list(enumerate(study.Y)))}
    given = {"covariates": study.table.assign(participant_id=range(12)), "out": study.folder / "o"}
    with pytest.raises(gfmr_cli.InputError, match="cannot be paired"):
        gfmr_cli.fit(
            images=images, variances=[nib.Nifti1Image(x, AFFINE) for x in V[::-1]], **given
        )


def test_swapped_repeated_and_mistaken_partners_are_refused(study):
    files = write(study)
    for listed, words in (
        ([files[1], files[0], *files[2:]], "The variance maps seem to be swapped"),
        ([files[1], *files[1:]], "The same file is listed twice"),
        (study.images, "both as an image and as its variance map"),
    ):
        study.write_table(study.table.assign(varcope=listed))
        assert words in study.refusal("--variance-column", "varcope")


def test_another_grid_is_refused_but_another_orientation_is_not(study):
    files = write(study)
    for file in files:
        nib.save(nib.load(file).as_reoriented([[0, -1], [1, 1], [2, 1]]), file)
    check(study, study.fit("--variances", *files))
    write(study, values=V[:, 1:])
    assert "sub-01_var.nii.gz is 5×5×4" in study.refusal("--variances", *files)


def test_negative_variances_are_refused_inside_the_mask(study):
    values = V.copy()
    values[3, 0, 0, 0] = -0.5
    files, mask = (
        write(study, values=values),
        save(study.folder / "mask.nii", 1.0 * (values[3] > 0)),
    )
    assert "sub-04_var.nii.gz has 1 negative value" in study.refusal("--variances", *files)
    assert study.fit("--variances", *files, "--mask", mask).mask.sum() == 119
    study.Y -= study.Y.mean(axis=0)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    assert "as a t map does" in study.refusal("--variances", *write(study, values=study.Y / V**0.5))


def test_a_variance_of_zero_is_missing_and_background_gets_no_notice(study):
    values = V.copy()
    values[:, 0] = 0
    assert not study.fit("--variances", *write(study, values=values)).notices
    values[0, 1] = 0
    files = write(study, values=values)
    assert "having no first-level variance" in (fitted := study.fit("--variances", *files)).notices
    assert fitted.mask.sum() == 80
    ours = study.fit("--variances", *files, "--min-coverage", 0.5).map("age")[1]
    np.testing.assert_allclose(ours, expected(study, slice(1, None)).reshape(SHAPE)[1], atol=2e-6)


def test_scans_may_share_a_confound_image_whose_zeros_are_values(study):
    values = V[::2].copy()
    values[:, 0], values[0] = 0, 0
    files = np.repeat(write(study, "grey_{}.nii", values), 2)
    study.write_table(study.table.assign(grey=files))
    fitted = study.fit("--image-confound", "grey", "--zero-is-missing")
    check(study, fitted, slice(None), "image_confounds", values.repeat(2, axis=0))
    assert "grey is left out at 20 voxels" in fitted.notices
    assert fitted.record["weighted"]["image_confounds"] == {"grey": 20}


def test_both_hemispheres(study):
    meshes = [x for side in "lr" for x in ("--mesh", study.folder / f"{side}h.surf.gii")]
    for mesh, side, part in zip(meshes[1::2], "lr", (slice(60), slice(60, None)), strict=True):
        sphere(mesh, 60)
        for name, values in ("con", study.Y), ("var", V):
            for i, x in enumerate(values.reshape(12, -1)):
                gifti(study.folder / f"{name}/{side}h.sub-{i + 1:02}.func.gii", (x[part],))
    study.images = [study.folder / "con/*.gii"]
    maps = gfmr_cli.load(study.fit(*meshes, "--variances", study.folder / "var/*.gii").folder).map(
        "age"
    )
    ours = np.concatenate([maps[side].agg_data() for side in "LR"])
    np.testing.assert_allclose(ours, expected(study), atol=2e-6)


def test_images_in_memory(study):
    images, variances = ([nib.Nifti1Image(x, AFFINE) for x in y] for y in (study.Y, V))
    given = {"covariates": study.table, "lam": 0, "report": False, "out": study.folder / "out"}
    result = gfmr_cli.fit(images=images, variances=variances, **given)
    np.testing.assert_allclose(result.map("age").get_fdata().ravel(), expected(study), atol=2e-6)
    assert result.permute(n_perm=9, report=False).map("tau2", "varcomp").shape == SHAPE


def test_options_that_do_not_go_with_them(study):
    given = "--variances", *write(study)
    assert "not both" in study.refusal(*given, "--variance-column", "age")
    assert "--downsample cannot be combined" in study.refusal(*given, "--downsample", 2)
    assert "--image-confound" in study.refusal("--image-confound", "gray")
    assert "use --confounds" in study.refusal("--image-confound", "age")
    study.table.assign(**{f"t{i}": study.Y[:, i, 0, 0] for i in range(6)}).to_csv(
        study.csv, index=False
    )
    curves = "--curves", study.csv, "--covariates", study.csv, "--points", "t0:t5"
    assert "--variances is for images" in run(study.folder / "no", *curves, *given, status=2).said


@pytest.mark.parametrize(
    "first, second",
    [
        ("sub-{s}/ses-{v}/sub-{s}_ses-{v}_effect.nii", "var/sub-0{s}_ses-{v}_variance.nii.gz"),
        ("s{s}_v{v}.nii", "v{v}/s{s}_var.nii"),
        ("a{s}_b{v}.nii", "c{v}_d{s}.nii"),
        ("s{s}_run{v}.feat/cope1.nii.gz", "s{s}_run{v}.feat/varcope1.nii.gz"),
    ],
)
def test_names_pair_by_all_their_numbers_in_order(first, second):
    files, others = (
        [Path(x.format(s=s, v=v)) for s in (1, 2, 10) for v in (1, 2)] for x in (first, second)
    )
    assert partners_by_name(files, others[::-1]) == dict(zip(files, others, strict=True))


def test_numbers_that_could_be_taken_either_way_pair_nothing():
    square = [(s, v) for s in (1, 2, 3) for v in (1, 2, 3)]
    files = [Path(f"s{s}_v{v}.nii") for s, v in square]
    assert partners_by_name(files, [Path(f"a{v}_b{s}.nii") for s, v in square]) == {}
    others = [Path(f"v{v}/s{s}.nii") for s, v in square]
    assert partners_by_name(files, others) == dict(zip(files, others, strict=True))
