"""An atlas: the region that each node lies in, and the regions' names."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import annot
from gfmr_cli.spaces.base import Space
from gfmr_cli.tables.text import read_text


@dataclass(frozen=True, eq=False)
class Atlas:
    numbers: NDArray  # the space's shape, without time; 0 or less is no region
    names: dict[int, str]

    def name(self, number: int) -> str:
        return self.names.get(number, f"region {number}")

    def notice_misfit(self, inside: NDArray, monitor: Monitor) -> None:
        covered = (self.numbers.T > 0) & inside.T
        if (share := covered.sum() / inside.sum()) < 0.25:
            monitor.notice(f"The atlas names {share:.0%} of the mask. Is it in the same space?")
        unnamed = sorted(
            set(np.unique(self.numbers[self.numbers > 0]).tolist()) - self.names.keys()
        )
        if self.names and unnamed:
            monitor.notice(
                f"The atlas's labels have no name for {listing(unnamed)}. If they are of another "
                "version of it, the names that they do give may be wrong."
            )


def read_atlas(path: Path, labels: Path | None, space: Space) -> Atlas:
    values, names = space.read_regions(path)
    if (np.abs(values - values.round()) > 1e-3).any():
        raise InputError(f"The atlas {path} must hold whole region numbers, but has fractions.")
    if not (values > 0).any():
        raise InputError(
            f"No region of the atlas {path} lies within the images.\n"
            "Give an atlas in the images' own space."
        )
    numbers = values.round().astype(int)
    if labels:
        shift = annot.FIRST if path.suffix == ".annot" else 0
        listed = _read_names(labels, set((np.unique(numbers[numbers > 0]) - shift).tolist()))
        names = {number + shift: name for number, name in listed.items()}
    return Atlas(numbers, names)


def _read_names(path: Path, present: set[int]) -> dict[int, str]:
    """`present` are the numbers that the atlas holds."""
    text = read_text(path).strip()
    names = _from_xml(text, path) if text.startswith("<") else _from_rows(text, present)
    if not names:
        raise InputError(
            f"{path} names no regions. Give a number and a name on each line, a table with the "
            "columns index and name, or FSL's or SPM's XML."
        )
    return names


def _from_xml(text: str, path: Path) -> dict[int, str]:
    try:
        root = ElementTree.fromstring(text[text.find("<atlas") :])
        # Where FSL keeps a volume for each region, an index counts those from 0, and the summary
        # image has one more. FSL's own files also say "Probabalistic".
        kind = root.findtext("header/type", "").strip().lower()
        shift = kind.startswith(("prob", "stat"))
        return dict(_label(label, shift) for label in root.iter("label"))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is not an atlas description of FSL or SPM: {error}.") from None


def _label(label: ElementTree.Element, shift: int) -> tuple[int, str]:
    if "index" in label.attrib:
        return int(label.attrib["index"]) + shift, (label.text or "").strip()
    # SPM's index is the image's own value.
    return int(label.findtext("index", "")), label.findtext("name", "").strip()


def _from_rows(text: str, present: set[int]) -> dict[int, str]:
    """Names without numbers are not taken: whether they start at 0 or 1 would be a guess."""
    lines = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    delimiter = next((mark for mark in "\t,;" if all(mark in line for line in lines)), None)
    if delimiter:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    else:
        rows = _split_at_blanks(lines)
    header = [cell.lower() for cell in rows[0]] if rows else []
    name = next((header.index(x) for x in ("name", "region", "label") if x in header), 1)
    stated = [header.index(x) for x in ("index", "id", "number", "value") if x in header]

    def by(number: int) -> dict[int, str]:
        usable = (row for row in rows if len(row) > max(number, name) and row[number].isdecimal())
        return {int(row[number]): row[name] for row in usable}

    # AAL's lists have a serial number and a code, and its images hold either, by their source.
    first, code = by(stated[0] if stated else 0), {} if stated or len(header) != 3 else by(2)
    fits_better = present <= code.keys() and not present <= first.keys()
    return code if fits_better or not first else first


def _split_at_blanks(lines: list[str]) -> list[list[str]]:
    """A number, a name that may hold blanks, and perhaps AAL's code or FreeSurfer's colour."""
    if all(re.search(r"(\s+\d+){4}$", line) for line in lines[1:]):
        return [re.sub(r"(\s+\d+){4}$", "", line).split(None, 1) for line in lines]
    rows = [line.split() for line in lines]
    # AAL3 leaves out the code where a number is unused. A name such as "area 4" has no code.
    coded = [row for row in rows if len(row) > 2 and row[-1].isdecimal()]
    are_codes = all(len(row[-1]) > 2 or row[-1] == row[0] for row in coded)
    if are_codes and len(coded) > len(rows) / 2:
        return [[x[0], " ".join(x[1:-1]), x[-1]] if x in coded else _in_two(x) for x in rows]
    return list(map(_in_two, rows))


def _in_two(words: list[str]) -> list[str]:
    return [words[0], " ".join(words[1:])] if len(words) > 1 else words
