"""Which row of the table goes with which outcome: by the keys among the roles, or by order."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.evidence import Evidence, FileNames, Labelled, Listed, Stack
from gfmr_cli.intake.joining import join_curves
from gfmr_cli.intake.roles import Key, Role, Roles
from gfmr_cli.tables.reading import Table


def pair(table: Table, roles: Roles, evidence: Evidence, n: int, trust_order: bool) -> list[int]:
    """The row of each of the n outcomes."""
    match evidence:
        case Listed():
            return evidence.rows
        case Labelled() if roles.keys:
            return join_curves(table, evidence.labels, roles.keys, roles.group is not None)
        case Labelled():
            return _by_order(table, n, "curve")
        case FileNames() if roles.keys:
            return _by_key(table, roles.keys[0], evidence)
        case FileNames():
            rows = _by_order(table, n, "image")
            if not trust_order:
                _refuse_doubtful_order(table, roles, evidence.files)
            return rows
        case Stack():
            cause = f"{evidence.file} is the only image, so its last axis is taken as subjects.\n"
            return _by_order(table, n, "image", cause)


def paired_by(roles: Roles) -> str:
    """For people to read."""
    names = ", ".join(key.name for key in roles.keys)
    return f"{roles.keys[0].role.lower()} (column '{names}')" if names else "order"


def _by_key(table: Table, key: Key, files: FileNames) -> list[int]:
    if key.role is Role.ID:
        return files.rows_by_id(key)
    found = files.rows_by_path(key, table)
    if orphans := [file for file in files.files if file not in found]:
        raise InputError(
            f"Column '{key.name}' of {table.path} has no row for {listing(orphans)}.\n"
            f"It holds {listing(key.cells, 3)}. Add the rows, or leave those out."
        )
    return [found[file] for file in files.files]


def _by_order(table: Table, n: int, noun: str, cause: str = "") -> list[int]:
    if n != len(table.rows):
        raise InputError(
            f"{cause}{count(n, noun)} cannot be paired by order with the "
            f"{count(len(table.rows), 'row')} of {table.path}.\n"
            f"Give one row for each {noun}, or pair them by a column of IDs or paths."
        )
    return list(range(n))


def _refuse_doubtful_order(table: Table, roles: Roles, files: Sequence[Path]) -> None:
    advice = "Add a column of IDs or paths, or give --match order if the rows are in this order."
    for before, after in itertools.pairwise(map(str, files)):
        parts = zip(re.split(r"(\d+)", before), re.split(r"(\d+)", after), strict=False)
        first, second = next(((a, b) for a, b in parts if a != b), ("", ""))
        if (first + second).isdecimal() and len(first) > len(second) and int(first) > int(second):
            raise InputError(
                f"The table has no IDs, and the order of the images is ambiguous: {before} comes "
                f"before {after}, as text sorts and numbers do not.\n{advice}"
            )
    if roles.against_order:
        raise InputError(
            f"Column '{roles.against_order}' of {table.path} looks like IDs, which pair the "
            "images differently from their order.\n"
            "Name it with --id-column if it is, or give --match order if it is not."
        )
