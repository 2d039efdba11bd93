"""Matching two tables' rows by their keys, and doubting matches that may be a matter of chance."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.columns import heuristics
from gfmr_cli.intake.joining.keys import (
    KeyedTable,
    coded_pairs,
    plain_id,
    refuse_repeats,
    session_columns,
    session_value,
    time_columns,
)
from gfmr_cli.intake.pairing.ids import (
    are_serial,
    are_short_numbers,
    concatenate,
    id_key,
    id_tokens,
    needs_exact,
)
from gfmr_cli.intake.pairing.joining import session_key, spelled_as
from gfmr_cli.runtime.progress import Monitor


class JoinedRow(NamedTuple):
    left: int
    right: int | None
    is_new_session: bool = False  # Only the right has this session. `left` is of the same subject.


def match_rows(
    left: KeyedTable, right: KeyedTable, adds_sessions: bool, monitor: Monitor
) -> list[JoinedRow]:
    """Return the rows of the left join. With `adds_sessions`, a subject gains the right's too."""
    on_left, on_right = _comparable_keys(left, right)
    rows_left, rows_right = _rows_by_key(on_left), _rows_by_key(on_right)
    if not rows_left.keys() & rows_right.keys():
        raise _nothing_in_common(left, right)
    subjects = {key[0]: rows[0] for key, rows in rows_left.items()}
    refuse_repeats(right, {i for i, key in enumerate(on_right) if key and key[0] in subjects})
    _check_numbering(left, right, monitor)
    if twice := [x for key, x in rows_right.items() if len(x) > 1 < len(rows_left.get(key, ()))]:
        raise right.repeat_error(
            twice,
            f"{left.table.title} has several such rows too, so it is not known which belong "
            "together. If a column tells the rows apart, rename it 'session' in both tables.",
        )
    unmatched = [i for i, key in enumerate(on_right) if key not in rows_left]
    new = [i for i in unmatched if adds_sessions and on_right[i] and on_right[i][0] in subjects]
    with_new = {on_right[i][0] for i in new}
    rows = [JoinedRow(subjects[on_right[i][0]], i, True) for i in new]
    for row, key in enumerate(on_left):
        is_placeholder = key and key[0] in with_new and not any(key[1:])  # It had no session.
        rows += [JoinedRow(row, x) for x in rows_right.get(key, [] if is_placeholder else [None])]
    rows.sort(key=lambda x: x.left)
    _check_other_ids(left, right, rows)
    _notice_ignored_times(left, right, monitor)
    _notice_unmatched(left, right, rows, sorted({*unmatched} - {*new}), monitor)
    return rows


def _comparable_keys(left: KeyedTable, right: KeyedTable) -> tuple[list[tuple], list[tuple]]:
    """Return each row's key in a form in which sub-01 is 1. It is empty if the row has no ID."""
    ids = left.ids, right.ids
    exact = any(map(needs_exact, ids))
    by_words = [[id_key(x, exact) for x in cells] for cells in ids]
    run_together = [[(concatenate(id_tokens(x, exact)),) for x in cells] for cells in ids]
    # Separators may have been dropped, as in NDAR_INV12 and sub-NDARINV12, if no two IDs merge.
    is_safe = all(len({*x}) == len({*y}) for x, y in zip(by_words, run_together, strict=True))
    n_by_words, n_run_together = (len({*x} & {*y}) for x, y in (by_words, run_together))
    columns: list[Sequence[Sequence[tuple]]] = [
        run_together if is_safe and n_run_together > n_by_words else by_words
    ]
    for ours, theirs in zip(left.keys[1:], right.keys[1:], strict=True):
        known = left.table.cells(ours)
        sessions = known, spelled_as(known, right.table.cells(theirs))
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


def _nothing_in_common(left: KeyedTable, right: KeyedTable) -> InputError:
    ours, theirs = (
        f"{x.table.title} has {listing(map(x.describe, range(len(x.ids))), 3)} in "
        + " and ".join(x.keys)
        for x in (left, right)
    )
    return InputError(
        f"The tables cannot be joined, because no rows match: {ours}, but {theirs}.\n"
        f"Spell the IDs and sessions alike in both tables.{_for_all_sessions(right)}"
    )


def _for_all_sessions(right: KeyedTable) -> str:
    if len(right.keys) == 1 or len(set(right.ids)) < len(right.ids):
        return ""
    return (
        f" If the values in {right.table.path} apply to all of a subject's sessions, remove its "
        f"column '{right.keys[1]}'."
    )


def _check_numbering(left: KeyedTable, right: KeyedTable, monitor: Monitor) -> None:
    """Numbers may match by chance: if one table counts from 0, or if they only count its rows."""
    for i, (ours, theirs) in enumerate(zip(left.keys, right.keys, strict=True)):
        cells = left.table.cells(ours), right.table.cells(theirs)
        joined = f"'{ours}' of {left.table.title} and '{theirs}' of {right.table.path}"
        below, above = sorted(map(_numbers, cells), key=lambda x: min(x, default=0))
        if len(below) > 1 and min(below) == 0 and {x + 1 for x in below} == above:
            raise InputError(
                f"The tables cannot be joined by {joined}, because one counts from 0 and the other "
                "from 1. Each row might get its neighbour's values.\nNumber them in the same way."
            )
        if above and 0 in below - above and {x - 1 for x in above} <= below:
            doubt = "Only one of them has a 0. Check that a number means the same in both."
        elif ours == theirs:
            continue
        else:
            doubt = _session_doubt(*cells) if i else _id_doubt((ours, theirs), cells)
        if doubt:
            monitor.notice(f"The tables are joined by {joined}. {doubt}")


def _session_doubt(ours: Sequence[str], theirs: Sequence[str]) -> str:
    if _session_set(ours) == _session_set(spelled_as(ours, theirs)):
        return ""
    return (
        "The two columns do not list the same sessions. Check that a value means the same visit "
        "in both."
    )


def _id_doubt(names: Sequence[str], columns: Sequence[Sequence[str]]) -> str:
    for name, ids in zip(names[::-1], columns[::-1], strict=True):
        if not heuristics.is_subject_name(name) and are_serial(ids):
            return f"Check that '{name}' holds IDs, and does not merely count the rows."
    return ""


def _session_set(cells: Sequence[str]) -> set[tuple]:
    return {session_value(cell) for cell in set(cells) if cell}


def _numbers(cells: Sequence[str]) -> set[int]:
    """Return the numbers that the labels are, as 3 for sub-03, or none unless all are numbers."""
    words = [session_key(" ".join(id_key(x))) for x in set(cells) if x]
    are_numbers = all(len(x) == 1 and x[0].isdecimal() and len(x[0]) < 10 for x in words)
    return {int(x[0]) for x in words} if are_numbers else set()


def _check_other_ids(left: KeyedTable, right: KeyedTable, rows: Sequence[JoinedRow]) -> None:
    """Refuse a match of short numbers if the tables' codes would pair the rows otherwise."""
    if not (are_short_numbers(left.ids) or are_short_numbers(right.ids)):
        return
    names = [x for x in left.table.names if x == left.keys[0] or _is_own_id(x)]
    for ours, theirs in coded_pairs(left.table, right.table, names):
        cells = left.table.cells(ours), right.table.cells(theirs)
        for first, second in ((cells[0][x], cells[1][y]) for x, y, _ in rows if y is not None):
            if first and second and plain_id(first) != plain_id(second):
                raise InputError(
                    f"The tables' IDs contradict each other. Joined by '{left.keys[0]}' and "
                    f"'{right.keys[0]}', {first} of {left.table.title} would get the row of "
                    f"{right.table.path} that has {second} in column '{theirs}'.\n"
                    "Use one name in both tables for the column of subject IDs."
                )


def _is_own_id(name: str) -> bool:
    return heuristics.is_subject_name(name) or heuristics.is_generic_id(name)


def _notice_ignored_times(left: KeyedTable, right: KeyedTable, monitor: Monitor) -> None:
    """Doubt a join by subject alone, if a column such as "time" holds the left's sessions."""
    sessions = session_columns(left.table) if len(left.keys) == 1 else []
    for ours, theirs in product(sessions, time_columns(right.table)):
        known, found = _session_set(left.table.cells(ours)), _session_set(right.table.cells(theirs))
        if found and found <= known and len(known) > 1:
            monitor.notice(
                f"{right.table.path} is joined by subject alone, so its values are used for all of "
                f"a subject's sessions. If its column '{theirs}' is the session, rename it {ours}."
            )


def _notice_unmatched(
    left: KeyedTable,
    right: KeyedTable,
    rows: Sequence[JoinedRow],
    unused: Sequence[int],
    monitor: Monitor,
) -> None:
    if lacking := [left.describe(x.left) for x in rows if x.right is None and left.ids[x.left]]:
        monitor.notice(
            f"{right.table.path} has no row for {listing(lacking, 10)}, so its columns are missing "
            f"values there.{_for_all_sessions(right)}"
        )
    if unused:
        monitor.notice(
            f"Left out for having no row in {left.table.title}: {count(len(unused), 'row')} of "
            f"{right.table.path} ({listing((right.describe(x) or 'no ID' for x in unused), 10)})."
        )
