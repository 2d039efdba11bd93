"""The formulas, and the values that they need for the subjects who have them all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.formula import Formula, parse_formula
from gfmr_cli.design.names import quote
from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.intake.roster import Exclusion, Roster
from gfmr_cli.model.study import number_groups
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.columns import Column
from gfmr_cli.tables.reading import Table, tidy


@dataclass(frozen=True)
class Covariates:
    formula: Formula
    confounds: Formula | None
    data: dict[str, Any]
    group_names: list[str] | None

    def groups(self, n: int) -> NDArray:
        names = self.group_names
        return np.arange(n) if names is None else number_groups([x.casefold() for x in names])


def read_covariates(
    table: Table | None, roster: Roster, options: Options, findings: Findings, monitor: Monitor
) -> Covariates | None:
    """With --drop-missing, moves subjects from the roster to its exclusions. None on a finding."""
    known, before = table.names if table else [], len(findings.messages)
    formula = confounds = None
    with findings.collect():
        if options.confounds:
            confounds = parse_formula(options.confounds, known, "--confounds")
    with findings.collect():
        if options.formula or roster.subjects:
            text = options.formula or _default_formula(known, roster, confounds, options, monitor)
            formula = parse_formula(text, known)
    with findings.collect():
        if options.groups:
            if table is None:
                raise InputError("--groups names a column of --covariates, which is not given.")
            table.column(options.groups, "--groups")
    if formula is None or len(findings.messages) > before or not roster.subjects:
        return None

    used = formula.columns
    for name, as_category in confounds.columns.items() if confounds else ():
        used[name] = as_category and used.get(name, True)
    rows, names = [s.row for s in roster.subjects], [s.name for s in roster.subjects]
    columns, data, group_names = [], {}, None
    with findings.collect():
        if table:
            columns = [Column(table, name, rows, names, only) for name, only in used.items()]
        groups = table and options.groups and Column(table, tidy(options.groups), rows, names, True)
        needed = [*columns, groups] if groups else columns
        kept = _complete(roster, needed, options, findings, monitor)
        for column in columns if kept else ():
            with findings.collect():
                data[column.name] = column.values(kept, monitor)
        group_names = [groups.cells[i] for i in kept] if groups else None
    if len(findings.messages) > before:
        return None
    return Covariates(formula, confounds, data, group_names)


def _default_formula(
    known: list[str], roster: Roster, confounds: Formula | None, options: Options, monitor: Monitor
) -> str:
    named = (options.groups, options.id_column, options.image_column)
    taken = roster.not_covariates | {tidy(name) for name in named if name}
    taken |= set(confounds.columns if confounds else ())
    covariates = [name for name in dict.fromkeys(known) if name not in taken]
    if not covariates:
        monitor.notice("The table has no covariates, so only the mean is fitted.")
    return " + ".join(map(quote, covariates)) or "1"


def _complete(
    roster: Roster, columns: list[Column], options: Options, findings: Findings, monitor: Monitor
) -> list[int]:
    """The positions of the subjects who lack nothing."""
    subjects = roster.subjects
    lacks: dict[int, list[str]] = {}
    faults = []
    for column in {column.name: column for column in columns}.values():
        who = np.flatnonzero(column.missing).tolist()
        for i in who:
            lacks.setdefault(i, []).append(column.name)
        if who:
            names = listing(subjects[i].name for i in who)
            faults.append(f"'{column.name}' is missing for {count(len(who), 'subject')}: {names}.")
    gapped = {i: roster.gaps[s.index] for i, s in enumerate(subjects) if s.index in roster.gaps}
    for i, where in gapped.items():
        lacks.setdefault(i, []).append(where)
    if gapped:
        names = listing(f"{subjects[i].name} (at {where})" for i, where in gapped.items())
        faults.append(f"{count(len(gapped), 'curve has', 'curves have')} gaps: {names}.")
    kept = [i for i in range(len(subjects)) if i not in lacks]
    if not kept:
        findings.add("\n".join([*faults, "No subject is left. Choose columns with --formula."]))
    elif lacks and not options.drop_missing:
        findings.add(
            "\n".join([*faults, "Fill them in, or give --drop-missing to leave them out."])
        )
    elif lacks:
        dropped = [
            Exclusion(subjects[i].name, f"missing {', '.join(lacks[i])}") for i in sorted(lacks)
        ]
        roster.excluded += dropped
        roster.subjects = [subjects[i] for i in kept]
        names = listing((f"{left.subject} ({left.reason})" for left in dropped), 10)
        monitor.notice(f"Left out for missing values: {count(len(dropped), 'subject')}: {names}.")
    return kept
