"""Detecting files or curves whose numbers are a count, and not the IDs that they resemble.

A program that counts from 0 writes subject 1 as number 0. All the other numbers then match an ID,
and each is the neighbour's. Only the ends of the two ranges, and the numbers that each skips, can
show this.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from gfmr_cli.errors import InputErrors
from gfmr_cli.intake.columns.evidence import Evidence, FileNames, LabelledCurves
from gfmr_cli.intake.columns.roles import Key, Role
from gfmr_cli.intake.pairing.ids import Words, id_key, plain_integer
from gfmr_cli.intake.pairing.joining import join_curves
from gfmr_cli.intake.pairing.matching import Hits
from gfmr_cli.intake.pairing.pairs import Pairing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.reading import Table

MAX_SERIES = 30  # the most prefixes, such as HC and PAT, that may each have their own count
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})([^0-9]*)", re.DOTALL)
_ZERO = re.compile(r"(?<!\d)0+(?!\d)")
# fslsplit and dual_regression count from 0, whether or not that file is among those given.
_FROM_ZERO = re.compile(r"(?<![a-z])vol\d{4}(?!\d)|dr_stage\d_subject\d{5}")

Numbered = tuple[Words, int]  # an ID's series, which is what surrounds its number, and the number


@dataclass(frozen=True)
class _Series:
    """The numbers of one series of IDs, on both sides."""

    outcomes: Mapping[int, int]  # each outcome's number
    rows: Mapping[int, int]  # each row's number
    is_known_count: bool  # The program that named the files counts from 0.
    is_named_by_id: bool  # The outcomes' names spell the IDs out, as sub-01 does.

    def gain(self, shift: int) -> int:
        """Return how many more numbers would have a row if `shift` were added to each."""
        numbers, ids = set(self.outcomes.values()), set(self.rows.values())
        return len({x + shift for x in numbers} & ids) - len(numbers & ids)

    def counts_from(self, start: int) -> bool:
        """Return whether the outcomes' numbers are consecutive, from `start`."""
        numbers = set(self.outcomes.values())
        return numbers == set(range(start, start + len(numbers)))


def check_numbering(
    pairing: Pairing, rejected: Collection[int], errors: InputErrors, monitor: Monitor
) -> None:
    """Refuse numbers that fit the IDs better if shifted, and report those that fit as well.

    `rejected` holds the rows that --where does not keep.
    """
    keys = pairing.roles.keys
    if not keys or keys[0].role is not Role.ID:
        return
    for series in _all_series(pairing.table, pairing.evidence, keys[0], pairing.names):
        if finding := _finding(series, pairing):
            fault, is_likely = finding
            if is_likely:
                errors.add_suspicion(f"{fault}\n{_advice(series, pairing)}")
            else:
                monitor.notice(
                    f"{fault} gfmr has paired equal numbers. If that is wrong, "
                    f"{_remedy(series, pairing)}."
                )
            return
    if shifted := _shifted_curve_sessions(pairing, rejected):
        errors.add_suspicion(shifted)


def are_counted(table: Table, files: FileNames, name: str) -> bool:
    """Return whether the files count from 0, and so say nothing of IDs that do not."""
    series = _all_series(table, files, Key(Role.ID, name), list(map(str, files.files)))
    return any(
        (x.is_known_count or x.counts_from(0)) and 0 not in x.rows.values() and not x.is_named_by_id
        for x in series
    )


def _shifted_curve_sessions(pairing: Pairing, rejected: Collection[int]) -> str | None:
    """Return a message if the two tables of a study of curves number their sessions differently."""
    table, curves, keys = pairing.table, pairing.evidence, pairing.roles.keys[:2]
    if (
        not isinstance(curves, LabelledCurves)
        or len(keys) < 2
        or _have_same_values(table, curves, keys[1])
    ):
        return None
    ids, rows = table.cells(keys[0].name), defaultdict(set)
    for row, cell in enumerate(ids):
        rows[cell].add(row)
    by_id, by_both = (join_curves(table, curves.labels, keys[:n]) for n in (1, 2))
    by_id = {i: frozenset(rows[ids[min(x)]]) for i, x in by_id.items()}
    return pairing.shifted_sessions(keys[1].name, by_id, by_both, rejected) if by_both else None


def _have_same_values(table: Table, curves: LabelledCurves, key: Key) -> bool:
    return set(table.cells(key.name)) == set(curves.labels.cells(key.among_curves or ""))


def _finding(series: _Series, pairing: Pairing) -> tuple[str, bool] | None:
    """Return what is suspect, and whether a shift is likelier than a subject who is missing."""
    numbers, ids = set(series.outcomes.values()), set(series.rows.values())
    first = _name(min(series.outcomes, key=series.outcomes.__getitem__), pairing)
    lowest = _id_numbered(min(ids), series, pairing)
    noun, column = pairing.noun, f"column '{pairing.roles.keys[0].name or '(unnamed)'}'"
    risk = f"so each {noun} may be paired with another subject's row"
    is_count = series.counts_from(0) or series.counts_from(1)
    if (0 in numbers or series.is_known_count) and 0 not in ids:
        fault = f"The {noun}s count from 0 ({first}), but the IDs in {column} start at {lowest}"
        # A pilot numbered 0, whose row was removed, leaves one image over and no row.
        lacks_more = ids - numbers or (len(numbers - ids) > 1 and not series.is_named_by_id)
        is_likely = series.gain(1) > 0 or (
            0 in numbers and (series.is_known_count or (series.counts_from(0) and lacks_more))
        )
        if is_likely or series.gain(1) == 0 or series.counts_from(0):
            return f"{fault}, {risk}.", bool(is_likely)
    elif 0 in ids and 0 not in numbers:
        fault = f"The IDs in {column} count from 0 ({lowest}), but the {noun}s start at {first}"
        # Where all have a row either way, a missing subject 1 tells the two readings apart.
        may_be_shifted = series.gain(-1) == 0 and 1 in numbers and not series.is_named_by_id
        if series.gain(-1) > 0 or may_be_shifted:
            return f"{fault}, {risk}.", not may_be_shifted
    elif any(series.gain(shift) == len(numbers - ids) > 1 for shift in (1, -1)):
        fault = (
            f"The {noun}s' numbers, which start at {first}, would all match the IDs in {column} if "
            f"they were shifted by one. Either the {noun}s or the IDs may count from 0"
        )
        return f"{fault}, {risk}.", True
    elif len(numbers) == len(ids) and numbers != ids and is_count and not series.is_named_by_id:
        fault = (
            f"The {noun}s are numbered {min(numbers)} to {max(numbers)}, and {column} has as many "
            f"IDs, but not {min(numbers - ids)}. The {noun}s' numbers may be serial numbers rather "
            "than IDs"
        )
        return f"{fault}, {risk}.", len(numbers - ids) > 1
    return None


def _advice(series: _Series, pairing: Pairing) -> str:
    """Return what to do if the numbers are not the IDs, and what to do if they are."""
    numbers, ids = set(series.outcomes.values()), set(series.rows.values())
    remedy = _remedy(series, pairing)
    remedy = f"{remedy[0].upper()}{remedy[1:]}."
    unpaired = [i for i, number in series.outcomes.items() if number not in ids]
    if 0 in ids and 0 not in numbers:
        otherwise = f"remove the row of {_id_numbered(0, series, pairing)}"
    elif unpaired and not series.is_known_count:
        rest = f" and the other {pairing.noun}s that have no row" * (len(unpaired) > 1)
        otherwise = f"leave out {_name(unpaired[0], pairing)}{rest}"
    else:
        return remedy
    return f"{remedy} If the numbers are the IDs after all, {otherwise}."


def _remedy(series: _Series, pairing: Pairing) -> str:
    """Return how to pair them. Order is offered only if both sides are in numerical order."""
    sides = list(series.outcomes.values()), list(series.rows.values())
    n = len(pairing.names)
    is_in_order = len(pairing.table.rows) == n and all(
        len(side) == n and side == sorted(set(side)) for side in sides
    )
    by_order = f"use --match order to pair the first {pairing.noun} with the first row, or "
    if isinstance(pairing.evidence, LabelledCurves):
        return by_order * is_in_order + "use the same IDs in both tables"
    return by_order * is_in_order + "add a column to the table with each image's path"


def _name(outcome: int, pairing: Pairing) -> str:
    return f"'{pairing.name_of(outcome)}'"


def _id_numbered(number: int, series: _Series, pairing: Pairing) -> str:
    row = next(row for row, x in series.rows.items() if x == number)
    return f"'{pairing.table.cells(pairing.roles.keys[0].name)[row]}'"


def _all_series(table: Table, evidence: Evidence, key: Key, names: Sequence[str]) -> list[_Series]:
    """Return the series that have small numbers on both sides, unless the two sides agree."""
    if isinstance(evidence, LabelledCurves) and _have_same_values(table, evidence, key):
        return []
    cells, hits = table.cells(key.name), _hits(table, evidence, key)
    is_known = isinstance(evidence, FileNames) and all(
        _FROM_ZERO.search(x[-1]) for x in evidence.parts
    )
    unused = set(range(len(cells))).difference(*set(hits.values()))
    has_spare_zero = any(_ZERO.search(cells[row]) for row in unused)
    if not hits or not (len(hits) < len(names) or has_spare_zero or (is_known and unused)):
        return []
    rows = {row: split for row, cell in enumerate(cells) if (split := _numbered(cell))}
    small = {words: row for row, (words, number) in rows.items() if number <= len(names)}
    if not 0 < len(small) <= MAX_SERIES:
        return []

    # An outcome without a row shows its number only to a search for the IDs that are absent.
    spelled = {numbered: cells[row] for row, numbered in rows.items()}
    for words, row in small.items():
        ids = [number for other, number in rows.values() if other == words]
        n = len(names) if len(small) == 1 else min(len(names), 2 * len(ids))
        for number in {*range(n + 1), *(x + step for x in ids for step in (-1, 1))} - {-1}:
            spelled.setdefault((words, number), _renumbered(cells[row], number))
    wider = Table(table.path, [key.name], [[x] for x in spelled.values()], [], table.delimiter)
    fresh = FileNames(evidence.files) if isinstance(evidence, FileNames) else evidence
    possible = list(spelled)
    found = {i: possible[min(x)] for i, x in _hits(wider, fresh, key).items()}
    if any(found.get(i) != rows.get(min(x)) for i, x in hits.items()):
        return []  # The wider search found its numbers in another place.
    is_named = all(_spells_out(names[i], cells[min(x)]) for i, x in hits.items())
    series = (
        _Series(
            {i: number for i, (other, number) in sorted(found.items()) if other == words},
            {row: number for row, (other, number) in rows.items() if other == words},
            is_known and not is_named,
            is_named,
        )
        for words in small
    )
    return [x for x in series if not set(x.outcomes.values()).isdisjoint(x.rows.values())]


def _hits(table: Table, evidence: Evidence, key: Key) -> Hits:
    if isinstance(evidence, LabelledCurves):
        return join_curves(table, evidence.labels, [key])
    assert isinstance(evidence, FileNames)
    return evidence.by_id(table, key.name).hits


def _numbered(identifier: str) -> Numbered | None:
    """Split an ID at its last number. sub-07 and 7 are of one series, and HC07 of another."""
    if not (parts := _NUMBERED.fullmatch(plain_integer(identifier))):
        return None
    return id_key(f"{parts[1]}0{parts[3]}"), int(parts[2])


def _renumbered(identifier: str, number: int) -> str:
    parts = _NUMBERED.fullmatch(plain_integer(identifier))
    assert parts
    return f"{parts[1]}{number:0{len(parts[2])}}{parts[3]}"


def _spells_out(name: str, identifier: str) -> bool:
    """Return whether a name has an ID with letters as it is written, or a BIDS label."""
    if re.search(r"[^\W\d]", identifier):
        return identifier.casefold() in name.casefold()
    return bool(re.search(rf"sub-0*{re.escape(plain_integer(identifier))}(?!\d)", name))
