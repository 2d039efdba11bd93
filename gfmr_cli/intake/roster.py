"""Who takes part: each image with its row of the table, and who is left out."""

from __future__ import annotations

import os
from dataclasses import dataclass

from gfmr_cli.design.names import natural
from gfmr_cli.errors import Findings, count, listing
from gfmr_cli.intake.decision import decide_roles, roles_by_options
from gfmr_cli.intake.outcomes import Outcomes
from gfmr_cli.intake.pairing import pair
from gfmr_cli.intake.roles import Roles, Told
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class Subject:
    index: int  # in the source
    row: int  # in the table
    id: str  # may be empty
    image: str

    @property
    def name(self) -> str:
        return self.id or self.image


@dataclass(frozen=True)
class Exclusion:
    subject: str
    reason: str


@dataclass(frozen=True)
class Roster:
    roles: Roles
    subjects: tuple[Subject, ...] = ()
    excluded: tuple[Exclusion, ...] = ()


def enrol(
    table: Table | None, outcomes: Outcomes | None, told: Told, findings: Findings, monitor: Monitor
) -> Roster:
    """Decide the roles, and pair by them. Nobody is enrolled if a finding says why."""
    roles = roles_by_options(told, outcomes.evidence if outcomes else None)
    if outcomes and table:
        with findings.collect():
            roles = decide_roles(table, told, outcomes.evidence)
            rows = pair(table, roles, outcomes.evidence, len(outcomes.names), told.match == "order")
            return _paired(table, outcomes, roles, rows, monitor)
    elif outcomes:
        return Roster(roles, tuple(Subject(i, i, "", x) for i, x in enumerate(outcomes.names)))
    return Roster(roles)


def _paired(
    table: Table, outcomes: Outcomes, roles: Roles, rows: list[int], monitor: Monitor
) -> Roster:
    ids, names = roles.subject_ids, outcomes.names
    noun = "image" if outcomes.are_files else "curve"
    subjects = [Subject(i, row, ids[row], names[i]) for i, row in enumerate(rows)]
    if not roles.keys:
        monitor.notice(
            f"{count(len(names), noun)} are paired with the rows by order: the first, {names[0]}, "
            f"with line {table.lines[0]}{ids[0] and f' ({ids[0]})'}. Check design.tsv."
        )
    elif outcomes.are_files:
        # One order however files or rows were listed, so that folds and replicates are the same.
        subjects.sort(key=lambda subject: natural(os.path.abspath(subject.image)))
    unused = sorted(set(range(len(table.rows))) - set(rows))
    excluded = [Exclusion(ids[i] or f"line {table.lines[i]}", f"no {noun}") for i in unused]
    if unused:
        left = listing((exclusion.subject for exclusion in excluded), 10)
        monitor.notice(f"Left out for having no {noun}: {count(len(unused), 'row')} ({left}).")
    return Roster(roles, tuple(subjects), tuple(excluded))
