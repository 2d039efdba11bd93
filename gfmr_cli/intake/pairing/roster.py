"""The roster: each included scan with its row of the table, and the scans that are excluded."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from gfmr_cli.design.names import natural_key
from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns.decision import decide_roles, roles_by_options
from gfmr_cli.intake.columns.repeated_subjects import notice_ungrouped, subject_ids
from gfmr_cli.intake.columns.roles import ColumnOptions, Role, Roles
from gfmr_cli.intake.columns.stored_roles import StoredRoles
from gfmr_cli.intake.loading.outcomes import Outcomes
from gfmr_cli.intake.pairing.crosscheck import crosscheck
from gfmr_cli.intake.pairing.numbering import check_numbering
from gfmr_cli.intake.pairing.order import order_notices
from gfmr_cli.intake.pairing.pairs import Pairing
from gfmr_cli.intake.where import RowFilter, filter_rows
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table

NOT_KEPT = "not kept by --where"


@dataclass(frozen=True, slots=True)
class Scan:
    """One scan: an image or a curve, with its row of the table."""

    index: int  # among the outcomes
    row: int  # in the table
    id: str  # may be empty
    image: str
    session: str = ""  # set where the ID alone does not identify the scan
    subject: str = ""  # the subject's ID, set where subjects repeat

    @property
    def name(self) -> str:
        return f"{self.id} {self.session}".strip() if self.id else self.image


@dataclass(frozen=True)
class Exclusion:
    subject: str
    reason: str


@dataclass(frozen=True)
class Roster:
    roles: Roles
    scans: tuple[Scan, ...] = ()
    excluded: tuple[Exclusion, ...] = ()
    row_filter: RowFilter = field(default_factory=RowFilter)


@dataclass(frozen=True)
class RosterBuilder:
    """Builds the roster, and holds the options that decide which scans are included."""

    options: ColumnOptions
    stored: StoredRoles | None
    na: NaValues
    drop_missing: bool

    def enrol(
        self, table: Table | None, outcomes: Outcomes | None, errors: InputErrors, monitor: Monitor
    ) -> Roster:
        """Decide the roles, and pair by them. If an error is collected, no scan is enrolled."""
        roles = roles_by_options(table, self.options, outcomes.evidence if outcomes else None)
        with errors.collect():
            if outcomes:
                given = table, self.options, outcomes.evidence, monitor
                recalled = self.stored and self.stored.recall(*given)
                roles = recalled or decide_roles(*given)
                if table:
                    return self._paired(table, outcomes, roles, bool(recalled), monitor)
                rows = range(len(outcomes.names))
                return Roster(roles, tuple(_scans(None, outcomes, roles, rows)))
        return Roster(roles)

    def _paired(
        self, table: Table, outcomes: Outcomes, roles: Roles, is_recalled: bool, monitor: Monitor
    ) -> Roster:
        labels = [
            " ".join(x).strip() or f"line {i}"
            for i, *x in zip(table.lines, *_labels(table, roles), strict=True)
        ]
        where, names, noun = self.options.where, outcomes.names, outcomes.noun
        row_filter = filter_rows(where, table, labels, self.na, monitor) if where else RowFilter()
        rejected = row_filter.rejected
        trust_order = self.options.match == "order" or is_recalled
        pairing = Pairing(table, roles, outcomes.evidence, names, noun)
        suspicions = InputErrors(on_suspicion=monitor.notice if is_recalled else None)
        check_numbering(pairing, rejected, suspicions, monitor)
        suspicions.raise_any()
        rows = pairing.rows(rejected, self.drop_missing, trust_order)
        scans = [x for x in _scans(table, outcomes, roles, rows) if x.row not in rejected]
        if not scans:
            raise InputError(f"--where {where!r:.200} keeps none of the {count(len(names), noun)}.")
        crosscheck(pairing, {x.index: x.row for x in scans}, monitor)
        if roles.keys and outcomes.are_files:
            # One order however they were listed, so that folds and replicates are the same.
            scans.sort(key=lambda scan: natural_key(os.path.abspath(scan.image)))
        elif not roles.keys and not outcomes.are_in_covariate_table:
            if table.rival_order:
                raise InputError(
                    f"The {noun}s have no IDs, so they are paired with the rows by order. But "
                    f"{table.path} and {table.rival_order} are in different orders.\nPut the table "
                    f"that has one row for each {noun}, in their order, first in --covariates."
                )
            is_asked = self.options.match == "order"
            for text in order_notices(table, roles, outcomes.evidence, names, noun, is_asked):
                monitor.notice(text)
        if not (self.options.groups or roles.persons or self.options.after_bars(table.names)):
            notice_ungrouped(table, roles, outcomes.evidence, [x.row for x in scans], monitor)
        unused = sorted(set(range(len(table.rows))) - set(rows) - rejected)
        unpaired = [name for name, row in zip(names, rows, strict=True) if row is None]
        excluded = [
            *_left_out([labels[row] for row in unused], "row", f"no {noun}", monitor),
            *_left_out(unpaired, noun, "no row", monitor),
            *(Exclusion(labels[row], NOT_KEPT) for row in sorted(rejected & set(rows))),
        ]
        return Roster(roles, tuple(scans), tuple(excluded), row_filter)


def _labels(table: Table, roles: Roles) -> tuple[Sequence[str], Sequence[str]]:
    """Return each row's ID, and its session or run if that is needed to pair it."""
    blank = [""] * len(table.rows)
    later = [table.cells(key.name) for key in roles.keys if key.role is Role.SESSION]
    ids = blank if roles.names_subjects is None else table.cells(roles.names_subjects)
    return ids, list(map(" ".join, zip(*later[:2], strict=True))) or blank


def _scans(
    table: Table | None, outcomes: Outcomes, roles: Roles, rows: Sequence[int | None]
) -> list[Scan]:
    blank = [""] * len(rows)
    ids, sessions = _labels(table, roles) if table else (blank, blank)
    source = roles.subjects
    persons = subject_ids(source, table, outcomes.evidence, rows) if source else blank
    return [
        Scan(i, row, ids[row], outcomes.names[i], sessions[row], persons[i])
        for i, row in enumerate(rows)
        if row is not None
    ]


def _left_out(names: Sequence[str], noun: str, reason: str, monitor: Monitor) -> list[Exclusion]:
    if names:
        monitor.notice(
            f"Left out for having {reason}: {count(len(names), noun)} ({listing(names, 10)})."
        )
    return [Exclusion(name, reason) for name in names]
