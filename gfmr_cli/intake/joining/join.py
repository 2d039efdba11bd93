"""Joining tables by subject, and by session where both have one.

It is a left join: the first table says which subjects are in the study, and in which order. That
order matters, since a stack of images is paired by it.
"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gfmr_cli.design.names import normalise
from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns import heuristics
from gfmr_cli.intake.joining.bids import read_bids
from gfmr_cli.intake.joining.keys import (
    ID_ADVICE,
    SUBJECT,
    KeyedTable,
    repeat_error,
    session_value,
    with_keys,
)
from gfmr_cli.intake.loading.paths import locate
from gfmr_cli.intake.pairing.ids import are_serial, concatenate, id_key, id_tokens, needs_exact
from gfmr_cli.intake.pairing.joining import session_key, spelled_as
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import is_missing, to_number_by_own_mark
from gfmr_cli.tables.covariates import read_covariates
from gfmr_cli.tables.design_files.fsgd import GroupDescriptor
from gfmr_cli.tables.reading import Table

RowPairs = list[tuple[int, int | None]]  # each joined row's row on the left, and any on the right


@dataclass(frozen=True)
class JoinedTable(Table):
    """Its `path` and `lines` are those of the first table."""

    parts: Sequence[Table] = field(default=())  # the columns of each file, on the joined rows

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
    joined, *later = (with_keys(x, [y for y in tables if y is not x], id_column) for x in tables)
    for right in later:
        joined = _merged(joined, right, _row_pairs(joined, right, monitor))
    return joined.table


def _row_pairs(left: KeyedTable, right: KeyedTable, monitor: Monitor) -> RowPairs:
    """Match the rows by the keys that both tables have."""
    common = [key for key in left.keys if key in right.keys]
    on_left, on_right = _comparable_keys(left, right, common)
    rows_left, rows_right = _rows_by_key(on_left), _rows_by_key(on_right)
    if not rows_left.keys() & rows_right.keys():
        raise _nothing_in_common(left, right, common)
    _check_numbering(left, right, monitor)
    if twice := [x for key, x in rows_right.items() if len(x) > 1 < len(rows_left.get(key, ()))]:
        advice = (
            f"{left.table.title} has several such rows too, so it is not known which belong "
            "together. Give both tables a session column with the same name, and name it with "
            "--id-column SUBJECT,SESSION."
        )
        raise repeat_error(right, common, twice, advice)
    pairs: RowPairs = []
    for row, key in enumerate(on_left):
        pairs += [(row, other) for other in rows_right.get(key, [None])]
    if lacking := [left.describe(row) for row, other in pairs if other is None and on_left[row]]:
        monitor.notice(
            f"{right.table.path} has no row for {listing(lacking, 10)}, so its columns are missing "
            "values there."
        )
    if extra := [right.describe(i) for i, key in enumerate(on_right) if key not in rows_left]:
        monitor.notice(
            f"Left out for having no row in {left.table.title}: {count(len(extra), 'row')} of "
            f"{right.table.path} ({listing((x or 'no ID' for x in extra), 10)})."
        )
    return pairs


def _comparable_keys(
    left: KeyedTable, right: KeyedTable, common: Sequence[str]
) -> tuple[list[tuple], list[tuple]]:
    """Return each row's key in a form in which sub-01 is 1. It is empty if the row has no ID."""
    ids = left.cells(SUBJECT), right.cells(SUBJECT)
    exact = any(map(needs_exact, ids))
    by_words = [[id_key(x, exact) for x in cells] for cells in ids]
    run_together = [[(concatenate(id_tokens(x, exact)),) for x in cells] for cells in ids]
    # Separators may have been dropped, as in NDAR_INV12 and sub-NDARINV12, if no two IDs merge.
    is_safe = all(len({*x}) == len({*y}) for x, y in zip(by_words, run_together, strict=True))
    n_by_words, n_run_together = (len({*x} & {*y}) for x, y in (by_words, run_together))
    columns: list[Sequence[Sequence[tuple]]] = [
        run_together if is_safe and n_run_together > n_by_words else by_words
    ]
    for key in common[1:]:
        sessions = left.cells(key), spelled_as(left.cells(key), right.cells(key))
        columns.append([list(map(session_value, cells)) for cells in sessions])
    on_left, on_right = (
        [key if cell else () for cell, key in zip(cells, zip(*side, strict=True), strict=True)]
        for cells, side in zip(ids, zip(*columns, strict=True), strict=True)
    )
    return on_left, on_right


def _rows_by_key(keys: Sequence[tuple]) -> dict[tuple, list[int]]:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        if key:
            rows[key].append(row)
    return dict(rows)


def _nothing_in_common(left: KeyedTable, right: KeyedTable, common: Sequence[str]) -> InputError:
    def sample(side: KeyedTable) -> str:
        cells = map(" ".join, zip(*map(side.cells, common), strict=True))
        columns = " and ".join(side.keys[key] for key in common)
        return f"{side.table.title} has {listing(dict.fromkeys(cells), 3)} in {columns}"

    return InputError(
        f"The tables cannot be joined, because no rows match: {sample(left)}, but "
        f"{sample(right)}.\nWrite the IDs and sessions in the same way. {ID_ADVICE}"
    )


def _check_numbering(left: KeyedTable, right: KeyedTable, monitor: Monitor) -> None:
    """Numbers may match by chance: if one table counts from 0, or if they only count its rows."""
    for key in (x for x in left.keys if x in right.keys):
        low, high = sorted((left, right), key=lambda x: min(_numbers(x.cells(key)), default=0))
        below, above = _numbers(low.cells(key)), _numbers(high.cells(key))
        if len(below) > 1 and min(below) == 0 and {x + 1 for x in below} == above:
            raise InputError(
                f"The tables cannot be joined, because {low.keys[key]} of {low.table.title} "
                f"counts from 0, and {high.keys[key]} of {high.table.title} from 1. Each row "
                "might be joined with its neighbour's.\nNumber them in the same way."
            )
    names = left.keys[SUBJECT], right.keys[SUBJECT]
    for side, name in zip((left, right), names, strict=True):
        is_doubtful = names[0] != names[1] and not heuristics.is_subject_name(name)
        if is_doubtful and are_serial(side.cells(SUBJECT)):
            monitor.notice(
                f"The tables are joined by '{names[0]}' of {left.table.path} and '{names[1]}' of "
                f"{right.table.path}. Check that '{name}' holds the subjects' IDs, and does not "
                "merely count the rows."
            )


def _numbers(cells: Sequence[str]) -> set[int]:
    """Return the numbers that the labels are, as 3 for sub-03, or none unless all are numbers."""
    words = [session_key(" ".join(id_key(x))) for x in set(cells) if x]
    are_numbers = all(len(x) == 1 and x[0].isdecimal() and len(x[0]) < 10 for x in words)
    return {int(x[0]) for x in words} if are_numbers else set()


def _merged(left: KeyedTable, right: KeyedTable, pairs: RowPairs) -> KeyedTable:
    """Return the joined rows, in which a column that both tables have appears once."""
    first, table = left.table, right.table
    cells = [[first.rows[row][i] for row, _ in pairs] for i in range(len(first.header))]
    header, errors = list(first.header), InputErrors()
    matched = {name for key, name in right.keys.items() if left.keys.get(key) == name}
    columns = _with_paths_from(table, first.path.parent)
    for name in (x for x in columns if x not in matched):
        theirs = ["" if other is None else columns[name][other] for _, other in pairs]
        if name not in first.names:
            header.append(name)
            cells.append(theirs)
            continue
        ours = cells[position := first.position(name)]
        if unlike := [i for i, x in enumerate(zip(ours, theirs, strict=True)) if _differ(*x)]:
            rows = ((left.describe(pairs[i][0]), ours[i], theirs[i]) for i in unlike)
            examples = (f"{who} has '{x}' and '{y}'" for who, x, y in rows)
            errors.add(
                f"Column '{name}' is in both {first.source_of(name).path} and {table.path}, with "
                f"different values: {listing(dict.fromkeys(examples), 3)}.\n"
                "Correct the values, or rename or remove the column in one of the tables."
            )
        cells[position] = [y if is_missing(x) else x for x, y in zip(ours, theirs, strict=True)]
    errors.raise_any()

    def on_joined_rows(part: Table, positions: Sequence[int], lines: list[int]) -> Table:
        rows = [[cells[i][row] for i in positions] for row in range(len(pairs))]
        return replace(part, header=[header[i] for i in positions], rows=rows, lines=lines)

    parts = [
        on_joined_rows(x, list(map(header.index, x.header)), [x.lines[row] for row, _ in pairs])
        for x in (first.parts if isinstance(first, JoinedTable) else [first])
    ]
    lines = [0 if other is None else table.lines[other] for _, other in pairs]
    parts.append(on_joined_rows(table, range(len(first.header), len(header)), lines))
    whole = JoinedTable(
        *(first.path, header, list(map(list, zip(*cells, strict=True)))),
        *(parts[0].lines, first.delimiter),
        hidden_columns=first.hidden_columns | table.hidden_columns,
        parts=parts,
    )
    return KeyedTable(whole, left.keys | right.keys | left.keys)


def _with_paths_from(table: Table, folder: Path) -> Mapping[str, list[str]]:
    """Return the named columns, with relative paths rewritten so that `folder` finds the files."""
    columns = {name: table.column(name) for name in table.names}
    if os.path.realpath(folder) != os.path.realpath(table.path.parent):
        for name in {*heuristics.path_columns(table), *heuristics.freesurfer_columns(table)}:
            columns[name] = [
                x if is_missing(x) else os.path.abspath(locate(x, table.path.parent))
                for x in columns[name]
            ]
    return columns


def _differ(first: str, second: str) -> bool:
    """Whether two cells contradict each other. A missing value contradicts nothing."""
    if first == second or is_missing(first) or is_missing(second):
        return False
    number = to_number_by_own_mark(first)
    if number is not None:
        return number != to_number_by_own_mark(second)
    return normalise(first) != normalise(second)
