"""Wide tables with a column for each subject, as TRACULA writes them, and their transposition."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.columns.roles import ColumnOptions
from gfmr_cli.intake.columns.stored_roles import StoredRoles
from gfmr_cli.intake.pairing.ids import are_serial, are_short_numbers, id_key, plain_integer, tokens
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.curve.column_names import anatomical
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.outcomes.wide import WideTable
from gfmr_cli.tables.reading import Table, clean_text

# The column of IDs that a transposed table gains. A stored fit with this column was transposed.
HEADER_IDS = "ID in the header"
NEARLY_ALL = 0.8
MIN_SQUARE = 12  # A smaller table may be smoother in one direction by chance.
_SUBJECT = re.compile(r"(?i)sub-\w.*|(sub|subj|subject|participant|patient)[ _.-]?\d+([\W_].*)?")
_PLACE = re.compile(
    r"(?i)(pos(ition)?|point|node|time|minute|hour|slice|dist(ance)?|arc.?length|index|region|roi"
    r"|label|parcel|struct(ure)?)([ _.-]?(id|name|number|index|mm))?"
)


@dataclass(frozen=True)
class _Subjects:
    """The columns that are named for subjects."""

    ids: dict[int, str]  # by column
    is_certain: bool


def with_a_row_per_scan(
    wide: WideTable,
    table: Table | None,
    options: ColumnOptions,
    stored: StoredRoles | None,
    monitor: Monitor,
) -> WideTable:
    """Return the table, transposed if its columns are the subjects. Refuse it if they may be.

    A stored fit keeps the reading that it had.
    """
    as_named = _with_first_row_as_header(wide)
    if options.points and all(clean_text(x) in wide.header for x in options.points.split(":")):
        return wide
    subjects = None if _has_rows_of(wide, table) else _subject_columns(as_named, table)
    if not (subjects or stored) and table and (clue := _transposed_without_ids(wide, table)):
        raise InputError(
            f"{wide.path} seems to have a column for each subject: {clue}.\n"
            "Transpose it, or add the IDs in its header to the table of covariates, as a column. "
            "If each row is in fact a scan, name the columns to fit with --points FIRST:LAST."
        )
    if not subjects or (options.match == "order" and not subjects.is_certain):
        return wide
    examples = listing((as_named.header[i] for i in subjects.ids), 3)
    if stored and not stored.has_column(HEADER_IDS):
        if subjects.is_certain:
            monitor.notice(
                f"{wide.path.name} has a column for each subject ({examples}), but the stored fit "
                "read each row as a subject, and this run does the same. To correct that, run gfmr "
                "fit again with --force."
            )
        return wide
    if not (subjects.is_certain or stored):
        raise InputError(
            f"{wide.path} seems to have a column for each subject: {examples}.\n"
            "Transpose it, so that each scan is a row with its ID. If each row is in fact a scan, "
            "name the columns to fit with --points FIRST:LAST."
        )
    monitor.notice(
        f"{wide.path.name} has a column for each subject ({examples}), so it is read transposed."
    )
    return _transposed(as_named, subjects.ids)


def _with_first_row_as_header(wide: WideTable) -> WideTable:
    """Numbered subjects make a header that looks like one more row."""
    if wide.has_header:
        return wide
    header = [clean_text(cell) for cell in wide.rows[0][1]]
    return WideTable(wide.path, header, wide.rows[1:], wide.delimiter, True)


def _has_rows_of(wide: WideTable, table: Table | None) -> bool:
    """Return at once whether the first column has the name and the IDs of one of the covariates."""
    name = wide.header[0]
    if not table or name not in table.names or _SUBJECT.fullmatch(wide.header[-1]):
        return False
    cells = wide.column(0)
    return set(cells[:20]) <= set(table.cells(name)) and not are_serial(cells)


def _subject_columns(wide: WideTable, table: Table | None) -> _Subjects | None:
    """Compare the header with each column of the covariates that could hold IDs."""
    shared, n_rows = (set(table.names), len(table.rows)) if table else (set(), 0)
    header = {i: x for i, x in enumerate(wide.header) if x and x not in shared}
    if len(header) < 3:
        return None
    lists = list(filter(None, (_as_ids(table.cells(x)) for x in table.header))) if table else []
    leading = [i for i in range(3) if not _PLACE.fullmatch(wide.header[i])]
    texts = [wide.column(i) for i in leading if not wide.holds_numbers(i)]
    for cells, ids in itertools.product(texts, lists):
        if _n_shared(cells, ids) > min(len(set(cells)), len(ids)) / 2:
            return None  # The rows are named for the subjects.
    # R puts an X before a name that is a number.
    numbers = {i: x.lstrip("X") for i, x in header.items() if re.fullmatch(r"X?\d+(\.0)?", x)}
    if len(numbers) > len(header) / 2:
        labels = [wide.column(i) for i in leading if i not in numbers]
        return next(filter(None, (_by_number(wide, numbers, x, labels) for x in lists)), None)
    for found in filter(None, (_by_name(header, ids) for ids in lists)):
        rows_fit_better = len(wide.rows) == n_rows and len(found) < NEARLY_ALL * n_rows
        return _Subjects(found, len(set(found.values())) == len(found) and not rows_fit_better)
    named = {i: x for i, x in header.items() if _SUBJECT.fullmatch(x)}
    has_ids = any(_SUBJECT.fullmatch(cells[0]) for cells in texts if cells)
    return _Subjects(named, True) if len(named) > len(header) / 2 and not has_ids else None


def _transposed_without_ids(wide: WideTable, table: Table) -> str:
    """Return the evidence that the columns of a table without IDs are the subjects, or "".

    In a square table, neighbouring points of a curve are alike, and neighbouring subjects are not.
    """
    columns = [i for i, x in enumerate(wide.header) if x and not _PLACE.fullmatch(x)]
    if len(columns) != len(table.rows) or not all(map(wide.holds_numbers, columns)):
        return ""
    samples = [wide.sample(i) for i in columns]
    if any((x == x.round()).all() for x in samples[:3]) or {*wide.header} & {*table.names} - {""}:
        return ""  # The rows may have IDs.
    if not all(wide.holds_numbers(i) for i, name in enumerate(wide.header) if not name):
        return ""
    clue = (
        f"{table.path.name} has {count(len(columns), 'row')}, and {wide.path.name} has as many "
        "columns of numbers"
    )
    if len(wide.rows) != len(columns):
        return clue if len(wide.rows) > len(columns) else ""
    if len(columns) < MIN_SQUARE or len(set(map(len, samples))) > 1:
        return ""
    values = np.array(samples)
    values -= values.mean(axis=0) + values.mean(axis=1, keepdims=True) - values.mean()
    across, down = (np.median(np.abs(np.diff(values, axis=axis))) for axis in (0, 1))
    return f"{clue}, which vary smoothly from row to row" if across > 1.5 * down else ""


def _as_ids(cells: Sequence[str]) -> list[str]:
    """Return a column's distinct cells if they could name the subjects of its rows; else none."""
    distinct = [x for x in dict.fromkeys(cells) if x]
    if any(looks_numeric(x) and not plain_integer(x).isdecimal() for x in distinct[:20]):
        return []
    least = len(cells) if are_short_numbers(distinct) else len(cells) / 5
    return distinct if len(distinct) >= max(least, 3) else []


def _n_shared(cells: Sequence[str], ids: Sequence[str]) -> int:
    return len(set(map(id_key, set(cells))) & set(map(id_key, ids)))


def _by_name(header: dict[int, str], ids: Sequence[str]) -> dict[int, str]:
    """Return the ID of each column that is named by one, alone or as in FA_sub-01, if many are."""
    whole, found = set(map(id_key, ids)), {}
    inner = {tuple(x.text for x in tokens(each)): each for each in ids if not looks_numeric(each)}
    lengths = sorted(set(map(len, inner)) - {0}, reverse=True)
    for i, name in header.items():
        parts = tuple(x.text for x in tokens(name))
        within = (parts[j : j + n] for n in lengths for j in range(len(parts) - n + 1))
        if id_key(name) in whole:
            found[i] = name
        elif key := next((x for x in within if x in inner and len("".join(x)) > 1), None):
            found[i] = inner[key]
    return found if len(set(found.values())) > max(2, min(len(header), len(ids)) / 2) else {}


def _by_number(
    wide: WideTable, numbers: dict[int, str], ids: Sequence[str], labels: Sequence[Sequence[str]]
) -> _Subjects | None:
    """Numbers in a header are mostly positions, which can equal the subjects' numbers by chance."""
    header, steps = list(numbers.values()), np.diff(np.array(list(numbers.values()), float))
    n_found, n_rows = _n_shared(header, ids), len(wide.rows)
    if len(set(header)) < len(header) or n_found < NEARLY_ALL * min(len(header), len(ids)):
        return None
    may_be_chance = len(set(steps)) <= 2 or are_short_numbers(header) or are_serial(ids)
    is_one_to_one = n_found >= NEARLY_ALL * max(len(header), len(ids))
    if not is_one_to_one and (may_be_chance or len(ids) in (n_rows, n_rows + 1)):
        return None
    names_places = wide.header[0] != "index" and _PLACE.fullmatch(wide.header[0])
    if names_places or any(np.mean(anatomical(cells)) > 0.5 for cells in labels):
        return _Subjects(numbers, True)
    is_monotonic = bool((steps > 0).all() or (steps < 0).all())
    if any(_n_shared(cells, ids) > len(set(cells)) / 2 for cells in labels) and is_monotonic:
        return None
    if not (is_monotonic and are_short_numbers(header)):
        return _Subjects(numbers, True)
    rows_may_fit = len(ids) == n_rows and (bool(labels) or n_found < max(len(header), len(ids)))
    return None if rows_may_fit else _Subjects(numbers, False)


def _transposed(wide: WideTable, ids: dict[int, str]) -> WideTable:
    """A column of numbers that is neither a known subject nor a place is taken for a subject."""

    def is_label(i: int) -> bool:
        if not wide.header[i] or _PLACE.fullmatch(wide.header[i]) or not wide.holds_numbers(i):
            return True
        steps = np.diff(wide.sample(i))
        return i < min(ids) and len(steps) > 5 and bool((steps > 0).all() or (steps < 0).all())

    labels = [i for i in range(len(wide.header)) if i not in ids and is_label(i)]
    line = max(wide.rows[0][0] - 1, 1)
    rows = [
        (line, [ids.get(i, name), *wide.column(i)])
        for i, name in enumerate(wide.header)
        if i not in labels
    ]
    names = _row_names(wide, [i for i in labels if any(wide.column(i))])
    return WideTable(wide.path, [HEADER_IDS, *names], rows, wide.delimiter, True)


def _row_names(wide: WideTable, labels: list[int]) -> list[str]:
    """Return the label that tells the rows apart, preferring names to numbers; or else 1, 2, 3…"""
    if not labels:
        return [str(i + 1) for i in range(len(wide.rows))]
    for i in sorted(labels, key=lambda i: (wide.holds_numbers(i), not wide.header[i])):
        cells = [clean_text(cell) for cell in wide.column(i)]
        if (
            all(cells)
            and len(set(cells)) == len(cells)
            and (wide.header[i] or not any(wide.header[j] for j in labels))
        ):
            return cells
    raise InputError(
        f"{wide.path} has a column for each subject, but no column has a distinct name for each of "
        f"its {count(len(wide.rows), 'row')}.\nFit one tract at a time, or reshape it to a long "
        "table and use --value, --position and --series."
    )
