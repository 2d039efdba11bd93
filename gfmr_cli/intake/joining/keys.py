"""Finding the columns by which two tables are joined: the subject, and any session or run."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns import heuristics
from gfmr_cli.intake.pairing.ids import (
    are_short_numbers,
    concatenate,
    id_key,
    id_tokens,
    in_one_spelling,
)
from gfmr_cli.intake.pairing.joining import session_key
from gfmr_cli.intake.pairing.sessions import may_be_session, session_word
from gfmr_cli.tables.cells import to_number_by_own_mark
from gfmr_cli.tables.reading import Table, clean_text

Pair = tuple[str, str]  # a column of the left table, and one of the right
_RECORD_ID = re.compile(r"(?i)(record|study)[ _.-]?id")  # as REDCap calls the subject


@dataclass(frozen=True)
class KeyedTable:
    table: Table
    keys: Sequence[str]  # the subject's column, and then any of sessions

    @property
    def ids(self) -> Sequence[str]:
        return self.table.cells(self.keys[0])

    def describe(self, row: int) -> str:
        """Return a row's keys as a message gives them, such as "sub-01 ses-2"."""
        return " ".join(self.table.cells(name)[row] for name in self.keys).strip()

    def repeats(self) -> list[list[int]]:
        """Return the sets of rows that have the same keys. Rows without an ID do not count."""
        rows = dict[tuple, list[int]]()
        sessions = (map(session_value, self.table.cells(name)) for name in self.keys[1:])
        for row, key in enumerate(zip(in_one_spelling(self.ids), *sessions, strict=True)):
            if key[0]:
                rows.setdefault(key, []).append(row)
        return [same for same in rows.values() if len(same) > 1]

    def repeat_error(self, repeats: Sequence[Sequence[int]], advice: str) -> InputError:
        source = self.table.source_of(self.keys[-1])
        lines = (listing(dict.fromkeys(source.lines[row] for row in x), 3) for x in repeats)
        names = (self.describe(rows[0]) for rows in repeats)
        examples = map("{} (lines {})".format, names, lines)
        return InputError(
            f"The tables cannot be joined, because {source.path} has more than one row with the "
            f"same {' and '.join(self.keys)}: {listing(examples, 3)}.\n{advice}"
        )


def with_keys(left: Table, right: Table, id_column: str | None) -> tuple[KeyedTable, KeyedTable]:
    """Return the two tables, each with the columns by which it is joined to the other."""
    named, *named_sessions = _named_columns(id_column, left, right)
    subject = _subject_pair(left, right, named)
    sessions = _shared([x for x in named_sessions if x in left.names], right.names)
    sessions = sessions or _session_pair(left, right, False) + _session_pair(left, right, True)
    # A column such as "month" is a key only if both have it, and subjects repeat without it.
    times = _shared(time_columns(left), time_columns(right))
    if not sessions and times and KeyedTable(right, subject[1:]).repeats():
        sessions = times[:1]
    ours, theirs = zip(subject, *sessions, strict=True)
    return KeyedTable(left, ours), KeyedTable(right, theirs)


def _shared(ours: Sequence[str], theirs: Sequence[str]) -> list[Pair]:
    return [(x, x) for x in ours if x in theirs]


def _session_pair(left: Table, right: Table, is_run: bool) -> list[Pair]:
    """Return at most one pair: of the same name, or else with the most cells in common."""
    ours, theirs = _sessions(left, is_run), _sessions(right, is_run)
    pairs = _shared(ours, theirs) or sorted(
        product(ours, theirs), key=lambda x: -len({*left.cells(x[0])} & {*right.cells(x[1])})
    )
    return pairs[:1]


def refuse_repeats(keyed: KeyedTable, rows: Collection[int]) -> None:
    """Refuse a table in which nothing tells some of these rows apart as different scans."""
    table = keyed.table
    own = [*keyed.keys, *_subjects(table), *session_columns(table)]
    whole = KeyedTable(table, list(dict.fromkeys(own)))
    repeats = [x for x in whole.repeats() if x[0] in rows]
    if repeats and not _lists_scans(whole, repeats):
        raise whole.repeat_error(repeats, "Remove or correct one of the rows.")


def session_columns(table: Table) -> list[str]:
    return _sessions(table, False) + _sessions(table, True)


def session_value(cell: str) -> tuple:
    """Return a form in which ses-01, 1 and 1.0 are one session, and −1 is another."""
    words = session_key(cell)
    number = to_number_by_own_mark(cell)
    if number is None and len(words) == 1:
        number = to_number_by_own_mark(words[0])
    return words if number is None else (number,)


def plain_id(cell: str) -> str:
    """Return an ID without its separators or leading zeros, for a rough comparison."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", concatenate(id_tokens(cell)))


def coded_pairs(left: Table, right: Table, names: Iterable[str]) -> Iterator[Pair]:
    """Pair these columns of the left with any of the right that holds mostly the same codes.

    Short numbers do not count, since two tables may share ages or row numbers by chance.
    """

    def are_codes(table: Table, name: str) -> bool:
        sample = [x for x in table.cells(name)[:200] if x]
        return heuristics.could_be_ids(sample) and not are_short_numbers(sample)

    on_left = {x: _id_set(left, x) for x in names if are_codes(left, x)}
    others = dict.fromkeys(right.header) if on_left else ()
    on_right = {x: _id_set(right, x) for x in others if are_codes(right, x)}
    for (name, ours), (other, theirs) in product(on_left.items(), on_right.items()):
        is_unique = len(ours) > 0.9 * len(left.rows) or len(theirs) > 0.9 * len(right.rows)
        may_be_ids = is_unique or heuristics.is_id_name(name) or heuristics.is_id_name(other)
        if may_be_ids and 2 * len(ours & theirs) > min(len(ours), len(theirs)):
            yield name, other


def _named_columns(id_column: str | None, *tables: Table) -> list[str]:
    whole = clean_text(id_column or "")
    is_one_name = any(whole in x.names for x in tables)
    return [whole] if is_one_name else list(map(clean_text, whole.split(",")))


def _subject_pair(left: Table, right: Table, named: str) -> Pair:
    """Take the most trustworthy pair of columns that have some IDs in common."""
    tried = []
    for pairs in _candidate_pairs(left, right, named):
        tried += pairs
        found = [(x, y) for x, y in pairs if _id_set(left, x) & _id_set(right, y)]
        # Of columns that both have, any will do: the others must agree, as all shared ones must.
        if len(found) > 1 and any(x != y for x, y in found):
            _require_one_meaning(left, [x for x, _ in found])
            _require_one_meaning(right, [y for _, y in found])
        if found:
            return max(found, key=lambda x: (x[0].casefold() != "id", len(_id_set(right, x[1]))))
    if tried:
        return tried[0]  # It is refused later, with examples of both columns.
    table = right if _subjects(left) or _generic_ids(left) else left
    raise InputError(
        f"The tables cannot be joined, because {table.title} has no column of subject IDs in "
        f"common with the other table. Its columns are {listing(table.names, 8)}.\n"
        "Give the ID column the same name in both tables, and name it with --id-column."
    )


def _candidate_pairs(left: Table, right: Table, named: str) -> Iterator[list[Pair]]:
    """Yield sets of pairs, from the most trustworthy to the least. The last is slow to find."""
    yield [(named, named)] * (named in left.names and named in right.names)
    subjects = _subjects(left), _subjects(right)
    yield _shared(*subjects)
    yield list(product(subjects[0], subjects[1]))
    yield _shared(_generic_ids(left), _generic_ids(right))
    shared = _shared(_named_ids(left), _named_ids(right))
    yield [x for x in shared if _may_identify(left, right, x[0])]
    yield list(product(_likeliest_ids(left, named), _likeliest_ids(right, named)))
    paths = heuristics.path_columns(left)
    names = [x for x in dict.fromkeys(left.header) if x not in paths]
    names = [x for x in names if x in right.header or not x or heuristics.is_id_name(x)]
    coded = list(coded_pairs(left, right, names))
    yield [(x, y) for x, y in coded if x == y] or coded


def _likeliest_ids(table: Table, named: str) -> list[str]:
    if named in table.names:
        return [named]
    records = [x for x in _named_ids(table) if _RECORD_ID.fullmatch(x)]
    return _subjects(table) or _generic_ids(table) or records


def _require_one_meaning(table: Table, names: Sequence[str]) -> None:
    if len({tuple(map(id_key, table.cells(name))) for name in names}) > 1:
        raise InputError(
            f"{table.title} has several columns that may hold the subject IDs: "
            f"{listing(dict.fromkeys(names))}.\n"
            "Use one name in both tables for the column of subject IDs."
        )


def _id_set(table: Table, name: str) -> set[str]:
    return {plain_id(x) for x in set(table.cells(name)) if x}


def _named_ids(table: Table) -> list[str]:
    names = (x for x in table.names if heuristics.is_id_name(x) and any(table.cells(x)))
    return [x for x in names if not session_word(x, table.cells(x))]


def _subjects(table: Table) -> list[str]:
    return [x for x in _named_ids(table) if heuristics.is_subject_name(x) and _are_ids(table, x)]


def _generic_ids(table: Table) -> list[str]:
    return [x for x in _named_ids(table) if heuristics.is_generic_id(x) and _are_ids(table, x)]


def _are_ids(table: Table, name: str) -> bool:
    """A 0/1 column named "patient" is a diagnosis, and not an ID."""
    cells = table.cells(name)
    return heuristics.has_id_values(name, cells) or all(x.startswith("sub-") for x in cells)


def _may_identify(left: Table, right: Table, name: str) -> bool:
    """A column such as site_id is a key only of a table that has one row for each site."""
    cells = right.cells(name)
    return bool(_RECORD_ID.fullmatch(name)) or _are_ids(left, name) or len({*cells}) == len(cells)


def _sessions(table: Table, is_run: bool) -> list[str]:
    words = ((x, session_word(x, table.cells(x))) for x in table.names)
    return [x for x, word in words if word and (word == "run") == is_run and any(table.cells(x))]


def time_columns(table: Table) -> list[str]:
    """Return the columns whose names, such as "time", may or may not mean a session."""
    return [x for x in table.names if may_be_session(x, ()) and not session_word(x, ())]


def _lists_scans(keyed: KeyedTable, repeats: Sequence[Sequence[int]]) -> bool:
    """Whether the repeated rows are a subject's several scans, and not a mistake.

    They are if each has its own image or time, or if most rows are repeats and none is a mere copy.
    """
    table = keyed.table
    for cells in map(table.cells, [*heuristics.path_columns(table), *time_columns(table)]):
        if all(len({cells[row] for row in rows}) == len(rows) for rows in repeats):
            return True
    named = [i for i, name in enumerate(table.header) if name]
    copies = Counter(tuple(table.rows[row][i] for i in named) for x in keyed.repeats() for row in x)
    return 2 * copies.total() > len(table.rows) and max(copies.values()) == 1
