"""Detecting subjects with several scans, from a column or the paths, and each scan's subject."""

import re
from collections import Counter
from collections.abc import Sequence

from gfmr_cli.intake.columns.evidence import Evidence, FileNames, LabelledCurves
from gfmr_cli.intake.columns.heuristics import has_id_values, is_generic_id, is_subject_name
from gfmr_cli.intake.columns.person_columns import (
    GROUP_NAME,
    PersonColumn,
    find_person_column,
    without_visits,
)
from gfmr_cli.intake.columns.roles import Origin, Persons, Role, Roles
from gfmr_cli.intake.pairing.ids import in_one_spelling
from gfmr_cli.intake.pairing.sessions import path_label
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.reading import Table

# A pipeline's prefix may run into the word. A label may go on past a separator, as in sub-HC-01.
_SUB = re.compile(r"sub-([^\W_]+(?:-\d+|(?<!\d)(?:-(?!ses|run)[^\W_]+|_\d+))*)")


def find_repeated_subjects(
    table: Table | None, roles: Roles, evidence: Evidence, monitor: Monitor
) -> Persons | None:
    """Return the best source of subject IDs if subjects repeat, and otherwise None."""
    ids, keys = [column.name for column in roles.columns if column.role is Role.ID], roles.keys
    columns = {Persons(Origin.COVARIATES, x): table.cells(x) for x in ids if table}
    pairing = [Persons(Origin.COVARIATES, key.name) for key in keys[:1] if key.name in ids]
    if isinstance(evidence, LabelledCurves):
        curve_ids = [column.name for column in evidence.columns if column.role is Role.ID]
        curve_ids += [key.among_curves for key in keys[:1] if key.among_curves and key.name in ids]
        found = {Persons(Origin.CURVES, x): evidence.labels.cells(x) for x in curve_ids}
        pairing += [x for x in found if pairing and x.column == keys[0].among_curves]
        columns |= {x: y for x, y in found.items() if x in pairing or has_id_values(x.column, y)}
    repeating = [persons for persons, cells in columns.items() if _repeats(cells)]
    # Where each group numbers its people from 1, a number and a group identify one person.
    restarts = any(GROUP_NAME.search(key.name) for key in keys[1:])
    for persons in sorted(repeating, key=lambda x: not is_subject_name(x.column)):
        if (persons in pairing or is_subject_name(persons.column)) and not restarts:
            return persons
    distinct = [persons.column for persons in columns if persons not in repeating]
    are_told_apart = restarts or any(map(is_subject_name, distinct))
    if isinstance(evidence, FileNames) and any(labels := subjects_in_paths(evidence)):
        if _repeats(labels) and (not are_told_apart or _differ_by_session(evidence, labels)):
            return Persons(Origin.PATHS)
        are_told_apart = True
    doubtful, best = [], None
    for persons in sorted(repeating, key=lambda x: -len(set(columns[x]))):
        is_outranked = any(map(is_generic_id, distinct)) and not is_generic_id(persons.column)
        if not (are_told_apart or is_outranked or GROUP_NAME.search(persons.column)):
            best = persons
            break
        doubtful.append(persons)
    shown = None if best or not table else _person_column(table, roles, evidence)
    if shown and shown.is_sure:
        best = Persons(Origin.COVARIATES, shown.name)
    for persons in (x for x in doubtful if x != best):
        monitor.notice(
            f"'{persons}' is treated as an ID, not a covariate. Some rows share a value of it, but "
            "they are treated as independent. If such rows belong together, use --groups "
            f"{persons}."
        )
    return best


def notice_ungrouped(
    table: Table, roles: Roles, evidence: Evidence, rows: Sequence[int], monitor: Monitor
) -> None:
    """Point out people who seem to repeat among these `rows`, which are fitted without groups."""
    if shown := _person_column(table, roles, evidence):
        name, cells = shown.name, table.cells(shown.name)
        if not _repeats([cells[row] for row in rows]):
            return
        if shown.is_sure:  # Only a stored fit leaves such a column ungrouped.
            monitor.notice(
                f"Some people have several scans, according to '{name}', but the stored fit treats "
                "their scans as independent. To keep each person's scans together, fit again with "
                f"--groups {name} --force."
            )
        elif name in roles.covariates:
            monitor.notice(
                f"'{name}' may identify people who have several scans: {'; '.join(shown.clues)}. "
                "gfmr treats the scans as independent. If scans with the same value belong "
                f"together, use --groups {name}. If not, --groups none silences this notice."
            )
    elif ids := _scan_names(table, roles, evidence, rows):
        # A column that holds those stems was already found to be something else, such as a family.
        people = without_visits(ids)
        if people and not any(set(people) <= set(table.cells(x)) for x in table.names):
            person = Counter(people).most_common(1)[0][0]
            scans = [x for x, other in zip(ids, people, strict=True) if other == person]
            monitor.notice(
                f"{scans[0]} and {scans[1]} look like one person's scans, but gfmr treats all "
                "scans as independent. If some people have several scans, add a column with each "
                "scan's person, and name it with --groups. If not, --groups none silences this "
                "notice."
            )


def _scan_names(table: Table, roles: Roles, evidence: Evidence, rows: Sequence[int]) -> list[str]:
    """Return the IDs of these rows, or else the first part in which the paths differ."""
    if roles.names_subjects is not None:
        cells = table.cells(roles.names_subjects)
        return [cells[row] for row in rows if cells[row]]
    if isinstance(evidence, FileNames) and len(evidence.files) == len(rows):
        return [path[0] for path in evidence.parts]
    return []


def _person_column(table: Table, roles: Roles, evidence: Evidence) -> PersonColumn | None:
    """Return the column of people that the ID columns and the paths do not already give."""
    if table.is_design or any(GROUP_NAME.search(key.name) for key in roles.keys[1:]):
        return None
    named = [x for x in roles.columns if is_subject_name(x.name)]
    for name in (x.name for x in named if x.role is Role.COVARIATE):  # as under --id-column
        if _repeats(cells := table.cells(name)) and has_id_values(name, cells):
            return PersonColumn(name, (), True)
    are_told_apart = any(x.role is Role.ID and not _repeats(table.cells(x.name)) for x in named)
    if isinstance(evidence, FileNames) and any(subjects_in_paths(evidence)):
        are_told_apart = True
    return find_person_column(table, roles, are_told_apart)


def subject_ids(
    persons: Persons, table: Table | None, evidence: Evidence, rows: Sequence[int | None]
) -> list[str]:
    """Return each outcome's subject, in one spelling, or "". `rows` holds each outcome's row."""
    labels: Sequence[str] = [""] * len(rows)
    if persons.origin is Origin.PATHS and isinstance(evidence, FileNames):
        return subjects_in_paths(evidence)
    if persons.origin is Origin.CURVES and isinstance(evidence, LabelledCurves):
        labels = evidence.labels.cells(persons.column)
    elif persons.origin is Origin.COVARIATES and table:
        cells = table.cells(persons.column)
        labels = ["" if row is None else cells[row] for row in rows]
    return in_one_spelling(labels)


def subjects_in_paths(files: FileNames) -> list[str]:
    """Return each path's BIDS subject label, such as sub-01, or ""."""
    found = (_SUB.findall("/".join(path)) for path in files.parts)
    return [f"sub-{labels[-1]}" if labels else "" for labels in found]


def _repeats(cells: Sequence[str]) -> bool:
    present = [cell.casefold() for cell in cells if cell]
    return 1 < len(set(present)) < len(present)


def _differ_by_session(files: FileNames, labels: Sequence[str]) -> bool:
    """Return whether paths with the same subject label differ in their session or run.

    If they do not, as in siteA/sub-01 and siteB/sub-01, they may be two people.
    """
    sessions = ((path_label(path, "ses"), path_label(path, "run")) for path in files.parts)
    return len(set(zip(labels, sessions, strict=True))) > len(set(labels))
