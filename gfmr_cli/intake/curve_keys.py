"""Which columns pair rows with curves."""

from __future__ import annotations

import re
from collections.abc import Sequence

from gfmr_cli.errors import InputError
from gfmr_cli.intake.evidence import Labelled
from gfmr_cli.intake.ids import are_serial, are_short_numbers, id_key
from gfmr_cli.intake.roles import Key, Role, Told, cells_of
from gfmr_cli.intake.signs import could_be_ids, told_ids
from gfmr_cli.tables.reading import Table


def keys_for_curves(table: Table, ids: list[str], curves: Labelled, told: Told) -> tuple[Key, ...]:
    """The columns that both tables have, or else the one that agrees most with the curves' IDs."""
    if told.match == "order":
        return ()
    labels, named = curves.labels, told_ids(table, told)
    shared = [name for name in dict.fromkeys(labels.names) if name in table.names]
    if len(named) > 1:
        shared = [labels.header[labels.position(name, "--id-column")] for name in named]
    else:
        shared.sort(key=lambda name: (name not in ids, -len(set(cells_of(table, name)))))
    if curves.is_the_table:
        shared = [name for name in shared[:1] if name in ids]
    if shared and (shared[0] in ids or not named):
        unique = len(set(cells_of(table, shared[0]))) == len(table.rows) and len(named) < 2
        later = [] if unique else shared[1:]
        return Key(Role.ID, shared[0], shared[0]), *(Key(Role.SESSION, x, x) for x in later)
    own = None if curves.is_the_table else curves_own_ids(curves)
    if named and own is None and not curves.is_the_table:
        raise InputError(f"{labels.path} has no column '{named[0]}' of IDs.")
    if own is None:
        return ()
    wanted = cells_of(labels, own)
    others = [] if named else [x for x in table.names if holds_ids_of(cells_of(table, x), wanted)]
    overlaps = {name: _overlap(cells_of(table, name), wanted) for name in (*ids, *others)}
    return (Key(Role.ID, max(overlaps, key=overlaps.__getitem__), own),) if overlaps else ()


def curves_own_ids(curves: Labelled) -> str | None:
    """The first of their columns that is an ID; or else the first that is more than row numbers."""
    labels = curves.labels
    own = [column.name for column in curves.columns if column.role is Role.ID]
    own += [name for name in labels.header if not _counts_up(cells_of(labels, name))]
    return own[0] if own else None


def holds_ids_of(cells: Sequence[str], ids: Sequence[str]) -> bool:
    """Whether a column has most of these IDs, as it would not by chance."""
    if len(set(cells)) < len(cells) or not could_be_ids(cells) or are_serial(cells):
        return False
    n = len(set(ids))
    return _overlap(cells, ids) >= (n if are_short_numbers(cells) else min(n, len(cells)) / 2)


def is_measured(cells: Sequence[str]) -> bool:
    """A column of fractions may pair two tables that both have it, but is a covariate still."""
    return any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*|-\d+", cell) for cell in cells)


def _overlap(cells: Sequence[str], ids: Sequence[str]) -> int:
    return len(set(map(id_key, set(cells))) & set(map(id_key, set(ids))))


def _counts_up(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(i + start) for i in range(len(cells))] for start in (0, 1))
