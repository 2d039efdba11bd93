"""Checking a pairing by order against what the names and the IDs say of that order."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

from gfmr_cli.design.names import natural_key
from gfmr_cli.errors import InputError, count
from gfmr_cli.intake.columns.evidence import Evidence, FileNames, ImageStack
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.pairing.ids import are_serial, plain_integer
from gfmr_cli.intake.pairing.matching import Hits, match_ids, n_ids_found
from gfmr_cli.intake.pairing.sessions import may_be_session
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.reading import Table

# Python sorts by code point, so that it matters what follows the ID: s1.nii comes before s10.nii,
# but s1_T1.nii after s10_T1.nii. Most locales make a shell ignore case and punctuation.
_TEXT_SORTS: tuple[Callable[[str], Any], ...] = (
    str,
    lambda name: name + "_",
    lambda name: re.sub(r"[\W_]", "", name).casefold(),
)


def refuse_alphabetical_order(paths: Sequence[str]) -> None:
    """Refuse numbered paths that are sorted as text, such as s10 before s2."""
    for before, after in itertools.pairwise(paths):
        parts = zip(re.split(r"(\d+)", before), re.split(r"(\d+)", after), strict=False)
        first, second = next(((a, b) for a, b in parts if a != b), ("", ""))
        if (first + second).isdecimal() and len(first) > len(second) and int(first) > int(second):
            raise InputError(
                f"The table has no IDs, and the order of the images is ambiguous: {before} comes "
                f"before {after}, which is alphabetical but not numerical order.\n"
                "Add a column of IDs or paths to the table, or use --match order if its rows are "
                "in the same order as the images."
            )


def refuse_contradicting_titles(stack: ImageStack, ids: Sequence[str]) -> None:
    """Refuse pairing by order if the maps' titles are IDs in another order."""
    hits = _ids_in_titles(stack, ids)
    if wrong := [i for i, rows in hits.items() if i not in rows]:
        raise InputError(
            f"Map {wrong[0]} of {stack.file} is called '{stack.titles[wrong[0]]}', but by order it "
            f"would be paired with the row of '{ids[wrong[0]]}'.\n"
            "Put the table's rows in the order of the maps, or use --match order if they already "
            "are."
        )


def order_notices(
    table: Table, roles: Roles, evidence: Evidence, names: Sequence[str], noun: str, is_asked: bool
) -> list[str]:
    """Say that the order pairs the outcomes, and where a stack's order may not be the table's.

    A stack is usually merged from a sorted list of files. `is_asked` says that the user vouches for
    the order.
    """
    ids = () if roles.names_subjects is None else table.cells(roles.names_subjects)
    first = f" ({ids[0] or f'line {table.lines[0]}'})" if ids else ""
    paired = (
        f"{count(len(names), noun)} are paired with the rows by order: the first, {names[0]}, with "
        f"line {table.lines[0]}{first}. Check the pairs in design.tsv in the results folder."
    )
    if is_asked or isinstance(evidence, FileNames) or _is_order_known(table, evidence, ids):
        return [paired]
    labels = _scan_labels(table, ids)
    rows, labels = [i for i, x in enumerate(labels) if x], list(filter(None, labels))
    as_text = [_first_difference(labels, key) for key in _TEXT_SORTS]
    # Random codes are never sorted by the numbers in them.
    is_numbered = len({re.sub(r"\d+", "", x) for x in labels}) <= len(labels) / 2
    by_number = _first_difference(labels, natural_key) if is_numbered else None
    differences = as_text if all(as_text) else [by_number, *as_text]
    if not (found := next(filter(None, differences), None)):
        return [paired]
    row, other = rows[found[0]], f"{names[rows[found[0]]]} belongs to '{found[1]}'"
    if not all(as_text):
        return [
            f"{paired} The IDs can also be sorted in another way. If the {noun}s are in that other "
            f"order, {other}, and the pairing is wrong."
        ]
    return [
        paired,
        f"The IDs in '{roles.names_subjects or '(unnamed)'}' are not in the order in which a "
        f"wildcard (*) lists files. If the {noun}s were merged from such a list, {other}, but it "
        f"is paired with '{labels[found[0]]}' on line {table.lines[row]}. Put the table's rows in "
        f"the order of the {noun}s, or use --match order if they already are.",
    ]


def _is_order_known(table: Table, evidence: Evidence, ids: Sequence[str]) -> bool:
    """Return whether the maps' titles are the IDs, or mris_preproc merged them by the FSGD."""
    if not isinstance(evidence, ImageStack):
        return False
    suffixes = table.path.suffix.lower(), evidence.file.suffix.lower()
    return suffixes in ((".fsgd", ".mgh"), (".fsgd", ".mgz")) or bool(_ids_in_titles(evidence, ids))


def _ids_in_titles(stack: ImageStack, ids: Sequence[str]) -> Hits:
    """Return the rows that the maps' titles name, if they name most.

    Titles that only count the maps, such as #1 or map 0, are not IDs.
    """
    numbers = [re.sub(r"(?i)^(#|map|column|frame|vol\w*)?[ _-]?", "", x) for x in stack.titles]
    if not ids or not numbers or (all(numbers) and are_serial(numbers)):
        return {}
    hits = match_ids(ids, [[title] for title in stack.titles]).hits
    return hits if n_ids_found(hits) > len(set(ids)) / 2 else {}


def _scan_labels(table: Table, ids: Sequence[str]) -> list[str]:
    """Return the IDs as files would be named. Words such as pre and post then sort too."""
    labels = list(map(plain_integer, ids))
    for name in table.names if len(set(ids)) < len(ids) else ():
        cells = table.cells(name)
        is_session = may_be_session(name, cells) and not any(map(looks_numeric, set(cells)))
        if is_session and len(set(zip(ids, cells, strict=True))) == len(ids):
            return [x and f"{x}_{cell}" for x, cell in zip(labels, cells, strict=True)]
    return labels


def _first_difference(labels: Sequence[str], key: Callable[[str], Any]) -> tuple[int, str] | None:
    """Return the first position that sorting would change, and the label that it would get."""
    keys = list(map(key, labels))
    order = sorted(range(len(labels)), key=keys.__getitem__)
    return next(((i, labels[x]) for i, x in enumerate(order) if keys[x] != keys[i]), None)
