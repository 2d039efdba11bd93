"""Choosing the key columns that pair rows of the covariates with curves."""

from collections.abc import Sequence

from gfmr_cli.errors import InputError
from gfmr_cli.intake.columns.evidence import LabelledCurves
from gfmr_cli.intake.columns.heuristics import could_be_ids, given_id_columns
from gfmr_cli.intake.columns.roles import ColumnOptions, Key, Role
from gfmr_cli.intake.pairing.ids import are_serial, are_short_numbers, id_key
from gfmr_cli.intake.pairing.sessions import session_word
from gfmr_cli.tables.reading import Table


def keys_for_curves(
    table: Table, ids: list[str], curves: LabelledCurves, options: ColumnOptions
) -> tuple[Key, ...]:
    """Return an ID that both tables have and, if it repeats, their other shared columns.

    `ids` are the covariates' ID columns. No keys means pairing by order.
    """
    if options.match == "order":
        return ()
    labels, named = curves.labels, given_id_columns(table, options)
    shared = [name for name in dict.fromkeys(labels.names) if name in table.names]
    shared.sort(key=lambda name: (name not in ids, -len(set(table.cells(name)))))
    if curves.is_covariate_table:
        return tuple(Key(Role.ID, name, name) for name in shared[:1] if name in ids)
    if len(named) > 1:
        names = [labels.header[labels.position(name, "--id-column")] for name in named]
        return Key(Role.ID, names[0], names[0]), *(Key(Role.SESSION, x, x) for x in names[1:])
    if not (first := _first_key(table, ids, shared, curves, bool(named))):
        _refuse_contradicted_order(table, labels, shared)
        return ()
    if len(set(table.cells(first.name))) == len(table.rows):
        return (first,)
    later = {name: name for name in shared if name != first.name}
    in_table, in_curves = (_sessions(x, [first.name, *shared]) for x in (table, labels))
    if len(in_table) == len(in_curves) == 1:
        later[in_table[0]] = in_curves[0]
    return first, *(Key(Role.SESSION, name, other) for name, other in later.items())


def _first_key(
    table: Table, ids: list[str], shared: list[str], curves: LabelledCurves, is_given: bool
) -> Key | None:
    """Return the ID key: a column that the tables share by name, or else by its values.

    `is_given` says that --id-column named it.
    """
    combinations = set(zip(*(table.cells(name) for name in shared), strict=True))
    shared_identify = len(combinations) > len(table.rows) / 2 and not is_given
    has_ids = bool(ids) and any(column.role is Role.ID for column in curves.columns)
    if shared and (shared[0] in ids or (shared_identify and not has_ids)):
        return Key(Role.ID, shared[0], shared[0])
    curve_column = curve_id_column(curves, [] if is_given else shared)
    if curve_column is None:
        if is_given:
            raise InputError(
                f"--id-column names '{ids[0]}', but {curves.labels.path} has no such column, and "
                "no other column of IDs."
            )
        return None
    targets = curves.labels.cells(curve_column)
    others = [x for x in table.names if not is_given and holds_ids_of(table.cells(x), targets)]
    overlaps = {name: _overlap(table.cells(name), targets) for name in (*ids, *others)}
    if not any(overlaps.values()) and shared_identify:
        return Key(Role.ID, shared[0], shared[0])
    return Key(Role.ID, max(overlaps, key=overlaps.__getitem__), curve_column) if overlaps else None


def _sessions(table: Table, excluded: Sequence[str]) -> list[str]:
    return [x for x in table.names if x not in excluded and session_word(x, table.cells(x))]


def _refuse_contradicted_order(table: Table, labels: Table, shared: list[str]) -> None:
    """Refuse pairing by order if a covariate that both tables have disagrees in some row."""
    for name in shared if len(table.rows) == len(labels.rows) else ():
        cells = zip(table.lines, table.cells(name), labels.cells(name), strict=True)
        for line, cell, other in cells:
            if cell and other and id_key(cell) != id_key(other):
                raise InputError(
                    f"By order, line {line} of {table.path}, where '{name}' is '{cell}', would be "
                    f"paired with a curve where '{name}' is '{other}'.\nAdd a column of IDs to "
                    "both tables, or use --match order if that pairing is right."
                )


def curve_id_column(curves: LabelledCurves, covariates: Sequence[str] = ()) -> str | None:
    """Return the curves' first ID column, or else their first label that is not row numbers."""
    labels = curves.labels
    ids = [column.name for column in curves.columns if column.role is Role.ID]
    ids += [x for x in labels.header if x not in covariates and not _counts_up(labels.cells(x))]
    return ids[0] if ids else None


def holds_ids_of(cells: Sequence[str], ids: Sequence[str]) -> bool:
    """Return whether a column has more of these IDs than it could by chance."""
    if len(set(cells)) < len(cells) or not could_be_ids(cells) or are_serial(cells):
        return False
    n = len(set(ids))
    return _overlap(cells, ids) >= (n if are_short_numbers(cells) else min(n, len(cells)) / 2)


def _overlap(cells: Sequence[str], ids: Sequence[str]) -> int:
    return len(set(map(id_key, set(cells))) & set(map(id_key, set(ids))))


def _counts_up(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(i + start) for i in range(len(cells))] for start in (0, 1))
