"""What the outcomes themselves can show about the rows that they belong to."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.matching import match_ids
from gfmr_cli.intake.paths import locate
from gfmr_cli.intake.roles import ColumnRole, Key
from gfmr_cli.spaces.imagefile import main_file
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class Stack:
    """One file holds all subjects, and shows only their order."""

    file: Path


@dataclass(frozen=True)
class Listed:
    """The files were taken from a column of the table."""

    key: Key
    rows: list[int]  # those that name a file
    path_columns: list[str]  # all that hold paths


@dataclass(frozen=True)
class Labelled:
    """Curves, with the other columns of their table."""

    columns: tuple[ColumnRole, ...]  # all of that table's
    labels: Table  # those that are not points


class FileNames:
    """One file a subject. The search that shows a column to be the key also pairs by it."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = files
        self._by_id: dict[Key, list[int]] = {}
        self._by_path: dict[Key, dict[Path, int]] = {}

    def rows_by_id(self, key: Key) -> list[int]:
        """Each file's row, or an InputError."""
        if key not in self._by_id:
            self._by_id[key] = match_ids(key.cells, self.files, key.name or "(unnamed)")
        return self._by_id[key]

    def rows_by_path(self, key: Key, table: Table) -> dict[Path, int]:
        """The row of each file that has one."""
        if key not in self._by_path:
            self._by_path[key] = _rows_by_path(key, table, self.files)
        return self._by_path[key]


Evidence = Stack | Listed | Labelled | FileNames


def _rows_by_path(key: Key, table: Table, files: Sequence[Path]) -> dict[Path, int]:
    """The row that names each file: by its whole path, or else by the end of it."""
    whole, endings = defaultdict(list), defaultdict(list)
    for row, cell in enumerate(key.cells):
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
                f"{file}.\nWrite more of the path in column '{key.name}'."
            )
        if rows:
            found[file] = rows[0]
    return found
