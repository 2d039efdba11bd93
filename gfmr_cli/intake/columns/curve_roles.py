"""Assigning roles to the columns of a wide table. Its outcomes cannot be opened without them."""

import os
import re

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns import heuristics, points, region_columns
from gfmr_cli.intake.columns.curve_keys import holds_ids_of
from gfmr_cli.intake.columns.roles import ColumnOptions, ColumnRole, Role, RoleAndReason
from gfmr_cli.intake.pairing.sessions import may_be_session
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.outcomes.wide import WideTable
from gfmr_cli.tables.reading import Table

_UNLIKE = Role.UNUSED, "it does not look like a point of the curve"
_NAMED_ID = Role.ID, heuristics.NAMED_LIKE_AN_ID
_NO_ID = Role.UNUSED, heuristics.IDENTIFIES_NOBODY


def is_covariate_table(wide: WideTable, table: Table | None) -> bool:
    """Return whether the curves and the covariates are the same file."""
    return table is not None and os.path.samefile(wide.path, table.path)


def curve_roles(
    wide: WideTable, table: Table | None, options: ColumnOptions, monitor: Monitor
) -> tuple[ColumnRole, ...]:
    """Return each column's role: a point of the curve, an ID, or something else."""
    names = table.names if table else []
    holds_covariates, marked, labels = _known_columns(wide, table, options)
    if options.points:
        chosen = points.named_points(wide, options.points)
    else:
        chosen = points.choose_points(wide, labels, holds_covariates)
    positions = [i for i in sorted(chosen.positions) if options.points or i not in marked]
    if not options.points:
        _refuse_long(wide, None if holds_covariates else table, positions, marked, "point")
    if len(positions) < 2:
        raise InputError(
            f"{wide.path} needs one column for each point of the curve, but at most one of its "
            f"columns looks like a point: {listing(wide.header)}.\n"
            "Name the curve's columns with --points FIRST:LAST."
        )
    assigned = marked | dict.fromkeys(positions, (Role.POINT, chosen.reason))
    left_out = [x for i, x in enumerate(wide.header) if i not in assigned]
    if not set(left_out) <= set(names) or not chosen.is_sure:
        monitor.notice(
            f"{wide.path.name}: the curve is taken to be columns {wide.header[positions[0]]} to "
            f"{wide.header[positions[-1]]}{f', without {listing(left_out)}' * bool(left_out)}. If "
            "that is wrong, use --points FIRST:LAST."
        )
    return tuple(ColumnRole(x, *assigned.get(i, _UNLIKE)) for i, x in enumerate(wide.header))


def region_roles(
    wide: WideTable, table: Table | None, options: ColumnOptions, monitor: Monitor
) -> tuple[ColumnRole, ...]:
    """Return each column's role in a table of regions. A region has the role of a point."""
    holds_covariates, marked, labels = _known_columns(wide, table, options)
    marked |= region_columns.freesurfer_ids(wide)
    if options.points:
        named = points.named_points(wide, options.points)
        assigned = marked | dict.fromkeys(named.positions, (Role.POINT, named.reason))
    else:
        choice = region_columns.choose_regions(wide, {*labels, *marked}, holds_covariates)
        other_table = None if holds_covariates else table
        _refuse_long(wide, other_table, choice.regions, marked, "region")
        assigned = marked | choice.roles()
        for notice in choice.notices(wide):
            monitor.notice(notice)
    if all(role is not Role.POINT for role, _ in assigned.values()):
        raise InputError(
            f"{wide.path} needs one column for each region, but none of its columns looks like a "
            f"region: {listing(wide.header)}.\n"
            "If some of them are regions, name them with --points FIRST:LAST."
        )
    unused = Role.UNUSED, "it is not a region"
    return tuple(ColumnRole(x, *assigned.get(i, unused)) for i, x in enumerate(wide.header))


def _known_columns(
    wide: WideTable, table: Table | None, options: ColumnOptions
) -> tuple[bool, dict[int, RoleAndReason], set[int]]:
    """Return whether the table holds the covariates, the roles of its IDs, and all its labels."""
    names = table.names if table else []
    holds_covariates = set(filter(None, wide.header)) <= set(names)
    marked = _non_points(wide, options) | _numeric_id_column(wide, table, holds_covariates)
    used = options.in_formulas(names) | options.in_where(names)
    covariates = used if holds_covariates else set(names)
    labels = {i for i, name in enumerate(wide.header) if i in marked or name in covariates}
    return holds_covariates, marked, labels


def legacy_curve_roles(wide: WideTable, options: ColumnOptions) -> tuple[ColumnRole, ...]:
    """Return the roles that the first release gave, for fits that were stored without them."""
    chosen, marked = points.legacy_points(wide), _non_points(wide, options)
    assigned = dict.fromkeys(chosen.positions, (Role.POINT, chosen.reason)) | marked
    return tuple(ColumnRole(x, *assigned.get(i, _UNLIKE)) for i, x in enumerate(wide.header))


def _non_points(wide: WideTable, options: ColumnOptions) -> dict[int, RoleAndReason]:
    """Return the roles of the columns that an option or their name rules out as points."""
    id_columns = [options.id_column, *map(str.strip, (options.id_column or "").split(","))]
    assigned = {}
    for i, name in enumerate(wide.header):
        if not name:
            assigned[i] = Role.INDEX, "it has no name"
        elif name in id_columns:
            assigned[i] = Role.ID, heuristics.NAMED_BY_ID_COLUMN
        elif name == options.groups:
            assigned[i] = Role.GROUP, "--groups names it"
        elif heuristics.is_id_name(name):
            assigned[i] = _NAMED_ID if heuristics.has_id_values(name, wide.column(i)) else _NO_ID
    return assigned


def _numeric_id_column(
    wide: WideTable, table: Table | None, holds_covariates: bool
) -> dict[int, RoleAndReason]:
    """Give the first column the role of ID if its integers are IDs under some other name."""
    cells = wide.column(0)
    are_integers = (re.fullmatch(r"\d+(\.0*(e\+\d+)?)?", x) for x in cells)
    if heuristics.is_id_name(wide.header[0]) or not all(are_integers):
        return {}
    others = table.names if table and not holds_covariates else []
    if wide.header[0] and any(holds_ids_of(table.cells(x), cells) for x in others if table):
        return {0: (Role.ID, "its values are also in the table of covariates")}
    if not wide.has_header and len(set(cells)) == len(cells) and len(wide.header) > 2:
        following = wide.sample(1)
        if (following != following.round()).mean() > 0.5:
            return {
                0: (Role.ID, "it holds whole numbers that never repeat, unlike the next column")
            }
    return {}


def _refuse_long(
    wide: WideTable,
    table: Table | None,
    chosen: list[int],
    marked: dict[int, RoleAndReason],
    node: str,
) -> None:
    """Refuse a long table given as a wide one, in which the `chosen` columns seemed to be points.

    `table` holds the covariates, if the wide table does not. `node` is "point" or "region".
    """
    others, ids = [], [i for i, (role, _) in marked.items() if role in (Role.ID, Role.GROUP)]
    for i, name in enumerate(wide.header):
        if i in ids or i in chosen or not name:
            continue
        if not table or name not in table.names:
            others += [i] * (not may_be_session(name, ()))
        elif len(set(table.cells(name))) == len(table.rows):
            ids.append(i)
    if (subjects := points.long_table_id_column(wide, chosen, ids, others)) is not None:
        raise InputError(
            f"{wide.path} is a long table: each '{wide.header[subjects]}' has many rows, one for "
            f"each {node}.\nName its columns with --value and --position, and with --series if it "
            "has several tracts or the like. If each row is in fact a whole scan, name the columns "
            "to fit with --points FIRST:LAST."
        )
