"""Headers that leave in doubt which side of an image is left."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import nibabel as nib
import numpy as np

from gfmr_cli.errors import listing
from gfmr_cli.spaces.image_files import ImageFile


def orientation_notices(files: Sequence[ImageFile]) -> list[str]:
    """Return notices of the files that record no orientation, or two that mirror each other."""
    are_distinct, notices = len({file.path.name for file in files}) == len(files), []

    def named(some: list[ImageFile]) -> str:
        return listing((file.path.name if are_distinct else file.path for file in some), 10)

    unoriented = [file for file in files if not is_oriented(file)]
    if len(unoriented) == len(files):
        notices.append(
            f"{files[0].path.name} does not record which side is left. gfmr takes its first axis "
            "to run from right to left, as nibabel does. Check that before you report a hemisphere."
        )
    elif unoriented:
        notices.append(
            f"No orientation (sform or qform) is recorded in {named(unoriented)}, though the other "
            "images have one. Where it is missing, gfmr takes the first axis to run from right to "
            "left, as nibabel does, so such an image may be mirrored against the others. Add the "
            "orientation to the header."
        )
    conflicts = cache(_forms_conflict)  # Files with equal headers share an image.
    if mirrored := [file for file in files if conflicts(file.image)]:
        notices.append(
            f"The sform is a mirror image of the qform in {named(mirrored)}, so left and right may "
            "be swapped there. The sform is used. Check which of the two is correct, and mend the "
            "other."
        )
    return notices


def is_oriented(file: ImageFile) -> bool:
    header = file.image.header
    if isinstance(header, nib.Nifti1Header):
        return bool(header["sform_code"] or header["qform_code"])
    return not isinstance(header, nib.AnalyzeHeader) or file.path.with_suffix(".mat").exists()


def _forms_conflict(image: Any) -> bool:
    """Return whether the two affines differ in handedness, which no registration changes."""
    header = image.header
    if isinstance(header, nib.Nifti1Header) and header["sform_code"] and header["qform_code"]:
        with suppress(ValueError, nib.spatialimages.HeaderDataError):
            return bool(np.linalg.det(header.get_sform()) * np.linalg.det(header.get_qform()) < 0)
    return False
