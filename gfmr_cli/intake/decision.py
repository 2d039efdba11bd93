"""Deciding the columns' roles: the options come first, and then what the columns and files show.

Two questions must be answered to open the outcomes at all: `listed_in` and `curve_roles`. Their
answers come back to `decide_roles` as evidence, and are not asked again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.evidence import Evidence, FileNames, Labelled, Listed
from gfmr_cli.intake.keys import column_against_order, key_for_files, keys_for_curves, path_keys
from gfmr_cli.intake.roles import ColumnRole, Key, Role, Roles, Told
from gfmr_cli.intake.signs import (
    NAMED_BY_ID_COLUMN,
    NAMED_LIKE_AN_ID,
    id_candidates,
    is_id_name,
    path_columns,
    point_candidates,
)
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.reading import Table, tidy
from gfmr_cli.tables.wide import Wide

Verdict = tuple[Role, str]  # with its reason

_INDEX: Verdict = Role.INDEX, "it has no name"
_TOLD_ID: Verdict = Role.ID, NAMED_BY_ID_COLUMN
_TOLD_PATH: Verdict = Role.PATH, "--image-column names it"
_TOLD_GROUP: Verdict = Role.GROUP, "--groups names it"


def listed_in(table: Table, told: Told) -> Listed:
    """The column to take the images from, when none are given."""
    paths = path_columns(table)
    if len(paths) > 1 and not told.image_column:
        raise InputError(
            f"{table.path} has {len(paths)} columns of paths: {listing(paths)}.\n"
            "Choose one with --image-column."
        )
    if not (keys := path_keys(table, paths, told)):
        raise InputError(
            f"{table.path} has no column of paths.\nGive --images, --curves or --image-column."
        )
    rows = [row for row, cell in enumerate(keys[0].cells) if not is_missing(cell)]
    if not rows:
        raise InputError(f"Column '{keys[0].name}' of {table.path} is empty.")
    return Listed(keys[0], rows, paths)


def curve_roles(wide: Wide, told: Told, monitor: Monitor) -> tuple[ColumnRole, ...]:
    """Which columns of the table of curves are its points, and what the others are."""
    may_be_point, why = point_candidates(wide)

    def verdict(name: str, is_candidate: bool) -> Verdict:
        if name == told.id_column:
            return _TOLD_ID
        if name == told.groups:
            return _TOLD_GROUP
        if not name:
            return _INDEX
        if is_id_name(name):
            return Role.ID, NAMED_LIKE_AN_ID
        return (Role.POINT, why) if is_candidate else (Role.UNUSED, "it is unlike the points")

    pairs = zip(wide.header, may_be_point, strict=True)
    columns = tuple(ColumnRole(name, *verdict(name, candidate)) for name, candidate in pairs)
    others = [column.name for column in columns if column.role is not Role.POINT]
    if len(columns) - len(others) < 2:
        raise InputError(
            f"{wide.path} needs one column for each time point, but has {listing(wide.header)}."
        )
    if unexpected := [name for name in others if name and not is_id_name(name)]:
        monitor.notice(f"{wide.path.name}: not taken as time points: {listing(unexpected)}.")
    return columns


def roles_by_options(told: Told, evidence: Evidence | None) -> Roles:
    """All that is known without the covariates."""
    curve_columns = evidence.columns if isinstance(evidence, Labelled) else ()
    return Roles(curve_columns=curve_columns, group=told.groups and tidy(told.groups))


def decide_roles(table: Table, told: Told, evidence: Evidence) -> Roles:
    known = roles_by_options(told, evidence)
    paths = evidence.path_columns if isinstance(evidence, Listed) else path_columns(table)
    candidates = id_candidates(table, paths, told)
    ids = [candidate.key for candidate in candidates.values()]
    keys, against_order = _keys(table, paths, ids, told, evidence)

    # Of two verdicts on one column, the later stands.
    points = [column.name for column in known.curve_columns if column.role is Role.POINT]
    verdicts: dict[str, Verdict] = dict.fromkeys(points, (Role.POINT, "the curves have this point"))
    if len(keys) == 1 and keys[0].among_labels is not None:
        verdicts[keys[0].name] = Role.ID, "the table of curves has it too"
    verdicts |= dict.fromkeys(paths, (Role.PATH, "its cells name image files"))
    verdicts |= {name: (Role.ID, candidate.reason) for name, candidate in candidates.items()}
    for name, verdict in (
        (told.groups, _TOLD_GROUP),
        (told.image_column, _TOLD_PATH),
        (told.id_column, _TOLD_ID),
    ):
        if name:
            verdicts[tidy(name)] = verdict

    def column(position: int, name: str) -> ColumnRole:
        if not name and not (name in candidates and candidates[name].position == position):
            return ColumnRole(name, *_INDEX)
        role, reason = verdicts.get(name, (Role.COVARIATE, "nothing marks it as anything else"))
        pairs = any(key.name == name for key in keys)
        return ColumnRole(name, role, reason + "; rows are paired by it" * pairs)

    return Roles(
        tuple(column(position, name) for position, name in enumerate(table.header)),
        _with_keys(known.curve_columns, keys),
        tuple(keys),
        against_order,
        _subject_ids(ids, keys) or ("",) * len(table.rows),
        known.group,
    )


def _keys(
    table: Table, paths: list[str], ids: list[Key], told: Told, evidence: Evidence
) -> tuple[list[Key], str | None]:
    """The keys; and if there are none, any column that speaks against pairing by order."""
    match evidence:
        case Listed():
            return [evidence.key], None
        case Labelled() if told.match != "order":
            return keys_for_curves(table, ids, evidence, told), None
        case FileNames() if told.match != "order":
            key = key_for_files(table, paths, ids, evidence, told)
            return ([key], None) if key else ([], column_against_order(table, evidence))
    return [], None


def _subject_ids(ids: list[Key], keys: list[Key]) -> tuple[str, ...]:
    """From the ID that pairs the rows, or else the one that tells most of them apart."""
    by_one_id = len(keys) == 1 and keys[0].role is Role.ID
    pairing = [x for x in ids if by_one_id and x.name == keys[0].name]
    cells = max((x.cells for x in pairing or ids), key=lambda cells: len(set(cells)), default=())
    return tuple("" if is_missing(cell) else cell for cell in cells)


def _with_keys(columns: Sequence[ColumnRole], keys: list[Key]) -> tuple[ColumnRole, ...]:
    """The curves' columns, with those marked that pair them."""
    marked = list(columns)
    labels = [i for i, column in enumerate(columns) if column.role is not Role.POINT]
    for key in keys:
        if key.among_labels is not None:
            at = labels[key.among_labels]
            reason = f"it is matched with '{key.name}' of the covariates"
            marked[at] = replace(marked[at], role=Role.ID, reason=reason)
    return tuple(marked)
