"""The formulas, and the values that they need for the subjects who have them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.formula import Formula, parse_formula
from gfmr_cli.design.names import quote
from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.intake.roles import Roles
from gfmr_cli.intake.roster import Exclusion, Roster, Subject
from gfmr_cli.model.study import number_groups
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.columns import Column
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class Wanted:
    """The options that say which values are needed, and what to do where one is missing."""

    formula: str | None
    confounds: str | None
    drop_missing: bool


@dataclass(frozen=True)
class Covariates:
    formula: Formula
    confounds: Formula | None
    subjects: tuple[Subject, ...]  # those who lack nothing
    dropped: tuple[Exclusion, ...]
    data: dict[str, Any]
    group_names: list[str] | None

    @property
    def groups(self) -> NDArray:
        if self.group_names is None:
            return np.arange(len(self.subjects))
        return number_groups([name.casefold() for name in self.group_names])


def read_covariates(
    table: Table | None,
    roster: Roster,
    gaps: Mapping[int, str],
    wanted: Wanted,
    findings: Findings,
    monitor: Monitor,
) -> Covariates | None:
    """`gaps` are those of the outcomes' `Source`. None on a finding."""
    known, before = table.names if table else [], len(findings.messages)
    subjects, group = roster.subjects, roster.roles.group
    formula = confounds = None
    with findings.collect():
        if wanted.confounds:
            confounds = parse_formula(wanted.confounds, known, "--confounds")
    with findings.collect():
        if wanted.formula or subjects:
            text = wanted.formula or _default_formula(roster.roles, confounds, monitor)
            formula = parse_formula(text, known)
    with findings.collect():
        if group is not None:
            if table is None:
                raise InputError("--groups names a column of --covariates, which is not given.")
            table.position(group, "--groups")
    if formula is None or len(findings.messages) > before or not subjects:
        return None

    used = formula.columns
    for name, as_category in confounds.columns.items() if confounds else ():
        used[name] = as_category and used.get(name, True)
    rows, names = [s.row for s in subjects], [s.name for s in subjects]
    columns, groups, data = [], None, {}
    with findings.collect():
        if table:
            columns = [Column(table, name, rows, names, only) for name, only in used.items()]
            groups = Column(table, group, rows, names, True) if group else None
        lacks, faults = _lacking(subjects, [*columns, groups] if groups else columns, gaps)
        kept = [i for i in range(len(subjects)) if i not in lacks]
        dropped = tuple(
            Exclusion(names[i], f"missing {', '.join(lacks[i])}") for i in sorted(lacks)
        )
        if not kept:
            raise InputError(f"{faults}No subject is left. Choose columns with --formula.")
        if dropped and not wanted.drop_missing:
            findings.add(f"{faults}Fill them in, or give --drop-missing to leave them out.")
        elif dropped:
            who = listing((f"{left.subject} ({left.reason})" for left in dropped), 10)
            monitor.notice(f"Left out for missing values: {count(len(dropped), 'subject')}: {who}.")
        for column in columns:
            with findings.collect():
                data[column.name] = column.values(kept, monitor)
    if len(findings.messages) > before:
        return None
    complete = tuple(subjects[i] for i in kept)
    group_names = [groups.cells[i] for i in kept] if groups else None
    return Covariates(formula, confounds, complete, dropped, data, group_names)


def _default_formula(roles: Roles, confounds: Formula | None, monitor: Monitor) -> str:
    taken = confounds.columns if confounds else {}
    covariates = [name for name in roles.covariates if name not in taken]
    if not covariates:
        monitor.notice("The table has no covariates, so only the mean is fitted.")
    return " + ".join(map(quote, covariates)) or "1"


def _lacking(
    subjects: Sequence[Subject], columns: list[Column], gaps: Mapping[int, str]
) -> tuple[dict[int, list[str]], str]:
    """What each incomplete subject lacks, by position; and the same in lines for an error."""
    lacks: dict[int, list[str]] = {}
    faults = ""
    for column in {column.name: column for column in columns}.values():
        who = np.flatnonzero(column.missing).tolist()
        for i in who:
            lacks.setdefault(i, []).append(column.name)
        if who:
            names = listing(subjects[i].name for i in who)
            faults += f"'{column.name}' is missing for {count(len(who), 'subject')}: {names}.\n"
    gapped = {i: gaps[s.index] for i, s in enumerate(subjects) if s.index in gaps}
    for i, where in gapped.items():
        lacks.setdefault(i, []).append(where)
    if gapped:
        names = listing(f"{subjects[i].name} (at {where})" for i, where in gapped.items())
        faults += f"{count(len(gapped), 'curve has', 'curves have')} gaps: {names}.\n"
    return lacks, faults
