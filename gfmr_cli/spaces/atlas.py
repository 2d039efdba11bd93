"""Atlases and background images: other pictures of the same space, on any grid."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.spaces.base import Space, in_words
from gfmr_cli.spaces.imagefile import Opener, reading
from gfmr_cli.spaces.surfaces import Surface, is_gifti
from gfmr_cli.spaces.volumes import Volume
from gfmr_cli.tables.text import first_bytes, read_text


@dataclass(frozen=True, eq=False)
class Atlas:
    numbers: NDArray  # the space's shape, without time; 0 or less is no region
    names: dict[int, str]

    def name(self, number: int) -> str:
        return self.names.get(number, f"region {number}")


def read_atlas(path: Path, labels: Path | None, space: Space) -> Atlas:
    """A volume's atlas is looked up by world coordinates, so it may have any grid."""
    if isinstance(space, Volume):
        values, names = resampled(*read_picture(path, "--atlas"), space), dict[int, str]()
    elif isinstance(space, Surface):
        values, names = _surface_atlas(path, space)
    else:
        raise InputError("--atlas is for volumes and surfaces, but the input is curves.")
    if (np.abs(values - values.round()) > 1e-3).any():
        raise InputError(f"The atlas {path} must hold whole region numbers, but has fractions.")
    if not (values > 0).any():
        raise InputError(
            f"No region of the atlas {path} lies within the images.\n"
            "Give an atlas in the images' own space."
        )
    return Atlas(values.round().astype(int), _read_names(labels) if labels else names)


def read_picture(path: Path, option: str) -> tuple[NDArray, NDArray]:
    """A single 3-D image's values and affine."""
    file = Opener()(path)
    if len(file.shape) > 3:
        raise InputError(f"{option} needs one 3-D image, but {path} is {in_words(file.shape)}.")
    values = np.nan_to_num(file.whole(), posinf=0, neginf=0)
    return values.reshape((*file.shape, 1, 1)[:3]), file.image.affine


def resampled(values: NDArray, affine: NDArray, space: Volume) -> NDArray:
    """The value nearest to the centre of each of the space's voxels; 0 beyond the picture."""
    shape, to_picture = space.shape[:3], np.linalg.solve(affine, space.affine)
    axes = np.ix_(*map(np.arange, shape))
    index = [
        np.floor(sum(step * axis for step, axis in zip(row, axes, strict=False)) + row[3] + 0.5)
        for row in to_picture[:3]
    ]
    within = np.all([(i >= 0) & (i < n) for i, n in zip(index, values.shape, strict=True)], axis=0)
    return values[tuple((i * within).astype(int) for i in index)] * within


def _surface_atlas(path: Path, space: Surface) -> tuple[NDArray, dict[int, str]]:
    first_bytes(path, 64)
    if path.suffix == ".annot":
        with reading(path):
            values, _, listed = nib.freesurfer.read_annot(path)
        if values.shape != space.shape:
            raise InputError(
                f"{path} has {len(values):,} vertices, but the mesh has {space.shape[0]:,}."
            )
        return values + 1, {i + 1: name.decode(errors="replace") for i, name in enumerate(listed)}
    values = space.read_mask(path)
    table = nib.GiftiImage.from_filename(path).labeltable.labels if is_gifti(path) else []
    return values, {entry.key: entry.label for entry in table if hasattr(entry, "label")}


def _read_names(path: Path) -> dict[int, str]:
    text = read_text(path).strip()
    names = _from_fsl(text, path) if text.startswith("<") else _from_rows(text)
    if not names:
        raise InputError(
            f"{path} names no regions. Give a number and a name on each line, a table with the "
            "columns index and name, or FSL's XML."
        )
    return names


def _from_fsl(text: str, path: Path) -> dict[int, str]:
    try:
        root = ElementTree.fromstring(text[text.find("<atlas") :])
        # A probabilistic atlas numbers its volumes from 0, but its maxprob image's regions from 1.
        shift = root.findtext("header/type", "").strip().lower().startswith("prob")
        return {int(x.attrib["index"]) + shift: (x.text or "").strip() for x in root.iter("label")}
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise InputError(f"{path} is not an FSL atlas description: {error}.") from None


def _from_rows(text: str) -> dict[int, str]:
    """Names without numbers are not taken: whether they start at 0 or 1 would be a guess."""
    lines = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    delimiter = next((mark for mark in "\t,;" if all(mark in line for line in lines)), None)
    if delimiter:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    else:  # AAL follows each name with a code, and FreeSurfer with four numbers of colour.
        rows = [line.split(None, 1) for line in lines]
        for ending in r"(\s+\d+){4}$", r"\s+\d{3,}$":
            if all(re.search(ending, row[-1]) for row in rows[1:]):
                rows = [[*row[:-1], re.sub(ending, "", row[-1])] for row in rows]
    header = [cell.lower() for cell in rows[0]] if rows else []
    number = next((header.index(x) for x in ("index", "id", "number", "value") if x in header), 0)
    name = next((header.index(x) for x in ("name", "region", "label") if x in header), 1)
    return {
        int(row[number]): row[name]
        for row in rows
        if len(row) > max(number, name) and row[number].isdecimal()
    }
