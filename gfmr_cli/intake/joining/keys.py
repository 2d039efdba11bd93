"""Finding the columns by which tables are joined: the subject, and any session or run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns import heuristics
from gfmr_cli.intake.pairing.ids import are_short_numbers, id_key, in_one_spelling
from gfmr_cli.intake.pairing.joining import session_key
from gfmr_cli.intake.pairing.sessions import may_be_session, session_word
from gfmr_cli.tables.cells import to_number_by_own_mark
from gfmr_cli.tables.reading import Table, clean_text

SUBJECT, SESSION, RUN = "subject", "session", "run"
ID_ADVICE = "Give the ID column the same name in every table, and name it with --id-column."


@dataclass(frozen=True)
class KeyedTable:
    table: Table
    keys: dict[str, str]  # its key columns, by what they identify; the subject comes first

    def cells(self, key: str) -> Sequence[str]:
        return self.table.cells(self.keys[key])

    def describe(self, row: int) -> str:
        """Return a row's keys as a message gives them, such as "sub-01 ses-2"."""
        return " ".join(self.cells(key)[row] for key in self.keys).strip()


def with_keys(table: Table, others: Sequence[Table], id_column: str | None) -> KeyedTable:
    """Find a table's keys, and refuse it if they repeat. `others` are those that it joins."""
    whole = clean_text(id_column or "")
    is_one_name = any(whole in x.names for x in (table, *others))
    first, *named = [whole] if is_one_name else map(clean_text, whole.split(","))
    subject = first if first in table.names else _subject_column(table, others)
    keys = {SUBJECT: subject}
    rest = [x for x in table.names if x != subject and any(table.cells(x))]
    for key, name in zip((SESSION, RUN), named, strict=False):
        keys |= {key: name} if name in rest else {}
    for name in _shared_first(rest, others):
        if (word := session_word(name, table.cells(name))) and name not in keys.values():
            keys.setdefault(RUN if word == RUN else SESSION, name)
    # A column such as "time" or "month" is a key only where subjects repeat and nothing else is.
    if len(keys) == 1 and _repeats(table, [subject]):
        times = (x for x in _shared_first(rest, others) if may_be_session(x, table.cells(x)))
        if time := next((x for x in times if not _repeats(table, [subject, x])), None):
            keys[f"column {time}"] = time
    keyed = KeyedTable(table, keys)
    if (repeats := _repeats(table, list(keys.values()))) and not _lists_scans(table, repeats):
        raise repeat_error(keyed, list(keys), repeats, "Remove or correct one of the rows.")
    return keyed


def repeat_error(
    keyed: KeyedTable, keys: Sequence[str], repeats: Sequence[Sequence[int]], advice: str
) -> InputError:
    """Return the error for the sets of rows that have the same `keys`."""
    table, columns = keyed.table.source_of(keyed.keys[keys[-1]]), [keyed.keys[x] for x in keys]

    def described(rows: Sequence[int]) -> str:
        name = " ".join(keyed.cells(key)[rows[0]] for key in keys).strip()
        return f"{name} (lines {listing(dict.fromkeys(table.lines[row] for row in rows), 3)})"

    return InputError(
        f"The tables cannot be joined, because {table.path} has more than one row with the same "
        f"{' and '.join(columns)}: {listing(map(described, repeats), 3)}.\n{advice}"
    )


def session_value(cell: str) -> tuple:
    """Return a form in which ses-01, 1 and 1.0 are one session, and −1 is another."""
    words = session_key(cell)
    number = to_number_by_own_mark(cell)
    if number is None and len(words) == 1:
        number = to_number_by_own_mark(words[0])
    return words if number is None else (number,)


def _subject_column(table: Table, others: Sequence[Table]) -> str:
    """Prefer a name such as participant_id, then any ID's name, and last a shared set of codes."""
    ids = [x for x in table.names if heuristics.is_id_name(x) and any(table.cells(x))]
    ids = [x for x in ids if not session_word(x, table.cells(x))]
    of_subjects = [x for x in ids if heuristics.is_subject_name(x)]
    of_subjects = [x for x in of_subjects if _may_identify(table, x)]
    generic = [x for x in ids if heuristics.is_generic_id(x) and _may_identify(table, x)]
    coded = [x for x in dict.fromkeys(table.header) if _holds_shared_codes(table, x, others)]
    shared = [x for x in ids if _is_shared(x, others) and _identifies_rows(table, x, others)]
    for names in of_subjects, generic, shared, coded:
        if len(names := [x for x in names if _is_shared(x, others)] or names) == 1:
            return names[0]
        if names:
            return _one_of(table, names)
    raise InputError(
        f"The tables cannot be joined, because {table.path} has no column of subject IDs. Its "
        f"columns are {listing(table.names, 8)}.\n{ID_ADVICE}"
    )


def _one_of(table: Table, names: Sequence[str]) -> str:
    if len({tuple(map(id_key, table.cells(name))) for name in names}) == 1:
        return names[0]
    raise InputError(
        f"{table.path} has several columns that may hold the subject IDs: {listing(names)}.\n"
        "Use --id-column to name the one by which the tables are to be joined."
    )


def _may_identify(table: Table, name: str) -> bool:
    """A 0/1 column named "patient" is a diagnosis, and not an ID."""
    cells = table.cells(name)
    return heuristics.has_id_values(name, cells) or all(x.startswith("sub-") for x in cells)


def _identifies_rows(table: Table, name: str, others: Sequence[Table]) -> bool:
    """Whether some table has one row for each of the column's values, but for a stray repeat."""
    columns = (x.cells(name) for x in (table, *others) if name in x.header)
    return any(len(set(cells)) > 0.9 * len(cells) for cells in columns)


def _holds_shared_codes(table: Table, name: str, others: Sequence[Table]) -> bool:
    """Whether a column of any name, or of none, holds IDs that another table has too.

    Short numbers do not count, since two tables may share ages or row numbers by chance.
    """
    cells = table.cells(name)
    if not heuristics.could_be_ids(cells) or are_short_numbers(cells):
        return False
    if name in heuristics.path_columns(table):
        return False
    own = set(map(id_key, cells))
    for other in others:
        for column in (x for x in other.header if x in (name, "") or heuristics.is_id_name(x)):
            theirs = other.cells(column)
            is_unique = any(len(set(x)) > 0.9 * len(x) for x in (cells, theirs))
            n_shared = len(own & set(map(id_key, theirs)))
            if is_unique and 2 * n_shared > min(len(own), len(set(theirs))):
                return True
    return False


def _is_shared(name: str, others: Sequence[Table]) -> bool:
    return any(name in x.names for x in others)


def _shared_first(names: Sequence[str], others: Sequence[Table]) -> list[str]:
    return sorted(names, key=lambda name: not _is_shared(name, others))


def _repeats(table: Table, names: Sequence[str]) -> list[list[int]]:
    """Return the sets of rows that agree in these columns. Rows without an ID do not count."""
    rows = dict[tuple, list[int]]()
    sessions = (map(session_value, table.cells(name)) for name in names[1:])
    for row, key in enumerate(zip(in_one_spelling(table.cells(names[0])), *sessions, strict=True)):
        if key[0]:
            rows.setdefault(key, []).append(row)
    return [same for same in rows.values() if len(same) > 1]


def _lists_scans(table: Table, repeats: Sequence[Sequence[int]]) -> bool:
    """Whether the repeated rows are a subject's several scans, and not a mistake.

    They are if each names its own image, or if most rows are repeats and none is a mere copy.
    """
    for paths in map(table.cells, heuristics.path_columns(table)):
        if all(len({paths[row] for row in rows}) == len(rows) for rows in repeats):
            return True
    named = [i for i, name in enumerate(table.header) if name]
    copies = Counter(tuple(table.rows[row][i] for i in named) for x in repeats for row in x)
    return 2 * copies.total() > len(table.rows) and max(copies.values()) == 1
