"""Assigning roles to the columns of a long table, above all to those that identify its curves."""

from collections.abc import Sequence

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns.curve_keys import holds_ids_of
from gfmr_cli.intake.columns.heuristics import is_generic_id, is_id_name, is_subject_name
from gfmr_cli.intake.columns.roles import ColumnOptions, ColumnRole, Role
from gfmr_cli.intake.pairing.joining import found_in_paths
from gfmr_cli.intake.pairing.sessions import may_be_session
from gfmr_cli.tables.outcomes.long import LongTable, require_filled
from gfmr_cli.tables.reading import Table, clean_text

_VARIES = Role.UNUSED, "it varies along a curve"


def long_roles(
    long: LongTable, table: Table | None, options: ColumnOptions
) -> tuple[ColumnRole, ...]:
    """Return each column's role. `table` holds the covariates, if the long table does not."""
    by_name = {long.rows.header[i]: i for i in reversed(long.labels)}
    whole = clean_text(options.id_column or "")
    named = [whole] if whole in by_name else [clean_text(x) for x in whole.split(",")]
    keys = [by_name[name] for name in named if name and name in by_name]
    if not keys or named[0] not in by_name:
        keys.insert(0, _subject_column(long, table))
    require_filled(long.rows, keys[0])
    # Only sessions and columns in use may tell scans apart: any other may name a tract.
    used = {options.groups, *(table.names if table else ())}
    used |= options.in_formulas(list(by_name)) | options.in_where(list(by_name))
    sessions = [i for name, i in by_name.items() if may_be_session(name, long.labels[i].levels)]
    n_repeats = long.n_repeats(keys)
    for i in (*sessions, *(i for name, i in by_name.items() if name and name in used)):
        if n_repeats and 4 * len(long.labels[i].levels) <= long.rows.n_rows:
            fewer = long.n_repeats([*keys, i])
            keys, n_repeats = [*keys, i] if fewer < n_repeats else keys, fewer
    assigned = dict.fromkeys(
        long.constant(keys), (Role.COVARIATE, "it is constant along each curve")
    )
    assigned |= dict.fromkeys(keys, (Role.SESSION, "it tells a subject's curves apart"))
    assigned |= dict.fromkeys(long.rows.coordinates, (Role.POINT, "--series names it"))
    assigned |= {
        keys[0]: (Role.ID, "it tells the curves apart"),
        long.rows.coordinates[-1]: (Role.POINT, "--position names it"),
        long.rows.value: (Role.POINT, "--value names it"),
    }
    return tuple(ColumnRole(x, *assigned.get(i, _VARIES)) for i, x in enumerate(long.rows.header))


def keys_and_labels(long: LongTable, columns: Sequence[ColumnRole]) -> tuple[list[int], list[int]]:
    """Return the columns that identify a curve, and all those that describe a whole curve."""
    labels = [i for i in long.labels if columns[i].role not in (Role.POINT, Role.UNUSED)]
    keys = [i for i in labels if columns[i].role in (Role.ID, Role.SESSION)]
    return sorted(keys, key=lambda i: columns[i].role is not Role.ID), labels


def _subject_column(long: LongTable, table: Table | None) -> int:
    """Return the index of the column that most likely identifies the subjects."""
    header = long.rows.header

    def score(i: int) -> tuple[bool, ...]:
        name, levels = header[i], long.labels[i].levels
        covariates = {x: table.cells(x) for x in table.names} if table else {}
        ids = [cells for x, cells in covariates.items() if is_id_name(x)]
        is_id = is_id_name(name) and not may_be_session(name, levels)
        is_shared = bool(table and name in table.names)
        return (
            is_subject_name(name) or is_generic_id(name),
            is_shared and is_id,
            any(len(found_in_paths(cells, levels)) > len(levels) / 2 for cells in ids),
            any(holds_ids_of(cells, levels) for cells in covariates.values()),
            is_id,
        )

    sizes = {i: len(x.levels) for i, x in long.labels.items() if header[i]}
    usable = [i for i, size in sizes.items() if 2 < size <= long.rows.n_rows / 2]
    scores = {i: score(i) for i in usable}
    likely = [i for i in usable if any(scores[i])] or [i for i in usable if not long.n_repeats([i])]
    if not likely:
        raise InputError(
            f"No column of {long.rows.path} identifies the subject of each row. Its columns are "
            f"{listing(filter(None, header), 12)}.\n"
            "Name the column of IDs with --id-column."
        )
    return max(likely, key=lambda i: (scores[i], sizes[i] if any(scores[i]) else -sizes[i]))
