"""An atlas: the region that each node lies in, and the regions' names."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.spaces.base import Space
from gfmr_cli.tables.text import read_text


@dataclass(frozen=True, eq=False)
class Atlas:
    numbers: NDArray  # the space's shape, without time; 0 or less is no region
    names: dict[int, str]

    def name(self, number: int) -> str:
        return self.names.get(number, f"region {number}")


def read_atlas(path: Path, labels: Path | None, space: Space) -> Atlas:
    values, names = space.read_regions(path)
    if (np.abs(values - values.round()) > 1e-3).any():
        raise InputError(f"The atlas {path} must hold whole region numbers, but has fractions.")
    if not (values > 0).any():
        raise InputError(
            f"No region of the atlas {path} lies within the images.\n"
            "Give an atlas in the images' own space."
        )
    return Atlas(values.round().astype(int), _read_names(labels) if labels else names)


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
