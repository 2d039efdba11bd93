"""Pairing curves with the rows of the covariates: by the columns that both tables have."""

from __future__ import annotations

from collections import defaultdict

from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.intake.matching import id_key, needs_exact
from gfmr_cli.intake.pairing import Pairing, id_columns, is_id_name, pair_by_order
from gfmr_cli.options import Options
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.reading import Table, tidy

Key = tuple[tuple[str, ...], ...]


def pair_curves(table: Table, labels: Table, options: Options) -> Pairing:
    """`labels` holds the curves' columns that are not time points."""
    keys = [] if options.match == "order" else _key_columns(table, labels, options)
    if not keys:
        return pair_by_order(table, len(labels.rows), "curve")
    name = ", ".join(column for column, _, _ in keys)
    exact = needs_exact(keys[0][1]) or needs_exact(keys[0][2])

    def combined(columns: list[list[str]]) -> list[Key]:
        return [tuple(id_key(cell, exact) for cell in row) for row in zip(*columns, strict=True)]

    of_rows, of_curves = combined([key[1] for key in keys]), combined([key[2] for key in keys])
    if of_rows == of_curves:  # Equal all the way down, so repeats are no doubt.
        return Pairing(list(range(len(of_rows))), "id", name)
    rows = defaultdict(list)
    for row, key in enumerate(of_rows):
        if not is_missing(keys[0][1][row]):
            rows[key].append(row)
    ids = keys[0][2]
    findings = Findings()
    if orphans := [ids[i] for i, key in enumerate(of_curves) if key not in rows]:
        findings.add(
            f"No row of {table.path} has the ID of {count(len(orphans), 'curve')}: "
            f"{listing(orphans)}.\nColumn '{name}' holds {listing(keys[0][1], 3)}. Add the rows, "
            "name the right column with --id-column, or give --match order."
        )
    if doubled := {ids[i]: 0 for i, key in enumerate(of_curves) if len(rows.get(key, ())) > 1}:
        findings.add(
            f"These IDs have several rows in {table.path}: {listing(doubled)}.\n"
            "Add a column, such as the day, to both tables to tell them apart."
        )
    findings.raise_any()
    paired = [rows[key][0] for key in of_curves]
    if len(set(paired)) < len(paired) and not options.groups:
        repeated = dict.fromkeys(ids[i] for i, row in enumerate(paired) if row in paired[:i])
        raise InputError(
            f"These IDs have several curves in {labels.path}: {listing(repeated)}.\n"
            f"If they are repeated measures, give --groups {keys[0][0]}."
        )
    return Pairing(paired, "id", name)


def _key_columns(
    table: Table, labels: Table, options: Options
) -> list[tuple[str, list[str], list[str]]]:
    """Each key's name, its cells in the covariates, and its cells among the curves."""
    ids = id_columns(table, options)
    shared = [name for name in labels.names if name in table.names]
    shared.sort(key=lambda name: (name not in ids, -len(set(table.column(name)))))
    if shared and (shared[0] in ids or not options.id_column):
        unique = len(set(table.column(shared[0]))) == len(table.rows)
        used = shared[:1] if unique else shared
        return [(name, table.column(name), labels.column(name)) for name in used]
    own = [labels.at(i) for i, name in enumerate(labels.header) if is_id_name(name)]
    own = own or [labels.at(i) for i in range(len(labels.header)) if not _counts_up(labels.at(i))]
    if options.id_column and not own:
        raise InputError(f"{labels.path} has no column '{tidy(options.id_column)}' of IDs.")
    if not own or not ids:
        return []
    wanted = set(map(id_key, own[0]))
    best = max(ids, key=lambda name: len(wanted & set(map(id_key, ids[name]))))
    return [(best, ids[best], own[0])]


def _counts_up(cells: list[str]) -> bool:
    """Whether these are only row numbers."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
