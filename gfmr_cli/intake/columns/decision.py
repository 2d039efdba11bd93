"""Deciding the columns' roles: the options come first, then what the files show, and names last.

`image_columns`, and `curve_roles` in its own module, must run before the outcomes can be found.
Their results reach `decide_roles` as evidence, and are not computed again.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns import heuristics
from gfmr_cli.intake.columns.curve_keys import keys_for_curves
from gfmr_cli.intake.columns.evidence import Evidence, FileNames, LabelledCurves, ListedFiles
from gfmr_cli.intake.columns.file_keys import KeySearch
from gfmr_cli.intake.columns.repeated_subjects import find_repeated_subjects
from gfmr_cli.intake.columns.roles import (
    ColumnOptions,
    ColumnRole,
    Key,
    Origin,
    Role,
    RoleAndReason,
    Roles,
)
from gfmr_cli.intake.pairing.sessions import may_be_session, path_label, same_session, session_word
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.spaces.surface.hemispheres import sides_of
from gfmr_cli.tables.design_files.fsl import BLOCKS
from gfmr_cli.tables.reading import Table, clean_text

NO_GROUPS = "none"  # the value of --groups that turns grouping off
_SESSION_ROLE: RoleAndReason = Role.SESSION, "it tells a subject's scans apart"


def image_columns(table: Table, options: ColumnOptions, max_columns: int) -> list[str]:
    """Return the column that lists the images, or the left and right hemispheres' columns."""
    if whole := clean_text(options.image_column or ""):
        names = [whole] if whole in table.names else whole.split(",", max_columns - 1)
        return [table.header[table.position(name, "--image-column")] for name in names]
    paths = heuristics.path_columns(table) or heuristics.freesurfer_columns(table)
    paths = [name for name in paths if not options.of_other_images([name])]
    if len(paths) > max_columns:
        both = ", or use --mesh twice if they are the two hemispheres" * (len(paths) == 2)
        raise InputError(
            f"{table.path} has {len(paths)} columns of paths: {listing(paths)}.\n"
            f"Choose {'one' if max_columns == 1 else 'LEFT,RIGHT'} with --image-column{both}."
        )
    if not paths:
        raise InputError(
            f"{table.path} has no column of paths to image files.\n"
            "List the images with --images, or name the column of paths with --image-column. For a "
            "table of curves or regions, run gfmr fit with --curves or --regions."
        )
    return sorted(paths, key=lambda name: [x.side for x in sides_of(Path(name))] == ["right"])


def roles_by_options(
    table: Table | None, options: ColumnOptions, evidence: Evidence | None
) -> Roles:
    """Return the roles that are known without examining the covariates."""
    group = options.groups and clean_text(options.groups)
    if group and group.casefold() == NO_GROUPS and not (table and group in table.names):
        group = None
    curve_columns = evidence.columns if isinstance(evidence, LabelledCurves) else ()
    return Roles(curve_columns=curve_columns, group=group)


def decide_roles(
    table: Table | None, options: ColumnOptions, evidence: Evidence, monitor: Monitor
) -> Roles:
    """Decide each column's role, the keys that pair the rows, and whether subjects repeat."""
    roles = roles_by_options(table, options, evidence)
    if table and isinstance(evidence, LabelledCurves) and options.id_column:
        named = {clean_text(options.id_column), *map(clean_text, options.id_column.split(","))}
        if named.isdisjoint(table.names) and not named.isdisjoint(evidence.labels.names):
            options = replace(options, id_column=None)  # Only the curves have that column.
    if table and table.is_design and not options.id_column:
        roles = replace(roles, columns=tuple(map(_design_column_role, table.header)))
    elif table:
        roles = _assign_columns(roles, table, options, evidence, monitor)
    grouping = options.after_bars(table.names if table else ())
    is_told = bool(options.groups or grouping)
    persons = find_repeated_subjects(table, roles, evidence, SILENT if is_told else monitor)
    if persons and persons.origin is Origin.COVARIATES:
        columns = tuple(_as_person(x, persons.column) for x in roles.columns)
        naming = persons.column if roles.names_subjects is None else roles.names_subjects
        roles = replace(roles, columns=columns, names_subjects=naming)
    columns = tuple(_as_grouping(x) if x.name in grouping else x for x in roles.columns)
    roles = replace(roles, columns=columns, repeats=persons if roles.group else None)
    return roles if options.groups else replace(roles, persons=persons)


def _as_grouping(column: ColumnRole) -> ColumnRole:
    if column.role is not Role.COVARIATE:
        return column
    return ColumnRole(column.name, Role.GROUP, "a random term names it")


def _as_person(column: ColumnRole, name: str) -> ColumnRole:
    """Make the column an ID if it is a covariate called `name`."""
    if column.name != name or column.role is not Role.COVARIATE:
        return column
    return ColumnRole(name, Role.ID, "it identifies people who have several scans")


def _design_column_role(name: str) -> ColumnRole:
    if name == BLOCKS:
        return ColumnRole(name, Role.UNUSED, "it comes from the .grp file beside the design")
    return ColumnRole(name, Role.COVARIATE, "it is a column of the design matrix")


def _assign_columns(
    known: Roles, table: Table, options: ColumnOptions, evidence: Evidence, monitor: Monitor
) -> Roles:
    """Return `known` with the roles of the covariates' columns and the keys filled in."""
    listed = evidence.columns if isinstance(evidence, ListedFiles) else ()
    others = options.of_other_images(table.names)
    paths = list(dict.fromkeys([*heuristics.path_columns(table), *listed, *others]))
    candidates = heuristics.id_candidates(table, paths, options)
    keys, inferred = _keys_and_roles(table, paths, list(candidates), options, evidence, monitor)

    # Where two rules assign a role to one column, the later wins.
    points = [column.name for column in known.curve_columns if column.role is Role.POINT]
    assigned: dict[str, RoleAndReason] = {"": (Role.INDEX, "it has no name")}
    counts = [x for x in table.names if heuristics.is_row_number(x, table.cells(x))]
    assigned |= dict.fromkeys(counts, (Role.INDEX, "it numbers the rows"))
    assigned |= {x: _SESSION_ROLE for x in table.names if _is_session(table, x, evidence)}
    assigned |= dict.fromkeys(points, (Role.POINT, "it is a point of the curves"))
    assigned |= inferred | dict.fromkeys(paths, (Role.PATH, "its cells name image files"))
    assigned |= {name: (Role.ID, reason) for name, reason in candidates.items()}
    assigned |= {x: inferred[x] for x in candidates if inferred.get(x) == _SESSION_ROLE}
    for name, assignment in (
        (known.group, (Role.GROUP, "--groups names it")),
        (options.image_column, (Role.PATH, "--image-column names it")),
        (options.id_column, (Role.ID, heuristics.NAMED_BY_ID_COLUMN)),
    ):
        if name:
            assigned[clean_text(name)] = assignment

    def column(name: str) -> ColumnRole:
        role, reason = assigned.get(name, (Role.COVARIATE, "this is the default role"))
        if role is Role.COVARIATE and heuristics.is_id_name(name) and not options.id_column:
            reason = heuristics.IDENTIFIES_NOBODY
        pairs = any(key.name == name for key in keys)
        return ColumnRole(name, role, reason + "; rows are paired by it" * pairs)

    ids = [*candidates, *(name for name, (role, _) in inferred.items() if role is Role.ID)]
    return replace(
        known,
        columns=tuple(map(column, table.header)),
        curve_columns=_with_keys(known.curve_columns, keys),
        keys=keys,
        names_subjects=naming_column(table, ids, keys),
    )


def _keys_and_roles(
    table: Table,
    paths: list[str],
    ids: list[str],
    options: ColumnOptions,
    evidence: Evidence,
    monitor: Monitor,
) -> tuple[tuple[Key, ...], dict[str, RoleAndReason]]:
    """Return the keys, and the roles that follow from matching columns with the outcomes."""
    keys: tuple[Key, ...] = ()
    inferred: dict[str, RoleAndReason] = {}
    if isinstance(evidence, FileNames):
        search = KeySearch(table, evidence, options, paths, ids)
        keys = search.keys(monitor)
        found = [*search.other_ids(keys), *(key.name for key in keys if key.role is Role.ID)]
        inferred = dict.fromkeys(found, (Role.ID, "its values are in the images' paths"))
        # An experimental condition may also tell scans apart, but it stays a covariate.
        later = [key.name for key in keys[1:]]
        inferred |= {x: _SESSION_ROLE for x in later if _is_session_key(table, x, evidence)}
        for name in later if not options.formula and not options.id_column else ():
            if name in inferred and not session_word(name, table.cells(name)):
                monitor.notice(
                    f"'{name}' is the session in the paths, and so is not in the default formula. "
                    "To include it in the model, name it in --formula."
                )
    elif isinstance(evidence, LabelledCurves):
        keys = keys_for_curves(table, ids, evidence, options)
        for key in keys[:1]:
            cells = table.cells(key.name)
            is_many = len(set(cells)) > (2 if len(keys) > 1 else len(cells) / 2)
            if is_many and not heuristics.are_measurements(cells):
                inferred[key.name] = Role.ID, "the table of curves has it too"
    return keys, inferred


def _is_session(table: Table, name: str, evidence: Evidence) -> bool:
    """Return whether a column is a session even if it is not a key.

    It is if it is named like a session's ID, or if it is constant and every path has a session
    label.
    """
    is_id = heuristics.is_id_name(name) and name.casefold() not in ("scan", "image")
    if is_id and may_be_session(name, ()):
        return True
    cells = table.cells(name)
    if len(set(cells)) > 1 or not (word := session_word(name, cells)):
        return False
    paths = evidence.longer_parts if isinstance(evidence, FileNames) else [[""]]
    return all(path_label(path, word) for path in paths)


def _is_session_key(table: Table, name: str, files: FileNames) -> bool:
    """Return whether a later key is a session or run, by its name, its cells or the paths."""
    cells = table.cells(name)
    labelled = {path_label(files.longer_parts[0], word) for word in ("ses", "run")} - {""}
    is_labelled = any(same_session(x, y) for x in labelled for y in set(cells))
    return may_be_session(name, cells) or is_labelled


def naming_column(table: Table, ids: Sequence[str], keys: Sequence[Key]) -> str | None:
    """Return the ID column that pairs the rows, or else the one with the most distinct values."""
    pairing = [key.name for key in keys[:1] if key.name in ids]
    return max(pairing or ids, key=lambda name: len(set(table.cells(name))), default=None)


def _with_keys(columns: Sequence[ColumnRole], keys: Sequence[Key]) -> tuple[ColumnRole, ...]:
    """Return the roles of the curves' columns, with those that are keys marked as such."""
    marked = {
        key.among_curves: (key.role, f"it is matched with '{key.name}' of the covariates")
        for key in keys
    }
    return tuple(
        ColumnRole(x.name, *marked[x.name]) if x.name in marked and x.role is not Role.POINT else x
        for x in columns
    )
