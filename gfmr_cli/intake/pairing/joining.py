"""Finding each curve's rows in the covariates, by keys that both tables have."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from gfmr_cli.intake.columns.roles import Key
from gfmr_cli.intake.pairing.ids import concatenate, id_key, id_tokens, needs_exact
from gfmr_cli.intake.pairing.matching import Hits, distinct_parts, match_ids
from gfmr_cli.intake.pairing.sessions import session_spellings, session_tokens
from gfmr_cli.tables.reading import Table


def join_curves(table: Table, labels: Table, keys: Sequence[Key]) -> Hits:
    """Return the rows that match each curve. `labels` holds the curves' label columns."""
    in_table = [table.cells(key.name) for key in keys]
    in_curves: list[Sequence[str]] = [labels.cells(key.among_curves or "") for key in keys]
    in_curves[1:] = map(spelled_as, in_table[1:], in_curves[1:])
    exact = needs_exact(in_table[0]) or needs_exact(in_curves[0])

    def join_on(form: Callable[[str], object]) -> Hits:
        row_keys, curve_keys = (
            [(form(first), *map(session_key, rest)) for first, *rest in zip(*columns, strict=True)]
            for columns in (in_table, in_curves)
        )
        if row_keys == curve_keys:  # The keys agree row by row, so repeats are unambiguous.
            return {i: frozenset([i]) for i in range(len(row_keys))}
        rows = defaultdict(set)
        for row, key in enumerate(row_keys):
            if in_table[0][row]:
                rows[key].add(row)
        return {i: frozenset(rows[key]) for i, key in enumerate(curve_keys) if key in rows}

    hits = join_on(partial(id_key, exact=exact))
    if len(hits) == len(labels.rows):
        return hits
    if not hits and len(keys) == 1:
        hits = found_in_paths(in_table[0], in_curves[0])
    return max(hits, join_on(lambda cell: concatenate(id_tokens(cell, exact))), key=len)


def found_in_paths(ids: Sequence[str], cells: Sequence[str]) -> Hits:
    """Match IDs with curves that are labelled by their image's path. Return {} if ambiguous."""
    if len(cells) < 2 or not all(re.search(r"[/\\]|\.nii", cell) for cell in cells):
        return {}
    match = match_ids(ids, distinct_parts([Path(cell.replace("\\", "/")) for cell in cells]))
    return {} if match.rival else match.hits


def spelled_as(known: Sequence[str], cells: Sequence[str]) -> list[str]:
    """Return the cells, with each that is another spelling of a `known` session replaced by it."""
    by_key = {session_key(x): x for x in set(known)}
    by_spelling = defaultdict(set)
    for session in set(known):
        for spelling in session_spellings(session):
            by_spelling[spelling].add(session_key(session))
    replaced = {}
    for cell in set(cells):
        keys = {key for x in session_spellings(cell) for key in by_spelling.get(x, ())}
        if len(keys) == 1 and session_key(cell) not in by_key:
            replaced[cell] = by_key[keys.pop()]
    return [replaced.get(cell, cell) for cell in cells]


def session_key(cell: str) -> tuple[str, ...]:
    return tuple(token.text for token in session_tokens(cell))
