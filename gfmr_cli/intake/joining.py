"""Pairing curves with the rows of the covariates, by keys that both tables have."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.intake.matching import id_key, needs_exact
from gfmr_cli.intake.roles import Key
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.reading import Table


def join_curves(table: Table, labels: Table, keys: Sequence[Key], grouped: bool) -> list[int]:
    """Each curve's row. `labels` holds the curves' columns that are not points."""
    theirs = [labels.at(key.among_labels) for key in keys if key.among_labels is not None]
    name, ids = ", ".join(key.name for key in keys), theirs[0]
    exact = needs_exact(keys[0].cells) or needs_exact(ids)

    def combined(columns: Sequence[Sequence[str]]) -> list[tuple[object, ...]]:
        return [tuple(id_key(cell, exact) for cell in row) for row in zip(*columns, strict=True)]

    of_rows, of_curves = combined([key.cells for key in keys]), combined(theirs)
    if of_rows == of_curves:  # Equal all the way down, so repeats are no doubt.
        return list(range(len(of_rows)))
    rows = defaultdict(list)
    for row, key in enumerate(of_rows):
        if not is_missing(keys[0].cells[row]):
            rows[key].append(row)
    findings = Findings()
    if orphans := [ids[i] for i, key in enumerate(of_curves) if key not in rows]:
        findings.add(
            f"No row of {table.path} has the ID of {count(len(orphans), 'curve')}: "
            f"{listing(orphans)}.\nColumn '{name}' holds {listing(keys[0].cells, 3)}. "
            "Add the rows, name the right column with --id-column, or give --match order."
        )
    if doubled := {ids[i]: 0 for i, key in enumerate(of_curves) if len(rows.get(key, ())) > 1}:
        findings.add(
            f"These IDs have several rows in {table.path}: {listing(doubled)}.\n"
            "Add a column, such as the day, to both tables to tell them apart."
        )
    findings.raise_any()
    paired = [rows[key][0] for key in of_curves]
    if len(set(paired)) < len(paired) and not grouped:
        repeated = dict.fromkeys(ids[i] for i, row in enumerate(paired) if row in paired[:i])
        raise InputError(
            f"These IDs have several curves in {labels.path}: {listing(repeated)}.\n"
            f"If they are repeated measures, give --groups {keys[0].name}."
        )
    return paired
