"""The evidence that each form of outcomes offers for pairing: paths, labels, or only an order."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gfmr_cli.intake.columns.roles import ColumnRole, Key, Role
from gfmr_cli.intake.loading.paths import locate, real_path
from gfmr_cli.intake.pairing.matching import Hits, Match, PathParts, distinct_parts, match_ids
from gfmr_cli.intake.pairing.sessions import SessionMatch, narrow_hits, with_shared_folders
from gfmr_cli.intake.store.reading import Store
from gfmr_cli.spaces.image_files import main_file
from gfmr_cli.spaces.selectors import split_volume
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class ImageStack:
    """A single file that holds all scans, and so gives only their order."""

    file: Path
    titles: Sequence[str] = ()  # of its maps, if they have any


@dataclass(frozen=True)
class LabelledCurves:
    """Curves, with the label columns of their table."""

    columns: tuple[ColumnRole, ...]  # the roles of all columns of that table
    labels: Table  # the columns that are not points
    is_covariate_table: bool  # The table holds the covariates too, so it needs no pairing.
    has_order: bool = True  # False for a shuffled long table, whose curves have no order


class FileNames:
    """One file per scan. Searches of the paths are cached, so pairing reuses those for the key."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = files
        self._by_id: dict[str, Match] = {}
        self._by_path: dict[str, Hits] = {}

    @cached_property
    def parts(self) -> PathParts:
        return distinct_parts(self.files)

    @cached_property
    def longer_parts(self) -> PathParts:
        """`parts`, preceded by any shared folders that may name a session."""
        return with_shared_folders(self.parts, self.files)

    def by_id(self, table: Table, name: str) -> Match:
        """Return the result of searching the paths for the IDs in the column `name`."""
        if name not in self._by_id:
            self._by_id[name] = match_ids(table.cells(name), self.parts)
        return self._by_id[name]

    def by_path(self, table: Table, name: str) -> Hits:
        """Return the rows that name each file in the path column `name`."""
        if name not in self._by_path:
            self._by_path[name] = _rows_by_path(name, table, self.files)
        return self._by_path[name]

    def by_key(self, table: Table, key: Key) -> Hits:
        is_path = key.role is Role.PATH
        return self.by_path(table, key.name) if is_path else self.by_id(table, key.name).hits

    def narrowed(self, hits: Hits, table: Table, key: str, name: str) -> SessionMatch | None:
        """Narrow the hits of the ID column `key` by the session column `name`."""
        ids, cells = table.cells(key), table.cells(name)
        return narrow_hits(hits, ids, name, cells, self.longer_parts)


class ListedFiles(FileNames):
    """Files that a column of the table lists. A second column may list the other hemisphere."""

    def __init__(self, files: Sequence[Path], columns: Sequence[str], rows: Sequence[int]) -> None:
        super().__init__(files)
        self.columns = columns
        self._by_path[columns[0]] = {file: frozenset([row]) for file, row in enumerate(rows)}


class PackedFiles(FileNames):
    """The files that a store was packed from. They may be gone, or be somewhere else by now."""

    def __init__(self, store: Store) -> None:
        super().__init__(store.files)
        self.store = store

    def by_path(self, table: Table, name: str) -> Hits:
        """Take the files where they were; or else beside the store, or wherever the table says."""
        if name not in self._by_path:
            hits = _rows_by_path(name, table, self.files)
            if len(hits) < len(self.files):
                moved = _rows_by_path(name, table, self.store.moved_files())
                hits = max(hits, moved, _rows_by_path(name, table, self.files, True), key=len)
                cells = table.column(name, "--image-column")
                for i, row in ((file, x) for file, rows in hits.items() for x in rows):
                    self.store.require_copy(i, main_file(locate(cells[row], table.path.parent)))
            self._by_path[name] = hits
        return self._by_path[name]


Evidence = ImageStack | LabelledCurves | FileNames


def _rows_by_path(
    name: str, table: Table, files: Sequence[Path], may_have_moved: bool = False
) -> Hits:
    """Return the rows that name each file: by its full path, or else by the end of it.

    A row that names another file which exists does not count, unless the files `may_have_moved`
    there, and are no longer where they were.
    """
    by_full_path, endings = defaultdict(list), defaultdict(list)
    have_moved = may_have_moved and not any(split_volume(x)[0].exists() for x in files)
    for row, cell in enumerate(table.column(name, "--image-column")):
        if not is_missing(cell):
            located = main_file(locate(cell, table.path.parent))
            by_full_path[real_path(located)].append(row)
            if have_moved or not split_volume(located)[0].exists():
                endings[main_file(Path(cell.replace("\\", "/"))).parts].append(row)

    def rows_of(file: Path) -> list[int]:
        parts = Path(os.path.abspath(file)).parts
        by_ending = [row for start in range(len(parts)) for row in endings.get(parts[start:], [])]
        return by_full_path.get(real_path(file)) or by_ending

    found = (rows_of(file) or rows_of(split_volume(file)[0]) for file in files)
    return {file: frozenset(rows) for file, rows in enumerate(found) if rows}
