import gzip

import nibabel as nib
import numpy as np
import pytest
from studies import AFFINE, SHAPE, save

from gfmr_cli.runtime import limits
from gfmr_cli.spaces import image_files


def rewrite(study, make, only=None):
    for i, (file, values) in enumerate(zip(study.images, study.Y, strict=True)):
        if only in (None, i):
            nib.save(make(values), file)


def qform_only(values):
    image = nib.Nifti1Image(values, None)
    image.set_qform(AFFINE, 1)
    return image


@pytest.mark.parametrize(
    "make",
    [
        lambda y: nib.Nifti2Image(y, AFFINE),
        lambda y: nib.Nifti1Image(y, AFFINE, nib.Nifti1Header(endianness=">")),
        lambda y: nib.Nifti1Image(y, AFFINE, dtype=np.int16),
        lambda y: nib.Nifti1Image(y[..., None], AFFINE),
        lambda y: nib.Nifti1Image(y.astype(float), AFFINE),
        qform_only,
    ],
)
@pytest.mark.parametrize("only", [None, 3])
def test_nifti_in_every_form(study, make, only):
    rewrite(study, make, only)
    image = study.check(study.fit()).image("age")
    np.testing.assert_allclose(image.affine, AFFINE)
    assert image.shape == SHAPE and image.get_data_dtype() == np.float32


@pytest.mark.parametrize(
    "suffix, kind", [("img", nib.AnalyzeImage), ("img", nib.Nifti1Pair), ("mgz", nib.MGHImage)]
)
def test_other_formats_by_a_glob_that_matches_header_and_data_files(study, suffix, kind):
    study.write_images("other/sub-{:02}." + suffix, kind)
    affine = nib.load(study.images[0]).affine
    study.images = [study.folder / "other/sub-*"]
    np.testing.assert_allclose(study.check(study.fit()).image("age").affine, affine)


def test_a_list_of_files_is_relative_to_itself(study):
    listed = study.folder / "list.txt"
    listed.write_text("# ours\n" + "".join(f"imgs/{x.name}\r\n" for x in study.images), "utf-8-sig")
    study.images = [listed]
    study.check(study.fit())


def test_a_gzipped_stack_is_opened_once_and_scans_can_be_dropped(study, monkeypatch):
    opened, plain_open = [], image_files._open
    monkeypatch.setattr(image_files, "_open", lambda path: opened.append(path) or plain_open(path))
    study.images = [save(study.folder / "all.nii.gz", np.moveaxis(study.Y, 0, -1))]
    study.table.loc[5, "age"] = np.nan
    study.write_table(study.table)
    fitted = study.check(study.fit("--drop-missing"), rows=np.arange(12) != 5)
    assert opened == study.images and "by order" in fitted.said
    study.write_table(study.table[:-1])
    assert "with the scans along its last axis" in study.refusal()


def test_rounding_in_an_affine_is_tolerated(study):
    affine = AFFINE + np.array([[1e-3, 1e-7, 0, 0], *[[0] * 4] * 3])
    rewrite(study, lambda y: nib.Nifti1Image(y, affine), only=2)
    study.check(study.fit())


@pytest.mark.parametrize("axes", [[[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, -1]]])
def test_flipped_and_permuted_axes_are_reoriented(study, axes):
    mask = np.random.default_rng(0).random(SHAPE) < 0.7
    file = study.folder / "m.nii"
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), AFFINE).as_reoriented(axes), file)
    rewrite(study, lambda y: nib.Nifti1Image(y, AFFINE).as_reoriented(axes), only=4)
    assert (study.check(study.fit("--mask", file)).mask == mask).all()


def test_another_grid_is_refused_from_the_headers(study, monkeypatch):
    monkeypatch.setattr(image_files, "_open", lambda path: pytest.fail("read too early"))
    shifted = AFFINE + np.outer([1.5, 0, 0, 0], [0, 0, 0, 1])
    save(study.images[0], study.Y[0, :5])
    save(study.images[7], study.Y[7], shifted)
    said = study.refusal()
    assert "sub-01_gm.nii.gz is 5×5×4, but 10 other images are 6×5×4" in said
    assert "sub-08_gm.nii.gz has another affine: it lies 0.5 voxels away" in said


def test_a_mask_on_another_grid_or_empty_is_refused(study):
    file = save(study.folder / "m.nii", np.ones((6, 5, 5), np.uint8))
    assert "m.nii is 6×5×5, but the images are 6×5×4" in study.refusal("--mask", file)
    save(file, np.full(SHAPE, np.nan))
    assert "m.nii is empty" in study.refusal("--mask", file)


def test_values_that_are_not_finite_fall_outside_the_mask(study):
    study.Y[0, 0, 0, 0], study.Y[6, 1, :3, 0], study.Y[:, 2, 2, 2] = np.inf, np.nan, np.nan
    study.Y[:, 5, 4] = 7
    rewrite(study, lambda y: nib.Nifti1Image(y, AFFINE))
    finite = np.isfinite(study.Y).all(axis=0)
    study.Y = np.nan_to_num(study.Y, posinf=0)
    fitted = study.check(study.fit())
    assert (fitted.mask == finite & (study.Y.std(axis=0) > 0)).all()
    assert "5 voxels. Of these, 1 is missing in every subject" in fitted.said
    assert "sub-07_gm.nii.gz lacks the most of the rest: 3" in fitted.said
    mask = np.ones(SHAPE)
    mask[3] = np.nan
    fitted = study.check(study.fit("--mask", save(study.folder / "m.nii", mask)))
    assert (fitted.mask == finite & (mask == 1)).all()


def truncate(file, inner=False):
    content = file.read_bytes()
    file.write_bytes(gzip.compress(gzip.decompress(content)[:-9]) if inner else content[:-40])


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[-30] ^= 4
    file.write_bytes(content)


def unfetch(file):
    file.unlink()
    file.symlink_to("../.git/annex/objects/Xy/MD5E-s1--0.nii.gz")


def claim_shape(file, shape):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = 352
    file.write_bytes(gzip.compress(header.binaryblock + bytes(4)))


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda file: save(file, np.zeros(SHAPE)), "is all zero"),
        (lambda file: save(file, np.full(SHAPE, np.nan)), "is all NaN"),
        (lambda file: save(file, np.ones(SHAPE, [(c, "u1") for c in "RGB"])), "holds RGB"),
        (lambda file: save(file, np.ones(SHAPE, np.complex64)), "holds complex"),
        (truncate, "is truncated"),
        (lambda file: truncate(file, inner=True), "is truncated"),
        (flip_a_bit, "is truncated or damaged"),
        (unfetch, "is a git-annex link with no content"),
        (lambda file: file.write_text("/annex/objects/MD5E-s1"), "is a git-annex or Git LFS"),
        (
            lambda file: file.write_text("<html>Not found</html>"),
            "is truncated or damaged, or is not",
        ),
        (lambda file: file.write_text(""), "is empty"),
        (lambda file: claim_shape(file, (9000,) * 3), "claims 9000×9000×9000"),
        (lambda file: claim_shape(file, (400,) * 3), "is truncated"),
    ],
)
@pytest.mark.parametrize("scan", [0, 8])
def test_unusable_files_are_named(study, spoil, message, scan):
    spoil(study.images[scan])
    assert f"{study.images[scan].name} {message}" in study.refusal()


def test_a_fit_beyond_the_available_memory_is_refused_with_the_estimate(study, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 5e7)
    assert "needs about 300 MB of memory, but 50 MB" in study.refusal()


def test_outputs_have_a_fresh_header_with_the_same_space(study):
    def make(values):
        image = nib.Nifti1Image(values, AFFINE, dtype=np.int16)
        image.set_sform(AFFINE, "mni"), image.set_qform(AFFINE, "scanner")
        image.header.set_xyzt_units("micron", "sec"), image.header.set_intent("t test", (9,))
        image.header["cal_max"], image.header["descrip"] = 255, b"a subject's name"
        return image

    rewrite(study, make)
    header = study.check(study.fit()).image("age").header
    assert (header["sform_code"], header["qform_code"]) == (4, 1)
    assert header.get_xyzt_units() == ("micron", "sec")
    assert not (header["cal_max"] or header["intent_code"] or header["descrip"])


@pytest.mark.parametrize("code, millimetres", [(1, 1e3), (3 + 8, 1e-3), (7, 1), (2 + 56, 1)])
def test_any_code_of_units_fits_and_an_undefined_length_is_a_millimetre(study, code, millimetres):
    def make(values):
        image = nib.Nifti1Image(values, AFFINE)
        image.header["xyzt_units"] = code
        return image

    rewrite(study, make)
    assert study.check(study.fit()).stored.space.layout.millimetres == millimetres


def test_downsampling_averages_blocks_and_keeps_world_coordinates(study):
    mask = np.ones(SHAPE, np.uint8)
    mask[:2, :2, :2], mask[0, 0, 0], mask[5, 3, 3] = 0, 1, 0
    fitted = study.fit("--downsample", 2, "--mask", save(study.folder / "m.nii", mask))
    expected = study.ols()[1, :, :4].reshape(3, 2, 2, 2, 2, 2).mean(axis=(1, 3, 5))
    expected[0, 0, 0] = 0
    np.testing.assert_allclose(fitted.map("age"), expected, atol=1e-6)
    centre = (AFFINE @ [2, 2, 2, 1] + AFFINE @ [3, 3, 3, 1]) / 2
    np.testing.assert_allclose(fitted.image("age").affine @ [1, 1, 1, 1], centre)
    assert "left over" in fitted.said
    again = study.fit("--downsample", 2, "--mask", fitted.folder / "mask.nii.gz")
    np.testing.assert_array_equal(again.map("age"), fitted.map("age"))


def test_an_outlying_scan_is_named(study):
    rewrite(study, lambda y: nib.Nifti1Image(y * 2, AFFINE), only=5)
    assert [s["name"] for s in study.fit().record["subjects"] if s["unusual"]] == ["sub-06"]
