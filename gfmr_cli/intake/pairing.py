"""Which row of the table goes with which image: by a column of paths, by ID, or by order."""

from __future__ import annotations

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gfmr_cli.design.names import natural
from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.matching import NoMatch, match_ids
from gfmr_cli.intake.paths import IMAGE_NAME, locate, main_file, refuse_repeats
from gfmr_cli.options import Options
from gfmr_cli.tables.cells import is_missing, looks_numeric
from gfmr_cli.tables.reading import Table, tidy

_PERSON = r"(participant|subject|subj|sub|patient|scan|image|record)"
_ID_NAME = re.compile(
    rf"(?i:{_PERSON}[ _.-]?(id|code|no|nr|num|number|name|label|key)?"
    r"|(.*[ _.-])?ids?|id[ _.-].*|identifier|[eprsi]id|ptid|guid|(case|study|person)id|name)"
    r"|.*[a-z]I[Dd]"
)


@dataclass(frozen=True)
class Pairing:
    rows: list[int]  # for each image, its row of the table
    how: str  # "path", "id" or "order"
    column: str | None = None


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def path_columns(table: Table) -> list[str]:
    def holds_paths(cells: list[str]) -> bool:
        present = [cell for cell in cells if not is_missing(cell)]
        return sum(bool(IMAGE_NAME.search(cell)) for cell in present) > len(present) / 2

    return [name for i, name in enumerate(table.header) if name and holds_paths(table.at(i))]


def id_columns(table: Table, options: Options) -> dict[str, list[str]]:
    """The columns that may identify rows: by their name, or as text that never repeats."""
    if options.id_column:
        return {tidy(options.id_column): table.column(options.id_column, "--id-column")}
    paths, named, unique = path_columns(table), {}, {}
    for position, name in enumerate(table.header):
        cells = ["" if is_missing(cell) else cell for cell in table.at(position)]
        present = [cell for cell in cells if cell]
        if name in paths or not present:
            continue
        if is_id_name(name):
            named[name] = cells
        elif len(set(present)) == len(cells) and not any(map(looks_numeric, present)):
            unique[name] = cells
    return named | {name: cells for name, cells in unique.items() if not named or not name}


def files_in_table(table: Table, options: Options) -> tuple[list[Path], Pairing]:
    """The images that the table itself lists."""
    columns = [tidy(options.image_column)] if options.image_column else path_columns(table)
    if not columns:
        raise InputError(
            f"{table.path} has no column of paths.\nGive --images, --curves or --image-column."
        )
    if len(columns) > 1:
        raise InputError(
            f"{table.path} has {len(columns)} columns of paths: {listing(columns)}.\n"
            "Choose one with --image-column."
        )
    cells = table.column(columns[0], "--image-column")
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    if not rows:
        raise InputError(f"Column '{columns[0]}' of {table.path} is empty.")
    files = [main_file(locate(cells[row], table.path.parent)) for row in rows]
    refuse_repeats(files)
    return files, Pairing(rows, "path", columns[0])


def pair_files(table: Table, files: Sequence[Path], options: Options) -> Pairing:
    if options.match == "order":
        return pair_by_order(table, len(files), "image")
    columns = [tidy(options.image_column)] if options.image_column else path_columns(table)
    ids = id_columns(table, options)
    if columns and (options.image_column or not options.id_column):
        found = {name: _rows_by_path(table, name, files) for name in columns}
        column = max(found, key=lambda name: len(found[name]))
        if whole := [name for name in columns if len(found[name]) == len(files)]:
            pairings = [Pairing([found[x][file] for file in files], "path", x) for x in whole]
            return _agreed(pairings, "--image-column")
        if found[column] or options.image_column or not ids:
            orphans = [file for file in files if file not in found[column]]
            raise InputError(
                f"Column '{column}' of {table.path} has no row for {listing(orphans)}.\n"
                f"It holds {listing(table.column(column), 3)}. Add the rows, or leave those out."
            )
    if ids:
        return _pair_by_id(ids, files)
    pairing = pair_by_order(table, len(files), "image")
    _refuse_doubtful_order(table, files)
    return pairing


def pair_by_order(table: Table, n_images: int, noun: str) -> Pairing:
    if n_images != len(table.rows):
        raise InputError(
            f"{count(n_images, noun)} cannot be paired by order with the "
            f"{count(len(table.rows), 'row')} of {table.path}.\n"
            f"Give one row for each {noun}, or pair them by a column of IDs or paths."
        )
    return Pairing(list(range(n_images)), "order")


def _rows_by_path(table: Table, column: str, files: Sequence[Path]) -> dict[Path, int]:
    """The row that names each file: by its whole path, or else by the end of it."""
    whole, endings = defaultdict(list), defaultdict(list)
    for row, cell in enumerate(table.column(column, "--image-column")):
        if not is_missing(cell):
            located = main_file(locate(cell, table.path.parent))
            whole[os.path.realpath(located)].append(row)
            if not located.exists():  # Otherwise the row names some other file.
                endings[main_file(Path(cell.replace("\\", "/"))).parts].append(row)
    found: dict[Path, int] = {}
    owners: dict[int, Path] = {}
    for file in files:
        parts = Path(os.path.abspath(file)).parts
        by_ending = [row for start in range(len(parts)) for row in endings.get(parts[start:], [])]
        rows = whole.get(os.path.realpath(file)) or by_ending
        if len(rows) > 1:
            lines = listing(table.lines[row] for row in rows)
            raise InputError(f"{table.path} names {file} on lines {lines}.\nKeep one of them.")
        if rows and owners.setdefault(rows[0], file) != file:
            raise InputError(
                f"Line {table.lines[rows[0]]} of {table.path} fits both {owners[rows[0]]} and "
                f"{file}.\nWrite more of the path in column '{column}'."
            )
        if rows:
            found[file] = rows[0]
    return found


def _pair_by_id(ids: dict[str, list[str]], files: Sequence[Path]) -> Pairing:
    pairings, errors = [], []
    for name, cells in ids.items():
        try:
            pairings.append(Pairing(match_ids(cells, files, name or "(unnamed)"), "id", name))
        except InputError as error:
            errors.append(error)
    if not pairings:
        raise min(errors, key=lambda error: isinstance(error, NoMatch))
    return _agreed(pairings, "--id-column")


def _agreed(pairings: list[Pairing], option: str) -> Pairing:
    for other in pairings[1:]:
        if other.rows != pairings[0].rows:
            raise InputError(
                f"Columns '{pairings[0].column}' and '{other.column}' both fit the paths of the "
                f"images, but pair them differently.\nChoose one with {option}."
            )
    return pairings[0]


def _refuse_doubtful_order(table: Table, files: Sequence[Path]) -> None:
    advice = "Add a column of IDs or paths, or give --match order if the rows are in this order."
    for before, after in itertools.pairwise(map(str, files)):
        parts = zip(re.split(r"(\d+)", before), re.split(r"(\d+)", after), strict=False)
        first, second = next(((a, b) for a, b in parts if a != b), ("", ""))
        if (first + second).isdecimal() and len(first) > len(second) and int(first) > int(second):
            raise InputError(
                f"The table has no IDs, and the order of the images is ambiguous: {before} comes "
                f"before {after}, as text sorts and numbers do not.\n{advice}"
            )
    for position, name in enumerate(table.header):
        cells = table.at(position)
        if len(set(cells)) < len(cells) or (not name and cells == sorted(cells, key=natural)):
            continue
        try:
            rows = match_ids(cells, files, name)
        except InputError:
            continue
        if rows != sorted(rows):
            raise InputError(
                f"Column '{name or '(unnamed)'}' of {table.path} looks like IDs, which pair the "
                "images differently from their order.\n"
                "Name it with --id-column if it is, or give --match order if it is not."
            )
