"""FSL's design files: .mat, .con, .fts and .grp. Each is some /Keyword lines and then a matrix."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, count
from gfmr_cli.tables.cells import is_missing, to_number
from gfmr_cli.tables.reading import Table
from gfmr_cli.tables.text import first_bytes, read_text

BLOCKS = "grp"  # the column that a design gets from the .grp beside it


@dataclass(frozen=True)
class VestMatrix:
    """A matrix in FSL's VEST format, as text. `lines` holds each row's line number."""

    path: Path
    keywords: dict[str, str]  # in lower case, without the slash
    rows: list[list[str]]
    lines: list[int]

    def numbers(self) -> NDArray:
        values = np.array([[to_number(cell) for cell in row] for row in self.rows], float)
        for i, j in np.argwhere(~np.isfinite(values))[:1]:
            cell = self.rows[i][j]
            raise InputError(f"{self.path}, line {self.lines[i]}: '{cell}' is not a number.")
        return values

    def require_width(self, width: int, what: str) -> None:
        if len(self.rows[0]) != width:
            raise InputError(
                f"{self.path} has {count(len(self.rows[0]), 'column')}, but there "
                f"{'is' if width == 1 else 'are'} {what}.\n"
                "Check that the files belong to the same design."
            )


def is_design_matrix(path: Path, has_contrasts: bool = False) -> bool:
    """Return whether a file is an FSL design matrix.

    Bare numbers count as one if the file ends in .mat or comes with contrasts, as PALM's do.
    """
    start = first_bytes(path, 4096)
    if start.startswith(b"MATLAB"):
        raise InputError(f"{path} is a MATLAB file, not FSL's design.mat. Save it as CSV.")
    is_bare = (path.suffix == ".mat" or has_contrasts) and re.fullmatch(rb"[-+.,\deE\s]*", start)
    has_keyword = re.search(rb"(?im)^(\xef\xbb\xbf)?\s*/(NumWaves|NumPoints|Matrix)\b", start)
    return bool(is_bare or has_keyword)


def read_matrix(path: Path) -> VestMatrix:
    """Read a VEST file, or a bare matrix without keywords such as Text2Vest takes."""
    keywords, rows, lines = {}, [], []
    for number, line in enumerate(map(str.strip, read_text(path).splitlines()), 1):
        if line.startswith("/"):
            key, *rest = line.split(None, 1)
            keywords[key[1:].lower()] = "".join(rest)
        elif line and line[0] not in "%#!":
            rows.append(re.split(r"[\s,]+", line.strip(",")))
            lines.append(number)
    if not rows:
        raise InputError(f"{path} holds no matrix.")
    for row, number in zip(rows, lines, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number} has {count(len(row), 'number')}, but line {lines[0]} has "
                f"{len(rows[0])}."
            )
    sizes = ("NumWaves", len(rows[0]), "column"), ("NumPoints", len(rows), "row")
    for key, size, noun in (*sizes, ("NumContrasts", len(rows), "row")):
        if (stated := keywords.get(key.lower())) and to_number(stated) != size:
            raise InputError(
                f"{path} says /{key} {stated}, but its matrix has {count(size, noun)}.\n"
                "Correct that line, or save the file again."
            )
    return VestMatrix(path, keywords, rows, lines)


def read_design(path: Path) -> Table:
    """Read a design matrix as a table whose columns are EV1, EV2…, as in FSL's interface."""
    matrix = read_matrix(path)
    header, rows = [f"EV{j + 1}" for j in range(len(matrix.rows[0]))], matrix.rows
    if not any(is_missing(cell) for row in rows for cell in row):  # Those are reported later.
        matrix.numbers()
    grp = path.with_suffix(".grp")
    blocks = read_blocks(grp, len(rows)) if grp.is_file() else []
    if len(set(blocks)) > 1:
        header, rows = [*header, BLOCKS], [[*x, y] for x, y in zip(rows, blocks, strict=True)]
    return Table(path, header, rows, matrix.lines, " ", True, frozenset([BLOCKS]))


def read_blocks(path: Path, n_rows: int) -> list[str]:
    """Return each row's exchangeability block, from a .grp file or a column of numbers."""
    matrix = read_matrix(path)
    levels = matrix.numbers()
    levels = levels.T if levels.shape == (1, n_rows) else levels
    if len(levels) != n_rows:
        raise InputError(
            f"{path} has {count(len(levels), 'row')}, but the design has {n_rows:,}.\n"
            "Check that the files belong to the same design."
        )
    blocks = levels[:, 0] if levels.shape[1] == 1 else _single_level(path, levels)
    return [f"{x:.15g}" for x in blocks]


def _single_level(path: Path, levels: NDArray) -> NDArray:
    """Return the blocks of PALM's multi-level format, if they ask only for permuting within blocks.

    A column numbers the branches within those of the columns before it. A branch's own branches
    may be exchanged if its number is positive (Winkler et al., 2015, NeuroImage 123:253).
    """
    paths = (levels[:, : j + 1] for j in range(levels.shape[1]))
    branches = [np.unique(x, axis=0, return_inverse=True)[1].ravel() for x in paths]
    dividing = [j for j, x in enumerate(branches) if 1 < x.max() + 1 < len(levels)]
    if not dividing:
        undivided = sum(x.max() == 0 for x in branches)
        if undivided == len(branches) or (undivided and levels[0, undivided - 1] > 0):
            return np.zeros(len(levels))
        raise InputError(
            f"{path} has {levels.shape[1]} columns, and column {undivided + 1} gives each row a "
            "block of its own, as IDs would.\n"
            "Use a file with one column, which holds each row's block."
        )
    j = dividing[0]
    if len(dividing) == 1 and (levels[:, j] > 0).all() and (levels[:, :j] < 0).all():
        return branches[j]
    # The units that PALM exchanges as wholes are independent. In a design of families they lie
    # below a level that sorts the families by type.
    exchanged = [x for x in dividing if x and (levels[:, x - 1] > 0).any()]
    raise InputError(
        f"{path} has nested blocks, or blocks that are exchanged as wholes, as for families; "
        f"column {(exchanged or dividing)[0] + 1} seems to number them. gfmr does not permute such "
        "blocks. It flips the signs of whole groups instead.\n"
        "Add a column to the covariates that names each scan's family, and name that column with "
        "--groups. With a design file, save each row's family number in the .grp file beside it, "
        f"and use --groups {BLOCKS} --blocks none."
    )


def read_contrasts(path: Path, n_columns: int) -> list[tuple[str, NDArray]]:
    """Return each contrast's name, and its weights on the design's columns."""
    matrix = read_matrix(path)
    matrix.require_width(n_columns, f"{n_columns} in the design")
    names = (matrix.keywords.get(f"contrastname{i + 1}", "") for i in range(len(matrix.rows)))
    named = [name.strip('" ') or f"C{i}" for i, name in enumerate(names, 1)]
    return list(zip(named, _nonzero_rows(matrix), strict=True))


def read_f_tests(path: Path, n_contrasts: int) -> NDArray:
    """Return a boolean array, F tests × contrasts, that marks the contrasts in each test."""
    matrix = read_matrix(path)
    matrix.require_width(n_contrasts, count(n_contrasts, "contrast"))
    return _nonzero_rows(matrix) != 0


def _nonzero_rows(matrix: VestMatrix) -> NDArray:
    values = matrix.numbers()
    for i in np.flatnonzero(~values.any(axis=1))[:1]:
        raise InputError(f"{matrix.path}, line {matrix.lines[i]} is all zeros, and tests nothing.")
    return values
