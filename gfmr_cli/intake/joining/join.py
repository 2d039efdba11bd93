"""Joining tables by subject, and by session where both have one.

It is a left join: the first table says which subjects are in the study, and in which order. That
order matters, since a stack of images is paired by it.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gfmr_cli.design.names import natural_key, normalise
from gfmr_cli.errors import InputError, InputErrors, listing
from gfmr_cli.intake.columns import heuristics
from gfmr_cli.intake.joining.bids import read_bids
from gfmr_cli.intake.joining.keys import KeyedTable, refuse_repeats, session_columns, with_keys
from gfmr_cli.intake.joining.rows import JoinedRow, match_rows
from gfmr_cli.intake.loading.paths import locate
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import decimal_marks, is_missing, to_number_by_own_mark
from gfmr_cli.tables.covariates import read_covariates
from gfmr_cli.tables.design_files.fsgd import GroupDescriptor
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class JoinedTable(Table):
    """Its `path` and `lines` are those of the first table."""

    parts: Sequence[Table] = ()  # the columns of each file, on the joined rows
    of_sessions: frozenset[str] = frozenset()  # of later tables' sessions, if the first has none

    @property
    def title(self) -> str:
        return " joined with ".join(str(x.path) for x in self.parts)

    def source_of(self, name: str) -> Table:
        part = next((x for x in self.parts if name in x.header), self)
        return replace(part, categories=self.categories)


def read_tables(
    paths: Sequence[Path], encoding: str | None, has_contrasts: bool, monitor: Monitor
) -> list[Table]:
    """Read the tables that --covariates names. One that is given twice is read once."""
    errors, tables = InputErrors(), list[Table]()
    for path in {os.path.realpath(x): x for x in paths}.values():
        with errors.collect():
            if path.is_dir():
                tables += read_bids(path, encoding, monitor)
            else:
                tables.append(read_covariates(path, encoding, monitor, has_contrasts))
    errors.raise_any()
    return list({os.path.realpath(x.path): x for x in tables}.values())


def join_tables(tables: Sequence[Table], id_column: str | None, monitor: Monitor) -> Table:
    """Return the tables as one. `id_column` is the value of --id-column."""
    if len(tables) == 1:
        return tables[0]
    for table in (x for x in tables if x.is_design or isinstance(x, GroupDescriptor)):
        raise InputError(
            f"{table.path} is a design file, which cannot be joined with other tables.\n"
            "Use it as the only --covariates, or put its columns into a table with subject IDs."
        )
    first, *later = (_without_index(table, id_column) for table in tables)
    joined = JoinedTable(
        *(first.path, first.header, first.rows, first.lines, first.delimiter),
        hidden_columns=first.hidden_columns,
        parts=[first],
    )
    for table in later:
        left, right = with_keys(joined, table, id_column)
        if table is later[0]:
            refuse_repeats(left, range(len(first.rows)))
        adds_sessions = bool(left.keys[1:]) and joined.of_sessions >= set(left.keys[1:])
        joined = _merged(joined, left.keys, right, match_rows(left, right, adds_sessions, monitor))
    return joined


def _without_index(table: Table, id_column: str | None) -> Table:
    """Take the name from a column that R or pandas left to count the rows, as it no longer will."""

    def is_index(name: str) -> bool:
        cells = table.cells(name)
        return heuristics.is_row_number(name, cells) and list(cells) == sorted(
            cells, key=natural_key
        )

    return replace(
        table, header=["" if x != id_column and is_index(x) else x for x in table.header]
    )


def _merged(
    left: JoinedTable, keys: Sequence[str], right: KeyedTable, rows: Sequence[JoinedRow]
) -> JoinedTable:
    """Return the joined rows, in which a column that both tables have appears once."""
    table, header, errors = right.table, list(left.header), InputErrors()
    theirs = _columns_on(rows, table, left.path.parent)
    columns = [
        [
            "" if x.is_new_session and name in left.of_sessions else left.rows[x.left][i]
            for x in rows
        ]
        for i, name in enumerate(header)
    ]
    for ours, other in zip(keys[1:], right.keys[1:], strict=True):
        _fill(columns[header.index(ours)], theirs[other])  # for the new sessions
    for name in (x for x, y in zip(keys, right.keys, strict=True) if x == y):
        theirs.pop(name, None)
    for name, cells in theirs.items():
        if name not in left.names:
            header.append(name)
            columns.append(cells)
            continue
        own = columns[left.position(name)]
        if unlike := [i for i, x in enumerate(own) if _differ(x, cells[i], left.path.parent)]:
            found = ((right.describe(rows[i].right or 0), own[i], cells[i]) for i in unlike)
            examples = (f"{who} has '{x}' and '{y}'" for who, x, y in found)
            errors.add(
                f"Column '{name}' is in both {left.source_of(name).path} and {table.path}, with "
                f"different values: {listing(dict.fromkeys(examples), 3)}.\n"
                "Correct the values, or rename or remove the column in one of the tables."
            )
        _fill(own, cells)
    errors.raise_any()

    def on_joined_rows(part: Table, names: Sequence[str], lines: list[int]) -> Table:
        own = [columns[header.index(name)] for name in names]
        cells = list(map(list, zip(*own, strict=True))) or [[] for _ in rows]
        return replace(part, header=list(names), rows=cells, lines=lines)

    added = header[len(left.header) :]
    parts = [on_joined_rows(x, x.header, [x.lines[y.left] for y in rows]) for x in left.parts]
    lines = [0 if x.right is None else table.lines[x.right] for x in rows]
    order = [x.right for x in rows if x.right is not None]
    is_expanded = len(rows) > len(left.rows)
    has_sessions = bool(left.of_sessions) if keys[1:] else is_expanded or session_columns(table)
    return replace(
        left,
        header=header,
        rows=list(map(list, zip(*columns, strict=True))),
        lines=parts[0].lines,
        hidden_columns=left.hidden_columns | table.hidden_columns,
        rival_order=table.path if is_expanded and order != sorted(order) else left.rival_order,
        parts=[*parts, on_joined_rows(table, added, lines)],
        of_sessions=left.of_sessions | set(added if has_sessions else ()),
    )


def _columns_on(rows: Sequence[JoinedRow], table: Table, folder: Path) -> dict[str, list[str]]:
    """Return a later table's columns on the joined rows.

    Relative paths are rewritten, so that the files are found from `folder`.
    """
    columns = {name: table.column(name) for name in table.names}
    if os.path.realpath(folder) != os.path.realpath(table.path.parent):
        for name in {*heuristics.path_columns(table), *heuristics.freesurfer_columns(table)}:
            columns[name] = [
                x if is_missing(x) else os.path.abspath(locate(x, table.path.parent))
                for x in columns[name]
            ]
    return {
        name: ["" if x.right is None else cells[x.right] for x in rows]
        for name, cells in columns.items()
    }


def _fill(cells: list[str], others: Sequence[str]) -> None:
    """Fill the missing cells from another table's, with the decimal mark that they have."""
    has_commas = decimal_marks(cells) == {","}
    for i, other in enumerate(others):
        if is_missing(cells[i]):
            if decimal_marks([other]) == {"." if has_commas else ","}:
                other = str(to_number_by_own_mark(other)).replace(".", "," if has_commas else ".")
            cells[i] = other


def _differ(first: str, second: str, folder: Path) -> bool:
    """Whether two cells contradict each other. A missing value contradicts nothing."""
    if first == second or is_missing(first) or is_missing(second):
        return False
    if (number := to_number_by_own_mark(first)) is not None:
        return number != to_number_by_own_mark(second)
    if os.path.isabs(second) and os.path.abspath(locate(first, folder)) == second:
        return False
    return normalise(first) != normalise(second)
