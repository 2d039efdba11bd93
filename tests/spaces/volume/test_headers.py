"""What volumes' headers say of their orientation and of their fourth axis."""

import nibabel as nib
import numpy as np
import pytest
from studies import AFFINE, save

CENTRED = nib.affines.from_matvec(2 * np.eye(3), [-5, -4, -3])  # as nibabel guesses, but mirrored


def unoriented(values):
    image = nib.Nifti1Image(values, None)
    image.header.set_zooms((2, 2, 2))
    return image


def mirrored(values):
    image = nib.Nifti1Image(values, CENTRED)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ CENTRED, 1)
    return nib.Nifti1Image(values, CENTRED, image.header)


def registered(values):
    image = nib.Nifti1Image(values, CENTRED)
    image.header.set_qform(np.diag([-1, -1, 1, 1]) @ AFFINE, 1)
    return image


def rewrite(study, make, scans):
    for i, (path, values) in enumerate(zip(study.images, study.Y, strict=True)):
        nib.save(make(values) if i in scans else nib.Nifti1Image(values, CENTRED), path)


@pytest.mark.parametrize("scans", [(0, 5), (4, 11)])
@pytest.mark.parametrize("make, words", [(unoriented, "No orientation"), (mirrored, "a mirror")])
def test_files_that_may_be_mirrored_are_named(study, make, words, scans):
    rewrite(study, make, scans)
    (notice,) = [x for x in study.fit().record["notices"] if "kept in the fit" not in x]
    assert words in notice
    assert [i for i, x in enumerate(study.images) if x.name in notice] == list(scans)


def test_a_qform_in_another_space_is_no_fault_but_a_mask_without_orientation_is(study):
    rewrite(study, registered, (2, 3))
    assert not study.check(study.fit()).notices
    nib.save(unoriented(np.ones_like(study.Y[0])), mask := study.folder / "m.nii")
    assert "m.nii does not record which side is left" in study.fit("--mask", mask).notices


@pytest.mark.parametrize(
    "unit, step, is_series",
    [(None, 1, False), ("sec", 0, False), ("sec", 1, True), (None, 2.5, False), ("hz", 1, True)],
)
def test_a_fourth_axis_that_is_not_time(study, unit, step, is_series):
    for path, values in zip(study.images, study.Y, strict=True):
        image = nib.Nifti1Image(np.stack([-values, values], -1), AFFINE)
        image.header.set_xyzt_units("mm", unit)
        image.header["pixdim"][4] = step
        nib.save(image, path)
    assert ("--volume N" not in study.fit("--dry-run").said) == is_series
    assert is_series or not study.check(study.fit("--volume", 1)).notices


def test_one_volume_beside_whole_files_with_the_same_header_is_refused(study):
    for path, values in zip(study.images, study.Y, strict=True):
        save(path, np.stack([values, values], -1))
    study.images[2] = f"{study.images[2]}[0]"
    assert "sub-03_gm.nii.gz is 6×5×4, but 11 other images are 6×5×4×2" in study.refusal()
